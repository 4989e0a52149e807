"""Marginals whose quantiles have a closed form."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.marginals.base import BoundedBelow, Marginal, Parameters
from ruq_jax.inputs.marginals.two_parameter import TwoParameterFamily
from ruq_jax.tree import require
from ruq_kernels import predictive
from ruq_kernels.extremes import bounded_exp, gumbel_quantile, gumbel_standard_normal
from ruq_kernels.maximum_likelihood import fit_gumbel
from ruq_kernels.special import log_ndtr, ndtr, ndtri_from_tails


class Normal(TwoParameterFamily):
    """The normal distribution.

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.

    Example:
        >>> float(ruq.Normal(mean=300, cov=0.1).to_physical(-2.0))
        240.0
    """

    _predictive_scores = staticmethod(predictive.normal_scores)

    def __init__(
        self, *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        self._store_moments(mean, std, cov)

    @staticmethod
    def _from_moments(mean: Array, std: Array) -> Parameters:
        return {"mean": mean, "std": std}

    @staticmethod
    def _maximum_likelihood(data: Array) -> Parameters:
        return {"mean": jnp.mean(data, axis=-1), "std": jnp.std(data, axis=-1)}

    @staticmethod
    def _forward(u: Array, mean: Array, std: Array) -> Array:
        return mean + std * u

    @staticmethod
    def _inverse(x: Array, mean: Array, std: Array) -> Array:
        return (x - mean) / std


class LogNormal(BoundedBelow, TwoParameterFamily):
    """The lognormal distribution, given by the moments of the variable itself.

    ln X is normal with the variance ζ² = ln(1 + cov²) and the mean ln(mean) - ζ² / 2.

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.
        low: The lower bound, if it is not 0. The moments are those of the shifted variable.

    Example:
        >>> median = ruq.LogNormal(mean=300, std=30).to_physical(0.0)
        >>> print(f"{median:.1f}")
        298.5
    """

    _is_positive = True
    _predictive_scores = staticmethod(predictive.normal_scores)

    @classmethod
    def from_log(cls, *, log_mean: ArrayLike, log_std: ArrayLike, low: ArrayLike | None = None) -> Self:
        """From the moments of the logarithm.

        Args:
            log_mean: The mean of ln(X - low).
            log_std: The standard deviation of ln(X - low).
            low: The lower bound, if it is not 0.

        Example:
            >>> ruq.LogNormal.from_log(log_mean=5.7, log_std=0.1)
            LogNormal(log_mean=5.7, log_std=0.1)
        """
        return cls._native(("log_std",), log_mean=log_mean, log_std=log_std, low=low)

    @staticmethod
    def _from_moments(mean: Array, std: Array) -> Parameters:
        variance = jnp.log1p((std / mean) ** 2)
        return {"log_mean": jnp.log(mean) - variance / 2, "log_std": jnp.sqrt(variance)}

    @staticmethod
    def _maximum_likelihood(data: Array) -> Parameters:
        # Logarithms of ratios keep more digits than those of large numbers.
        mean = jnp.mean(data, axis=-1)
        logs = jnp.log(data / mean[..., None])
        return {"log_mean": jnp.log(mean) + jnp.mean(logs, axis=-1), "log_std": jnp.std(logs, axis=-1)}

    @staticmethod
    def _forward(u: Array, log_mean: Array, log_std: Array) -> Array:
        # Adding the logarithms first would round away the last digits of u in float32.
        largest_exponent = math.log(jnp.finfo(u.dtype).max) - 8 - log_mean
        return jnp.exp(log_mean) * bounded_exp(jnp.minimum(log_std * u, largest_exponent))

    @staticmethod
    def _inverse(x: Array, log_mean: Array, log_std: Array) -> Array:
        return jnp.log(x * jnp.exp(-log_mean)) / log_std


class Gumbel(TwoParameterFamily):
    """The Gumbel distribution of maxima: F(x) = exp(-exp(-(x - location) / scale)).

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.

    Example:
        >>> ruq.Gumbel(mean=[30, 40], cov=0.2).shape
        (2,)
    """

    _predictive_scores = staticmethod(predictive.gumbel_scores)

    def __init__(
        self, *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        self._store_moments(mean, std, cov)

    @classmethod
    def from_location_scale(cls, *, location: ArrayLike, scale: ArrayLike) -> Self:
        """From the parameters of the distribution function.

        Args:
            location: The mode.
            scale: The scale, std · √6 / π.

        Example:
            >>> ruq.Gumbel.from_location_scale(location=20, scale=2)
            Gumbel(location=20.0, scale=2.0)
        """
        return cls._native(("scale",), location=location, scale=scale)

    @staticmethod
    def _from_moments(mean: Array, std: Array) -> Parameters:
        scale = std * math.sqrt(6) / math.pi
        return {"location": mean - np.euler_gamma * scale, "scale": scale}

    @staticmethod
    def _maximum_likelihood(data: Array) -> Parameters:
        location, scale = fit_gumbel(data)
        return {"location": location, "scale": scale}

    @staticmethod
    def _forward(u: Array, location: Array, scale: Array) -> Array:
        return location + scale * gumbel_quantile(u)

    @staticmethod
    def _inverse(x: Array, location: Array, scale: Array) -> Array:
        return gumbel_standard_normal((x - location) / scale)


class GumbelMin(Gumbel):
    """The Gumbel distribution of minima: F(x) = 1 - exp(-exp((x - location) / scale)).

    Args:
        mean: The mean. Array parameters make a vector of independent variables.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of ``std``.

    Example:
        >>> ruq.GumbelMin(mean=-15, std=4)
        GumbelMin(mean=-15.0, std=4.0)
    """

    _predictive_scores = staticmethod(predictive.gumbel_minimum_scores)

    @staticmethod
    def _from_moments(mean: Array, std: Array) -> Parameters:
        mirrored = Gumbel._from_moments(-mean, std)
        return mirrored | {"location": -mirrored["location"]}

    @staticmethod
    def _maximum_likelihood(data: Array) -> Parameters:
        location, scale = fit_gumbel(-data)
        return {"location": -location, "scale": scale}

    @staticmethod
    def _forward(u: Array, location: Array, scale: Array) -> Array:
        return location - scale * gumbel_quantile(-u)

    @staticmethod
    def _inverse(x: Array, location: Array, scale: Array) -> Array:
        return -gumbel_standard_normal((location - x) / scale)


class Exponential(BoundedBelow):
    """The exponential distribution: F(x) = 1 - exp(-rate (x - low)).

    Args:
        mean: The mean. An array makes a vector of independent variables.
        low: The lower bound, if it is not 0.

    Example:
        >>> ruq.Exponential(mean=0.5, low=0.1)
        Exponential(mean=0.5, low=0.1)
    """

    def __init__(self, *, mean: ArrayLike, low: ArrayLike | None = None) -> None:
        self._store(True, ("mean",) if low is None else (), mean=mean, low=low)
        self._check_mean_within_bounds()

    @classmethod
    def from_rate(cls, *, rate: ArrayLike, low: ArrayLike | None = None) -> Self:
        """From the rate.

        Args:
            rate: 1 / (mean - low).
            low: The lower bound, if it is not 0.

        Example:
            >>> ruq.Exponential.from_rate(rate=4)
            Exponential(rate=4.0)
        """
        return cls._native(("rate",), rate=rate, low=low)

    @staticmethod
    def _from_moments(mean: Array) -> Parameters:
        return {"rate": 1 / mean}

    @staticmethod
    def _forward(u: Array, rate: Array) -> Array:
        return -log_ndtr(-u) / rate

    @staticmethod
    def _inverse(x: Array, rate: Array) -> Array:
        return -gumbel_standard_normal(-jnp.log(x * rate))


class Uniform(TwoParameterFamily):
    """The uniform distribution.

    Args:
        low: The lower bound. Array parameters make a vector of independent variables.
        high: The upper bound.

    Example:
        >>> float(ruq.Uniform(low=2, high=6).to_physical(0.0))
        4.0
    """

    _predictive_scores = staticmethod(predictive.uniform_scores)

    def __init__(self, *, low: ArrayLike, high: ArrayLike) -> None:
        self._store(False, low=low, high=high)

    @classmethod
    def from_moments(
        cls, *, mean: ArrayLike, std: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> Self:
        """From the moments. The bounds are mean ± √3 · std.

        Args:
            mean: The mean. Array parameters make a vector of independent variables.
            std: The standard deviation.
            cov: The coefficient of variation, std / |mean|, in place of ``std``.

        Example:
            >>> ruq.Uniform.from_moments(mean=10, cov=0.2)
            Uniform(mean=10.0, cov=0.2)
        """
        uniform = object.__new__(cls)
        uniform._store_moments(mean, std, cov)
        return uniform

    @staticmethod
    def _from_moments(mean: Array, std: Array) -> Parameters:
        return {"low": mean - math.sqrt(3) * std, "high": mean + math.sqrt(3) * std}

    @staticmethod
    def _maximum_likelihood(data: Array) -> Parameters:
        return {"low": jnp.min(data, axis=-1), "high": jnp.max(data, axis=-1)}

    @staticmethod
    def _forward(u: Array, low: Array, high: Array) -> Array:
        return jnp.where(u < 0, low + (high - low) * ndtr(u), high - (high - low) * ndtr(-u))

    @staticmethod
    def _inverse(x: Array, low: Array, high: Array) -> Array:
        below = jnp.maximum(x - low, 0) / (high - low)
        above = jnp.maximum(high - x, 0) / (high - low)
        return ndtri_from_tails(below, above)


class Triangular(Marginal):
    """The triangular distribution, whose density rises linearly up to the mode and then falls linearly.

    Up to the mode F(x) = (x - low)² / ((high - low) (mode - low)), and the upper tail is the mirror image.

    Args:
        low: The lower bound. Array parameters make a vector of independent variables.
        mode: The most likely value. It may equal either bound.
        high: The upper bound.

    Example:
        >>> print(f"{ruq.Triangular(low=0, mode=1, high=4).cdf(1.0):.2f}")
        0.25
    """

    def __init__(self, *, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        self._store(False, low=low, mode=mode, high=high)
        message = "Triangular needs low ≤ mode ≤ high, but has {}, {} and {}."
        require(_is_ordered, self.low, self.mode, self.high, message=message)

    @staticmethod
    def _forward(u: Array, low: Array, mode: Array, high: Array) -> Array:
        # Each half is measured from its own bound, in units of the signed width.
        bound = jnp.where(u > 0, high, low)
        width = jnp.where(u > 0, low - high, high - low)
        peak = (mode - bound) / width
        log_tail = log_ndtr(jnp.where(u > 0, -u, u))
        tail = jnp.exp(log_tail)
        is_rising = tail < peak
        rising = jnp.exp(log_tail / 2) * jnp.sqrt(jnp.where(is_rising, peak, 1))
        # This is 1 - √((1 - tail) (1 - peak)), in a form that does not cancel.
        root = jnp.sqrt((1 - tail) * (1 - jnp.where(is_rising, 0, peak)))
        falling = (tail + peak * (1 - tail)) / (1 + root)
        return bound + width * jnp.where(is_rising, rising, falling)

    @staticmethod
    def _inverse(x: Array, low: Array, mode: Array, high: Array) -> Array:
        x = jnp.clip(x, low, high)
        is_rising = (x < mode) | (mode == high)
        # The side of the mode that x is on runs from ``bound`` to the mode, and has a positive length.
        bound = jnp.where(is_rising, low, high)
        opposite = jnp.where(is_rising, high, low)
        along_side = (x - bound) / (mode - bound)
        outer = along_side * (x - bound) / (opposite - bound)
        # This is 1 - outer, as a sum of positive terms.
        inner = ((opposite - x) + (x - bound) * (mode - x) / (mode - bound)) / (opposite - bound)
        return ndtri_from_tails(jnp.where(is_rising, outer, inner), jnp.where(is_rising, inner, outer))


def _is_ordered(low: np.ndarray, mode: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (low <= mode) & (mode <= high)
