"""The marginal that a predictive fit returns."""

import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.tree import is_traced
from ruq_kernels.bisection import increasing_root
from ruq_kernels.extremes import bounded_exp, largest_exponent

Scores = Callable[[Array, Array, Array], Array]
"""From standardised points, the standardised data and their standard deviation, to the points' normal scores."""

_KNOTS = np.linspace(-10, 10, 201)
_SPACING = 0.1
_STENCIL = 6  # Quintic interpolation errs by about 1e-8 at this spacing.
_WIDEST = 40.0  # asinh z at the last knot is about 28 for three values.
_BISECTIONS = 24


class Predictive(Marginal):
    """The distribution of one more test result: X, or ln X, is location + scale · z.

    ``location`` and ``scale`` are the mean and the standard deviation of the data, or of their logarithms. The
    quantiles of z need a quadrature, so they are found once, at equally spaced u. The table holds asinh z, which is
    close to a parabola in u even in a heavy tail. Beyond |u| = 10 it goes on along a straight line.
    """

    static_fields = ("_by_moments", "family", "_of_logarithms")
    family: str
    _of_logarithms: bool
    _table: Array
    _count: Array

    @classmethod
    def of(cls, family: str, scores: Scores, data: Array, of_logarithms: bool) -> Self:
        """For checked ``data (..., n)``."""
        location, scale, table = _tabulated(data, scores, of_logarithms)
        return cls._native(location=location, scale=scale).replace(
            family=family,
            _of_logarithms=of_logarithms,
            _table=table,
            _count=jnp.full(data.shape[:-1], data.shape[-1], float),
        )

    def __repr__(self) -> str:
        counts = ["traced"] if is_traced(self._count) else [f"{one:.0f}" for one in np.unique(self._count)]
        return f"{self.family}.fit({' or '.join(counts)} values, predictive=True)"

    def _forward(self, u: Array, location: Array, scale: Array) -> Array:
        limit = largest_exponent(u.dtype) / 2
        spread = scale * jnp.sinh(jnp.clip(_interpolated(self._table, u), -limit, limit))
        if not self._of_logarithms:
            return location + spread
        return jnp.exp(location) * bounded_exp(jnp.minimum(spread, 2 * limit - location))

    def _inverse(self, x: Array, location: Array, scale: Array) -> Array:
        """The root of the same interpolation, so that the two maps are exact inverses."""
        is_outside = (x <= 0) & self._of_logarithms
        x = jnp.where(is_outside, 1, x)
        spread = jnp.log(x * jnp.exp(-location)) if self._of_logarithms else x - location
        target = jnp.arcsinh(spread / scale)
        # Beyond the knots the interpolation is linear, so the root's last Newton step lands on it.
        bound = jnp.full_like(target, _KNOTS[-1] + 1)
        u = increasing_root(lambda u: _interpolated(self._table, u) - target, -bound, bound, _BISECTIONS)
        return jnp.where(is_outside, -jnp.inf, jnp.where(jnp.isinf(target), target, u))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _tabulated(data: Array, scores: Scores, of_logarithms: bool) -> tuple[Array, Array, Array]:
    """The location, the scale, and asinh z at the knots."""

    def of_element(values: Array) -> tuple[Array, Array, Array]:
        offset = jnp.zeros((), values.dtype)
        if of_logarithms:  # Logarithms of ratios keep more digits than those of large numbers.
            offset, values = jnp.log(jnp.mean(values)), jnp.log(values / jnp.mean(values))
        mean, std = jnp.mean(values), jnp.std(values, ddof=1)
        knots = jnp.asarray(_KNOTS, values.dtype)
        bound = jnp.full_like(knots, _WIDEST)

        def residual(w: Array) -> Array:
            return scores(jnp.sinh(w), (values - mean) / std, std) - knots

        return offset + mean, std, increasing_root(residual, -bound, bound, _BISECTIONS)

    parts = jax.lax.map(of_element, data.reshape(-1, data.shape[-1]))
    return jax.tree.map(lambda part: part.reshape(data.shape[:-1] + part.shape[1:]), parts)


def _interpolated(table: Array, u: Array) -> Array:
    """Lagrange's polynomial through the nearest knots, and beyond the last the line through the last two."""
    table = jnp.asarray(table, u.dtype)
    is_beyond = jnp.abs(u) > _KNOTS[-1]
    within = jnp.where(is_beyond, jnp.sign(u) * _KNOTS[-1].item(), u)
    position = (within - _KNOTS[0].item()) / _SPACING
    first = jnp.clip(jnp.floor(position).astype(jnp.int32) + 1 - _STENCIL // 2, 0, len(_KNOTS) - _STENCIL)
    rows = len(_KNOTS) * np.arange(math.prod(table.shape[:-1]), dtype=np.int32).reshape(table.shape[:-1])
    offset = position - first.astype(u.dtype)
    value = sum(
        table.ravel()[rows + first + own]
        * math.prod((offset - other) / (own - other) for other in range(_STENCIL) if other != own)
        for own in range(_STENCIL)
    )
    end_rise = jnp.where(u > 0, table[..., -1] - table[..., -2], table[..., 1] - table[..., 0])
    return value + (u - within) * end_rise / _SPACING
