"""The same range of levels for a failure region of many half-spaces αₖ · z ≥ βₖ, which no mixture of normals can hold.

The copy for another probability p has the half-spaces αₖ · z ≥ t βₖ, where t gives Σₖ Φ(-t βₖ) the same ratio to p that
it has at the anchor. With copies that are even in ln p, q / φ is nearly in proportion to 1 / P(Y > Y(z)). That is the
density that gives all levels the same COV.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.half_spaces import HalfSpaces, Rows
from ruq_jax.densities.proposal import Proposal
from ruq_jax.densities.whitening import NO_WHITENING, Whitening
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Result
from ruq_jax.search.hlrf import Iterations
from ruq_jax.search.mode_search import KnownModes, SearchBudget, find_modes
from ruq_jax.studies.tails.paths import COPIES, POSTERIOR_SHARE, InFrame, as_floats, moments
from ruq_kernels.linalg import squared_norm
from ruq_kernels.weights import safe_divide

# As in ``Auto``'s own search for all design points.
_POINTS, _ITERATIONS, _DRAWS = 1024, 32, 16
_LARGEST_FRACTION = 20.0


class Planes(NamedTuple):
    """The half-spaces at one level.

    Attributes:
        normals: The αₖ, as ``HalfSpaces`` takes them.
        betas: The βₖ, which are infinite in unused places.
        frames: The changes of variables from their coordinates to standard normal space, in turn.
        is_complete: Whether the search has found them all.
    """

    normals: Any
    betas: np.ndarray
    frames: tuple[Whitening, ...]
    is_complete: bool


class _Repeated(NamedTuple):
    """The same K normals for each copy, without taking their memory or their products again."""

    normals: Any
    count: int  # type: ignore[assignment]

    def along(self, points: Array) -> Array:
        return jnp.tile(self.normals.along(points), (COPIES, 1))

    def at(self, indices: Array) -> Array:
        return self.normals.at(indices % self.count)


def around_planes(planes: Planes, pf: float, first_beta: float, last_beta: float) -> Proposal:
    """For this range of reliability indices, from the half-spaces at a level that has the probability ``pf``."""
    first, last = scipy.special.log_ndtr([-first_beta, -last_beta])
    log_probabilities = np.linspace(first, last, COPIES)
    is_used = np.isfinite(planes.betas)
    betas = np.where(is_used, np.maximum(planes.betas, 0.1), 0)
    fractions = [
        _fraction(betas[is_used], log_probability - np.log(pf)) for log_probability in log_probabilities
    ]
    copies = np.outer(fractions, betas)
    log_shares = scipy.special.log_softmax(
        np.where(is_used, scipy.special.log_ndtr(-copies), -np.inf), axis=1
    )
    density: Proposal = HalfSpaces(
        _Repeated(planes.normals, len(betas)),
        as_floats(copies.ravel()),
        as_floats(log_shares.ravel()),
        truncated=tuning.TRUNCATED_SHARE,
        prior=POSTERIOR_SHARE,
    )
    for frame in planes.frames:
        density = InFrame(density, frame)
    return density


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
    rows, betas = _tangent_planes(found.modes.points, found.modes.present)
    used_frames = tuple(frame for frame in frames if frame is not None)
    return Planes(Rows((rows,)), np.asarray(betas, np.float64), used_frames, bool(found.is_complete)), counts


@stage
def _frames(proposals: Proposals) -> tuple[Whitening | None, Whitening | None]:
    """That of the posterior's mixture, and the one in which the mixtures were fitted."""
    posterior, whitening = proposals.posterior, proposals.whitening
    return posterior and Whitening.of_normal(
        *moments(posterior), proposals.basis
    ), whitening and whitening.invertible()


@stage
def _tangent_planes(points: Array, present: Array) -> tuple[Array, Array]:
    distances = jnp.sqrt(squared_norm(points))
    return safe_divide(points, distances[None]).T, jnp.where(present, distances - tuning.OVERSHOOT, jnp.inf)
