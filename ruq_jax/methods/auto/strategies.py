"""The choice among Auto's strategies. Each is tried only where the one before it cannot do the job.

    tangent planes  →  mixture  →  whitened, or along a ridge  →  sequential Monte Carlo

Tangent planes are tried only without data. The next two are the same importance sampling in different coordinates.
Both go over to design points when they meet more failure modes than a mixture holds.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.driver.loops import either, fold_key, rarely
from ruq_jax.methods.auto import fitting, tangent_planes
from ruq_jax.methods.auto.beyond_planes import sample_beyond
from ruq_jax.methods.auto.fitting import Fit
from ruq_jax.methods.auto.mixture import adapt_mixtures, sample_mixtures
from ruq_jax.methods.auto.sequential import sequential_monte_carlo
from ruq_jax.methods.auto.sizes import FULL_RANK, Sizes
from ruq_jax.methods.auto.solution import Solution, Task, remaining
from ruq_jax.methods.auto.whitening import Coordinates, can_whiten, choose_coordinates, no_coordinates
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.proposals import Proposals, Whitening

# Streams of random numbers.
_COORDINATES, _WHITENED, _SEQUENTIAL, _PLANES, _BEYOND = np.arange(4, 9, dtype=np.int32)


def whitens_first(task: Task, integrand: Integrand) -> bool:
    """Whether the data may narrow so many directions that a mixture's subspace has no room left for failure."""
    return can_whiten(task, integrand) and integrand.dim > FULL_RANK and integrand.data_size > FULL_RANK // 2


def solve(
    key: Array,
    task: Task,
    integrand: Integrand,
    coordinates: Coordinates | None,
    start: Fit,
    counts: CallCounts,
) -> tuple[Solution, CallCounts]:
    """One limit state. ``coordinates`` are given if the problem ``whitens_first``."""
    if effort := tangent_planes.effort_for(task, integrand):
        trial, counts = tangent_planes.try_planes(fold_key(key, _PLANES), task, integrand, effort, counts)
        beyond = partial(sample_beyond, fold_key(key, _BEYOND), task, integrand, trial)
        adapted = partial(_plain_then_whitened, key, task, integrand, start)
        return either(trial.explains_failure, beyond, adapted, counts)
    has_last_resort = integrand.shapes.has_likelihood and task.max_calls >= tuning.FALLBACK_CALLS
    task = task._replace(may_give_up=np.bool_(has_last_resort))
    if coordinates is None:
        solution, counts = _plain_then_whitened(key, task, integrand, start, counts)
    else:
        solution, counts = _whitened(key, task, integrand, coordinates, start, counts)
    if not has_last_resort:
        return solution, counts

    def sequential(counts: CallCounts) -> tuple[Solution, CallCounts]:
        return sequential_monte_carlo(fold_key(key, _SEQUENTIAL), task, integrand, solution, counts)

    return rarely(
        _and_affordable(solution.gave_up, task.call_limit, counts.calls), sequential, solution, counts
    )


def _plain_then_whitened(
    key: Array, task: Task, integrand: Integrand, start: Fit, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    plain = Transformed(integrand)
    adaptation, counts, history = adapt_mixtures(key, task, plain, start, counts)
    if not can_whiten(task, integrand):
        solution, counts = sample_mixtures(key, task, plain, adaptation, counts)
        return solution._replace(history=history), counts

    def choose(counts: CallCounts) -> tuple[Coordinates, CallCounts]:
        return choose_coordinates(fold_key(key, _COORDINATES), task, integrand, None, counts)

    coordinates, counts = rarely(adaptation.fits_poorly, choose, no_coordinates(task, integrand), counts)
    call_limit = _nothing_if(coordinates.is_nearly_normal, task.call_limit)
    solution, counts = sample_mixtures(key, task._replace(call_limit=call_limit), plain, adaptation, counts)

    def whitened(counts: CallCounts) -> tuple[Solution, CallCounts]:
        own = task._replace(keep_history=False)
        found, counts = _whitened(
            fold_key(key, _WHITENED), own, integrand, coordinates, _unfitted(task.sizes), counts
        )
        proposals = _in_place_of(solution.proposals, found.proposals, coordinates.whitening)
        return found._replace(proposals=proposals, next_start=solution.next_start), counts

    solution, counts = rarely(coordinates.is_nearly_normal, whitened, solution, counts)
    return solution._replace(history=history), counts


def _whitened(
    key: Array, task: Task, integrand: Integrand, coordinates: Coordinates, start: Fit, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    """Around a normal that fits badly, a mixture could miss a part of the posterior and never show it."""
    is_hopeless = _is_hopeless(coordinates.is_nearly_normal, task.may_give_up, task.call_limit, counts.calls)
    task = task._replace(call_limit=_nothing_if(is_hopeless, task.call_limit))
    whitened = Transformed(integrand, whitening=coordinates.whitening, ridge=coordinates.ridge)
    adaptation, counts, history = adapt_mixtures(key, task, whitened, start, counts)
    solution, counts = sample_mixtures(key, task, whitened, adaptation, counts)
    return solution._replace(history=history), counts


@stage
def _and_affordable(condition: Array, call_limit: Array, calls: Array) -> Array:
    return condition & (remaining(call_limit, calls) >= tuning.FALLBACK_CALLS // 4)


@stage
def _is_hopeless(is_nearly_normal: Array, may_give_up: Array, call_limit: Array, calls: Array) -> Array:
    return _and_affordable(~is_nearly_normal & may_give_up, call_limit, calls)


@stage
def _nothing_if(condition: Array, call_limit: Array) -> Array:
    return jnp.where(condition, 0, call_limit)


@stage
def _unfitted(sizes: Sizes) -> Fit:
    return fitting.unfitted(sizes)


@stage
def _in_place_of(plain: Proposals, whitened: Proposals, whitening: Whitening) -> Proposals:
    """Proposals with the shapes of the plain ones. In a subspace those are all that there is room for."""
    if plain.basis is not None:
        return plain._replace(is_partial=jnp.asarray(True))
    return whitened._replace(whitening=whitening).in_standard_space()
