"""``Auto``'s mixtures for failure and for the posterior, as a sampling density and as a result's proposals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.defensive import Shares
from ruq_jax.densities.fitting import Components, Fitted
from ruq_jax.densities.layered import Layered
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.results.proposals import Proposals
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, orthonormal
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import safe_divide


class Fit(NamedTuple):
    """The fitted mixtures.

    Attributes:
        components: For failure and, with data, for the posterior, stacked on a first axis.
        basis: That of their subspace, or None.
        rest_variance: The variance outside it.
        reach: The variance of the spherical normal that explores at the distance where failure was found.
        added: Further components for failure, at the modes that the mode search has found.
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

    def adapting_density(self) -> Layered:
        """While the fit may still be wrong, light components, wide copies and exploring all get many points."""
        return self._density(tuning.ADAPTING_POWER, Shares(tuning.ADAPTING_SHARE, tuning.ADAPTING_SHARE))

    def final_density(self, is_in_doubt: Array | bool = False) -> Layered:
        exploring = jnp.where(is_in_doubt, tuning.ADAPTING_SHARE, tuning.FINAL_EXPLORING_SHARE)
        return self._density(tuning.FINAL_POWER, Shares(tuning.FINAL_DEFENSIVE_SHARE, exploring))

    def _density(self, flattening: float, shares: Shares) -> Layered:
        parts = [part.flattened(flattening) for part in self.parts()]
        totals = (tuning.FAILURE_SHARE, 1 - tuning.FAILURE_SHARE) if len(parts) == 2 else (1,)
        parts = [part._replace(masses=total * part.masses) for total, part in zip(totals, parts, strict=True)]
        return Fitted(_joined(parts), self.basis, self.rest_variance).defensive(shares, self.reach)

    def as_proposals(self) -> Proposals:
        failure, *posterior = (part.as_mixture() for part in self.parts())
        return Proposals(failure, posterior[0] if posterior else None, self.basis)

    def posterior_only(self, sizes: Sizes) -> "Fit":
        """What another search may safely start from: the posterior's components, for failure too.

        New data or parameters can make another failure mode the larger one. Components at the old mode would give
        the weights a good effective size at once, and the search would end before it had met the new one.
        """
        if not sizes.has_data:
            return unfitted(sizes)
        components = jax.tree.map(lambda leaf: leaf.at[0].set(leaf[1]), self.components)
        return self._replace(components=components, added=None)


def _joined(parts: list[Components]) -> Components:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


@stage
def unfitted(sizes: Sizes) -> Fit:
    """Components without mass, so that only the exploring layers draw."""
    shape = (sizes.targets, sizes.components, sizes.rank)
    axes = jnp.broadcast_to(jnp.eye(sizes.rank), (*shape, sizes.rank))
    components = Components(jnp.zeros(shape[:2]), jnp.zeros(shape), axes, jnp.ones(shape))
    return Fit(
        components, jnp.eye(sizes.dim, sizes.rank) if sizes.reduced else None, jnp.ones(()), jnp.ones(())
    )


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
        return Components.of(masses, matmul(mixture.means[kept], projection.T), covariances)

    posterior = earlier.posterior or mixtures.centred(old_basis.shape[1])
    parts = [convert(mixture) for mixture in (earlier.failure, posterior)[: sizes.targets]]
    return fit._replace(components=jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts))
