"""How much each variable says about failure, from weighted samples and without model calls.

For one variable X and a repair that costs c times the failure,

    first-order Sobol' index = Var[P(F | X)] / (Pf (1 - Pf)),
    value of information = (min(Pf, c) - E[min(P(F | X), c)]) / (min(Pf, c) - c Pf).

By Bayes' rule P(F | x) = Pf · p(x | F) / p(x), so both measures compare two histograms of X. They are
cross-validated: each fold of the samples is scored with the histograms of the others, so that noise does not pass
as importance. The decision to repair comes from smoothed histograms, so that noise does not hide it either.
Weights are ``(folds, samples)``, and histograms ``(folds, bins)``.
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
_CLEAR_EVIDENCE = 2.0  # In standard errors.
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


class _Histograms(NamedTuple):
    """Of one variable at failure, and in its prior or posterior.

    Attributes:
        failed: The bins' shares of each fold of the failure samples.
        whole: The same for the prior or posterior.
        failed_size: The number of independent samples that the former are worth, all folds together.
        whole_size: The same for the latter. It is infinite if they are exact.
    """

    failed: np.ndarray
    whole: np.ndarray
    failed_size: float
    whole_size: float

    def of_others(self) -> "_Histograms":
        """For each fold, those of all the other folds."""
        failed, whole = ((part.sum(axis=0) - part) / (_FOLDS - 1) for part in (self.failed, self.whole))
        return self._replace(failed=failed, whole=whole)

    def pooled(self) -> "_Histograms":
        """Those of all folds, as one row."""
        return self._replace(failed=self.failed.mean(axis=0)[None], whole=self.whole.mean(axis=0)[None])


def _smoothed_ratios(bins: _Histograms) -> np.ndarray:
    """p(bin | F) / p(bin), with its logarithm fitted as a polynomial of the bin's normal score among the failures.

    The degree is at least one, and otherwise that of the least BIC (Schwarz, 1978).
    """
    ratios = bins.failed / np.maximum(bins.whole, 1e-300)
    is_used = np.all((bins.failed > 0) & (bins.whole > 1e-300), axis=0)
    if is_used.sum() <= 2:
        return ratios
    (failed,), (whole,), *_ = bins.pooled()
    scores = scipy.special.ndtri(np.clip(np.cumsum(failed) - failed / 2, 1e-9, 1 - 1e-9))[is_used]
    # A bin of failures that the posterior's samples hardly reach surely has a large ratio, so it keeps its weight.
    noise = np.sqrt(
        1 / (bins.failed_size * failed[is_used]) + 1 / (bins.whole_size * np.maximum(whole, failed)[is_used])
    )
    basis, _ = np.linalg.qr(np.polynomial.hermite_e.hermevander(scores, len(scores) - 1) / noise[:, None])
    coefficients = np.log(ratios[:, is_used]) / noise @ basis  # Their own noise is standard normal.
    fits = np.cumsum(coefficients**2 - np.log(bins.failed_size), axis=1)
    is_kept = np.arange(len(scores)) <= 1 + np.argmax(fits[:, 1:], axis=1, keepdims=True)
    ratios[:, is_used] = np.exp(np.minimum((coefficients * is_kept) @ basis.T * noise, 600))
    return ratios


def _is_repaired(bins: _Histograms, threshold: float) -> np.ndarray:
    """Whether p(bin | F) / p(bin) exceeds the threshold, so that a repair pays.

    For a variable of little influence, each bin's own ratio is mostly noise, and decisions by it would gain nothing.
    So a bin decides for itself only where its evidence is clear.
    """
    excess = bins.failed - threshold * bins.whole
    noise = np.sqrt(bins.failed / bins.failed_size + threshold**2 * bins.whole / bins.whole_size)
    return np.where(np.abs(excess) > _CLEAR_EVIDENCE * noise, excess > 0, _smoothed_ratios(bins) > threshold)


def _lost_in_bins(bins: _Histograms, is_repaired: np.ndarray, threshold: float) -> float:
    """About the most gain that is lost because the decision can change only at the edge of a bin.

    At each change that is half the step in the gain, as for a jump in the middle of a bin. It cannot exceed the
    failures left unrepaired in those two bins, and the cost of the repairs.
    """
    (failed,), (whole,), *_ = bins
    steps = np.abs(np.diff(failed - threshold * whole))
    at_stake = np.where(is_repaired, threshold * whole, failed)
    return float(np.sum(np.minimum(steps / 2, at_stake[:-1] + at_stake[1:])[np.diff(is_repaired)]))


def _standard_error(by_fold: np.ndarray) -> float:
    return float(np.std(by_fold, ddof=1) / np.sqrt(_FOLDS))


def _information(bins: _Histograms, pf: float, cost_ratio: float, inflation: float) -> tuple[float, float]:
    """The value of information as a share, and its error. Gains are in units of the risk without a repair."""
    threshold = cost_ratio / pf
    of_knowing_all = min(1, threshold) - cost_ratio
    excess = bins.failed - threshold * bins.whole
    gains = np.sum(_is_repaired(bins.of_others(), threshold) * excess, axis=1)
    # Decisions from fewer samples gain too little, and those scored on their own samples too much.
    (by_all,) = _is_repaired(bins.pooled(), threshold)
    optimism = np.mean(excess @ by_all - gains)
    # The loss is a bound, and so counts as two standard errors.
    errors = [
        inflation * _standard_error(gains),
        optimism,
        _lost_in_bins(bins.pooled(), by_all, threshold) / 2,
    ]
    share = (gains.mean() - max(1 - threshold, 0)) / of_knowing_all
    return float(np.clip(share, 0, 1)), float(np.linalg.norm(errors) / of_knowing_all)


def _sobol(bins: _Histograms, pf: float, inflation: float) -> tuple[float, float]:
    """The first-order index, and its error."""
    others = bins.of_others()
    risk = np.minimum(pf * others.failed / np.maximum(others.whole, 1e-300), 1)  # P(F | bin)
    index = (np.sum(risk * bins.failed, axis=1) - pf) / (1 - pf)
    noise = np.sum(2 * risk * bins.failed - risk**2 * bins.whole / pf, axis=1) / (1 - pf)
    return float(np.clip(index.mean(), 0, 1)), inflation * _standard_error(noise)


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


def _reference_samples(key: Array, problem: Problem, result: Result) -> Samples | None:
    """Of the posterior, or else of the prior. None stands for a prior in which every feature is standard normal."""
    inputs = problem.inputs
    if problem.observations:
        return result.posterior_samples
    assert result.failure_samples is not None
    is_exact = all(_is_marginal(inputs, name) for name in inputs.names if _varies(inputs, name))
    return None if is_exact else _prior_samples(key, result.failure_samples)


def sampled_alphas(key: Array, problem: Problem, result: Result) -> dict[str, np.ndarray]:
    """The α values from the mean of the failure samples, with the signs of EN 1990.

    If the margin and a variable z are jointly normal, with the correlation α, then

        E[z | F] = E[z] - α σ(z) φ(β) / Pf.
    """
    assert result.failure_samples is not None
    log_pf = float(result.log_pf)
    mean_depth = np.exp(-(scipy.special.ndtri_exp(log_pf) ** 2) / 2 - log_pf) / np.sqrt(2 * np.pi)
    failed_values, failed_weights = _folded(problem, result.failure_samples)
    whole = _reference_samples(key, problem, result)
    whole_values, whole_weights = ({}, None) if whole is None else _folded(problem, whole)
    alphas = {}
    for name, values in failed_values.items():
        mean, std = 0.0, 1.0
        if whole_weights is not None:
            mean = whole_weights.sum(axis=0) @ whole_values[name]
            std = np.sqrt(whole_weights.sum(axis=0) @ (whole_values[name] - mean) ** 2)
        shift = (mean - failed_weights.sum(axis=0) @ values) / np.where(std > 0, std, np.inf)
        alphas[name] = np.clip(shift / mean_depth, -1, 1).reshape(problem.inputs.variables[name].shape)
    return alphas


def _inflation(result: Result, failed_size: float) -> float:
    """The factor by which errors exceed those of independent samples.

    Markov chains give correlated samples, which the error of their estimate shows and their weights do not.
    """
    return float(np.sqrt(np.clip(failed_size * float(result.cov) ** 2, 1, max(failed_size / 2, 1))))


def importance(key: Array, problem: Problem, result: Result, cost_ratio: float | None) -> Importance:
    """Both measures for every element of every input."""
    inputs = problem.inputs
    failed = result.failure_samples
    whole = _reference_samples(key, problem, result)
    assert failed is not None
    pf = float(np.clip(np.exp(float(result.log_pf)), 1e-300, 1 - 1e-12))
    failed_values, failed_weights = _folded(problem, failed)
    whole_values, whole_weights = ({}, None) if whole is None else _folded(problem, whole)
    failed_size = 1 / np.sum(failed_weights**2)
    whole_size = np.inf if whole_weights is None else 1 / np.sum(whole_weights**2)
    inflation = _inflation(result, failed_size)

    def of_element(name: str, column: int) -> tuple[float, ...]:
        values = failed_values[name][:, column]
        levels = scipy.special.ndtr(_EDGES)
        edges = np.quantile(values, levels, weights=failed_weights.sum(axis=0), method="inverted_cdf")
        edges = np.unique(edges)
        shares = _histograms(values, failed_weights, edges)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        if whole_weights is None or (_is_marginal(inputs, name) and not problem.observations):
            reference = np.broadcast_to(_normal_masses(edges), shares.shape)
            reference_size = np.inf
        else:
            reference = _reference(whole_values[name][:, column], whole_weights, edges)
            reference_size = whole_size
        bins = _Histograms(shares, reference, failed_size / inflation**2, reference_size / inflation**2)
        index, index_error = _sobol(bins, pf, inflation)
        index_error = np.hypot(index_error, index * float(result.cov))
        return index, index_error, *_information(bins, pf, cost_ratio or pf, inflation)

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
