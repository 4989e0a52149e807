"""Outcomes and failure probabilities from a sample of lives itself, with none of the graph's approximations.

Each component's probability of failure is conditional on all of its outcomes since it was put in:

    p = Σᵢ wᵢ Πⱼ Lⱼ(oⱼ | life i) failedᵢ / Σᵢ wᵢ Πⱼ Lⱼ(oⱼ | life i)

Many components have the same history, and each distinct one is computed once.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.planning.inspection import Outcomes
from ruq_jax.planning.lives import Lives
from ruq_jax.planning.request import Request
from ruq_jax.planning.simulation import Visits, draw_outcomes
from ruq_jax.planning.system import failure_and_importance

_HISTORIES_AT_ONCE = 128


class Histories:
    """The distinct histories of one kind of component so far, by number. Number 0 has no inspection.

    Attributes:
        findings: For each, its pairs of an age and an outcome.
        failed: ``(histories, J)``, its probability of failure by each age.
        log_chances: ln of the probability of its outcomes.
    """

    def __init__(self, lives: Lives, outcomes: Outcomes) -> None:
        self.lives = lives
        # Single precision halves what is the planner's largest use of memory.
        self.log_likelihoods = functools.cache(
            lambda age: np.log(outcomes.likelihoods(lives.signals[age])).astype(np.float32)
        )
        self.log_weights = lives.log_weights - np.logaddexp.reduce(lives.log_weights)
        self.findings: list[tuple[tuple[int, int], ...]] = [()]
        self.numbers = {self.findings[0]: 0}
        self.failed = (lives.failed @ lives.weights)[None]
        self.log_chances = np.zeros(1)

    def _posteriors(self, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few histories at a time: weights over the lives that add up to one, and ln of their sum before."""
        for start in range(0, len(numbers), _HISTORIES_AT_ONCE):
            logs = np.tile(self.log_weights, (len(numbers[start : start + _HISTORIES_AT_ONCE]), 1))
            for row, number in zip(logs, numbers[start:], strict=False):
                for age, outcome in self.findings[number]:
                    row += self.log_likelihoods(age)[outcome]
            tops = np.max(logs, axis=1, keepdims=True)
            # The floor keeps products clear of denormal numbers, which are slow.
            weights = np.exp(np.maximum(logs - tops, -300))
            totals = np.sum(weights, axis=1, keepdims=True)
            yield weights / totals, (tops + np.log(totals))[:, 0]

    def chances(self, numbers: np.ndarray, age: int) -> np.ndarray:
        """``(k, O)``, the probability of each outcome at an age, after each of these histories."""
        distinct, positions = np.unique(numbers, return_inverse=True)
        likelihoods = np.exp(self.log_likelihoods(age), dtype=float)
        return np.vstack([weights @ likelihoods.T for weights, _ in self._posteriors(distinct)])[positions]

    def extended(self, numbers: np.ndarray, age: int, outcomes: np.ndarray) -> np.ndarray:
        """The numbers of these histories, each with one more outcome."""
        known = len(self.findings)
        pairs, positions = np.unique(numbers << 8 | outcomes, return_inverse=True)
        longer = [(*self.findings[pair >> 8], (age, pair & 255)) for pair in pairs.tolist()]
        for findings in longer:
            if findings not in self.numbers:
                self.numbers[findings] = len(self.findings)
                self.findings.append(findings)
        new = [
            (w @ self.lives.failed.T, logs)
            for w, logs in self._posteriors(np.arange(known, len(self.findings)))
        ]
        self.failed = np.vstack([self.failed, *(failed for failed, _ in new)])
        self.log_chances = np.concatenate([self.log_chances, *(logs for _, logs in new)])
        return np.array([self.numbers[findings] for findings in longer])[positions]


class SampleWorld:
    """A batch of the system's lives, in equal parts. Each part has its own sample of lives for each kind.

    Attributes:
        failed: ``(2, T, lives, n)``, each component's probability of failure before and after each step's repairs.
        log_chances: ``(T, lives)``, ln of the probability of all outcomes before each step.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        request: Request,
        outcomes: Outcomes,
        samples: list[list[Lives]],
        count: int,
    ) -> None:
        self.rng = rng
        self.request = request
        self.outcomes = outcomes
        self.kinds = request.cohorts.kinds
        self.histories = [Histories(lives, outcomes) for sample in samples for lives in sample]
        self.first_of_part = (np.arange(count) * len(samples) // count * len(samples[0]))[:, None]
        self.cohorts: np.ndarray = np.zeros((count, request.components), int)
        self.numbers: np.ndarray = np.zeros((count, request.components), int)
        self.failed = np.zeros((2, len(request.times), count, request.components))
        self.log_chances = np.zeros((len(request.times), count))
        if request.first_step:
            self.failed[1, request.first_step - 1] = self._failed_at(request.first_step - 1)
        self.failed[0, request.first_step] = self._failed_at(request.first_step)

    def inspect(self, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
        chances = np.zeros((len(visits.lives), self.outcomes.size))
        for histories, age, members in self._groups(visits.step, visits.lives, visits.components):
            chances[members] = histories.chances(self.numbers[visits.lives, visits.components][members], age)
        found = draw_outcomes(chances, self.rng.random(len(chances)))
        self.note(visits.step, visits.lives, visits.components, found)
        return found, chances

    def note(self, step: int, lives: np.ndarray, components: np.ndarray, found: np.ndarray) -> None:
        """Add outcomes to the histories of these components."""
        for histories, age, members in self._groups(step, lives, components):
            where = (lives[members], components[members])
            before = self.numbers[where]
            self.numbers[where] = after = histories.extended(before, age, found[members])
            changes = histories.log_chances[after] - histories.log_chances[before]
            self.log_chances[step + 1 :] += np.bincount(where[0], changes, len(self.numbers))

    def _groups(self, step: int, lives: np.ndarray, components: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """The components that have one sample and one age: its histories, the age, and their positions."""
        cohorts = self.cohorts[lives, components]
        labels = (self.first_of_part[lives, 0] + self.kinds[cohorts]) * len(self.kinds) + step - cohorts
        for label in np.unique(labels).tolist():
            sample, age = divmod(label, len(self.kinds))
            yield self.histories[sample], age, np.flatnonzero(labels == label)

    def finish_step(self, step: int, repaired: np.ndarray) -> None:
        self.failed[1, step] = np.where(repaired, 0, self._failed_at(step))
        self.cohorts[repaired], self.numbers[repaired] = step + 1, 0
        self.failed[0, step + 1] = self._failed_at(step + 1)

    def _failed_at(self, step: int) -> np.ndarray:
        samples = self.first_of_part + self.kinds[self.cohorts]
        failed = np.zeros(samples.shape)
        for sample, histories in enumerate(self.histories):
            members = samples == sample
            failed[members] = histories.failed[self.numbers[members], step - self.cohorts[members]]
        return failed

    def system_failure(self) -> tuple[np.ndarray, np.ndarray]:
        """``(T, lives)``: the rise in the failure probability in each period, and the survival at its start."""
        before, after = np.asarray(_system_failure(self.failed, self.request.needed), float)
        at_start = np.vstack([np.zeros_like(after[:1]), after[:-1]])
        rises = np.maximum(before - at_start, 0) * self.request.is_future[:, None]
        return rises, np.maximum(1 - at_start, 1e-12)


@stage
def _system_failure(failed: Any, needed: int) -> Array:
    return failure_and_importance(failed.transpose(3, 0, 1, 2), needed)[0]
