"""Independent points from one fixed density, batch by batch: Monte Carlo and importance sampling.

With the weights wᵢ = L(uᵢ) φ(uᵢ) / q(uᵢ) of n points from q,

    Pf = Σᵢ 1[g(uᵢ) ≤ 0] wᵢ / n    without data,        Pf = Σᵢ 1[g(uᵢ) ≤ 0] wᵢ / Σᵢ wᵢ    with data.

Source: Straub, "Reliability updating with measurements in spatially distributed systems using stochastic
simulation", Eqs. 16, 22 and 23.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.fixed import FixedDensity, Prior
from ruq_jax.driver.loops import repeat
from ruq_jax.driver.method import FEWEST_EFFECTIVE_FAILURES, Method, Outcome, Request, first_status
from ruq_jax.importance.sums import Reservoir, WeightSums, degrees_of_freedom
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Shapes, Values
from ruq_jax.results.status import Status
from ruq_jax.tree import require_count, require_fraction

_NUMBERS_IN_A_BATCH = 2**17
_LARGEST_BATCH = 8192
_NUMBERS_KEPT = 2**22
_MOST_KEPT = 10_000
_FEWEST_IN_POSTERIOR = 30  # The effective sample size from which a ratio is close to normal.


@dataclasses.dataclass(frozen=True)
class _Settings:
    """What the stages know of a run. It is weighted unless every weight is 0 or 1."""

    shapes: Shapes
    budget: int
    batch_size: int
    target_cov: float | None
    is_weighted: bool


class _SamplingState(NamedTuple):
    sums: WeightSums
    largest_log_likelihood: Array
    failures: Reservoir | None
    posterior: Reservoir | None
    done: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class FixedSampling(Method):
    """Settings and loop of the methods that draw ``samples`` points, or stop sooner at ``target_cov``."""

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
        return samples

    def _batch_count(self, shapes: Shapes) -> int:
        """The fewest batches that fit the processor's cache and, with a target, check it often enough."""
        largest = min(max(_NUMBERS_IN_A_BATCH // _numbers_a_point(shapes), 64), _LARGEST_BATCH)
        if self.target_cov is not None:
            largest = min(largest, self._samples_between_checks)
        return math.ceil(self.sample_limit() / largest)

    def _sample(
        self,
        key: Array,
        integrand: Integrand,
        request: Request,
        density: FixedDensity,
        counts: CallCounts,
        skip: Array | bool = False,
    ) -> tuple[Outcome, CallCounts]:
        """The estimate from ``density``. With ``skip`` no point is drawn."""
        shapes = integrand.shapes
        batches = self._batch_count(shapes)
        settings = _Settings(
            shapes=shapes,
            budget=self.sample_limit(),
            batch_size=math.ceil(self.sample_limit() / batches),
            target_cov=self.target_cov,
            is_weighted=shapes.has_likelihood or not isinstance(density, Prior),
        )

        def batch(
            key: Array, state: _SamplingState, counts: CallCounts
        ) -> tuple[_SamplingState, CallCounts, None]:
            points, log_ratio, active = _propose(key, settings, density, state.sums.drawn)
            values, counts = integrand.evaluate(points, counts, active=active)
            return _add_batch(key, settings, state, points, log_ratio, values), counts, None

        state, counts, _ = repeat(
            batch,
            key,
            _empty_sums(settings, request.keep_samples, skip),
            counts,
            limit=batches,
            name="sampling",
            are_levels=True,
            estimate=lambda state: _estimate(settings, state.sums),
            may_compile=not integrand.is_black_box,
        )
        return _outcome(settings, state, integrand.log_peak), counts


def _numbers_a_point(shapes: Shapes) -> int:
    return max(shapes.dim, math.prod(shapes.elements))


@stage
def _empty_sums(settings: _Settings, keep_samples: bool, skip: Array | bool) -> _SamplingState:
    shapes = settings.shapes
    size = min(settings.budget, _MOST_KEPT, max(_NUMBERS_KEPT // _numbers_a_point(shapes), 1000))
    return _SamplingState(
        sums=WeightSums.empty(shapes.elements),
        largest_log_likelihood=jnp.full((), -jnp.inf, float),
        failures=Reservoir.empty(shapes.dim, size, shapes.elements) if keep_samples else None,
        posterior=Reservoir.empty(shapes.dim, size) if keep_samples and shapes.has_data else None,
        done=jnp.asarray(skip),
    )


@stage
def _propose(
    key: Array, settings: _Settings, density: FixedDensity, drawn: Array
) -> tuple[Array, Array | None, Array | None]:
    """Points, their ln(φ / q), and which of them the budget allows, if the last batch is not full."""
    size = settings.batch_size
    active = jnp.arange(size) < settings.budget - drawn if settings.budget % size else None
    return *density.draw(key, settings.shapes.dim, size), active


@stage
def _add_batch(
    key: Array,
    settings: _Settings,
    state: _SamplingState,
    points: Array,
    log_ratio: Array | None,
    values: Values,
) -> _SamplingState:
    count = jnp.minimum(settings.budget - state.sums.drawn, settings.batch_size)
    log_weights = values.log_data if log_ratio is None else values.log_data + log_ratio
    failed = values.g <= 0
    if settings.is_weighted:
        sums = state.sums.add(log_weights, failed, count)
    elif values.has_data:
        sums = state.sums.add_equal(
            jnp.sum(values.log_failure == 0, axis=-1), jnp.sum(log_weights == 0), count
        )
    else:
        sums = state.sums.add_equal(jnp.sum(failed, axis=-1), count, count)
    failure_log_weights = jnp.where(failed, jnp.broadcast_to(log_weights, failed.shape), -jnp.inf)
    reservoir_key = jax.random.fold_in(key, 1)
    return _SamplingState(
        sums=sums,
        largest_log_likelihood=jnp.maximum(state.largest_log_likelihood, jnp.max(values.log_data)),
        failures=state.failures and state.failures.add(reservoir_key, points, failure_log_weights),
        posterior=state.posterior and state.posterior.add(reservoir_key, points, log_weights),
        done=jnp.all(_reached_target(settings, sums)),
    )


@stage
def _estimate(settings: _Settings, sums: WeightSums) -> tuple[Array, Array]:
    """ln Pf and its COV."""
    if not settings.is_weighted:
        return sums.ratio()
    log_pf, cov = sums.ratio() if settings.shapes.has_data else sums.mean()
    if settings.shapes.has_data:
        # A posterior that rests on a few points is no more precise than that many Bernoulli trials.
        binomial_cov = jnp.sqrt(jnp.expm1(jnp.minimum(-log_pf, 80)) / sums.effective_size)
        cov = jnp.where(sums.effective_size < _FEWEST_IN_POSTERIOR, jnp.maximum(cov, binomial_cov), cov)
    # Where every point failed the scatter is nil, yet a safe share of one point's size may have been missed.
    return log_pf, jnp.maximum(cov, 1.5 / sums.effective_failures)


def _too_few(settings: _Settings, sums: WeightSums) -> Array:
    few = sums.effective_failures < FEWEST_EFFECTIVE_FAILURES
    return few | (sums.effective_size < _FEWEST_IN_POSTERIOR) if settings.shapes.has_data else few


def _reached_target(settings: _Settings, sums: WeightSums) -> Array:
    if settings.target_cov is None:
        return jnp.asarray(False)
    _, cov = _estimate(settings, sums)
    return (cov <= settings.target_cov) & ~_too_few(settings, sums)


@stage
def _outcome(settings: _Settings, state: _SamplingState, log_peak: Any) -> Outcome:
    sums = state.sums
    details = {"samples": sums.drawn, "effective_failures": sums.effective_failures}
    if settings.shapes.has_data:
        details["effective_samples"] = jnp.max(sums.effective_size)
    if settings.shapes.has_likelihood:
        details["log_c"] = -state.largest_log_likelihood - log_peak
    log_evidence = jnp.max(sums.log_total) - jnp.log(sums.drawn.astype(float))
    log_pf, cov = _estimate(settings, sums)
    evidence_cov = jnp.sqrt(jnp.maximum(1 / jnp.max(sums.effective_size) - 1 / sums.drawn.astype(float), 0))
    return Outcome(
        log_pf=log_pf,
        cov=cov,
        numerator_cov=sums.mean()[1],
        evidence_cov=evidence_cov if settings.shapes.has_data else 0.0,
        status=first_status(
            (settings.is_weighted & _too_few(settings, sums), Status.DEGENERATE_WEIGHTS),
            ((settings.target_cov is not None) & ~_reached_target(settings, sums), Status.TARGET_NOT_REACHED),
        ),
        log_evidence=log_evidence if settings.shapes.has_data else 0.0,
        count=degrees_of_freedom(sums.effective_failures) if settings.is_weighted else sums.effective_size,
        failure_samples=state.failures and state.failures.weighted(),
        posterior_samples=state.posterior and state.posterior.weighted(),
        details=details,
    )
