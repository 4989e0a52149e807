"""The ordinary problem "does the quantity reach this level?", which ``Auto`` solves like any other."""

import dataclasses
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.inputs.explaining import as_numbers, explaining
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.observations import Quantity, read_quantity
from ruq_jax.problem.passage import first_passage
from ruq_jax.problem.problem import Problem

Peak = Literal["absolute", "upper"]


@dataclasses.dataclass(frozen=True)
class _Values:
    """The quantity at a point. It compares by value, so that analyses share their compiled stages."""

    quantity: Quantity

    def __call__(self, x: Point) -> Array:
        with explaining("quantity"):
            returned = read_quantity(self.quantity, x) if isinstance(self.quantity, str) else self.quantity(x)
        values = as_numbers(returned, "The quantity must be a number")
        if values.dtype == bool:
            raise TypeError(
                "The quantity must be a number, not a condition. For its probability use estimate."
            )
        return values.astype(float)


@dataclasses.dataclass(frozen=True)
class _Margin:
    """The limit state of one number at the level zero."""

    values: _Values

    def __call__(self, x: Point) -> Array:
        return -self.values(x).reshape(())


class LevelProblem(Problem):
    """g = level - Y, for the quantity Y. The level is a leaf, so that another one compiles nothing."""

    def __init__(self, problem: Problem, quantity: Quantity, peak: Peak | None) -> None:
        values = _Values(quantity)
        _check_quantity(values, peak, problem.point_shapes())
        at_zero = (
            _Margin(values) if peak is None else first_passage(values, 0.0, two_sided=peak == "absolute")
        )
        vars(self).update(vars(problem), limit_state=at_zero, shape=(), revision=None)
        self.level = np.zeros(())

    def at(self, level: float) -> Self:
        return self.replace(level=np.asarray(level, np.float64))

    def limit_state_at(self, x: Point, margin_scales: Array | None = None) -> Array:
        """The level is also added to each margin, where ``Auto`` has put those of all instants in the place of g."""
        return jnp.asarray(self.level, float) + self.limit_state(x)


def _check_quantity(values: _Values, peak: Any, point: Point) -> None:
    if not (isinstance(values.quantity, str) or callable(values.quantity)):
        raise TypeError(
            f"quantity must be the name of an input or a response, or a function of the point, not {values.quantity!r}."
        )
    if not (peak is None or (isinstance(peak, str) and peak in ("absolute", "upper"))):
        raise ValueError(f'peak must be "absolute", "upper" or None, not {peak!r}.')
    found = jax.eval_shape(values, point)
    if peak is None and found.size != 1:
        raise ValueError(
            f"The quantity has the shape {found.shape}, but a curve needs one number. For the largest size of a time "
            'history give peak="absolute", and for its largest value peak="upper". For one element write "name[0]".'
        )
    if peak is not None and (found.ndim == 0 or found.size == 0):
        raise ValueError(
            f"peak is for a time history, whose last axis is time, but the quantity has the shape {found.shape}."
        )
