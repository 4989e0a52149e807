"""A test of design points: a failed point that is more probable than the design point disproves it.

A gradient-based search cannot see a jump of the limit state, or a branch that is nowhere active on its way.
So the model is evaluated just inside the sphere through each design point, at both ends of the coordinate axes
and in random directions. With data the sphere is that of the posterior's normal approximation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.values import Values
from ruq_jax.search.design_points import MATTERS_WITHIN, ON_SURFACE, Layout
from ruq_jax.search.posterior_mode import Laplace
from ruq_kernels import draws
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.sqp import Search

_MOST_AXES = 128
_RANDOM_DIRECTIONS = 32
_MOST_RADII = 4


def _directions(key: Array, influence: Array) -> Array:
    """Unit columns: both ends of the most influential axes, and random ones."""
    dim = influence.size
    axes = jax.nn.one_hot(jnp.argsort(-influence)[:_MOST_AXES], dim, axis=0, dtype=float)
    normals = draws.normal(key, (dim, _RANDOM_DIRECTIONS if dim > 1 else 0))
    return jnp.concatenate([axes, -axes, normals / jnp.sqrt(squared_norm(normals))[None]], axis=1)


def is_disproved(
    key: Array,
    layout: Layout,
    searches: Search,
    accepted: Array,
    counts: CallCounts,
    *,
    signs: Array | None = None,
    laplace: Laplace | None = None,
) -> tuple[Array, CallCounts]:
    """For each limit state, whether a cut set that matters fails nearer than its best design point.

    Args:
        key: For the random directions.
        layout: The margins and cut sets.
        searches: Where the searches ended, with the axes ``(limit states, cut sets, starts)``.
        accepted: Which of them count as design points.
        counts: The calls so far.
        signs: -1 for each cut set whose nearest safe point was searched for.
        laplace: With a likelihood, the posterior's normal approximation.
    """
    points, active, limits = _test_points(key, searches, accepted, laplace)
    values, counts = layout.integrand.ignoring_invalid().evaluate(points, counts, active=active)
    return _fails_nearer(layout.members, signs, points, values, limits, laplace), counts


def _distance(objective: Array, laplace: Laplace | None) -> Array:
    """The radius that corresponds to a value of ½|u|² - ln L. Without data it is |u|."""
    lowest = 0.0 if laplace is None else laplace.objective
    return jnp.sqrt(2 * jnp.maximum(objective - lowest, 0))


@stage
def _test_points(
    key: Array, searches: Search, accepted: Array, laplace: Laplace | None
) -> tuple[Array, Array, Array]:
    """Points ``(dim, n)``, which of them to evaluate, and the distance within which each cut set must be safe."""
    distances = _distance(jnp.min(jnp.where(accepted, searches.objective, jnp.inf), axis=-1), laplace)
    limits = jnp.minimum(distances, jnp.min(distances, axis=1, keepdims=True) + MATTERS_WITHIN)
    limits = jnp.where(jnp.isfinite(limits), limits - ON_SURFACE, 0)  # The searches are no more exact.
    ranks = np.unique(np.linspace(0, limits.size - 1, _MOST_RADII).round().astype(int))
    radii = jnp.sort(limits.ravel())[ranks] - ON_SURFACE

    influence = jnp.max(jnp.where(accepted[..., None], jnp.abs(searches.point), 0), axis=(0, 1, 2))
    directions = _directions(key, influence)
    points = (directions[:, None] * radii[None, :, None]).reshape(len(directions), -1)
    if laplace is not None:
        points = laplace.mode[:, None] + matmul(
            laplace.covariance(0.5), points
        )  # This root keeps the axes' meaning.
    return points, jnp.repeat(radii > 0, directions.shape[1]), limits


@stage
def _fails_nearer(
    members: Array, signs: Array | None, points: Array, values: Values, limits: Array, laplace: Laplace | None
) -> Array:
    margins = values.g.reshape(-1, points.shape[1])[members]  # (limit states, cut sets, members, points)
    is_valid = margins[:, :, 0] < jnp.inf  # Invalid and unused points have infinite margins.
    margins = margins if signs is None else signs[..., None, None] * margins
    fails = jnp.all((margins <= 0) | (members < 0)[..., None], axis=2)
    nearer = _distance(squared_norm(points) / 2 - values.log_data, laplace)[None, None] < limits[..., None]
    return jnp.any(fails & nearer & is_valid, axis=(1, 2))
