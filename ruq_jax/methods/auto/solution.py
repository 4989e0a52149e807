"""What every strategy of ``Auto`` is asked, and what it answers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.method import Outcome, Weighted
from ruq_jax.methods.auto.fitting import Fit
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Level
from ruq_jax.results.status import Status

# A survival probability below this leaves ln Pf at zero in float32, so its own error cannot matter.
_LOG_NEGLIGIBLE_SURVIVAL = -87.0


class Task(NamedTuple):
    """The settings for one limit state.

    Its budget ends when the run's calls reach ``call_limit``, and ``earlier_gradients`` were spent before it began.
    With ``may_give_up``, a strategy that does badly leaves the budget to another.
    """

    sizes: Sizes
    target_cov: Any
    max_calls: int
    call_limit: Any
    earlier_gradients: Any
    may_give_up: Any
    has_gradients: bool
    keep_samples: bool
    keep_history: bool


class Estimate(NamedTuple):
    """A probability with its error and diagnostics."""

    log_pf: Array
    cov: Array
    degrees_of_freedom: Array
    log_evidence: Array
    effective_size: Array
    tail_index: Array
    status: Array

    def of_complement(self) -> "Estimate":
        """From the survival probability Ps to Pf = 1 - Ps, which has the same standard error."""
        log_survival = jnp.minimum(self.log_pf, -jnp.finfo(jnp.result_type(float)).eps)
        log_pf = jnp.log1p(-jnp.exp(log_survival))
        is_certain = log_survival < _LOG_NEGLIGIBLE_SURVIVAL
        return self._replace(
            log_pf=log_pf,
            cov=jnp.where(is_certain, 0, self.cov * jnp.exp(log_survival - log_pf)),
            degrees_of_freedom=jnp.where(is_certain, jnp.inf, self.degrees_of_freedom),
            status=jnp.where(is_certain, Status.OK.value, self.status),
        )


class FailureModes(NamedTuple):
    """Each mode's share of Pf, largest first, and a point in it as a row; NaN beyond the last mode."""

    shares: Array
    points: Array


class Solution(NamedTuple):
    """A strategy's answer. All points are in standard normal space.

    Attributes:
        estimate: Of Pf.
        strategy: The value of a ``Strategy``.
        gave_up: Whether the strategy stopped early, to leave the budget to the next one.
        modes: The largest failure modes.
        proposals: For derivatives and warm starts.
        next_start: Where the next limit state of a vector starts.
        kept: Points with their weights for failure and for the posterior.
        history: The levels of the adaptation.
    """

    estimate: Estimate
    strategy: Array
    gave_up: Array
    modes: FailureModes
    proposals: Proposals
    next_start: Fit
    kept: Weighted | None
    history: Level | None


@stage
def remaining(call_limit: Array, calls: Array, calls_a_point: Any = 1) -> Array:
    """The points that the budget still allows."""
    return (jnp.maximum(call_limit - calls, 0) // calls_a_point).astype(jnp.int32)


@stage
def as_outcome(solution: Solution) -> Outcome:
    estimate = solution.estimate
    kept = solution.kept
    has_data = solution.proposals.posterior is not None
    return Outcome(
        log_pf=estimate.log_pf,
        cov=estimate.cov,
        status=estimate.status,
        log_evidence=estimate.log_evidence,
        count=estimate.degrees_of_freedom,
        failure_samples=kept and Weighted(kept.points, kept.log_weights[0]),
        posterior_samples=Weighted(kept.points, kept.log_weights[1]) if kept and has_data else None,
        proposals=solution.proposals,
        details={
            "strategy": solution.strategy,
            "effective_size": estimate.effective_size,
            "tail_index": estimate.tail_index,
            "mode_shares": solution.modes.shares,
            "mode_points": solution.modes.points,
        },
    )


@stage
def as_vector_outcome(solutions: Solution) -> Outcome:
    """The first limit state's posterior and history serve for all."""
    each = jax.vmap(as_outcome)(solutions)
    first = jax.tree.map(lambda leaf: leaf[0], each._replace(history=solutions.history))
    return each._replace(
        log_evidence=jax.nn.logsumexp(each.log_evidence, b=1 / len(each.log_evidence)),
        proposals=first.proposals._replace(elements=each.proposals),
        posterior_samples=first.posterior_samples,
        history=first.history,
    )
