"""``Auto``'s decision list. docs/theory/auto.md has the same list as a diagram.

0. If g is the smallest of hundreds of margins, as in a first passage, sample with a component for each, and stop.
1. With many readings, whiten the posterior first. If it is nearly normal then, go to 3 in those coordinates. Else to 5.
2. Without data, search for design points. If their tangent planes explain failure, sample beyond them, and stop.
3. Adapt Gaussian mixtures to failure and to the posterior. If they fit poorly, and the posterior is nearly normal when
   whitened or followed along a ridge, adapt them again in those coordinates.
4. Search for modes that the mixtures miss. Sample from them, or with too many modes from normals at all design points.
5. If the data leave the weights hopeless, run sequential Monte Carlo.

Steps 0 and 2 to 4 only choose a ``Plan``, and one importance sampler does the rest. A branch through ``rarely`` or
``usually`` is left out of a study's program; see ``driver.loops``.
"""

from functools import partial

import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.subspace import FULL_RANK
from ruq_jax.driver.loops import either, fold_key, negated, rarely, usually, when
from ruq_jax.methods.auto import (
    beyond_planes,
    branches,
    last_resort,
    many_modes,
    mixture,
    tangent_planes,
    whitening,
)
from ruq_jax.methods.auto.adaptation import Adaptation, adapt_mixtures
from ruq_jax.methods.auto.fit import Fit, unfitted
from ruq_jax.methods.auto.new_modes import with_new_modes
from ruq_jax.methods.auto.solution import Solution, Task
from ruq_jax.methods.auto.whitening import Coordinates
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand

Solved = tuple[Solution, CallCounts]
# Streams of random numbers.
_DESIGN_POINTS, _COORDINATES, _WHITENED, _SEQUENTIAL, _PLANES, _BEYOND, _BRANCHES = np.arange(
    3, 10, dtype=np.int32
)


def whitens_first(task: Task, integrand: Integrand) -> bool:
    """Whether the data may narrow so many directions that a mixture's subspace has no room left for failure."""
    has_many_readings = integrand.dim > FULL_RANK and integrand.data_size > FULL_RANK // 2
    return has_many_readings and whitening.can_whiten(task, integrand)


def solve(
    key: Array,
    task: Task,
    integrand: Integrand,
    coordinates: Coordinates | None,
    start: Fit,
    counts: CallCounts,
) -> Solved:
    """One limit state. ``coordinates`` are given if the problem ``whitens_first``."""
    others = partial(_without_branches, key, task, integrand, coordinates, start)
    if not branches.is_possible(task, integrand):
        return others(counts)
    solution, counts = branches.solve(fold_key(key, _BRANCHES), task, integrand, coordinates, start, counts)
    return when(solution.gave_up, others, solution, counts)


def _without_branches(
    key: Array,
    task: Task,
    integrand: Integrand,
    coordinates: Coordinates | None,
    start: Fit,
    counts: CallCounts,
) -> Solved:
    may_give_up = integrand.shapes.has_likelihood and task.max_calls >= tuning.FALLBACK_CALLS
    task = task._replace(may_give_up=np.bool_(may_give_up))
    mixtures = partial(_plain_or_whitened, key, task, integrand, start)
    if coordinates is not None:
        whitened = partial(_in_coordinates, key, task, coordinates.of(integrand), start)
        give_up = partial(last_resort.unsolved, task, start)
        can_wait = last_resort.can_wait(
            coordinates.is_nearly_normal, task.may_give_up, task.call_limit, counts.calls
        )
        solution, counts = either(can_wait, whitened, give_up, counts)
    elif budget := tangent_planes.budget_for(task, integrand):
        trial, counts = tangent_planes.try_planes(fold_key(key, _PLANES), task, integrand, budget, counts)
        planes = partial(beyond_planes.solve, fold_key(key, _BEYOND), task, integrand, trial)
        solution, counts = either(trial.explains_failure, planes, mixtures, counts)
    else:
        solution, counts = mixtures(counts)
    if not may_give_up:
        return solution, counts
    sequential = partial(last_resort.solve, fold_key(key, _SEQUENTIAL), task, integrand, solution)
    is_needed = last_resort.is_needed(solution.gave_up, task.call_limit, counts.calls)
    return rarely(is_needed, sequential, solution, counts)


def _plain_or_whitened(
    key: Array, task: Task, integrand: Integrand, start: Fit, counts: CallCounts
) -> Solved:
    """Step 3."""
    if not whitening.can_whiten(task, integrand):
        return _in_coordinates(key, task, Transformed(integrand), start, counts)
    adaptation, counts, history = adapt_mixtures(key, task, Transformed(integrand), start, counts)
    choose = partial(whitening.choose_coordinates, fold_key(key, _COORDINATES), task, integrand, None)
    coordinates, counts = rarely(
        adaptation.fits_poorly, choose, whitening.no_coordinates(task, integrand), counts
    )

    def whitened(counts: CallCounts) -> Solved:
        own = task._replace(keep_history=False)
        seen = coordinates.of(integrand)
        solution, counts = _in_coordinates(fold_key(key, _WHITENED), own, seen, unfitted(task.sizes), counts)
        return mixture.in_standard_space(task.sizes, solution, adaptation, coordinates.whitening), counts

    plain = partial(_from_mixtures, key, task, Transformed(integrand), adaptation)
    solution, counts = usually(negated(coordinates.is_nearly_normal), plain, whitened, counts)
    return solution._replace(history=history), counts


def _in_coordinates(key: Array, task: Task, integrand: Transformed, start: Fit, counts: CallCounts) -> Solved:
    adaptation, counts, history = adapt_mixtures(key, task, integrand, start, counts)
    solution, counts = _from_mixtures(key, task, integrand, adaptation, counts)
    return solution._replace(history=history), counts


def _from_mixtures(
    key: Array, task: Task, integrand: Transformed, adaptation: Adaptation, counts: CallCounts
) -> Solved:
    """Step 4."""
    integrand = Transformed(integrand, for_survival=adaptation.survival.is_estimated)
    adaptation, counts = with_new_modes(key, task, integrand, adaptation, counts)
    fitted = partial(mixture.solve, key, task, integrand, adaptation)
    if not many_modes.is_possible(task):
        return fitted(counts)
    design_points = partial(many_modes.solve, fold_key(key, _DESIGN_POINTS), task, integrand, adaptation)
    return usually(many_modes.fit_holds_all(adaptation), fitted, design_points, counts)
