"""Estimates by ``Auto`` at a few levels, which find the regions where the quantity is large.

A region that matters far out in the tail is a small part of the event at a lower level, and ``Auto`` finds parts down
to a thousandth. So there is such an anchor at the end of the curve, and at least one in every three decades before it.
The level that has a wanted probability is not known. A pilot sample around the anchors so far gives a guess.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Blend, Proposal
from ruq_jax.densities.unit_normals import UnitNormals
from ruq_jax.driver.loops import fold_key
from ruq_jax.estimate import run
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.result import Result
from ruq_jax.results.status import Status
from ruq_jax.results.strategy import Strategy
from ruq_jax.studies.tails import paths
from ruq_jax.studies.tails.distribution import WeightedValues
from ruq_jax.studies.tails.level_problem import LevelProblem
from ruq_jax.studies.tails.planes import AutoWithPlanes, Planes, around_planes, at_design_points
from ruq_jax.studies.tails.sampling import pilot_sample
from ruq_kernels.draws import fast_key

_DECADES_APART = 3
# An anchor serves a wanted probability if its own is within these factors of that.
_NEAR = (0.03, 10.0)
_TRIES = 5  # For each wanted probability. One is usual.
_FIRST_BETA = 0.0  # Above the median, the posterior's own points are enough.
_OVERLAP = 0.7  # In β. The first anchor's paths are long, and its copies far apart.
_BEYOND_END = 0.25  # In β. The last level needs points on both of its sides.
_PILOT_ERROR = 1.6  # Two standard errors of a pilot's probabilities, as a factor.
_ANCHOR_COV = 0.15  # An anchor is wanted for its density. Its estimate is only a check.
_ANCHORS_IN_BUDGET = 5
_STREAM_OF_PILOTS, _STREAM_OF_SEARCHES = 2**29, 2**29 + 1  # Apart from the anchors' numbers.


class Anchor(NamedTuple):
    """An estimate of P(Y ≥ level), and half-spaces if its mixtures do not cover that event."""

    level: float
    result: Result
    planes: Planes | None = None

    @property
    def pf(self) -> float:
        return math.exp(self.result.log_pf)

    @property
    def beta(self) -> float:
        """No less than the first that a path can have."""
        return max(-float(scipy.special.ndtri_exp(np.float64(self.result.log_pf))), _FIRST_BETA)

    @property
    def has_branches(self) -> bool:
        """Whether its half-spaces are those of ``Auto``'s plan for many branches, which fits no mixture."""
        return bool(self.result.strategy == Strategy.BRANCHES.label)

    def density(self, first_beta: float, last_beta: float) -> Proposal:
        """For the levels with these reliability indices."""
        if self.planes is not None and self.has_branches:
            return around_planes(self.planes, self.pf, first_beta, last_beta)
        assert self.result.proposals is not None
        fitted = paths.along_paths(
            self.result.proposals, paths.path_fractions(self.beta, first_beta, last_beta)
        )
        if self.planes is None:
            return fitted
        return Blend(
            (around_planes(self.planes, self.pf, first_beta, last_beta), fitted), paths.as_floats([0.5, 0.5])
        )


class AnchorSearch:
    """Adds anchors from the top of the curve downwards.

    Attributes:
        anchors: All that were made, in that order.
        density: For the whole curve, as far as the anchors reach.
        pilot: The last pilot sample.
        counts: The calls of the samples, without those of the anchors.
    """

    def __init__(self, key: Array, problem: LevelProblem, lowest: float, max_calls: int) -> None:
        self.key = key
        self.problem = problem
        self.lowest = lowest
        self.max_calls = max_calls
        self.calls_for_each = max_calls // _ANCHORS_IN_BUDGET
        self.integrand = Integrand(problem).in_batches_of(tuning.BLOCK)
        self.anchors: list[Anchor] = []
        self.counts = self.integrand.new_counts()
        self.density: Proposal = _around_prior(problem.inputs.dim)
        self.pilot = self._pilot_sample()

    @property
    def calls(self) -> int:
        return int(self.counts.paid_calls) + sum(int(anchor.result.calls) for anchor in self.anchors)

    def reach(self, down_to: float) -> bool:
        """Add the anchors of a curve that ends at this probability. Returns whether all of them were found."""
        count = math.ceil(-math.log10(down_to) / _DECADES_APART - 1e-9)
        return all(self._settle(down_to ** (step / count)) for step in range(1, count + 1))

    def _settle(self, probability: float) -> bool:
        """Until an anchor has about this probability, or the curve is known to jump over it."""
        for _ in range(_TRIES):
            if self._is_served(probability):
                return True
            level = self._level_for(probability)
            if any(anchor.level == level for anchor in self.anchors):
                return True
            if not self.may_go_on():
                return False
            self.add(level)
        return self._is_served(probability)

    def _is_served(self, probability: float) -> bool:
        """Where crashes that count as failure are more likely than this, no level has the probability."""
        is_infinite = bool(self.anchors) and self.pilot.quantile(probability) == math.inf
        return is_infinite or any(_NEAR[0] <= anchor.pf / probability <= _NEAR[1] for anchor in self.anchors)

    def may_go_on(self) -> bool:
        """Another anchor must leave a part of the budget to the curve, and is of no use after a hopeless one."""
        has_calls = self.calls <= self.max_calls * (1 - 2 / _ANCHORS_IN_BUDGET)
        return has_calls and not any(is_hopeless(anchor.result) for anchor in self.anchors)

    def _level_for(self, probability: float) -> float:
        """The pilot's quantile. If that is known to be too low, as it is on a step of the curve, then just above."""
        level = float(finite_quantiles(self.pilot, probability))
        too_low = max((anchor.level for anchor in self.anchors if anchor.pf > probability), default=-math.inf)
        return level if level > too_low else just_above(too_low)

    def add(self, level: float) -> None:
        """Make an anchor at this level, and bring the density and the pilot up to date."""
        # The posterior is the same at every level, and the data need to be checked only once.
        earlier = self.anchors[0].result if self.anchors and self.problem.observations else None
        method = AutoWithPlanes(target_cov=_ANCHOR_COV, max_calls=self.calls_for_each)
        key = jax.random.fold_in(self.key, len(self.anchors) + 1)
        result = run(
            key,
            self.problem.at(level),
            method,
            earlier,
            checks_data=earlier is None,
            differentiable=False,
        )
        anchor = self._with_planes(Anchor(level, jax.device_get(result)), method.found)
        self.anchors.append(anchor)
        if self.used:
            self.density = self._blend()
        if self.used and not self._confirms_pilot(anchor):
            self.pilot = self._pilot_sample()

    def _with_planes(self, anchor: Anchor, of_branches: list[Planes]) -> Anchor:
        if anchor.has_branches:
            return anchor._replace(planes=of_branches[-1])
        if anchor.result.strategy != Strategy.DESIGN_POINTS.label or anchor.pf == 0:
            return anchor
        integrand = Integrand(self.problem.at(anchor.level)).in_batches_of(tuning.BLOCK)
        key = stream(self.key, _STREAM_OF_SEARCHES, len(self.anchors))
        planes, self.counts = at_design_points(
            key, integrand, anchor.result, self.calls_for_each // 2, self.counts
        )
        return anchor._replace(planes=planes)

    def _confirms_pilot(self, anchor: Anchor) -> bool:
        """Whether it lies near the end of the curve, with about the probability that the pilot has foretold."""
        is_foretold = anchor.pf / _PILOT_ERROR < self.pilot.at_least(anchor.level) < anchor.pf * _PILOT_ERROR
        return bool(is_foretold and anchor.pf < 4 * self.lowest)

    @property
    def used(self) -> list[Anchor]:
        """The anchors of the density, by level. One that has missed the curve's range serves if no other does."""
        found = [anchor for anchor in self.anchors if anchor.pf > 0]
        in_range = [anchor for anchor in found if 1e-3 * self.lowest < anchor.pf < 0.5]
        return sorted(in_range or found[-1:], key=lambda anchor: anchor.level)

    def _blend(self) -> Proposal:
        betas = np.array([anchor.beta for anchor in self.used])
        last = _BEYOND_END - float(scipy.special.ndtri(self.lowest))
        divide = _side_by_side if all(anchor.has_branches for anchor in self.used) else _overlapping
        firsts, ends, shares = divide(betas, last)
        return Blend(
            tuple(map(Anchor.density, self.used, firsts, ends)), paths.as_floats(shares / shares.sum())
        )

    def _pilot_sample(self) -> WeightedValues:
        key = stream(self.key, _STREAM_OF_PILOTS, len(self.anchors))
        pilot, self.counts = pilot_sample(key, self.integrand, self.density, self.counts)
        return pilot


def _overlapping(betas: np.ndarray, last: float) -> tuple[np.ndarray, ...]:
    """Each anchor's first and last β, and its share. Neighbours may differ in their modes, so they overlap."""
    firsts = np.clip(np.append(_FIRST_BETA, betas[:-1]) - _OVERLAP, _FIRST_BETA, last - 1)
    return firsts, np.append(np.minimum(betas[1:] + _BEYOND_END, last), last), np.ones(len(betas))


def _side_by_side(betas: np.ndarray, last: float) -> tuple[np.ndarray, ...]:
    """The same for anchors that each have all branches. They meet halfway, and every decade gets an equal share.

    They start above the median, since more branches fail together there than the copies' probabilities allow for.
    """
    halfway = np.minimum((betas[:-1] + betas[1:]) / 2, last - _BEYOND_END)
    edges = np.concatenate([[_FIRST_BETA - _OVERLAP], halfway, [last]])
    return edges[:-1], edges[1:], -np.diff(scipy.special.log_ndtr(-edges))


def is_hopeless(result: Result) -> bool:
    return (
        int(result.status) == Status.IMPOSSIBLE_DATA
        or result.strategy == Strategy.SEQUENTIAL_MONTE_CARLO.label
    )


def finite_quantiles(sample: WeightedValues, probabilities: Any) -> np.ndarray:
    """Levels must be finite, but a crash that counts as failure has the value ∞, and an invalid point -∞."""
    finite = sample.values[np.isfinite(sample.values)]
    if not len(finite):
        return np.zeros(np.shape(probabilities))
    return np.clip(sample.quantile(probabilities), finite[0], finite[-1])


def just_above(level: float) -> float:
    limits = np.finfo(jnp.result_type(float))
    return level + 4 * float(limits.eps) * max(abs(level), math.sqrt(limits.tiny))


def stream(key: Array, first: int, second: int) -> Array:
    """A key for stages, from the user's."""
    return fold_key(fast_key(jax.random.fold_in(key, first)), np.int32(second))


@stage
def _around_prior(dim: int) -> Proposal:
    return UnitNormals(jnp.zeros((dim, 1)), jnp.zeros(1)).defensive(0.5)
