"""How RU-SAIS builds and samples its mixtures: as published, and with safeguards."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax.families.defensive import borrowed, dispersed, wide_twins
from ruq_jax.methods.tempering import Temperature, at_end
from ruq_jax.problem.integrand import Values
from ruq_kernels import em, kmeans
from ruq_kernels import mixture as mixtures
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import normalised

MAX_DIMENSION = 50
_LLOYD_STEPS = 8


class Draw(NamedTuple):
    """Points, and ln(φ / q) for the density q that they came from."""

    points: Array
    log_ratio: Array


def _draw_from(key: Array, density: Mixture, count: int) -> Draw:
    points = mixtures.sample(key, density, count)
    return Draw(points, mixtures.log_standard_normal(points) - mixtures.log_density(density, points))


@dataclasses.dataclass(frozen=True)
class Published:
    """The paper's Algorithm 1 and Eqs. 17 to 20."""

    dim: int
    components: int
    samples: int
    final_samples: int

    def first_draw(self, key: Array, earlier: Mixture | None, basis: Array | None) -> tuple[Mixture, Draw]:
        """The first batch, from an earlier mixture or else the prior, and a mixture to fall back on."""
        density = (
            self._opening() if earlier is None else self._covering(borrowed(earlier, basis), refined=False)
        )
        return mixtures.centred(self.dim, self.components), _draw_from(key, density, self.samples)

    def _opening(self) -> Mixture:
        return mixtures.centred(self.dim)

    def _covering(self, mixture: Mixture, refined: bool) -> Mixture:
        return mixture

    def draw(self, key: Array, mixture: Mixture, count: int, refined: bool = False) -> Draw:
        return _draw_from(key, self._covering(mixture, refined), count)

    def _centres(self, key: Array, points: Array, log_weights: Array) -> Array:
        seeds = kmeans.seed(key, points, log_weights, self.components)
        return kmeans.lloyd(points, log_weights, seeds, _LLOYD_STEPS)

    def construct(self, key: Array, points: Array, log_weights: Array) -> Mixture:
        """Equal components at the K-means centres, each with the sample's variances, capped at one."""
        weights = normalised(log_weights)[None]
        mean = jnp.sum(weights * points, axis=1, keepdims=True)
        variances = jnp.sum(weights * (points - mean) ** 2, axis=1)
        scales = jnp.sqrt(jnp.clip(variances, jnp.finfo(points.dtype).eps ** 2, 1))
        equal = jnp.full(self.components, -math.log(self.components), float)
        return mixtures.from_scales(equal, self._centres(key, points, log_weights), scales[None])

    def _maximise(self, found: em.Moments) -> Mixture:
        return em.maximum_likelihood(found)

    def refine(self, mixture: Mixture, points: Array, log_weights: Array) -> Mixture:
        """One cross-entropy update, which is one step of weighted EM."""
        assignment, _ = em.responsibilities(mixtures.component_log_densities(mixture, points))
        return em.fit(points, log_weights, assignment, steps=1, to_mixture=self._maximise)

    def exhausted(self, values: Values, temperature: Temperature) -> Array:
        """Whether to stop tempering although few points fail."""
        return jnp.asarray(False)

    def accepts_unrefined(self, cov: Array, target_cov: float) -> Array:
        """The paper's runs skip the refinement when the last tempered mixture already meets the target."""
        return cov <= target_cov


@dataclasses.dataclass(frozen=True)
class Safeguarded(Published):
    """The same steps, sampled with enough spread that a small mode survives and the weights stay bounded."""

    def _opening(self) -> Mixture:
        return mixtures.blend((0.5, mixtures.centred(self.dim)), (0.5, dispersed(self.dim)))

    def _covering(self, mixture: Mixture, refined: bool) -> Mixture:
        if refined:
            return mixtures.blend((0.8, mixture), (0.17, wide_twins(mixture)), (0.03, dispersed(self.dim)))
        return mixtures.blend((0.8, mixture), (0.2, dispersed(self.dim)))

    def _centres(self, key: Array, points: Array, log_weights: Array) -> Array:
        # Square-rooted weights give a light mode centres of its own.
        seeds = kmeans.seed(key, points, log_weights / 2, self.components)
        return kmeans.lloyd(points, log_weights, seeds, _LLOYD_STEPS // 2)

    def _maximise(self, found: em.Moments) -> Mixture:
        """Shrink covariances that rest on few points, and keep light components alive."""
        masses = found.masses**0.75
        found = em.shrunk(found)
        return em.maximum_likelihood(found._replace(masses=masses / jnp.sum(masses)))

    def exhausted(self, values: Values, temperature: Temperature) -> Array:
        """A thin failure region never holds a tenth of the points, but nothing is left to temper."""
        return at_end(values, temperature)

    def accepts_unrefined(self, cov: Array, target_cov: float) -> Array:
        """That batch also decided when tempering ends, so it would bias the estimate."""
        return jnp.asarray(False)
