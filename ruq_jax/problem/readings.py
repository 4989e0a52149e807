"""How an array of readings lines up with its quantity and its standard deviations, also where it has gaps."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.gaps import as_masked
from ruq_jax.tree import Node, is_traced


class Unmasked(Node):
    """Where the values of an observation stood in the masked array that was given.

    Attributes:
        shape: The shape of that array.
        indices: The flat indices of its entries that were not masked.
    """

    static_fields = ("shape", "indices")

    def __init__(self, is_masked: np.ndarray) -> None:
        self.shape = is_masked.shape
        self.indices = tuple(np.flatnonzero(~is_masked).tolist())

    def select(self, array: Array) -> Array:
        """A quantity at those entries. One number stays one number."""
        if array.size == 1:
            return array
        require_value_for_each_element(array.shape, self.shape, "A quantity", "is measured with")
        return jnp.broadcast_to(array, self.shape).ravel()[np.array(self.indices)]

    def __repr__(self) -> str:
        return np.array2string(np.array(self.indices), threshold=12)


def require_value_for_each_element(
    shape: tuple[int, ...], measured: tuple[int, ...], subject: str, verb: str
) -> None:
    """Refuse a vector quantity whose shape is not that of the last axes of the measured values."""
    if math.prod(shape) > 1 and measured[len(measured) - len(shape) :] != shape:
        raise ValueError(
            f"{subject} of shape {shape} {verb} values of shape {measured}. "
            'Give a value for each element, or measure one element, as in "P[0]".'
        )


def without_gaps(value: Any, std: Any, label: str) -> tuple[Any, Any, Unmasked]:
    """The values that are not masked, their standard deviations, and where they stood."""
    readings = as_masked(value)
    is_masked = np.ma.getmaskarray(readings)
    if is_masked.all():
        raise ValueError(f"Every value of {label} is masked or missing. Leave the observation out.")
    if std is not None and not isinstance(std, str):
        stds = jnp.asarray(std) if is_traced(std) else as_masked(std)
        require_std_for_each_value(stds, readings, label)
        std = stds[~is_masked] if stds.ndim else stds
    return readings.compressed(), std, Unmasked(is_masked)


def require_std_for_each_value(std: Any, value: Any, label: str) -> None:
    """Refuse an array of standard deviations whose shape is not that of the values."""
    if std.ndim and std.shape != value.shape:
        raise ValueError(f"The std of {label} must be one number, or have the shape of the value.")
