"""Choosing coordinates in which the posterior is nearly standard normal, and finding out whether there are any.

The test is the spread of ln L' over standard normal points, which is zero for a normal posterior. Importance weights
whose logarithm has the standard deviation s have a relative variance of about exp(s²) - 1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates import laplace
from ruq_jax.coordinates.misfit import Misfit, residual_count
from ruq_jax.coordinates.ridge import Ridge, holds_all_iterates, ridge_at
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import split_key, standard_normals, when
from ruq_jax.methods.auto.solution import Task, remaining
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.proposals import Proposals
from ruq_jax.tree import select

_TEST_POINTS = 256
_FEWEST_STEPS = 4


class Coordinates(NamedTuple):
    """The change of variables, and whether the posterior is nearly normal after it."""

    whitening: Whitening
    ridge: Ridge | None
    is_nearly_normal: Array

    def of(self, integrand: Integrand) -> Transformed:
        """The integrand in these coordinates."""
        return Transformed(integrand, whitening=self.whitening, ridge=self.ridge)


def _misfit(task: Task, integrand: Integrand, may_be_low_rank: bool = False) -> Misfit:
    return Misfit.of(integrand, task.has_gradients, task.max_calls // (8 * _FEWEST_STEPS), may_be_low_rank)


def can_whiten(task: Task, integrand: Integrand) -> bool:
    """Whether there is a likelihood, and a quarter of the budget pays for a few steps towards its mode."""
    needed = _FEWEST_STEPS * laplace.most_calls_per_step(_misfit(task, integrand)) + _TEST_POINTS
    return integrand.shapes.has_likelihood and needed <= task.max_calls // 4


def _may_follow_ridge(task: Task, integrand: Integrand) -> bool:
    return residual_count(integrand) > 0 and task.max_calls >= tuning.FALLBACK_CALLS


def no_coordinates(task: Task, integrand: Integrand) -> Coordinates:
    """u = z, in the shapes that ``choose_coordinates`` gives."""
    return _identity(_misfit(task, integrand), _may_follow_ridge(task, integrand))


@stage
def _identity(misfit: Misfit, has_ridge: bool) -> Coordinates:
    ridge = Ridge.none(misfit.rows, misfit.dim) if has_ridge else None
    return Coordinates(Whitening.identity(misfit.dim), ridge, jnp.asarray(False))


def choose_coordinates(
    key: Array,
    task: Task,
    integrand: Integrand,
    warm_start: Proposals | None,
    counts: CallCounts,
    may_be_low_rank: bool = False,
) -> tuple[Coordinates, CallCounts]:
    """Whiten at the posterior's modes, with a quarter of the calls. If that is not enough, try following a ridge.

    A whitening of low rank has a basis, and no ridge is tried with it.
    """
    misfit = _misfit(task, integrand, may_be_low_rank)
    search_key, test_key = split_key(key, 2)
    guess = None if warm_start is None else _posterior_centre(warm_start)
    calls = remaining(task.call_limit, counts.calls, 4)
    modes, counts = laplace.find_posterior_modes(search_key, integrand, misfit, guess, calls, counts)
    at_best = laplace.at_best_mode(modes)
    columns = standard_normals(test_key, (integrand.dim, _TEST_POINTS))

    def is_nearly_normal(ridge: Ridge | None, counts: CallCounts) -> tuple[Array, CallCounts]:
        whitened = Transformed(integrand.ignoring_invalid(), whitening=at_best, ridge=ridge)
        values, counts = whitened.evaluate(columns, counts)
        return _is_flat(values.log_likelihood), counts

    is_flat, counts = is_nearly_normal(None, counts)
    straight = Coordinates(laplace.spanning_all_modes(modes), None, is_flat)
    if misfit.is_low_rank or not _may_follow_ridge(task, integrand):
        return straight, counts

    def along_ridge(counts: CallCounts) -> tuple[Coordinates, CallCounts]:
        ridge = ridge_at(modes)
        is_flat, counts = is_nearly_normal(ridge, counts)
        is_whole, counts = holds_all_iterates(integrand, at_best, ridge, modes, counts)
        return _if_it_serves(Coordinates(at_best, ridge, is_flat), is_whole, straight), counts

    straight, needs_ridge = _without_ridge(straight, modes, task.call_limit, counts.calls)
    return when(needs_ridge, along_ridge, straight, counts)


@stage
def _without_ridge(
    straight: Coordinates, modes: laplace.PosteriorModes, call_limit: Array, calls: Array
) -> tuple[Coordinates, Array]:
    """In the shapes of coordinates with a ridge, and whether to try one."""
    needs_ridge = ~straight.is_nearly_normal & (remaining(call_limit, calls) >= tuning.FALLBACK_CALLS)
    return straight._replace(ridge=Ridge.none(*modes.best.projection.shape)), needs_ridge


@stage
def _posterior_centre(earlier: Proposals) -> Array:
    """Off the origin without a posterior, since a symmetric model has no slope there."""
    return earlier.posterior_centre() + (0.1 if earlier.posterior is None else 0)


@stage
def _is_flat(log_likelihood: Any) -> Array:
    """The spread comes from the points one standard deviation to either side, which a few invalid ones do not move."""
    low, high = jnp.quantile(jnp.maximum(log_likelihood, -1e30), jnp.array([0.16, 0.84]))
    return (low > -1e30) & ((high - low) / 2 <= tuning.NEARLY_NORMAL)


@stage
def _if_it_serves(curved: Coordinates, is_whole: Array, straight: Coordinates) -> Coordinates:
    return select(curved.is_nearly_normal & is_whole, curved, straight)
