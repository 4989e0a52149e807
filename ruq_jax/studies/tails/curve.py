"""``Exceedance``: the upper tail of a quantity, with its quantiles and their errors."""

import math
import warnings
from typing import Any

import jax
import numpy as np
import scipy
from jax.typing import ArrayLike

from ruq_jax.results.conflicts import Conflict, with_conflicts
from ruq_jax.results.printout import SURROGATE_NOTE
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.results.text import percent, table
from ruq_jax.studies.tails.derivatives import Derivatives
from ruq_jax.studies.tails.distribution import WeightedValues
from ruq_jax.tree import Node, as_leaf, is_traced, require_fraction

# If one point has more than this share of a tail mean's excess, the tail is too heavy for the sample.
_LARGEST_SHARE_OF_A_POINT = 0.1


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
    down_to: float
    target_cov: float
    max_calls: int
    sample: WeightedValues
    levels: np.ndarray
    cov: np.ndarray
    degrees_of_freedom: np.ndarray
    log_invalid_share: float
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
                f"The curve ends at the level {self.levels[-1]:.6g}, so the probabilities from there on are NaN. "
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
        and Uryasev, 2002). A warning says if it rests on a single point, as it does where Y has no mean.

        Args:
            probability: A number or an array, from ``down_to`` to 1.
        """
        probabilities = self._in_range(probability)
        means, largest_shares = self._tail_means(probabilities)
        if np.any(is_rough := largest_shares > _LARGEST_SHARE_OF_A_POINT):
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
        words = jax.numpy.asarray(self.key_data)
        return jax.random.wrap_key_data(words, impl="rbg" if len(words) == 4 else "threefry2x32")

    def _is_beyond(self, levels: np.ndarray) -> np.ndarray:
        """The last error is that of P(Y ≥ level). On a step of the curve, P(Y > level) can be far smaller."""
        return levels >= self.levels[-1]

    def _probability(self, levels: np.ndarray) -> np.ndarray:
        if not len(self.sample.values):
            return np.full(levels.shape, np.nan)
        return np.where(self._is_beyond(levels), 0 if self.is_bounded else np.nan, self.sample.above(levels))

    def _interpolated(self, at_levels: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """What is known at ``levels``, at these probabilities."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.interp(-np.log(probabilities), -np.log(self.sample.at_least(self.levels)), at_levels)

    def _interval(self, probabilities: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        require_fraction(confidence, "confidence")
        cov, freedom = (self._interpolated(own, probabilities) for own in (self.cov, self.degrees_of_freedom))
        # This is the lognormal interval of ``Result``, on the host, so that no shape of levels is compiled.
        with np.errstate(invalid="ignore", over="ignore"):
            variance = np.log1p(cov**2)
            factor = np.exp(scipy.special.stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(variance))
            centre = probabilities * np.exp(variance / 2)
            invalid_share = math.exp(min(self.log_invalid_share, 0))
            low = np.minimum(centre / factor, probabilities) * (1 - invalid_share)
            high = np.minimum(centre * factor + invalid_share, 1)
        is_known = np.isfinite(cov) & (probabilities > 0)
        return np.where(is_known, low, 0), np.where(is_known, high, 1)

    def _quantile_interval(self, probabilities: np.ndarray, confidence: float) -> tuple[Any, Any]:
        """The levels whose own interval holds the probability."""
        low, high = self._interval(probabilities, confidence)
        invalid_share = math.exp(min(self.log_invalid_share, 0))
        with np.errstate(divide="ignore"):
            most, least = (
                probabilities**2 / low,
                probabilities * (probabilities - invalid_share) / (high - invalid_share + 1e-300),
            )
        lower = np.where(most < 1, self.sample.quantile(most), -np.inf)
        upper = np.where((low > 0) & (least > 0), self.sample.quantile(least), np.inf)
        return lower[()], upper[()]

    def _tail_means(self, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means, and the largest share that one value has in each one's excess."""
        means = np.array(self.sample.quantile(probabilities))
        shares = np.zeros(means.shape)
        for index in np.ndindex(means.shape):
            terms = self.sample.excesses(means[index])
            means[index] += terms.sum() / probabilities[index]
        return means, shares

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
        calls = f"{int(self.calls):,} calls" + f", {int(self.gradient_calls):,} gradients" * bool(
            self.gradient_calls
        )
        lines = [f"Exceedance of {label(self)}: {calls}", table([HEADER, *decade_rows(self)])]
        lines += [] if self.ok and not self.conflicts else [self.message]
        lines += [SURROGATE_NOTE] if self.on_surrogate else []
        return "\n".join(lines)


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


def decade_columns(curve: Exceedance) -> dict[str, np.ndarray]:
    """The median, each power of ten, and ``down_to``."""
    powers = 10.0 ** -np.arange(1, -math.log10(curve.down_to) - 1e-6)
    probabilities = np.array([*[0.5] * (curve.down_to < 0.5), *powers, curve.down_to])
    low, high = curve._quantile_interval(probabilities, 0.95)
    return {
        "probability": probabilities,
        "level": curve.sample.quantile(probabilities),
        "low": low,
        "high": high,
        "tail_mean": curve._tail_means(probabilities)[0],
        "cov": curve._interpolated(curve.cov, probabilities),
    }


def decade_rows(curve: Exceedance) -> list[tuple[str, ...]]:
    """The cells under ``HEADER``."""
    return [
        (
            f"{probability:.3g}",
            f"{level:.5g}",
            f"{low:.5g} to {high:.5g}",
            f"{mean:.5g}",
            percent(float(f"{cov:.2g}")),
        )
        for probability, level, low, high, mean, cov in zip(*decade_columns(curve).values(), strict=True)
    ]


def _known(value: ArrayLike, name: str) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"A curve's {name} must be a known number, which jit, vmap and grad do not trace.")
    return np.asarray(as_leaf(value, f"A curve's {name}", allow_infinite=True))
