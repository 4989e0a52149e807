"""The distribution of a weighted sample of the quantity, on the host and in float64."""

from typing import Any, NamedTuple

import numpy as np
import scipy


class WeightedValues(NamedTuple):
    """The points of a sample, of which those with one value are merged.

    Attributes:
        values: In increasing order.
        weights: The sum of the weights at each value. They add up to one.
        squares: The sum of their squares.
    """

    values: np.ndarray
    weights: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: Any, log_weights: Any) -> "WeightedValues":
        """It is empty if no value has any weight."""
        values, log_weights = np.asarray(values, np.float64), np.asarray(log_weights, np.float64)
        has_weight = log_weights > -np.inf
        if not has_weight.any():
            return cls(*np.zeros((3, 0)))
        weights = scipy.special.softmax(log_weights[has_weight])
        distinct, places = np.unique(values[has_weight][weights > 0], return_inverse=True)
        # Adding zero turns the -0.0 of a negated margin into 0.0.
        return cls(distinct + 0.0, *(np.bincount(places, weights[weights > 0] ** power) for power in (1, 2)))

    @property
    def _tails(self) -> np.ndarray:
        """P(Y ≥ each value), and a last zero. Adding from the top keeps the digits of small probabilities."""
        return np.minimum(np.cumsum(np.append(self.weights, 0)[::-1])[::-1], 1)

    def above(self, level: Any) -> np.ndarray:
        """P(Y > level)."""
        return self._tails[np.searchsorted(self.values, level, side="right")]

    def at_least(self, level: Any) -> np.ndarray:
        """P(Y ≥ level)."""
        return self._tails[np.searchsorted(self.values, level, side="left")]

    def quantile(self, probability: Any) -> np.ndarray:
        """The smallest of the values for which P(Y > value) is at most this probability."""
        if not len(self.values):
            return np.full(np.shape(probability), np.nan)
        return self.values[
            np.searchsorted(-self._tails[1:], np.negative(probability)).clip(max=len(self.values) - 1)
        ]

    def mean_excess(self, level: float) -> tuple[float, float]:
        """E[max(Y - level, 0)], and its standard error if the points were independent and few were above the level."""
        is_above = self.values > level
        excesses = self.values[is_above] - level
        return self.weights[is_above] @ excesses, np.sqrt(self.squares[is_above] @ excesses**2)
