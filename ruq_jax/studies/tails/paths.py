"""A sampling density for a whole range of levels, from the mixtures that ``Auto`` has fitted at one of them.

Let N₀ be a normal with the posterior's moments, which without data is the prior. A component N₁ of the failure mixture
is moved along the path from N₀ through N₁ and beyond. At the fraction t of the way its mean and its precision are

    μ₀ + t (μ₁ - μ₀),    Σ₀⁻¹ + min(t, 1) (Σ₁⁻¹ - Σ₀⁻¹).

The mean of a standard normal beyond β is m(β) = φ(β) / Φ(-β), so the copy for the reliability index β has
t = m(β) / m(β₁). The precision across a curved surface also grows in proportion to that distance.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.defensive import Shares
from ruq_jax.densities.fitting import Components, Fitted
from ruq_jax.densities.proposal import Proposal
from ruq_jax.densities.whitening import InFrame
from ruq_jax.results.proposals import Proposals
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import cholesky_and_inverse, matmul
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import normalised

COPIES = 8
# Of the points, for the posterior itself. It gives the top of the curve, and the sum by which all of it is divided.
POSTERIOR_SHARE = 0.15
_SHARES = Shares(tuning.FINAL_DEFENSIVE_SHARE, tuning.FINAL_EXPLORING_SHARE)
# Flattens the components' masses, since a mode that is light at one level may be the heaviest at another.
_MASS_POWER = 0.5
# Of the distance between two copies. With this standard deviation along the path their sum is nearly even.
_SMOOTHING = 0.6


def path_fractions(beta: float, first_beta: float, last_beta: float) -> Any:
    """The t of copies that fill this range of reliability indices, for a mixture that was fitted at ``beta``."""
    first, last, own = map(_mean_beyond, (first_beta, last_beta, beta))
    return as_floats(np.linspace(first, last, COPIES) / own)


def _mean_beyond(beta: float) -> float:
    return np.exp(-(beta**2) / 2 - scipy.special.log_ndtr(-beta)) / np.sqrt(2 * np.pi)


@stage
def along_paths(proposals: Proposals, fractions: Array) -> Proposal:
    """The defensive mixture of the posterior's components and of the failure components at these fractions."""
    posterior = proposals.posterior or mixtures.centred(proposals.failure.means.shape[1])
    own = Components.of(
        POSTERIOR_SHARE * normalised(posterior.log_weights), posterior.means, posterior.covariances
    )
    copies = _copies(posterior, proposals.failure, fractions)
    copies = copies._replace(masses=(1 - POSTERIOR_SHARE) * copies.masses)
    components = jax.tree.map(lambda *parts: jnp.concatenate(parts), own, copies)
    density = Fitted(components, proposals.basis, jnp.ones(())).defensive(_SHARES)
    return density if proposals.whitening is None else InFrame(proposals.whitening.invertible(), density)


def as_floats(values: Any) -> Any:
    """In the working precision, as a stage takes them."""
    return np.asarray(values, jnp.result_type(float))


def moments(mixture: Mixture) -> tuple[Array, Array]:
    """The mean and the covariance of the whole mixture."""
    masses = normalised(mixture.log_weights)
    mean = jnp.sum(masses[:, None] * mixture.means, axis=0)
    offsets = mixture.means - mean[None]
    return mean, jnp.sum(masses[:, None, None] * (mixture.covariances + _outer(offsets)), axis=0)


def _copies(posterior: Mixture, failure: Mixture, fractions: Array) -> Components:
    centre, covariance = moments(posterior)
    start = _inverse(covariance[None])
    end = matmul(jnp.swapaxes(failure.inverse_factors, -1, -2), failure.inverse_factors)
    paths = failure.means - centre[None]
    masses = normalised(_MASS_POWER * failure.log_weights) / len(fractions)
    between_copies = _outer(_SMOOTHING * (fractions[1] - fractions[0]) * paths)

    def at(fraction: Array) -> tuple[Array, Array, Array]:
        precisions = start + jnp.minimum(fraction, 1) * (end - start)
        return masses, centre[None] + fraction * paths, _inverse(precisions) + between_copies

    return Components.of(*(part.reshape(-1, *part.shape[2:]) for part in jax.vmap(at)(fractions)))


def _inverse(matrices: Array) -> Array:
    inverse_factors = cholesky_and_inverse(matrices)[1]
    return matmul(jnp.swapaxes(inverse_factors, -1, -2), inverse_factors)


def _outer(rows: Array) -> Array:
    return rows[:, :, None] * rows[:, None]
