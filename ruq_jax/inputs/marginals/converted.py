"""Variables that users reach only through NumPyro's and SciPy's distributions, as common priors."""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.variable import Variable
from ruq_jax.tree import as_floats, as_leaf
from ruq_kernels.extremes import bounded_exp
from ruq_kernels.linalg import matmul
from ruq_kernels.special import log_ndtr, ndtr, ndtri_exp, ndtri_from_tails

_RANGES = {
    "ExpTransform": (0, None),
    "PowerTransform": (0, None),
    "SigmoidTransform": (0, 1),
    "SoftplusTransform": (0, None),
}


class _LocationScale(Marginal):
    """location + scale · z, where a family defines z's ``_quantile`` and ``_standard_normal``."""

    _quantile: Any
    _standard_normal: Any

    def __init__(self, *, location: ArrayLike, scale: ArrayLike) -> None:
        self._store(False, ("scale",), location=location, scale=scale)

    def _forward(self, u: Array, location: Array, scale: Array) -> Array:
        return location + scale * self._quantile(u)

    def _inverse(self, x: Array, location: Array, scale: Array) -> Array:
        return self._standard_normal((x - location) / scale)


class Laplace(_LocationScale):
    """The density is proportional to exp(-|x - location| / scale)."""

    @staticmethod
    def _quantile(u: Array) -> Array:
        sign = jnp.where(u < 0, 1, -1).astype(u.dtype)
        return sign * (log_ndtr(sign * u) + math.log(2))

    @staticmethod
    def _standard_normal(z: Array) -> Array:
        sign = jnp.where(z < 0, 1, -1).astype(z.dtype)
        return sign * ndtri_exp(sign * z - math.log(2))


class Logistic(_LocationScale):
    """F(x) = 1 / (1 + exp(-(x - location) / scale))."""

    @staticmethod
    def _quantile(u: Array) -> Array:
        return log_ndtr(u) - log_ndtr(-u)

    @staticmethod
    def _standard_normal(z: Array) -> Array:
        sign = jnp.where(z < 0, 1, -1).astype(z.dtype)
        return sign * ndtri_exp(jax.nn.log_sigmoid(sign * z))


class HalfCauchy(_LocationScale):
    """F(x) = (2 / π) arctan((x - location) / scale), from ``location`` upwards."""

    @staticmethod
    def _quantile(u: Array) -> Array:
        """tan(π Φ(u) / 2), which for u > 0 is the reciprocal of its value at -u."""
        sign = jnp.where(u < 0, 1, -1).astype(u.dtype)
        angle = jnp.maximum(math.pi / 2 * ndtr(sign * u), 1e-10)
        log_tangent = log_ndtr(sign * u) + jnp.log(math.pi / 2 * jnp.tan(angle) / angle)
        return bounded_exp(sign * log_tangent)

    @staticmethod
    def _standard_normal(z: Array) -> Array:
        z = jnp.maximum(z, 0)
        below = 2 / math.pi * jnp.arctan2(z, 1.0)
        above = 2 / math.pi * jnp.arctan2(1.0, z)
        return ndtri_from_tails(below, above)


class Transformed(Marginal):
    """A continuous marginal under NumPyro's monotone, elementwise transforms."""

    static_fields = ()

    def __init__(self, base: Marginal, transforms: Sequence[Any]) -> None:
        self.base = base
        self.parameters = {}
        self.transforms = jax.tree.map(
            lambda leaf: as_leaf(leaf, "A transform's parameter", allow_infinite=True), tuple(transforms)
        )

    def __repr__(self) -> str:
        return f"{self.base} under {', '.join(type(transform).__name__ for transform in self.transforms)}"

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.base.shape, *map(jnp.shape, jax.tree.leaves(self.transforms)))

    def prepared(self) -> Self:
        return self.replace(base=self.base.prepared(), transforms=_in_working_precision(self.transforms))

    def _direction(self) -> Array:
        """-1 where the transforms fall, so that the value always rises with u."""
        return math.prod((transform.sign for transform in self.transforms), start=jnp.ones(()))

    def to_physical(self, u: ArrayLike) -> Array:
        x = self.base.to_physical(self._direction() * u)
        for transform in self.transforms:
            name = type(transform).__name__
            if name == "ExpTransform":
                x = bounded_exp(x)
            elif name == "PowerTransform":
                # Nearer to 0 than this, the derivative overflows.
                floor = (1e-3 * jnp.finfo(x.dtype).max) ** (-1 / jnp.maximum(1 - transform.exponent, 1))
                x = bounded_exp(transform.exponent * jnp.log(jnp.maximum(x, jax.lax.stop_gradient(floor))))
            else:
                x = transform(x)
        return x

    def to_standard(self, x: ArrayLike) -> Array:
        x = as_floats(x, "x")
        for transform in reversed(self.transforms):
            # Beyond the range of a transform its inverse is NaN, and at the end of the range infinite.
            low, high = _RANGES.get(type(transform).__name__, (None, None))
            x = transform.inv(jnp.clip(x, low, high))
        return self._direction() * self.base.to_standard(x)


class MultivariateNormal(Variable):
    """mean + factor · u along the last axis, with a lower triangular factor."""

    def __init__(self, mean: ArrayLike, factor: ArrayLike) -> None:
        self.mean = as_leaf(mean, "A multivariate normal's mean")
        self.factor = as_leaf(factor, "The Cholesky factor of a multivariate normal's covariance")

    def __repr__(self) -> str:
        return f"MultivariateNormal(mean={self.mean})"

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.mean)

    def prepared(self) -> Self:
        return _in_working_precision(self)

    def to_physical(self, u: Array) -> Array:
        return self.mean + matmul(jnp.asarray(self.factor, float), u[..., None])[..., 0]

    def to_standard(self, x: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(self.factor, (x - self.mean)[..., None], lower=True)[..., 0]


def _in_working_precision(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)
