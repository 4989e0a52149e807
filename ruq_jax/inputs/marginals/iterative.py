"""Marginals whose quantiles, or whose parameters, must be solved for."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.marginals.base import BoundedBelow, Marginal, Parameters, finite_bound
from ruq_jax.inputs.marginals.two_parameter import TwoParameterFamily
from ruq_jax.tree import is_traced, require
from ruq_kernels import log_concave, predictive, truncated
from ruq_kernels.extremes import bounded_exp
from ruq_kernels.maximum_likelihood import fit_gamma


class Gamma(BoundedBelow, TwoParameterFamily):
    """The gamma distribution, with a density proportional to x^(shape - 1) exp(-x / scale).

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.
        low: The lower bound, if it is not 0. The moments are those of the shifted variable.

    Example:
        >>> ruq.Gamma(mean=0.6, std=0.3)
        Gamma(mean=0.6, std=0.3)
    """

    _is_positive = True
    _predictive_scores = staticmethod(predictive.gamma_scores)

    @classmethod
    def from_shape_scale(cls, *, shape: ArrayLike, scale: ArrayLike, low: ArrayLike | None = None) -> Self:
        """From the parameters of the density.

        Args:
            shape: The shape, ((mean - low) / std)².
            scale: The scale, (mean - low) / shape.
            low: The lower bound, if it is not 0.

        Example:
            >>> ruq.Gamma.from_shape_scale(shape=4, scale=0.15)
            Gamma(shape=4.0, scale=0.15)
        """
        return cls._native(("shape", "scale"), shape=shape, scale=scale, low=low)

    @staticmethod
    def _from_moments(mean: Array, std: Array) -> Parameters:
        return {"shape": (mean / std) ** 2, "scale": std * (std / mean)}

    @staticmethod
    def _maximum_likelihood(data: Array) -> Parameters:
        shape, scale = fit_gamma(data)
        return {"shape": shape, "scale": scale}

    @staticmethod
    def _forward(u: Array, shape: Array, scale: Array) -> Array:
        return shape * scale * bounded_exp(log_concave.gamma_log_quantile(u, shape))

    @staticmethod
    def _inverse(x: Array, shape: Array, scale: Array) -> Array:
        return log_concave.gamma_standard_normal(jnp.log(x / (shape * scale)), shape)


class Beta(Marginal):
    """The beta distribution, with a density proportional to (x - low)^(a - 1) (high - x)^(b - 1).

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.
        low: The lower bound.
        high: The upper bound.

    Example:
        >>> ruq.Beta(mean=30, std=3, low=20, high=45)
        Beta(mean=30.0, std=3.0, low=20.0, high=45.0)
    """

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
    ) -> None:
        self._store_moments(mean, std, cov, low=low, high=high)
        limit = ((self.mean - self.low) * (self.high - self.mean)) ** 0.5
        message = "Beta's std is {}, but with this mean and these bounds it must be below {}."
        require(np.less, self._given_std(), limit, message=message)

    @classmethod
    def from_shapes(cls, *, a: ArrayLike, b: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> Self:
        """From the parameters of the density.

        Args:
            a: The shape parameter of the lower tail.
            b: The shape parameter of the upper tail.
            low: The lower bound.
            high: The upper bound.

        Example:
            >>> ruq.Beta.from_shapes(a=2, b=5)
            Beta(a=2.0, b=5.0, low=0.0, high=1.0)
        """
        return cls._native(("a", "b"), a=a, b=b, low=low, high=high)

    @staticmethod
    def _from_moments(mean: Array, std: Array, low: Array, high: Array) -> Parameters:
        per_length = ((mean - low) / std * ((high - mean) / std) - 1) / (high - low)
        return {"a": (mean - low) * per_length, "b": (high - mean) * per_length, "low": low, "high": high}

    @staticmethod
    def _forward(u: Array, a: Array, b: Array, low: Array, high: Array) -> Array:
        logit = log_concave.beta_logit_quantile(u, a, b)
        gap = (high - low) * jax.nn.sigmoid(jnp.where(logit < 0, logit, -logit))
        return jnp.where(logit < 0, low + gap, high - gap)

    @staticmethod
    def _inverse(x: Array, a: Array, b: Array, low: Array, high: Array) -> Array:
        odds = jnp.maximum(x - low, 0) / jnp.maximum(high - x, 0)
        return log_concave.beta_standard_normal(jnp.log(odds), a, b)


class StudentT(Marginal):
    """Student's t distribution, shifted and scaled.

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.
        dof: The degrees of freedom, more than 2.

    Example:
        >>> ruq.StudentT(mean=30, std=4, dof=5)
        StudentT(mean=30.0, std=4.0, dof=5.0)
    """

    def __init__(
        self, *, mean: ArrayLike, dof: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        self._store_moments(mean, std, cov, dof=dof)
        message = (
            "A StudentT with dof={} has no variance. Give more than 2, or use StudentT.from_location_scale."
        )
        require(lambda dof: dof > 2, self.dof, message=message)

    @classmethod
    def from_location_scale(cls, *, location: ArrayLike, scale: ArrayLike, dof: ArrayLike) -> Self:
        """The distribution of location + scale · t.

        Args:
            location: The median.
            scale: The factor on the standard t variable.
            dof: Any positive degrees of freedom; 1 gives the Cauchy distribution.

        Example:
            >>> ruq.StudentT.from_location_scale(location=30, scale=4, dof=2)
            StudentT(location=30.0, scale=4.0, dof=2.0)
        """
        return cls._native(("scale", "dof"), location=location, scale=scale, dof=dof)

    @staticmethod
    def _from_moments(mean: Array, std: Array, dof: Array) -> Parameters:
        return {"location": mean, "scale": std * jnp.sqrt((dof - 2) / dof), "dof": dof}

    @staticmethod
    def _forward(u: Array, location: Array, scale: Array, dof: Array) -> Array:
        return location + scale * log_concave.student_quantile(u, dof)

    @staticmethod
    def _inverse(x: Array, location: Array, scale: Array, dof: Array) -> Array:
        return log_concave.student_standard_normal((x - location) / scale, dof)


class TruncatedNormal(Marginal):
    """A truncated normal distribution, given by its moments after truncation.

    ``from_parent`` takes the mean and standard deviation before truncation.

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.
        low: The lower bound, if there is one.
        high: The upper bound, if there is one.

    Example:
        >>> ruq.TruncatedNormal.from_parent(location=40, scale=10, low=0)
        TruncatedNormal(location=40.0, scale=10.0, low=0.0)
    """

    _optional = ("low", "high")

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
    ) -> None:
        self._store_moments(mean, std, cov, low=finite_bound(low, -np.inf), high=finite_bound(high, np.inf))
        if is_traced(self):
            return
        message = (
            f"{self} does not exist: between these bounds no truncated normal spreads so widely. If mean "
            "and std are those before truncation, use TruncatedNormal.from_parent; otherwise lower std."
        )
        with jax.debug_nans(False):  # A NaN marks the fault that the message explains.
            require(np.isfinite, self.prepared().scale, message=message)

    @classmethod
    def from_parent(
        cls,
        *,
        location: ArrayLike,
        scale: ArrayLike,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
    ) -> Self:
        """From the normal distribution that is truncated.

        Args:
            location: Its mean.
            scale: Its standard deviation.
            low: The lower bound, if there is one.
            high: The upper bound, if there is one.

        Example:
            >>> ruq.TruncatedNormal.from_parent(location=40, scale=10, low=0, high=60)
            TruncatedNormal(location=40.0, scale=10.0, low=0.0, high=60.0)
        """
        bounds = {"low": finite_bound(low, -np.inf), "high": finite_bound(high, np.inf)}
        return cls._native(("scale",), location=location, scale=scale, **bounds)

    @staticmethod
    def _from_moments(mean: Array, std: Array, **bounds: Array) -> Parameters:
        low, high = _both_bounds(mean, std, **bounds)
        location, scale = truncated.truncated_parent((low - mean) / std, (high - mean) / std)
        return {"location": mean + std * location, "scale": std * scale, **bounds}

    @staticmethod
    def _forward(u: Array, location: Array, scale: Array, **bounds: Array) -> Array:
        low, high = _both_bounds(location, scale, **bounds)
        # The upper half is computed as the lower half of the mirrored distribution.
        sign = jnp.where(u > 0, -1, 1).astype(u.dtype)
        near = jnp.where(u > 0, high, low)
        far = jnp.where(u > 0, low, high)
        reduced = (sign * (bound - location) / scale for bound in (near, far))
        from_bound, distance = truncated.truncated_quantile(sign * u, *reduced)
        return jnp.where(from_bound, near, location) + sign * scale * distance

    @staticmethod
    def _inverse(x: Array, location: Array, scale: Array, **bounds: Array) -> Array:
        low, high = _both_bounds(location, scale, **bounds)
        lengths = (x - location, x - low, high - x)
        return truncated.truncated_standard_normal(*jnp.broadcast_arrays(*(part / scale for part in lengths)))


def _both_bounds(
    centre: Array, scale: Array, low: Array | None = None, high: Array | None = None
) -> tuple[Array, Array]:
    """Put a missing bound where it has no effect; an infinite one would turn gradients into NaN."""
    far = 100 * scale
    if low is None:
        low = jax.lax.stop_gradient((centre if high is None else jnp.minimum(centre, high)) - far)
    if high is None:
        high = jax.lax.stop_gradient(jnp.maximum(centre, low) + far)
    return low, high
