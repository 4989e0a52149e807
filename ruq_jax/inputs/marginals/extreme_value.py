"""Extreme-value marginals with a shape parameter: functions of a standard Gumbel or exponential variable."""

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.marginals.base import BoundedBelow, Marginal, Parameters
from ruq_jax.inputs.marginals.two_parameter import TwoParameterFamily
from ruq_jax.tree import require
from ruq_kernels import predictive
from ruq_kernels.bisection import increasing_root
from ruq_kernels.extremes import (
    bounded_exp,
    exprel,
    gumbel_cumulants,
    gumbel_quantile,
    gumbel_standard_normal,
    log1p_ratio,
)
from ruq_kernels.maximum_likelihood import fit_gumbel
from ruq_kernels.special import log_ndtr, ndtri_exp


@functools.partial(jax.jit, static_argnums=2)
def _shape_and_scale(mean: Array, std: Array, sign: int) -> Parameters:
    """Match the moments of scale · exp(ξ y), for a standard Gumbel y and ξ = sign / shape.

    ξ solves ln(1 + cov²) = ln Γ(1 - 2ξ) - 2 ln Γ(1 - ξ), and then scale = mean / Γ(1 - ξ).
    """
    target = jnp.log(jnp.log1p((std / mean) ** 2))

    def exponent(unconstrained: Array) -> Array:
        # From ξ = 1/2 on there is no variance.
        return jax.nn.sigmoid(unconstrained) / 2 if sign > 0 else -jnp.exp(unconstrained)

    def residual(unconstrained: Array) -> Array:
        xi = exponent(unconstrained)
        return jnp.log(xi**2 * gumbel_cumulants(xi)[1]) - target

    bound = jnp.full_like(target, 15)
    xi = exponent(increasing_root(residual, -bound, bound, steps=30))
    return {"shape": sign / xi, "scale": mean * jnp.exp(-xi * gumbel_cumulants(xi)[0])}


class _ShapeAndScale(BoundedBelow, TwoParameterFamily):
    """A variable whose logarithm has a Gumbel distribution, of maxima (``_sign`` 1) or of minima (-1)."""

    _sign: ClassVar[int]
    _is_positive = True

    @classmethod
    def from_shape_scale(cls, *, shape: ArrayLike, scale: ArrayLike, low: ArrayLike | None = None) -> Self:
        """From the parameters of the distribution function.

        Args:
            shape: The exponent.
            scale: The scale.
            low: The lower bound, if it is not 0.

        Example:
            >>> ruq.Weibull.from_shape_scale(shape=2, scale=8)
            Weibull(shape=2.0, scale=8.0)
        """
        return cls._native(("shape", "scale"), shape=shape, scale=scale, low=low)

    def _from_moments(self, mean: Array, std: Array) -> Parameters:
        return _shape_and_scale(mean, std, self._sign)

    @classmethod
    def _maximum_likelihood(cls, data: Array) -> Parameters:
        # Logarithms of ratios keep more digits than those of large numbers.
        mean = jnp.mean(data, axis=-1)
        location, scale = fit_gumbel(cls._sign * jnp.log(data / mean[..., None]))
        return {"shape": 1 / scale, "scale": mean * jnp.exp(cls._sign * location)}

    def _forward(self, u: Array, shape: Array, scale: Array) -> Array:
        return scale * bounded_exp(self._sign * gumbel_quantile(self._sign * u) / shape)

    def _inverse(self, x: Array, shape: Array, scale: Array) -> Array:
        return self._sign * gumbel_standard_normal(self._sign * shape * jnp.log(x / scale))


class Weibull(_ShapeAndScale):
    """The Weibull distribution of minima: F(x) = 1 - exp(-((x - low) / scale)^shape).

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.
        low: The lower bound, if it is not 0. The moments are those of the shifted variable.

    Example:
        >>> ruq.Weibull(mean=40, cov=0.15)
        Weibull(mean=40.0, cov=0.15)
    """

    _sign = -1
    _predictive_scores = staticmethod(predictive.gumbel_minimum_scores)


class Frechet(_ShapeAndScale):
    """The Fréchet distribution of maxima: F(x) = exp(-((x - low) / scale)^-shape).

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.
        low: The lower bound, if it is not 0. The moments are those of the shifted variable.

    Example:
        >>> ruq.Frechet(mean=25, std=5)
        Frechet(mean=25.0, std=5.0)
    """

    _sign = 1
    _predictive_scores = staticmethod(predictive.gumbel_scores)


class GEV(Marginal):
    """The generalised extreme-value distribution of maxima.

    F(x) = exp(-(1 + ξ (x - location) / scale)^(-1 / ξ)).

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.
        shape: ξ, below 0.5; it is the negative of SciPy's c. A positive value gives a heavy upper tail,
            0 the Gumbel distribution, and a negative value an upper bound.

    Example:
        >>> ruq.GEV(mean=25, std=4, shape=-0.1)
        GEV(mean=25.0, std=4.0, shape=-0.1)
    """

    def __init__(
        self, *, mean: ArrayLike, shape: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        self._store_moments(mean, std, cov, shape=shape)
        _require_variance(self)

    @classmethod
    def from_location_scale(cls, *, location: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Self:
        """From the parameters of the distribution function.

        Args:
            location: The location.
            scale: The scale.
            shape: ξ, which may have any value here.

        Example:
            >>> ruq.GEV.from_location_scale(location=20, scale=3, shape=0.6)
            GEV(location=20.0, scale=3.0, shape=0.6)
        """
        return cls._native(("scale",), location=location, scale=scale, shape=shape)

    @staticmethod
    def _from_moments(mean: Array, std: Array, shape: Array) -> Parameters:
        centre, spread = gumbel_cumulants(shape)
        scale = std * jnp.exp(-shape * centre) / jnp.sqrt(spread * exprel(shape**2 * spread))
        return {"location": mean - scale * centre * exprel(shape * centre), "scale": scale, "shape": shape}

    @staticmethod
    def _forward(u: Array, location: Array, scale: Array, shape: Array) -> Array:
        y = gumbel_quantile(u)
        return location + scale * (y * exprel(shape * y))

    @staticmethod
    def _inverse(x: Array, location: Array, scale: Array, shape: Array) -> Array:
        reduced = (x - location) / scale
        return gumbel_standard_normal(reduced * log1p_ratio(shape * reduced))


class GeneralizedPareto(Marginal):
    """The generalised Pareto distribution of peaks over a threshold.

    F(x) = 1 - (1 + ξ (x - location) / scale)^(-1 / ξ), from the threshold ``location`` upwards.
    ``from_location_scale`` takes these parameters.

    Args:
        mean: The mean, location + scale / (1 - ξ). Array parameters make a vector of independent variables.
        std: The standard deviation, scale / ((1 - ξ) √(1 - 2ξ)).
        cov: The coefficient of variation, std / |mean|, in place of ``std``.
        shape: ξ, below 0.5; it is SciPy's c. A positive value gives a heavy tail, 0 the exponential
            distribution, and a negative value an upper bound.

    Example:
        >>> peaks = ruq.GeneralizedPareto.from_location_scale(location=20, scale=3, shape=-0.1)
        >>> print(f"{peaks.quantile(0.99):.2f}")
        31.07
    """

    def __init__(
        self, *, mean: ArrayLike, shape: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        self._store_moments(mean, std, cov, shape=shape)
        _require_variance(self)

    @classmethod
    def from_location_scale(cls, *, location: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Self:
        """From the parameters of the distribution function.

        Args:
            location: The threshold, which is the lower bound.
            scale: The scale.
            shape: ξ, which may have any value here.

        Example:
            >>> ruq.GeneralizedPareto.from_location_scale(location=20, scale=3, shape=0.6)
            GeneralizedPareto(location=20.0, scale=3.0, shape=0.6)
        """
        return cls._native(("scale",), location=location, scale=scale, shape=shape)

    @staticmethod
    def _from_moments(mean: Array, std: Array, shape: Array) -> Parameters:
        mean_excess = std * jnp.sqrt(1 - 2 * shape)
        return {"location": mean - mean_excess, "scale": mean_excess * (1 - shape), "shape": shape}

    @staticmethod
    def _forward(u: Array, location: Array, scale: Array, shape: Array) -> Array:
        exponential = -log_ndtr(-u)
        return location + scale * (exponential * exprel(shape * exponential))

    @staticmethod
    def _inverse(x: Array, location: Array, scale: Array, shape: Array) -> Array:
        reduced = jnp.maximum(x - location, 0) / scale
        return -ndtri_exp(-reduced * log1p_ratio(shape * reduced))


def _require_variance(marginal: GEV | GeneralizedPareto) -> None:
    family = type(marginal).__name__
    message = (
        f"A {family} with a shape of {{}} has no variance. "
        f"Keep it below 0.5, or use {family}.from_location_scale."
    )
    require(lambda xi: xi < 0.5, marginal.parameters["shape"], message=message)
