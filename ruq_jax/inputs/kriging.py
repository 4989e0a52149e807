"""A field between its places: the weights that interpolate it, and the variance that they leave out.

At a point s, the Gaussian field is Z(s) = Σ wᵢ Zᵢ + r(s), over the nearest places i. The weights add up to one and
minimise the variance of the residual r (ordinary kriging; Cressie 1993, "Statistics for Spatial Data", section 3.2).
All of this is NumPy, in float64, since it runs once for a survey.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ruq_jax.inputs.fields import RandomField, matern

_NEIGHBOURS = 16  # On a grid, two rings of places. Those beyond them hardly lower the variance.
_NUGGET = 1e-8  # It keeps the weights moderate for a smooth field.
_SAME_PLACE = 1e-6  # Of the field's extent, which allows for coordinates that were rounded.
_RING = 8


class Kriged(NamedTuple):
    """For each of n points: the ``(n, k)`` indices of its neighbours and their weights, and whether it is a place."""

    indices: np.ndarray
    weights: np.ndarray
    is_place: np.ndarray


def _scaled(field: RandomField, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places and the points, in units of the correlation length."""
    places = np.asarray(field.places)
    return (places - places[0]) / np.asarray(field.length), (points - places[0]) / np.asarray(field.length)


def _correlations(field: RandomField, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    squared = np.sum((points[..., :, None, :] - others[..., None, :, :]) ** 2, axis=-1)
    return matern(squared, field.smoothness, np)


def _tolerance(places: np.ndarray) -> float:
    return _SAME_PLACE * float(np.max(np.ptp(places, axis=0)))


def krige(field: RandomField, points: np.ndarray) -> Kriged:
    places, points = _scaled(field, points)
    count = min(_NEIGHBOURS, len(places))
    distances, indices = scipy.spatial.KDTree(places).query(points, k=range(1, count + 1))
    near = places[indices]
    system = np.pad(_correlations(field, near, near) + _NUGGET * np.eye(count), [(0, 0), (0, 1), (0, 1)])
    system[:, -1, :-1] = system[:, :-1, -1] = 1
    sides = np.pad(_correlations(field, near, points[:, None]), [(0, 0), (0, 1), (0, 0)], constant_values=1)
    weights = np.linalg.solve(system, sides)[:, :-1, 0]
    is_place = distances[:, 0] <= _tolerance(places)
    return Kriged(indices, np.where(is_place[:, None], np.eye(1, count), weights), is_place)


def residual_variances(field: RandomField, points: np.ndarray) -> np.ndarray:
    """Variances for independent residuals that claim no more than the true, correlated ones do.

    Points in one cell share much of their residual, which averaging their readings would not remove. With the
    covariance C of the residuals, diag(Σⱼ |Cᵢⱼ|) - C is positive semi-definite, by Gershgorin's theorem.
    """
    distinct, positions, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    kriged = krige(field, distinct)
    places, distinct = _scaled(field, distinct)
    stencils = np.concatenate([distinct[:, None], places[kriged.indices]], axis=1)
    factors = (
        np.concatenate([np.ones((len(distinct), 1)), -kriged.weights], axis=1) * ~kriged.is_place[:, None]
    )
    # Residuals with places between them are all but independent.
    reach = 2 * np.max(np.linalg.norm(stencils - distinct[:, None], axis=-1), axis=1)
    sums = np.zeros(len(distinct))
    for own, others in enumerate(scipy.spatial.KDTree(distinct).query_ball_point(distinct, reach)):
        between = _correlations(field, stencils[own], stencils[others])
        sums[own] = np.abs(np.einsum("i,kij,kj->k", factors[own], between, factors[others])) @ counts[others]
    return sums[positions.ravel()]


def grid_lines(places: np.ndarray) -> list[np.ndarray] | None:
    """The distinct coordinates along each axis, or None unless the places fill a quarter of that grid."""
    lines = [np.unique(column) for column in places.T]
    is_grid = 4 * len(places) >= np.prod([float(len(line)) for line in lines])
    return lines if is_grid else None


def is_on_surface(places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """On a grid, whether each point lies within a cell. Among scattered places, within the ring of one's neighbours."""
    tree = scipy.spatial.KDTree(places)
    distances, nearest = tree.query(points)
    if (lines := grid_lines(places)) is None:
        radii = tree.query(places[nearest], k=[min(_RING + 1, len(places))])[0][:, 0]
        return distances <= radii
    is_inside = np.ones(len(points), bool)
    for line, centres, along in zip(lines, places[nearest].T, points.T, strict=True):
        gaps = np.pad(np.diff(line), 1)
        position = np.searchsorted(line, centres)
        width = np.maximum(gaps[position], gaps[position + 1])
        is_inside &= np.abs(along - centres) <= width / 2 + _tolerance(places)
    return is_inside
