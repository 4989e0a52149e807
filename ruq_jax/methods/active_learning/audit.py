"""The audit: true calls at random points correct the frozen surrogate's integrals, and measure its error.

For an integrand f and its prediction f̂, draw n points with the probabilities π from a population with weights w:

    ∫ f φ du ≈ ∫ f̂ φ du + (1 / n) Σ wᵢ (fᵢ - f̂ᵢ) / πᵢ

This difference estimator is unbiased for any surrogate, since no π is zero. The first term costs no calls. An audit
that finds no error does not show that there is none, so the variance of the second term is the larger of the
observed one and the one that the Gaussian processes predict. For that prediction their standard deviations are
scaled up to the errors that the audit has seen in the responses, which are informative even where no sign is wrong.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Proposal
from ruq_jax.driver.progress import progress_line
from ruq_jax.importance.accumulator import Accumulator, Estimate, Scaled, Terms
from ruq_jax.importance.at_points import draw_block
from ruq_jax.importance.sampling import Sampler, importance_sample
from ruq_jax.importance.scheme import Block, Scheme
from ruq_jax.importance.stopping import StoppingRule
from ruq_jax.methods.active_learning.population import Population
from ruq_jax.methods.active_learning.prediction import BLOCK, Predictor, log_integrands, values_at
from ruq_jax.methods.active_learning.proposal import (
    fitted,
    log_sum,
    next_key,
    sobol_dim,
    systematic_draws,
    within_reach,
)
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.surrogates.training import Calls

# The shares of the audit that follow the predicted error, the nearness to the limit state at every scale, the
# parts of the two integrals, and the proposal. Only the first relies on the predicted standard deviations.
_SHARES = np.array([0.65, 0.25, 0.07, 0.03])
_NARROWEST_BAND = 0.02  # As a share of Pf.
_POPULATION = 4 * BLOCK
# With a good surrogate their scatter is all of the error, so they must give it enough degrees of freedom.
_REPLICATES = 32
# Points of the surrogate cost no calls, so their error is made small even where the target would allow more.
_FEWEST_SURROGATE_BLOCKS = 32
_MOST_SURROGATE_BLOCKS = 256
# The share of the variance that sampling the surrogate may add.
_SAMPLING_SHARE = 0.15


class Audit(NamedTuple):
    """What an audit found. The first three fields have one entry for each limit state.

    Attributes:
        log_pf: The corrected estimate.
        cov: Its coefficient of variation.
        surrogate_log_pf: The estimate before the correction.
        log_evidence: Corrected too.
        size: The number of draws.
        points: The population from which they were drawn, ``(n, dim)``.
        log_weights: ``(elements + 1, n)``: its weights as a sample of each failure region and of the posterior.
    """

    log_pf: np.ndarray
    cov: np.ndarray
    surrogate_log_pf: np.ndarray
    log_evidence: float
    size: int
    points: np.ndarray
    log_weights: np.ndarray

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the poorer of the two variances in the COV: the audit's, and that of the surrogate's integrals."""
        return max(min(self.size, _REPLICATES) - 1, 1)

    @classmethod
    def impossible(cls, integrand: Integrand) -> "Audit":
        """What stands for the audit when there is no surrogate."""
        unknown = np.full(math.prod(integrand.shapes.elements), np.nan)
        log_weights = np.full((len(unknown) + 1, _POPULATION), -np.inf)
        return cls(
            unknown, unknown, unknown, math.nan, 0, np.zeros((_POPULATION, integrand.dim)), log_weights
        )


def _normalised(weights: np.ndarray) -> np.ndarray:
    """Rows that add up to one. A row of zeros becomes uniform."""
    weights = weights + 1e-300
    return weights / weights.sum(axis=-1, keepdims=True)


def _by_nearness(population: Population) -> np.ndarray:
    """Probabilities that give equal attention to errors of 2 %, 20 % and 200 % in the place of the limit state.

    A point's probability is its weight, over the weight of all points on its side that are nearer to g = 0.
    Beyond a weight of Pf it falls off faster, since the safe side holds nearly all of the prior.
    """
    log_data = population.log_targets[-1]
    rows = np.zeros(population.prediction.margins.shape)
    for row, margins, log_total in zip(
        rows, population.prediction.margins, population.log_totals, strict=False
    ):
        masses = np.exp(np.minimum(log_data - log_total, 200))
        for side in (margins > 0, margins <= 0):
            order = np.flatnonzero(side)[np.argsort(np.abs(margins[side]))]
            nearer = np.cumsum(masses[order])
            row[order] = masses[order] / ((nearer + _NARROWEST_BAND) * (1 + nearer))
    return rows


def _probabilities(population: Population, squared_errors: np.ndarray) -> np.ndarray:
    """``(4, n)``: the parts of π, in the order of ``_SHARES``."""
    shares = population.shares
    has_data = np.any(population.prediction.log_integrands[-1] != 0)
    parts = [
        np.sqrt(squared_errors.sum(axis=0)),
        _normalised(_by_nearness(population)).mean(axis=0),
        shares[:-1].mean(axis=0) + has_data * shares[-1],
        np.isfinite(population.log_weights),
    ]
    return _SHARES[:, None] * _normalised(np.array(parts))


def _capped(probabilities: np.ndarray, ceiling: float) -> np.ndarray:
    """The largest probabilities cut to the ceiling and the others scaled up, so that no point is drawn twice."""
    descending = np.sort(probabilities)[::-1]
    factors = (1 - ceiling * np.arange(len(descending))) / np.cumsum(descending[::-1])[::-1]
    return np.minimum(probabilities * factors[np.argmax(factors * descending <= ceiling)], ceiling)


def variance_of_one_call(population: Population) -> float:
    """The predicted COV² of an audit of one call, for the worst limit state. With n calls it is n times smaller."""
    squared_errors = population.squared_errors()
    probabilities = _probabilities(population, squared_errors).sum(axis=0)
    return float(np.max(np.sum(squared_errors / probabilities, axis=1)))


def audit(
    generator: np.random.Generator,
    predictor: Predictor,
    proposal: Proposal,
    call: Callable[[np.ndarray], Calls],
    count: int,
    target_cov: float,
) -> Audit:
    """Audit the predictor with ``count`` true calls."""
    population = Population.drawn(generator, predictor, proposal, _POPULATION)
    count = min(count, _POPULATION // 4)
    parts = _probabilities(population, population.squared_errors())
    probabilities = _capped(parts.sum(axis=0), 1 / count)
    # Equal steps through the points in the order of their margins stratify the audit.
    order = np.argsort(population.prediction.margins.min(axis=0))
    drawn = order[systematic_draws(generator, probabilities[order], count)]
    truth = call(population.points[drawn])

    units = population.log_totals
    relevance = parts[:-1, drawn].sum(axis=0) / parts[:, drawn].sum(axis=0)
    calibrated = _calibrated(predictor, population, truth, relevance)
    # The second term is the variance from the population's being a sample itself.
    predicted = calibrated.squared_errors(units) @ (1 / (count * probabilities) + 1)
    integrals, sampling = _surrogate_integrals(generator, predictor, population, predicted, target_cov)

    log_factors = population.log_weights[drawn] - np.log(probabilities[drawn]) - units[:, None]
    values = values_at(predictor.integrand, predictor.columns, truth.points, truth.responses[None])
    true = _bounded_exp(log_factors + log_integrands(values))
    differences = true - _bounded_exp(log_factors + population.prediction.log_integrands[:, drawn])
    corrected = integrals + differences.mean(axis=1)
    # A correction that overshoots is of no use as an estimate, and its variance says so.
    corrected = np.where(corrected > 0, corrected, integrals)
    relative = differences / corrected[:, None]
    observed = np.mean((relative[:-1] - relative[-1]) ** 2, axis=1) / count
    variance = np.maximum(observed, predicted / np.minimum(corrected, integrals)[:-1] ** 2) + sampling

    log_corrected = np.log(corrected) + units
    log_uncorrected = np.log(integrals) + units
    return Audit(
        log_pf=log_corrected[:-1] - log_corrected[-1],
        cov=np.sqrt(np.nan_to_num(variance, nan=np.inf, posinf=np.inf)),
        surrogate_log_pf=log_uncorrected[:-1] - log_uncorrected[-1],
        log_evidence=float(log_corrected[-1]) if predictor.integrand.shapes.has_data else 0.0,
        size=count,
        points=population.points,
        log_weights=population.log_weights + population.prediction.log_integrands,
    )


def _bounded_exp(logarithms: np.ndarray) -> np.ndarray:
    """Its square cannot overflow."""
    return np.exp(np.minimum(logarithms, 300))


def _calibrated(
    predictor: Predictor, population: Population, truth: Calls, weights: np.ndarray
) -> Population:
    """The population with standard deviations that are scaled up to the errors of the audit's calls."""
    inflation = error_inflation(predictor.standardised_errors(truth), weights)
    if np.array_equal(inflation, predictor.inflation):
        return population
    calibrated = dataclasses.replace(predictor, inflation=inflation)
    return Population.of(calibrated, population.points, population.log_weights)


def error_inflation(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each process, the root mean square of its standardised errors ``(n, processes)``, but at least one."""
    weights = weights[:, None] * ~np.isnan(errors)
    mean_square = np.sum(weights * np.nan_to_num(errors) ** 2, axis=0) / (weights.sum(axis=0) + 1e-300)
    return np.sqrt(np.maximum(mean_square, 1))


class _SurrogateBatch(NamedTuple):
    """``(elements + 1, n)``: the logarithms of the terms of each failure integral, and of the evidence."""

    log_terms: Any

    def terms(self) -> Terms:
        return Terms(Scaled.from_logs(self.log_terms[:-1]), Scaled.from_logs(self.log_terms[-1]))


class _NeverFails(NamedTuple):
    """More of the same points would hardly change a limit state at which none has failed."""

    def __call__(self, estimate: Estimate) -> Any:
        return estimate.effective_size == 0


def _surrogate_integrals(
    generator: np.random.Generator,
    predictor: Predictor,
    population: Population,
    audit_variance: np.ndarray,
    target_cov: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The surrogate's failure integrals and evidence, in units of the population's totals, and the COV² of each Pf.

    Points are added until their error is small beside the audit's or the target.
    """
    integrand = predictor.integrand
    log_units = population.log_totals
    rough = np.exp(log_sum(population.log_weights + population.prediction.log_integrands) - log_units)
    tolerance = _SAMPLING_SHARE * np.fmax(target_cov**2, audit_variance / rough[:-1] ** 2)
    count = len(audit_variance)
    proposal, _ = fitted(
        generator, population.points, population.log_targets[: count + integrand.shapes.has_data]
    )

    def evaluate(block: Block, counts: CallCounts) -> tuple[_SurrogateBatch, CallCounts]:
        points, log_ratios = within_reach(draw_block(block, proposal)[0])
        log_terms = log_ratios + predictor.log_integrands(points) - log_units[:, None]
        return _SurrogateBatch(log_terms.astype(jnp.result_type(float))), counts

    # Without data the evidence is one. Its estimate still serves a Pf near one, whose error it then cancels.
    is_ratio = bool(integrand.shapes.has_data or log_units[:-1].max() > math.log(0.5))
    scheme = Scheme(
        BLOCK, is_ratio, sobol_dim(integrand.dim), _REPLICATES, allows_for_unseen=False, elements=(count,)
    )
    rule = StoppingRule(
        target_cov=np.sqrt(np.minimum(tolerance, 1)).astype(jnp.result_type(float)),
        max_draws=_MOST_SURROGATE_BLOCKS * BLOCK,
        min_draws=_FEWEST_SURROGATE_BLOCKS * BLOCK,
        exempt=_NeverFails(),
    )
    with progress_line(False):  # These points are no calls of the model.
        sampled, _ = importance_sample(
            next_key(generator), Sampler(scheme, evaluate), rule, integrand.new_counts()
        )
    failure, whole = np.exp(np.asarray(_log_means(sampled.sample.sums), np.float64))
    evidence = whole[0] if is_ratio else math.exp(-log_units[-1])
    return np.append(failure, evidence), np.asarray(sampled.estimate.cov, np.float64) ** 2


@stage
def _log_means(sums: Accumulator) -> Any:
    return sums.log_means
