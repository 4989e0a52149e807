"""The factor of a large field's correlation matrix, which is computed once and then kept between analyses."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation import cache, memory
from ruq_jax.compilation.options import is_staging
from ruq_jax.compilation.runs import default_device
from ruq_jax.compilation.stages import stage
from ruq_jax.inputs.fields import RandomField
from ruq_jax.inputs.joint import Inputs

_FEWEST_PLACES = 256  # A smaller matrix is factored sooner than a further stage is compiled.
MATRICES_TO_FACTOR = 4  # The correlation, a copy with its nugget, the factor, and the factor rescaled.

_factors = cache.RecentlyUsed(most=4)


def prepared(inputs: Inputs) -> Inputs:
    """``Inputs.prepared``, without factoring a large field again."""
    fields = {
        name: one
        for name, one in inputs.variables.items()
        if isinstance(one, RandomField) and one.shape[0] >= _FEWEST_PLACES and not is_staging(one.structure())
    }
    if not fields:
        return _prepared(inputs)
    # The stage would copy a factor that passed through it.
    empty = np.zeros((0, 0), jnp.result_type(float))
    ready = _prepared(
        inputs.replace(
            variables=inputs.variables | {name: one.with_factor(empty) for name, one in fields.items()}
        )
    )
    variables: dict[str, Any] = ready.variables
    factored = {name: variables[name].with_factor(_kept_factor(name, one)) for name, one in fields.items()}
    return ready.replace(variables=ready.variables | factored)


@stage
def _prepared(inputs: Inputs) -> Inputs:
    return inputs.prepared()


def _kept_factor(name: str, field: RandomField) -> Array:
    if field.is_factored:
        return field.factor()
    structure = field.structure()
    leaves, settings = jax.tree.flatten(structure)
    digests = tuple(
        (np.shape(leaf), hashlib.blake2b(np.ascontiguousarray(leaf).data).digest()) for leaf in leaves
    )
    key = (settings, digests, jnp.result_type(float), default_device())
    if (found := _factors.get(key)) is None:
        _require_room(name, field.shape[0])
        found = _factor(structure)
        _factors.put(key, found)
    return found


@stage
def _factor(field: Any) -> Array:
    return field.factor()


def _require_room(name: str, places: int) -> None:
    limit = memory.device_memory(default_device())
    bytes_a_pair = MATRICES_TO_FACTOR * jnp.result_type(float).itemsize
    if limit and bytes_a_pair * places**2 > limit:
        raise MemoryError(
            f"Factoring the field {name!r}, of {places:,} places, needs about "
            f"{memory.size_text(bytes_a_pair * places**2)}, but the device has {memory.size_text(limit)}. "
            f"{memory.round_down((limit / bytes_a_pair) ** 0.5):,} places would fit. Use larger cells, or assess the "
            "surface in parts that overlap by a few correlation lengths."
        )
