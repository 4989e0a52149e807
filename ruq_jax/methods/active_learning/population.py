"""A weighted sample of the surrogate, and how much the surrogate's error at each point would change Pf."""

import math
from typing import NamedTuple

import numpy as np

from ruq_jax.densities.proposal import Proposal
from ruq_jax.methods.active_learning import proposal as proposals
from ruq_jax.methods.active_learning.prediction import BLOCK, Prediction, Predictor
from ruq_jax.methods.active_learning.proposal import log_sum

_LARGEST_EXPONENT = 200.0


class Population(NamedTuple):
    """Points from a proposal, with the surrogate's prediction.

    Attributes:
        points: ``(n, dim)``.
        log_weights: ln(φ / n q), so that a weighted sum estimates an integral over the prior.
        prediction: At the points.
        log_targets: ``(elements + 1, n)``: each point's part of each failure integral and of the evidence, in
            expectation over the surrogate's errors.
    """

    points: np.ndarray
    log_weights: np.ndarray
    prediction: Prediction
    log_targets: np.ndarray

    @classmethod
    def of(cls, predictor: Predictor, points: np.ndarray, log_weights: np.ndarray) -> "Population":
        prediction = predictor.predict(points)
        log_data = (
            log_weights + prediction.log_mean_likelihood + _log_below_zero(prediction.violation_margins)
        )
        log_failures = log_data + _log_below_zero(prediction.margins)
        return cls(points, log_weights, prediction, np.concatenate([log_failures, log_data[None]]))

    @classmethod
    def drawn(
        cls, generator: np.random.Generator, predictor: Predictor, proposal: Proposal, count: int
    ) -> "Population":
        points, log_ratios = proposals.sample(generator, proposal, predictor.integrand.dim, count)
        return cls.of(predictor, points, log_ratios - math.log(count))

    @property
    def log_totals(self) -> np.ndarray:
        """The expected failure integrals and evidence, or 0 for one that no point contributes to."""
        totals = log_sum(self.log_targets)
        return np.where(np.isfinite(totals), totals, 0)

    @property
    def log_pf(self) -> np.ndarray:
        """The surrogate's own ln Pf."""
        totals = log_sum(self.log_weights + self.prediction.log_integrands)
        return totals[:-1] - totals[-1]

    @property
    def shares(self) -> np.ndarray:
        """Each point's share of each failure integral and of the evidence."""
        return np.exp(self.log_targets - self.log_totals[:, None])

    def squared_errors(self, log_totals: np.ndarray | None = None) -> np.ndarray:
        """``(elements, n)``: the expected square of the relative change of Pf, were the truth at a point known.

        With the integrals I₁ of failure and I₂ of the data, a point of weight w adds w L (1[g ≤ 0] / I₁ - 1 / I₂)
        to ln Pf. The error comes from the sign of g, from that of the inequality data, and from L.
        """
        log_totals = self.log_totals if log_totals is None else log_totals
        prediction = self.prediction
        log_scale = 2 * (self.log_weights - log_totals[:-1, None])
        log_data = _log_below_zero(prediction.violation_margins)
        wrong_sign = _exp(
            log_scale + 2 * prediction.log_likelihood + log_data + _log_wrong(prediction.margins)
        )
        wrong_data = 2 * prediction.log_likelihood + _log_wrong(prediction.violation_margins)
        wrong_data = np.logaddexp(wrong_data, prediction.log_likelihood_error + log_data)
        if wrong_data.max() < -1e9:
            return wrong_sign
        log_pf = np.minimum(log_totals[:-1, None] - log_totals[-1], 0)
        if_failed = _log_below_zero(prediction.margins) + 2 * np.log1p(-np.exp(log_pf))
        if_safe = _log_below_zero(-prediction.margins) + 2 * log_pf
        return wrong_sign + _exp(log_scale + wrong_data + np.logaddexp(if_failed, if_safe))


def _log_below_zero(margins: np.ndarray) -> np.ndarray:
    from scipy.special import log_ndtr

    return log_ndtr(-margins)


def _log_wrong(margins: np.ndarray) -> np.ndarray:
    return _log_below_zero(np.abs(margins))


def _exp(logarithms: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logarithms, _LARGEST_EXPONENT))


def adapted(
    generator: np.random.Generator, predictor: Predictor, proposal: Proposal, most_steps: int
) -> tuple[Population, Proposal]:
    """Sample and refit until the points cover the failure regions and the posterior. Returns the last of each."""
    shapes = predictor.integrand.shapes
    targets = math.prod(shapes.elements) + shapes.has_data
    count = BLOCK * min(math.ceil(math.sqrt(targets)), 4)
    for _ in range(most_steps):
        population = Population.drawn(generator, predictor, proposal, count)
        proposal, is_covered = proposals.fitted(
            generator, population.points, population.log_targets[:targets]
        )
        if is_covered:
            break
    return population, proposal
