"""Control variates from the divergence theorem.

For a vector field v, the integral of f = L φ over the region m ≤ 0 satisfies

    ∫ (v · ∇ ln f + div v) f du - ∮ (v · n) f dS = 0,

where n is the unit normal of the surface m = 0. Each ellipse's estimate of the left side has mean zero, and is
correlated with its estimate of a derivative. A mean far from zero reveals a jump of f that gradients cannot see.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.derivatives.ellipses import Proposal
from ruq_kernels.linalg import matmul
from ruq_kernels.weights import safe_divide

MOST_DIRECTIONS = 12


class ControlVariates(NamedTuple):
    """A ridge regression on c quantities of mean zero: the ``design`` matrix ``(n, 1 + c)`` and its pseudo-inverse."""

    design: Array
    inverse: Array

    @classmethod
    def of(cls, residuals: Array) -> "ControlVariates":
        design = jnp.concatenate([jnp.ones((len(residuals), 1)), residuals], axis=1)
        ridge = jnp.diag(jnp.full(design.shape[1], 1e-3 * len(design)).at[0].set(0))
        return cls(design, jnp.linalg.solve(matmul(design.T, design) + ridge, design.T))

    def apply(self, values: Array) -> Array:
        """Subtract from each row ``(n, p)`` the prediction of a leave-one-out regression, which keeps its mean."""
        coefficients = matmul(self.inverse, values)
        errors = values - matmul(self.design, coefficients)
        leverage = jnp.sum(self.design * self.inverse.T, axis=1)
        correction = (leverage - self.inverse[0]) / jnp.maximum(1 - leverage, 1e-3)
        return errors + coefficients[:1] + correction[:, None] * errors


def divergence_residuals(
    proposal: Proposal, continuous: np.ndarray, points: Array, vectors: Array, integrals: Array
) -> Array:
    """The theorem's left side ``(c, n)`` for each field and ellipse, relative to the mean size of its terms.

    The fields shift or stretch one direction, or lead outwards through every mode at once.

    Args:
        proposal: Its mixture chooses the directions.
        continuous: ``(dim,)``, the coordinates that the fields may move.
        points: ``(dim, k, n)``, k points on each of n ellipses.
        vectors: ``(dim, k, n)``, the weighted ∇ ln f at points inside, and the weighted -n on the surface.
        integrals: ``(n,)``, each ellipse's estimate of the integral of f.
    """

    def along(directions: Array, columns: Array) -> Array:
        return jnp.tensordot(directions, columns, (0, 0), precision="highest")

    mask = jnp.asarray(continuous, float)[:, None]
    shares = jnp.exp(proposal.mixture.log_weights)
    directions = mask * _main_directions(proposal)
    means = mask * proposal.lift(proposal.mixture.means.T)
    centre = jnp.sum(means * shares[None], axis=1)
    means *= jnp.sqrt(shares)[None]

    shifts = along(directions, vectors)
    stretches = shifts * along(directions, points - centre[:, None, None])
    outwards = jnp.sum(along(means, vectors) * along(means, points), axis=0, keepdims=True)
    terms = jnp.concatenate([shifts, stretches, outwards])
    lengths = jnp.sum(directions**2, axis=0)
    divergences = jnp.concatenate([jnp.zeros_like(lengths), lengths, jnp.sum(means**2)[None]])
    expansion = divergences[:, None] * integrals[None]
    sizes = jnp.sum(jnp.abs(terms), axis=1) + expansion
    return safe_divide(jnp.sum(terms, axis=1) + expansion, jnp.mean(sizes, axis=1, keepdims=True))


def _main_directions(proposal: Proposal) -> Array:
    """Orthonormal directions ``(dim, c)`` in which the mixture differs most from the prior."""
    mixture = proposal.mixture
    size = mixture.means.shape[-1]
    if size <= MOST_DIRECTIONS:
        return proposal.lift(jnp.eye(size))
    excess = mixture.covariances - jnp.eye(size)[None]
    spread = matmul(excess, excess) + mixture.means[:, :, None] * mixture.means[:, None]
    _, vectors = jnp.linalg.eigh(jnp.sum(jnp.exp(mixture.log_weights)[:, None, None] * spread, axis=0))
    return proposal.lift(vectors[:, -MOST_DIRECTIONS:])
