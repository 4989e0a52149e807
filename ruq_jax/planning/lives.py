"""A weighted sample of one component's lives, which is all that the planner knows of the model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Lives(NamedTuple):
    """n weighted lives of a component that is never repaired, at J ages.

    Attributes:
        log_weights: ``(n,)``, importance weights that include the likelihood of the data so far.
        failed: ``(J, n)``, the probability of failure by each age. It is 0 or 1 unless loads are renewed.
        signals: ``(J, n)``, the probability of detection, or the true value of what is measured.
        shared: ``(s, n)``, the standard normal coordinates of the shared variables.
    """

    log_weights: np.ndarray
    failed: np.ndarray
    signals: np.ndarray
    shared: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """They add up to one."""
        weights = np.exp(self.log_weights - np.max(self.log_weights))
        return weights / np.sum(weights)

    @property
    def log_evidence(self) -> float:
        """ln of the mean weight."""
        return float(np.logaddexp.reduce(self.log_weights)) - math.log(len(self.log_weights))

    @property
    def effective_size(self) -> float:
        return float(1 / np.sum(self.weights**2))

    def signals_that_matter(self, negligible: float) -> tuple[np.ndarray, np.ndarray]:
        """The signals, and weights that all lives share with those that will fail, and those that are about to."""

        def at_each_age(masses: np.ndarray) -> np.ndarray:
            weights = masses * self.weights
            return weights / np.maximum(np.sum(weights, axis=1, keepdims=True), negligible)

        later = self.failed[-1] - self.failed
        soon = np.diff(self.failed, axis=0, append=self.failed[-1:])
        return self.signals, self.weights + at_each_age(later) + at_each_age(soon) / 2

    @classmethod
    def joined(cls, blocks: Sequence["Lives"]) -> "Lives":
        return cls(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))
