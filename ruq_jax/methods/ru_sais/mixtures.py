"""How RU-SAIS builds and samples its mixtures: as published, and with safeguards."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.defensive import Shares, dispersed, with_defensive
from ruq_jax.markov.tempering import Temperature, at_end
from ruq_jax.problem.values import Values
from ruq_jax.results.proposals import in_whole_space
from ruq_kernels import draws, em, kmeans, resampling
from ruq_kernels import mixture as mixtures
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import log_sum, normalised

MAX_DIMENSION = 50
_LLOYD_STEPS = 8
_EM_STEPS = 3


class Draw(NamedTuple):
    """Points ``(dim, n)``, and ln(φ / q) for the density q that they came from."""

    points: Array
    log_ratio: Array


def _with_log_ratio(density: Mixture, points: Array) -> Draw:
    return Draw(points, mixtures.log_standard_normal(points) - mixtures.log_density(density, points))


def _responsibilities(mixture: Mixture, points: Array) -> Array:
    return em.responsibilities(mixtures.component_log_densities(mixture, points))[0]


@dataclasses.dataclass(frozen=True)
class Published:
    """Algorithm 1 and Eqs. 17 to 20 of the paper that ``RUSAIS`` cites.

    Attributes:
        dim: The number of standard normal variables.
        components: The number K of Gaussians in a mixture.
        samples: The points of a tempering level.
        final_samples: The points of a batch for the estimate.
    """

    dim: int
    components: int
    samples: int
    final_samples: int

    @stage
    def first_draw(self, key: Array, earlier: Mixture | None, basis: Array | None) -> tuple[Mixture, Draw]:
        """The first batch, from an earlier mixture or else the prior, and a mixture to fall back on."""
        if earlier is None:
            density = self._first_density()
        else:
            density = self._sampling_density(in_whole_space(earlier, basis), refined=False)
        points = self._sample(key, density, self.samples)
        return mixtures.centred(self.dim, self.components), _with_log_ratio(density, points)

    def _first_density(self) -> Mixture:
        return mixtures.centred(self.dim)

    def _sampling_density(self, mixture: Mixture, refined: bool) -> Mixture:
        return mixture

    @stage
    def draw(self, key: Array, mixture: Mixture, count: int, refined: bool = False) -> Draw:
        density = self._sampling_density(mixture, refined)
        return _with_log_ratio(density, self._sample(key, density, count))

    def _sample(self, key: Array, density: Mixture, count: int) -> Array:
        return mixtures.sample(key, density, count)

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

    def refine(self, mixture: Mixture, points: Array, log_weights: Array) -> Mixture:
        """One cross-entropy update, which is one step of weighted EM."""
        return em.fit(points, log_weights, _responsibilities(mixture, points), steps=1)

    def exhausted(self, values: Values, temperature: Temperature) -> Array:
        """Whether to stop tempering although few points fail."""
        return jnp.asarray(False)

    def accepts_unrefined(self, cov: Array, target_cov: Array) -> Array:
        """The paper's runs skip the refinement when the last tempered mixture already meets the target."""
        return cov <= target_cov


@dataclasses.dataclass(frozen=True)
class Safeguarded(Published):
    """The same steps, with defensive components, so that a small mode is kept and the weights stay bounded."""

    def _sample(self, key: Array, density: Mixture, count: int) -> Array:
        """Every component gets its share of the points. The COV, taken as if they were independent, errs high."""
        component_key, normal_key = jax.random.split(key)
        component = resampling.systematic(component_key, density.log_weights, count)
        return mixtures.place(density, component, draws.normal(normal_key, (self.dim, count)))

    def _first_density(self) -> Mixture:
        return mixtures.blend((0.5, mixtures.centred(self.dim)), (0.5, dispersed(self.dim)))

    def _sampling_density(self, mixture: Mixture, refined: bool) -> Mixture:
        if refined:
            return with_defensive(mixture, Shares(defensive=0.1, exploring=0.05))
        return mixtures.blend((0.8, mixture), (0.2, dispersed(self.dim)))

    def _centres(self, key: Array, points: Array, log_weights: Array) -> Array:
        # Square-rooted weights give a light mode centres of its own.
        seeds = kmeans.seed(key, points, log_weights / 2, self.components)
        return kmeans.lloyd(points, log_weights / 2, seeds, _LLOYD_STEPS // 2)

    def refine(self, mixture: Mixture, points: Array, log_weights: Array) -> Mixture:
        """A few steps of EM, with the heaviest weights capped and the covariances shrunk and then widened."""

        def regularised(found: em.Moments) -> Mixture:
            masses = found.masses**0.75  # Keeps a light component from vanishing.
            found = found._replace(masses=masses / jnp.sum(masses), covariances=em.shrunk(found).covariances)
            return em.maximum_likelihood(found)

        capped = jnp.minimum(log_weights, log_sum(log_weights) - math.log(len(log_weights)) / 2)
        fitted = em.fit(points, capped, _responsibilities(mixture, points), _EM_STEPS, to_mixture=regularised)
        # Too narrow a density raises the variance far more than too wide a one. The cost grows with the dimension.
        widening = 1 + 0.3 / math.sqrt(self.dim)
        return fitted._replace(
            factors=fitted.factors * widening, inverse_factors=fitted.inverse_factors / widening
        )

    def exhausted(self, values: Values, temperature: Temperature) -> Array:
        """A thin failure region never holds a tenth of the points, but nothing is left to temper."""
        return at_end(values, temperature)

    def accepts_unrefined(self, cov: Array, target_cov: Array) -> Array:
        """That batch also decided when tempering ends, so it would bias the estimate."""
        return jnp.asarray(False)
