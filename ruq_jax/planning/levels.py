"""The shared variables, reduced to a few levels from mild to severe.

Given the level, the planner takes the components as independent. Only the policy makes that approximation. Its
cost is assessed with the shared variables as they are.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ruq_jax.planning.lives import Lives

_LEVELS = 8


class Levels(NamedTuple):
    """A slices of the shared variables' standard normal space.

    Attributes:
        direction: The unit vector across the slices.
        edges: ``(A - 1,)``, their limits along it.
        probabilities: ``(A,)``, given the data so far on all components.
    """

    direction: np.ndarray
    edges: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, present: Lives, components: int, has_data: bool) -> "Levels":
        """Slices across the direction in which failing lives differ from the others."""
        if not len(present.shared):
            return cls(np.zeros(0), np.zeros(0), np.ones(1))
        weights = present.weights
        failing = weights * np.sum(present.failed, axis=0)
        failing = failing / np.sum(failing) if failing.any() else weights
        direction = present.shared @ (failing - weights) + 1e-12
        direction /= np.linalg.norm(direction)
        scores = direction @ present.shared
        # Half of the levels go to the usual values, and half to those that bring failure.
        shares = np.arange(1, _LEVELS) / _LEVELS
        order = np.argsort(scores)
        edges = np.interp(shares, np.cumsum((weights + failing)[order]) / 2, scores[order])
        prior = np.maximum(np.diff(scipy.special.ndtr(edges), prepend=0, append=1), 1e-300)
        levels = cls(direction, edges, prior)
        if not has_data:
            return levels
        posterior = np.maximum(np.bincount(levels.level_of(present.shared), weights, _LEVELS), 1e-300)
        # Every component has these data.
        log_probabilities = np.log(prior) + components * np.log(posterior / prior)
        return levels._replace(probabilities=np.maximum(scipy.special.softmax(log_probabilities), 1e-12))

    def level_of(self, shared: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, self.direction @ shared)

    def split(self, lives: Lives) -> list[Lives]:
        """The lives of each level. One that has none takes those of the nearest level."""
        levels = np.where(lives.log_weights > -np.inf, self.level_of(lives.shared), 2 * _LEVELS)
        nearest = [levels[np.argmin(np.abs(levels - level))] for level in range(len(self.probabilities))]
        return [Lives(*(np.compress(levels == own, part, axis=-1) for part in lives)) for own in nearest]
