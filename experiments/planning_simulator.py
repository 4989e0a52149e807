"""Judges of inspection policies, in NumPy and SciPy alone. They share no code with the planner.

A policy comes as three functions over a batch of lives: ``start(count)``, ``inspect(state, step)`` and
``update(state, step, found)``. Times are evenly spaced from zero.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats


class Case(NamedTuple):
    """A system and its prices. ``correlation`` is that of the standard normals behind two initial depths."""

    times: Any
    components: int
    needed: int
    inspection_cost: float
    repair_cost: float
    failure_cost: float
    discount_rate: float
    campaign_cost: float = 0.0
    correlation: float = 0.0

    @property
    def discounts(self) -> np.ndarray:
        return (1 + self.discount_rate) ** -np.asarray(self.times, float)


class Crack:
    """A fatigue crack that fails at a depth of 20, and is detected with the probability 1 - exp(-depth / 8)."""

    @staticmethod
    def depth(u: np.ndarray, age: Any) -> np.ndarray:
        first = -special.log_ndtr(-u[0])
        growth = np.exp(-35.2 + 0.5 * u[1]) * (np.maximum(70 + 10 * u[2], 0) * np.sqrt(np.pi)) ** 3.5 * 1e6
        return np.minimum(np.maximum(first**-0.75 - 0.75 * growth * age, 0.1) ** (-4 / 3), 20)

    def failed(self, u: np.ndarray, age: Any, failed_before: Any = 0) -> np.ndarray:
        return (self.depth(u, age) >= 20).astype(float)

    def pod(self, u: np.ndarray, age: Any) -> np.ndarray:
        return -np.expm1(-self.depth(u, age) / 8)

    def finding(self, rng: np.random.Generator, u: np.ndarray, age: Any) -> np.ndarray:
        return rng.random(np.shape(age)) < self.pod(u, age)


class Wall:
    """A pipe wall that corrodes once its coating has failed, and bursts under a year's highest pressure."""

    @staticmethod
    def lognormal(u: np.ndarray, mean: float, cov: float) -> np.ndarray:
        variance = np.log1p(cov**2)
        return mean * np.exp(np.sqrt(variance) * u - variance / 2)

    def thickness(self, u: np.ndarray, age: Any) -> np.ndarray:
        return 12 - self.lognormal(u[0], 0.1, 0.5) * np.maximum(age - self.lognormal(u[1], 5, 0.4), 0)

    def failed(self, u: np.ndarray, age: Any, failed_before: np.ndarray) -> np.ndarray:
        """The pressure is integrated out, so this is a probability."""
        capacity = self.lognormal(u[2], 1.0, 0.08) * self.thickness(u, age)
        scale = 0.5 * np.sqrt(6) / np.pi
        holds = np.exp(-np.exp(np.minimum(-(capacity - 5) / scale - np.euler_gamma, 50)))
        return 1 - (1 - failed_before) * holds

    def finding(self, rng: np.random.Generator, u: np.ndarray, age: Any) -> np.ndarray:
        return self.thickness(u, age) + 0.3 * rng.standard_normal(np.shape(age))


class Lives(NamedTuple):
    """Arrays ``(T, lives, n)``. ``failed`` is before and ``left_failed`` after a step's repairs."""

    inspected: np.ndarray
    found: np.ndarray
    repaired: np.ndarray
    failed: np.ndarray
    left_failed: np.ndarray


def _correlated(case: Case, u: np.ndarray, common: Any) -> np.ndarray:
    return np.stack([np.sqrt(case.correlation) * common + np.sqrt(1 - case.correlation) * u[0], u[1], u[2]])


def follow(rng: np.random.Generator, policy: Any, model: Any, case: Case, common: np.ndarray) -> Lives:
    """One life of the system for each value of the common standard normal."""
    shape = (len(common), case.components)
    lives = Lives(*(np.zeros((len(case.times), *shape), kind) for kind in (bool, float, bool, float, float)))
    common = np.broadcast_to(common[:, None], shape)
    u = _correlated(case, rng.standard_normal((3, *shape)), common)
    born, state = np.zeros(shape), policy.start(len(common))
    for step, time in enumerate(case.times):
        lives.failed[step] = model.failed(u, time - born, lives.left_failed[step - 1])
        if step == len(case.times) - 1:
            break
        lives.inspected[step] = seen = np.asarray(policy.inspect(state, step))
        lives.found[step][seen] = model.finding(rng, u[:, seen], time - born[seen])
        state, lives.repaired[step] = policy.update(state, step, lives.found[step])
        new = lives.repaired[step]
        u[:, new] = _correlated(case, rng.standard_normal((3, np.sum(new))), common[new])
        born[new] = time
        lives.left_failed[step] = np.where(new, 0, lives.failed[step])
    return lives


def system_failure(failed: np.ndarray, needed: int) -> np.ndarray:
    """For independent components along the last axis."""
    counts = np.zeros((failed.shape[-1] - needed + 2, *failed.shape[:-1]))
    counts[0] = 1
    for own in np.moveaxis(failed, -1, 0):
        moved = counts[:-1] * own
        counts[:-1] -= moved
        counts[1:] += moved
    return counts[-1]


def costs(case: Case, lives: Lives) -> np.ndarray:
    """The discounted cost of each life."""
    rises = system_failure(lives.failed, case.needed)
    rises[1:] -= system_failure(lives.left_failed[:-1], case.needed)
    spent = case.inspection_cost * lives.inspected.sum(-1) + case.repair_cost * lives.repaired.sum(-1)
    spent = spent + case.campaign_cost * np.any(lives.inspected | lives.repaired, axis=-1)
    return case.discounts @ (spent + case.failure_cost * rises)


def crack_table(case: Case, power: int, common: float = 0.0, seed: Any = 0) -> tuple[np.ndarray, ...]:
    """Weights of widened Sobol' points, and at each age whether they have failed and their chance of detection."""
    u = 1.5 * stats.norm.ppf(stats.qmc.Sobol(3, seed=seed).random_base2(power) + 2.0**-32).T
    weights = np.exp(-np.sum(u**2, axis=0) * (1 - 1.5**-2) / 2)
    u, ages = _correlated(case, u, common), np.asarray(case.times, float)[:, None]
    return weights / np.sum(weights), Crack().failed(u, ages), Crack().pod(u, ages)


def given_findings(lives: Lives, table: tuple[np.ndarray, ...]) -> Lives:
    """The same lives, with each crack's failure replaced by its probability given the findings on it."""
    weights, failed, pod = table
    histories: list[tuple] = [()]
    curves = [failed @ weights]

    @functools.cache
    def extended(number: int, age: int, found: bool) -> int:
        histories.append((*histories[number], (age, found)))
        posterior = weights * np.prod([pod[a] if f else 1 - pod[a] for a, f in histories[-1]], axis=0)
        curves.append(failed @ posterior / np.sum(posterior))
        return len(histories) - 1

    lives = lives._replace(failed=lives.failed.copy(), left_failed=lives.left_failed.copy())
    numbers, ages = np.zeros((2, *lives.failed.shape[1:]), int)
    for step, seen in enumerate(lives.inspected):
        lives.failed[step] = np.array(curves)[numbers, ages]
        rows = zip(numbers[seen].tolist(), ages[seen].tolist(), lives.found[step][seen].tolist(), strict=True)
        numbers[seen] = list(itertools.starmap(extended, rows))
        kept = ~lives.repaired[step]
        lives.left_failed[step] = kept * np.array(curves)[numbers, ages]
        numbers, ages = kept * numbers, kept * (ages + 1)
    return lives


class Judgement(NamedTuple):
    """The mean cost and its standard error: with failure given the findings, and by counting the failures."""

    cost: float
    error: float
    counted: float
    counted_error: float


def judge_crack(rng: np.random.Generator, policy: Any, case: Case, count: int, power: int = 15) -> Judgement:
    """A common variable is integrated by the trapezoidal rule, with the same number of lives at each node."""
    nodes = np.linspace(-3.5, 5, 18) if case.correlation else np.zeros(4)
    weights = special.softmax(-(nodes**2) / 2)
    each = count // len(nodes)
    lives = follow(rng, policy, Crack(), case, np.repeat(nodes, each))
    conditional = [
        costs(case, given_findings(Lives(*parts), crack_table(case, power, node, rng)))
        for node, *parts in zip(nodes, *(np.split(part, len(nodes), axis=1) for part in lives), strict=True)
    ]
    found: list[float] = []
    for values in (np.array(conditional), costs(case, lives).reshape(len(nodes), each)):
        found += [weights @ values.mean(axis=1), np.sqrt(weights**2 @ values.var(axis=1) / each)]
    return Judgement(*found)


def judge_wall(rng: np.random.Generator, policy: Any, case: Case, count: int, batches: int) -> Judgement:
    values = np.concatenate(
        [costs(case, follow(rng, policy, Wall(), case, np.zeros(count))) for _ in range(batches)]
    )
    return Judgement(*(np.mean(values), np.std(values) / np.sqrt(len(values))) * 2)


class Enumeration:
    """Exact expected costs of a few independent cracks over a few times.

    A component's history is its outcome at each age so far, with None where it was not inspected.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.weights, self.failed, self.pod = crack_table(case, 17)
        self.belief = functools.cache(self._belief)
        self.optimum = functools.cache(self._optimum)
        self.system = functools.cache(lambda failed: float(system_failure(np.array(failed), case.needed)))
        self.subsets = list(itertools.product((False, True), repeat=case.components))

    def _belief(self, history: tuple) -> tuple[float, float, float]:
        """The probabilities of having failed now and at the next age, and that of a detection then."""
        weights = self.weights.copy()
        for age, found in enumerate(history):
            weights *= 1 if found is None else self.pod[age] if found else 1 - self.pod[age]
        weights /= np.sum(weights)
        age = len(history)
        return (
            weights @ self.failed[age - 1] if age else 0.0,
            weights @ self.failed[age],
            weights @ self.pod[age],
        )

    def _risk(self, step: int, histories: tuple) -> float:
        now, following, _ = zip(*map(self.belief, histories), strict=True)
        return (
            self.case.discounts[step] * self.case.failure_cost * (self.system(following) - self.system(now))
        )

    def _outcomes(self, histories: tuple, inspected: Any) -> Any:
        """Each combination of outcomes, with its probability."""
        chances = [self.belief(history)[2] for history in histories]
        each = [
            [(True, p), (False, 1 - p)] if seen else [(None, 1)]
            for seen, p in zip(inspected, chances, strict=True)
        ]
        for combination in itertools.product(*each):
            found, factors = zip(*combination, strict=True)
            yield found, np.prod(factors)

    def _act(
        self, step: int, histories: tuple, inspected: Any, found: tuple, repaired: Any
    ) -> tuple[float, tuple]:
        """What a step's actions cost, and the histories after them."""
        case = self.case
        spent = case.inspection_cost * sum(inspected) + case.repair_cost * sum(repaired)
        spent += case.campaign_cost * (any(inspected) or any(repaired))
        after = [() if new else (*old, own) for old, own, new in zip(histories, found, repaired, strict=True)]
        return case.discounts[step] * spent, tuple(after)

    def _optimum(self, step: int, histories: tuple) -> float:
        if step == len(self.case.times) - 1:
            return self._risk(step, histories)

        def best_repairs(inspected: tuple, found: tuple) -> float:
            choices = (self._act(step, histories, inspected, found, repaired) for repaired in self.subsets)
            return min(
                spent + self.optimum(step + 1, tuple(sorted(after, key=repr))) for spent, after in choices
            )

        return self._risk(step, histories) + min(
            sum(
                chance * best_repairs(inspected, found)
                for found, chance in self._outcomes(histories, inspected)
            )
            for inspected in self.subsets
        )

    def least_cost(self) -> float:
        """Over all policies."""
        return self.optimum(0, ((),) * self.case.components)

    def cost_of(self, policy: Any) -> float:
        def from_step(step: int, histories: tuple, state: Any) -> float:
            total = self._risk(step, histories)
            if step == len(self.case.times) - 1:
                return total
            inspected = np.asarray(policy.inspect(state, step))[0].tolist()
            for found, chance in self._outcomes(histories, inspected):
                following, repaired = policy.update(
                    state, step, np.array([[float(bool(one)) for one in found]])
                )
                spent, after = self._act(step, histories, inspected, found, np.asarray(repaired)[0].tolist())
                total += chance * (spent + from_step(step + 1, after, following))
            return total

        return from_step(0, ((),) * self.case.components, policy.start(1))
