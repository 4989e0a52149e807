"""Limit states of systems: series, parallel and general ones from cut sets."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ruq_jax.inputs.variable import Point

LimitState = Callable[[Point], Any]


@dataclasses.dataclass(frozen=True)
class System:
    """A limit state that fails when all the components of any one cut set do.

    Sampling methods see one function. Searches for design points also read the components, and ``sets``, which
    holds their indices.
    """

    components: tuple[LimitState, ...]
    sets: tuple[tuple[int, ...], ...]

    def margins(self, x: Point) -> list[Array]:
        """Each component's limit state."""
        margins = [jnp.asarray(component(x)) for component in self.components]
        if any(margin.dtype == bool for margin in margins):
            raise TypeError(
                "A system's components must return margins that are ≤ 0 at failure, not booleans."
            )
        return margins

    def __call__(self, x: Point) -> Array:
        margins = self.margins(x)
        weakest = [functools.reduce(jnp.maximum, [margins[index] for index in cut]) for cut in self.sets]
        return functools.reduce(jnp.minimum, weakest)


def cut_sets(*sets: Sequence[LimitState]) -> System:
    """The system fails if all limit states of any one set fail: ``cut_sets([g1, g2], [g3, g4], [g3, g5])``."""
    if not sets or not all(isinstance(cut, Sequence) and cut and all(map(callable, cut)) for cut in sets):
        raise TypeError("A system needs limit-state functions: series(g1, g2) or cut_sets([g1, g2], [g3]).")
    components = tuple(dict.fromkeys(component for cut in sets for component in cut))
    return System(components, tuple(tuple(map(components.index, cut)) for cut in sets))


def series(*limit_states: LimitState) -> System:
    """The system fails if any of the limit states does."""
    return cut_sets(*([limit_state] for limit_state in limit_states))


def parallel(*limit_states: LimitState) -> System:
    """The system fails if all of the limit states do."""
    return cut_sets(limit_states)
