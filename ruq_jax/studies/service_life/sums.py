"""The three curves as ratios of sums over the histories, with their bounds and statuses.

With weights w = L φ / q, let Mₖ = Σ w mₖ be the mass of a first failure in period k, and Sₖ that of all later
failures and of survival to the end. Then

    period = Mₖ / S₀,    cumulative = (M₁ + … + Mₖ) / S₀,    hazard = Mₖ / (Mₖ + Sₖ)

Each is a ratio of two sums over the same histories, so no curve is a difference of estimates.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.method import Weighted
from ruq_jax.importance.accumulator import UNSEEN_DRAWS, Accumulator, Estimate, Scaled, Terms
from ruq_jax.importance.sampling import Sampled
from ruq_jax.results.status import Status
from ruq_jax.studies.service_life.histories import Histories
from ruq_jax.studies.service_life.plan import Plan
from ruq_jax.studies.service_life.result import Curve
from ruq_jax.tuning import FEWEST_EFFECTIVE, TOLERANCE

_CONTRADICTING_POINTS = 5
_LEAST_AT_RISK = 0.01


class HistoryBatch(NamedTuple):
    """Histories with their ``log_weights (n,)`` and ``masses (T + 1, n)``, as terms of the curves ``(3, T)``.

    A vector of limit states has a further axis after that of the periods. ``posterior`` holds the lasting coordinates
    with their weights, if samples are kept.
    """

    log_weights: Any
    masses: Any
    posterior: Weighted | None = None

    @classmethod
    def of(cls, histories: Histories) -> "HistoryBatch":
        log_weights = np.where(histories.has_mass, histories.log_ratio + histories.log_data, -np.inf)
        return cls(log_weights, histories.masses)

    def terms(self) -> Terms:
        weights = Scaled.from_logs(self.log_weights)
        masses = self.masses * jnp.broadcast_to(weights.values, self.masses.shape)
        first = masses[:-1]
        # Summed from the end, so that a small remainder keeps its digits.
        at_risk = _running_sums(masses, reverse=True)[:-1]
        total = jnp.broadcast_to(at_risk[0], first.shape)
        parts = jnp.stack([_running_sums(first), first, first])
        return Terms(
            Scaled.of(parts, weights.log_scale),
            Scaled.of(jnp.stack([total, total, at_risk]), weights.log_scale),
        )


def _running_sums(rows: Array, reverse: bool = False) -> Array:
    """``jnp.cumsum`` along the first axis, which on a CPU is several times slower."""
    return jax.lax.scan(
        lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows, reverse=reverse
    )[1]


class InvalidMasses:
    """What the histories with invalid output weigh, as logarithms of sums."""

    def __init__(self, periods: int, likelihood_is_bounded: bool) -> None:
        self.likelihood_is_bounded = likelihood_is_bounded
        self.log_masses = np.full(periods + 1, -np.inf)
        self.log_unweighed = -math.inf  # The prior mass of the histories whose likelihood is unknown.
        self.count = 0

    def add(self, histories: Histories, log_weights: np.ndarray) -> None:
        unweighed = histories.log_ratio[histories.has_mass & histories.has_invalid_data]
        self.log_unweighed = np.logaddexp.reduce(unweighed.astype(float), initial=self.log_unweighed)
        invalid = histories.invalid
        met = invalid.mass > 0
        np.logaddexp.at(self.log_masses, invalid.period[met], log_weights[met] + np.log(invalid.mass[met]))
        self.count += len(unweighed) + int(np.count_nonzero(met))

    def shares(self, log_total: Any) -> np.ndarray:
        """The most that they weigh up to each period, with a margin of three standard errors, over the total."""
        log_masses = np.logaddexp.accumulate(self.log_masses[:-1])
        if self.log_unweighed > -math.inf:
            log_masses = np.logaddexp(
                log_masses, self.log_unweighed if self.likelihood_is_bounded else math.inf
            )
        shares = np.exp(
            np.minimum(np.subtract.outer(log_masses, np.maximum(log_total, np.finfo(float).min)), 100)
        )
        return shares * (1 + 3 / math.sqrt(max(self.count, 1)))


class Share(NamedTuple):
    """One curve.

    Attributes:
        probability: The ratio in each period.
        cov: Its COV.
        size: The effective sample size of its numerator.
        whole_size: That of its denominator.
        whole: The denominator over S₀.
    """

    probability: np.ndarray
    cov: np.ndarray
    size: np.ndarray
    whole_size: np.ndarray
    whole: np.ndarray


def _divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _shares(sampled: Sampled) -> list[Share]:
    """The cumulative, period and hazard curves, in float64."""
    estimate = sampled.estimate
    parts = (estimate.log_pf, estimate.cov, estimate.effective_size, *_of_wholes(sampled.sample.sums))
    log_pf, cov, size, whole_size, log_whole = (np.asarray(part, np.float64) for part in parts)
    probability = np.where(size > 0, np.exp(np.minimum(log_pf, 0)), 0)
    whole = np.exp(log_whole - np.maximum(log_whole[0, 0], np.finfo(float).min))
    return [Share(*curve) for curve in zip(probability, cov, size, whole_size, whole, strict=True)]


@stage
def _of_wholes(sums: Accumulator) -> tuple[Array, Array]:
    return sums.effective_sizes[1], sums.log_means[1]


def _standing_bounds(bounds: Any, probability: Any, size: Any) -> Any:
    """Whether each of the plan's bounds is finite, and not contradicted by the histories."""
    return (bounds < np.inf) & ~((size >= _CONTRADICTING_POINTS) & (probability > 2 * bounds))


def _sampled_bounds(library: Any, negligible: float, probability: Any, cov: Any, size: Any) -> Any:
    """The upper limit at 99.9 % confidence where that is negligible, and else infinity."""
    highest = probability * library.exp(3.3 * library.minimum(cov, 1))
    return library.where((size >= FEWEST_EFFECTIVE) & (highest < negligible), highest, np.inf)


class NeedNoTarget(NamedTuple):
    """For the stopping rule: the periods that are negligible, as the fields of ``Plan`` say, or have no failure."""

    bounds: Any
    negligible: float

    def __call__(self, estimate: Estimate) -> Array:
        size = estimate.effective_size[1]
        probability = jnp.exp(estimate.log_pf[1])
        is_exempt = _standing_bounds(self.bounds, probability, size) | (size == 0)
        is_exempt |= _sampled_bounds(jnp, self.negligible, probability, estimate.cov[1], size) < np.inf
        return jnp.broadcast_to(is_exempt, estimate.cov.shape)


def log_evidence(sampled: Sampled) -> Any:
    """ln of S₀ over the number of histories."""
    return np.asarray(sampled.estimate.log_evidence, np.float64)[0, 0]


def curves(
    sampled: Sampled, invalid: InvalidMasses, plan: Plan, times: np.ndarray, target_cov: float
) -> list[Curve]:
    """The cumulative, period and hazard curves, with their bounds and statuses."""
    cumulative, period, hazard = _shares(sampled)
    log_total = log_evidence(sampled) + math.log(max(int(sampled.sample.sums.draws), 1))
    invalid_mass = invalid.shares(log_total)
    bounds = np.where(_standing_bounds(plan.bounds, period.probability, period.size), plan.bounds, np.inf)
    is_sampled = np.isinf(bounds) & (plan.statuses == Status.OK.value)
    bounds = np.where(is_sampled, _sampled_bounds(np, plan.negligible, *period[:3]), bounds)
    # Nothing is likelier than failure by any later time.
    highest = cumulative.probability * np.exp(3.3 * np.minimum(cumulative.cov, 1))
    highest = np.where(cumulative.size >= FEWEST_EFFECTIVE, highest + _divide(invalid_mass, period.whole), 1)
    ceiling = np.minimum.accumulate(highest[::-1])[::-1]
    at_risk = _divide(hazard.whole, period.whole)
    has_survivors = (at_risk >= _LEAST_AT_RISK) & (hazard.whole_size >= FEWEST_EFFECTIVE)
    at_risk = np.where(has_survivors, at_risk, 1)
    hazard_bounds = np.where(has_survivors | (bounds == 0), bounds / at_risk, np.inf)
    cumulative_bounds = np.cumsum(np.where(np.isinf(bounds) | is_sampled, bounds, plan.increments), axis=0)
    # A mode that was missed in one period is missing from the cumulative probability from then on.
    own = np.where(np.isinf(bounds), plan.statuses, Status.OK.value)
    latest_fault = np.maximum.accumulate(np.where(own != Status.OK.value, np.indices(own.shape)[0], 0))
    parts = (
        (cumulative, cumulative_bounds, ceiling, np.take_along_axis(own, latest_fault, axis=0)),
        (period, bounds, ceiling, own),
        (hazard, hazard_bounds, np.where(has_survivors, ceiling / at_risk, 1), own),
    )
    return [_curve(times, *part, invalid_mass, target_cov, log_total > -math.inf) for part in parts]  # type: ignore[call-arg]


def _curve(
    times: np.ndarray,
    share: Share,
    bounds: np.ndarray,
    ceiling: np.ndarray,
    searched: np.ndarray,
    invalid_mass: np.ndarray,
    target_cov: float,
    is_possible: Any,
) -> Curve:
    invalid_share = np.where(bounds == 0, 0, np.minimum(_divide(invalid_mass, share.whole), 1))
    # Histories that ended with invalid output might have failed here, which the search has not bounded.
    is_negligible = np.isfinite(bounds) & (invalid_share <= bounds) & is_possible
    invalid_share = np.where(is_negligible, 0, invalid_share)
    probability = np.where(is_negligible, 0, np.where(is_possible, share.probability, np.nan))
    unseen = 1 / np.maximum(share.whole_size / (2 * UNSEEN_DRAWS), 1) + invalid_share
    causes = [
        (is_negligible, Status.OK),
        (invalid_mass > 0, Status.INVALID_MODEL_OUTPUT),
        (~is_possible, Status.IMPOSSIBLE_DATA),
        (probability == 0, Status.NO_FAILURE_FOUND),
        (np.minimum(share.size, share.whole_size) < FEWEST_EFFECTIVE, Status.DEGENERATE_WEIGHTS),
        (searched != Status.OK.value, searched),
        (share.cov > TOLERANCE * target_cov, Status.TARGET_NOT_REACHED),
    ]
    conditions, statuses = zip(*causes, strict=True)
    with np.errstate(divide="ignore"):
        return Curve(
            times=times,
            log_pf=np.log(probability),
            cov=np.where(is_negligible, np.where(bounds == 0, 0, np.inf), share.cov),
            status=np.select(np.broadcast_arrays(*conditions), statuses, Status.OK.value).astype(np.int32),
            negligible=is_negligible,
            effective_size=share.size,
            upper_bound=np.minimum(np.where(is_negligible, bounds, unseen), np.minimum(ceiling, 1)),
            log_invalid_share=np.log(invalid_share),
        )
