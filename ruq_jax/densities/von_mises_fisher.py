"""Mixtures of von Mises-Fisher directions (Wang and Song 2016), with a fixed, a χ or a fitted radius."""

import dataclasses
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ruq_jax.densities.family import Family, Purpose, condensed
from ruq_jax.tree import require_count
from ruq_kernels import em, kmeans, resampling, spherical
from ruq_kernels.bisection import bisect
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.mixture import log_sum_components
from ruq_kernels.weights import effective_size, normalised, safe_divide

_FIXED_RADIUS_DIMENSIONS = 100
_SEEDED_DIMENSIONS = 10
_EM_STEPS = 12
_EM_TOLERANCE = 3e-3
# Caps on the concentration and the shape, below which float32 still resolves the density.
_MOST_CONCENTRATED = 1e4


class Components(NamedTuple):
    """The parameters of K components. The prior has κ = 0, m = d / 2 and Ω = d.

    Attributes:
        log_weights: ln π ``(K,)``.
        axes: The unit mean directions μ ``(K, d)``.
        concentrations: κ.
        shapes: The shape m of the squared radius, which is Gamma distributed.
        mean_squares: Its mean Ω.
    """

    log_weights: Array
    axes: Array
    concentrations: Array
    shapes: Array
    mean_squares: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class VonMisesFisherMixture(Family):
    """A mixture of directions and radii, which has few parameters and so serves for hundreds of variables.

        u = r a,    q(r, a) = Σₖ πₖ Nakagami(r; mₖ, Ωₖ) vMF(a; μₖ, κₖ),    vMF(a; μ, κ) ∝ exp(κ μ · a)

    It is fitted by weighted expectation-maximisation, with κ = ξ (d - ξ²) / (1 - ξ²) for a mean direction of
    length ξ.

    Source: Wang and Song (2016), "Cross-entropy-based adaptive importance sampling using von Mises-Fisher mixture
    for high dimensional reliability analysis", Structural Safety 59, 42-52.

    Args:
        components: K, which should be at least the number of failure modes.
        radius: ``"nakagami"``, fitted for each component (Papaioannou et al. 2019), which works for few variables
            too; ``"chi"``, the prior's own; or ``"fixed"`` at √d. The last estimates the failed share of one
            sphere, which only approaches Pf as d grows (11 % low for β = 3.5 and d = 300), so its result has no
            interval.
        safeguarded: Correct each concentration for the noise of its axis, even out weights that rest on few
            points, add defensive components, and draw a tenth of the directions uniformly.

    Example:
        >>> method = ruq.CrossEntropy(family=ruq.VonMisesFisherMixture())
        >>> bool(ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem, method).ok)
        True
    """

    components: int = 4
    radius: Literal["nakagami", "chi", "fixed"] = "nakagami"

    def __post_init__(self) -> None:
        require_count(self.components, "components")
        if self.radius not in ("nakagami", "chi", "fixed"):
            raise ValueError(f'radius must be "nakagami", "chi" or "fixed", but is {self.radius!r}.')

    @property
    def covers_space(self) -> bool:
        return self.radius != "fixed"

    def prior(self, dim: int) -> Components:
        if dim < 2:
            raise ValueError(
                "One random variable has no directions to fit. Use family=ruq.GaussianMixture()."
            )
        if self.radius == "fixed" and dim < _FIXED_RADIUS_DIMENSIONS:
            raise ValueError(
                f"A fixed radius stands for the prior only from about {_FIXED_RADIUS_DIMENSIONS} variables, "
                f'but the problem has {dim}. Use radius="nakagami".'
            )
        slots = 2 * self.components + 1 if self.safeguarded else self.components
        ones = jnp.ones(slots)
        log_weights = jnp.log(jnp.arange(slots) == 0).astype(float)
        return Components(
            log_weights, jnp.zeros((slots, dim)).at[:, 0].set(1), 0 * ones, dim / 2 * ones, dim * ones
        )

    def component_count(self, density: Components) -> Array:
        return jnp.sum(density.log_weights[: self.components] > -jnp.inf)

    def sample(self, key: Array, density: Components, count: int) -> Array:
        component_key, direction_key, radius_key = jax.random.split(key, 3)
        index = resampling.multinomial(component_key, density.log_weights, count)
        squares = density.mean_squares[index]
        shapes = density.shapes[index]
        if self.radius != "fixed":
            squares = squares * spherical.gamma(radius_key, shapes) / shapes
        return spherical.sample(direction_key, density.axes, density.concentrations, index, jnp.sqrt(squares))

    def log_ratio(self, density: Components, points: Array) -> Array:
        return -log_sum_components(self._joint(density, points, _squares(points)))

    def _joint(self, density: Components, points: Array, squares: Array) -> Array:
        """ln(πₖ qₖ / φ), of shape ``(K, n)``."""
        dim = points.shape[0]
        cosines = matmul(density.axes, points) * jax.lax.rsqrt(squares)[None]
        constants = density.log_weights - spherical.log_mean_tilt(dim, density.concentrations)
        joint = constants[:, None] + density.concentrations[:, None] * cosines
        if self.radius != "nakagami":
            return joint
        own = _log_gamma_density(squares[None], density.shapes[:, None], density.mean_squares[:, None])
        return joint + own - _log_gamma_density(squares, jnp.asarray(dim / 2, float), dim)[None]

    def fit(
        self, key: Array, previous: Components, points: Array, log_weights: Array, purpose: Purpose
    ) -> Components:
        thin_key, seed_key = jax.random.split(key)
        points, log_weights = condensed(thin_key, points, log_weights, 2 * purpose.support)
        squares = _squares(points)
        if self.safeguarded:
            log_weights = _flattened(log_weights, 2 * self.components * points.shape[0])
        fitted = em.iterate(
            normalised(log_weights),
            self._first_memberships(seed_key, previous, points, squares, log_weights),
            lambda shares: self._maximise(points, squares, shares),
            lambda density: self._joint(density, points, squares),
            _EM_STEPS,
            _EM_TOLERANCE,
        )
        return self._with_defensive(fitted, purpose) if self.safeguarded else fitted

    def _first_memberships(
        self, key: Array, previous: Components, points: Array, squares: Array, log_weights: Array
    ) -> Array:
        """From K-means++ seeds. Those say little in many dimensions, where later levels use the previous fit."""

        def seeded(points: Array) -> Array:
            return kmeans.seeded_memberships(key, points, log_weights / 2, self.components)

        if points.shape[0] <= _SEEDED_DIMENSIONS:
            return seeded(points * jax.lax.rsqrt(squares)[None])
        fitted = jax.tree.map(lambda leaf: leaf[: self.components], previous)
        inherited, _ = em.responsibilities(self._joint(fitted, points, squares))
        return jnp.where(jnp.all(previous.concentrations == 0), seeded(points), inherited)

    def _maximise(self, points: Array, squares: Array, shares: Array) -> Components:
        """The M-step, for points ``(d, n)``, their squared radii ``(n,)``, and the shares wᵢ γₖᵢ ``(K, n)``."""
        dim = points.shape[0]
        masses = jnp.sum(shares, axis=1)
        within = safe_divide(shares, masses[:, None])
        noise = jnp.sum(within**2, axis=1)
        resultants = matmul(points, (within * jax.lax.rsqrt(squares)[None]).T).T
        lengths = jnp.sqrt(jnp.sum(resultants**2, axis=1))
        axes = jnp.where(lengths[:, None] > 0, safe_divide(resultants, lengths[:, None]), jnp.eye(1, dim))
        if self.safeguarded:
            # A mean of n directions has a squared length of 1 / n by chance. What is left is the part of the
            # true mean that lies along the fitted axis.
            lengths = safe_divide(jnp.maximum(lengths**2 - noise, 0), lengths)
        concentrations = lengths * (dim - lengths**2) / jnp.maximum(1 - lengths**2, 1 / _MOST_CONCENTRATED)
        shapes, mean_squares = self._radii(dim, squares, within, noise)
        return Components(
            jnp.log(masses), axes, jnp.minimum(concentrations, _MOST_CONCENTRATED), shapes, mean_squares
        )

    def _radii(self, dim: int, squares: Array, within: Array, noise: Array) -> tuple[Array, Array]:
        """Shapes and mean squares, by matching moments."""
        if self.radius != "nakagami":
            return jnp.full_like(noise, dim / 2), jnp.full_like(noise, dim)
        means = jnp.where(noise > 0, jnp.sum(within * squares[None], axis=1), dim)
        variances = jnp.sum(within * (squares[None] - means[:, None]) ** 2, axis=1)
        if self.safeguarded:
            variances += 2 * means * noise**2
        return jnp.clip(safe_divide(means**2, variances), 1, max(_MOST_CONCENTRATED, dim)), means

    def _with_defensive(self, fitted: Components, purpose: Purpose) -> Components:
        """Add defensive copies no narrower than a shifted prior, and uniform directions at their mean radius."""
        dim = fitted.axes.shape[1]
        weights = normalised(0.75 * fitted.log_weights)
        # To first order a unit normal at the component's mean has κ = ξ Ω, where ξ is the mean cosine.
        cosines = 2 * fitted.concentrations / (dim + jnp.hypot(dim, 2 * fitted.concentrations))
        mean_squares = jnp.append(fitted.mean_squares, jnp.sum(weights * fitted.mean_squares))
        wide = Components(
            jnp.append(
                purpose.shares.defensive * (1 - purpose.shares.exploring) * weights, purpose.shares.exploring
            ),
            jnp.concatenate([fitted.axes, fitted.axes[:1]]),
            jnp.append(jnp.minimum(fitted.concentrations, cosines * fitted.mean_squares), 0),
            # Beyond this shape the radius has a thinner tail than the prior's.
            jnp.maximum(jnp.minimum(jnp.append(fitted.shapes, jnp.inf), mean_squares / 2), 1),
            mean_squares,
        )
        narrow = fitted._replace(
            log_weights=(1 - purpose.shares.defensive) * (1 - purpose.shares.exploring) * weights
        )
        both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), narrow, wide)
        return both._replace(log_weights=jnp.log(both.log_weights))


def _flattened(log_weights: Array, wanted: int) -> Array:
    """The highest power of the weights that leaves ``wanted`` effective points, or half of those present.

    Noise in the axes makes the weights uneven, and so the next axes noisier still. Flatter weights stop that.
    """
    present = log_weights > -jnp.inf
    enough = jnp.minimum(jnp.sum(present, dtype=log_weights.dtype) / 2, wanted)

    def powered(loss: Array) -> Array:
        return jnp.where(present, (1 - loss) * log_weights, -jnp.inf)

    return powered(bisect(lambda loss: effective_size(powered(loss)) < enough, 0.0, 1.0, 5)[0])


def _squares(points: Array) -> Array:
    return jnp.maximum(squared_norm(points), jnp.finfo(points.dtype).tiny)


def _log_gamma_density(values: Array, shapes: Array, means: Array | float) -> Array:
    """The Gamma density of ln(value), arranged so that large shapes cancel no digits."""
    stirling = 0.5 * jnp.log(shapes / (2 * math.pi)) - (1 - 1 / (30 * shapes**2)) / (12 * shapes)
    constant = jnp.where(shapes > 10, stirling, shapes * (jnp.log(shapes) - 1) - gammaln(shapes))
    relative = values / means
    return constant + shapes * (jnp.log(relative) - (relative - 1))
