"""The distribution of a weighted sample of the quantity, on the host and in float64."""

from typing import Any, NamedTuple

import numpy as np
import scipy


class WeightedValues(NamedTuple):
    """Distinct ``values`` in increasing order, and the ``weights`` of each, which add up to one."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, values: Any, log_weights: Any) -> "WeightedValues":
        """It is empty if no value has any weight."""
        values, log_weights = np.asarray(values, np.float64), np.asarray(log_weights, np.float64)
        has_weight = log_weights > -np.inf
        if not has_weight.any():
            return cls(np.zeros(0), np.zeros(0))
        weights = scipy.special.softmax(log_weights[has_weight])
        distinct, places = np.unique(values[has_weight][weights > 0], return_inverse=True)
        return cls(distinct, np.bincount(places, weights[weights > 0]))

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

    def excesses(self, level: float) -> np.ndarray:
        """The terms of E[max(Y - level, 0)]."""
        is_above = self.values > level
        return self.weights[is_above] * (self.values[is_above] - level)
