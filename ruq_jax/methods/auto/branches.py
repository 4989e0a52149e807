"""The plan for a limit state that is the smallest of hundreds of margins: a density with a component for each.

1. A first passage under a load with a value for each instant gets shifted patterns, exact or fitted; see ``passage``.
2. A long series system gets each margin's tangent plane. So does a linear first passage that changes with time.
3. A minimum written by hand shows its margins only through its gradient, which at each random point is that of one.

Where none of these explains failure, the solution has given up, and the other strategies follow.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.half_spaces import HalfSpaces, Rows
from ruq_jax.densities.time_shifts import Load
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import either, fold_key, rarely, split_key, standard_normals, when, when_alone
from ruq_jax.importance.accumulator import Estimate
from ruq_jax.importance.sampling import Sampled
from ruq_jax.inputs.variable import Constant
from ruq_jax.methods.auto import last_resort, passage, shared
from ruq_jax.methods.auto.fit import Fit
from ruq_jax.methods.auto.plan import Diagnostics, Plan, sample_plan
from ruq_jax.methods.auto.solution import FailureModes, Solution, Task, samples_of
from ruq_jax.methods.auto.whitening import Coordinates
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.passage import FirstPassage
from ruq_jax.problem.systems import Branches, many_branches
from ruq_jax.results.strategy import Strategy
from ruq_jax.search import margin_planes
from ruq_jax.search.margin_planes import Planes, Starts, placed_columns
from ruq_kernels.linalg import matmul
from ruq_kernels.weights import normalised

Solved = tuple[Solution, CallCounts]

_FEWEST_VARIABLES = (
    256  # For a minimum written by hand. With fewer, the mixtures and the mode search do well.
)
_MOST_NUMBERS = 2**27  # In a matrix of planes by variables.
_MOST_PLANES = 4096
_MOST_ROWS = 64
_FEWEST_STEPS = 4


def is_possible(task: Task, integrand: Integrand) -> bool:
    if integrand.problem.shape or not shared.has_frame(task, integrand):
        return False
    limit_state = integrand.problem.limit_state
    if isinstance(limit_state, FirstPassage) or many_branches(limit_state):
        return task.sizes.reduced and task.max_calls >= 4 * tuning.LARGEST_BATCH
    return (
        integrand.dim > _FEWEST_VARIABLES
        and task.max_calls >= tuning.FALLBACK_CALLS
        and not integrand.shapes.has_data
    )


def solve(
    key: Array,
    task: Task,
    integrand: Integrand,
    coordinates: Coordinates | None,
    start: Fit,
    counts: CallCounts,
) -> Solved:
    frame_key, search_key, sample_key = split_key(key, 3)
    if coordinates is None:
        frame, is_normal, counts = shared.posterior_frame(frame_key, task, integrand, counts)
    else:
        frame, is_normal = shared.without_ridge(coordinates)
    attempt = _Attempt(
        search_key, sample_key, task, integrand, frame, last_resort.unsolved(task, start, counts)[0]
    )
    limit_state = integrand.problem.limit_state
    if isinstance(limit_state, FirstPassage):
        plan = attempt.as_first_passage
    else:
        plan = attempt.as_series if many_branches(limit_state) else attempt.as_hidden_series
    return when(is_normal, plan, attempt.unsolved, counts)


class _Attempt:
    """What the three ways to a density share."""

    def __init__(
        self,
        key: Array,
        sample_key: Array,
        task: Task,
        integrand: Integrand,
        frame: Whitening,
        unsolved: Solution,
    ) -> None:
        self.key = key
        self.sample_key = sample_key
        self.task = task
        self.integrand = integrand
        self.frame = frame
        self.unsolved = unsolved
        # Without data the prior only bounds the weights.
        self.prior = tuning.PRIOR_SHARE if integrand.shapes.has_data else 1 - tuning.EXACT_SHARE

    @property
    def margins(self) -> Integrand:
        limit_state: Any = self.integrand.problem.limit_state
        return self.integrand.with_limit_state(Branches(limit_state)).ignoring_invalid()

    def sample(self, density: HalfSpaces, counts: CallCounts, may_give_up: bool = True) -> Solved:
        whitened = Transformed(self.integrand, whitening=self.frame)
        diagnostics = _diagnostics(may_give_up and self.task.max_calls >= tuning.FALLBACK_CALLS)
        plan = self.task.on_branches(Plan(whitened, density, 0, diagnostics))
        sampled, counts = sample_plan(self.sample_key, self.task, plan, counts)
        return _solution(self.unsolved._replace(history=None), self.frame, density, sampled)._replace(
            history=self.unsolved.history
        ), counts

    def as_first_passage(self, counts: CallCounts) -> Solved:
        problem = self.integrand.problem
        sides, rows, instants = problem.limit_state.layout(problem.point_shapes())  # type: ignore[attr-defined]
        load = Load(problem.without_functions(), self.frame, _load_names(self.integrand, instants), instants)
        driven = passage.Passage(self.margins, load, sides, rows)
        points = passage.trial_points(self.key, self.integrand.dim)
        values, counts = driven.evaluate(points, counts)
        is_linear = passage.is_linear(values.g)
        if not load.names or rows > _MOST_ROWS:
            return when(is_linear, self.as_series, self.unsolved, counts)
        patterns, counts = passage.last_patterns(driven, counts)
        exact, is_exact = passage.exact_density(patterns, points, values.g, self.prior)

        def fitted(counts: CallCounts) -> Solved:
            key = fold_key(self.key, np.int32(1))
            density, has_reached, counts = passage.fitted_density(
                key, self.task, driven, patterns, self.prior, counts
            )
            # The fit has spent calls already, and the other strategies have no component for each instant.
            sample = functools.partial(self.sample, density, may_give_up=False)
            solution, counts = when(has_reached, sample, self.unsolved, counts)
            return solution._replace(estimate=_with_few_degrees_of_freedom(solution.estimate)), counts

        def otherwise(counts: CallCounts) -> Solved:
            solution, counts = rarely(is_linear, self.as_series, self.unsolved, counts)
            return when(solution.gave_up, fitted, solution, counts)

        return either(is_exact, functools.partial(self.sample, exact), otherwise, counts)

    def as_series(self, counts: CallCounts) -> Solved:
        margins = self.margins
        (count,) = margins.shapes.elements
        # Three searches and the probes of the data must leave a third of the budget.
        steps = min(self.task.max_calls // (6 * count), margin_planes.MOST_STEPS)
        if steps < _FEWEST_STEPS or count * margins.dim > _MOST_NUMBERS:
            return self.unsolved, counts

        def sample(planes: tuple[Planes, ...], is_incomplete: Array, counts: CallCounts) -> Solved:
            betas, log_shares, is_complete = _of_planes(
                tuple(one._replace(normals=None) for one in planes),  # type: ignore[arg-type]
                is_incomplete,
            )
            rows = Rows(tuple(one.normals for one in planes))
            density = HalfSpaces(rows, betas, log_shares, tuning.TRUNCATED_SHARE, self.prior)
            return when(is_complete, functools.partial(self.sample, density), self.unsolved, counts)

        return margin_planes.with_all_planes(self.key, margins, self.frame, sample, counts, steps)

    def as_hidden_series(self, counts: CallCounts) -> Solved:
        integrand = self.integrand.ignoring_invalid()
        first_key, many_key, far_key = split_key(self.key, 3)
        first, counts = self._planes_at_random(first_key, tuning.SEARCHES, counts)
        at_design_points, counts = integrand.evaluate(_design_points(self.frame, first), counts)

        def with_many(counts: CallCounts) -> Solved:
            count = min(_MOST_PLANES, _MOST_NUMBERS // integrand.dim)
            planes, counts = self._planes_at_random(many_key, count, counts)
            far = margin_planes.far_points(far_key, planes.betas, planes.found, integrand.dim)
            values, counts = integrand.evaluate(placed_columns(self.frame, far), counts)
            betas, log_shares, _ = _of_planes((planes._replace(normals=None),), np.zeros(count, bool))  # type: ignore[arg-type]
            density = HalfSpaces(
                Rows((planes.normals,)), betas, log_shares, tuning.TRUNCATED_SHARE, self.prior
            )
            sample = functools.partial(self.sample, density)
            return when(_explain_failure(planes, far, values.g), sample, self.unsolved, counts)

        # The planes take tens of megabytes. Where the branch cannot be left out, the runs of a batch share them.
        branch = when_alone if counts.deferred is None else rarely
        return branch(_are_many_planes(first, at_design_points.g), with_many, self.unsolved, counts)

    def _planes_at_random(self, key: Array, count: int, counts: CallCounts) -> tuple[Planes, CallCounts]:
        """A margin is the smallest at a point of the prior about as often as it is the one that fails."""
        points = standard_normals(key, (self.integrand.dim, count))
        starts = Starts(points, np.arange(count, dtype=np.int32), np.ones(count, bool))  # type: ignore[arg-type]
        planes, counts = margin_planes.tangent_planes(
            self.integrand, self.frame, starts, counts, most_steps=1
        )
        return planes._replace(found=_have_slopes(planes.slopes)), counts


def _load_names(integrand: Integrand, instants: int) -> tuple[str, ...]:
    """The inputs with a value for each instant. A response may have one more, such as the state at the start."""
    inputs = integrand.problem.inputs
    varying = [name for name in inputs.names if not isinstance(inputs.variables[name], Constant)]
    for length in (instants, instants - 1, instants + 1):
        if names := tuple(name for name in varying if inputs.variables[name].shape[-1:] == (length,)):
            return names
    return ()


@stage
def _diagnostics(may_give_up: bool) -> Diagnostics:
    sound = Diagnostics.of_sound_density()
    return (
        sound._replace(max_variance=jnp.asarray(tuning.SEQUENTIAL_VARIANCE, float)) if may_give_up else sound
    )


@stage
def _with_few_degrees_of_freedom(estimate: Estimate) -> Estimate:
    """Fitted patterns leave the weights a heavy tail, so their variance rests on a handful of points."""
    return estimate._replace(
        degrees_of_freedom=jnp.minimum(estimate.degrees_of_freedom, tuning.HEAVY_FREEDOM)
    )


@stage
def _have_slopes(slopes: Array) -> Array:
    return slopes > 0


@stage
def _of_planes(planes: tuple[Planes, ...], is_incomplete: Array) -> tuple[Array, Array, Array]:
    """β and the log share of each, and whether they stand for every margin that matters."""
    log_masses = jnp.stack([one.log_masses for one in planes])
    own = jax.nn.logsumexp(log_masses, axis=0)
    matters = (own == -jnp.inf) | (own > jnp.max(own) + math.log(tuning.NEGLIGIBLE_SHARE / len(own)))
    is_complete = jnp.any(own > -jnp.inf) & ~jnp.any(is_incomplete & matters)
    return jnp.concatenate([one.betas for one in planes]), log_masses.ravel(), is_complete


@stage
def _design_points(frame: Whitening, planes: Planes) -> Array:
    return frame.place(planes.normals.T * planes.betas[None])


@stage
def _are_many_planes(planes: Planes, g: Array) -> Array:
    """Whether most design points lie on the failure surface, each in a direction of its own."""
    is_on_surface = planes.found & (jnp.abs(g) < tuning.OVERSHOOT * planes.slopes)
    is_first = ~jnp.any(jnp.tril(matmul(planes.normals, planes.normals.T) > tuning.SAME_BRANCH, -1), axis=1)
    return jnp.sum(is_on_surface & is_first) > len(g) // 2


@stage
def _explain_failure(planes: Planes, far: Array, g: Array) -> Array:
    """Whether each far point that fails lies beyond some plane, or nearly so."""
    reaches = matmul(planes.normals, far) >= tuning.EXPLAINED * planes.betas[:, None]
    return jnp.all((g > 0) | jnp.any(reaches & planes.found[:, None], axis=0))


@stage
def _solution(unsolved: Solution, frame: Whitening, density: HalfSpaces, sampled: Sampled) -> Solution:
    """The branches overlap too much to count as modes. So there is one, at the likeliest component."""
    likeliest = jnp.argmax(normalised(density.log_shares))[None].astype(jnp.int32)
    point = frame.place(density.normals.at(likeliest) * density.betas[likeliest][None]).T
    is_first = jnp.arange(len(unsolved.modes.shares)) == 0
    return unsolved._replace(
        estimate=sampled.estimate,
        strategy=jnp.int32(Strategy.BRANCHES),
        gave_up=sampled.gave_up,
        modes=FailureModes(
            jnp.where(is_first, jnp.nan, 0).astype(float), jnp.where(is_first[:, None], point, jnp.nan)
        ),
        samples=samples_of(sampled),
    )
