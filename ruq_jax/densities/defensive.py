"""The defensive mixture: wide components that bound the importance weights, and reach what a fit has missed.

    q = (1 - ε) Σₖ πₖ [(1 - δ) N(μₖ, Σₖ) + δ N(μₖ, Σₖ')] + ε N(0, s² I)

A fitted normal is narrow across the failure surface, and a variance below 1/2 gives the weights φ / q an infinite
variance. So each component has a defensive copy, whose variances are raised to the prior's. An exploring normal at
the origin can find modes that the fit has lost.

Source: Hesterberg (1995), "Weighted average importance sampling and defensive mixture distributions",
Technometrics 37, 185-194.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, principal_axes
from ruq_kernels.mixture import Mixture

_LARGEST_STACK = 20_000


class Shares(NamedTuple):
    """How a defensive mixture spreads its points.

    Attributes:
        defensive: δ.
        exploring: ε.
    """

    defensive: Any
    exploring: Any

    def of_copies(self, masses: Array) -> Array:
        """The weights ``(K, 2)`` of each component and of its defensive copy, for masses that add up to one."""
        split = jnp.where(jnp.arange(2) == 0, 1 - self.defensive, self.defensive)
        return (1 - self.exploring) * masses[:, None] * split[None]


def dispersed_scale(dim: int) -> float:
    """s. It falls with the dimension, or the weights would degenerate."""
    return 1 + min(1.6, 3.2 / dim)


def dispersed(dim: int) -> Mixture:
    """The exploring normal."""
    return mixtures.centred(dim, scale=dispersed_scale(dim))


def defensive_variances(variances: Array) -> Array:
    """Along the principal axes. A smooth floor would also widen the many directions that play no part in failure."""
    return jnp.maximum(variances, 1)


def _copies(mixture: Mixture) -> Mixture:
    variances, axes = principal_axes(mixture.covariances)
    covariances = matmul(jnp.swapaxes(axes, -1, -2), defensive_variances(variances)[..., None] * axes)
    return mixtures.from_moments(mixture.log_weights, mixture.means, covariances)


def with_defensive(mixture: Mixture, shares: Shares, main: Mixture | None = None) -> Mixture:
    """q, with the fitted components first. A ``main`` mixture takes their place, but not that of their copies."""
    count, dim = mixture.means.shape
    if count * dim**3 < _LARGEST_STACK:
        copies = _copies(mixture)
    else:
        # jaxlib shares a large stack of matrices among XLA's threads, and waits for them on one. Two stacks in one
        # program, as for failure and the posterior, can so leave two cores waiting for each other.
        each = jax.lax.map(_copies, jax.tree.map(lambda leaf: leaf[:, None], mixture))
        copies = jax.tree.map(lambda leaf: leaf[:, 0], each)
    of_main, of_copies = shares.of_copies(jnp.ones(1))[0]
    exploring = dispersed(dim)
    return mixtures.blend((of_main, main or mixture), (of_copies, copies), (shares.exploring, exploring))
