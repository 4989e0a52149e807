"""Many observations of one kind as one, so that a further reading adds a number and no code."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.inputs.variable import Point
from ruq_jax.problem.observations import (
    Bound,
    Inequality,
    Measurement,
    NamedStd,
    Observation,
    read_quantity,
)
from ruq_jax.problem.readings import require_value_for_each_element
from ruq_jax.tree import is_traced
from ruq_kernels.linalg import largest
from ruq_kernels.special import LOG_SQRT_2PI, log_ndtr


class Stack(Observation):
    """Observations of one kind and quantity, stacked on a first axis, so that a thousand compile as fast as one.

    With a named standard deviation, ``stds`` holds the known factors on it.
    """

    is_least_squares = False

    @property
    def has_residuals(self) -> bool:
        """Whether the term is minus half a sum of squares. A named standard deviation adds its logarithm."""
        return self.is_least_squares and self.is_bounded

    def __init__(self, members: Sequence[Any]) -> None:
        self.quantity = members[0].quantity
        self.unmasked = members[0].unmasked
        values, stds = zip(*(member._reading() for member in members), strict=True)
        library: Any = jnp if is_traced(values, stds) else np  # NumPy needs no compiling.
        self.values = library.asarray(values)
        self.stds = None
        if stds[0] is not None:
            self.stds = library.asarray([library.broadcast_to(std, self.values.shape[1:]) for std in stds])
        self.sign = -1.0 if getattr(members[0], "at_least", None) is not None else 1.0
        self.named_std = None if members[0].std_name is None else NamedStd(members[0].std_name)

    def _uncertain_std(self, name: str, x: Point) -> Array:
        """The named standard deviation for each value. A negative one is NaN, which makes the point invalid."""
        std = self._for_each_value(read_quantity(name, x), f"The std {name!r}", "is given for")
        # A standard deviation that has underflowed to zero must give a likelihood of zero, not NaN.
        return jnp.where(std < 0, jnp.nan, jnp.maximum(std, jnp.finfo(std.dtype).tiny))

    def _for_each_value(self, array: Array, subject: str, verb: str) -> Array:
        if self.unmasked is not None:
            array = self.unmasked.select(array)
        require_value_for_each_element(array.shape, self.values.shape[1:], subject, verb)
        return jnp.broadcast_to(array.reshape(()) if array.size == 1 else array, self.values.shape)

    def excess(self, x: Point) -> Array:
        """How far the prediction lies above each value, or below a lower bound, in standard deviations."""
        predicted = self._for_each_value(read_quantity(self.quantity, x), "A quantity", "is measured with")
        excess = self.sign * (predicted - self.values)
        if self.std_name is not None:
            excess = excess / self._uncertain_std(self.std_name, x)
        return excess if self.stds is None else excess / self.stds

    def residuals(self, x: Point) -> Array:
        """Where ``has_residuals`` holds, the vector r for which the term is -½ |r|²."""
        return self.excess(x).ravel()


class Readings(Stack):
    """Measurements. Their term is the log likelihood less its peak, which keeps its digits in float32.

    A named standard deviation σ adds -ln σ for each value, so the term then has no upper bound.
    """

    stds: Array
    is_least_squares = True

    @property
    def is_bounded(self) -> bool:
        return self.std_name is None

    def log_peak(self) -> Array:
        """The log likelihood of a perfect prediction, at a named standard deviation of 1."""
        library: Any = jnp if is_traced(self.stds) else np
        return -library.sum(library.log(self.stds) + LOG_SQRT_2PI)

    def term(self, x: Point) -> Array:
        misfit = -0.5 * jnp.sum(self.excess(x) ** 2)
        if self.std_name is None:
            return misfit
        return misfit - jnp.sum(jnp.log(self._uncertain_std(self.std_name, x)))


class _NoisyBounds(Stack):
    is_least_squares = True

    def residuals(self, x: Point) -> Array:
        # The root has no derivative at zero, where a bound holds by far.
        return jnp.sqrt(1e-12 - 2 * log_ndtr(-self.excess(x))).ravel()

    def term(self, x: Point) -> Array:
        return jnp.sum(log_ndtr(-self.excess(x)))


class _ExactBounds(Stack, Inequality):
    def term(self, x: Point) -> Array:
        return largest(self.excess(x))


def grouped(observations: Sequence[Observation]) -> tuple[Observation, ...]:
    """The observations, with measurements and bounds gathered into stacks."""
    groups: dict[tuple[type[Stack], Hashable], list[Observation]] = defaultdict(list)
    others = []
    for item in observations:
        what_is_read = (item.quantities, jax.tree.structure(item.unmasked))
        if isinstance(item, Measurement):
            groups[Readings, (what_is_read, np.shape(item.value))].append(item)
        elif isinstance(item, Bound):
            stack = _ExactBounds if item.std is None else _NoisyBounds
            groups[stack, (what_is_read, np.shape(item._reading()[0]), item.at_most is None)].append(item)
        else:
            others.append(item)
    return (*(stack(members) for (stack, _), members in groups.items()), *others)
