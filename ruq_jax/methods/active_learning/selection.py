"""Where to call the model: the initial design, the points that teach the most, and probes for missed modes."""

import math

import numpy as np

from ruq_jax.methods.active_learning.population import Population
from ruq_jax.methods.active_learning.prediction import Predictor, values_at
from ruq_jax.methods.active_learning.proposal import systematic_draws
from ruq_jax.surrogates.gaussian_process import squared_distances

_CANDIDATES = 192
_MOST_PROCESSES_COMPARED = 4
_PROBE_CANDIDATES = 1024
# A mode at this distance beyond β holds under 1 % of Pf, for β of 2.5 or more.
_PROBE_OVERSHOOT = 1.5
_INWARD_OVERSHOOT = 0.5
_NEIGHBOURING_COSINE = 0.2


def initial_design(generator: np.random.Generator, count: int, dim: int) -> np.ndarray:
    """A Latin hypercube that reaches five standard deviations, or less in many dimensions.

    Every third point is drawn in by half, so that the centre of the prior is not left empty.
    """
    ranks = generator.permuted(np.tile(np.arange(count), (dim, 1)), axis=1).T
    cube = 2 * (ranks + generator.random((count, dim))) / count - 1
    half_width = np.clip(12 / math.sqrt(dim), 2, 5)
    return half_width * cube * np.where(np.arange(count) % 3 == 0, 0.5, 1)[:, None]


def most_informative(
    generator: np.random.Generator, predictor: Predictor, population: Population, count: int
) -> np.ndarray:
    """The points that remove the most of the surrogate's error in Pf, taken one after another.

    Candidates are drawn in proportion to their expected error. A call at one removes the share ρ² of the
    predictive variance at another, where ρ is the correlation of their errors. Each choice maximises Σ ρ², and
    the correlations are then conditioned on it, which spreads a batch out.
    """
    errors = np.sqrt(population.squared_errors().sum(axis=0))
    # If nothing is in doubt, points are chosen near failure, and failing that anywhere.
    weights = errors / (errors.sum() or 1) + 1e-3 * population.shares[:-1].mean(axis=0) + 1e-12
    drawn = systematic_draws(generator, weights, max(_CANDIDATES, 2 * count))
    index, draws = np.unique(drawn, return_counts=True)
    repeats = draws.astype(float)
    if len(index) < 2 * count:
        index = np.argsort(-weights)[: 2 * count]
        repeats = weights[index]
    candidates = population.points[index]
    processes = [*predictor.processes.values(), *filter(None, [predictor.survival])]
    compared = generator.permutation(len(processes))[:_MOST_PROCESSES_COMPARED]
    covariances = np.array(
        [processes[one].correlation(candidates[:, predictor.axes]) for one in compared]
        or [np.eye(len(index))]
    )
    chosen: list[int] = []
    for _ in range(min(count, len(index))):
        variances = np.maximum(np.einsum("kii->ki", covariances), 1e-6)
        gains = np.sum(covariances**2 @ repeats.astype(float) / variances, axis=0)
        gains[chosen] = -np.inf
        best = int(gains.argmax())
        chosen.append(best)
        column = covariances[:, best] / np.sqrt(variances[:, best, None])
        covariances -= column[:, :, None] * column[:, None, :]
    return candidates[chosen]


def probes(
    generator: np.random.Generator, predictor: Predictor, population: Population, most: int, multiple: int
) -> np.ndarray:
    """Points that the surrogate takes to be safe, spread over a sphere beyond the distance of the known failures.

    A Gaussian process is sure of itself where its calls agree, even if another failure mode starts between them.
    Such a mode matters only if it comes about as near as the known ones, and it then cuts this sphere. The radius
    grows as √d, since a random direction has only 1 / √d of its length along any given one. With data, the sphere
    has the posterior's centre and shape. Calls that already lie near it count as probes.
    """
    dim = population.points.shape[1]
    radius = (_largest_beta(population) + _PROBE_OVERSHOOT) * float(np.clip(math.sqrt(dim / 3), 1, 3))
    centre, factor = _posterior_shape(predictor, population)
    known = np.linalg.solve(factor, (predictor.calls.points - centre).T).T / radius
    radii = np.linalg.norm(known, axis=1)
    is_probe = (radii > 0.85) & (radii < 1.5) & _is_safe(predictor, predictor.calls.points)
    directions = _unit(generator.standard_normal((_PROBE_CANDIDATES, dim)))
    candidates = centre + radius * directions @ factor.T
    safe = _is_safe(predictor, candidates) & ~predictor.is_unknown(candidates)
    wanted = (
        math.ceil((min(8 + 6 * len(predictor.axes), 64) * safe.mean() - is_probe.sum()) / multiple) * multiple
    )
    taken = _unit(known[is_probe])
    return candidates[safe][_farthest(directions[safe], taken, min(wanted, most))]


def inward_probes(predictor: Predictor, population: Population, most: int) -> np.ndarray:
    """Points that the surrogate takes to be safe, although failed calls surround their direction.

    In many dimensions a probe that finds a mode lies far from that mode's design point, and behind a jump the
    surrogate has no slope to follow there. The mean direction of neighbouring failed calls points much nearer to it.
    """
    calls = predictor.calls
    values = values_at(predictor.integrand, predictor.columns, calls.points, calls.responses[None])
    centre, factor = _posterior_shape(predictor, population)
    known = np.linalg.solve(factor, (calls.points - centre).T).T
    failed = _unit(known[np.any(np.asarray(values.g)[:, 0] <= 0, axis=0)])
    distance = _largest_beta(population) + _INWARD_OVERSHOOT
    if len(failed):  # The many calls in the known modes would draw every mean to themselves.
        failed = failed[_is_safe(predictor, centre + distance * failed @ factor.T)]
    if not len(failed):
        return failed
    directions = failed
    for _ in range(2):
        directions = _unit((directions @ failed.T > _NEIGHBOURING_COSINE) @ failed)
    whitened = distance * directions
    candidates = centre + whitened @ factor.T
    is_new = _is_safe(predictor, candidates) & ~predictor.is_unknown(candidates)
    return candidates[is_new][_farthest(whitened[is_new], known, most, smallest_gap=0.7)]


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def _is_safe(predictor: Predictor, points: np.ndarray) -> np.ndarray:
    return np.asarray(np.isneginf(predictor.log_integrands(points)[:-1]).any(axis=0))


def _largest_beta(population: Population) -> float:
    """The largest reliability index, within the range that probes can use."""
    from scipy.special import ndtri_exp

    log_totals = population.log_totals
    beta = -ndtri_exp(min((log_totals[:-1] - log_totals[-1]).min(), -0.1))
    return float(np.clip(beta, 1, 7))


def _posterior_shape(predictor: Predictor, population: Population) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a square root of the covariance."""
    identity = np.eye(population.points.shape[1])
    if not predictor.integrand.shapes.has_data:
        return np.zeros(len(identity)), identity
    shares = population.shares[-1]
    centre = shares @ population.points
    centred = population.points - centre
    return centre, np.linalg.cholesky(centred.T @ (centred * shares[:, None]) + 1e-6 * identity)


def _farthest(candidates: np.ndarray, taken: np.ndarray, count: int, smallest_gap: float = 1e-3) -> list[int]:
    """Indices of candidates, each the farthest from the points taken so far. None is nearer than the gap."""
    gaps = squared_distances(candidates, taken).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    while len(chosen) < count and gaps.max(initial=0) > smallest_gap**2:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.sum((candidates - candidates[chosen[-1]]) ** 2, axis=1))
    return chosen
