"""Periodic rules: inspect every component at a fixed interval, and repair those in which something is found.

For a measurement, "found" is a reading beyond a limit, and the limit is searched too. Under such a rule the
components are independent given the shared variables, so the expected cost needs no simulation. It follows from
the share of each cohort that is still in place.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ruq_jax.planning.inspection import Outcomes
from ruq_jax.planning.lives import Lives
from ruq_jax.planning.policy import PeriodicRule
from ruq_jax.planning.request import Costs, Request


class Candidate(NamedTuple):
    """A rule, its interval in steps, which is None if it never inspects, and its cost on the planning sample."""

    cost: float
    interval: int | None
    rule: PeriodicRule


def ranked_rules(
    request: Request, lives: list[list[Lives]], level_probabilities: np.ndarray, outcomes: Outcomes
) -> list[Candidate]:
    """All periodic rules and doing nothing, cheapest first. ``lives`` are those of each kind, split by level."""
    steps = len(request.times)
    repairs = _repair_sets(lives[0], outcomes)
    levels = [_Renewals(request, list(own), outcomes, repairs) for own in zip(*lives, strict=True)]
    # The first interval counts from today, or from the start of the life.
    since_today = np.cumsum(request.is_future & (request.times > 0))
    candidates = []
    for interval in range(1, since_today[-1] + 1):
        inspects = (since_today > 0) & (since_today % interval == 0) & (np.arange(steps) < steps - 1)
        costs = level_probabilities @ np.array([sum(level.costs(inspects)) for level in levels])
        own = [
            Candidate(cost, interval, PeriodicRule(inspects, one))
            for cost, one in zip(costs, repairs, strict=True)
        ]
        candidates += own if inspects.any() else [own[0]._replace(interval=None)]
    return sorted(candidates, key=lambda candidate: candidate.cost)


def rule_costs(request: Request, lives: list[Lives], outcomes: Outcomes, rule: PeriodicRule) -> Costs:
    """The expected costs, if the lives of each kind have the same values of the shared variables."""
    costs = _Renewals(request, lives, outcomes, rule.repairs[None]).costs(rule.inspects)
    return Costs(*(float(one[0]) for one in costs))


def _repair_sets(present: list[Lives], outcomes: Outcomes) -> np.ndarray:
    """``(rules, O)``: the outcomes from each limit on, towards the side on which the failing lives lie."""
    lives = Lives.joined(present)
    deviations = lives.signals - (lives.signals @ lives.weights)[:, None]
    high_is_bad = outcomes.std is None or np.sum((deviations * lives.failed[-1]) @ lives.weights) >= 0
    above = np.arange(outcomes.size) >= np.arange(1, outcomes.size)[:, None]
    return above if high_is_bad else ~above


class _Renewals:
    """The costs of several sets of outcomes that call for a repair, at once."""

    def __init__(self, request: Request, lives: list[Lives], outcomes: Outcomes, repairs: np.ndarray) -> None:
        self.request = request
        self.kinds = request.cohorts.kinds
        self.lives = lives
        self.outcomes = outcomes
        self.repairs = repairs
        self.kept: dict[tuple[int, int], np.ndarray] = {}

    def _kept(self, kind: int, age: int) -> np.ndarray:
        """``(rules, n)``, the probability that each life passes an inspection."""
        if (kind, age) not in self.kept:
            self.kept[kind, age] = ~self.repairs @ self.outcomes.likelihoods(self.lives[kind].signals[age])
        return self.kept[kind, age]

    def _cohort(self, kind: int, inspects: np.ndarray) -> np.ndarray:
        """``(3, ages, rules)``: the share that is failed before and after each step's repairs, and that repaired."""
        lives = self.lives[kind]
        weights = np.tile(lives.weights, (len(self.repairs), 1))
        shares = np.zeros((3, len(inspects), len(self.repairs)))
        for age, is_inspected in enumerate(inspects):
            shares[:2, age] = weights @ lives.failed[age]
            if is_inspected:
                kept = weights * self._kept(kind, age) + 1e-150
                shares[1:, age] = kept @ lives.failed[age], np.sum(weights - kept, axis=1)
                weights = kept
        return shares

    def costs(self, inspects: np.ndarray) -> Costs:
        request = self.request
        shares = self._cohort(0, inspects)
        longest: dict[int, np.ndarray] = {}
        for step in np.flatnonzero(inspects):
            kind = self.kinds[step + 1]
            # Later cohorts of a kind are inspected at the same ages as its first, but for the very last.
            if kind not in longest:
                longest[kind] = self._cohort(kind, inspects[step + 1 :])
            shares[:, step + 1 :] += shares[2, step] * longest[kind][:, : len(inspects) - step - 1]
        before, after = scipy.special.bdtrc(
            request.components - request.needed, request.components, shares[:2].clip(0, 1)
        )
        rises = before - np.vstack([np.zeros_like(after[:1]), after[:-1]])
        visits = np.full(len(self.repairs), request.discounts @ inspects)
        unit = request.unit_costs
        return Costs(
            inspection=unit.inspection * request.components * visits,
            campaign=unit.campaign * visits,
            repair=unit.repair * request.components * (request.discounts * inspects) @ shares[2],
            failure=unit.failure * (request.discounts * request.is_future) @ rises,
        )
