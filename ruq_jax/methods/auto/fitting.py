"""Fitting mixtures to weighted points, and dressing them as a safe sampling density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.families.defensive import dispersed_scale
from ruq_jax.families.layered import Layered
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.result import Proposals
from ruq_kernels import em, kmeans
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import safe_divide

_EM_STEPS = 5
_FAILURE_SHARE = 0.65  # Its integrand has a jump, so it needs more of the points than the evidence.


class Components(NamedTuple):
    """``masses (K,)``, ``means (K, r)``, ``axes (K, r, r)`` with the narrowest first, and their ``variances (K, r)``."""

    masses: Array
    means: Array
    axes: Array
    variances: Array


class Fit(NamedTuple):
    """Components for failure and, with data, for the posterior, stacked on a first axis.

    ``reach`` is the variance of the spherical normal that explores at the distance where failure was found.
    """

    components: Components
    basis: Array | None
    rest_variance: Array
    reach: Array


class Shares(NamedTuple):
    """How a density spreads its points: the power that flattens the masses, and the share of each kind of layer."""

    flattening: float
    layers: tuple[float, float, float]
    exploring: Array | float


ADAPTING = Shares(0.5, (0.6, 0.2, 0.2), 0.2)
ESTIMATING = Shares(0.75, (0.7, 0.2, 0.1), 0.04)


def _principal(masses: Array, means: Array, covariances: Array) -> Components:
    variances, axes = jnp.linalg.eigh(covariances)
    floor = 10 * jnp.finfo(variances.dtype).eps * variances[:, -1:] + 1e-14
    return Components(masses, means, jnp.swapaxes(axes, -1, -2), jnp.maximum(variances, floor))


def fit_components(
    key: Array, points: Array, log_weights: Array, count: int, active: Array, rest_variance: Array
) -> Components:
    """Weighted EM in the ``active`` coordinates; the others get ``rest_variance``."""
    points = points * active[:, None]
    both_active = (active[:, None] & active[None])[None]
    padding = jnp.eye(len(active))[None] * rest_variance

    def regularised(found: em.Moments) -> Mixture:
        covariances = jnp.where(both_active, em.shrunk(found, jnp.sum(active)).covariances, padding)
        return mixtures.from_moments(jnp.log(found.masses), found.means, covariances)

    # Square-rooted weights give a light mode a centre of its own.
    centres = kmeans.seed(key, points, log_weights / 2, count)
    fitted = em.fit(points, log_weights, kmeans.memberships(points, centres), _EM_STEPS, to_mixture=regularised)
    return _principal(jnp.exp(fitted.log_weights), fitted.means, fitted.covariances)


def as_density(fit: Fit, shares: Shares, dim: int) -> Layered:
    """The fitted components in three widths, and one at the origin whose layers explore."""
    masses = fit.components.masses**shares.flattening
    masses = safe_divide(masses, jnp.sum(masses, axis=1, keepdims=True))
    if len(masses) == 2:
        masses = masses * jnp.array([[_FAILURE_SHARE], [1 - _FAILURE_SHARE]])
    _, means, axes, variances = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), fit.components)
    rank = means.shape[1]
    # No variance below the prior's: otherwise the weights grow without bound along its tails.
    widest = jnp.maximum(variances, 1)
    layers = jnp.stack([variances, jnp.minimum(4 * variances, widest), widest], axis=1)
    rest = jnp.stack([fit.rest_variance, fit.rest_variance, jnp.maximum(fit.rest_variance, 1)])
    wide = dispersed_scale(dim) ** 2
    explorers = jnp.stack([jnp.ones(()), jnp.full((), wide, float), jnp.maximum(fit.reach, wide)])
    fitted_weights = (1 - shares.exploring) * masses.reshape(-1, 1) * jnp.array([shares.layers])
    weights = jnp.concatenate([fitted_weights, shares.exploring * jnp.array([[0.2, 0.4, 0.4]])])
    return Layered(
        weights / jnp.sum(weights),
        jnp.concatenate([means, jnp.zeros((1, rank))]),
        jnp.concatenate([axes, jnp.eye(rank)[None]]),
        jnp.concatenate([layers, jnp.broadcast_to(explorers[None, :, None], (1, 3, rank))]),
        jnp.concatenate([jnp.broadcast_to(rest, (len(means), 3)), explorers[None]]),
        fit.basis,
    )


def unfitted(sizes: Sizes) -> Fit:
    """Components without mass, so that only the exploring layers draw."""
    shape = (sizes.targets, sizes.components, sizes.rank)
    axes = jnp.broadcast_to(jnp.eye(sizes.rank), (*shape, sizes.rank))
    components = Components(jnp.zeros(shape[:2]), jnp.zeros(shape), axes, jnp.ones(shape))
    return Fit(components, jnp.eye(sizes.dim, sizes.rank) if sizes.reduced else None, jnp.ones(()), jnp.ones(()))


def as_mixture(components: Components) -> Mixture:
    masses, means, axes, variances = components
    covariances = matmul(jnp.swapaxes(axes, -1, -2), variances[..., None] * axes)
    return mixtures.from_moments(jnp.log(masses), means, covariances)


def to_proposals(fit: Fit) -> Proposals:
    stacked = jax.vmap(as_mixture)(fit.components)
    failure, posterior = (jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in (0, -1))
    return Proposals(failure, posterior if len(stacked.means) == 2 else None, fit.basis)


def from_proposals(earlier: Proposals, sizes: Sizes) -> Fit:
    """An earlier run's mixtures, of any method, cut or padded to this run's components and subspace."""
    fit = unfitted(sizes)
    old_basis = jnp.eye(sizes.dim) if earlier.basis is None else earlier.basis
    projection = old_basis
    if fit.basis is not None:
        leading = earlier.failure.means.T if earlier.basis is None else earlier.basis
        basis = jnp.linalg.qr(jnp.concatenate([leading, fit.basis], axis=1)[:, : sizes.rank])[0]
        fit, projection = fit._replace(basis=basis), matmul(basis.T, old_basis)

    def convert(mixture: Mixture) -> Components:
        count = len(mixture.means)
        kept = jnp.argsort(-mixture.log_weights)[jnp.arange(sizes.components) % count]
        excess = mixture.covariances[kept] - jnp.eye(old_basis.shape[1])[None]
        covariances = jnp.eye(sizes.rank)[None] + matmul(matmul(projection[None], excess), projection.T[None])
        masses = jnp.where(jnp.arange(sizes.components) < count, jnp.exp(mixture.log_weights[kept]), 0)
        return _principal(masses, matmul(mixture.means[kept], projection.T), covariances)

    posterior = earlier.posterior or mixtures.centred(old_basis.shape[1])
    parts = [convert(mixture) for mixture in (earlier.failure, posterior)[: sizes.targets]]
    return fit._replace(components=jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts))
