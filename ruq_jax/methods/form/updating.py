"""What FORM does with observations.

A likelihood replaces the origin by the posterior's mode m, and the distance from it by the root of the fall in log
density,

    r(u) = √(2 (ln p(m) - ln p(u))),    p(u) = L(u) φ(u).

For a normal posterior with covariance Σ, r is the length of v = Σ^(-½) (u - m), and FORM in v is ordinary FORM. For any
other posterior each design point keeps its own r, and Σ at the mode only sets the angles between the planes.
``non_normality`` then corrects r.

Inequality data H = {hⱼ ≤ 0 for all j} join every cut set as further members, and Pf = P(F ∩ H) / P(H).
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import when
from ruq_jax.driver.method import Outcome, first_status
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.observations import Inequality, read_quantity
from ruq_jax.problem.stacks import Stack
from ruq_jax.problem.values import Shapes, Values
from ruq_jax.results.status import Status
from ruq_jax.search import design_points
from ruq_jax.search.design_points import MATTERS_WITHIN, Layout
from ruq_jax.search.posterior_mode import Laplace, laplace_at
from ruq_kernels import sqp
from ruq_kernels.sqp import Reading, Search

_ROUGH_TOLERANCE = 1e-3
_LEAST_PRECISION = 0.02  # A mode that is flatter than this is one of a ring of them.
# In the posterior's standard deviations:
_SAME_MODE_WITHIN = 1.0
_SAME_CURVATURE_WITHIN = 0.1
_NEGLIGIBLE_MODE_BEYOND = 3.0  # The r of a mode with about 1 % of the highest one's density.
_ROUNDING = 0.01  # How far ln p at a design point may exceed that at the mode.


class _InequalitiesAsMargins(Integrand):
    """An integrand whose ``g`` is followed by every element of the inequality data, which it does not apply."""

    @property
    def shapes(self) -> Shapes:
        return dataclasses.replace(super().shapes, has_inequality=False)

    def at_responses(self, x: Point) -> Values:
        values = super().at_responses(x)
        margins = [_elements(one, x) for one in self.observations if isinstance(one, Inequality)]
        return values._replace(g=jnp.concatenate([values.g.ravel(), *margins]), violation=None)


def _elements(inequality: Inequality, x: Point) -> Array:
    if isinstance(inequality, Stack):
        return inequality.excess(x).ravel()
    if type(inequality) is Inequality:
        return read_quantity(inequality.quantity, x).ravel()
    return inequality.term(x).ravel()


def with_inequalities_as_members(layout: Layout) -> tuple[Layout, Layout]:
    """The cut sets of F ∩ H, and the one cut set of H."""
    integrand = object.__new__(_InequalitiesAsMargins)
    vars(integrand).update(vars(layout.integrand))
    count = jax.eval_shape(lambda x: integrand.at_responses(x), integrand.problem.point_shapes()).g.size
    added = np.arange(math.prod(layout.integrand.shapes.elements), count, dtype=np.int32)
    for_each_cut_set = np.broadcast_to(added, (*layout.members.shape[:2], len(added)))
    members = np.concatenate([layout.members, for_each_cut_set], axis=-1)
    return Layout(integrand, members), Layout(integrand, added[None, None])


def without_best_density(counts: CallCounts) -> CallCounts:
    """The run's best point may violate the inequalities, so the check of the data must not rely on it."""
    return counts._replace(best_log_density=np.asarray(-np.inf, counts.best_log_density.dtype))


class Posterior(NamedTuple):
    """The normal approximation of L φ.

    Attributes:
        laplace: At the highest mode.
        covariance: Its Σ.
        found: Whether the search converged to an isolated mode.
        rival_objective: ½|u|² - ln L at the next highest mode, or infinity.
    """

    laplace: Laplace
    covariance: Array
    found: Array
    rival_objective: Array


def find_posterior(
    key: Array, layout: Layout, counts: CallCounts, *, starts: int, tolerance: float, max_steps: int
) -> tuple[Posterior, CallCounts]:
    """A rough search, and then a precise one with the curvature as its metric, which precise data call for."""
    layout = layout.without_failure()
    integrand = layout.integrand
    settings: dict[str, Any] = {"starts": starts, "max_steps": max_steps}
    searches, counts = design_points.search(key, layout, counts, tolerance=_ROUGH_TOLERANCE, **settings)
    rough, counts = laplace_at(integrand, *_highest(searches), _LEAST_PRECISION, counts)
    ends, metric = _distinct_ends(searches, rough)
    searches, counts = design_points.search(
        key, layout, counts, tolerance=tolerance, metric=metric, start_points=ends, **settings
    )
    mode, objective = _highest(searches)
    laplace, counts = when(
        _has_moved(rough, mode),
        lambda counts: laplace_at(integrand, mode, objective, _LEAST_PRECISION, counts),
        rough._replace(mode=mode, objective=objective),
        counts,
    )
    return _posterior(searches, laplace), counts


def _objectives(searches: Search) -> Array:
    return jnp.where(searches.started, searches.objective, jnp.inf).ravel()


def _offsets(laplace: Laplace, points: Array) -> Array:
    """The rows' offsets from the mode, in standard deviations along the principal axes."""
    return laplace.whitening().whiten(points.T).T


@stage
def _highest(searches: Search) -> tuple[Array, Array]:
    objectives = _objectives(searches)
    return searches.point[0, 0, jnp.argmin(objectives)], jnp.min(objectives)


@stage
def _distinct_ends(searches: Search, laplace: Laplace) -> tuple[Array, Array]:
    """Where the searches ended, with NaN for those that only repeat the best; and the covariance."""
    points = searches.point[0, 0]
    objectives = _objectives(searches)
    is_apart = jnp.linalg.norm(_offsets(laplace, points), axis=1) > _SAME_MODE_WITHIN
    is_kept = (is_apart & jnp.isfinite(objectives)).at[jnp.argmin(objectives)].set(True)
    return jnp.where(is_kept[:, None], points, jnp.nan), laplace.covariance()


@stage
def _has_moved(laplace: Laplace, mode: Array) -> Array:
    return jnp.linalg.norm(_offsets(laplace, mode[None])) > _SAME_CURVATURE_WITHIN


@stage
def _posterior(searches: Search, laplace: Laplace) -> Posterior:
    objectives = _objectives(searches)
    is_apart = jnp.linalg.norm(_offsets(laplace, searches.point[0, 0]), axis=1) > _SAME_MODE_WITHIN
    is_isolated = jnp.all(laplace.deviations < 0.99 * _LEAST_PRECISION**-0.5)
    return Posterior(
        laplace=laplace,
        covariance=laplace.covariance(),
        found=jnp.any(searches.converged.ravel() & ~is_apart) & is_isolated,
        rival_objective=jnp.min(jnp.where(is_apart, objectives, jnp.inf)),
    )


def distance_from_mode(objective: Array, laplace: Laplace) -> Array:
    """r, from the value of ½|u|² - ln L."""
    return jnp.sqrt(2 * jnp.maximum(objective - laplace.objective, 0))


def has_one_mode(posterior: Posterior, design_objective: Array) -> Array:
    """Whether the mode is the highest point, and every other mode is well below the best design point."""
    laplace = posterior.laplace
    reach = distance_from_mode(design_objective, laplace) + MATTERS_WITHIN
    is_highest = design_objective > laplace.objective - _ROUNDING
    return posterior.found & is_highest & (distance_from_mode(posterior.rival_objective, laplace) > reach)


def whitened(searches: Search, laplace: Laplace) -> Search:
    """The searches as if they had been made without data, in the coordinates v.

    For a normal posterior, v = -Σ^½ ∇ ln p. That direction is taken for any posterior, since at a design point it is
    normal to the surface, as that of u is without data. The length is r.
    """
    root = laplace.covariance(0.5)
    reading = searches.reading
    direction = (searches.point + reading.f_slope) @ root
    length = sqp.lengths(direction)
    stretch = distance_from_mode(searches.objective, laplace) / jnp.where(length > 0, length, 1)
    normal_lengths = sqp.lengths(sqp.planes(reading)[1] @ root)
    return searches._replace(
        point=stretch[..., None] * direction,
        reading=Reading(
            jnp.zeros_like(reading.f), jnp.zeros_like(direction), reading.c, reading.c_slopes @ root
        ),
        multipliers=searches.multipliers * normal_lengths,
    )


@stage
def given_the_data(outcome: Outcome, posterior: Posterior | None, of_inequalities: Outcome | None) -> Outcome:
    """Divide by P(H), and add the evidence P(H) p(m) √det(2π Σ)."""
    log_evidence = jnp.zeros(())
    if of_inequalities is not None:
        log_evidence = of_inequalities.log_pf
    log_pf = outcome.log_pf - log_evidence
    if posterior is not None:
        laplace = posterior.laplace
        log_evidence += laplace.whitening().log_volume - laplace.objective
        is_alone = distance_from_mode(posterior.rival_objective, laplace) > _NEGLIGIBLE_MODE_BEYOND
        log_evidence = jnp.where(posterior.found & is_alone, log_evidence, jnp.nan)
    has_failed = ~jnp.isfinite(log_evidence)
    return outcome._replace(
        log_pf=jnp.where(has_failed, jnp.nan, log_pf),
        log_evidence=jnp.where(has_failed, jnp.nan, log_evidence),
        status=first_status((has_failed, Status.SEARCH_FAILED), otherwise=outcome.status),
    )
