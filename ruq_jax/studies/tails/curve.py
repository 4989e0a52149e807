"""``Exceedance``: the upper tail of a quantity, with its quantiles and their errors."""

import math
import warnings
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from ruq_jax.results import intervals
from ruq_jax.results.conflicts import Conflict, with_conflicts
from ruq_jax.results.printout import SURROGATE_NOTE
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.results.text import percent, table
from ruq_jax.studies.tails.derivatives import Derivatives
from ruq_jax.studies.tails.distribution import WeightedValues
from ruq_jax.tree import Node, as_leaf, is_traced, require_fraction
from ruq_kernels.threefry import users_key

_ROUGH_COV = 0.2  # Of a mean excess. With a heavy tail, an estimate with a larger one is mostly too low.
# The sample thins out at this share of down_to. So much of an excess from there means that more lies further out.
_FAR_BEYOND, _LARGEST_FAR_SHARE = 1e-3, 0.05
# The last level may have turned out at down_to itself. Its error serves down to this share of its probability.
_LAST_ERROR_REACHES = 0.7
_PLOTTED_POINTS = 400
_ANY_LOG = -10.0


class Exceedance(Node):
    """The probability that a quantity Y exceeds each level, as ``exceedance`` returns it. It prints as a table.

    Attributes:
        quantity: The quantity's name, or "quantity" for a function without one.
        peak: Which peak of a time history Y is, or None.
        down_to: The smallest probability that was asked for. The curve goes on to about half of it.
        levels: Increasing levels from the top of the curve to its end, at which the error was estimated.
        cov: The coefficient of variation of the probability at each of those.
        is_bounded: Whether Y takes the last of ``levels``, and no larger value was found.
        status: The number of a ``Status``. See also ``ok`` and ``message``.
        calls: The points at which the model was evaluated, those of the searches included.
        gradient_calls: The points at which it was differentiated.
        invalid_calls: How many evaluations failed or gave NaN.
        invalid_point: The inputs at one of those, or None.
        log_evidence: ln of the data's marginal likelihood, and 0 without data.
        conflicts: The data that conflict with the model.
        on_surrogate: Whether the model was a surrogate, whose own error the intervals leave out.
        target_cov: As it was given. With ``max_calls`` and ``key`` it repeats the analysis.
    """

    static_fields = (
        "quantity",
        "peak",
        "input_names",
        "down_to",
        "target_cov",
        "max_calls",
        "conflicts",
        "observation_count",
        "on_surrogate",
    )
    message_fields = ("derivatives",)

    quantity: str
    peak: str | None
    input_names: tuple[str, ...]
    down_to: float
    target_cov: float
    max_calls: int
    sample: WeightedValues
    levels: np.ndarray
    cov: np.ndarray
    degrees_of_freedom: np.ndarray
    invalid_share: float  # The most probability that the points where the model failed can have.
    is_bounded: bool
    status: int
    calls: int
    gradient_calls: int
    invalid_calls: int
    invalid_point: dict[str, np.ndarray] | None
    log_evidence: float
    conflicts: tuple[Conflict, ...]
    observation_count: int
    on_surrogate: bool
    key_data: np.ndarray
    derivatives: Derivatives | None = None  # Only under ``grad``.

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def probability(self, level: ArrayLike) -> Any:
        """P(Y > level). Beyond the end of the curve it is NaN, with a warning.

        Args:
            level: A number or an array.
        """
        levels = _known(level, "level")
        probabilities = self._probability(levels)
        if np.any(self._is_beyond(levels)) and not self.is_bounded:
            warnings.warn(
                f"The curve ends near the level {self.levels[-1]:.6g}, so the probabilities beyond it are NaN. "
                "interval() bounds them. For an estimate, run exceedance with a smaller down_to.",
                EstimateWarning,
                stacklevel=2,
            )
        if self.derivatives is None:
            return probabilities[()]
        return self.derivatives.of_probabilities(levels, probabilities)

    def interval(self, level: ArrayLike, confidence: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval ``(low, high)`` for ``probability(level)``. Beyond the curve's end, low is 0.

        Args:
            level: A number or an array.
            confidence: The share of runs in which the interval at one level holds the true probability.
        """
        levels = _known(level, "level")
        is_beyond = self._is_beyond(levels)
        probabilities = np.where(is_beyond, self.sample.at_least(self.levels[-1]), self.sample.above(levels))
        low, high = self._interval(probabilities, confidence)
        return self._constant("interval", (np.where(is_beyond, 0, low)[()], high[()]))

    def quantile(self, probability: ArrayLike) -> Any:
        """The level that Y exceeds with this probability. It is differentiable by the problem's numbers.

        Args:
            probability: A number or an array, from ``down_to`` to 1.
        """
        levels = self.sample.quantile(self._in_range(probability))
        return levels[()] if self.derivatives is None else self.derivatives.of_quantiles(levels)

    def quantile_interval(self, probability: ArrayLike, confidence: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval ``(low, high)`` for ``quantile(probability)``, by inverting ``interval``.

        Args:
            probability: A number or an array, from ``down_to`` to 1.
            confidence: The share of runs in which the interval holds the true quantile.
        """
        return self._constant(
            "quantile_interval", self._quantile_interval(self._in_range(probability), confidence)
        )

    def tail_mean(self, probability: ArrayLike) -> Any:
        """The mean of the largest values of Y that have this probability p together: q + E[max(Y - q, 0)] / p.

        Here q is ``quantile(p)``. It is also called the superquantile, or the conditional value at risk (Rockafellar
        and Uryasev, 2002). A warning says if it rests on the few largest points, as it does where Y has no mean.

        Args:
            probability: A number or an array, from ``down_to`` to 1.
        """
        probabilities = self._in_range(probability)
        means, is_rough = self._tail_means(probabilities)
        if np.any(is_rough):
            warnings.warn(
                f"The tail mean at the probability {np.max(probabilities[is_rough]):g} rests on a few points, and may "
                "be far too low. The tail is heavy: run exceedance with a much smaller down_to.",
                EstimateWarning,
                stacklevel=2,
            )
        return self._constant("tail_mean", means[()])

    @property
    def ok(self) -> bool:
        """Whether the status is ``Status.OK``."""
        return bool(self.status == Status.OK.value)

    @property
    def message(self) -> str:
        """The status in words with its remedy, and any data that conflict with the model."""
        status = Status(int(self.status))
        return with_conflicts(_MESSAGES.get(status, status.message), self.conflicts)

    @property
    def key(self) -> jax.Array:
        """A key with which ``exceedance`` repeats this analysis."""
        return users_key(self.key_data)

    def _is_beyond(self, levels: np.ndarray) -> np.ndarray:
        """Whether the probability is well below the last one whose error is known, as it also is after a step."""
        last = self.sample.at_least(self.levels[-1])
        return (levels >= self.levels[-1]) & ~(self.sample.above(levels) > _LAST_ERROR_REACHES * last)

    def _probability(self, levels: np.ndarray) -> np.ndarray:
        if not len(self.sample.values):
            return np.full(levels.shape, np.nan)
        return np.where(self._is_beyond(levels), 0 if self.is_bounded else np.nan, self.sample.above(levels))

    def _interpolated(self, at_levels: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """What is known at ``levels``, at these probabilities."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.interp(-np.log(probabilities), -np.log(self.sample.at_least(self.levels)), at_levels)

    def _factors(self, probabilities: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the intervals over their estimates, without what invalid points may add."""
        require_fraction(confidence, "confidence")
        unused = np.zeros(len(self.levels))
        parts: list[Any] = [self.degrees_of_freedom, unused, unused, unused - np.inf]
        # Any probability would do that is far enough below one, where intervals are cut off.
        ends = intervals.log_interval(
            "lognormal", unused + _ANY_LOG, self.cov, intervals.ErrorTerms(*parts), np.float64(confidence)
        )
        low, high = (
            self._interpolated(np.exp(np.asarray(end, np.float64) - _ANY_LOG), probabilities) for end in ends
        )
        is_known = (low > 0) & (probabilities > 0)
        return np.where(is_known, low * (1 - self.invalid_share), 0), np.where(is_known, high, np.inf)

    def _interval(self, probabilities: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._factors(probabilities, confidence)
        with np.errstate(invalid="ignore"):
            return probabilities * low, np.fmin(probabilities * high + self.invalid_share, 1)

    def _quantile_interval(self, probabilities: np.ndarray, confidence: float) -> tuple[Any, Any]:
        """The levels whose own intervals hold the probability."""
        low, high = self._factors(probabilities, confidence)
        with np.errstate(divide="ignore"):
            most, least = probabilities / low, (probabilities - self.invalid_share) / high
        lower = np.where(most < 1, self.sample.quantile(most), -np.inf)
        return lower[()], np.where(least > 0, self.sample.quantile(least), np.inf)[()]

    def _tail_means(self, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means, and whether each is too rough to be trusted."""
        levels = self.sample.quantile(probabilities)
        excesses, errors = np.vectorize(self.sample.mean_excess, otypes=[float, float])(levels)
        far_excess, _ = self.sample.mean_excess(float(self.sample.quantile(_FAR_BEYOND * self.down_to)))
        is_rough = (errors > _ROUGH_COV * excesses) | (far_excess > _LARGEST_FAR_SHARE * excesses)
        return levels + excesses / probabilities, is_rough

    def _in_range(self, probability: ArrayLike) -> np.ndarray:
        probabilities = _known(probability, "probability")
        # The margin is for a probability that was rounded to float32.
        is_outside = (probabilities < self.down_to * (1 - 1e-6)) | (probabilities > 1)
        if np.any(is_outside):
            raise ValueError(
                f"A probability of exceedance must be from down_to = {self.down_to:g} to 1, but one is "
                f"{probabilities[is_outside].flat[0]:g}. For a smaller one, run exceedance with a smaller down_to."
            )
        return probabilities

    def _constant(self, name: str, values: Any) -> Any:
        return values if self.derivatives is None else self.derivatives.refused(name, values)

    def __repr__(self) -> str:
        return "\n".join(
            [
                f"Exceedance of {label(self)}: {spent(self)}",
                table([HEADER, *decade_rows(self)]),
                *doubts(self),
            ]
        )


HEADER = ("Probability", "Level", "95 % interval", "Tail mean", "COV of the probability")

_MESSAGES = {
    Status.TARGET_NOT_REACHED: (
        "The budget ran out before the target COV was reached at every level; the intervals hold. "
        "Raise max_calls or target_cov."
    ),
    Status.DEGENERATE_WEIGHTS: (
        "A few points carry most of the weight, so the intervals cannot be trusted. Raise max_calls. If the "
        "posterior is far from normal, use estimate at each level of interest."
    ),
    Status.LEVEL_LIMIT: (
        "The search did not reach the level of down_to, so the end of the curve may be far too low. "
        "Raise max_calls or down_to."
    ),
    Status.MISSED_MODE: (
        "The curve misses a region in which the quantity is large, so it may be too low. "
        "Use estimate at each level of interest."
    ),
    Status.INVALID_MODEL_OUTPUT: (
        "The model failed or gave NaN at some points; invalid_point is one. The curve counts them as below every "
        "level, and the intervals also as above. Fix the model there."
    ),
}


def label(curve: Exceedance) -> str:
    """The quantity, with the peak that was taken of it."""
    return {"absolute": "max |{}|", "upper": "max {}", None: "{}"}[curve.peak].format(curve.quantity)


def spent(curve: Exceedance) -> str:
    gradients = f" and {int(curve.gradient_calls):,} gradients" if curve.gradient_calls else ""
    return f"{int(curve.calls):,} calls{gradients}"


def doubts(curve: Exceedance) -> list[str]:
    """All that the intervals do not cover."""
    lines = curve.message.splitlines()[curve.ok :]
    return [*lines, SURROGATE_NOTE] if curve.on_surrogate else lines


def plotted_points(curve: Exceedance) -> tuple[np.ndarray, ...]:
    """Values of the sample along the whole curve, and P(Y ≥ each) with its 95 % interval."""
    wanted = np.concatenate(
        [np.linspace(0.98, 0.2, _PLOTTED_POINTS // 4), np.geomspace(0.2, curve.down_to / 2, _PLOTTED_POINTS)]
    )
    levels = np.unique(curve.sample.quantile(wanted))
    levels = levels[np.isfinite(levels) & (levels <= curve.levels[-1])]
    probabilities = curve.sample.at_least(levels)
    return levels, probabilities, *curve._interval(probabilities, 0.95)


def decade_columns(curve: Exceedance) -> dict[str, np.ndarray]:
    """At the median, each power of ten, and ``down_to``. A tail mean that rests on a few points is NaN."""
    powers = 10.0 ** -np.arange(1, -math.log10(curve.down_to) - 1e-6)
    probabilities = np.array([*[0.5] * (curve.down_to < 0.5), *powers, curve.down_to])
    low, high = curve._quantile_interval(probabilities, 0.95)
    means, is_rough = curve._tail_means(probabilities)
    return {
        "probability": probabilities,
        "level": curve.sample.quantile(probabilities),
        "low": low,
        "high": high,
        "tail_mean": np.where(is_rough, np.nan, means),
        "cov": curve._interpolated(curve.cov, probabilities),
    }


def decade_rows(curve: Exceedance) -> list[tuple[str, ...]]:
    """The cells under ``HEADER``."""
    return [
        (
            f"{probability:.3g}",
            f"{level:.5g}",
            f"{low:.5g} to {high:.5g}",
            "unknown" if np.isnan(mean) else f"{mean:.5g}",
            percent(float(f"{cov:.2g}")),
        )
        for probability, level, low, high, mean, cov in zip(*decade_columns(curve).values(), strict=True)
    ]


def _known(value: ArrayLike, name: str) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"A curve's {name} must be a known number, which jit, vmap and grad do not trace.")
    return np.asarray(as_leaf(value, f"A curve's {name}", allow_infinite=True))
