"""The truncation of any continuous marginal.

Let z be the parent's standard normal. Truncating x to [low, high] truncates z to the images of these bounds,
so the kernels of the truncated normal distribution serve every parent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.compilation.stages import stage
from ruq_jax.inputs.marginals.base import STANDARD_LIMIT, clipped_standard, finite_bound
from ruq_jax.inputs.marginals.derived import Derived, continuous_marginal
from ruq_jax.tree import as_floats, is_traced, require, select
from ruq_kernels.truncated import truncated_quantile, truncated_standard_normal


class _Image(NamedTuple):
    """A value x, the parent's standard normal z there, and the slope dz/dx, which is 0 outside its support."""

    x: Array
    z: Array
    slope: Array


class Truncated(Derived):
    """A marginal given that it lies between bounds: F(x) = (G(x) - G(low)) / (G(high) - G(low)).

    Args:
        marginal: The continuous distribution G before truncation. It becomes the attribute ``parent``.
        low: The lower bound, if there is one.
        high: The upper bound, if there is one.

    Example:
        >>> ruq.Truncated(ruq.Exponential(mean=1.0), high=3.0)
        Truncated(Exponential(mean=1.0), high=3.0)
    """

    _optional = ("low", "high")

    def __init__(self, marginal: Any, *, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        if low is None and high is None:
            raise TypeError("Truncated needs low=, high= or both.")
        self.parent = continuous_marginal(marginal, "Truncated")
        self._store(False, low=finite_bound(low, -np.inf), high=finite_bound(high, np.inf))
        if not is_traced(self):
            lower, upper = _bounds(self)
            message = f"{self} does not exist: the marginal has no probability between the bounds."
            require(np.less, lower.z, upper.z, message=message)

    def to_physical(self, u: ArrayLike) -> Array:
        prepared = self.prepared()
        u = as_floats(u, "u")
        u = jnp.broadcast_to(u, np.broadcast_shapes(u.shape, self.shape))
        low, high = _bounds(prepared)

        # The upper half is computed as the lower half of the mirrored distribution.
        sign = jnp.where(u > 0, -1, 1).astype(u.dtype)
        near = select(u > 0, high, low)
        far = select(u > 0, low, high)
        from_bound, distance = truncated_quantile(sign * u, sign * near.z, sign * far.z)
        z = jnp.where(from_bound, near.z, 0) + sign * distance
        x, dx_dz = jax.jvp(prepared.parent.to_physical, (z,), (jnp.ones_like(z),))

        # Next to a bound z rounds the distance away, so integrate dx/dz from there by the trapezoidal rule.
        is_close = from_bound & _is_close(distance, dx_dz * near.slope)
        mean_dx_dz = (jnp.where(is_close, dx_dz, 1) + 1 / jnp.where(is_close, near.slope, 1)) / 2
        integrated = near.x + sign * distance * mean_dx_dz
        # Unlike jnp.clip, this keeps the whole derivative of a value that has rounded to a bound.
        x = jnp.where(x < low.x, low.x, jnp.where(x > high.x, high.x, x))
        return jnp.where(is_close, integrated, x)

    def to_standard(self, x: ArrayLike) -> Array:
        prepared = self.prepared()
        low, high = _bounds(prepared)
        x = as_floats(x, "x")
        point = _image(prepared, jnp.broadcast_to(x, np.broadcast_shapes(x.shape, self.shape)))
        u = truncated_standard_normal(point.z, _distance(low, point), _distance(point, high))
        # Beyond the parent's support both distances can be zero, which gives NaN.
        is_below = (x <= low.x) | (point.z < low.z) | (point.z == -STANDARD_LIMIT)
        is_above = (x >= high.x) | (point.z > high.z) | (point.z == STANDARD_LIMIT)
        return jnp.where(is_below, -jnp.inf, jnp.where(is_above, jnp.inf, u))


def _image(prepared: Truncated, x: Array) -> _Image:
    z, slope = jax.jvp(lambda x: clipped_standard(prepared.parent, x), (x,), (jnp.ones_like(x),))
    return _Image(x, z, slope)


@stage
def _bounds(marginal: Truncated) -> tuple[_Image, _Image]:
    """The images of the lower and the upper bound. A missing bound is infinite."""
    prepared = marginal.prepared()
    low = jnp.broadcast_to(prepared.parameters.get("low", -jnp.inf), marginal.shape)
    high = jnp.broadcast_to(prepared.parameters.get("high", jnp.inf), marginal.shape)
    both = _image(prepared, jnp.stack([low, high]).astype(float))
    return _Image(*(part[0] for part in both)), _Image(*(part[1] for part in both))


def _distance(lower: _Image, upper: _Image) -> Array:
    """The difference of the two z. Where it would cancel, dz/dx is integrated by the trapezoidal rule."""
    difference = upper.z - lower.z
    is_close = _is_close(difference, upper.slope / jnp.where(lower.slope > 0, lower.slope, jnp.inf))
    length = jnp.where(is_close, upper.x - lower.x, 0)
    return jnp.where(is_close, length * (lower.slope + upper.slope) / 2, difference)


def _is_close(distance: Array, slope_ratio: Array) -> Array:
    """Whether one trapezoid over this distance in z is more accurate than a difference.

    The difference has a relative error of about ε / distance. That of the trapezoid is about distance², or the
    square of the slope's relative change over 12, which is the larger in a gap between a mixture's components.
    """
    eps = float(jnp.finfo(distance.dtype).eps)
    change = jnp.abs(slope_ratio - 1)
    is_smooth = (change < 0.5) & (change**2 / 12 * jnp.abs(distance) < eps)
    return is_smooth & (jnp.abs(distance) < eps ** (1 / 3))
