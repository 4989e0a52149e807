"""A finite graph of what an owner may come to believe about one component.

A belief is a set of weights over the sampled lives. An outcome o at age j multiplies them by its likelihood:

    bᵢ ← bᵢ Lⱼ(o | life i) / Σₖ bₖ Lⱼ(o | life k)

From the M beliefs of one age follow M (O + 1) at the next, with one outcome for "not inspected". They are grouped
by what they predict, and each group becomes one belief: the mean of its members. The likelier a belief, the smaller
its group. A policy then needs only a node's number, and no lives.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.planning.inspection import Outcomes
from ruq_jax.planning.lives import Lives
from ruq_jax.planning.request import Request
from ruq_kernels import kmeans

_MOST_NODES = 256
_FEWEST_NODES = 32
_MOST_STATES = 400_000  # Nodes times pairs of a cohort and a step, which is the size of a policy's tables.
_HORIZONS = np.array([1 / 30, 1 / 12, 1 / 6, 1 / 3, 2 / 3, 1])  # Of the predictions, as shares of the life.
_NEAR_HORIZONS = slice(1, 5)  # Among the features, which begin with the probability of having failed.
_CAUTION = 0.5  # The share of a node's error in any direction that counts against it.
_OUTLOOK = 1 / 4
_IMPOSSIBLE = 1e-12
# How often the graph allows for another choice than the earlier policy's, so that a better one can be found.
_EXPLORATION = 0.15
_INSPECTION_RATE = 0.15  # Where nothing is known of the policy.


class Graph(NamedTuple):
    """R rows of M nodes. A row is one kind of component at one age, after any inspection there.

    The first row of a kind is the component as it is put in. All is given for each of the A levels.

    Attributes:
        first_rows: ``(T,)``, the first row of each cohort.
        failed: ``(R, M, A)``, the probability that the component has failed.
        failed_next: The same at the next step.
        outlook: The same about a quarter of the life later.
        levels: The probability of each level, given this component's outcomes alone.
        chances: ``(R, M, O, A)``, the probability of each outcome at the next step.
        following: ``(R, M, O + 1)``, the node in the next row after each outcome, and last without an inspection.
        errors: Likewise, ln of the factor by which that node may understate the risk. A policy has none.
    """

    first_rows: Any
    failed: Any
    failed_next: Any
    outlook: Any
    levels: Any
    chances: Any
    following: Any
    errors: Any

    def rows(self, cohorts: Any, step: Any) -> Any:
        """The row in which a component of each cohort is at the end of a step."""
        return self.first_rows[cohorts] + step - cohorts + 1


class Habits(NamedTuple):
    """What a policy has done on an earlier graph. The next graph is finest where that policy goes.

    Attributes:
        following: The earlier graph's.
        inspects: ``(R, M)``, how often a component at each of its nodes was inspected at the next step, or NaN.
        repairs: ``(R, M)``, how often one was repaired on reaching the node, or NaN if none did.
    """

    following: np.ndarray
    inspects: np.ndarray
    repairs: np.ndarray


class GraphBuilder(NamedTuple):
    """``lives`` holds those of each kind, split by level. ``levels`` are the probabilities of the levels."""

    keys: Iterator[Array]
    request: Request
    lives: list[list[Lives]]
    levels: np.ndarray
    outcomes: Outcomes

    def build(self, habits: Habits | None = None) -> Graph:
        request, steps = self.request, len(self.request.times)
        nodes = int(np.clip(_MOST_STATES // (steps * (steps - 1) // 2), _FEWEST_NODES, _MOST_NODES))
        if habits is None:
            unknown = np.full((sum(len(own[0].failed) for own in self.lives), 1), np.nan)
            habits = Habits(np.zeros((*unknown.shape, self.outcomes.size + 1), int), unknown, unknown)
        rows: list[tuple[np.ndarray, ...]] = []
        first_rows = []
        for kind, own in enumerate(self.lives):
            first_rows.append(len(rows))
            beliefs = _Beliefs(request, own, self.levels, nodes)
            for age in range(len(own[0].failed)):
                likelihoods = [self.outcomes.likelihoods(one.signals[age]) for one in own]
                summary = beliefs.summary(age, likelihoods)
                choices = beliefs.choices(habits, len(rows), can_inspect=kind > 0 or request.is_future[age])
                transitions = beliefs.advance(next(self.keys), age, likelihoods, *choices)
                rows.append((*summary, *transitions))
        return Graph(
            np.array(first_rows, np.int32)[request.cohorts.kinds], *map(np.stack, zip(*rows, strict=True))
        )


class _Beliefs:
    """The nodes of one row.

    Attributes:
        within: For each level, weights ``(M, n)`` over its lives, which add up to one.
        levels: ``(M, A)``, the probability of each level.
        reach: ``(M,)``, about the probability that a component comes to each node.
        earlier: ``(M,)``, the node of the earlier graph that each corresponds to.
    """

    def __init__(self, request: Request, lives: list[Lives], levels: np.ndarray, nodes: int) -> None:
        self.request = request
        self.lives = lives
        self.within = [np.tile(one.weights, (nodes, 1)) for one in lives]
        self.levels = np.tile(levels, (nodes, 1))
        self.reach = np.eye(1, nodes)[0]
        self.earlier: np.ndarray = np.zeros(nodes, int)

    def _failed(self, ages: np.ndarray) -> list[np.ndarray]:
        """For each level ``(len(ages), n)``. The age -1 is that of the first row."""
        return [
            one.failed[np.minimum(ages, len(one.failed) - 1)] * (ages >= 0)[:, None] for one in self.lives
        ]

    def _means(self, values: list[np.ndarray]) -> np.ndarray:
        """``(M, k, A)``, the means of ``(k, n)`` values in each level."""
        return np.stack([within @ own.T for within, own in zip(self.within, values, strict=True)], axis=-1)

    def summary(self, age: int, likelihoods: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """The row that comes before an age, as the fields of ``Graph``."""
        ages = np.array([age - 1, age, age + int(_OUTLOOK * len(self.request.times))])
        failed, failed_next, outlook = np.moveaxis(np.minimum(self._means(self._failed(ages)), 1), 1, 0)
        return failed, failed_next, outlook, self.levels, self._means(likelihoods)

    def choices(self, habits: Habits, row: int, can_inspect: bool) -> tuple[np.ndarray, np.ndarray]:
        """``(M, O + 1)``: the chance that a component stays and gets an inspection, or none; its earlier node then."""
        inspects = np.nan_to_num(habits.inspects[row, self.earlier], nan=_INSPECTION_RATE)
        inspects = can_inspect * ((1 - _EXPLORATION) * inspects + _EXPLORATION * _INSPECTION_RATE)
        earlier = habits.following[row, self.earlier]
        stays = 1 - (1 - _EXPLORATION) * np.nan_to_num(habits.repairs[row, self.earlier, None])
        return stays * np.column_stack([inspects] * (earlier.shape[1] - 1) + [1 - inspects]), earlier

    def advance(
        self, key: Array, age: int, likelihoods: list[np.ndarray], choices: np.ndarray, earlier: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move on to the beliefs after this age's inspection. Returns ``following`` and ``errors`` of the row."""
        likelihoods = [np.vstack([own, np.ones(own.shape[1])]) for own in likelihoods]
        chances = np.sum(self._means(likelihoods) * self.levels[:, None], axis=-1)
        reach = np.where(chances > _IMPOSSIBLE, self.reach[:, None] * choices * chances, 0)
        with np.errstate(divide="ignore"):
            log_weights = np.log(reach.ravel() / np.max(reach))
        features = self._features(age, likelihoods, chances)
        groups = np.asarray(_groups(key, features, log_weights, len(reach))).reshape(reach.shape)
        self._merge(groups, reach / chances, likelihoods)
        self.reach = np.bincount(groups.ravel(), reach.ravel(), len(reach)) / np.sum(reach)
        # Each node follows its likeliest member.
        order = np.argsort(-reach.ravel())
        used, firsts = np.unique(groups.ravel()[order], return_index=True)
        self.earlier[used] = earlier.ravel()[order[firsts]]
        return _without_impossible(groups, chances), _errors(features[_NEAR_HORIZONS], groups, reach)

    def _features(self, age: int, likelihoods: list[np.ndarray], chances: np.ndarray) -> np.ndarray:
        """``(f, M (O + 1))``: what each new belief predicts, on scales on which a difference of 1 is large."""
        ages = age + np.append(0, np.ceil(_HORIZONS * len(self.request.times))).astype(int)
        signals = [one.signals[age] for one in self.lives]
        centre, spread = np.mean(np.concatenate(signals)), np.std(np.concatenate(signals)) + 1e-30
        values = [
            np.vstack([failed, (own - centre) / spread, np.full_like(own, level / 2)])
            for level, (failed, own) in enumerate(zip(self._failed(ages), signals, strict=True))
        ]
        products = [
            (a[:, None] * b).reshape(-1, b.shape[1]) for a, b in zip(likelihoods, values, strict=True)
        ]
        sums = np.einsum("mka,ma->mk", self._means(products), self.levels)
        failed, others = np.split(sums.reshape(chances.size, -1).T / chances.ravel(), [len(ages)])
        failed[1:] = np.maximum(failed[1:] - failed[0], 0)
        return np.vstack([np.log(failed + self.request.least_probability), others])

    def _merge(self, groups: np.ndarray, shares: np.ndarray, likelihoods: list[np.ndarray]) -> None:
        """Each new node is the sum of its members' weights before normalising, times their ``shares``.

        The mean of the logarithms, or any one member, would lose some failure probability at every age.
        """
        nodes = len(groups)
        shares = shares / np.maximum(np.bincount(groups.ravel(), shares.ravel(), nodes), 1e-300)[groups]
        masses = []
        for level, own in enumerate(likelihoods):
            # The floor keeps products clear of denormal numbers, which are slow.
            merged = np.full(self.within[level].shape, 1e-150)
            for outcome, likelihood in enumerate(own):
                used, rows = np.unique(groups[:, outcome], return_inverse=True)
                entries = (shares[:, outcome] * self.levels[:, level], (rows, np.arange(nodes)))
                merged[used] += (scipy.sparse.csr_array(entries) @ self.within[level]) * likelihood
            masses.append(np.sum(merged, axis=1))
            self.within[level] = merged / masses[-1][:, None]
        self.levels = np.transpose(masses / np.sum(masses, axis=0)) + 1e-30


@stage
def _groups(key: Array, features: Any, log_weights: Any, count: int) -> Array:
    """The group of each column, around k-means++ centres. Every group that is used has a member of some weight.

    A value's error grows with the distance and not with its square, so the centres are drawn by the distance.
    """
    return jnp.argmax(kmeans.seeded_memberships(key, features, log_weights, count, spread=0.5), axis=0)


def _errors(log_risks: np.ndarray, groups: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """``Graph.errors``, from ln of each new belief's failure probability over several horizons."""
    members, weights = groups.ravel(), reach.ravel()
    totals = np.maximum(np.bincount(members, weights, len(groups)), 1e-300)
    means = np.stack([np.bincount(members, weights * np.exp(own), len(groups)) for own in log_risks]) / totals
    errors = np.clip(log_risks - np.log(np.maximum(means[:, members], 1e-300)), -1, 1)
    return (np.mean(errors, axis=0) + _CAUTION * np.sqrt(np.mean(errors**2, axis=0))).reshape(groups.shape)


def _without_impossible(following: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """An outcome that no sampled life explains counts as the nearest one that some do.

    An alarming reading would otherwise leave the belief as it was.
    """
    outcomes = np.arange(chances.shape[1] - 1)
    distances = np.where(chances[:, None, :-1] > _IMPOSSIBLE, np.abs(outcomes[:, None] - outcomes), np.inf)
    nearest: np.ndarray = np.take_along_axis(following, np.argmin(distances, axis=-1), axis=1)
    return np.column_stack([nearest, following[:, -1]]).astype(np.int32)
