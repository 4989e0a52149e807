"""The derivative of ln I, for I = ∫ 1[m ≤ 0] L φ du, as a weighted sum over points.

In standard normal space a parameter θ acts only through the margin m and the likelihood L, so

    ∂I/∂θ = ∫ 1[m ≤ 0] (∂ ln L / ∂θ) L φ du - ∮ (∂m/∂θ) / |∇m| L φ dS.

Each of n random ellipses estimates I and the volume integral from equally spaced points, and the surface integral
from its crossings of m = 0. Arrays of points are ``(dim, k, n)``, with k points for each ellipse.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.derivatives.control_variates import ControlVariates, divergence_residuals
from ruq_jax.derivatives.ellipses import NEWTON_STEPS, Ellipses, Proposal, find_crossings, grid
from ruq_jax.driver.method import first_status
from ruq_kernels import resampling
from ruq_kernels.weights import effective_size, scaled

_NODES = 12
_GRADIENT_NODES = 4


class DerivativeStatus(enum.IntEnum):
    """Why a derivative is NaN, if it is."""

    OK = 0
    MARGIN_JUMPS = 1
    TOO_FEW_POINTS = 2
    FORMS_DISAGREE = 3
    PARTIAL_PROPOSAL = 4


class PointValues(NamedTuple):
    """What one integral needs of one point. Parts that it lacks are None.

    ``outcomes`` are the values of the discrete inputs and the components of the mixtures. ``log_mass`` has the
    derivatives of the logarithm of their probability. ``residuals`` are those of the readings.
    """

    margin: Array | None
    log_likelihood: Array | None
    log_mass: Array | None
    outcomes: Array | None
    residuals: Array


Evaluate = Callable[[Array], PointValues]


class Terms(NamedTuple):
    """``points (dim, k, n)``, and the factors ``(k, n)`` of m and of ln L there."""

    points: Array
    surface: Array
    volume: Array

    def total(self, evaluate: Evaluate) -> Array:
        """A sum whose derivative by the numbers in ``evaluate`` is the estimate. Its value means nothing."""
        values = jax.vmap(evaluate, -1)(self.points.reshape(len(self.points), -1))
        parts = (
            (values.margin, self.surface),
            (values.log_likelihood, self.volume),
            (values.log_mass, self.volume),
        )
        return sum(
            (jnp.sum(part * factor.ravel()) for part, factor in parts if part is not None), jnp.zeros(())
        )


class DerivativeSample(NamedTuple):
    """The terms of all ellipses, and each ellipse's estimate of I on the same scale, ``integrals (n,)``."""

    terms: Terms
    integrals: Array
    controls: ControlVariates
    status: Array
    calls: Array
    gradient_calls: Array

    def pooled(self) -> Terms:
        """The terms, weighted so that their total has the derivative of ln I."""
        column = self.integrals[:, None]
        (weights,) = jax.linear_transpose(self.controls.apply, column)(jnp.ones_like(column))
        weights = weights.T / jnp.sum(weights * column)
        weights = jnp.where(self.status == DerivativeStatus.OK.value, weights, jnp.nan)
        return self.terms._replace(surface=self.terms.surface * weights, volume=self.terms.volume * weights)

    def mean_and_variance(self, slopes: Array) -> tuple[Array, Array]:
        """From each ellipse's derivatives of I ``(n, p)``: those of ln I, and their variances by the delta method."""
        slopes = self.controls.apply(slopes)
        integrals = self.controls.apply(self.integrals[:, None])
        mean = jnp.sum(slopes, axis=0) / jnp.sum(integrals)
        variance = jnp.sum(((slopes - mean[None] * integrals) / jnp.sum(integrals)) ** 2, axis=0)
        return jnp.where(self.status == DerivativeStatus.OK.value, mean, jnp.nan), variance


class _Points(NamedTuple):
    """Points ``(dim, k, n)`` with their log weights, and the gradients there of ln(L φ) or the unit normals."""

    points: Array
    log_weights: Array
    vectors: Array


class _Surface(NamedTuple):
    """The crossings, |∇m| there, and the log weights of the crossings at which m jumps."""

    crossings: _Points
    gradient_norms: Array
    log_jump_weights: Array
    calls: Array


def _by_ellipse(columns: Array, count: int) -> Array:
    return columns.reshape(*columns.shape[:-1], -1, count)


def _log_likelihood(values: PointValues) -> Array | float:
    part = values.log_likelihood
    return 0.0 if part is None else jnp.where(part < jnp.inf, part, -jnp.inf)


def _margin(values: PointValues) -> Array:
    """The margin, with invalid points as safe."""
    assert values.margin is not None
    return jnp.where(jnp.isnan(values.margin), jnp.inf, values.margin)


def _volume(
    key: Array, evaluate: Evaluate, proposal: Proposal, ellipses: Ellipses, nodes: int
) -> tuple[_Points, PointValues]:
    """The nodes as a weighted sample of the integrand, and the values at all of them."""
    count = ellipses.whole.shape[-1]
    reduced, points = ellipses.at(grid(nodes, count))
    values = jax.vmap(evaluate, -1)(points)
    log_weights = proposal.log_ratio(reduced) + _log_likelihood(values) - jnp.log(nodes)
    if values.margin is not None:
        log_weights = jnp.where(_margin(values) <= 0, log_weights, -jnp.inf)
    points = _by_ellipse(points, count)
    log_weights = _by_ellipse(log_weights, count)
    if values.log_likelihood is None:
        return _Points(points, log_weights, -points), values
    if nodes > _GRADIENT_NODES:  # Each point now costs a gradient, so a few are resampled.
        resample = jax.vmap(
            lambda key, column: resampling.systematic(key, column, _GRADIENT_NODES), (0, 1), 1
        )
        points = jnp.take_along_axis(
            points, resample(jax.random.split(key, count), log_weights)[None], axis=1
        )
        log_shares = jax.nn.logsumexp(log_weights, axis=0, keepdims=True) - jnp.log(_GRADIENT_NODES)
        log_weights = jnp.broadcast_to(log_shares, (_GRADIENT_NODES, count))
    slopes = jax.vmap(jax.grad(lambda u: evaluate(u).log_likelihood), -1, -1)(points.reshape(len(points), -1))
    return _Points(points, log_weights, _by_ellipse(slopes, count) - points), values


def _surface(
    key: Array, evaluate: Evaluate, proposal: Proposal, ellipses: Ellipses, margins: Array
) -> _Surface:
    """The crossings as a weighted sample of the surface, from the ``margins (nodes, n)``."""

    def margin_and_values(u: Array) -> tuple[Array | None, PointValues]:
        values = evaluate(u)
        return values.margin, values

    count = margins.shape[1]
    bracket, multiplicity = find_crossings(key, ellipses, margins, lambda u: _margin(evaluate(u)))
    reduced, points = ellipses.at(bracket.best)
    slopes, values = jax.vmap(jax.grad(margin_and_values, has_aux=True), -1, -1)(points)
    largest = jnp.max(jnp.abs(slopes), axis=0)
    norms = largest * jnp.linalg.norm(slopes / largest[None], axis=0)
    # At a true root a Newton step along the ellipse is tiny. A NaN fails this test too.
    slope_along = jnp.sum(slopes * ellipses.velocities(bracket.best), axis=0)
    is_root = jnp.abs(values.margin) < 1e-2 * jnp.abs(slope_along)
    normals = jnp.where(is_root[None], slopes / norms[None], len(points) ** -0.5)
    log_weights = jnp.log(multiplicity.ravel()) + proposal.log_crossing_ratio(reduced, normals)
    log_weights += _log_likelihood(values)
    if values.outcomes is not None:
        # The step of a discrete input or a mixture moves only with its probabilities, which are in log_mass.
        _, ends = ellipses.at(jnp.concatenate([bracket.newest, bracket.other]))
        sides = jnp.split(jax.vmap(evaluate, -1)(ends).outcomes, 2)  # type: ignore[arg-type]
        log_weights = jnp.where(~is_root & jnp.any(sides[0] != sides[1], axis=1), -jnp.inf, log_weights)
    crossings = _Points(points, jnp.where(is_root, log_weights, -jnp.inf), normals)
    return _Surface(
        crossings=jax.tree.map(lambda leaf: _by_ellipse(leaf, count), crossings),
        gradient_norms=_by_ellipse(jnp.where(is_root, norms, 1), count),
        log_jump_weights=jnp.where(is_root, -jnp.inf, log_weights),
        calls=jnp.sum(bracket.calls + (multiplicity > 0)),
    )


def _log_scales(log_weights: Array, is_by_ellipse: bool) -> Array:
    """The unit of the weights ``(k, n)``: the largest of all, or each ellipse's own sum. One without any drops out."""
    if not is_by_ellipse:
        return scaled(log_weights.ravel())[1]
    log_sums = jax.nn.logsumexp(log_weights, axis=0, keepdims=True)
    return jnp.where(jnp.isfinite(log_sums), log_sums, jnp.inf)


def _status(margin_jumps: Array, integrals: Array, residuals: Array) -> Array:
    standard_errors = jnp.std(residuals, axis=1) / integrals.size**0.5
    mismatches = jnp.abs(jnp.mean(residuals, axis=1))
    return first_status(
        (margin_jumps, DerivativeStatus.MARGIN_JUMPS),
        (~(effective_size(jnp.log(integrals)) >= 4), DerivativeStatus.TOO_FEW_POINTS),
        (jnp.any(mismatches > jnp.maximum(6 * standard_errors, 0.05)), DerivativeStatus.FORMS_DISAGREE),
    )


def integrate(
    key: Array,
    evaluate: Evaluate,
    fitted: Proposal,
    continuous: np.ndarray,
    count: int,
    starts: Array | None = None,
) -> DerivativeSample:
    """Sample one integral on ``count`` ellipses. ``continuous`` marks the coordinates of continuous inputs.

    With ``starts``, which are columns drawn from the integrand, the ellipses pass through those, around the origin.
    """
    draw_key, resampling_key, crossing_key = jax.random.split(key, 3)
    has_surface = jax.eval_shape(evaluate, jnp.zeros(len(continuous))).margin is not None
    proposal = fitted
    if starts is None:
        proposal = fitted.on_surface(lambda u: _margin(evaluate(u))) if has_surface else fitted.widened()
    ellipses = proposal.draw(draw_key, count, starts)
    nodes = _NODES if has_surface else _GRADIENT_NODES

    inside, values = _volume(resampling_key, evaluate, proposal, ellipses, nodes)
    log_scale = _log_scales(inside.log_weights, is_by_ellipse=starts is not None)
    volume = jnp.exp(inside.log_weights - log_scale)
    integrals = jnp.sum(volume, axis=0)
    terms = Terms(inside.points, jnp.zeros_like(volume), volume)
    vectors = volume[None] * inside.vectors
    has_likelihood = values.log_likelihood is not None
    has_volume_term = has_likelihood or values.log_mass is not None
    calls = jnp.asarray(nodes * count)
    gradient_calls = jnp.asarray(volume.size * (has_volume_term + has_likelihood))
    margin_jumps = jnp.asarray(False)

    if has_surface:
        found = _surface(crossing_key, evaluate, proposal, ellipses, _by_ellipse(_margin(values), count))
        surface = jnp.exp(found.crossings.log_weights - log_scale)
        margin_jumps = jnp.sum(
            jnp.exp(_by_ellipse(found.log_jump_weights, count) - log_scale)
        ) > 1e-2 * jnp.sum(surface)
        added = Terms(found.crossings.points, -surface / found.gradient_norms, jnp.zeros_like(surface))
        terms = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-2), terms, added)
        vectors = jnp.concatenate([vectors, -surface[None] * found.crossings.vectors], axis=1)
        calls += found.calls
        gradient_calls += 2 * surface.size + NEWTON_STEPS * len(fitted.mixture.means) * (starts is None)

    used = ((terms.surface != 0) | (terms.volume != 0))[None]
    residuals = divergence_residuals(fitted, continuous, terms.points, jnp.where(used, vectors, 0), integrals)
    # The model may be NaN at a point without weight, and a zero factor would not keep that out of a derivative.
    heaviest = terms.points.reshape(len(continuous), -1)[:, jnp.argmax(volume)]
    terms = terms._replace(points=jnp.where(used, terms.points, heaviest[:, None, None]))
    if not has_volume_term:
        terms = jax.tree.map(lambda leaf: leaf[..., len(volume) :, :], terms)
    status = _status(margin_jumps, integrals, residuals)
    return DerivativeSample(terms, integrals, ControlVariates.of(residuals.T), status, calls, gradient_calls)
