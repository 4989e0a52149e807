"""Gaussian processes in time that are given by a spectrum, such as ground motion, waves and wind."""

import decimal
import math
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.compilation.options import is_staging
from ruq_jax.compilation.stages import stage
from ruq_jax.inputs.explaining import as_numbers, explaining
from ruq_jax.inputs.harmonics import ChirpSum, DirectSum, midpoints
from ruq_jax.inputs.spectra import Spectrum
from ruq_jax.inputs.variable import Variable
from ruq_jax.tree import as_floats, as_leaf, is_traced, require_count, require_positive

Function = Callable[[Any], ArrayLike]

# The terms' variance is compared with that of this many times as many terms, and may differ by this share.
_REFINEMENT = 8
_VARIANCE_TOLERANCE = 0.02


class SpectralProcess(Variable):
    """A zero-mean Gaussian process at given times, by the spectral representation (Shinozuka and Deodatis, 1991).

    With m terms, the frequency step Δω = ``max_frequency`` / m and ωₖ = (k + ½) Δω for k = 0, …, m - 1::

        X(t) = e(t) Σₖ √(S(ωₖ) Δω) (u[k] cos ωₖt + u[m + k] sin ωₖt)

    Without an envelope e the variance is the integral of S from 0 to ``max_frequency``, by the midpoint rule. A
    warning says if the terms are too few for that to hold within 2 %. Evenly spaced times take the FFT, whatever
    their step. Others take a matrix of times by terms.

    After 2π / Δω the sum repeats with the opposite sign, so the times must span less. Leave the correlation time to
    spare, or the end of the record is correlated with its start.

    Args:
        spectrum: S, one-sided and in rad/s: one of ``ruq.spectra``, or a function of an array of ω. A function is
            called when the process is made.
        times: Increasing times, in seconds.
        max_frequency: The cut-off, in rad/s. It can be at most π over the longest time step.
        terms: The number of frequencies. Each takes two standard normals.
        envelope: The factor e, as a function of the array of times or as one value for each time.

    Example:
        >>> waves = ruq.spectra.JONSWAP(significant_height=4.0, peak_period=10.0)
        >>> sea = ruq.SpectralProcess(waves, times=range(600), max_frequency=3.0, terms=300)
        >>> sea.shape, sea.dim, round(float(sea.std[0]), 2)
        ((600,), 600, 1.0)
    """

    static_fields = ("max_frequency", "terms")

    def __init__(
        self,
        spectrum: Function,
        *,
        times: ArrayLike,
        max_frequency: float,
        terms: int,
        envelope: Function | ArrayLike | None = None,
    ) -> None:
        require_count(terms, "A process's terms")
        self.terms = int(terms)
        self.max_frequency = _checked_cut_off(max_frequency)
        instants = _checked_times(times)
        rounding = _rounding_of(times)
        _refuse_aliasing(instants, rounding, self.max_frequency)
        _refuse_repetition(instants, self.max_frequency, self.terms)
        # ``sensitivity`` reports every leaf without a leading underscore as a parameter.
        self._times = instants
        self._envelope = _envelope_values(envelope, instants)
        self._sum = _harmonic_sum(instants, rounding, self._spacing, self.terms)
        self._amplitudes: Array | None = None
        self._store_spectrum(spectrum)
        _warn_if_unresolved(spectrum, self.max_frequency, self.terms)

    def _store_spectrum(self, spectrum: Function) -> None:
        """A named spectrum is kept for its parameters. A function is kept as its values, which cannot go stale."""
        if isinstance(spectrum, type):
            raise TypeError(
                f"A process's spectrum is the class {spectrum.__name__}; call it with its parameters."
            )
        if not callable(spectrum):
            raise TypeError(
                f"A process needs a spectrum first: one of ruq.spectra or a function of ω, not {spectrum!r}."
            )
        self.spectrum = spectrum if isinstance(spectrum, Spectrum) else None
        frequencies = midpoints(self._spacing, self.terms)
        self._densities = _density_values(spectrum, frequencies) if self.spectrum is None else None

    def __repr__(self) -> str:
        spectrum = "<function of ω>" if self.spectrum is None else repr(self.spectrum)
        envelope = "" if self._envelope is None else ", with an envelope"
        return (
            f"SpectralProcess({spectrum}, {self.shape[0]} times, "
            f"{self.terms} terms up to {self.max_frequency:g} rad/s{envelope})"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self._times)

    @property
    def standard_shape(self) -> tuple[int, ...]:
        return (2 * self.terms,)

    @property
    def times(self) -> np.ndarray:
        """The times of the values."""
        return self._times

    @property
    def std(self) -> Array:
        """The exact standard deviation of the discretised process at each time."""
        stationary = jnp.sqrt(jnp.sum(self._variances()))
        envelope = jnp.ones(self.shape) if self._envelope is None else jnp.asarray(self._envelope, float)
        return stationary * jnp.abs(envelope)

    @property
    def _spacing(self) -> float:
        return self.max_frequency / self.terms

    def _variances(self) -> Array:
        """Each term's part of the variance, S(ωₖ) Δω."""
        if self.spectrum is None:
            return self._spacing * jnp.asarray(self._densities, float)
        return self._spacing * _named_density(self.spectrum, midpoints(self._spacing, self.terms))

    def prepared(self) -> Self:
        if self._amplitudes is not None:
            return self
        return self.replace(_amplitudes=jnp.tile(_root(self._variances()), 2), _sum=self._sum.prepared())

    def to_physical(self, u: ArrayLike) -> Array:
        """The process's values ``(..., times)`` at standard normals ``(..., dim)``.

        Args:
            u: The standard normals: first those of the cosines, then those of the sines.

        Example:
            >>> noise = ruq.SpectralProcess(lambda omega: 2.0, times=[0, 1], max_frequency=2.0, terms=1)
            >>> [round(value, 2) for value in jax.jit(noise.to_physical)(jnp.array([1.0, 0.0])).tolist()]
            [2.0, 1.08]
        """
        normals = as_floats(u, "u")
        _require_last_axis(normals, self.dim, "u")
        process = self.prepared()
        values = process._sum(_scaled(normals, process._amplitudes))
        return values if self._envelope is None else _scaled(values, self._envelope)

    def to_standard(self, x: ArrayLike) -> Array:
        """The most probable standard normals that give these values, or come closest to them in least squares.

        A record that is shorter than 2π / Δω does not fix all the normals, so they may differ from those that made
        it. This takes the pseudo-inverse of a matrix of times by terms.

        Args:
            x: The process's values, of shape ``(..., times)``.

        Example:
            >>> noise = ruq.SpectralProcess(lambda omega: 2.0, times=[0, 1], max_frequency=2.0, terms=1)
            >>> [round(value, 2) for value in jax.jit(noise.to_standard)(jnp.array([2.0, 2.0])).tolist()]
            [1.0, 0.55]
        """
        values = as_floats(x, "x")
        _require_last_axis(values, self.shape[0], "x")
        matrix = self.to_physical(jnp.eye(self.dim))
        # The singular values decay to zero. This cut balances what is left out against the rounding that is amplified.
        inverse = jnp.linalg.pinv(matrix, rtol=math.sqrt(jnp.finfo(matrix.dtype).eps))
        return jnp.matmul(values, inverse, precision="highest")


def _scaled(rows: Array, factors: Any) -> Array:
    return rows * jnp.broadcast_to(jnp.asarray(factors, float), rows.shape)


def _root(variances: Array) -> Array:
    """The square root, with the derivative 0 where it would be infinite. A negative variance still gives NaN."""
    vanishes = jnp.abs(variances) < jnp.finfo(variances.dtype).tiny
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, variances)))


def _require_last_axis(values: Array, size: int, name: str) -> None:
    if values.shape[-1:] != (size,):
        raise ValueError(f"{name} must have {size} entries on its last axis, but has shape {values.shape}.")


def _known(value: Any, label: str) -> np.ndarray:
    """A setting of the discretisation, which is needed in float64 before anything is compiled."""
    if is_traced(value):
        raise TypeError(
            f"{label} must be known in advance, and cannot depend on a random or differentiated value. "
            "Inside a function that JAX traces, use NumPy for it and not jax.numpy."
        )
    return np.asarray(as_leaf(value, label))


def _checked_cut_off(max_frequency: Any) -> float:
    label = "A process's max_frequency"
    cut_off = _known(max_frequency, label)
    if cut_off.shape:
        raise ValueError(f"{label} must be one number, but has shape {cut_off.shape}.")
    require_positive(cut_off, label)
    return float(cut_off)


def _checked_times(times: Any) -> np.ndarray:
    instants = _known(times, "A process's times")
    if instants.ndim != 1 or instants.size == 0:
        raise ValueError(f"A process's times must have shape (n,), not {instants.shape}.")
    (setbacks,) = np.nonzero(np.diff(instants) <= 0)
    if setbacks.size:
        earlier, later = instants[setbacks[0] :][:2]
        raise ValueError(f"A process's times must increase, but {earlier:g} is followed by {later:g}.")
    return instants


def _rounding_of(times: Any) -> float:
    """How far the given times may lie from those that were meant, since they may have been computed in float32."""
    given = np.asarray(times)
    precision = np.finfo(np.float32 if given.dtype == np.float32 else np.float64).eps
    return 2 * float(precision) * float(np.max(np.abs(given)))


def _even_step(times: np.ndarray, rounding: float) -> float | None:
    """The time step, or None if the times are not evenly spaced."""
    if len(times) < 2:
        return None
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    # Times that were summed step by step drift by more than one rounding.
    return float(step) if np.max(np.abs(times - even)) <= max(rounding, 1e-8 * step) else None


def _harmonic_sum(times: np.ndarray, rounding: float, spacing: float, terms: int) -> ChirpSum | DirectSum:
    step = _even_step(times, rounding)
    if step is None:
        return DirectSum(times, spacing, terms)
    return ChirpSum(times[0], step, len(times), spacing, terms)


def _refuse_aliasing(times: np.ndarray, rounding: float, max_frequency: float) -> None:
    """Above the Nyquist frequency π / Δt, a harmonic has the same samples as a slower one."""
    step = _even_step(times, rounding) or np.max(np.diff(times), initial=0)
    # The allowance admits a cut-off of exactly π / Δt, also if either was computed in float32.
    if max_frequency * step > math.pi * (1 + 1e-6):
        raise ValueError(
            f"A process with a time step of {step:g} cannot hold frequencies up to {max_frequency:g} rad/s: they "
            f"would alias to lower ones. Use a max_frequency of at most {_rounded_down(math.pi / step)}, "
            f"or time steps of at most {_rounded_down(math.pi / max_frequency)}."
        )


def _refuse_repetition(times: np.ndarray, max_frequency: float, terms: int) -> None:
    duration = times[-1] - times[0]
    period = 2 * math.pi * terms / max_frequency
    # A duration that equals the period but for rounding would end on the first value again.
    fewest = math.floor(terms * duration / period * (1 + 1e-9)) + 1
    if terms < fewest:
        raise ValueError(
            f"A process with {terms} terms up to {max_frequency:g} rad/s repeats, with the opposite sign, after "
            f"{period:g}, but its times span {duration:g}. Use at least {fewest} terms, "
            f"or times that span at most {_rounded_down(period * (1 - 1e-8))}."
        )


def _rounded_down(limit: float) -> str:
    """Four digits of an upper limit, so that the printed number itself would do."""
    digits = decimal.Context(prec=4, rounding=decimal.ROUND_DOWN).create_decimal(f"{limit:.12g}")
    return f"{float(digits):g}"


def _function_values(function: Function, role: str, arguments: np.ndarray) -> Any:
    """What the user's function gives for each argument. Known values stay in NumPy float64."""
    with explaining(f"process's {role}", offer_black_box=False):
        returned: Any = function(arguments.copy())
    numbers = as_numbers(returned, f"A process's {role} must return a number")
    if jnp.iscomplexobj(numbers):
        raise TypeError(f"A process's {role} must be real. For the gain of a filter H, write abs(H) ** 2.")
    if numbers.shape not in ((), arguments.shape):
        raise ValueError(
            f"A process's {role} must return one value for each of its {len(arguments)} arguments, "
            f"but returns the shape {numbers.shape}."
        )
    if is_traced(returned):
        return jnp.broadcast_to(numbers.astype(float), arguments.shape)
    return np.full(arguments.shape, np.asarray(returned, np.float64))


def _density_values(spectrum: Function, frequencies: np.ndarray) -> Any:
    densities = _function_values(spectrum, "spectrum", frequencies)
    if not is_traced(densities):
        (faults,) = np.nonzero(~np.isfinite(densities) | (densities < 0))
        if faults.size:
            raise ValueError(
                f"A process's spectrum must be finite and not negative, but is {densities[faults[0]]:g} "
                f"at ω = {frequencies[faults[0]]:g} rad/s."
            )
    return densities


def _envelope_values(envelope: Any, times: np.ndarray) -> Array | None:
    if envelope is None:
        return None
    given = _function_values(envelope, "envelope", times) if callable(envelope) else envelope
    values = as_leaf(given, "A process's envelope")
    if values.shape != times.shape:
        raise ValueError(
            f"A process's envelope must be a function of time, or have one value for each of the {len(times)} "
            f"times, but has shape {values.shape}."
        )
    return values


@stage
def _named_density(spectrum: Spectrum, frequencies: Any) -> Array:
    return spectrum(frequencies)


def _midpoint_variance(spectrum: Function, max_frequency: float, terms: int) -> float | None:
    """The variance that so many terms would give, or None if it is known only to the compiler."""
    spacing = max_frequency / terms
    frequencies = midpoints(spacing, terms)
    if isinstance(spectrum, Spectrum):
        if is_staging(spectrum):
            return None
        densities = _named_density(spectrum, frequencies)
    else:
        densities = _density_values(spectrum, frequencies)
    return None if is_traced(densities) else spacing * float(np.sum(np.asarray(densities, np.float64)))


def _warn_if_unresolved(spectrum: Function, max_frequency: float, terms: int) -> None:
    """A short record needs few terms not to repeat, and those may step over a narrow peak."""
    variance = _midpoint_variance(spectrum, max_frequency, terms)
    integral = _midpoint_variance(spectrum, max_frequency, _REFINEMENT * terms)
    if variance is None or integral is None:
        return
    if abs(variance - integral) > _VARIANCE_TOLERANCE * integral:
        warnings.warn(
            f"A process's {terms} terms give a variance of {variance:.4g}, but the integral of its spectrum is "
            f"about {integral:.4g}. The frequency step of {max_frequency / terms:.4g} rad/s is too coarse for "
            "this spectrum. Use more terms.",
            stacklevel=3,
        )
