"""What every strategy of ``Auto`` is asked, and what it answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.method import Outcome, Weighted
from ruq_jax.importance.accumulator import Estimate
from ruq_jax.importance.sampling import Sampled
from ruq_jax.methods.auto.fit import Fit
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Level
from ruq_kernels import mixture as mixtures


class Task(NamedTuple):
    """The settings for one limit state.

    Attributes:
        sizes: The static sizes.
        asked_cov: The target COV as a number, and ``target_cov`` as an array, which compiles nothing when it changes.
        max_calls: As in the settings.
        call_limit: The run's calls at which the budget ends.
        earlier_gradients: Those spent before this limit state began.
        may_give_up: Whether a strategy that does badly should leave the budget to sequential Monte Carlo.
        has_gradients: Whether the model's gradients exist, and may be used.
        keep_samples: As in the request, as is ``keep_history``.
        on_branches: Gets a ``Plan`` for many branches, which no result holds, and returns the one to sample.
    """

    sizes: Sizes
    asked_cov: float
    max_calls: int
    call_limit: Any
    earlier_gradients: Any
    may_give_up: Any = np.False_
    has_gradients: bool = False
    keep_samples: bool = False
    keep_history: bool = False
    on_branches: Callable[[Any], Any] = lambda plan: plan

    @property
    def target_cov(self) -> Any:
        return np.asarray(self.asked_cov, jnp.result_type(float))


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
        samples: Of failure and of the posterior.
        history: The levels of the adaptation.
    """

    estimate: Estimate
    strategy: Array
    gave_up: Array
    modes: FailureModes
    proposals: Proposals
    next_start: Fit
    samples: tuple[Weighted, Weighted] | None
    history: Level | None


@stage
def remaining(call_limit: Array, calls: Array, calls_per_point: Any = 1, reserved: int = 0) -> Array:
    """The points that the budget still allows, beside ``reserved`` ones."""
    return (jnp.maximum(call_limit - calls, 0) // calls_per_point - reserved).astype(jnp.int32)


def samples_of(sampled: Sampled) -> tuple[Weighted, Weighted] | None:
    (record,) = sampled.sample.records
    kept = record and record.first(tuning.KEPT_POINTS)
    return kept and (kept.failure, kept.posterior)


def empty_history(sizes: Sizes) -> Level:
    """No level in use, in the shapes of the adaptation's."""
    zero = jnp.zeros(())
    mixture = None if sizes.reduced else mixtures.centred(sizes.dim, sizes.components)
    level = Level(
        jnp.zeros((sizes.dim, sizes.batch)), jnp.zeros(sizes.batch), zero, zero, mixture, jnp.asarray(False)
    )
    return jax.tree.map(lambda row: jnp.zeros((tuning.MOST_LEVELS, *row.shape), row.dtype), level)


@stage
def as_outcome(solution: Solution) -> Outcome:
    estimate = solution.estimate
    failure, posterior = solution.samples or (None, None)
    has_data = solution.proposals.posterior is not None
    return estimate.as_outcome(has_data)._replace(
        failure_samples=failure,
        posterior_samples=posterior if has_data else None,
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
