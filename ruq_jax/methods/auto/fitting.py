"""Fitting mixtures to weighted points, and adding the defensive components that make them a safe sampling density."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.densities.defensive import dispersed_scale
from ruq_jax.densities.layered import Layered
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.subspace import Subspace
from ruq_jax.results.proposals import Proposals
from ruq_kernels import em, kmeans, monomials
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, orthonormal, principal_axes
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import effective_count, normalised, safe_divide


class Components(NamedTuple):
    """``masses (K,)``, ``means (K, r)``, ``axes (K, r, r)`` with the narrowest first, and ``variances (K, r)``."""

    masses: Array
    means: Array
    axes: Array
    variances: Array


class Fit(NamedTuple):
    """Components for failure and, with data, for the posterior, stacked on a first axis.

    ``reach`` is the variance of the spherical normal that explores at the distance where failure was found.
    ``added`` are further components for failure, at the modes that the mode search has found.
    """

    components: Components
    basis: Array | None
    rest_variance: Array
    reach: Array
    added: Components | None = None

    def parts(self) -> list[Components]:
        """The components for failure, the added ones among them, and with data those for the posterior."""
        parts = [Components(*leaves) for leaves in zip(*self.components, strict=True)]
        if self.added is not None:
            failure = _joined([parts[0], self.added])
            parts[0] = failure._replace(masses=safe_divide(failure.masses, jnp.sum(failure.masses)))
        return parts


def _joined(parts: list[Components]) -> Components:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


class Shares(NamedTuple):
    """How a density spreads its points: the power that flattens the masses, and the defensive and exploring shares."""

    flattening: Array | float
    defensive: Array | float
    exploring: Array | float

    @classmethod
    def adapting(cls) -> "Shares":
        return cls(tuning.ADAPTING_POWER, tuning.ADAPTING_SHARE, tuning.ADAPTING_SHARE)

    @classmethod
    def final(cls) -> "Shares":
        return cls(tuning.FINAL_POWER, tuning.FINAL_DEFENSIVE_SHARE, tuning.FINAL_EXPLORING_SHARE)


def principal(masses: Array, means: Array, covariances: Array) -> Components:
    variances, axes = principal_axes(covariances)
    floor = 10 * jnp.finfo(variances.dtype).eps * variances[:, -1:] + 1e-14
    return Components(masses, means, axes, jnp.maximum(variances, floor))


def _em_steps(points: Array) -> tuple[Callable[[Array], em.Moments], Callable[[Mixture], Array]]:
    """The moments under given shares, and a mixture's log densities. Only float64 has digits for the faster way."""
    if points.dtype != jnp.float64:
        return partial(em.moments, points), partial(mixtures.component_log_densities, points=points)
    products = monomials.of(points)
    moments = partial(monomials.moments, products, dim=len(points))
    return moments, partial(monomials.component_log_densities, monomials=products)


def fit_components(key: Array, points: Array, log_weights: Array, count: int, space: Subspace) -> Components:
    """Weighted EM in the active coordinates; the others get the variance of the rest."""
    weights = normalised(log_weights)
    dim = jnp.sum(space.active).astype(float)
    centre = jnp.sum(points * weights[None], axis=1) * space.active
    points = (points - centre[:, None]) * space.active[:, None]
    moments, log_densities = _em_steps(points)
    both_active = (space.active[:, None] & space.active[None])[None]
    blur = jnp.diag(space.blur)[None]
    identity = jnp.eye(len(points))[None]

    def maximise(shares: Array) -> Mixture:
        found = em.shrunk(moments(shares), dim)
        covariances = jnp.where(both_active, found.covariances + blur, identity * space.rest_variance)
        return mixtures.from_moments(jnp.log(found.masses), found.means, covariances)

    # Where points are few for the parameters, softer responsibilities let the components of one mode merge
    # instead of fitting noise, while distinct modes stay apart.
    parameters = count * dim * (dim + 3) / 2
    firmness = jnp.maximum(
        1 / (1 + tuning.SOFTENING * parameters / jnp.maximum(effective_count(weights), 1)), tuning.SOFTEST
    )
    memberships = kmeans.seeded_memberships(key, points, log_weights, count, spread=2)
    fitted = em.iterate(
        weights, memberships, maximise, lambda model: firmness * log_densities(model), tuning.EM_STEPS
    )
    return principal(jnp.exp(fitted.log_weights), fitted.means + centre[None], fitted.covariances)


def layer_weights(fit: Fit, shares: Shares) -> Array:
    """The weights of ``as_density``."""
    flattened = [part.masses**shares.flattening for part in fit.parts()]
    totals = (tuning.FAILURE_SHARE, 1 - tuning.FAILURE_SHARE) if len(flattened) == 2 else (1,)
    masses = jnp.concatenate(
        [total * safe_divide(part, jnp.sum(part)) for total, part in zip(totals, flattened, strict=True)]
    )
    fitted = (
        (1 - shares.exploring)
        * masses.reshape(-1, 1)
        * jnp.where(jnp.arange(2) == 0, 1 - shares.defensive, shares.defensive)[None]
    )
    weights = jnp.concatenate(
        [fitted, shares.exploring * jnp.array([[tuning.DISPERSED_SHARE, 1 - tuning.DISPERSED_SHARE]])]
    )
    return weights / jnp.sum(weights)


def as_density(fit: Fit, shares: Shares, dim: int) -> Layered:
    """Each fitted component with a wider, defensive layer, and an exploring component at the origin."""
    _, means, axes, variances = _joined(fit.parts())
    rank = means.shape[1]
    # Too narrow costs far more than too wide, and a failure region's cross-section is skewed.
    narrow = variances * (1 + tuning.INFLATION * jnp.maximum(1 - variances, 0))
    # The defensive layer follows the prior's tails, unless it would then miss a thin ridge altogether.
    wide = jnp.minimum(jnp.maximum(variances, 1), tuning.DEFENSIVE_WIDTH * variances)
    rest = jnp.stack([fit.rest_variance, jnp.maximum(fit.rest_variance, 1)])
    exploring = jnp.stack([jnp.full((), dispersed_scale(dim) ** 2, float), jnp.maximum(fit.reach, 1)])
    return Layered(
        layer_weights(fit, shares),
        jnp.concatenate([means, jnp.zeros((1, rank))]),
        jnp.concatenate([axes, jnp.eye(rank)[None]]),
        jnp.concatenate(
            [jnp.stack([narrow, wide], 1), jnp.broadcast_to(exploring[None, :, None], (1, 2, rank))]
        ),
        jnp.concatenate([jnp.broadcast_to(rest, (len(means), 2)), exploring[None]]),
        fit.basis,
    )


def unfitted(sizes: Sizes) -> Fit:
    """Components without mass, so that only the exploring layers draw."""
    shape = (sizes.targets, sizes.components, sizes.rank)
    axes = jnp.broadcast_to(jnp.eye(sizes.rank), (*shape, sizes.rank))
    components = Components(jnp.zeros(shape[:2]), jnp.zeros(shape), axes, jnp.ones(shape))
    return Fit(
        components, jnp.eye(sizes.dim, sizes.rank) if sizes.reduced else None, jnp.ones(()), jnp.ones(())
    )


def posterior_only(fit: Fit, sizes: Sizes) -> Fit:
    """What a search may safely start from: the posterior's components, for failure too.

    New data or parameters can make another failure mode the larger one. Components at the old mode would give
    the weights a good effective size at once, and the search would end before it had met the new one.
    """
    if sizes.targets == 1:
        return unfitted(sizes)
    return fit._replace(components=jax.tree.map(lambda leaf: leaf.at[0].set(leaf[1]), fit.components))


def as_mixture(components: Components) -> Mixture:
    masses, means, axes, variances = components
    covariances = matmul(jnp.swapaxes(axes, -1, -2), variances[..., None] * axes)
    return mixtures.from_moments(jnp.log(masses), means, covariances)


def to_proposals(fit: Fit) -> Proposals:
    failure, *posterior = map(as_mixture, fit.parts())
    return Proposals(failure, posterior[0] if posterior else None, fit.basis)


def from_proposals(earlier: Proposals, sizes: Sizes) -> Fit:
    """An earlier run's mixtures, of any method, cut or padded to this run's components and subspace."""
    fit = unfitted(sizes)
    old_basis = jnp.eye(sizes.dim) if earlier.basis is None else earlier.basis
    projection = old_basis
    if fit.basis is not None:
        leading = earlier.failure.means.T if earlier.basis is None else earlier.basis
        basis = orthonormal(jnp.concatenate([leading, fit.basis], axis=1)[:, : sizes.rank])
        fit = fit._replace(basis=basis)
        projection = matmul(basis.T, old_basis)

    def convert(mixture: Mixture) -> Components:
        count = len(mixture.means)
        kept = jnp.argsort(-mixture.log_weights)[jnp.arange(sizes.components) % count]
        excess = mixture.covariances[kept] - jnp.eye(old_basis.shape[1])[None]
        covariances = jnp.eye(sizes.rank)[None] + matmul(matmul(projection[None], excess), projection.T[None])
        masses = jnp.where(jnp.arange(sizes.components) < count, jnp.exp(mixture.log_weights[kept]), 0)
        return principal(masses, matmul(mixture.means[kept], projection.T), covariances)

    posterior = earlier.posterior or mixtures.centred(old_basis.shape[1])
    parts = [convert(mixture) for mixture in (earlier.failure, posterior)[: sizes.targets]]
    return fit._replace(components=jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts))
