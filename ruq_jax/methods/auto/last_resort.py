"""When ``Auto`` hands a problem over to sequential Monte Carlo, and what it makes of the answer."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.method import Outcome
from ruq_jax.importance.accumulator import Estimate
from ruq_jax.importance.records import no_points_yet
from ruq_jax.methods.auto.fit import Fit
from ruq_jax.methods.auto.new_modes import search_budget, with_room_for_modes
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import FailureModes, Solution, Task, empty_history, remaining
from ruq_jax.methods.sequential.estimator import Budget, sequential_monte_carlo
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.status import Status
from ruq_jax.results.strategy import Strategy
from ruq_jax.tree import select


@stage
def is_needed(gave_up: Array, call_limit: Array, calls: Array) -> Array:
    """Whether a strategy has given up, and has left enough calls for a pilot population."""
    return gave_up & (remaining(call_limit, calls) >= tuning.FALLBACK_CALLS // 4)


@stage
def can_wait(is_nearly_normal: Array, may_give_up: Array, call_limit: Array, calls: Array) -> Array:
    """Around a normal that fits badly, a mixture could miss a part of the posterior and never show it."""
    return ~is_needed(~is_nearly_normal & may_give_up, call_limit, calls)


def unsolved(task: Task, start: Fit, counts: CallCounts) -> tuple[Solution, CallCounts]:
    """A solution that has given up without a call, in the shapes of any other."""
    has_search = search_budget(task) is not None
    return _unsolved(task.sizes, start, has_search, task.keep_samples, task.keep_history), counts


@stage
def _unsolved(sizes: Sizes, start: Fit, has_search: bool, keep_samples: bool, keep_history: bool) -> Solution:
    zero = jnp.zeros(())
    proposals = start.as_proposals()._replace(is_partial=jnp.asarray(True))
    kept = no_points_yet(sizes.dim, tuning.KEPT_POINTS, 0).places
    return Solution(
        estimate=Estimate(zero, zero, zero, zero, zero, zero, jnp.int32(0)),
        strategy=jnp.int32(Strategy.WHITENED),
        gave_up=jnp.asarray(True),
        modes=FailureModes(jnp.zeros(sizes.components), jnp.zeros((sizes.components, sizes.dim))),
        proposals=with_room_for_modes(sizes, proposals) if has_search else proposals,
        next_start=start,
        samples=(kept.failure, kept.posterior) if keep_samples else None,
        history=empty_history(sizes) if keep_history else None,
    )


def solve(
    key: Array, task: Task, integrand: Integrand, earlier: Solution, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    """Replace the estimate of an ``earlier`` strategy that gave up."""
    budget = Budget(
        task.asked_cov, task.max_calls, task.call_limit, task.earlier_gradients, task.has_gradients
    )
    outcome, centre, counts = sequential_monte_carlo(key, integrand, budget, counts)
    return _replaced(earlier._replace(history=None), outcome, centre)._replace(
        history=earlier.history
    ), counts


@stage
def _replaced(earlier: Solution, outcome: Outcome, centre: Array) -> Solution:
    """The particles do not tell the modes apart, so there is one point, with no share.

    If they had too small a budget to mix, the earlier estimate is the better one, though its error is unknown.
    """
    details: Any = outcome.details
    nan = jnp.full((), jnp.nan, float)
    errors = (
        outcome.cov,
        outcome.count,
        outcome.log_evidence,
        details["effective_size"],
        nan,
        outcome.status,
    )
    is_first = jnp.arange(len(earlier.modes.shares)) == 0
    replaced = earlier._replace(
        estimate=jax.tree.map(
            lambda new, old: new.astype(old.dtype), Estimate(outcome.log_pf, *errors), earlier.estimate
        ),
        strategy=details["strategy"],
        modes=FailureModes(jnp.where(is_first, nan, 0), jnp.where(is_first[:, None], centre[None], nan)),
        proposals=earlier.proposals._replace(is_partial=jnp.asarray(True)),
        samples=earlier.samples and (outcome.failure_samples, outcome.posterior_samples),  # type: ignore[arg-type]
    )
    has_failed = ~(jnp.isfinite(outcome.log_pf) & jnp.isfinite(outcome.cov))
    distrusted = earlier.estimate._replace(
        cov=jnp.full_like(earlier.estimate.cov, jnp.inf), status=jnp.int32(Status.DEGENERATE_WEIGHTS)
    )
    return select(
        has_failed & (earlier.estimate.effective_size > 0), earlier._replace(estimate=distrusted), replaced
    )
