"""Densities for a first passage, from patterns of the load that are shifted in time.

A linear structure fails in a union of half-spaces, and one gradient gives all of them. For any other structure the
cross-entropy method fits the patterns: failed points are shifted so that they fail at the last instant, their gradients
span a subspace, and unit normals are placed where the points lie within it. Each then serves every instant.

Sources: Au and Beck (2001) for the half-spaces, and Kanjilal, Papaioannou and Straub (2021), "Cross entropy-based
importance sampling for first-passage probability estimation of randomly excited linear structures with parameter
uncertainty", Structural Safety 91, 102090, for fitting such a mixture.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.half_spaces import HalfSpaces
from ruq_jax.densities.time_shifts import Load, Patterns, ShiftedNormals, delayed
from ruq_jax.driver.loops import fold_key, for_each, repeat
from ruq_jax.methods.auto.solution import Task
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.search.margin_planes import LARGEST_BETA, placed_columns
from ruq_kernels import resampling
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.special import log_ndtr
from ruq_kernels.weights import effective_size, normalised, safe_divide

_BLOCKS = tuning.LARGEST_BATCH // tuning.BLOCK
_POOLED_LEVELS = 3
_MOST_LEVELS = 16
_MOST_POSITIONS = 1024
_SHORTEST_DIRECTION = 0.01  # Of the longest.
CALLS_A_LEVEL = tuning.LARGEST_BATCH + tuning.GRADIENTS_PER_LEVEL


class Passage(NamedTuple):
    """A vector of margins ``(sides, rows, instants)``, flattened, and the load that drives it."""

    margins: Integrand
    load: Load
    sides: int
    rows: int

    def evaluate(self, columns: Array, counts: CallCounts) -> tuple[Values, CallCounts]:
        return Transformed(self.margins, whitening=self.load.frame).evaluate(columns, counts)

    def patterns_at(
        self, columns: Array, indices: Any, counts: CallCounts
    ) -> tuple[tuple[Array, Array], CallCounts]:
        """The directions in which these margins fall at these columns, as the two parts of ``Patterns``."""
        points = placed_columns(self.load.frame, columns)
        active = np.ones(len(indices), bool)
        by_u, by_load, counts = self.margins.load_gradients(self.load.names, points, indices, active, counts)  # type: ignore[arg-type]
        return _as_patterns(self.load, self.rows, indices, by_u, by_load), counts


def _aligned(load: Load, rows: int, indices: Array, patterns: Array) -> Array:
    """``(points, L, m)``: patterns of the load for these margins, as for the last instant and the first side."""
    side, instant = indices // (rows * load.instants), indices % load.instants
    moved = jnp.moveaxis(delayed(patterns, load.instants - 1 - instant), -1, 0)
    return moved * (1 - 2 * side).astype(float)[:, None, None]


@stage
def _as_patterns(
    load: Load, rows: int, indices: Array, by_u: Array, by_load: list[Array]
) -> tuple[Array, Array]:
    """Each is scaled to a unit vector in z."""
    slopes, of_load = load.frame.pull_back(by_u), load.stacked(by_load)
    scales = -safe_divide(jnp.ones(len(indices)), jnp.sqrt(squared_norm(slopes)))
    of_rest = (slopes - load.pull_back(of_load)) * scales[None]
    return _aligned(load, rows, indices, of_load * scales[None, None]), of_rest.T


def last_patterns(passage: Passage, counts: CallCounts) -> tuple[Patterns, CallCounts]:
    """One for each row, from the gradient of its last instant at the origin."""
    load = passage.load
    origin = np.zeros((load.problem.inputs.dim, passage.rows), jnp.result_type(float))
    last = (np.arange(1, passage.rows + 1) * load.instants - 1).astype(np.int32)
    parts, counts = passage.patterns_at(origin, last, counts)  # type: ignore[arg-type]
    return Patterns(load, *parts, passage.sides), counts


@stage
def trial_points(key: Array, dim: int) -> Array:
    """The origin, points of twice the prior's spread, and the points halfway to those."""
    far = 2 * jax.random.normal(key, (dim, tuning.SEARCHES))
    return jnp.concatenate([jnp.zeros((dim, 1)), far, far / 2], axis=1)


@stage
def is_linear(g: Array) -> Array:
    """Whether each margin is linear along the lines through the trial points."""
    far, halfway = jnp.split(g[:, 1:] - g[:, :1], 2, axis=1)
    return _agree(g[:, 0], far, 2 * halfway)


def _agree(at_origin: Array, changes: Array, predicted: Array) -> Array:
    """To a small part of each margin's spread. That is next to nil at early instants, where it does not matter."""
    spreads = jnp.maximum(jnp.sqrt(jnp.mean(changes**2, axis=1)), jnp.abs(at_origin) / 10)
    return jnp.all(jnp.abs(changes - predicted) <= tuning.LINEAR_WITHIN * spreads[:, None])


@stage
def exact_density(patterns: Patterns, points: Array, g: Array, prior: float) -> tuple[HalfSpaces, Array]:
    """The half-spaces of a linear structure that does not change with time, and whether the points bear it out."""
    rows = len(patterns.of_load)
    g = jnp.swapaxes(g.reshape(patterns.sides, rows, -1, g.shape[-1]), 1, 2).reshape(patterns.count, rows, -1)
    changes, products = g - g[..., :1], patterns.products(points)
    # The patterns are unit vectors, so each row's slope comes from its changes.
    slopes = safe_divide(-jnp.sum(changes * products, axis=(0, 2)), jnp.sum(products**2, axis=(0, 2)))[None]
    flat = (part.reshape(-1, points.shape[1]) for part in (changes, -slopes[..., None] * products))
    is_exact = _agree(g[..., 0].ravel(), *flat)
    lengths = jnp.sqrt(jnp.diagonal(patterns.grams(), axis1=1, axis2=2))
    # The first instants hardly respond yet, and scaling their directions up would scale up the FFT's rounding.
    lengths = jnp.where(lengths > _SHORTEST_DIRECTION * jnp.max(lengths, axis=0)[None], lengths, 0)
    betas = jnp.clip(safe_divide(g[..., 0], slopes * lengths), -LARGEST_BETA, LARGEST_BETA)
    log_shares = jnp.where(slopes * lengths > 0, log_ndtr(-betas), -jnp.inf)
    normals = ShiftedNormals(patterns, safe_divide(jnp.eye(rows)[None], lengths[..., None]))
    density = HalfSpaces(normals, betas.ravel(), log_shares.ravel(), tuning.EXACT_SHARE, prior)
    return density, is_exact & jnp.any(log_shares > -jnp.inf)


class _Points(NamedTuple):
    """Columns with their log weights, their smallest margin, and the index of the margin that fails."""

    columns: Array
    log_weights: Array
    g: Array
    indices: Array


class _Fitting(NamedTuple):
    """The density, the points and the gradients of the latest levels, and how many levels have reached failure."""

    density: HalfSpaces
    pool: _Points
    gradients: tuple[Array, Array]
    reached: Array
    done: Array


def fitted_density(
    key: Array, task: Task, passage: Passage, first: Patterns, prior: float, counts: CallCounts
) -> tuple[HalfSpaces, Array, CallCounts]:
    """The density, and whether its levels have reached failure."""

    def level(key: Array, state: _Fitting, counts: CallCounts) -> tuple[_Fitting, CallCounts, None]:
        def block(counts: CallCounts, index: Any) -> tuple[CallCounts, _Points]:
            columns, log_ratio = _drawn(fold_key(key, index), state.density)
            values, counts = passage.evaluate(columns, counts)
            return counts, _as_points(columns, log_ratio, values, passage.load.instants)

        counts, blocks = for_each(_BLOCKS, block, counts)
        pool, log_weights, chosen, threshold = _elite(key, state.pool, blocks)
        gradients, counts = passage.patterns_at(*_columns_of(pool, chosen), counts)
        state = _with_gradients(state._replace(pool=pool), gradients)
        state = state._replace(density=_refitted(state, passage.rows, log_weights, chosen))
        reached, done = _progress(
            pool, state.reached, threshold, task.target_cov, task.call_limit, counts.calls
        )
        return state._replace(reached=reached, done=done), counts, None

    start = _first_fitting(first, prior)
    end, counts, _ = repeat(level, key, start, counts, limit=_MOST_LEVELS, name="adapting", are_levels=True)
    return end.density, _has_reached(end.reached), counts


@stage
def _has_reached(levels: Array) -> Array:
    return levels > 0


def _inverse_roots(patterns: Patterns) -> tuple[Array, Array]:
    """``(P, R, R)``: what makes each position's directions orthonormal, and their axes. Early instants lack some."""
    values, vectors = jnp.linalg.eigh(patterns.grams())
    is_present = values > _SHORTEST_DIRECTION**2 * jnp.max(values)
    scales = jnp.where(is_present, jax.lax.rsqrt(jnp.where(is_present, values, 1)), 0)
    return matmul(vectors * scales[:, None], jnp.swapaxes(vectors, 1, 2)), vectors * is_present[:, None]


def _at_centres(
    patterns: Patterns, roots: Any, centres: Array, log_instant_shares: Array, prior: Any
) -> HalfSpaces:
    """Unit normals at the ``centres (J, R)``, which are given in each position's orthonormal directions."""
    inverse_roots, present = roots
    lengths = jnp.sqrt(jnp.sum(matmul(centres[None], present) ** 2, axis=-1))
    factors = safe_divide(matmul(centres[None], inverse_roots), lengths[..., None])
    log_shares = jnp.broadcast_to(jnp.tile(log_instant_shares, patterns.sides)[:, None], lengths.shape)
    return HalfSpaces(ShiftedNormals(patterns, factors), lengths.ravel(), log_shares.ravel(), None, prior)


@stage
def _first_fitting(first: Patterns, prior: float) -> _Fitting:
    """Centres at all usual distances along the linear patterns."""
    rank, count, instants = tuning.PATTERNS, tuning.GRADIENTS_PER_LEVEL, first.load.instants
    rows = min(len(first.of_load), rank)
    parts = [
        jnp.zeros((rank, *part.shape[1:])).at[:rows].set(part[:rows])
        for part in (first.of_load, first.of_rest)
    ]
    stride = 1 if instants <= tuning.BLOCK else max(math.ceil(instants / _MOST_POSITIONS), 2)
    patterns = first.replace(of_load=parts[0], of_rest=parts[1], stride=stride)
    centres = np.linspace(2, 7, count)[:, None] * np.eye(rank)[np.arange(count) % rows]
    density = _at_centres(
        patterns, _inverse_roots(patterns), jnp.asarray(centres), jnp.zeros(len(patterns.instants)), prior
    )
    size = _POOLED_LEVELS * tuning.LARGEST_BATCH
    nothing = jnp.full(size, jnp.inf, float)
    pool = _Points(jnp.zeros((first.of_rest.shape[1], size)), -nothing, nothing, jnp.zeros(size, jnp.int32))
    gradients = tuple(jnp.zeros((_POOLED_LEVELS * count, *part.shape[1:])) for part in parts)
    return _Fitting(density, pool, gradients, jnp.int32(0), jnp.asarray(False))  # type: ignore[arg-type]


@stage
def _drawn(key: Array, density: HalfSpaces) -> tuple[Array, Array]:
    return density.draw(key, jnp.zeros((0, tuning.BLOCK), jnp.uint32))[:2]


@stage
def _as_points(columns: Array, log_ratio: Array, values: Values, instants: int) -> _Points:
    """A point counts for the peak of its first excursion, since later peaks may only repeat a lasting offset."""
    least = jnp.min(values.g, axis=0)
    g = values.g.reshape(-1, instants, len(least))
    is_peak = (g <= jnp.maximum(least, 0)[None, None]) & (g <= jnp.concatenate([g[:, 1:], g[:, -1:]], axis=1))
    first = jnp.argmax(jnp.any(is_peak, axis=0), axis=0)
    rows = jnp.argmin(jnp.take_along_axis(g, first[None, None], axis=1)[:, 0], axis=0)
    return _Points(columns, log_ratio + values.log_data, least, (rows * instants + first).astype(jnp.int32))


@stage
def _elite(key: Array, pool: _Points, blocks: _Points) -> tuple[_Points, Array, Array, Array]:
    """The pool with the new level, its log weights below the next threshold, points drawn by those, and the threshold.

    The weights are flattened until enough points count.
    """
    new = jax.tree.map(lambda leaf: jnp.concatenate(list(leaf), axis=-1), blocks)
    pool = jax.tree.map(lambda old, own: jnp.concatenate([own, old[..., : -len(new.g)]], axis=-1), pool, new)
    threshold = jnp.maximum(jnp.sort(new.g)[int(tuning.EFFECTIVE_SHARE * len(new.g))], 0)
    log_weights = jnp.where(pool.g <= threshold, pool.log_weights, -jnp.inf)
    flattened = 0.9 ** np.arange(24)[:, None] * log_weights[None]
    is_enough = jax.vmap(effective_size)(flattened) >= 2 * tuning.GRADIENTS_PER_LEVEL  # type: ignore[arg-type]
    log_weights = flattened[jnp.argmax(is_enough.at[-1].set(True))]
    chosen = resampling.systematic(jax.random.fold_in(key, _BLOCKS), log_weights, tuning.GRADIENTS_PER_LEVEL)
    return pool, log_weights, chosen, threshold


@stage
def _columns_of(pool: _Points, chosen: Array) -> tuple[Array, Array]:
    return pool.columns[:, chosen], pool.indices[chosen]


@stage
def _with_gradients(state: _Fitting, new: Any) -> _Fitting:
    gradients = jax.tree.map(lambda old, own: jnp.concatenate([own, old[: -len(own)]]), state.gradients, new)
    return state._replace(gradients=gradients)


@stage
def _progress(
    pool: _Points, reached: Array, threshold: Array, target_cov: Any, call_limit: Array, calls: Array
) -> tuple[Array, Array]:
    """The levels that have reached failure, and whether the fit ends, as it does once another level would not pay."""
    reached += threshold <= 0
    newest = jnp.where(pool.g <= 0, pool.log_weights, -jnp.inf)[: tuning.LARGEST_BATCH]
    needed_calls = (len(newest) / effective_size(newest) - 1) / target_cov**2
    is_enough = (threshold <= 0) & (tuning.LEVEL_GAIN * needed_calls < CALLS_A_LEVEL)
    is_spent = calls + CALLS_A_LEVEL > tuning.ADAPTATION_SHARE * call_limit.astype(float)
    return reached, is_enough | is_spent | (reached >= tuning.LEVELS_AT_FAILURE)


def _leading_patterns(old: Patterns, gradients: tuple[Array, Array]) -> Patterns:
    """The principal components of the gradients. Each was a unit vector, which sets the scale of their loads."""
    every = old.replace(of_load=gradients[0], of_rest=gradients[1])
    count = len(every.of_load)
    of_load = every.of_load.reshape(count, -1)
    rest = matmul(every.of_rest, every.of_rest.T)
    moving = safe_divide(matmul(of_load, of_load.T), jnp.sum(of_load**2))
    values, vectors = jnp.linalg.eigh(
        rest + moving * jnp.maximum(jnp.sum(jnp.any(of_load != 0, axis=1)).astype(float) - jnp.trace(rest), 0)
    )
    values, vectors = values[-tuning.PATTERNS :], vectors[:, -tuning.PATTERNS :]
    factors = (
        vectors.T * jnp.where(values > 1e-4 * values[-1], jax.lax.rsqrt(jnp.abs(values) + 1e-30), 0)[:, None]
    )
    return old.replace(
        of_load=matmul(factors, of_load).reshape(old.of_load.shape), of_rest=matmul(factors, every.of_rest)
    )


@stage
def _refitted(state: _Fitting, rows: int, log_weights: Array, chosen: Array) -> HalfSpaces:
    """The centres have the points' mean, and the part of their covariance that exceeds a unit normal's."""
    pool = state.pool
    patterns = _leading_patterns(state.density.normals.patterns, state.gradients)
    load, roots = patterns.load, _inverse_roots(patterns)
    aligned = _aligned(load, rows, pool.indices, load.changes(pool.columns)).reshape(len(pool.g), -1)
    products = matmul(aligned, patterns.of_load.reshape(tuning.PATTERNS, -1).T)
    products += matmul(patterns.of_rest, pool.columns).T
    instants = pool.indices % load.instants
    nearest = jnp.searchsorted(patterns.instants, instants)
    positions = pool.indices // (rows * load.instants) * len(patterns.instants) + nearest
    coordinates = matmul(roots[0][positions], products[..., None])[..., 0]
    weights = normalised(log_weights)
    mean = matmul(weights[None], coordinates)
    offsets = coordinates - mean
    variances, axes = jnp.linalg.eigh(matmul(offsets.T * weights[None], offsets))
    spreads = jnp.where(variances > tuning.WIDER_THAN, jnp.sqrt(1 - 1 / jnp.maximum(variances, 1)), 0)
    centres = mean + matmul(matmul(offsets[chosen], axes) * spreads[None], axes.T)
    return _at_centres(
        patterns, roots, centres, _log_instant_shares(patterns, instants, weights), state.density.prior
    )


def _log_instant_shares(patterns: Patterns, instants: Array, weights: Array) -> Array:
    """A smoothed histogram of the instants of failure, and a tenth spread over all."""
    gaps = (patterns.instants[:, None] - instants[None]).astype(float) / (patterns.load.instants / 16)
    smoothed = matmul(jnp.exp(-(gaps**2) / 2), weights[:, None])[:, 0]
    return jnp.log(0.9 * safe_divide(smoothed, jnp.sum(smoothed)) + 0.1 / len(smoothed))
