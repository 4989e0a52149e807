"""The strategy for a posterior that is far from normal: tempered sequential Monte Carlo with independent replicates.

A pilot run from the prior gives a normal that spans the posterior. Independent populations go from that normal to the
posterior, and population r gives an unbiased estimate Bᵣ of the evidence. In each pass they then move on within the
posterior, and copies of them go to failure. The mean over the passes is an unbiased estimate Aᵣ of the failure
integral. Then Pf = Σ Aᵣ / Σ Bᵣ, and with n populations

    COV² = n / (n - 1) Σ (Aᵣ / Σ A - Bᵣ / Σ B)²,    with at most n - 1 degrees of freedom.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.misfit import cost
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.driver.loops import repeat, split_key
from ruq_jax.driver.method import Weighted, first_status
from ruq_jax.methods.auto.populations import Population, Populations, mix, to_failure, to_posterior
from ruq_jax.methods.auto.solution import Estimate, FailureModes, Solution, Task
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.proposals import Whitening
from ruq_jax.results.status import Status
from ruq_jax.results.strategy import Strategy
from ruq_jax.tree import select
from ruq_kernels.linalg import matmul
from ruq_kernels.weights import effective_size, log_sum, normalised

_POPULATIONS = 16
_PILOT = 128
_MOST_PASSES = 256
_CALLS_A_PARTICLE = 1000  # The budget that each particle of a pass gets, which allows a few passes.
# Smaller populations have skewed estimates, and larger ones would make a pass too coarse a step.
_SIZES = (16, 64)
# A posterior may have heavier tails than the normal, and only short steps then keep the weights' variance finite.
_COV_FROM_NORMAL = tuning.SEQUENTIAL_COV / 3


class _PassTotals(NamedTuple):
    """``log_sums (2, n)`` adds up each population's passes and their squares. ``failure_mean`` is from the first."""

    posterior: Population
    log_sums: Array
    passes: Array
    failure_mean: Array
    kept: Weighted | None
    has_mixed: Array
    done: Array


def sequential_monte_carlo(
    key: Array, task: Task, integrand: Integrand, earlier: Solution, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    """Replace the estimate of an ``earlier`` strategy that gave up. A gradient takes three calls of the budget."""
    pilot_key, posterior_key, passes_key = split_key(key, 3)
    affordable = 2 ** int(math.log2(task.max_calls / _CALLS_A_PARTICLE / _POPULATIONS))
    size = min(max(affordable, _SIZES[0]), _SIZES[1])
    sizes = Populations(integrand.dim, _PILOT, _POPULATIONS, size, task.has_gradients)
    pilot_only = Populations(integrand.dim, _PILOT, 0, size, task.has_gradients)
    pilot_limit, cost_limit = _limits(sizes, task.call_limit, task.earlier_gradients, counts)
    pilot, counts = to_posterior(
        pilot_key, Transformed(integrand), pilot_only, tuning.SEQUENTIAL_COV, pilot_limit, counts
    )
    whitening, for_survival = _from_pilot(pilot)
    whitened = Transformed(integrand, whitening=whitening, for_survival=for_survival)
    posterior, counts = to_posterior(posterior_key, whitened, sizes, _COV_FROM_NORMAL, cost_limit, counts)

    def one_pass(key: Array, state: _PassTotals, before: CallCounts) -> tuple[_PassTotals, CallCounts, None]:
        mix_key, failure_key = split_key(key, 2)
        posterior, counts = mix(mix_key, whitened, sizes, state.posterior, cost_limit, before)
        failure, counts = to_failure(failure_key, whitened, sizes, posterior, cost_limit, counts)
        state = _with_pass(sizes, state._replace(posterior=posterior), failure, whitening, for_survival)
        return _planned(state, task.target_cov, before, counts, cost_limit), counts, None

    start = _before_first_pass(sizes, posterior, earlier.kept)
    state, counts, _ = repeat(one_pass, passes_key, start, counts, limit=_MOST_PASSES, name="sampling")
    has_inequality = integrand.shapes.has_inequality
    solution = _solution(earlier._replace(history=None), state, task.target_cov, for_survival, has_inequality)
    return solution._replace(history=earlier.history), counts


@stage
def _limits(
    sizes: Populations, call_limit: Array, earlier_gradients: Array, counts: CallCounts
) -> tuple[Array, Array]:
    """The cost at which the pilot run stops moving, and that for all that follows."""
    limit = call_limit + cost(counts._replace(calls=0, gradient_calls=earlier_gradients)) - sizes.cost_a_step
    return (cost(counts) + limit) // 2, limit


@stage
def _from_pilot(pilot: Population) -> tuple[Whitening, Array]:
    metric = pilot.plan.metric
    whitening = Whitening(metric.mean, metric.factor, jnp.linalg.slogdet(metric.factor)[1])
    return whitening, jnp.mean(pilot.particles.values.g <= 0, dtype=float) > 0.5


@stage
def _before_first_pass(sizes: Populations, posterior: Population, kept: Weighted | None) -> _PassTotals:
    nothing = jnp.full((2, sizes.count), -jnp.inf, float)
    kept = kept and Weighted(jnp.zeros_like(kept.points), jnp.full_like(kept.log_weights, -jnp.inf))
    return _PassTotals(
        posterior, nothing, jnp.int32(0), jnp.zeros(sizes.dim), kept, posterior.has_mixed, jnp.asarray(False)
    )


@stage
def _with_pass(
    sizes: Populations, state: _PassTotals, failure: Population, whitening: Whitening, for_survival: Array
) -> _PassTotals:
    log_integrals = jnp.where(jnp.isinf(failure.plan.temperature.sharpness), failure.log_integrals, -jnp.inf)
    last = whitening.place(failure.particles.points[:, sizes.pilot :])
    posterior = whitening.place(state.posterior.particles.points[:, sizes.pilot :])
    of_last = jnp.repeat(log_integrals, sizes.size)
    of_posterior = jnp.repeat(state.posterior.log_integrals, sizes.size)
    # A run for survival has its samples of failure among those of the posterior.
    has_failed = for_survival & (state.posterior.particles.values.g[sizes.pilot :] > 0)
    of_failure = jnp.concatenate(
        [jnp.where(for_survival, -jnp.inf, of_last), jnp.where(has_failed, of_posterior, -jnp.inf)]
    )
    points = jnp.concatenate([last, posterior], axis=1)
    log_weights = jnp.stack([of_failure, jnp.concatenate([jnp.full_like(of_last, -jnp.inf), of_posterior])])
    kept = state.kept
    if kept is not None:
        start = state.passes * points.shape[1]
        written = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, axis=1),
            kept,
            Weighted(points, log_weights),
        )
        kept = select(start + points.shape[1] <= kept.points.shape[1], written, kept)
    mean = matmul(points, normalised(of_failure)[:, None])[:, 0]
    return state._replace(
        log_sums=jnp.logaddexp(state.log_sums, jnp.stack([log_integrals, 2 * log_integrals])),
        passes=state.passes + 1,
        failure_mean=jnp.where(state.passes == 0, mean, state.failure_mean),
        kept=kept,
        has_mixed=state.has_mixed & failure.has_mixed,
    )


def _estimate(state: _PassTotals, target_cov: Array) -> Estimate:
    logs = jnp.stack([state.log_sums[0] - jnp.log(state.passes.astype(float)), state.posterior.log_integrals])
    count = logs.shape[1]
    log_failure, log_evidence = log_sum(logs)
    residuals = normalised(logs[0]) - normalised(logs[1])
    cov = jnp.where(log_failure > -jnp.inf, jnp.sqrt(count / (count - 1) * jnp.sum(residuals**2)), jnp.inf)
    cov = jnp.fmax(cov, _cov_from_passes(state))
    size = effective_size(logs[0])
    status = first_status(
        (~state.has_mixed, Status.CHAINS_COLLAPSED),
        (size < count / 4, Status.DEGENERATE_WEIGHTS),
        (~(cov <= tuning.TOLERANCE * target_cov), Status.TARGET_NOT_REACHED),
    )
    nan = jnp.full((), jnp.nan, float)
    return Estimate(
        log_failure - log_evidence, cov, size - 1, log_evidence - math.log(count), size, nan, status
    )


def _cov_from_passes(state: _PassTotals) -> Array:
    """The COV if the passes were independent. With its many degrees of freedom it is a steady lower limit."""
    log_total = log_sum(state.log_sums[0])
    passes = state.passes.astype(float)
    squares = (
        jnp.exp(state.log_sums[1] - 2 * log_total) - jnp.exp(2 * (state.log_sums[0] - log_total)) / passes
    )
    return jnp.sqrt(jnp.maximum(jnp.sum(squares), 0) * passes / jnp.maximum(passes - 1, 1))


@stage
def _planned(
    state: _PassTotals, target_cov: Array, before: CallCounts, counts: CallCounts, cost_limit: Array
) -> _PassTotals:
    """Stop at the target, or when another pass of the same cost might not fit."""
    estimate = _estimate(state, target_cov)
    is_affordable = cost(counts) + (cost(counts) - cost(before)) * 5 // 4 <= cost_limit
    # The errors are skewed, so a run that stopped right at the target would more often be a low one.
    is_enough = (estimate.cov <= target_cov / tuning.TOLERANCE) & (state.passes > 2)
    return state._replace(done=is_enough | ~is_affordable | ~state.has_mixed | (estimate.log_pf == -jnp.inf))


@stage
def _solution(
    earlier: Solution, state: _PassTotals, target_cov: Array, for_survival: Array, has_inequality: bool
) -> Solution:
    """The particles do not tell the modes apart, so there is one point, with no share."""
    estimate = _estimate(state, target_cov)
    # Smoothed inequality data start at a factor of 1/2.
    estimate = estimate._replace(log_evidence=estimate.log_evidence - has_inequality * math.log(2))
    is_first = jnp.arange(len(earlier.modes.shares)) == 0
    modes = FailureModes(
        jnp.where(is_first, jnp.nan, 0.0), jnp.where(is_first[:, None], state.failure_mean[None], jnp.nan)
    )
    return earlier._replace(
        estimate=select(for_survival, estimate.of_complement(), estimate),
        strategy=jnp.int32(Strategy.SEQUENTIAL_MONTE_CARLO),
        modes=modes,
        proposals=earlier.proposals._replace(is_partial=jnp.asarray(True)),
        kept=state.kept,
    )
