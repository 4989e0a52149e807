"""A region around each failure mode, and importance sampling of the failure integral within those regions.

In whitened coordinates z, the region of the mode at m is the half-space z · m / |m| ≥ |m| - margin. A point that
lies in several belongs to the one that it is deepest in. The points are drawn from normals at the modes, and since
no region reaches far towards the centre, their weights stay moderate even where the failure surface is curved.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Drawn
from ruq_jax.densities.unit_normals import UnitNormals
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.method import Weighted
from ruq_jax.importance.accumulator import Terms
from ruq_jax.importance.at_points import PointBatch
from ruq_jax.importance.records import WeightedPoints, no_points_yet
from ruq_jax.importance.sampling import Sampled, Sampler, importance_sample
from ruq_jax.importance.scheme import Block, Scheme
from ruq_jax.importance.stopping import StoppingRule
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.weights import safe_divide

BATCH = 500
_MARGIN = 1.5 + tuning.OVERSHOOT  # The search ends that overshoot beyond the surface.
_DEFENSIVE_SHARE = 0.2
_LARGEST_RELATIVE_VARIANCE = 25  # Of one weight. A plane at β = 4 has about 6.


class Regions(NamedTuple):
    """The whitened coordinates, the ``modes (dim, K)`` in them, and which of the K places hold one."""

    frame: Whitening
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


class _RegionBatch(NamedTuple):
    """Points whose ``shares`` say which region each belongs to. Those outside all count as safe."""

    points: PointBatch

    @property
    def _within(self) -> PointBatch:
        values = self.points.values
        is_inside = jnp.sum(self.points.drawn.shares, axis=0) > 0  # type: ignore[arg-type]
        return self.points._replace(values=values._replace(g=jnp.where(is_inside, values.g, jnp.inf)))

    def terms(self) -> Terms:
        return self._within.terms()

    def weighted(self) -> WeightedPoints:
        return self._within.weighted()


def integrate(
    key: Array,
    integrand: Integrand,
    regions: Regions,
    log_shares: Array,
    target_cov: float | None,
    counts: CallCounts,
    call_limit: Any = None,
) -> tuple[Sampled, CallCounts]:
    """The failure integral within all regions, whose parts are the sample's components.

    Args:
        key: For the points.
        integrand: The model.
        regions: The modes.
        log_shares: Each mode's share of the points.
        target_cov: The COV to reach, or None for one batch.
        counts: The calls so far.
        call_limit: The run's calls at which sampling must end. A method that has such a limit allows more points.
    """

    def evaluate(block: Block, counts: CallCounts) -> tuple[_RegionBatch, CallCounts]:
        drawn = _draw_at_modes(block, regions, log_shares)
        values, counts = integrand.evaluate(drawn.points, counts, log_ratio=drawn.log_ratio)
        return _RegionBatch(PointBatch(drawn, values)), counts

    largest_variance = _LARGEST_RELATIVE_VARIANCE if call_limit is None else tuning.SEQUENTIAL_VARIANCE
    batches = max(math.ceil(largest_variance / target_cov**2 / BATCH), 4) if target_cov else 1
    # Both are arrays, so that a single batch and a whole sample share their stages.
    rule = StoppingRule(
        target_cov=np.asarray(target_cov or np.inf, jnp.result_type(float)),
        max_draws=np.asarray(min(batches * BATCH, 2**30), jnp.result_type(int)),
        call_limit=call_limit,
    )
    scheme = Scheme(BATCH, as_ratio=False, components=len(regions.present))
    kept = no_points_yet(integrand.dim, BATCH, BATCH)
    return importance_sample(key, Sampler(scheme, evaluate, BATCH), rule, counts, (kept,))


def first_batch(sampled: Sampled) -> Weighted:
    """Points whose mean weight estimates the failure integral in the regions."""
    return sampled.sample.records[0].first(BATCH).failure


@stage
def _draw_at_modes(block: Block, regions: Regions, log_shares: Array) -> Drawn:
    proposal = UnitNormals(regions.modes, log_shares, regions.frame).defensive(_DEFENSIVE_SHARE)
    drawn = proposal.draw(block.key, block.bits())
    return Drawn(drawn.points, drawn.log_ratio, regions.members(drawn.points).astype(float))
