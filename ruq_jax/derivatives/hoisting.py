"""A function of one point as a pytree: its traced code, and the numbers that it closes over as leaves.

That finds the numbers in a user's closure as well as those in the problem. ``jax.closure_convert`` would leave traced
integers behind, which the derivative's rule meets after their trace has ended.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from ruq_jax.compilation import jaxprs
from ruq_jax.tree import Node


@dataclasses.dataclass(frozen=True)
class _Code:
    """Those with the same ``identity`` share their compiled stages."""

    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    structure: Any
    identity: Hashable


class Hoisted(Node):
    """``function``, which may close over traced values, for arguments like the ``example``."""

    static_fields = ("code",)

    def __init__(self, function: Callable[[Any], Any], example: Any) -> None:
        traced, shapes = jaxprs.trace(function, example)
        self.numbers = list(traced.consts)
        self.code = _Code(traced.jaxpr, jax.tree.structure(shapes), identity=object())

    def __call__(self, argument: Any) -> Any:
        found = jax.core.eval_jaxpr(self.code.jaxpr, self.numbers, *jax.tree.leaves(argument))
        return jax.tree.unflatten(self.code.structure, found)

    def with_numbers(self, changed: Mapping[int, Array]) -> Self:
        return self.replace(numbers=[changed.get(place, number) for place, number in enumerate(self.numbers)])

    def known_by_gradient(self, moving: tuple[int, ...], point: Array, callbacks: Hashable) -> Self:
        """The same, but equal to any that has the same gradient by the point and by the ``moving`` numbers.

        The trace of the gradient also shows the user's own derivative rules. It does not show the ``callbacks``.
        """

        def gradient(own: Hoisted, point: Array) -> Any:
            def total(changed: dict[int, Array], point: Array) -> Any:
                values = own.with_numbers(changed)(point)
                return sum(
                    jnp.sum(leaf) for leaf in jax.tree.leaves(values) if leaf.dtype == point.dtype
                ), values

            return jax.grad(total, (0, 1), has_aux=True)(
                {place: own.numbers[place] for place in moving}, point
            )

        digest = jaxprs.program_digest(jaxprs.trace(gradient, self, point)[0])
        return self.replace(code=dataclasses.replace(self.code, identity=(digest, callbacks)))
