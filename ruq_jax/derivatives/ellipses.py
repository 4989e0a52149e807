"""Random ellipses, whose crossings of a surface are a sample of that surface with a known density.

An ellipse μ + ξ cos τ + η sin τ, with ξ and η drawn from N(0, Σ), is a stationary Gaussian process in τ. By
Rice's formula it crosses a surface of normal n at the rate q(u) √(2 nᵀΣn / π), where q is the density of
N(μ, Σ). Unlike lines in a fixed direction, ellipses are blind to no face, in any dimension.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.densities.defensive import Shares, with_defensive
from ruq_kernels import draws, resampling
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.mixture import Mixture
from ruq_kernels.roots import Bracket, chandrupatla

Margin = Callable[[Array], Array]

NEWTON_STEPS = 3
_LONGEST_SHIFT = 3.0  # in standard deviations of the component
_ANGLE_TOLERANCE = 1e-4


class Ellipses(NamedTuple):
    """The centres and two axes ``(3, size, n)``, in the mixture's subspace and in the whole space."""

    reduced: Array
    whole: Array

    def at(self, angles: Array) -> tuple[Array, Array]:
        """The points at ``angles (k, n)`` in both coordinates, as ``(size, k n)``."""
        cosines = jnp.cos(angles)[None]
        sines = jnp.sin(angles)[None]
        reduced, whole = (
            (centre[:, None] + first[:, None] * cosines + second[:, None] * sines).reshape(len(centre), -1)
            for centre, first, second in self
        )
        return reduced, whole

    def velocities(self, angles: Array) -> Array:
        return self._replace(whole=self.whole.at[0].set(0)).at(angles + math.pi / 2)[1]


class Proposal(NamedTuple):
    """A mixture in the span of ``basis``, or in the whole space, with the prior for the other directions."""

    mixture: Mixture
    basis: Array | None

    def lift(self, reduced: Array) -> Array:
        return reduced if self.basis is None else matmul(self.basis, reduced)

    def project(self, whole: Array) -> Array:
        return whole if self.basis is None else matmul(self.basis.T, whole)

    def widened(self, *others: tuple[Array | float, Mixture]) -> "Proposal":
        """With defensive components, which bound the weights. ``others`` replace the mixture as the main part."""
        main = mixtures.blend(*others) if others else None
        return self._replace(
            mixture=with_defensive(self.mixture, Shares(defensive=0.175, exploring=0.03), main)
        )

    def on_surface(self, margin: Margin) -> "Proposal":
        """Widened, and with most of each component moved to the nearby surface, which its ellipses then cross."""
        mixture = self.mixture

        def shift(mean: Array, factor: Array) -> Array:
            def margin_at(offset: Array) -> Array:
                return margin(self.lift(mean[:, None] + matmul(factor, offset[:, None]))[:, 0])

            def newton(_: int, offset: Array) -> Array:
                value, slope = jax.value_and_grad(margin_at)(offset)
                scale = jnp.max(jnp.abs(slope))
                moved = offset - (value / scale) * (slope / scale) / jnp.sum((slope / scale) ** 2)
                moved *= jnp.minimum(1, _LONGEST_SHIFT / jnp.linalg.norm(moved))
                return jnp.where(jnp.all(jnp.isfinite(moved)), moved, offset)

            return jax.lax.fori_loop(0, NEWTON_STEPS, newton, jnp.zeros_like(mean))

        offsets = jax.vmap(shift)(mixture.means, mixture.factors)
        moved = mixture._replace(means=mixture.means + matmul(mixture.factors, offsets[..., None])[..., 0])
        # A distant surface matters little, and the bulk of the integral must stay covered.
        share = 0.95 * jnp.exp(-jnp.sum(offsets**2, axis=1) / 8)
        return self.widened((share, moved), (1 - share, mixture))

    def draw(self, key: Array, count: int, starts: Array | None = None) -> Ellipses:
        """With ``starts``, for a mixture that is centred, each ellipse is at one of those columns at the angle 0."""
        if starts is not None:
            reduced, whole = self.draw(key, count)
            return Ellipses(reduced.at[1].set(self.project(starts)), whole.at[1].set(starts))
        component_key, subspace_key, rest_key = jax.random.split(key, 3)
        component = resampling.multinomial(component_key, self.mixture.log_weights, count)
        normals = draws.normal(subspace_key, (2, self.mixture.means.shape[-1], count))
        centred = self.mixture._replace(means=jnp.zeros_like(self.mixture.means))
        axes = jax.vmap(lambda normal: mixtures.place(centred, component, normal))(normals)
        reduced = jnp.concatenate([self.mixture.means.T[None, :, component], axes])
        if self.basis is None:
            return Ellipses(reduced, reduced)
        rest = draws.normal(rest_key, (2, len(self.basis), count))
        rest = rest - jax.vmap(lambda normal: self.lift(self.project(normal)))(rest)
        return Ellipses(reduced, jax.vmap(self.lift)(reduced).at[1:].add(rest))

    def log_ratio(self, reduced: Array) -> Array:
        """ln(φ / q) at points on the ellipses."""
        return mixtures.log_standard_normal(reduced) - mixtures.log_density(self.mixture, reduced)

    def log_crossing_ratio(self, reduced: Array, normals: Array) -> Array:
        """ln(φ / Σₖ wₖ qₖ √(8π nᵀΣₖn)): the prior over the density of one ellipse's crossings, for unit normals n."""
        inside = self.project(normals)
        along = squared_norm(matmul(jnp.swapaxes(self.mixture.factors, -1, -2), inside[None]))
        outside = 0 if self.basis is None else jnp.maximum(1 - squared_norm(inside), 0)[None]
        log_rates = 0.5 * jnp.log(8 * math.pi * (along + outside))
        joint = mixtures.component_log_densities(self.mixture, reduced) + log_rates
        return mixtures.log_standard_normal(reduced) - mixtures.log_sum_components(joint)


class Crossings(NamedTuple):
    """Two crossings of each ellipse, ``(2, n)``, and how many crossings each stands for: none if it has none."""

    bracket: Bracket
    multiplicity: Array


def grid(nodes: int, count: int) -> Array:
    """Equally spaced angles, ``(nodes, count)``."""
    return jnp.broadcast_to(jnp.arange(nodes, dtype=float)[:, None] * (2 * math.pi / nodes), (nodes, count))


def find_crossings(key: Array, ellipses: Ellipses, margins: Array, margin: Margin) -> Crossings:
    """From the margins on the ``grid``, find both ends of one stretch between sign changes, picked at random."""
    nodes, count = margins.shape
    spacing = 2 * math.pi / nodes
    following = jnp.roll(margins, -1, axis=0)
    changes = (margins <= 0) != (following <= 0)
    total = jnp.sum(changes, axis=0)
    first = jnp.floor(draws.uniform(key, (count,)) * total.astype(float)).astype(total.dtype)
    ranks = jnp.stack([first, (first + 1) % jnp.maximum(total, 1)])
    arcs = jnp.minimum(jnp.sum(jnp.cumsum(changes, axis=0)[None] <= ranks[:, None], axis=1), nodes - 1)
    left, right = (jnp.take_along_axis(ends, arcs, axis=0) for ends in (margins, following))
    angles = arcs.astype(float) * spacing

    def refine(axes: Array, start: Bracket, live: Array) -> Bracket:
        def along(angle: Array) -> Array:
            return margin(axes[0] + axes[1] * jnp.cos(angle) + axes[2] * jnp.sin(angle))

        return chandrupatla(along, start, _ANGLE_TOLERANCE, 1e-3, live)

    start = Bracket(angles, left, angles + spacing, right, jnp.zeros(arcs.shape, int))
    found = jax.vmap(jax.vmap(refine, (-1, 0, 0)), (None, 0, None))(ellipses.whole, start, total > 0)
    length = (found.best[1] - found.best[0]) % (2 * math.pi)
    # With two crossings, both stretches have the same ends, and only the shorter can be missed.
    length = jnp.where(total == 2, jnp.minimum(length, 2 * math.pi - length), length)
    # A stretch shorter than the spacing is seen only if a node falls in it, so it stands for those unseen too.
    unseen = jnp.maximum(spacing / jnp.maximum(length, 10 * _ANGLE_TOLERANCE) - 1, 0)
    multiplicity = jnp.where(total == 2, 1 + unseen, total.astype(float) * (0.5 + unseen))
    return Crossings(found, jnp.broadcast_to(multiplicity, arcs.shape))
