"""The three kinds of data: measured values, inequalities and general likelihoods."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.variable import Point, split_element
from ruq_jax.tree import Node, as_leaf, require, require_positive
from ruq_kernels.special import LOG_SQRT_2PI

Quantity = str | Callable[[Point], Any]


def read_quantity(quantity: Quantity, x: Point) -> Array:
    """The value of a name, of an element such as ``"P[0]"``, or of a function."""
    if not isinstance(quantity, str):
        return jnp.asarray(quantity(x), float)
    name, index = (quantity, None) if quantity in x else split_element(quantity)
    if index is None:
        return x[name]
    if index >= x[name].size:
        raise ValueError(
            f"{quantity!r} is out of range: {name!r} has {x[name].size} elements, counted from 0."
        )
    return x[name].ravel()[index]


def _check_quantity(kind: str, quantity: Any) -> Quantity:
    if not (isinstance(quantity, str) or callable(quantity)):
        raise TypeError(f"{kind} takes the name of a quantity or a function of the point, not {quantity!r}.")
    return quantity


class Observation(Node):
    """Something learnt about the structure."""

    _static = ("quantity",)
    quantity: Quantity

    def __repr__(self) -> str:
        numbers = [f"{k}={v}" for k, v in vars(self).items() if k not in self._static and v is not None]
        name = repr(self.quantity) if isinstance(self.quantity, str) else "<function>"
        return f"{type(self).__name__}({', '.join([name, *numbers])})"


class Measurement(Observation):
    """A quantity measured as ``value``, with an independent normal error.

    ``relative_std`` gives the error's standard deviation as a share of the measured value. An array of values
    measures each element of a vector, or one quantity several times.
    """

    def __init__(
        self,
        quantity: Quantity,
        *,
        value: ArrayLike,
        std: ArrayLike | None = None,
        relative_std: ArrayLike | None = None,
    ) -> None:
        self.quantity = _check_quantity("Measurement", quantity)
        label = f"the measurement of {quantity!r}" if isinstance(quantity, str) else "a measurement"
        if (std is None) == (relative_std is None):
            raise TypeError(f"Give exactly one of std= and relative_std= for {label}.")
        self.value = as_leaf(value, f"The value of {label}")
        spread = as_leaf(relative_std if std is None else std, f"The std of {label}")
        require_positive(spread, f"The std of {label}")
        self.std, self.relative_std = (None, spread) if std is None else (spread, None)
        if std is None:
            require(
                lambda v: v != 0, self.value, message="A measured value of 0 needs std=, not relative_std=."
            )
        if jnp.ndim(spread) and jnp.shape(spread) != jnp.shape(self.value):
            raise ValueError(f"The std of {label} must be one number, or have the shape of the value.")

    def _absolute_std(self) -> Array:
        std = self.relative_std * jnp.abs(self.value) if self.std is None else self.std  # type: ignore[operator]
        return (
            std if jnp.shape(std) == jnp.shape(self.value) else jnp.broadcast_to(std, jnp.shape(self.value))
        )


class Inequality(Observation):
    """The knowledge that ``h(x) ≤ 0``, in every element if ``h`` gives a vector: a survived load, say."""

    def __init__(self, h: Quantity) -> None:
        self.quantity = _check_quantity("Inequality", h)


class LogLikelihood(Observation):
    """Any data, through the logarithm of their likelihood; the elements of a vector are added."""

    def __init__(self, function: Quantity) -> None:
        self.quantity = _check_quantity("LogLikelihood", function)


class Readings(Observation):
    """All measurements of one quantity, stacked on a first axis, so that a thousand compile like one."""

    def __init__(self, measurements: Sequence[Measurement]) -> None:
        self.quantity = measurements[0].quantity
        self.values = jnp.stack([measurement.value for measurement in measurements])
        self.stds = jnp.stack([measurement._absolute_std() for measurement in measurements])

    def log_peak(self) -> Array:
        """The log likelihood of a perfect prediction."""
        return -jnp.sum(jnp.log(self.stds) + LOG_SQRT_2PI)

    def log_misfit(self, predicted: Array) -> Array:
        """The log likelihood less its peak, which keeps its digits in float32."""
        measured = self.values.shape[1:]
        if predicted.size > 1 and measured[len(measured) - predicted.ndim :] != predicted.shape:
            raise ValueError(
                f"A quantity of shape {predicted.shape} is measured with values of shape {measured}. "
                'Give a value for each element, or measure one element, as in "P[0]".'
            )
        predicted = predicted.reshape(()) if predicted.size == 1 else predicted
        residuals = (jnp.broadcast_to(predicted, self.values.shape) - self.values) / self.stds
        return -0.5 * jnp.sum(residuals**2)


def grouped(observations: Sequence[Observation]) -> tuple[Observation, ...]:
    """The observations, with measurements gathered into ``Readings``."""
    groups: dict[Hashable, list[Measurement]] = defaultdict(list)
    others = []
    for observation in observations:
        if isinstance(observation, Measurement):
            groups[observation.quantity, np.shape(observation.value)].append(observation)
        else:
            others.append(observation)
    return (*map(Readings, groups.values()), *others)
