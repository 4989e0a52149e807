"""The posterior's modes, and the whitening in which their Laplace approximation is standard normal.

Gauss-Newton iterations run from several starts. At a mode m with the Hessian RᵀR, the posterior is about
N(m, (RᵀR)⁻¹), with a mass proportional to L(m) φ(m) / |det R|. So u = m + R⁻¹ z makes z standard normal. With several
modes the normal is widened to span them all, which leaves a few directions for a mixture to resolve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.misfit import Linearisation, Misfit, cost, linearise, objectives, terms_at
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import for_each, repeat
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.tree import select
from ruq_kernels import draws
from ruq_kernels.duplicates import is_distinct
from ruq_kernels.linalg import matmul, squared_norm

_STARTS = 16
_STEPS = 40
_STEP_LENGTHS = 10  # Each half as long as the one before.
_CORRECTIONS = 3
_CONVERGED = 1e-3  # The decrease of the objective that a further step may still promise.
_TEST_POINTS = 32


class PosteriorModes(NamedTuple):
    """The ``best`` mode, each start's end as a column with its log mass, and all iterates with their objectives."""

    best: Linearisation
    ends: Array
    log_masses: Array
    iterates: Array
    objectives: Array

    @property
    def log_best_mass(self) -> Array:
        return self.best.log_volume - self.best.objective


class _Descent(NamedTuple):
    """One Gauss-Newton iteration, with its points so far and their objectives."""

    here: Linearisation
    next_point: Array
    iterates: Array
    objectives: Array
    step: Array
    done: Array


class _Search(NamedTuple):
    """The modes so far, all ``starts`` as columns, and the index of the next."""

    modes: PosteriorModes
    starts: Array
    start: Array
    done: Array


def most_calls_per_step(misfit: Misfit) -> int:
    return misfit.calls + (1 + _CORRECTIONS) * _STEP_LENGTHS + _TEST_POINTS


def find_posterior_modes(
    key: Array, integrand: Integrand, misfit: Misfit, guess: Array | None, calls: Any, counts: CallCounts
) -> tuple[PosteriorModes, CallCounts]:
    """Descend from the ``guess``, or the origin, and then from random starts, within ``calls``.

    The search ends after the first start if the objective proves to be quadratic.
    """
    first, call_limit, cost_limit = _before_first_descent(key, misfit, guess, counts, calls)

    def from_one_start(key: Array, search: _Search, counts: CallCounts) -> tuple[_Search, CallCounts, None]:
        descent, test_points = _next_descent(key, search)

        def step(_: Array, descent: _Descent, counts: CallCounts) -> tuple[_Descent, CallCounts, None]:
            here, counts = linearise(integrand, misfit, descent.next_point, counts)
            trial, objective, counts = _line_search(integrand, misfit, here, counts)
            return _stepped(descent, here, trial, objective, counts.calls, call_limit), counts, None

        descent, counts, _ = repeat(step, key, descent, counts, limit=_STEPS, name="finding the posterior")
        terms, counts = terms_at(integrand, misfit.rows, test_points, counts)
        return _with_end(search, descent, test_points, terms, counts, call_limit, cost_limit), counts, None

    search, counts, _ = repeat(
        from_one_start, key, first, counts, limit=_STARTS, name="finding the posterior"
    )
    return search.modes, counts


@stage
def _before_first_descent(
    key: Array, misfit: Misfit, guess: Array | None, counts: CallCounts, calls: Array
) -> tuple[_Search, Array, Array]:
    dim = misfit.dim
    origin = jnp.zeros(dim)
    nothing = Linearisation(
        origin,
        jnp.zeros(misfit.rows),
        jnp.full((), jnp.inf, float),
        jnp.zeros((misfit.rows, dim)),
        jnp.eye(misfit.rows if misfit.is_low_rank else dim),
        origin,
        jnp.eye(dim, misfit.rows) if misfit.is_low_rank else None,
    )
    modes = PosteriorModes(
        best=nothing,
        ends=jnp.zeros((dim, _STARTS)),
        log_masses=jnp.full(_STARTS, -jnp.inf, float),
        iterates=jnp.zeros((dim, _STARTS, _STEPS)),
        objectives=jnp.full((_STARTS, _STEPS), jnp.inf, float),
    )
    # Each variable's range is covered evenly, so that a mode to one side is not left without a start by chance.
    spread = draws.latin_normal(jax.random.fold_in(key, _STARTS), dim, _STARTS - 1)
    # The origin itself is often a point of symmetry, where the slopes vanish.
    first = 0.1 * spread[:, -1] if guess is None else guess
    starts = jnp.concatenate([first[:, None], tuning.START_SPREAD * spread], axis=1)
    search = _Search(modes, starts, jnp.int32(0), calls < most_calls_per_step(misfit))
    return search, counts.calls + calls - most_calls_per_step(misfit), cost(counts) + calls


@stage
def _next_descent(key: Array, search: _Search) -> tuple[_Descent, Array]:
    """The start, and points of the prior at which to test whether the objective is quadratic."""
    dim = len(search.modes.ends)
    points = draws.normal(jax.random.fold_in(key, _STEPS), (dim, _TEST_POINTS))
    start = search.starts[:, search.start]
    unknown = jnp.full(_STEPS, jnp.inf, float)
    descent = _Descent(
        search.modes.best, start, jnp.zeros((dim, _STEPS)), unknown, jnp.int32(0), jnp.asarray(False)
    )
    return descent, tuning.START_SPREAD * points


def _line_search(
    integrand: Integrand, misfit: Misfit, here: Linearisation, counts: CallCounts
) -> tuple[Array, Array, CallCounts]:
    """The best of several step lengths, each with second-order corrections.

    A straight step leaves a curved ridge, so that only very short ones would lower the objective. Each correction
    removes the part of the residuals that the linearisation did not predict.
    """
    trials, predicted, is_wanted = _straight_steps(here)

    def correct(carry: tuple[Array, CallCounts], _: Any) -> tuple[tuple[Array, CallCounts], Any]:
        trials, counts = carry
        terms, counts = terms_at(integrand, misfit.rows, trials, counts, is_wanted)
        corrected, found = _corrected(here, trials, predicted, terms)
        return (corrected, counts), (trials, found)

    (_, counts), (tried, found) = for_each(1 + _CORRECTIONS, correct, (trials, counts))
    return *_lowest(tried, found), counts


@stage
def _straight_steps(here: Linearisation) -> tuple[Array, Array, Array]:
    """The trial points, their predicted residuals, and which to evaluate: none, once the descent has converged."""
    steps = here.whitened_step[:, None] * 0.5 ** jnp.arange(_STEP_LENGTHS)
    is_wanted = jnp.broadcast_to(jnp.sum(here.whitened_step**2) / 2 > _CONVERGED, _STEP_LENGTHS)
    return (
        here.point[:, None] + here.solve(steps),
        here.residuals[:, None] + matmul(here.projection, steps),
        is_wanted,
    )


@stage
def _corrected(here: Linearisation, trials: Array, predicted: Array, terms: Array) -> tuple[Array, Array]:
    corrections = here.solve(matmul(here.projection.T, predicted - terms[:-1]))
    is_sensible = squared_norm(corrections) <= squared_norm(trials - here.point[:, None])
    return jnp.where(is_sensible, trials + corrections, trials), objectives(trials, terms)


@stage
def _lowest(tried: Array, found: Array) -> tuple[Array, Array]:
    turn, column = jnp.unravel_index(jnp.argmin(found), found.shape)
    return tried[turn, :, column], found[turn, column]


@stage
def _stepped(
    descent: _Descent, here: Linearisation, trial: Array, objective: Array, calls: Array, call_limit: Array
) -> _Descent:
    has_converged = ~(jnp.sum(here.whitened_step**2) / 2 > _CONVERGED)
    has_stalled = ~(objective < here.objective - _CONVERGED / 10)
    return _Descent(
        here=here,
        next_point=trial,
        iterates=descent.iterates.at[:, descent.step].set(here.point),
        objectives=descent.objectives.at[descent.step].set(here.objective),
        step=descent.step + 1,
        done=has_converged | has_stalled | (calls > call_limit),
    )


def _is_quadratic(mode: Linearisation, points: Array, terms: Array) -> Array:
    rise = squared_norm(mode.whiten(points - mode.point[:, None])) / 2
    return jnp.all(jnp.abs(objectives(points, terms) - mode.objective - rise) < 0.01 * (1 + rise))


@stage
def _with_end(
    search: _Search,
    descent: _Descent,
    test_points: Array,
    terms: Array,
    counts: CallCounts,
    call_limit: Array,
    cost_limit: Array,
) -> _Search:
    old = search.modes
    end = descent.here
    log_mass = end.log_volume - end.objective
    modes = PosteriorModes(
        best=select(log_mass > old.log_best_mass, end, old.best),
        ends=old.ends.at[:, search.start].set(end.point),
        log_masses=old.log_masses.at[search.start].set(log_mass),
        iterates=old.iterates.at[:, search.start].set(descent.iterates),
        objectives=old.objectives.at[search.start].set(descent.objectives),
    )
    is_spent = (counts.calls > call_limit) | (cost(counts) > cost_limit)
    return _Search(modes, search.starts, search.start + 1, is_spent | _is_quadratic(end, test_points, terms))


@stage
def at_best_mode(modes: PosteriorModes) -> Whitening:
    """A mode lies within the span of the readings' gradients, since only they pull it away from the origin."""
    best = modes.best
    factor = jax.scipy.linalg.solve_triangular(best.root, jnp.eye(len(best.root)))
    return Whitening(_inside(best, best.point[:, None])[:, 0], factor, best.log_volume, basis=best.basis)


def _inside(mode: Linearisation, columns: Array) -> Array:
    return columns if mode.basis is None else matmul(mode.basis.T, columns)


@stage
def spanning_all_modes(modes: PosteriorModes) -> Whitening:
    """The best mode's covariance, plus that of the distinct modes' positions.

    They count alike, since a light mode of the posterior may hold most of the failures.
    """
    own = at_best_mode(modes)
    whitened = matmul(modes.best.root, _inside(modes.best, modes.ends) - own.mean[:, None])
    matters = modes.log_masses > modes.log_best_mass - tuning.NEGLIGIBLE_LOG_MASS
    # Modes can lie thousands of deviations apart, where scalar products would lose the distances to rounding.
    is_near = jnp.sum((whitened[:, :, None] - whitened[:, None]) ** 2, axis=0) < tuning.SAME_MODE**2
    is_kept = is_distinct(is_near, jnp.where(matters, modes.log_masses, -jnp.inf))
    shares = is_kept / jnp.maximum(jnp.sum(is_kept), 1)
    centre = matmul(whitened, shares[:, None])
    offsets = (whitened - centre) * jnp.sqrt(shares)
    # The root of I + O Oᵀ, from the singular values of the few offsets O.
    axes, spreads, _ = jnp.linalg.svd(offsets, full_matrices=False)
    stretches = jnp.sqrt(1 + spreads**2)
    factor = own.factor + matmul(matmul(own.factor, axes) * (stretches - 1), axes.T)
    mean = own.mean + matmul(own.factor, centre)[:, 0]
    return own._replace(mean=mean, factor=factor, log_volume=own.log_volume + jnp.sum(jnp.log(stretches)))
