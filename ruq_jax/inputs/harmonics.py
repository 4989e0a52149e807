"""Sums of harmonics, Σₖ aₖ cos ωₖt + bₖ sin ωₖt, at given times and for ωₖ = (k + ½) Δω with k = 0, 1, ….

A long record has phases of 10⁵ radians, of which float32 would keep two decimals. So whatever needs the whole phase
is computed in NumPy float64 when the sum is made. The leaves are real, because derivatives flatten a problem into
one vector of floats, and their size grows with the times plus the terms, never with their product.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax.tree import Node, frozen

# The product of two whole numbers below this fits in 32 bits.
_TICKS_PER_TURN = 2**16


def midpoints(spacing: float, terms: int) -> np.ndarray:
    """The frequencies ωₖ."""
    return spacing * (np.arange(terms) + 0.5)


class ChirpSum(Node):
    """The sum at the times t₀ + j Δt, by the chirp-z transform (Bluestein, 1970).

    A plain FFT would need 2π / (Δω Δt) to be a whole number. With θ = Δω Δt and 2kj = k² + j² - (j - k)²,

        exp(i ωₖ tⱼ) = exp(i (ωₖ t₀ + θ k² / 2)) · exp(-i θ (j - k)² / 2) · exp(i θ (j² + j) / 2),

    so for any θ the sum over k is a convolution, which takes two FFTs.
    """

    def __init__(self, start: float, step: float, count: int, spacing: float, terms: int) -> None:
        angle = spacing * step
        term = np.arange(terms, dtype=float)
        instant = np.arange(count, dtype=float)
        length = scipy.fft.next_fast_len(count + terms - 1)
        # The convolution is circular, so the negative lags j - k go at the end.
        lag = np.concatenate([instant, np.arange(count - length, 0)])
        self.term_factors = _as_pair(np.exp(1j * (midpoints(spacing, terms) * start + angle * term**2 / 2)))
        self.chirp_transform = _as_pair(np.fft.fft(np.exp(-1j * angle * lag**2 / 2)))
        self.time_factors = _as_pair(np.exp(1j * angle * (instant**2 + instant) / 2))

    def prepared(self) -> Self:
        return self

    def __call__(self, coefficients: Array) -> Array:
        """The values ``(..., times)`` for the coefficients ``(..., 2 terms)``: first all a, then all b."""
        term_factors, chirp_transform, time_factors = (
            _as_complex(pair, coefficients.ndim)
            for pair in (self.term_factors, self.chirp_transform, self.time_factors)
        )
        of_cosines, of_sines = jnp.split(coefficients, 2, axis=-1)
        terms = jax.lax.complex(of_cosines, -of_sines) * term_factors
        transform = jnp.fft.fft(_row_major(terms), chirp_transform.shape[-1])
        convolved = _row_major(jnp.fft.ifft(transform * chirp_transform))
        return jnp.real(convolved[..., : time_factors.shape[-1]] * time_factors)


class DirectSum(Node):
    """The sum at any times, by a matrix of cosines and sines.

    The phase ωₖt is 2k + 1 times that of the lowest harmonic. That is kept as a whole number of small ticks and a
    remainder. The ticks are multiplied exactly, as integers, so that whole turns drop out without rounding.
    """

    static_fields = ("terms",)

    def __init__(self, times: np.ndarray, spacing: float, terms: int) -> None:
        lowest_turns = np.mod(spacing / 2 * times / (2 * math.pi), 1)
        self.ticks, self.remainders = np.divmod(lowest_turns * _TICKS_PER_TURN, 1)
        self.terms = terms
        self.matrix: Array | None = None

    def prepared(self) -> Self:
        if self.matrix is not None:
            return self
        ticks, remainders = (jnp.asarray(part, float)[None] for part in frozen((self.ticks, self.remainders)))
        multiples = 2 * jnp.arange(self.terms, dtype=jnp.uint32)[:, None] + 1
        whole = (multiples % _TICKS_PER_TURN) * ticks.astype(jnp.uint32) % _TICKS_PER_TURN
        phases = 2 * math.pi / _TICKS_PER_TURN * (whole.astype(float) + multiples.astype(float) * remainders)
        return self.replace(matrix=jnp.concatenate([jnp.cos(phases), jnp.sin(phases)]))

    def __call__(self, coefficients: Array) -> Array:
        """The values ``(..., times)`` for the coefficients ``(..., 2 terms)``: first all a, then all b."""
        matrix = self.prepared().matrix
        assert matrix is not None
        return jnp.matmul(coefficients, matrix, precision="highest")


def _row_major(values: Array) -> Array:
    """The same values, held in row-major order.

    On a CPU, JAX 0.10 passes the column-major order of a later QR or SVD on to an FFT, which then fails. In JAX
    0.12 it does not. Both ends of the FFTs need this, since reverse mode runs them backwards.
    """
    if jax.__version_info__ >= (0, 12):
        return values
    from jax.experimental.layout import Layout, with_layout_constraint

    return with_layout_constraint(values, Layout(major_to_minor=tuple(range(values.ndim))))


def _as_pair(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag])


def _as_complex(pair: Any, rank: int) -> Array:
    """The complex vector, on the last of that many axes."""
    real, imaginary = jnp.asarray(frozen(pair), float)
    return jnp.expand_dims(jax.lax.complex(real, imaginary), range(rank - 1))
