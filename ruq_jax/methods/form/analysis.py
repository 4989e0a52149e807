"""A first-order analysis from end to end: the searches, the planes, and their probability given the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import fold_key
from ruq_jax.driver.method import Outcome
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.methods.form import non_normality, planes, updating
from ruq_jax.methods.form.planes import Tangents
from ruq_jax.methods.form.updating import Posterior
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.search import design_points
from ruq_jax.search.design_points import Layout, Modes
from ruq_jax.search.disproof import is_disproved
from ruq_jax.search.posterior_mode import Laplace
from ruq_kernels import sqp

Correction = Callable[[Layout, Modes, Tangents, CallCounts], tuple[Tangents, dict[str, Array], CallCounts]]


class SearchSettings(NamedTuple):
    """As the arguments of ``FORM``."""

    starts: int
    tolerance: float
    max_steps: int


class Analysis(NamedTuple):
    """What FORM found.

    Attributes:
        outcome: Pf, with the design points in its details.
        normals: ``(limit states, modes, dim)``: the direction of -∇g at each design point, in standard normal space.
            Unlike α, it has no part from the data.
        laplace: With a likelihood, the posterior's normal approximation.
    """

    outcome: Outcome
    normals: Array
    laplace: Laplace | None


class _Linearised(NamedTuple):
    """With a likelihood, ``modes`` and ``tangents`` are in whitened coordinates, and ``searches`` in u."""

    searches: sqp.Search
    modes: Modes
    tangents: Tangents
    details: dict[str, Array]
    normals: Array


def refuse_discrete(inputs: Inputs, user: str) -> None:
    """A discrete input has no slope, so the search would take its median for a constant."""
    for name, variable in inputs.variables.items():
        if isinstance(variable, Discrete) or getattr(variable, "is_discrete", False):
            raise ValueError(
                f"{user} cannot take the discrete input {name!r}. "
                "Use a sampling method such as Auto, or solve for each of its values as a constant."
            )


def analyse(
    key: Array,
    integrand: Integrand,
    settings: SearchSettings,
    *,
    correction: Correction | None = None,
    start_points: Array | None = None,
) -> tuple[Analysis, CallCounts]:
    """FORM on an integrand.

    Args:
        key: For the starting points and the test of the design points.
        integrand: The problem.
        settings: Those of the searches.
        correction: Moves the planes to allow for curvature.
        start_points: Rows from which to search for the design points, in place of random ones.
    """
    shapes = integrand.shapes
    counts = integrand.new_counts()
    layout = Layout.of(integrand)
    components = layout.members.shape[-1]
    inequalities = None
    if shapes.has_inequality:
        layout, inequalities = updating.with_inequalities_as_members(layout)
    posterior = None
    if shapes.has_likelihood:
        posterior, counts = updating.find_posterior(fold_key(key, 2), layout, counts, **settings._asdict())
    laplace = None if posterior is None else posterior.laplace

    centre: Any = (
        np.zeros((shapes.dim, 1), jnp.result_type(float)) if laplace is None else _mode_column(laplace)
    )
    at_centre, counts = layout.integrand.evaluate(centre, counts)
    signs = _signs(layout.members, at_centre.g)
    found, counts = _linearise(key, layout, settings, posterior, signs, components, start_points, counts)
    tangents = found.tangents
    details = found.details
    if correction is not None:
        tangents, corrections, counts = correction(layout, found.modes, tangents, counts)
        details = details | corrections
    cut_sets = layout.members.shape[1]
    outcome, shares = planes.union_probability(
        tangents, found.modes.cut_set, cut_sets, details, shapes.elements
    )

    of_inequalities = None
    if inequalities is not None:
        of_inequalities, counts = _probability_of(fold_key(key, 3), inequalities, settings, posterior, counts)
        counts = updating.without_best_density(counts)
    if shapes.has_data:
        outcome = updating.given_the_data(outcome, posterior, of_inequalities)
    inputs = integrand.problem.without_functions()
    points = found.searches.point
    importance = planes.importance_factors(inputs, points, found.normals, shares, laplace, shapes.elements)
    outcome = outcome._replace(details=(outcome.details or {}) | {"importance": importance})
    return Analysis(outcome, found.normals, laplace), counts


def _probability_of(
    key: Array,
    inequalities: Layout,
    settings: SearchSettings,
    posterior: Posterior | None,
    counts: CallCounts,
) -> tuple[Outcome, CallCounts]:
    """P(H). Like the inequalities in P(F ∩ H), those that do not bind are linearised where the search ends."""
    signs: Any = np.ones((1, 1), jnp.result_type(float))
    members = inequalities.members.shape[-1]
    found, counts = _linearise(key, inequalities, settings, posterior, signs, members, None, counts)
    return planes.union_probability(found.tangents, found.modes.cut_set, 1, {}, ())[0], counts


def _linearise(
    key: Array,
    layout: Layout,
    settings: SearchSettings,
    posterior: Posterior | None,
    signs: Array,
    components: int,
    start_points: Array | None,
    counts: CallCounts,
) -> tuple[_Linearised, CallCounts]:
    """Search, test and merge the design points. The first ``components`` members of a cut set are margins."""
    laplace = None if posterior is None else posterior.laplace
    around: dict[str, Any] = {}
    if posterior is not None:
        around = {"centre": posterior.laplace.mode, "metric": posterior.covariance}
    searches, counts = design_points.search(
        key, layout, counts, signs=signs, start_points=start_points, **settings._asdict(), **around
    )
    disproved, counts = is_disproved(
        fold_key(key, 1), layout, searches, searches.converged, counts, signs=signs, laplace=laplace
    )
    found = _linearised(searches, disproved, signs, posterior, components)
    if laplace is None:
        return found, counts
    tangents, counts = non_normality.corrected(
        layout.integrand, laplace, found.searches, found.tangents, counts
    )
    return found._replace(tangents=tangents), counts


@stage
def _mode_column(laplace: Laplace) -> Array:
    return laplace.mode[:, None]


@stage
def _signs(members: Array, g_at_centre: Array) -> Array:
    """-1 for each cut set of one component that fails at the centre. Its design point is its nearest safe point."""
    is_single = jnp.sum(members >= 0, axis=-1) == 1
    return jnp.where(is_single & (g_at_centre.ravel()[members[..., 0]] < 0), -1.0, 1.0)


@stage
def _linearised(
    searches: sqp.Search, disproved: Array, signs: Array, posterior: Posterior | None, components: int
) -> _Linearised:
    def of_limit_state(searches: sqp.Search, disproved: Array, signs: Array) -> _Linearised:
        standard = searches if posterior is None else updating.whitened(searches, posterior.laplace)
        modes = design_points.distinct(standard, searches.converged)
        found = jax.tree.map(lambda leaf: leaf[modes.cut_set, modes.start], searches)
        if posterior is not None:
            disproved |= ~updating.has_one_mode(posterior, found.objective[0])
        modes = modes._replace(complete=modes.complete & ~disproved)
        tangents = planes.tangents_at(standard, modes, signs < 0)
        weights = planes.member_weights(found.multipliers[:, :components], tangents.offsets[:, :components])
        inward = sqp.planes(found.reading)[1][:, :components]
        normals = -signs[modes.cut_set, None] * jnp.sum(weights[..., None] * inward, axis=1)
        return _Linearised(
            found, modes, tangents, planes.design_details(modes, tangents, found.point), normals
        )

    return jax.vmap(of_limit_state)(searches, disproved, signs)
