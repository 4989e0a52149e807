"""A region around each failure mode, and importance sampling of the failure integral within those regions.

In whitened coordinates z, the region of the mode at m is the half-space z · m / |m| ≥ |m| - margin. A point that
lies in several belongs to the one that it is deepest in. The points are drawn from normals at the modes, and since
no region reaches far towards the centre, their weights stay moderate even where the failure surface is curved.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.defensive import dispersed_scale
from ruq_jax.driver.loops import repeat
from ruq_jax.driver.method import Weighted
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.search.hlrf import Frame
from ruq_kernels import draws, resampling
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.weights import log_sum, safe_divide

BATCH = 500
_MARGIN = 1.5 + tuning.OVERSHOOT  # The search ends that overshoot beyond the surface.
_WIDE_EVERY = (
    5  # One point in so many comes from a wider normal, which covers curved surfaces and heavy tails.
)
_LARGEST_RELATIVE_VARIANCE = 25  # Of one weight. A plane at β = 4 has about 6.


class Regions(NamedTuple):
    """The whitened coordinates, the ``modes (dim, K)`` in them, and which of the K places hold one."""

    frame: Frame
    modes: Array
    present: Array

    def members(self, points: Array) -> Array:
        """``(K, n)``: whether each column of standard normal space belongs to each region."""
        lengths = jnp.sqrt(squared_norm(self.modes))
        directions = safe_divide(self.modes, lengths[None])
        depths = matmul(directions.T, self.frame.whiten(points)) - lengths[:, None] + _MARGIN
        depths = jnp.where(self.present[:, None], depths, -jnp.inf)
        is_deepest = jnp.arange(len(depths))[:, None] == jnp.argmax(depths, axis=0)[None]
        return is_deepest & (depths >= 0)

    def log_weights_within(self, samples: Weighted) -> Array:
        """``(K, n)``: the samples' log weights in their own region, and ``-inf`` in the others."""
        return jnp.where(self.members(samples.points), samples.log_weights[None], -jnp.inf)


def sample_batch(
    key: Array, integrand: Integrand, regions: Regions, log_shares: Array, counts: CallCounts
) -> tuple[Weighted, CallCounts]:
    """Points around the modes, in these shares. Their mean weight estimates the failure integral in the regions."""
    points, log_ratio = _draw(key, regions, log_shares)
    values, counts = integrand.evaluate(points, counts, log_ratio=log_ratio)
    return _weighed(regions, points, log_ratio, values), counts


@stage
def _draw(key: Array, regions: Regions, log_shares: Array) -> tuple[Array, Array]:
    """Columns in standard normal space, and their ln(φ / q)."""
    dim = len(regions.modes)
    mode_key, normal_key = jax.random.split(key)
    wide = dispersed_scale(dim)
    spreads = jnp.where(jnp.arange(BATCH) % _WIDE_EVERY == 0, wide, 1.0)
    centres = regions.modes[:, resampling.multinomial(mode_key, log_shares, BATCH)]
    z = centres + spreads[None] * draws.normal(normal_key, (dim, BATCH))

    squares = squared_norm(z)[None] - 2 * matmul(regions.modes.T, z) + squared_norm(regions.modes)[:, None]
    log_narrow = math.log1p(-1 / _WIDE_EVERY) - squares / 2
    log_wide = -math.log(_WIDE_EVERY) - dim * math.log(wide) - squares / (2 * wide**2)
    log_density = log_sum((log_shares[:, None] + jnp.logaddexp(log_narrow, log_wide)).T) - log_sum(log_shares)
    if (normal := regions.frame.normal) is not None:
        log_density -= jnp.sum(jnp.log(jnp.diagonal(normal.factors[0])))
    points = regions.frame.place(z)
    return points, -squared_norm(points) / 2 - log_density


@stage
def _weighed(regions: Regions, points: Array, log_ratio: Array, values: Values) -> Weighted:
    is_inside = jnp.any(regions.members(points), axis=0)
    return Weighted(points, jnp.where(is_inside, values.log_failure + log_ratio, -jnp.inf))


class RegionIntegral(NamedTuple):
    """The sums of the weights in each region and of all squared weights, as logarithms, and the last batch."""

    log_sums: Array
    log_square_sum: Array
    count: Array  # type: ignore[assignment]
    batch: Weighted
    done: Array

    @property
    def log_value(self) -> Array:
        return log_sum(self.log_sums) - jnp.log(self.count)

    @property
    def cov(self) -> Array:
        log_total = log_sum(self.log_sums)
        variance = jnp.exp(self.log_square_sum - 2 * log_total) - 1 / self.count
        return jnp.where(jnp.isfinite(log_total), jnp.sqrt(jnp.maximum(variance, 0)), jnp.inf)


def integrate(
    key: Array,
    integrand: Integrand,
    regions: Regions,
    log_shares: Array,
    target_cov: float,
    counts: CallCounts,
) -> tuple[RegionIntegral, CallCounts]:
    """The failure integral within all regions. It is ``done`` if it has reached the target COV."""

    def step(key: Array, old: RegionIntegral, counts: CallCounts) -> tuple[RegionIntegral, CallCounts, None]:
        batch, counts = sample_batch(key, integrand, regions, log_shares, counts)
        return _with_batch(old, regions, batch, target_cov), counts, None

    limit = max(math.ceil(_LARGEST_RELATIVE_VARIANCE / target_cov**2 / BATCH), 4)
    return repeat(step, key, _empty(regions), counts, limit=limit, name="sampling the modes")[:2]


@stage
def _empty(regions: Regions) -> RegionIntegral:
    dim, count = regions.modes.shape
    nothing = jnp.full((), -jnp.inf, float)
    batch = Weighted(jnp.zeros((dim, BATCH)), jnp.full(BATCH, nothing))
    return RegionIntegral(jnp.full(count, nothing), nothing, jnp.zeros(()), batch, jnp.asarray(False))


@stage
def _with_batch(old: RegionIntegral, regions: Regions, batch: Weighted, target_cov: float) -> RegionIntegral:
    new = old._replace(
        log_sums=jnp.logaddexp(old.log_sums, log_sum(regions.log_weights_within(batch))),
        log_square_sum=jnp.logaddexp(old.log_square_sum, log_sum(2 * batch.log_weights)),
        count=old.count + BATCH,
        batch=batch,
    )
    return new._replace(done=new.cov <= target_cov)
