"""Importance sampling from a fixed density: at the design points, outside their sphere, or the user's own."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.checks.checked_method import CheckedMethod
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.fixed import CustomProposal, OutsideSphere, prior_outside
from ruq_jax.densities.proposal import Blend, Proposal
from ruq_jax.densities.unit_normals import UnitNormals
from ruq_jax.driver.loops import fold_key, split_key, standard_normals, when
from ruq_jax.driver.method import Outcome, Request, first_status
from ruq_jax.importance.fixed_density import FixedSampling
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Shapes
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.status import Status
from ruq_jax.search import design_points
from ruq_jax.search.design_points import Layout, Modes, by_element
from ruq_jax.search.disproof import is_disproved
from ruq_jax.search.posterior_mode import Laplace, laplace_at
from ruq_jax.tree import require_count
from ruq_kernels.sqp import Search
from ruq_kernels.weights import log_sum

_TOLERANCE = 1e-3  # Any centre gives an unbiased estimate, so a rough one will do.
_MAX_STEPS = 60
_FLATTENING = 0.5  # A mode's share is this power of its density, which keeps the lesser ones sampled.
_POSTERIOR_SHARE = 0.25
# Powers of the posterior's standard deviations, and their shares. The wider two keep the weights bounded.
_POWERS = (1.0, 0.5, 0.0)
_POWER_SHARES = (0.7, 0.2, 0.1)
_LEAST_PRECISION = 0.5
_FULL_MATRICES_UP_TO = 50
_PRIOR_CHECKS = 1000


class _Plan(NamedTuple):
    """The sampling density, whether the search ``found`` each limit state's design points, and what it reports."""

    density: Proposal
    found: Array | bool = True
    skips_sampling: Array | None = None
    details: dict[str, Any] | None = None
    proposals: Proposals | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class ImportanceSampling(FixedSampling, CheckedMethod):
    """Sample a mixture q of normals at all design points, or the given ``proposal``.

        Pf = mean(1[g(uᵢ) ≤ 0] φ(uᵢ) / q(uᵢ)),    uᵢ ~ q = Σₖ πₖ N(u*ₖ, I)

    With data the weights gain the factor L, and their sum divides the estimate. The design points are then the
    posterior's most probable failures, the normals have the posterior's shape at its mode, and a quarter of the
    points go to its modes. A vector of limit states shares one mixture, so that every point serves every element
    and the evidence. On a model without gradients the search takes finite differences, as in ``FORM``.

    Sources: Melchers (1989), as given in Song's lecture notes "Topics in Structural Reliability", part VI. With
    data, Straub, "Reliability updating with measurements in spatially distributed systems using stochastic
    simulation", Eq. 22.

    Args:
        samples: How many points to draw, by default 10,000. With ``target_cov`` it is the most that may be drawn,
            by default a million.
        target_cov: Stop once every limit state has this COV, checking every 100 points.
        proposal: ``OutsideSphere()`` or a ``CustomProposal``, in place of the mixture.
        starts: As for ``FORM``.
        check_modes: As for ``CrossEntropy``. An element of a vector is not corrected, but gets a status.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.ImportanceSampling(target_cov=0.1))
        >>> bool(result.ok), int(result.details["design_count"])
        (True, 2)
    """

    proposal: CustomProposal | OutsideSphere | None = None
    starts: int | None = None

    _usual_samples = 10_000
    _most_samples = 1_000_000
    _samples_between_checks = 100

    def __post_init__(self) -> None:
        FixedSampling.__post_init__(self)
        CheckedMethod.__post_init__(self)
        if not isinstance(self.proposal, CustomProposal | OutsideSphere | None):
            raise TypeError(
                "proposal must be ruq.OutsideSphere(), ruq.CustomProposal(sample=, log_prob=) or None, "
                f"not {self.proposal!r}."
            )
        if self.starts is not None:
            require_count(self.starts, "starts")

    @property
    def takes_data(self) -> bool:  # type: ignore[override]
        return not isinstance(self.proposal, OutsideSphere)

    def run_unchecked(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        search_key, sample_key, check_key = split_key(key, 3)
        plan, counts = self._plan(search_key, integrand, integrand.new_counts())
        outcome, counts = self._sample(
            sample_key, integrand, request, plan.density, counts, plan.skips_sampling
        )
        log_pf, status = _unless_search_failed(outcome.log_pf, outcome.status, plan.found)
        details = (outcome.details or {}) | (plan.details or {})
        outcome = outcome._replace(log_pf=log_pf, status=status, proposals=plan.proposals, details=details)
        return outcome, _with_invalid_mass(check_key, integrand, counts)

    def _plan(self, key: Array, integrand: Integrand, counts: CallCounts) -> tuple[_Plan, CallCounts]:
        if isinstance(self.proposal, CustomProposal):
            return _Plan(self.proposal.current(key, integrand.dim)), counts
        if self.proposal is not None and self.proposal.radius is not None:
            return _Plan(prior_outside(float(self.proposal.radius), integrand.dim)), counts
        layout = Layout.of(integrand)
        settings: dict[str, Any] = {
            "starts": self.starts or design_points.default_starts(integrand),
            "tolerance": _TOLERANCE,
            "max_steps": _MAX_STEPS,
        }
        posterior = None
        if integrand.shapes.has_data:
            searches, counts = design_points.search(key, layout.without_failure(), counts, **settings)
            posterior, counts = _posterior(integrand, searches, counts)
            settings |= {"centre": posterior.mode, "metric": posterior.covariance}
        searches, counts = design_points.search(key, layout, counts, **settings)
        accepted = design_points.on_surface(searches)
        laplace = posterior and posterior.laplace
        disproved, counts = is_disproved(
            fold_key(key, 1), layout, searches, accepted, counts, laplace=laplace
        )
        return _plan_from(integrand.shapes, searches, disproved, posterior, self.proposal is not None), counts


def _modes(shapes: Shapes, searches: Search) -> Modes:
    # A posterior can have distinct modes much closer together than the prior's unit of length.
    resolution = 0.02 if shapes.has_likelihood else 0.1
    accepted = design_points.on_surface(searches)
    return jax.vmap(functools.partial(design_points.distinct, resolution=resolution))(searches, accepted)


@stage
def _plan_from(
    shapes: Shapes, searches: Search, disproved: Array, posterior: "_Posterior | None", outside_sphere: bool
) -> _Plan:
    modes = _modes(shapes, searches)
    points = jnp.where(modes.present[..., None], modes.searches.point, jnp.nan)
    details = {"design_points": points, "design_count": jnp.sum(modes.present, axis=1)}
    found, details = by_element((modes.complete & ~disproved, details), shapes.elements)
    # Without any design point, only the evidence is worth sampling: it tells if the data are the cause.
    skips_sampling = ~(jnp.any(found) | shapes.has_data)
    if outside_sphere:
        # The search is rough, so the sphere stays a little inside its result.
        radius = (1 - 2 * _TOLERANCE) * jnp.nanmin(jnp.linalg.norm(points, axis=-1))
        return _Plan(prior_outside(jnp.nan_to_num(radius), shapes.dim), found, skips_sampling, details)
    failure = _mixture_at(modes)
    laplace = posterior and posterior.laplace
    proposals = None
    if shapes.dim <= _FULL_MATRICES_UP_TO and not shapes.elements:
        of_posterior = posterior and _shaped(posterior.mixture, laplace).as_mixture()
        proposals = Proposals(_shaped(failure, laplace).as_mixture(), of_posterior)
    density: Any = failure if posterior is None else _joined(failure, posterior.mixture)
    if laplace is not None:
        density = Blend(
            tuple(_shaped(density, laplace, power) for power in _POWERS), jnp.array(_POWER_SHARES)
        )
    return _Plan(density, found, skips_sampling, details, proposals)


def _mixture_at(modes: Modes) -> UnitNormals:
    """A normal at each mode, with an equal share for each limit state; one at the origin if it has none."""
    log_shares = jnp.where(modes.present, -_FLATTENING * modes.searches.objective, -jnp.inf)
    log_shares = jnp.where(jnp.any(modes.present, axis=1, keepdims=True), log_shares, 0)
    log_shares -= log_sum(log_shares)[:, None] + math.log(len(log_shares))
    centres = jnp.where(modes.present[..., None], modes.searches.point, 0)
    return UnitNormals(centres.reshape(log_shares.size, -1).T, log_shares.ravel())


def _joined(failure: UnitNormals, posterior: UnitNormals) -> UnitNormals:
    log_shares = (
        failure.log_weights + math.log1p(-_POSTERIOR_SHARE),
        posterior.log_weights + math.log(_POSTERIOR_SHARE),
    )
    centres = jnp.concatenate([failure.centres, posterior.centres], axis=1)
    return UnitNormals(centres, jnp.concatenate(log_shares))


def _shaped(normals: UnitNormals, laplace: Laplace | None, power: float = 1.0) -> UnitNormals:
    """At the same points, with this power of the posterior's standard deviations."""
    if laplace is None:
        return normals
    frame = laplace.whitening(power)
    return normals._replace(centres=frame.whiten(normals.centres), frame=frame)


class _Posterior(NamedTuple):
    """Normals at the posterior's modes, the highest mode, and ½|u|² - ln L there.

    With a likelihood there is also the Laplace approximation, and its covariance.
    """

    mixture: UnitNormals
    mode: Array
    objective: Array
    laplace: Laplace | None = None
    covariance: Array | None = None


def _posterior(integrand: Integrand, searches: Search, counts: CallCounts) -> tuple[_Posterior, CallCounts]:
    posterior = _posterior_modes(integrand.shapes, searches)
    if not integrand.shapes.has_likelihood:
        return posterior, counts
    laplace, counts = laplace_at(integrand, posterior.mode, posterior.objective, _LEAST_PRECISION, counts)
    return posterior._replace(laplace=laplace, covariance=laplace.covariance()), counts


@stage
def _posterior_modes(shapes: Shapes, searches: Search) -> _Posterior:
    modes = _modes(shapes, searches)
    mixture = _mixture_at(modes)
    return _Posterior(mixture, mixture.centres[:, 0], modes.searches.objective[0, 0])


@stage
def _unless_search_failed(log_pf: Array, status: Array, found: Array | bool) -> tuple[Array, Array]:
    status = first_status((jnp.logical_not(found), Status.SEARCH_FAILED), otherwise=status)
    return jnp.where(found, log_pf, jnp.nan), status


def _with_invalid_mass(key: Array, integrand: Integrand, counts: CallCounts) -> CallCounts:
    """If the model gave NaN, bound how often it does under the prior, which the proposal may not cover."""

    def check(counts: CallCounts) -> tuple[None, CallCounts]:
        values, counts = integrand.evaluate(standard_normals(key, (integrand.dim, _PRIOR_CHECKS)), counts)
        return None, _with_upper_bound(counts, values.invalid)

    return when(_has_invalid(counts), check, None, counts)[1]


@stage
def _has_invalid(counts: CallCounts) -> Array:
    return counts.invalid_calls > 0


@stage
def _with_upper_bound(counts: CallCounts, invalid: Array) -> CallCounts:
    count = jnp.sum(invalid, dtype=float)
    return counts._replace(log_invalid_mass=jnp.log((count + 3 * jnp.sqrt(count) + 7) / _PRIOR_CHECKS))
