"""Sampling along the normals of a few tangent planes, with two model calls for each point.

A line u = v + t α crosses its plane at a random v. The first call, at the crossing, gives the root of the
line's linearised g. The second is at a random t, drawn from the normal tail beyond that root or from one of a few
slabs before it. If the root is right, a failed point has the weight Φ(-root) times a constant: the integral along the
line is then exact, as in line sampling. If it is wrong, or the line has more roots, the estimate is still unbiased.

    w = 1[g ≤ 0] ψₖ(u) φ(u) / qₖ(u),    ψₖ = pₖ² / Σⱼ pⱼ²

qₖ is the density of the point among those of plane k, and pₖ is the same for roots on the plane. A dispersed normal
explores, and is one more term of the sum. ψ is the power heuristic of Veach and Guibas (1995), which shares each
point out among the terms that could have drawn it.

A surface that bends towards the origin fails where pₖ = 0, although the lines get there. So the exploring term e and
the plane k that a point is furthest beyond pool their shares, and divide them by their true densities:

    ψₖ ← (ψₖ + ψₑ) qₖ² / (qₖ² + qₑ²)

An exploring point's first call is at the crossing of the line through it, which gives qₖ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.defensive import dispersed_scale
from ruq_jax.densities.proposal import Drawn, choose_component
from ruq_jax.importance.at_points import PointBatch, evaluate_drawn
from ruq_jax.importance.sampling import Sampler
from ruq_jax.importance.scheme import Block, Scheme
from ruq_jax.problem.counts import CallCounts
from ruq_kernels import draws
from ruq_kernels.linalg import matmul, reflected, squared_norm
from ruq_kernels.special import ndtr, rough_log_ndtr
from ruq_kernels.weights import safe_divide

FARTHEST_ROOT = 2.0  # From its plane. A linearised g says nothing beyond that.


class Planes(NamedTuple):
    """Unit ``normals (d, K)``, each plane's distance β, the slope of g across it, and its share of Pf if in use."""

    normals: Array
    distances: Array
    slopes: Array
    shares: Array


class Crossings(NamedTuple):
    """Where n lines cross their planes.

    Attributes:
        points: The crossings, or else the exploring points.
        planes: The index of each line's plane.
        slabs: That of its slab.
        fractions: Its place within the slab.
        explores: Whether it is an exploring point, whose slab is the one after the last.
    """

    points: Array
    planes: Array
    slabs: Array
    fractions: Array
    explores: Array


class AlongNormals(NamedTuple):
    """The density, with the probability of each slab, and last that of the exploring component."""

    planes: Planes
    slabs: Array

    @property
    def plane_weights(self) -> Array:
        flattened = self.planes.shares**tuning.FINAL_POWER
        return safe_divide(flattened, jnp.sum(flattened))

    def draw(self, key: Array, bits: Array) -> Drawn:
        """The points with every root on its plane, which takes no first call."""
        tails = ndtr(-self.planes.distances)
        crossings = self.cross(key, bits)
        return self.weigh(_along_lines(self.planes, crossings, _edges(tails, tails)[:, crossings.planes]))

    def weigh(self, points: Array) -> Drawn:
        parts = self.over_prior(points)
        shares = _power_shares(parts)
        return Drawn(points, -jnp.log(jnp.sum(parts, axis=0)), shares, shares[-1])

    def cross(self, key: Array, bits: Array) -> Crossings:
        """The lines. The weight depends on v and hardly on t, so v shares the most even coordinate with the plane."""
        dim = len(self.planes.normals)
        count = bits.shape[1]
        plane, first = choose_component(self.plane_weights, bits[0])
        slab, second = choose_component(self.slabs, bits[1] if dim > 1 else first)
        explores = slab == len(self.slabs) - 1
        normals = draws.normal_from_bits(jnp.concatenate([second[None], first[None], bits[2:]])[:dim])
        along = jnp.where(explores, dispersed_scale(dim) * normals[0], self.planes.distances[plane])
        scales = jnp.where(explores, dispersed_scale(dim), tuning.spread_across(dim))
        across = scales[None] * jnp.concatenate([normals[1:], draws.normal(key, (dim - len(bits), count))])
        points = reflected(jnp.concatenate([along[None], across]), self.planes.normals[:, plane])
        return Crossings(points, plane, slab, draws.uniform_from_bits(second), explores)

    def over_prior(self, points: Array) -> Array:
        """pₖ / φ for each plane and for the exploring component, ``(K + 1, n)``."""
        dim = len(points)
        tails = ndtr(-self.planes.distances)
        edges = _edges(tails, tails)
        heights = self.slabs[:-1, None] * self.plane_weights[None] / jnp.diff(edges, axis=0)
        along = matmul(self.planes.normals.T, points)
        parts = jnp.zeros_like(along)
        for start, height in zip(upper_quantile(edges[:0:-1]), heights[::-1], strict=True):
            parts = jnp.where(along > start[:, None], height[:, None], parts)
        squares = squared_norm(points)
        parts *= _widened(squares[None] - along**2, tuning.spread_across(dim), dim - 1)
        return jnp.concatenate([parts, self.slabs[-1] * _widened(squares, dispersed_scale(dim), dim)[None]])


def _widened(squares: Array, scale: float, dim: int) -> Array:
    """A normal density of that scale over the standard one. The limit keeps it finite where weights are negligible."""
    return jnp.exp(
        jnp.minimum(squares * (1 - scale**-2) / 2 - dim * jnp.log(scale), 40).astype(jnp.float32)
    ).astype(float)


def _edges(tails: Array, plane_tails: Array) -> Array:
    """Φ(-t) at the slabs' edges, from zero on, which multiply the odds of the tail.

    The last edge is never beyond that of the plane, so that qₖ > 0 wherever pₖ is.
    """
    growth = np.array([0, *tuning.SLAB_GROWTH], tails.dtype)[:, None]
    tails = jnp.where(growth == growth[-1], jnp.maximum(tails, plane_tails)[None], tails[None])
    return growth * tails / (1 + (growth - 1) * tails)


def upper_quantile(probabilities: Array) -> Array:
    """Single precision is faster, and makes both precisions draw the same points."""
    return -ndtri(probabilities.astype(jnp.float32)).astype(float)


def _power_shares(parts: Array) -> Array:
    """ψ."""
    squares = (parts / jnp.max(parts, axis=0, keepdims=True)) ** 2
    return squares / jnp.sum(squares, axis=0, keepdims=True)


def _along_lines(planes: Planes, crossings: Crossings, edges: Array) -> Array:
    """The points within the slabs that have these edges."""
    masses = _picked(jnp.diff(edges, axis=0), crossings.slabs)
    t = upper_quantile(_picked(edges[:-1], crossings.slabs) + crossings.fractions * masses)
    shifts = jnp.where(crossings.explores, 0, t - planes.distances[crossings.planes])
    return crossings.points + shifts[None] * planes.normals[:, crossings.planes]


def _furthest_beyond(planes: Planes, points: Array) -> tuple[Array, Array]:
    """The index of the plane that each point is furthest beyond, or else nearest to, and its signed distance."""
    distances = (
        matmul(planes.normals.T, points) - jnp.where(planes.shares > 0, planes.distances, jnp.inf)[:, None]
    )
    # A CPU does a chain of choices many times faster than an argmax.
    index, furthest = jnp.zeros(points.shape[1], jnp.int32), distances[0]
    for plane, own in enumerate(distances[1:], 1):
        index, furthest = jnp.where(own > furthest, plane, index), jnp.maximum(own, furthest)
    return index, furthest


class Lines(NamedTuple):
    """The line through each point: its ``plane``, its crossing, and an exploring point's distance from there."""

    plane: Array
    first_points: Array
    offsets: Array

    @classmethod
    def of(cls, planes: Planes, crossings: Crossings) -> "Lines":
        furthest, distances = _furthest_beyond(planes, crossings.points)
        plane = jnp.where(crossings.explores, furthest, crossings.planes)
        offsets = jnp.where(crossings.explores, distances, 0)
        return cls(plane, crossings.points - offsets[None] * planes.normals[:, plane], offsets)


@stage
def placed(density: AlongNormals, crossings: Crossings, lines: Lines, g: Array) -> Drawn:
    """The points on the lines with their weights, from ``g`` at the lines' first points."""
    planes, plane = density.planes, lines.plane
    tails = _tails_beyond_roots(planes, plane, lines.first_points, g)
    edges = _edges(tails, ndtr(-planes.distances)[plane])
    points = _along_lines(planes, crossings, edges)
    parts = density.over_prior(points)
    shares = _power_shares(parts)
    on_line = _on_line_over_prior(density, crossings, lines, edges)
    is_pooled = crossings.explores | (_furthest_beyond(planes, points)[0] == plane)
    densities = jnp.stack([on_line, is_pooled * parts[-1]])
    own = crossings.explores.astype(jnp.int32)
    own_share = (_picked(shares, plane) + is_pooled * shares[-1]) * _picked(_power_shares(densities), own)
    ratios = own_share / _picked(densities, own)
    return Drawn(points, jnp.log(ratios), shares, shares[-1])


def _on_line_over_prior(density: AlongNormals, crossings: Crossings, lines: Lines, edges: Array) -> Array:
    """qₖ / φ, which is zero for an exploring point before the last slab."""
    dim, distances = len(lines.first_points), density.planes.distances[lines.plane]
    tails = ndtr(-(distances + lines.offsets).astype(jnp.float32))
    slab = jnp.where(crossings.explores, jnp.sum(edges[1:] <= tails[None], axis=0), crossings.slabs)
    height = _picked(density.slabs[:-1, None] / jnp.diff(edges, axis=0), slab)
    widening = _widened(squared_norm(lines.first_points) - distances**2, tuning.spread_across(dim), dim - 1)
    return density.plane_weights[lines.plane] * height * widening


def with_first_calls(integrand: Transformed, density: AlongNormals, scheme: Scheme) -> Sampler:
    """The sampler that calls the model at each crossing, and then at the point on the line."""

    def evaluate(block: Block, counts: CallCounts) -> tuple[PointBatch, CallCounts]:
        crossings, lines = _cross_block(block, density)
        first, counts = integrand.ignoring_invalid().evaluate(lines.first_points, counts)
        return evaluate_drawn(integrand, placed(density, crossings, lines, first.g), counts)

    return Sampler(scheme, evaluate, integrand.most_calls(2 * scheme.block), not integrand.is_black_box)


@stage
def _cross_block(block: Block, density: AlongNormals) -> tuple[Crossings, Lines]:
    crossings = density.cross(block.key, block.bits())
    return crossings, Lines.of(density.planes, crossings)


def _tails_beyond_roots(planes: Planes, plane: Array, crossings: Array, g: Array) -> Array:
    """Φ(-root) for each line's linearised g.

    A root that is wrongly placed far before the plane leaves the line's failures to a few points with huge weights,
    which most runs never meet. That happens where the crossing lies beyond another plane, since g there may be that
    of the other mode, on another scale. Such a line keeps its root on its own plane.
    """
    shifts = jnp.where(jnp.isfinite(g), g / planes.slopes[plane], 0)
    is_other = (planes.shares[:, None] > 0) & (jnp.arange(len(planes.shares))[:, None] != plane[None])
    is_beyond = matmul(planes.normals.T, crossings) > planes.distances[:, None]
    nearest = jnp.where(jnp.any(is_other & is_beyond, axis=0), 0, -FARTHEST_ROOT)
    roots = planes.distances[plane] + jnp.clip(shifts, nearest, FARTHEST_ROOT)
    return jnp.exp(rough_log_ndtr(-roots)).astype(float)


def _picked(rows: Array, index: Array) -> Array:
    """Each column's entry in the row of that index. A sum vectorises, and a gather does not."""
    return jnp.sum(jnp.where(jnp.arange(len(rows))[:, None] == index[None], rows, 0), axis=0)
