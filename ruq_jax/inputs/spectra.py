"""One-sided spectral densities in rad/s. They are pytrees, so that derivatives reach their parameters."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.tree import Node, as_floats, as_leaf, require, require_positive


class Spectrum(Node):
    """A spectral density whose parameters are positive numbers. A subclass defines ``_density`` for ω ≥ 0."""

    def _store(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            label = f"{type(self).__name__}'s {name}"
            leaf = as_leaf(value, label)
            if leaf.shape:
                raise ValueError(f"{label} must be one number, but has shape {leaf.shape}.")
            require_positive(leaf, label)
            setattr(self, name, leaf)

    def __repr__(self) -> str:
        # JAX rebuilds a node with its attributes sorted, so sorting keeps the text the same.
        listing = ", ".join(f"{name}={value}" for name, value in sorted(vars(self).items()))
        return f"{type(self).__name__}({listing})"

    def __call__(self, omega: ArrayLike) -> Array:
        """The density at these circular frequencies, in rad/s. It is one-sided, and so 0 below zero."""
        frequencies = as_floats(omega, "omega")
        in_working_precision = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self)
        return jnp.where(frequencies < 0, 0, in_working_precision._density(jnp.abs(frequencies)))

    def _density(self, omega: Array) -> Array:
        raise NotImplementedError


class WhiteNoise(Spectrum):
    """The same density at all frequencies: S(ω) = G₀, one-sided in rad/s.

    The process has the variance G₀ · ``max_frequency``. Many papers state the two-sided intensity S₀, for which the
    autocorrelation is 2π S₀ δ(τ). Then G₀ = 2 S₀. See Crandall and Mark (1963).

    Args:
        intensity: G₀, in the squared unit of the process per rad/s.

    Example:
        >>> float(ruq.spectra.WhiteNoise(intensity=2.0)(5.0))
        2.0
    """

    intensity: Array

    def __init__(self, *, intensity: ArrayLike) -> None:
        self._store(intensity=intensity)

    def _density(self, omega: Array) -> Array:
        return jnp.broadcast_to(self.intensity, omega.shape)


class KanaiTajimi(Spectrum):
    """Ground acceleration: white noise at the bedrock, filtered by a layer of soil (Kanai, 1957; Tajimi, 1960).

    One-sided in rad/s, and with r = ω / ω_g::

        S(ω) = G₀ (1 + 4 ζ_g² r²) / ((1 - r²)² + 4 ζ_g² r²)

    Without a cut-off the variance is π G₀ ω_g (1 + 4 ζ_g²) / (4 ζ_g).

    Args:
        intensity: G₀, in (m/s²)² per rad/s. It is twice the two-sided S₀ that many papers state.
        ground_frequency: ω_g, in rad/s. For firm ground it is about 5π.
        ground_damping: The damping ratio ζ_g. For firm ground it is about 0.6.

    Example:
        >>> spectrum = ruq.spectra.KanaiTajimi(intensity=0.02, ground_frequency=15.0, ground_damping=0.5)
        >>> round(float(spectrum(15.0)), 4)
        0.04
    """

    intensity: Array
    ground_frequency: Array
    ground_damping: Array

    def __init__(
        self, *, intensity: ArrayLike, ground_frequency: ArrayLike, ground_damping: ArrayLike
    ) -> None:
        self._store(intensity=intensity, ground_frequency=ground_frequency, ground_damping=ground_damping)

    def _density(self, omega: Array) -> Array:
        return self.intensity * _soil_gain(omega / self.ground_frequency, self.ground_damping)


class CloughPenzien(Spectrum):
    """Ground acceleration: the Kanai-Tajimi spectrum with a high-pass filter (Clough and Penzien, 1975).

    The filter gives the ground's velocity and displacement a finite variance.
    One-sided in rad/s, and with r = ω / ω_g and q = ω / ω_f::

        S(ω) = G₀ (1 + 4 ζ_g² r²) / ((1 - r²)² + 4 ζ_g² r²) · q⁴ / ((1 - q²)² + 4 ζ_f² q²)

    Args:
        intensity: G₀, in (m/s²)² per rad/s. It is twice the two-sided S₀ that many papers state.
        ground_frequency: ω_g, in rad/s.
        ground_damping: The damping ratio ζ_g.
        filter_frequency: ω_f, in rad/s. It is often a tenth of ω_g.
        filter_damping: The damping ratio ζ_f. It is often 0.6.

    Example:
        >>> spectrum = ruq.spectra.CloughPenzien(
        ...     intensity=0.02, ground_frequency=15.0, ground_damping=0.5, filter_frequency=1.5, filter_damping=0.6
        ... )
        >>> round(float(spectrum(15.0)), 4)
        0.0402
    """

    intensity: Array
    ground_frequency: Array
    ground_damping: Array
    filter_frequency: Array
    filter_damping: Array

    def __init__(
        self,
        *,
        intensity: ArrayLike,
        ground_frequency: ArrayLike,
        ground_damping: ArrayLike,
        filter_frequency: ArrayLike,
        filter_damping: ArrayLike,
    ) -> None:
        self._store(
            intensity=intensity,
            ground_frequency=ground_frequency,
            ground_damping=ground_damping,
            filter_frequency=filter_frequency,
            filter_damping=filter_damping,
        )

    def _density(self, omega: Array) -> Array:
        soil = _soil_gain(omega / self.ground_frequency, self.ground_damping)
        ratio = omega / self.filter_frequency
        high_pass = ratio**4 / _squared_dynamic_stiffness(ratio, self.filter_damping)
        return self.intensity * soil * high_pass


class JONSWAP(Spectrum):
    """The elevation of a wind sea (Hasselmann et al., 1973), by its height and period as in DNV-RP-C205.

    One-sided in rad/s, in m² per rad/s, and with ω_p = 2π / T_p and r = ω / ω_p::

        S(ω) = (1 - 0.287 ln γ) · 5 H_s² / (16 ω_p r⁵) · exp(-5 / (4 r⁴)) · γ^exp(-(r - 1)² / (2 σ²))

    σ is 0.07 below the peak and 0.09 above it. The first factor keeps the variance within 2 % of H_s² / 16.

    Args:
        significant_height: H_s, in m.
        peak_period: T_p, in s.
        gamma: The peak enhancement factor γ, from 1 to 7. At 1 this is the Pierson-Moskowitz spectrum.

    Example:
        >>> spectrum = ruq.spectra.JONSWAP(significant_height=4.0, peak_period=10.0)
        >>> round(float(spectrum(2 * jnp.pi / 10)), 2)
        4.95
    """

    significant_height: Array
    peak_period: Array
    gamma: Array

    def __init__(
        self, *, significant_height: ArrayLike, peak_period: ArrayLike, gamma: ArrayLike = 3.3
    ) -> None:
        self._store(significant_height=significant_height, peak_period=peak_period, gamma=gamma)
        require(
            lambda value: 1 <= value <= 7,
            self.gamma,
            message="JONSWAP's gamma must be from 1 to 7, where the spectrum has the given height, but is {}.",
        )

    def _density(self, omega: Array) -> Array:
        peak_frequency = 2 * math.pi / self.peak_period
        # Below a tenth of the peak the density underflows anyway, and the negative powers would overflow.
        ratio = jnp.maximum(omega / peak_frequency, 0.1)
        scale = 5 / 16 * self.significant_height**2 / peak_frequency
        pierson_moskowitz = scale * ratio**-5 * jnp.exp(-1.25 * ratio**-4)
        width = jnp.where(ratio <= 1, 0.07, 0.09)
        enhancement = self.gamma ** jnp.exp(-(((ratio - 1) / width) ** 2) / 2)
        return (1 - 0.287 * jnp.log(self.gamma)) * pierson_moskowitz * enhancement


class Kaimal(Spectrum):
    """The turbulence of the wind about its mean speed (Kaimal et al., 1972), in the form of IEC 61400-1.

    One-sided in rad/s, in (m/s)² per rad/s, and with f = ω / 2π::

        S(ω) = 4 σ² (L / U) / (1 + 6 f L / U)^(5/3) / 2π

    The tail is long: a cut-off at f leaves out the share (1 + 6 f L / U)^(-2/3) of the variance.

    Args:
        std: σ, the standard deviation of the speed without a cut-off, in m/s.
        length_scale: The integral scale parameter L, in m.
        mean_speed: U, in m/s. It is not added to the process.

    Example:
        >>> spectrum = ruq.spectra.Kaimal(std=2.0, length_scale=340.0, mean_speed=20.0)
        >>> round(float(spectrum(0.0)), 1)
        43.3
    """

    std: Array
    length_scale: Array
    mean_speed: Array

    def __init__(self, *, std: ArrayLike, length_scale: ArrayLike, mean_speed: ArrayLike) -> None:
        self._store(std=std, length_scale=length_scale, mean_speed=mean_speed)

    def _density(self, omega: Array) -> Array:
        time_scale = self.length_scale / (2 * math.pi * self.mean_speed)
        return 4 * self.std**2 * time_scale * (1 + 6 * omega * time_scale) ** (-5 / 3)


def _squared_dynamic_stiffness(ratio: Array, damping: Array) -> Array:
    """Of an oscillator with unit static stiffness, at this ratio of the frequency to its natural one."""
    return (1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2


def _soil_gain(ratio: Array, damping: Array) -> Array:
    """The squared transmissibility from the bedrock's acceleration to that of the surface."""
    return (1 + (2 * damping * ratio) ** 2) / _squared_dynamic_stiffness(ratio, damping)
