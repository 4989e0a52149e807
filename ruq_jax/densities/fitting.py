"""Fitting a Gaussian mixture to weighted points, and making a safe sampling density of it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities import subspace
from ruq_jax.densities.defensive import Shares, defensive_variances, dispersed_scale
from ruq_jax.densities.layered import Layered
from ruq_jax.densities.subspace import Subspace
from ruq_kernels import em, kmeans, monomials
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, principal_axes
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import normalised, safe_divide

FITTED_POINTS = 2048  # Enough for a fit, however many points there are.


class Components(NamedTuple):
    """K normals in r variables, by their principal axes.

    Attributes:
        masses: ``(K,)``, which add up to one, or to zero if nothing was fitted.
        means: ``(K, r)``.
        axes: ``(K, r, r)``, one a row, with the narrowest first.
        variances: ``(K, r)``, along the axes.
    """

    masses: Array
    means: Array
    axes: Array
    variances: Array

    @classmethod
    def of(cls, masses: Array, means: Array, covariances: Array) -> "Components":
        variances, axes = principal_axes(covariances)
        # Rounding can make the least eigenvalue of a thin ridge negative.
        floor = 10 * jnp.finfo(variances.dtype).eps * variances[:, -1:] + 1e-14
        return cls(masses, means, axes, jnp.maximum(variances, floor))

    def flattened(self, power: float) -> "Components":
        """With masses in proportion to this power of theirs, so that light modes get more than their share."""
        masses = self.masses**power
        return self._replace(masses=safe_divide(masses, jnp.sum(masses)))

    def as_mixture(self) -> Mixture:
        covariances = matmul(jnp.swapaxes(self.axes, -1, -2), self.variances[..., None] * self.axes)
        return mixtures.from_moments(jnp.log(self.masses), self.means, covariances)


def fit_components(key: Array, log_weights: Array, count: int, space: Subspace) -> Components:
    """``count`` components by weighted EM, for the points whose coordinates the subspace holds.

    EM runs in the active coordinates, and the others get the variance of the rest.
    """
    weights = normalised(log_weights)
    dim = jnp.sum(space.active).astype(float)
    # Moments about the centre keep their digits, however far out the points lie.
    centre = jnp.sum(space.coordinates * weights[None], axis=1) * space.active
    points = (space.coordinates - centre[:, None]) * space.active[:, None]
    moments, log_densities = _em_steps(points)
    both_active = (space.active[:, None] & space.active[None])[None]
    identity = jnp.eye(len(points))[None]

    def maximise(shares: Array) -> Mixture:
        found = em.shrunk(moments(shares), dim)
        covariances = jnp.where(both_active, found.covariances, identity * space.rest_variance)
        return mixtures.from_moments(jnp.log(found.masses), found.means, covariances)

    memberships = kmeans.seeded_memberships(key, points, log_weights, count, spread=2)
    fitted = em.iterate(weights, memberships, maximise, log_densities, tuning.EM_STEPS)
    return Components.of(jnp.exp(fitted.log_weights), fitted.means + centre[None], fitted.covariances)


def _em_steps(points: Array) -> tuple[Callable[[Array], em.Moments], Callable[[Mixture], Array]]:
    """The moments under given shares, and a mixture's log densities.

    The faster way goes through the products of all pairs of coordinates. Only float64 has the digits for that, and
    only a subspace's worth of coordinates the memory.
    """
    if points.dtype != jnp.float64 or len(points) > subspace.LARGEST_RANK:
        return partial(em.moments, points), partial(mixtures.component_log_densities, points=points)
    products = monomials.of(points)
    moments = partial(monomials.moments, products, dim=len(points))
    return moments, partial(monomials.component_log_densities, monomials=products)


class Fitted(NamedTuple):
    """Components in the span of a ``basis (d, r)``, or None for the whole space, and the variance outside it."""

    components: Components
    basis: Array | None
    rest_variance: Array

    @property
    def dim(self) -> int:
        return self.components.means.shape[-1] if self.basis is None else len(self.basis)

    def defensive(self, shares: Shares, reach: Array | float = 1.0) -> Layered:
        """The defensive mixture. Half of its exploring points have the variance ``reach``, if that exceeds one."""
        masses, means, axes, variances = self.components
        rank = means.shape[1]
        # Too narrow costs far more than too wide, and a failure region's cross-section is skewed.
        narrow = variances * (1 + tuning.INFLATION * jnp.maximum(1 - variances, 0))
        # A copy as wide as the prior would miss a thin ridge altogether.
        wide = jnp.minimum(defensive_variances(variances), tuning.DEFENSIVE_WIDTH * variances)
        rest = jnp.stack([self.rest_variance, defensive_variances(self.rest_variance)])
        exploring = jnp.stack([jnp.full((), dispersed_scale(self.dim) ** 2, float), jnp.maximum(reach, 1.0)])
        of_exploring = jnp.full((1, 2), shares.exploring / 2, float)
        weights = jnp.concatenate([shares.of_copies(masses), of_exploring])
        return Layered(
            weights=weights / jnp.sum(weights),  # Without a fit, all points explore.
            means=jnp.concatenate([means, jnp.zeros((1, rank))]),
            axes=jnp.concatenate([axes, jnp.eye(rank)[None]]),
            variances=jnp.concatenate(
                [jnp.stack([narrow, wide], 1), jnp.broadcast_to(exploring[None, :, None], (1, 2, rank))]
            ),
            rest_variances=jnp.concatenate([jnp.broadcast_to(rest, (len(means), 2)), exploring[None]]),
            basis=self.basis,
        )


@stage
def fit_mixture(key: Array, points: Any, log_weights: Any, count: int, rank: int) -> Fitted:
    """``count`` components for weighted columns, in the ``rank`` directions that differ most from the prior."""
    space_key, fit_key = jax.random.split(key)
    space = subspace.whole(points)
    if rank < len(points):
        space = subspace.find(space_key, points, normalised(log_weights), rank, None, len(log_weights))
    return Fitted(fit_components(fit_key, log_weights, count, space), space.basis, space.rest_variance)


def resampled(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``FITTED_POINTS`` columns with their log weights, so that any number of points shares one compiled fit.

    They come from systematic resampling on the host. Copies are merged, and the rest is weightless padding.
    """
    cumulative = np.cumsum(weights)
    positions = (np.arange(FITTED_POINTS) + 0.5) / FITTED_POINTS * cumulative[-1]
    chosen, copies = np.unique(np.searchsorted(cumulative, positions), return_counts=True)
    padding = (0, FITTED_POINTS - len(chosen))
    log_weights = np.pad(np.log(copies / FITTED_POINTS), padding, constant_values=-np.inf)
    return points[:, np.pad(chosen, padding, "edge")].astype(float), log_weights
