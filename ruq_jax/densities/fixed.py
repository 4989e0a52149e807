"""Sampling densities that are set before sampling starts."""

import dataclasses
import functools
import math
import numbers
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation import retracing
from ruq_jax.compilation.jaxprs import program_digest, trace
from ruq_jax.compilation.options import library_settings
from ruq_jax.compilation.stages import stage
from ruq_jax.tree import Node, is_traced
from ruq_kernels import chi, draws, resampling
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import log_sum

_SHELLS = 2048
_RADIAL_REACH = 8.0  # The prior has no mass to speak of further than this from the radius √d.
# Powers of the posterior's standard deviations, and their shares. The wider two keep the weights bounded.
_POWERS = (1.0, 0.5, 0.0)
_POWER_SHARES = (0.7, 0.2, 0.1)


class FixedDensity(Protocol):
    """A density q in standard normal space. It is a pytree, so that a stage can take it."""

    def draw(self, key: Array, dim: int, count: int) -> tuple[Array, Array | None]:
        """Points ``(dim, count)``, and their ln(φ / q), which is None for the prior."""


class Prior(NamedTuple):
    """The standard normal density φ."""

    def draw(self, key: Array, dim: int, count: int) -> tuple[Array, None]:
        return draws.normal(key, (dim, count)), None


@dataclasses.dataclass(frozen=True, kw_only=True)
class CustomProposal:
    """Your own density q in standard normal space, for ``ImportanceSampling``.

    The density must be normalised, and positive wherever the structure can fail and, with data, wherever the
    posterior is. A region that it leaves out is missing from the estimate, unless the mode check finds it.

    Args:
        sample: ``sample(key)`` draws one point of shape ``(dim,)``.
        log_prob: ``log_prob(u)`` is ln q at one point. An array is summed, as for independent coordinates.

    Example:
        >>> wide = ruq.CustomProposal(
        ...     sample=lambda key: 2 * jax.random.normal(key, (2,)),
        ...     log_prob=lambda u: jax.scipy.stats.norm.logpdf(u, scale=2),
        ... )
        >>> problem = ruq.catalog.get("parabola").problem
        >>> bool(ruq.estimate(jax.random.key(0), problem, ruq.ImportanceSampling(proposal=wide)).ok)
        True
    """

    sample: Callable[[Array], Any]
    log_prob: Callable[[Array], Any]

    def __post_init__(self) -> None:
        if not (callable(self.sample) and callable(self.log_prob)):
            raise TypeError("CustomProposal needs two functions: sample(key) and log_prob(u).")

    def current(self, key: Array, dim: int) -> FixedDensity:
        """The density, marked with a hash of what its functions compute now, so that stages see any change."""
        with library_settings():
            draw = functools.partial(_CustomDensity(self, "").draw, dim=dim, count=1)
            (traced,) = retracing.present(lambda: [trace(draw, key)[0]]).programs
        return _CustomDensity(
            self, secrets.token_hex(8) if is_traced(traced.consts) else program_digest(traced)
        )


class _CustomDensity(Node):
    static_fields = ("proposal", "revision")

    def __init__(self, proposal: CustomProposal, revision: str) -> None:
        self.proposal = proposal
        self.revision = revision

    def draw(self, key: Array, dim: int, count: int) -> tuple[Array, Array]:
        # The user's sampler may need a generator that JAX ships.
        keys = jax.random.wrap_key_data(jax.random.bits(key, (count, 2), jnp.uint32), impl="threefry2x32")
        rows = jax.vmap(lambda key: jnp.atleast_1d(jnp.asarray(self.proposal.sample(key), float)))(keys)
        if rows.shape[1:] != (dim,):
            raise ValueError(
                f"The proposal's sample(key) must give one standard normal point of shape ({dim},), "
                f"but gave shape {rows.shape[1:]}."
            )
        log_density = jax.vmap(lambda u: jnp.sum(jnp.asarray(self.proposal.log_prob(u), float)))(rows)
        # A density of zero at its own draw is an error of the user's. NaN makes the run report it.
        log_density = jnp.where(jnp.isfinite(log_density), log_density, jnp.nan)
        return jax.lax.stop_gradient((rows.T, mixtures.log_standard_normal(rows.T) - log_density))


@dataclasses.dataclass(frozen=True, kw_only=True)
class OutsideSphere:
    """The prior outside a sphere in which nothing fails, for ``ImportanceSampling``.

        q(u) = φ(u) / P(|u| ≥ r) for |u| ≥ r, and 0 inside

    Source: Harbitz (1986), as given in Song's lecture notes "Topics in Structural Reliability", part VI.

    Args:
        radius: r. By default the sphere reaches the nearest design point. Failures inside a given one are missed.

    Example:
        >>> method = ruq.ImportanceSampling(proposal=ruq.OutsideSphere(radius=2.9))
        >>> bool(ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem, method).ok)
        True
    """

    radius: float | None = None

    def __post_init__(self) -> None:
        radius = self.radius
        if radius is not None and not (isinstance(radius, numbers.Real) and 0 <= radius < math.inf):
            raise ValueError(f"radius must be a number of at least 0, or None, but is {radius!r}.")


class _Shells(NamedTuple):
    """A uniform direction, and a radius that is uniform within each of many thin shells from ``inner`` outwards.

    The shells' masses follow the χ density of the prior's radius, and the weights correct what remains.
    """

    inner: Array
    width: Array
    log_masses: Array

    def draw(self, key: Array, dim: int, count: int) -> tuple[Array, Array]:
        shell_key, within_key, direction_key = jax.random.split(key, 3)
        shell = resampling.multinomial(shell_key, self.log_masses, count)
        radii = self.inner + self.width * (shell.astype(float) + draws.uniform(within_key, (count,)))
        normals = draws.normal(direction_key, (dim, count))
        points = normals * (radii / jnp.sqrt(squared_norm(normals)))[None]
        return points, chi.log_density(radii, dim) - self.log_masses[shell] + jnp.log(self.width)


@stage
def prior_outside(radius: Array | float, dim: int) -> FixedDensity:
    """The density of ``OutsideSphere``."""
    inner = jnp.maximum(radius, max(math.sqrt(dim) - _RADIAL_REACH, 0))
    width = (jnp.maximum(radius, math.sqrt(dim)) + _RADIAL_REACH - inner) / _SHELLS
    log_masses = chi.log_density(inner + width * (jnp.arange(_SHELLS) + 0.5), dim)
    return _Shells(inner, width, log_masses - log_sum(log_masses))


class Laplace(NamedTuple):
    """The Laplace approximation: a normal density with the posterior's mode and its curvature there.

    Attributes:
        mode: ``(dim,)``.
        axes: The principal axes ``(dim, dim)``, one a column.
        deviations: The standard deviations along them.
        objective: ½|u|² - ln L at the mode.
    """

    mode: Array
    axes: Array
    deviations: Array
    objective: Array

    def covariance(self, power: float = 1.0) -> Array:
        """This power of the covariance matrix."""
        return matmul(self.axes * self.deviations[None] ** (2 * power), self.axes.T)


class ShiftedMixture(NamedTuple):
    """q = Σₖ πₖ N(cₖ, Σ), for ``centres (K, dim)`` and ``log_shares (K,)``.

    Σ is the identity. With ``laplace`` it is that covariance, or for some of the points a lower power of it.
    """

    centres: Array
    log_shares: Array
    laplace: Laplace | None = None

    def draw(self, key: Array, dim: int, count: int) -> tuple[Array, Array]:
        centre_key, power_key, normal_key = jax.random.split(key, 3)
        centre = resampling.multinomial(centre_key, self.log_shares, count)
        normals = draws.normal(normal_key, (dim, count))
        if self.laplace is None:
            points = self.centres.T[:, centre] + normals
            return points, -self._log_tilt(self.centres, points)
        mode, axes, deviations, _ = self.laplace
        powers = jnp.array(_POWERS)
        scales = deviations[None] ** powers[:, None]
        centres = matmul(self.centres - mode[None], axes)
        power = resampling.multinomial(power_key, jnp.log(jnp.array(_POWER_SHARES)), count)
        rotated = centres.T[:, centre] + scales.T[:, power] * normals

        def log_density(scale: Array, share: float) -> Array:
            whitened = rotated / scale[:, None]
            tilt = self._log_tilt(centres / scale[None], whitened)
            return math.log(share) + tilt - squared_norm(whitened) / 2 - jnp.sum(jnp.log(scale))

        points = mode[:, None] + matmul(axes, rotated)
        parts = jnp.stack([log_density(*pair) for pair in zip(scales, _POWER_SHARES, strict=True)])
        return points, -squared_norm(points) / 2 - mixtures.log_sum_components(parts)

    def _log_tilt(self, centres: Array, points: Array) -> Array:
        """ln of the mixture of unit normals at the centres, over the one at the origin."""
        constants = self.log_shares - jnp.sum(centres**2, axis=1) / 2
        return mixtures.log_sum_components(constants[:, None] + matmul(centres, points))

    def as_mixture(self) -> Mixture:
        """The main components with full matrices, as warm starts and derivatives take them."""
        if self.laplace is None:
            return mixtures.from_scales(self.log_shares, self.centres, 1.0)
        one = mixtures.from_moments(jnp.zeros(1), self.centres[:1], self.laplace.covariance()[None])
        factors = (jnp.repeat(factor, len(self.centres), axis=0) for factor in one[2:])
        return Mixture(self.log_shares, self.centres, *factors)
