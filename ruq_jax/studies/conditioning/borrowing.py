"""The short run of one draw, from the mixtures that its nearest anchors have fitted.

Each component's mean μ is moved along its outward direction e until the draw's limit state g has the value that
the anchor's own, g_a, has at μ:

    μ' = μ + e (g_a(μ) - g(μ)) / (∂g_a/∂e)

The draw is then estimated by importance sampling from the blend of the moved mixtures. Means are
``(anchors, components, size)``, in the subspace of a common basis if there is one.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.estimate import run
from ruq_jax.methods.auto import FromProposals
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Result
from ruq_jax.studies.conditioning.job import Estimates
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import safe_divide

# Both lengths are in standard normal space.
_SECANT = 0.5  # About the shift that it is to predict, so a tangent would serve less well.
_LONGEST_SHIFT = 1.5
# A short run takes at most this many calls over target_cov², in eight or more blocks.
_BUDGET = 16
_BLOCK = 64
# The estimator evens out the components' shares, so these get about twice as many of the points.
_REFERENCE_SHARE = 0.03


class AnchorMixtures(NamedTuple):
    """The anchors' mixtures, stacked and in one ``basis``, and ``reference_points`` from all failure modes seen."""

    failure: Mixture
    posterior: Mixture | None
    basis: Array | None
    reference_points: Array


def _excess(mixture: Mixture) -> Any:
    """The covariances less the prior's."""
    return mixture.factors @ np.swapaxes(mixture.factors, -1, -2) - np.eye(mixture.means.shape[-1])


def _departure(mixture: Mixture) -> Any:
    """For each anchor, a matrix whose leading eigenvectors are where the mixture differs most from the prior."""
    excess = _excess(mixture)
    by_component = excess @ excess / 4 + mixture.means[..., None] * mixture.means[..., None, :]
    return np.einsum("ak,akij->aij", np.exp(mixture.log_weights), by_component)


def in_one_basis(proposals: Proposals) -> Proposals:
    """Stacked proposals, each in its own subspace, projected on the directions that most of them use."""
    if proposals.basis is None:
        return proposals
    parts = [part for part in (proposals.failure, proposals.posterior) if part is not None]
    strengths, axes = np.linalg.eigh(sum(map(_departure, parts)))
    directions = proposals.basis @ (axes * np.sqrt(np.maximum(strengths, 0))[:, None])
    columns = np.concatenate(list(directions), axis=1)
    basis: Any = np.linalg.svd(columns, full_matrices=False)[0][:, : proposals.basis.shape[-1]]
    projection = (basis.T @ proposals.basis)[:, None]

    def projected(mixture: Mixture) -> Mixture:
        excess = projection @ _excess(mixture) @ np.swapaxes(projection, -1, -2)
        factors: Any = np.linalg.cholesky(np.eye(basis.shape[1]) * (1 + 1e-6) + excess)
        means = (projection @ mixture.means[..., None])[..., 0]
        return Mixture(mixture.log_weights, means, factors, np.linalg.inv(factors))  # type: ignore[arg-type]

    return Proposals(
        projected(proposals.failure), proposals.posterior and projected(proposals.posterior), basis
    )


class Linearisation(NamedTuple):
    """For each failure component: the unit vector that leads outwards, g at its mean, and g's slope that way."""

    outwards: Array
    g: Array
    slopes: Array


def _columns(basis: Array | None, means: Array) -> Array:
    points = means.reshape(-1, means.shape[-1]).T
    return points if basis is None else matmul(basis, points)


def _limit_state(problem: Problem, points: Array) -> tuple[Array, Array]:
    integrand = Integrand(problem)
    values, counts = integrand.evaluate(points, integrand.new_counts())
    return values.g, counts.paid_calls


def linearise(
    key: Array, problem: Problem, anchors: AnchorMixtures, index: Array
) -> tuple[Linearisation, Array]:
    """The task of linearising an anchor's own limit state at its components, and the calls that it takes."""
    outwards, points = _secant_points(anchors, index)
    g, calls = _limit_state(problem, points)
    at_means, inside = g.reshape(2, -1)
    return Linearisation(outwards, at_means, (at_means - inside) / _SECANT), calls


@stage
def _secant_points(anchors: AnchorMixtures, index: Array) -> tuple[Array, Array]:
    """Outwards is away from the mean of the prior, or of the posterior if there are data."""
    means = outwards = anchors.failure.means[index]
    if (posterior := anchors.posterior) is not None:
        outwards = means - matmul(jnp.exp(posterior.log_weights[index])[None], posterior.means[index])
    outwards = safe_divide(outwards, jnp.linalg.norm(outwards, axis=1, keepdims=True))
    return outwards, _columns(anchors.basis, jnp.stack([means, means - _SECANT * outwards]))


@dataclasses.dataclass(frozen=True)
class ShortRun:
    """The task of a short run. A draw's own data are the indices of its nearest anchors, and their shares."""

    target_cov: float

    def __call__(
        self,
        key: Array,
        problem: Problem,
        shared: tuple[AnchorMixtures, Linearisation],
        own: tuple[Array, Array],
    ) -> Estimates:
        anchors, linearisation = shared
        neighbours, shares = own
        g, calls = _limit_state(problem, _means_of(anchors, neighbours))
        proposals = _proposals(anchors, linearisation, neighbours, shares, g)
        start = Result(proposals=proposals, observation_count=0, method=None, interval_kind="none")
        blocks = max(math.ceil(_BUDGET / self.target_cov**2 / _BLOCK), 8)
        method = FromProposals(target_cov=self.target_cov, max_calls=_BLOCK * blocks)
        found = Estimates.of(run(key, problem, method, start, checks_data=False))
        return found._replace(calls=found.calls + calls)


@stage
def _means_of(anchors: AnchorMixtures, neighbours: Array) -> Array:
    return _columns(anchors.basis, anchors.failure.means[neighbours])


@stage
def _proposals(
    anchors: AnchorMixtures, linearisation: Linearisation, neighbours: Array, shares: Array, g: Array
) -> Proposals:
    failure, posterior, linearisation = jax.tree.map(
        lambda leaf: leaf[neighbours], (anchors.failure, anchors.posterior, linearisation)
    )

    def blended(chosen: Mixture) -> Mixture:
        chosen = chosen._replace(log_weights=chosen.log_weights + jnp.log(shares)[:, None])
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), chosen)

    failure = blended(_shifted(failure, linearisation, g.reshape(linearisation.g.shape)))
    # A mode that only distant anchors have still gets some points, whose large weights then show in the status.
    count = len(anchors.reference_points)
    elsewhere = mixtures.from_scales(jnp.full(count, -math.log(count), float), anchors.reference_points, 1.0)
    failure = mixtures.blend((1 - _REFERENCE_SHARE, failure), (_REFERENCE_SHARE, elsewhere))
    return Proposals(failure, posterior and blended(posterior), anchors.basis)


def _shifted(chosen: Mixture, linearisation: Linearisation, g: Array) -> Mixture:
    """Components are a fraction of a standard deviation thick, far less than the surface moves between anchors."""
    steps = jnp.where(linearisation.slopes < 0, (linearisation.g - g) / linearisation.slopes, 0)
    steps = jnp.clip(jnp.where(jnp.isfinite(steps), steps, 0), -_LONGEST_SHIFT, _LONGEST_SHIFT)
    means = chosen.means + steps[..., None] * linearisation.outwards
    # A mode that has come closer has gained mass. Half of the prior's ratio allows for the shift's own error.
    log_weights = chosen.log_weights + jnp.sum(chosen.means**2 - means**2, axis=-1) / 4
    return chosen._replace(means=means, log_weights=jax.nn.log_softmax(log_weights))
