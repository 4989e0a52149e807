"""How much each variable says about failure, from weighted samples and without model calls.

For one variable X and a repair that costs c times the failure,

    first-order Sobol' index = Var[P(F | X)] / (Pf (1 - Pf)),
    value of information = (min(Pf, c) - E[min(P(F | X), c)]) / (min(Pf, c) - c Pf).

By Bayes' rule P(F | x) = Pf · p(x | F) / p(x), so both measures compare two histograms of X. They are
cross-validated: each fold of the samples is scored with the histograms of the others, so that noise does not pass
as importance. Weights are ``(folds, samples)``, and histograms ``(folds, bins)``.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from ruq_jax.compilation import jaxprs
from ruq_jax.compilation.stages import stage
from ruq_jax.inputs.joint import Dependent, Inputs
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.results.result import Result, Samples
from ruq_kernels import draws

_FOLDS = 16
_EDGES = np.linspace(-2.5, 2.5, 15)  # Of the bins, as normal scores among the failure samples.
_NORMAL_POINTS = 2.0  # The weight of a fitted normal in a bin, against the points that fell there.


class Importance(NamedTuple):
    """By variable; each has the variable's shape."""

    sobol: dict[str, np.ndarray]
    sobol_errors: dict[str, np.ndarray]
    information: dict[str, np.ndarray]
    information_errors: dict[str, np.ndarray]


def fold_weights(log_weights: ArrayLike, folds: int) -> np.ndarray:
    """Normalised weights, with a row for each fold. The folds are random, because Sobol' points come in a pattern."""
    logs = np.asarray(log_weights, np.float64)
    fold = np.random.default_rng(0).permutation(len(logs)) % folds
    return np.exp(logs - scipy.special.logsumexp(logs)) * (fold == np.arange(folds)[:, None])


def _histograms(values: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    bins = np.searchsorted(edges, values)
    return np.stack([np.bincount(bins, row, len(edges) + 1) for row in weights])


def _reference(values: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each fold's estimate of the bins' probabilities; a fitted normal fills in where few points fell."""
    total = weights.sum(axis=0)
    mean = total @ values
    spread = np.sqrt(total @ (values - mean) ** 2) or 1.0
    masses, squares = _histograms(values, np.stack([total, total**2]), edges)
    counts = np.divide(masses**2, squares, out=np.zeros_like(masses), where=squares > 0)
    trust = counts / (counts + _NORMAL_POINTS)
    normal = _normal_masses((edges - mean) / spread)
    return (
        trust * _histograms(values, weights, edges) / weights.sum(axis=1, keepdims=True)
        + (1 - trust) * normal
    )


def _normal_masses(edges: np.ndarray) -> np.ndarray:
    low = np.append(-np.inf, edges)
    high = np.append(edges, np.inf)
    cdf = scipy.special.ndtr
    return np.where(low > 0, cdf(-low) - cdf(-high), cdf(high) - cdf(low))


def _measures(failed: np.ndarray, whole: np.ndarray, pf: float, cost_ratio: float) -> tuple[float, ...]:
    """From each fold's two histograms: the Sobol' index, the value of information, and their errors."""
    others_failed, others_whole = ((part.sum(axis=0) - part) / (_FOLDS - 1) for part in (failed, whole))
    risk = np.minimum(pf * others_failed / np.maximum(others_whole, 1e-300), 1)  # P(F | bin)
    index = (np.sum(risk * failed, axis=1) - pf) / (1 - pf)
    index_noise = np.sum(2 * risk * failed - risk**2 * whole / pf, axis=1) / (1 - pf)
    # Knowing the bin, one repairs where the risk exceeds the repair's cost.
    gain = np.sum((risk > cost_ratio) * (pf * failed - cost_ratio * whole), axis=1) - max(pf - cost_ratio, 0)
    share = gain / (min(pf, cost_ratio) - pf * cost_ratio)
    errors = (np.std(part, ddof=1) / np.sqrt(_FOLDS) for part in (index_noise, share))
    return (*np.clip([index.mean(), share.mean()], 0, 1), *errors)


@stage
def _features(problem: Problem, standard: Array) -> dict[str, Array]:
    """Each variable at these points: as a standard normal if it is a marginal, and otherwise as it is."""
    inputs = problem.inputs
    prepared = inputs.prepared()
    values = jax.vmap(prepared.physical_point)(standard)
    standard = jax.vmap(prepared.normal_scores)(standard)
    return {
        name: standard[:, where] if _is_marginal(inputs, name) else values[name].reshape(len(standard), -1)
        for name, where in inputs.slices().items()
        if _varies(inputs, name)
    }


def _is_marginal(inputs: Inputs, name: str) -> bool:
    return isinstance(inputs.variables[name], Marginal)


def _varies(inputs: Inputs, name: str) -> bool:
    variable = inputs.variables[name]
    return variable.dim > 0 or isinstance(variable, Dependent)


def _prior_samples(key: Array, failed: Samples) -> Samples:
    """A weighted sample of the prior, of which half lies out towards failure."""
    centre = np.exp(np.asarray(failed.log_weights)) @ np.asarray(failed.standard)
    count = int(np.clip(2**22 // len(centre), 2048, 2**15))
    points = np.asarray(draws.normal(key, (count, len(centre)))) + centre * (np.arange(count) % 2)[:, None]
    return Samples({}, points, -np.logaddexp(0, points @ centre - centre @ centre / 2))  # type: ignore[arg-type]


def unused_inputs(problem: Problem) -> set[str]:
    """The variables that no function reads and that are tied to no other, so that they cannot matter."""
    inputs = problem.inputs
    if any(isinstance(variable, Dependent) for variable in inputs.variables.values()):
        return set()
    integrand = Integrand(problem)
    shapes = problem.point_shapes()
    x = type(shapes)({name: shapes[name] for name in inputs.names})
    jaxpr = jax.make_jaxpr(lambda x: integrand.at_responses(problem.with_responses(x)))(x).jaxpr
    unread = {name for position, name in enumerate(x) if not any(jaxprs.dependent_outputs(jaxpr, [position]))}
    return unread - {*inputs.correlated_names, *inputs.copula_names}


def _folded(problem: Problem, samples: Samples) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each variable's columns ``(samples, elements)``, and the folds' weights."""
    features = jax.device_get(_features(problem.without_functions(), samples.standard))
    columns = {name: values.astype(np.float64) for name, values in features.items()}
    return columns, fold_weights(samples.log_weights, _FOLDS)


def importance(key: Array, problem: Problem, result: Result, cost_ratio: float | None) -> Importance:
    """Both measures for every element of every input."""
    inputs = problem.inputs
    failed = result.failure_samples
    whole = result.posterior_samples
    assert failed is not None
    pf = float(np.clip(np.exp(float(result.log_pf)), 1e-300, 1 - 1e-12))
    if not problem.observations:
        exact = all(_is_marginal(inputs, name) for name in inputs.names if _varies(inputs, name))
        whole = None if exact else _prior_samples(key, failed)
    failed_values, failed_weights = _folded(problem, failed)
    whole_values, whole_weights = ({}, None) if whole is None else _folded(problem, whole)

    def of_element(name: str, column: int) -> tuple[float, ...]:
        values = failed_values[name][:, column]
        levels = scipy.special.ndtr(_EDGES)
        edges = np.quantile(values, levels, weights=failed_weights.sum(axis=0), method="inverted_cdf")
        edges = np.unique(edges)
        shares = _histograms(values, failed_weights, edges)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        if whole_weights is None or (_is_marginal(inputs, name) and not problem.observations):
            reference = np.broadcast_to(_normal_masses(edges), shares.shape)
        else:
            reference = _reference(whole_values[name][:, column], whole_weights, edges)
        index, share, index_error, share_error = _measures(shares, reference, pf, cost_ratio or pf)
        return index, np.hypot(index_error, index * float(result.cov)), share, share_error

    found = Importance({}, {}, {}, {})
    unused = unused_inputs(problem)
    for name in inputs.names:
        shape = inputs.variables[name].shape
        rows = np.zeros((int(np.prod(shape)), 4))
        if _varies(inputs, name) and name not in unused:
            rows = np.array([of_element(name, column) for column in range(len(rows))])
        for table, column in zip(found, rows.T, strict=True):
            table[name] = column.reshape(shape)
    return found
