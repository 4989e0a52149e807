"""The correction of FORM's planes for a posterior that is not normal.

Let q = ½|u|² - ln L have the Hessians H₀ at the mode and H at a design point, and let T span the tangent plane there.
Laplace's method, applied to the half-space and to the whole space, gives the posterior probability

    P ≈ c φ(r) / r,    c = r / |∇q| · √(det H₀ / det Tᵀ H T).

For a normal posterior c is 1. Otherwise the plane is moved to the distance r - ln(c) / r, beyond which a normal density
has the same probability to that order. A long move means that the mode says little about where the posterior's mass
lies, as when an unknown spread gives it the shape of a funnel. The plane is then not trusted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import for_each, when
from ruq_jax.methods.form.planes import Tangents
from ruq_jax.methods.form.updating import distance_from_mode
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.search.posterior_mode import Laplace, precision_at
from ruq_kernels.sqp import Search

_LONGEST_MOVE = 0.75
_NEGLIGIBLE_BEYOND = 3.0  # A design point this much farther than the nearest is left as it is.
# Near the mode, ln(c) / r is a ratio of two small numbers. The move is faded out, and then omitted.
_FADED_WITHIN = 0.5
_OMITTED_WITHIN = 0.05


class _DesignPoint(NamedTuple):
    """The point, ∇q and r there, and whether to correct its plane."""

    point: Array
    slope: Array
    distance: Array
    is_corrected: Array


def corrected(
    integrand: Integrand, laplace: Laplace, found: Search, tangents: Tangents, counts: CallCounts
) -> tuple[Tangents, CallCounts]:
    """The moved planes. ``found`` has the search behind each, in standard normal space."""

    def one(counts: CallCounts, index: Any) -> tuple[CallCounts, Any]:
        design = _design_point(laplace, found, tangents.present, index)

        def compute(counts: CallCounts) -> tuple[Any, CallCounts]:
            precision, counts = precision_at(integrand, design.point, counts)
            return _move(laplace, design, precision), counts

        move, counts = when(design.is_corrected, compute, np.zeros((), jnp.result_type(float)), counts)
        return counts, move

    counts, moves = for_each(tangents.present.size, one, counts)
    return _moved(laplace, found, tangents, moves), counts


@stage
def _design_point(laplace: Laplace, found: Search, present: Array, index: Any) -> _DesignPoint:
    element, mode = jnp.divmod(index, present.shape[1])
    search = jax.tree.map(lambda leaf: leaf[element, mode], found)
    distances = distance_from_mode(found.objective[element], laplace)
    distance = distances[mode]
    matters = present[element, mode] & (distance < distances[0] + _NEGLIGIBLE_BEYOND)
    slope = search.point + search.reading.f_slope
    return _DesignPoint(search.point, slope, distance, matters & (distance > _OMITTED_WITHIN))


@stage
def _move(laplace: Laplace, design: _DesignPoint, precision: Array) -> Array:
    """-ln(c) / r, or NaN if q has no minimum on the plane. It is computed in coordinates that make H₀ the identity."""
    root = laplace.covariance(0.5)
    slope = root @ design.slope
    length = jnp.linalg.norm(slope)
    normal_part = jnp.outer(slope, slope) / length**2
    projection = jnp.eye(len(slope)) - normal_part
    tangential = projection @ root @ precision @ root @ projection + normal_part
    log_factor = jnp.log(design.distance / length) - jnp.sum(jnp.log(jnp.linalg.eigvalsh(tangential))) / 2
    return -log_factor / jnp.maximum(design.distance, _FADED_WITHIN)


@stage
def _moved(laplace: Laplace, found: Search, tangents: Tangents, moves: Array) -> Tangents:
    """A polyhedron moves as a whole, along the direction of its design point."""
    moves = moves.reshape(tangents.present.shape)
    directions = (found.point + found.reading.f_slope) @ laplace.covariance(0.5)
    directions /= jnp.linalg.norm(directions, axis=-1, keepdims=True)
    shifts = jnp.where(moves[..., None] != 0, moves[..., None] * directions, 0)
    return tangents._replace(
        offsets=tangents.offsets + jnp.sum(tangents.normals * shifts[:, :, None], axis=-1),
        trusted=tangents.trusted & jnp.all(jnp.abs(moves) < _LONGEST_MOVE, axis=1),
    )
