"""The estimate of tempered sequential Monte Carlo, from independent populations.

1. A pilot goes from the prior to the posterior, and on to failure. It gives a normal that spans the posterior, and
   tells what the rest would cost.
2. The populations go from that normal to the posterior. Population r gives an unbiased estimate Bᵣ of the evidence.
3. In each pass they move on within the posterior, and copies of them go to failure. The mean over the passes is an
   unbiased estimate Aᵣ of the failure integral. Pf = Σ Aᵣ / Σ Bᵣ, and the populations are its replicates.
4. The mode check looks for failure modes that the tempering has passed by, also at the posterior's far modes.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.checks import mode_check
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.misfit import GRADIENT_COST, cost
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.whitening import NO_WHITENING, Whitening
from ruq_jax.driver.loops import either, negated, repeat, split_key
from ruq_jax.driver.method import Outcome, first_status
from ruq_jax.importance.accumulator import Accumulator, Estimate, Scaled, Terms
from ruq_jax.importance.records import FirstPoints, WeightedPoints, no_points_yet
from ruq_jax.methods.sequential.far_modes import find_far_modes, status_given
from ruq_jax.methods.sequential.populations import Population, Populations, mix, to_failure, to_posterior
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.status import Status
from ruq_jax.results.strategy import Strategy
from ruq_jax.tree import select
from ruq_kernels.linalg import matmul
from ruq_kernels.weights import log_sum, normalised

_POPULATIONS = 16
_PILOT = 128
_MOST_PASSES = 256
_CALLS_PER_PARTICLE = 1000  # The budget that each particle of a pass gets, which allows a few passes.
# Smaller populations have skewed estimates, and larger ones would make a pass too coarse a step.
_SIZES = (16, 64)
# A posterior may have heavier tails than the normal, and only short steps then keep the weights' variance finite.
_COV_FROM_NORMAL = tuning.SEQUENTIAL_COV / 3
# The populations have at least three times the pilot's particles, so they cannot afford what takes it more than this.
_PILOT_SHARE = 1 / 4
# Moves leave particles somewhat correlated, which about doubles the variance that independent ones would give.
_VARIANCE_INFLATION = 2.0
# The pilot's forecast is rough, so a run goes on unless it needs more than this many times its budget.
_SHORTFALL = 3.0
_BUDGET_PARTS = 32  # The search for the posterior's modes gets one, which lengthens a run by a few per cent.


class Budget(NamedTuple):
    """What a run is to reach, and may spend.

    Attributes:
        target_cov: As in the settings, as are ``max_calls`` and ``has_gradients``.
        call_limit: The run's calls at which it must end. Each of its own gradients takes three of them.
        earlier_gradients: Those that were spent before it began.
    """

    target_cov: float
    max_calls: int
    call_limit: Any
    earlier_gradients: Any
    has_gradients: bool


class _Found(NamedTuple):
    """The estimate, the COV of its evidence, and the first particles at the posterior and at failure."""

    estimate: Estimate
    evidence_cov: Array
    kept: FirstPoints


class _Passes(NamedTuple):
    """The state of step 3.

    Attributes:
        posterior: The populations within the posterior.
        log_sums: ``(2, populations)``, ln of the sum of each one's failure integrals, and of their squares.
        passes: Their number.
        kept: The particles of the first few.
        has_mixed: Whether the moves have always made the particles forget their origins.
    """

    posterior: Population
    log_sums: Array
    passes: Array
    kept: FirstPoints
    has_mixed: Array
    done: Array


def sequential_monte_carlo(
    key: Array, integrand: Integrand, budget: Budget, counts: CallCounts
) -> tuple[Outcome, Array, CallCounts]:
    """The outcome, with its samples, and the mean point of failure."""
    pilot_key, failure_key, search_key, populations_key, check_key = split_key(key, 5)
    affordable = 2 ** int(math.log2(budget.max_calls / _CALLS_PER_PARTICLE / _POPULATIONS))
    size = min(max(affordable, _SIZES[0]), _SIZES[1])
    sizes = Populations(integrand.dim, _PILOT, _POPULATIONS, size, budget.has_gradients)
    alone = Populations(integrand.dim, _PILOT, 0, size, budget.has_gradients)
    target_cov: Any = np.asarray(budget.target_cov, jnp.result_type(float))
    pilot_limit, cost_limit = _cost_limits(sizes, budget.call_limit, budget.earlier_gradients, counts)

    plain = Transformed(integrand)
    pilot, at_posterior = to_posterior(pilot_key, plain, alone, tuning.SEQUENTIAL_COV, pilot_limit, counts)
    failed, counts = to_failure(failure_key, plain, alone, pilot, pilot_limit, at_posterior)
    is_affordable, was_cut_short, whitening, for_survival = _forecast(
        sizes, pilot, failed, target_cov, at_posterior, counts, pilot_limit, cost_limit
    )
    kept = no_points_yet(integrand.dim, tuning.KEPT_POINTS, 2 * sizes.count * sizes.size)

    has_data, has_inequality = integrand.shapes.has_data, integrand.shapes.has_inequality

    def from_populations(counts: CallCounts) -> tuple[tuple[Outcome, Array], CallCounts]:
        calls = budget.max_calls // _BUDGET_PARTS
        far, counts = find_far_modes(search_key, integrand, whitening, budget.has_gradients, calls, counts)
        whitened = Transformed(integrand, whitening=whitening, for_survival=for_survival)
        found, counts = _from_populations(
            populations_key, whitened, sizes, target_cov, kept, cost_limit, counts
        )
        outcome, evidence, centre = _as_outcome(found, whitening, has_data, has_inequality)
        if mode_check.search_budget(integrand) is not None:
            call_limit = _limit_of_check(budget.call_limit, budget.earlier_gradients, counts)
            checked, counts = mode_check.corrected(
                check_key, integrand, outcome, evidence, budget.target_cov, counts, call_limit, far
            )
            outcome = _unless_lower(checked, outcome)
        if far is not None:
            outcome = outcome._replace(status=status_given(far, whitening, outcome))
        return (outcome, centre), counts

    def from_pilot(counts: CallCounts) -> tuple[tuple[Outcome, Array], CallCounts]:
        outcome, _, centre = _as_outcome(
            _from_pilot(pilot, failed, was_cut_short, kept), whitening, has_data, has_inequality
        )
        return (outcome, centre), counts

    (outcome, centre), counts = either(negated(is_affordable), from_pilot, from_populations, counts)
    return outcome, centre, counts


def _from_populations(
    key: Array,
    whitened: Transformed,
    sizes: Populations,
    target_cov: Any,
    kept: FirstPoints,
    cost_limit: Array,
    counts: CallCounts,
) -> tuple[_Found, CallCounts]:
    posterior_key, passes_key = split_key(key, 2)
    posterior, counts = to_posterior(posterior_key, whitened, sizes, _COV_FROM_NORMAL, cost_limit, counts)

    def one_pass(key: Array, state: _Passes, before: CallCounts) -> tuple[_Passes, CallCounts, None]:
        mix_key, failure_key = split_key(key, 2)
        posterior, counts = mix(mix_key, whitened, sizes, state.posterior, cost_limit, before)
        failure, counts = to_failure(failure_key, whitened, sizes, posterior, cost_limit, counts)
        state = _with_pass(sizes, state, posterior, failure, whitened.whitening, whitened.for_survival)
        return _after_pass(state, target_cov, before, counts, cost_limit), counts, None

    first = _before_first_pass(posterior, kept)
    state, counts, _ = repeat(one_pass, passes_key, first, counts, limit=_MOST_PASSES, name="sampling")
    return _from_passes(state, target_cov, whitened.for_survival), counts


@stage
def _cost_limits(
    sizes: Populations, call_limit: Array, earlier_gradients: Array, counts: CallCounts
) -> tuple[Array, Array]:
    """The cost at which the pilot stops moving, and that for the populations, which leaves some for the check."""
    left = call_limit + GRADIENT_COST * earlier_gradients - cost(counts)
    left -= sizes.cost_per_step + jnp.minimum(mode_check.calls_to_reserve(sizes.dim), left // 2)
    return cost(counts) + (_PILOT_SHARE * left).astype(left.dtype), cost(counts) + left


@stage
def _limit_of_check(call_limit: Array, earlier_gradients: Array, counts: CallCounts) -> Array:
    return call_limit - GRADIENT_COST * (counts.gradient_calls - earlier_gradients)


@stage
def _unless_lower(checked: Outcome, own: Outcome) -> Outcome:
    """A missed mode can only raise Pf. A correction that lowers it has missed a heavy tail of the posterior itself."""
    return select(checked.log_pf < own.log_pf, own, checked)


def _pilot_variance(failed: Population) -> Array:
    """COV² of the pilot's Pf. Each level's weights add their own relative variance over the number of particles."""
    return _VARIANCE_INFLATION * (1 + failed.weight_variance) / _PILOT


@stage
def _forecast(
    sizes: Populations,
    pilot: Population,
    failed: Population,
    target_cov: Array,
    at_posterior: CallCounts,
    counts: CallCounts,
    pilot_limit: Array,
    cost_limit: Array,
) -> tuple[Array, Array, Whitening, Array]:
    """Whether to go on, whether the budget stopped the pilot, the posterior's frame, and whether survival is rarer.

    The variance of the way to failure falls in proportion to what is spent on it.
    """
    to_fail = (cost(counts) - cost(at_posterior)).astype(float)
    left = (cost_limit - cost(counts)).astype(float)
    fits_target = to_fail * _pilot_variance(failed) / target_cov**2 <= _SHORTFALL * left
    fits_one_pass = to_fail * sizes.total / _PILOT <= left
    longest_move = sizes.most_steps * sizes.cost_per_step * _PILOT // sizes.total
    was_cut_short = ~(pilot.has_mixed & failed.has_mixed) & (cost(counts) + longest_move > pilot_limit)
    is_affordable = fits_target & fits_one_pass & ~was_cut_short & jnp.isfinite(failed.log_integrals[0])
    for_survival = jnp.mean(pilot.particles.values.g <= 0, dtype=float) > 0.5
    return is_affordable, was_cut_short, pilot.plan.metric, for_survival


@stage
def _from_pilot(pilot: Population, failed: Population, was_cut_short: Array, kept: FirstPoints) -> _Found:
    """The pilot has chosen its own path and moves, so its estimate is rough and not quite unbiased."""
    has_mixed = pilot.has_mixed & failed.has_mixed
    log_pf = jnp.nan_to_num(failed.log_integrals[0] - pilot.log_integrals[0], nan=-jnp.inf, neginf=-jnp.inf)
    cov = jnp.where(has_mixed, jnp.sqrt(_pilot_variance(failed)), jnp.inf)
    has_collapsed = ~has_mixed & ~was_cut_short
    status = first_status((has_collapsed, Status.CHAINS_COLLAPSED), otherwise=Status.TARGET_NOT_REACHED.value)
    one, nan = jnp.ones(()), jnp.full((), jnp.nan, float)
    estimate = Estimate(
        log_pf, cov, jnp.full((), _POPULATIONS - 1, float), pilot.log_integrals[0], one, nan, status
    )
    log_weights = jnp.zeros(_PILOT)
    particles = _as_samples(
        pilot, failed, slice(None), log_weights, log_weights + log_pf, NO_WHITENING, False
    )
    return _Found(estimate, jnp.sqrt(_pilot_variance(pilot)), kept.with_points(particles))


def _as_samples(
    posterior: Population,
    failure: Population,
    columns: slice,
    of_posterior: Array,
    of_failure: Array,
    whitening: Any,
    for_survival: Any,
) -> WeightedPoints:
    """Those columns of both, in standard normal space, with these log weights."""
    points = jnp.concatenate([one.particles.points[:, columns] for one in (failure, posterior)], axis=1)
    # A run for survival has its samples of failure among those of the posterior.
    has_failed = for_survival & (posterior.particles.values.g[columns] > 0)
    log_failure = [
        jnp.where(for_survival, -jnp.inf, of_failure),
        jnp.where(has_failed, of_posterior, -jnp.inf),
    ]
    log_whole = [jnp.full_like(of_failure, -jnp.inf), of_posterior]
    return WeightedPoints(whitening.place(points), jnp.concatenate(log_failure), jnp.concatenate(log_whole))


@stage
def _before_first_pass(posterior: Population, kept: FirstPoints) -> _Passes:
    nothing = jnp.full((2, _POPULATIONS), -jnp.inf, float)
    return _Passes(posterior, nothing, jnp.int32(0), kept, posterior.has_mixed, jnp.asarray(False))


@stage
def _with_pass(
    sizes: Populations,
    state: _Passes,
    posterior: Population,
    failure: Population,
    whitening: Any,
    for_survival: Any,
) -> _Passes:
    log_integrals = failure.log_integrals[1:]
    of_posterior = jnp.repeat(posterior.log_integrals[1:], sizes.size)
    of_failure = jnp.repeat(log_integrals, sizes.size)
    particles = _as_samples(
        posterior, failure, slice(sizes.pilot, None), of_posterior, of_failure, whitening, for_survival
    )
    return state._replace(
        posterior=posterior,
        log_sums=jnp.logaddexp(state.log_sums, jnp.stack([log_integrals, 2 * log_integrals])),
        passes=state.passes + 1,
        kept=state.kept.with_points(particles),
        has_mixed=state.has_mixed & failure.has_mixed,
    )


def _sums(state: _Passes) -> Accumulator:
    """Each population is one draw, and a replicate of its own."""
    log_failure = state.log_sums[0] - jnp.log(state.passes.astype(float))
    terms = Terms(
        Scaled.from_logs(log_failure), Scaled.from_logs(state.posterior.log_integrals[-_POPULATIONS:])
    )
    return Accumulator.empty(replicates=_POPULATIONS).add(terms, _POPULATIONS)


def _estimate(state: _Passes, target_cov: Array) -> Estimate:
    estimate = _sums(state).estimate(as_ratio=True, allows_for_unseen=False)
    cov = jnp.fmax(estimate.cov, _cov_from_passes(state))
    status = first_status(
        (~state.has_mixed, Status.CHAINS_COLLAPSED),
        (estimate.effective_size < _POPULATIONS / 4, Status.DEGENERATE_WEIGHTS),
        (~(cov <= tuning.TOLERANCE * target_cov), Status.TARGET_NOT_REACHED),
    )
    # Populations with little weight tell little about the variance.
    return estimate._replace(cov=cov, degrees_of_freedom=estimate.effective_size - 1, status=status)


def _cov_from_passes(state: _Passes) -> Array:
    """The COV if the passes were independent. With its many degrees of freedom it is a steady lower limit."""
    log_total = log_sum(state.log_sums[0])
    passes = state.passes.astype(float)
    squares = (
        jnp.exp(state.log_sums[1] - 2 * log_total) - jnp.exp(2 * (state.log_sums[0] - log_total)) / passes
    )
    return jnp.sqrt(jnp.maximum(jnp.sum(squares), 0) * passes / jnp.maximum(passes - 1, 1))


@stage
def _after_pass(
    state: _Passes, target_cov: Array, before: CallCounts, counts: CallCounts, cost_limit: Array
) -> _Passes:
    """Stop at the target, or when another pass of the same cost might not fit."""
    estimate = _estimate(state, target_cov)
    is_affordable = cost(counts) + (cost(counts) - cost(before)) * 5 // 4 <= cost_limit
    # The errors are skewed, so a run that stopped right at the target would more often be a low one.
    is_enough = (estimate.cov <= target_cov / tuning.TOLERANCE) & (state.passes > 2)
    return state._replace(done=is_enough | ~is_affordable | ~state.has_mixed | (estimate.log_pf == -jnp.inf))


@stage
def _from_passes(state: _Passes, target_cov: Array, for_survival: Array) -> _Found:
    estimate = _estimate(state, target_cov)
    return _Found(
        select(for_survival, estimate.of_complement(), estimate), _sums(state).independent_covs[1], state.kept
    )


@stage
def _as_outcome(
    found: _Found, whitening: Whitening, has_data: bool, has_inequality: bool
) -> tuple[Outcome, mode_check.Evidence, Array]:
    # Smoothed inequality data start at a factor of 1/2.
    estimate = found.estimate._replace(
        log_evidence=found.estimate.log_evidence - has_inequality * math.log(2)
    )
    kept = found.kept.first(tuning.KEPT_POINTS)
    outcome = estimate.as_outcome(has_data)._replace(
        failure_samples=kept.failure,
        posterior_samples=kept.posterior if has_data else None,
        details={
            "strategy": jnp.int32(Strategy.SEQUENTIAL_MONTE_CARLO),
            "effective_size": estimate.effective_size,
        },
    )
    evidence = mode_check.Evidence(jnp.zeros(()), jnp.zeros(()), NO_WHITENING)
    if has_data:
        evidence = mode_check.Evidence(estimate.log_evidence, found.evidence_cov, whitening)
    return outcome, evidence, matmul(kept.points, normalised(kept.log_failure)[:, None])[:, 0]
