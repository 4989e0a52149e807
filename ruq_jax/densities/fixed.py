"""Sampling densities that are set before sampling starts."""

import dataclasses
import functools
import math
import numbers
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation import retracing
from ruq_jax.compilation.jaxprs import program_digest, trace
from ruq_jax.compilation.options import library_settings
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Drawn, Proposal
from ruq_jax.tree import Node, is_traced
from ruq_kernels import chi, draws, resampling
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import squared_norm
from ruq_kernels.weights import log_sum

_SHELLS = 2048
_RADIAL_REACH = 8.0  # The prior has no mass to speak of further than this from the radius √d.


class Prior(NamedTuple):
    """The standard normal density φ in ``dim`` variables."""

    dim: int

    def draw(self, key: Array, bits: Array) -> Drawn:
        return self.weigh(draws.normal(key, (self.dim, bits.shape[1])))

    def weigh(self, points: Array) -> Drawn:
        return Drawn(points, jnp.zeros(points.shape[1]))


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

    def current(self, key: Array, dim: int) -> Proposal:
        """The density, marked with a hash of what its functions compute now, so that stages see any change."""
        with library_settings():
            no_bits: Any = np.zeros((0, 1), np.uint32)
            draw = functools.partial(_CustomDensity(self, dim, "").draw, bits=no_bits)
            (traced,) = retracing.present(lambda: [trace(draw, key)[0]]).programs
        revision = secrets.token_hex(8) if is_traced(traced.consts) else program_digest(traced)
        return _CustomDensity(self, dim, revision)


class _CustomDensity(Node):
    static_fields = ("proposal", "dim", "revision")

    def __init__(self, proposal: CustomProposal, dim: int, revision: str) -> None:
        self.proposal = proposal
        self.dim = dim
        self.revision = revision

    def draw(self, key: Array, bits: Array) -> Drawn:
        # The user's sampler may need a generator that JAX ships.
        words = jax.random.bits(key, (bits.shape[1], 2), jnp.uint32)
        keys = jax.random.wrap_key_data(words, impl="threefry2x32")
        rows = jax.vmap(lambda key: jnp.atleast_1d(jnp.asarray(self.proposal.sample(key), float)))(keys)
        if rows.shape[1:] != (self.dim,):
            raise ValueError(
                f"The proposal's sample(key) must give one standard normal point of shape ({self.dim},), "
                f"but gave shape {rows.shape[1:]}."
            )
        drawn = self.weigh(jax.lax.stop_gradient(rows.T))
        # A density of zero at its own draw is an error of the user's. NaN makes the run report it.
        return drawn._replace(log_ratio=jnp.where(jnp.isfinite(drawn.log_ratio), drawn.log_ratio, jnp.nan))

    def weigh(self, points: Array) -> Drawn:
        log_density = jax.vmap(lambda u: jnp.sum(jnp.asarray(self.proposal.log_prob(u), float)))(points.T)
        return Drawn(points, jax.lax.stop_gradient(mixtures.log_standard_normal(points) - log_density))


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

    centre: Array
    inner: Array
    width: Array
    log_masses: Array

    def draw(self, key: Array, bits: Array) -> Drawn:
        count = bits.shape[1]
        shell_key, within_key, direction_key = jax.random.split(key, 3)
        shell = resampling.multinomial(shell_key, self.log_masses, count)
        radii = self.inner + self.width * (shell.astype(float) + draws.uniform(within_key, (count,)))
        normals = draws.normal(direction_key, (len(self.centre), count))
        return self._weigh(normals * (radii / jnp.sqrt(squared_norm(normals)))[None], radii, shell)

    def weigh(self, points: Array) -> Drawn:
        radii = jnp.sqrt(squared_norm(points))
        return self._weigh(points, radii, jnp.floor((radii - self.inner) / self.width).astype(jnp.int32))

    def _weigh(self, points: Array, radii: Array, shell: Array) -> Drawn:
        log_mass = jnp.where((shell >= 0) & (shell < _SHELLS), self.log_masses[shell], -jnp.inf)
        return Drawn(points, chi.log_density(radii, len(points)) - log_mass + jnp.log(self.width))


@stage
def prior_outside(radius: Array | float, dim: int) -> Proposal:
    """The density of ``OutsideSphere``."""
    inner = jnp.maximum(radius, max(math.sqrt(dim) - _RADIAL_REACH, 0))
    width = (jnp.maximum(radius, math.sqrt(dim)) + _RADIAL_REACH - inner) / _SHELLS
    log_masses = chi.log_density(inner + width * (jnp.arange(_SHELLS) + 0.5), dim)
    return _Shells(jnp.zeros(dim), inner, width, log_masses - log_sum(log_masses))
