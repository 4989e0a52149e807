"""The same range of levels for a failure region of many half-spaces αₖ · z ≥ βₖ, which no mixture of normals can hold.

The copy for another probability p has the half-spaces αₖ · z ≥ t βₖ, where t gives Σₖ Φ(-t βₖ) the same ratio to p that
it has at the anchor. With copies that are even in ln p, q / φ is nearly in proportion to 1 / P(Y > Y(z)). That is the
density that gives all levels the same COV.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.dry_run import is_dry
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.half_spaces import HalfSpaces, Rows
from ruq_jax.densities.proposal import Proposal
from ruq_jax.densities.whitening import NO_WHITENING, InFrame, Whitening
from ruq_jax.driver.method import Request
from ruq_jax.methods.auto import Auto
from ruq_jax.methods.auto.plan import Plan
from ruq_jax.methods.auto.solution import Task
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Result
from ruq_jax.search.hlrf import Iterations
from ruq_jax.search.mode_search import KnownModes, Modes, SearchBudget, find_modes
from ruq_jax.studies.tails.paths import COPIES, as_floats, moments
from ruq_kernels.linalg import squared_norm
from ruq_kernels.weights import safe_divide

# As in ``Auto``'s own search for all design points.
_POINTS, _ITERATIONS, _DRAWS = 1024, 32, 16
_LEAST_BETA, _LARGEST_FRACTION = 0.1, 20.0
_MOST_COMPONENTS = 2**16  # Each takes a few numbers for every point of a block.
_TRUNCATED_SHARE = (
    0.9  # The rest are unit normals, which reach beyond the last copy and around curved surfaces.
)
_POSTERIOR_SHARE = (
    0.25  # Where hundreds of branches fail together, nothing does better than the posterior itself.
)


class Planes(NamedTuple):
    """The half-spaces at one level.

    Attributes:
        density: Their mixture. If it has no truncated part, its β are only the distances of fitted normals.
        frames: The changes of variables from its coordinates to standard normal space, in turn.
        is_complete: Whether the search has found them all.
    """

    density: HalfSpaces
    frames: tuple[Whitening, ...]
    is_complete: bool = True


@dataclasses.dataclass(frozen=True, kw_only=True)
class AutoWithPlanes(Auto):
    """``Auto``, which leaves its densities for many branches in ``found``, and draws no more from them than it must."""

    found: list[Planes] = dataclasses.field(default_factory=list, compare=False)

    def task(self, integrand: Integrand, request: Request, counts: CallCounts) -> Task:
        return super().task(integrand, request, counts)._replace(on_branches=self._keep)

    def _keep(self, plan: Plan) -> Plan:
        frame, density = plan.coordinates.whitening, plan.proposal
        assert isinstance(density, HalfSpaces)
        if not is_dry():
            self.found.append(Planes(density, () if frame is None else (frame,)))
        return plan._replace(diagnostics=plan.diagnostics._replace(min_growth=np.int32(1)))


class _Repeated(NamedTuple):
    """The same K normals for each copy, without taking their memory or their products again."""

    normals: Any
    size: int

    def along(self, points: Array) -> Array:
        return jnp.tile(self.normals.along(points), (COPIES, 1))

    def at(self, indices: Array) -> Array:
        return self.normals.at(indices % self.size)


def around_planes(planes: Planes, pf: float, first_beta: float, last_beta: float) -> Proposal:
    """For this range of reliability indices, from the half-spaces at a level that has the probability ``pf``."""
    own = planes.density
    first, last = scipy.special.log_ndtr([-first_beta, -last_beta])
    betas, log_shares = _copies(own, np.linspace(first, last, COPIES) - np.log(pf))
    size = len(own.betas)
    if own.truncated is not None and betas.size <= _MOST_COMPONENTS:
        normals, truncated = _Repeated(own.normals, size), _TRUNCATED_SHARE
    else:
        # The components take the copies in turn. Unit normals are wide enough to stand in for their neighbours.
        turns = np.arange(size) % COPIES, np.arange(size)
        normals, truncated, betas, log_shares = own.normals, None, betas[turns], log_shares[turns]
    density: Proposal = HalfSpaces(
        normals, as_floats(betas.ravel()), as_floats(log_shares.ravel()), truncated, _POSTERIOR_SHARE
    )
    for frame in planes.frames:
        density = InFrame(frame, density)
    return density


def _copies(own: HalfSpaces, log_factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The β and the log shares ``(COPIES, K)`` for probabilities that exceed the anchor's by these factors."""
    log_shares = np.asarray(own.log_shares, np.float64)
    is_used = log_shares > -np.inf
    betas = np.where(is_used, np.maximum(np.asarray(own.betas, np.float64), _LEAST_BETA), 0)
    is_fitted = own.truncated is None
    typical = scipy.special.softmax(log_shares)[None] @ betas if is_fitted else betas[is_used]
    copies = np.outer([_fraction(typical, log_factor) for log_factor in log_factors], betas)
    log_masses = np.broadcast_to(log_shares, copies.shape) if is_fitted else scipy.special.log_ndtr(-copies)
    return copies, scipy.special.log_softmax(np.where(is_used, log_masses, -np.inf), axis=1)


def _fraction(betas: np.ndarray, log_factor: float) -> float:
    """The t for which Σₖ Φ(-t βₖ) is larger than at t = 1 by that factor, as far as any is."""

    def log_total(fraction: float) -> float:
        return scipy.special.logsumexp(scipy.special.log_ndtr(-fraction * betas))

    wanted = np.clip(log_total(1) + log_factor, log_total(_LARGEST_FRACTION), log_total(0))
    return scipy.optimize.brentq(
        lambda fraction: log_total(fraction) - wanted, 0, _LARGEST_FRACTION, xtol=1e-4
    )


def at_design_points(
    key: Array, integrand: Integrand, result: Result, calls: int, counts: CallCounts
) -> tuple[Planes | None, CallCounts]:
    """The tangent planes at all design points, or None if there is none. A result holds only the eight largest."""
    assert result.proposals is not None
    frames = _frames(result.proposals)
    log_evidence = result.log_evidence - integrand.log_peak
    known = KnownModes(
        as_floats(result.log_pf + log_evidence), as_floats(log_evidence), frames[0] or NO_WHITENING
    )
    iterations = Iterations(integrand.dim, _ITERATIONS, integrand.problem.differentiable)
    budget = SearchBudget(iterations, _POINTS, draws=_DRAWS, rounds=1, capacity=_DRAWS * _ITERATIONS)
    whitened = Transformed(integrand, whitening=frames[1])
    found, counts = find_modes(key, whitened, budget, known, np.int32(calls), counts)
    if not np.any(found.modes.present):
        return None, counts
    used_frames = tuple(frame for frame in frames if frame is not None)
    return Planes(_tangent_planes(found.modes), used_frames, bool(found.is_complete)), counts


@stage
def _frames(proposals: Proposals) -> tuple[Whitening | None, Whitening | None]:
    """That of the posterior's mixture, and the one in which the mixtures were fitted."""
    posterior, whitening = proposals.posterior, proposals.whitening
    return posterior and Whitening.of_normal(
        *moments(posterior), proposals.basis
    ), whitening and whitening.invertible()


@stage
def _tangent_planes(modes: Modes) -> HalfSpaces:
    distances = jnp.sqrt(squared_norm(modes.points))
    normals = Rows((safe_divide(modes.points, distances[None]).T,))
    return HalfSpaces(
        normals, distances - tuning.OVERSHOOT, modes.log_masses, tuning.TRUNCATED_SHARE, tuning.PRIOR_SHARE
    )
