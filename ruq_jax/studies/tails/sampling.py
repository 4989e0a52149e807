"""The one importance sampler, with a vector of levels as its limit states, and keeping each point's value."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Proposal
from ruq_jax.densities.subspace import FULL_RANK
from ruq_jax.importance.accumulator import Estimate, Terms
from ruq_jax.importance.at_points import PointBatch, at_points
from ruq_jax.importance.sampling import Sampler, importance_sample
from ruq_jax.importance.scheme import Block, Scheme
from ruq_jax.importance.stopping import StoppingRule, convergence_rate
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.studies.tails.distribution import WeightedValues

LEVELS = 32  # At which the error is estimated. That is about five for each unit of β.
_LEAST_VARIANCE = 2.5  # COV² times the points. Even a very good density for many levels has more.
_FEWEST_BLOCKS = 4
_GROWTH = (1.2, 2.0)  # The least and the most, from one look to the next.


class _AtLevels(NamedTuple):
    """Points of the problem at the level zero, whose g is minus the quantity."""

    points: PointBatch
    levels: Array

    def terms(self) -> Terms:
        values = self.points.values
        values = values._replace(g=self.levels[:, None] + values.g[None])
        drawn = self.points.drawn._replace(shares=None, exploring=None)
        return PointBatch(drawn, values).terms()


class AtEveryLevel(StoppingRule):
    """The rule for a curve, which looks at the sample often.

    For one probability, frequent looks would select samples whose COV is low by luck. Here the worst of many COVs
    decides, and that is rather too high.
    """

    __slots__ = ()

    @classmethod
    def of(cls, target_cov: float, call_limit: int, max_variance: float = math.inf) -> "AtEveryLevel":
        real = jnp.result_type(float)
        return cls(
            target_cov=np.asarray(target_cov, real),
            call_limit=np.asarray(call_limit, jnp.result_type(int)),
            tolerance=tuning.TOLERANCE,
            max_variance=np.asarray(max_variance, real),
            max_tail_index=math.inf,
        )

    def pilot_size(self, block: int) -> Array:
        return jnp.maximum(_LEAST_VARIANCE / self.target_cov**2, _FEWEST_BLOCKS * block)

    def next_growth(self, scheme: Scheme, estimate: Estimate, has_missed: Array) -> tuple[Array, Array]:
        needed = jnp.max(estimate.cov / (self.tolerance * self.target_cov)) ** (
            1 / convergence_rate(scheme.sobol_dim)
        )
        return jnp.clip(jnp.nan_to_num(needed, nan=jnp.inf), *_GROWTH), jnp.asarray(True)

    def is_hopeless(self, estimate: Estimate, draws: Array) -> Array:
        return jnp.any(super().is_hopeless(estimate, draws))


class Sample(NamedTuple):
    """The quantity's values, and the estimate of P(Y ≥ level) at each of the levels.

    If it ``gave_up``, its variance was beyond the rule's limit.
    """

    values: WeightedValues
    levels: np.ndarray
    estimate: Estimate
    gave_up: bool


def sample_at_levels(
    key: Array,
    integrand: Integrand,
    density: Proposal,
    levels: np.ndarray,
    rule: StoppingRule,
    counts: CallCounts,
) -> tuple[Sample, CallCounts]:
    """Draw until the rule is met at all the levels."""
    scheme = Scheme(
        block=tuning.BLOCK,
        as_ratio=True,
        sobol_dim=min(integrand.dim, FULL_RANK),
        replicates=tuning.REPLICATES,
        per_stratum=tuning.PER_STRATUM,
        elements=(LEVELS,),
    )
    at_level_zero = at_points(integrand, density, scheme)
    limits: Any = levels.astype(jnp.result_type(float))
    kept = []

    def evaluate(block: Block, counts: CallCounts) -> tuple[_AtLevels, CallCounts]:
        batch: Any
        batch, counts = at_level_zero.evaluate(block, counts)
        kept.append(_values_and_log_weights(batch))
        return _AtLevels(batch, limits), counts

    sampled, counts = importance_sample(key, Sampler(scheme, evaluate, scheme.block), rule, counts)
    values = WeightedValues.of(*np.concatenate(kept, axis=1))
    return Sample(values, levels, jax.device_get(sampled.estimate), bool(sampled.gave_up)), counts


def pilot_sample(
    key: Array, integrand: Integrand, density: Proposal, counts: CallCounts
) -> tuple[WeightedValues, CallCounts]:
    """One block, which enters no estimate. It shows roughly which level has which probability."""
    rule = AtEveryLevel.of(0.5, int(counts.calls) + tuning.BLOCK)
    sample, counts = sample_at_levels(
        key, integrand.ignoring_invalid(), density, np.zeros(LEVELS), rule, counts
    )
    return sample.values, counts


@stage
def _values_and_log_weights(batch: PointBatch) -> Array:
    return jnp.stack([-batch.values.g, batch.log_weights])
