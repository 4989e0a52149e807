"""One Gaussian, and Gaussian mixtures, fitted to weighted points (Geyer et al. 2019, sections 3 and 4)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.densities.defensive import with_defensive
from ruq_jax.densities.family import Family, Purpose, condensed
from ruq_jax.tree import require_count
from ruq_kernels import dbscan, em, kmeans
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import effective_size, normalised, safe_divide

_MAX_DIMENSION = 100
_CLUSTER_POINTS = 256
_MAX_CLUSTERS = 6
_RADIUS_OVER_SPREAD = 0.25
_CORE_SHARE = 0.02
_EM_STEPS = 20
_EM_TOLERANCE = 3e-3


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Gaussians(Family):
    """Densities that are a ``Mixture``: the fitted components, then any defensive ones and the dispersed one."""

    @property
    def _slots(self) -> int:
        return 1

    def sample(self, key: Array, density: Mixture, count: int) -> Array:
        return mixtures.sample(key, density, count)

    def log_ratio(self, density: Mixture, points: Array) -> Array:
        return mixtures.log_standard_normal(points) - mixtures.log_density(density, points)

    def component_count(self, density: Mixture) -> Array:
        return jnp.sum(density.log_weights[: self._slots] > -jnp.inf)

    def as_mixture(self, density: Mixture) -> Mixture:
        return density

    def _maximise(self, found: em.Moments) -> Mixture:
        """The M-step. Safeguarded, a covariance from under two points a parameter is shrunk towards the prior's."""
        if self.safeguarded:
            dim = found.means.shape[-1]
            shrinkage = jnp.maximum(1 - found.counts / (dim * (dim + 3)), 0)[:, None, None]
            found = found._replace(
                covariances=(1 - shrinkage) * found.covariances + shrinkage * jnp.eye(dim)[None]
            )
        return em.maximum_likelihood(found)


def _standard(dim: int, slots: int) -> Mixture:
    """The prior in the first slot, and the others masked."""
    if dim > _MAX_DIMENSION:
        raise ValueError(
            f"A Gaussian has a full covariance, which cannot be fitted for {dim} variables (at most "
            f"{_MAX_DIMENSION}). Use ruq.VonMisesFisherMixture() as the family, or SubsetSimulation or Auto."
        )
    return mixtures.centred(dim, slots)._replace(log_weights=jnp.log(jnp.arange(slots) == 0).astype(float))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gaussian(_Gaussians):
    """One Gaussian with the weighted sample's mean and full covariance.

        μ = Σᵢ wᵢ uᵢ,    Σ = Σᵢ wᵢ (uᵢ - μ)(uᵢ - μ)ᵀ,    for weights that sum to one

    It spreads over several failure modes at a low cost, and suits up to about 20 variables.

    Source: Geyer, Papaioannou and Straub (2019), "Cross entropy-based importance sampling using Gaussian
    densities revisited", Structural Safety 76, 15-27.

    Args:
        safeguarded: Draw about a quarter of the points from a defensive component with no variance below the
            prior's, without which the levels stall on a plane, and a tenth from a wide normal at the origin.

    Example:
        >>> method = ruq.CrossEntropy(family=ruq.Gaussian())
        >>> bool(ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem, method).ok)
        True
    """

    def prior(self, dim: int) -> Mixture:
        return _standard(dim, 3 if self.safeguarded else 1)

    def fit(
        self, key: Array, previous: Mixture, points: Array, log_weights: Array, purpose: Purpose
    ) -> Mixture:
        fitted = self._maximise(em.moments(points, normalised(log_weights)[None]))
        return with_defensive(fitted, purpose.shares) if self.safeguarded else fitted


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianMixture(_Gaussians):
    """A Gaussian mixture, fitted by weighted expectation-maximisation (EM).

        q = Σₖ πₖ N(μₖ, Σₖ),    γᵢₖ = πₖ N(uᵢ; μₖ, Σₖ) / q(uᵢ)

    Each step gives component k the mass, mean and covariance of the points with the weights wᵢ γᵢₖ.

    Source: Geyer, Papaioannou and Straub (2019), "Cross entropy-based importance sampling using Gaussian
    densities revisited", Structural Safety 76, 15-27. For ``one_step``, Kurtz and Song (2013),
    "Cross-entropy-based adaptive importance sampling using Gaussian mixture", Structural Safety 42, 35-44.

    Args:
        components: Their number. By default weighted DBSCAN finds up to six at each level, among at most 256
            points that stand for the sample. Its radius is a quarter of their root-mean-square distance from their
            mean, and a core point has 2 % of the weight within it.
        one_step: Seek clusters at the first level only, and take one EM step a level from the mixture before it.
        safeguarded: Add the wide components of ``Gaussian``, and favour light components. Without that the mixture
            tends to lose its smaller modes.

    Example:
        >>> method = ruq.ImprovedCrossEntropy(family=ruq.GaussianMixture())
        >>> bool(ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem, method).ok)
        True
    """

    components: int | None = None
    one_step: bool = False

    def __post_init__(self) -> None:
        if self.components is not None:
            require_count(self.components, "components")

    @property
    def _slots(self) -> int:
        return self.components or _MAX_CLUSTERS

    def prior(self, dim: int) -> Mixture:
        return _standard(dim, 2 * self._slots + 1 if self.safeguarded else self._slots)

    def fit(
        self, key: Array, previous: Mixture, points: Array, log_weights: Array, purpose: Purpose
    ) -> Mixture:
        dim = points.shape[0]
        thin_key, cluster_key = jax.random.split(key)
        enough = max(1000, 4 * dim * (dim + 3))
        points, log_weights = condensed(thin_key, points, log_weights, min(2 * purpose.support, enough))
        memberships = self._first_memberships(cluster_key, points, log_weights, purpose)
        if self.one_step:
            fitted = jax.tree.map(lambda leaf: leaf[: self._slots], previous)
            inherited, _ = em.responsibilities(mixtures.component_log_densities(fitted, points))
            memberships = jnp.where(jnp.all(previous.means == 0), memberships, inherited)
        steps = 1 if self.one_step else _EM_STEPS
        fitted = em.fit(points, log_weights, memberships, steps, _EM_TOLERANCE, self._maximise)
        if not self.safeguarded:
            return fitted
        flattened = fitted._replace(log_weights=jnp.log(normalised(0.75 * fitted.log_weights)))
        return with_defensive(flattened, purpose.shares)

    def _first_memberships(self, key: Array, points: Array, log_weights: Array, purpose: Purpose) -> Array:
        """The memberships ``(K, n)`` from which EM starts: by DBSCAN, or by k-means++ seeds if K is given."""
        dim = points.shape[0]
        sample_size = effective_size(log_weights)
        # Square-rooted weights give a light mode a cluster of its own.
        log_weights = log_weights / 2 if self.safeguarded else log_weights
        if self.components is not None:
            return kmeans.seeded_memberships(key, points, log_weights, self.components)
        centres, found = _cluster_centres(*condensed(key, points, log_weights, _CLUSTER_POINTS))
        if self.safeguarded and purpose.follows_shape:
            centres = jnp.where(found[:, None], centres, kmeans.seed(key, points, log_weights, _MAX_CLUSTERS))
            found |= jnp.arange(1, _MAX_CLUSTERS + 1) <= sample_size / (4 * dim * (dim + 3))
        # A missing cluster is put where no point is nearest to it.
        return kmeans.memberships(points, jnp.where(found[:, None], centres, 1e9))


def _cluster_centres(points: Array, log_weights: Array) -> tuple[Array, Array]:
    """The centres of mass of DBSCAN's heaviest clusters, and which exist. If all is noise there is one."""
    weights = normalised(log_weights)
    mean = jnp.sum(points * weights[None], axis=1, keepdims=True)
    radius = _RADIUS_OVER_SPREAD * jnp.sqrt(jnp.sum(weights * squared_norm(points - mean)))
    labels = dbscan.labels(points, log_weights, radius, _CORE_SHARE)
    shares = dbscan.heaviest(labels, log_weights, _MAX_CLUSTERS) * weights[None]
    masses = jnp.sum(shares, axis=1)
    return safe_divide(matmul(shares, points.T), masses[:, None]), (masses > 0).at[0].set(True)
