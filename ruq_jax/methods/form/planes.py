"""The tangent planes at the design points: their probability, their directions and the importance factors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.method import Outcome, first_status
from ruq_jax.inputs.joint import Inputs
from ruq_jax.problem.problem import Problem
from ruq_jax.results.status import Status
from ruq_jax.search.design_points import ON_SURFACE, Modes, by_element
from ruq_jax.search.posterior_mode import Laplace
from ruq_kernels import sqp
from ruq_kernels.polyhedra import log_union_parts
from ruq_kernels.weights import log_sum, normalised


class Tangents(NamedTuple):
    """The polyhedra ``normals @ u ≥ offsets`` that replace the failure domain, one for each design point.

    Attributes:
        normals: Unit vectors ``(limit states, modes, members, dim)``.
        offsets: ``(limit states, modes, members)``.
        flipped: Where the origin fails, and the polyhedron stands for the safe side of its one component.
        present: False for the modes that are padding.
        trusted: For each limit state, whether the polyhedra can stand for it.
    """

    normals: Array
    offsets: Array
    flipped: Array
    present: Array
    trusted: Array


def tangents_at(searches: sqp.Search, modes: Modes, flipped: Array) -> Tangents:
    """The polyhedra of one limit state. ``flipped`` marks the cut sets that were searched for a safe point."""
    distances, inward = sqp.planes(modes.searches.reading)
    points = modes.searches.point
    offsets = distances - jnp.sum(inward * points[:, None], axis=-1)
    offsets = jnp.where(modes.present[:, None], offsets, 0)
    # At a kink through the origin searches meet at one point with different normals, and no plane fits.
    gaps, normals = sqp.planes(searches.reading)
    normals = normals[..., 0, :]
    at_origin = searches.converged & (jnp.linalg.norm(searches.point, axis=-1) < 0.01)
    at_origin &= jnp.abs(gaps[..., 0]) <= ON_SURFACE  # Inequality data need not bind there.
    disagree = jnp.einsum("sid,sjd->sij", normals, normals) < 0.9
    kinked = jnp.any(at_origin[:, None] & at_origin[..., None] & disagree)
    return Tangents(-inward, offsets, flipped[modes.cut_set], modes.present, modes.complete & ~kinked)


@stage
def union_probability(
    tangents: Tangents, cut_set: Array, cut_sets: int, details: dict[str, Array], elements: tuple[int, ...]
) -> tuple[Outcome, Array]:
    """The probability of the union of the polyhedra, and each one's share ``(limit states, modes)`` of it."""

    def of_component(own: Tangents, _: Array) -> tuple[Array, Array]:
        parts = log_union_parts(own.normals, own.offsets, own.present)
        total = jnp.minimum(log_sum(parts), 0)
        return jnp.where(own.flipped[0], jnp.log1p(-jnp.exp(total)), total), normalised(parts)

    def of_system(own: Tangents, cut_set: Array) -> tuple[Array, Array]:
        # A component that fails at the origin enters as the half-space behind its nearest safe point.
        repeated = jnp.any(
            (cut_set[:, None] == cut_set[None]) & np.tri(len(cut_set), k=-1, dtype=bool), axis=1
        )
        sign = jnp.where(own.flipped, -1.0, 1.0)[:, None]
        offsets = jnp.where(own.offsets > -jnp.inf, sign * own.offsets, -jnp.inf)
        parts = log_union_parts(
            sign[..., None] * own.normals, offsets, own.present & ~(own.flipped & repeated)
        )
        return jnp.minimum(log_sum(parts), 0), normalised(parts)

    combine = of_component if cut_sets == 1 else of_system
    log_pf, shares = jax.lax.map(lambda own: combine(*own), (tangents, cut_set))
    outcome = Outcome(
        log_pf=jnp.where(tangents.trusted, log_pf, jnp.nan).reshape(elements),
        cov=jnp.asarray(jnp.inf),
        status=first_status((~tangents.trusted.reshape(elements), Status.SEARCH_FAILED)),
        details=by_element(details | {"mode_shares": shares}, elements),
    )
    return outcome, shares


def member_weights(multipliers: Array, offsets: Array) -> Array:
    """What each member's normal adds to a design point's direction. Where none is active, the tightest stands in."""
    tightest = jax.nn.one_hot(jnp.argmax(offsets, axis=-1), offsets.shape[-1], dtype=float)
    return jnp.where(jnp.any(multipliers > 0, axis=-1, keepdims=True), multipliers, tightest)


def design_details(modes: Modes, tangents: Tangents, points: Array) -> dict[str, Any]:
    """α points from the safe side into failure, so that without data a design point is β α."""
    weights = member_weights(modes.searches.multipliers, tangents.offsets)
    direction = jnp.sum(weights[..., None] * tangents.normals, axis=1)
    length = jnp.linalg.norm(direction, axis=1)
    distance = jnp.sum(jnp.where(weights > 0, weights * tangents.offsets, 0), axis=1) / length
    sign = jnp.where(modes.present, jnp.where(tangents.flipped, -1.0, 1.0), jnp.nan)
    points = jnp.where(modes.present[:, None], points, jnp.nan)
    return {
        "design_count": jnp.sum(modes.present),
        "design_points": points,
        "design_standard": points,
        "design_betas": sign * distance,
        "design_cut_sets": jnp.where(modes.present, modes.cut_set, -1),
        "alphas": (sign / length)[:, None] * direction,
    }


@stage
def importance_factors(
    problem: Problem,
    points: Array,
    normals: Array,
    shares: Array,
    laplace: Laplace | None,
    elements: tuple[int, ...],
) -> dict[str, Any]:
    """By name, from the ``normals (limit states, modes, dim)`` at the design ``points``, and their ``shares`` of Pf."""
    factors = jax.vmap(lambda *own: _importance_factors(problem.inputs, laplace, *own))(
        points, normals, shares
    )
    return by_element(factors, elements)


def importance_vectors(inputs: Inputs, laplace: Laplace | None, points: Array, normals: Array) -> Array:
    """Der Kiureghian's γ for each of the ``normals (modes, dim)``. Unlike α, it does not depend on the inputs' order.

    With the inputs' normal scores z, γᵢ is proportional to -∂g/∂zᵢ at the design point, times the standard deviation
    of zᵢ. That is 1 without data, and for independent inputs γ is then α.
    """

    def in_scores(point: Array, normal: Array) -> Array:
        return jax.vjp(inputs.independent_normals, inputs.normal_scores(point))[1](normal)[0]

    normals = jax.vmap(in_scores)(points, normals)
    if laplace is not None:
        change_of_scores = jax.linearize(inputs.normal_scores, laplace.mode)[1]
        root = jax.vmap(change_of_scores, in_axes=1, out_axes=1)(laplace.covariance(0.5))
        normals = normals * jnp.linalg.norm(root, axis=1)[None]
    return normals / jnp.linalg.norm(normals, axis=1, keepdims=True)


def _importance_factors(
    inputs: Inputs, laplace: Laplace | None, points: Array, normals: Array, shares: Array
) -> dict[str, Any]:
    """The squares of γ, averaged over the modes by their shares; one total for a field."""
    squares = importance_vectors(inputs, laplace, points, normals) ** 2
    factors = shares @ jnp.where(shares[:, None] > 0, squares, 0)
    importance = {}
    for name, where in inputs.slices().items():
        variable = inputs.variables[name]
        elementwise = hasattr(variable, "parameters")
        importance[name] = factors[where].reshape(variable.shape) if elementwise else jnp.sum(factors[where])
    return importance
