"""Independent points from one fixed density: what Monte Carlo and plain importance sampling share.

Source: Straub, "Reliability updating with measurements in spatially distributed systems using stochastic
simulation", Eqs. 16, 22 and 23.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.fixed import Prior
from ruq_jax.densities.proposal import Proposal
from ruq_jax.driver.method import FEWEST_EFFECTIVE_FAILURES, Method, Outcome, Request
from ruq_jax.importance.at_points import PointBatch, at_points
from ruq_jax.importance.records import Reservoirs
from ruq_jax.importance.sampling import Sampled, importance_sample
from ruq_jax.importance.scheme import Scheme
from ruq_jax.importance.stopping import StoppingRule
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Shapes
from ruq_jax.results.status import Status
from ruq_jax.tree import require_count, require_fraction

_NUMBERS_IN_A_BATCH = 2**17
_LARGEST_BATCH = 8192
_NUMBERS_KEPT = 2**22
_MOST_KEPT = 10_000


class _LargestLikelihood(NamedTuple):
    """The record of ln max L."""

    log_value: Array

    def add(self, key: Array, batch: PointBatch) -> "_LargestLikelihood":
        return _LargestLikelihood(jnp.maximum(self.log_value, jnp.max(batch.values.log_data)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class FixedSampling(Method):
    """The settings of the methods that draw ``samples`` points, or stop sooner at ``target_cov``."""

    samples: int | None = None
    target_cov: float | None = None

    takes_vectors = True
    scales_margins = False
    _usual_samples: ClassVar[int]
    _most_samples: ClassVar[int]
    _samples_between_checks: ClassVar[int]

    def __post_init__(self) -> None:
        if self.samples is not None:
            require_count(self.samples, "samples")
        if self.target_cov is not None:
            require_fraction(self.target_cov, "target_cov")

    def sample_limit(self) -> int:
        samples = self.samples or (self._usual_samples if self.target_cov is None else self._most_samples)
        if samples > 0.99 * jnp.iinfo(jnp.result_type(int)).max:
            raise ValueError(
                f"{samples:,} samples cannot be counted in {jnp.result_type(int)}. Switch on float64 with "
                'jax.config.update("jax_enable_x64", True), or average several runs with replicate.'
            )
        return int(samples)

    def _batch_size(self, shapes: Shapes) -> int:
        """That of the fewest equal batches which fit the processor's cache, and check any target often enough."""
        largest = min(max(_NUMBERS_IN_A_BATCH // _numbers_per_point(shapes), 64), _LARGEST_BATCH)
        if self.target_cov is not None:
            largest = min(largest, self._samples_between_checks)
        return math.ceil(self.sample_limit() / math.ceil(self.sample_limit() / largest))

    def _sample(
        self,
        key: Array,
        integrand: Integrand,
        request: Request,
        proposal: Proposal,
        counts: CallCounts,
        skip: Any = None,
    ) -> tuple[Outcome, CallCounts]:
        """The estimate from a proposal. Where ``skip`` holds, no point is drawn."""
        shapes = integrand.shapes
        is_weighted = shapes.has_likelihood or not isinstance(proposal, Prior)
        scheme = Scheme(
            block=self._batch_size(shapes),
            as_ratio=shapes.has_data or not is_weighted,
            allows_for_unseen=is_weighted,  # Counts have an exact interval.
            elements=shapes.elements,
        )
        rule = StoppingRule(
            target_cov=self.target_cov and np.asarray(self.target_cov, jnp.result_type(float)),
            max_draws=self.sample_limit() if skip is None else _draws_unless(skip, self.sample_limit()),
            min_effective=FEWEST_EFFECTIVE_FAILURES,
        )
        sampler = at_points(integrand, proposal, scheme, is_weighted)._replace(are_levels=True)
        records = _no_records(shapes, min(self.sample_limit(), _MOST_KEPT), request.keep_samples)
        sampled, counts = importance_sample(key, sampler, rule, counts, records)
        has_target = self.target_cov is not None
        return _outcome(shapes, is_weighted, has_target, sampled, integrand.log_peak), counts


def _numbers_per_point(shapes: Shapes) -> int:
    return max(shapes.dim, math.prod(shapes.elements))


@stage
def _draws_unless(skip: Array, draws: int) -> Array:
    return jnp.where(skip, 0, draws)


@stage
def _no_records(shapes: Shapes, most_kept: int, keep_samples: bool) -> tuple[Any, Any]:
    size = min(most_kept, max(_NUMBERS_KEPT // _numbers_per_point(shapes), 1000))
    return (
        Reservoirs.empty(shapes, size) if keep_samples else None,
        _LargestLikelihood(jnp.full((), -jnp.inf, float)) if shapes.has_likelihood else None,
    )


@stage
def _outcome(shapes: Shapes, is_weighted: bool, has_target: bool, sampled: Sampled, log_peak: Any) -> Outcome:
    estimate = sampled.estimate
    sums = sampled.sample.sums
    kept, largest = sampled.sample.records
    whole_size = sums.effective_sizes[1]
    details = {"samples": sums.draws, "effective_failures": estimate.effective_size}
    if shapes.has_data:
        details["effective_samples"] = jnp.max(whole_size)
    if shapes.has_likelihood:
        details["log_c"] = -largest.log_value - log_peak
    outcome = estimate._replace(log_evidence=jnp.max(estimate.log_evidence)).as_outcome(shapes.has_data)
    if not is_weighted:
        # Few failures cannot make a count degenerate. They can only keep it from its target.
        has_missed = has_target & (estimate.status != Status.OK.value)
        status = jnp.where(has_missed, Status.TARGET_NOT_REACHED.value, Status.OK.value).astype(jnp.int32)
        outcome = outcome._replace(status=status, count=whole_size)
    return outcome._replace(
        numerator_cov=sums.independent_covs[0],
        evidence_cov=jnp.max(sums.independent_covs[1]) if shapes.has_data else 0.0,
        failure_samples=kept and kept.failure.weighted(),
        posterior_samples=kept and kept.posterior and kept.posterior.weighted(),
        details=details,
    )
