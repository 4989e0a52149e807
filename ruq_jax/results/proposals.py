"""The sampling densities that a run leaves for warm starts, derivatives and posterior draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.whitening import Whitening
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul
from ruq_kernels.mixture import Mixture


def in_whole_space(mixture: Mixture, basis: Array | None) -> Mixture:
    """A mixture in a subspace, with the prior in the directions outside its basis.

    For the basis B ``(d, r)``, the means are B μ and the covariances I + B (Σ - I) Bᵀ.
    """
    if basis is None:
        return mixture
    excess = mixture.covariances - jnp.eye(basis.shape[1])[None]
    covariances = jnp.eye(basis.shape[0])[None] + matmul(matmul(basis[None], excess), basis.T[None])
    return mixtures.from_moments(mixture.log_weights, matmul(mixture.means, basis.T), covariances)


class Proposals(NamedTuple):
    """Mixtures that cover failure and the posterior.

    Attributes:
        failure: The mixture for failure.
        posterior: With data, that for the posterior.
        basis: If given, the mixtures live in the span of its orthonormal columns, and are standard normal outside it.
        elements: For a vector of limit states, each one's own mixtures and basis, stacked on a first axis.
        whitening: If given, all this is in its coordinates z, and else in standard normal space.
        is_partial: True if the run sampled from more than these mixtures, so that they alone would miss a part.
    """

    failure: Mixture
    posterior: Mixture | None = None
    basis: Array | None = None
    elements: Any = None
    whitening: Whitening | None = None
    is_partial: Any = None

    def posterior_centre(self) -> Array:
        """The mean of the posterior's heaviest component in standard normal space, or else the origin."""
        mixture = self.posterior
        if mixture is None:
            return jnp.zeros(self.failure.means.shape[1] if self.basis is None else len(self.basis))
        centre = mixture.means[jnp.argmax(mixture.log_weights), :, None]
        centre = centre if self.basis is None else matmul(self.basis, centre)
        return (centre if self.whitening is None else self.whitening.place(centre))[:, 0]

    def in_standard_space(self, components: int | None = None) -> "Proposals":
        """Without the whitening. Each component then has a full matrix, so only the heaviest may be asked for."""
        if (whitening := self.whitening) is None:
            return self

        def converted(mixture: Mixture) -> Mixture:
            if components is not None:
                heaviest = jnp.argsort(-mixture.log_weights)[:components]
                mixture = jax.tree.map(lambda leaf: leaf[heaviest], mixture)
            whole = in_whole_space(mixture, self.basis)
            # A QR factorisation keeps the digits that forming the covariance would lose on a thin posterior.
            upper = jnp.linalg.qr(jnp.swapaxes(matmul(whitening.factor[None], whole.factors), 1, 2), mode="r")
            signs = jnp.sign(jnp.diagonal(upper, axis1=1, axis2=2))
            factors = jnp.swapaxes(signs[..., None] * upper, 1, 2)
            identity = jnp.broadcast_to(jnp.eye(len(whitening.mean)), factors.shape)
            inverses = jax.scipy.linalg.solve_triangular(factors, identity, lower=True)
            means = whitening.place(whole.means.T).T
            return mixtures.Mixture(jax.nn.log_softmax(whole.log_weights), means, factors, inverses)

        posterior = self.posterior and converted(self.posterior)
        return Proposals(converted(self.failure), posterior, is_partial=self.is_partial)


@stage
def in_standard_space(proposals: Proposals) -> Proposals:
    """The heaviest components without the whitening: as many as take a few million numbers."""
    dim = 1 if proposals.whitening is None else len(proposals.whitening.mean)
    return proposals.in_standard_space(max(2**20 // dim**2, 1))
