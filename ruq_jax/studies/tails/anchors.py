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
from ruq_jax.methods.auto import Auto
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.result import Result
from ruq_jax.results.status import Status
from ruq_jax.studies.tails import paths
from ruq_jax.studies.tails.distribution import WeightedValues
from ruq_jax.studies.tails.level_problem import LevelProblem
from ruq_jax.studies.tails.sampling import pilot_sample
from ruq_kernels.draws import fast_key

_DECADES_APART = 3
# An anchor serves a wanted probability if its own is within these factors of that.
_NEAR = (0.03, 10.0)
_TRIES = 5  # For each wanted probability. One is usual.
_FIRST_BETA = 0.0  # Above the median, the posterior's own points are enough.
_BEYOND_END = 0.25  # In β. The last level needs points on both of its sides.
_ANCHOR_COV = 0.15  # An anchor is wanted for its density. Its estimate is only a check.
_ANCHORS_IN_BUDGET = 5


class Anchor(NamedTuple):
    """An estimate of P(Y ≥ level)."""

    level: float
    result: Result

    @property
    def pf(self) -> float:
        return math.exp(self.result.log_pf)

    @property
    def beta(self) -> float:
        return -float(scipy.special.ndtri_exp(np.float64(self.result.log_pf)))


class AnchorSearch:
    """Adds anchors from the top of the curve downwards.

    Attributes:
        anchors: All that were made, in that order.
        density: For the whole curve, as far as the anchors reach.
        pilot: The last pilot sample, which is from that density.
        counts: The calls of the pilots.
    """

    def __init__(self, key: Array, problem: LevelProblem, lowest: float, max_calls: int) -> None:
        self.key = key
        self.problem = problem
        self.lowest = lowest
        self.max_calls = max_calls
        self.method = Auto(target_cov=_ANCHOR_COV, max_calls=max_calls // _ANCHORS_IN_BUDGET)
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
            if any(_NEAR[0] <= anchor.pf / probability <= _NEAR[1] for anchor in self.anchors):
                return True
            level = self._level_for(probability)
            if any(anchor.level == level for anchor in self.anchors):
                return True
            if not self.may_go_on():
                return False
            self.add(level)
        return any(_NEAR[0] <= anchor.pf / probability <= _NEAR[1] for anchor in self.anchors)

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
        # The posterior is the same at every level, and the data need to be checked only once.
        earlier = self.anchors[0].result if self.anchors and self.problem.observations else None
        key = jax.random.fold_in(self.key, len(self.anchors) + 1)
        result = run(
            key,
            self.problem.at(level),
            self.method,
            earlier,
            checks_data=earlier is None,
            differentiable=False,
        )
        self.anchors.append(Anchor(level, jax.device_get(result)))
        if self.used:
            self.density = self._blend()
            self.pilot = self._pilot_sample()

    @property
    def used(self) -> list[Anchor]:
        """The anchors of the density, by level. One that has missed the curve's range serves if no other does."""
        found = [anchor for anchor in self.anchors if anchor.pf > 0]
        in_range = [anchor for anchor in found if 1e-3 * self.lowest < anchor.pf < 0.5]
        return sorted(in_range or found[-1:], key=lambda anchor: anchor.level)

    def _blend(self) -> Proposal:
        """Each anchor's paths reach from the anchor before it to the one after it."""
        betas = [min(max(anchor.beta, _FIRST_BETA), 37) for anchor in self.used]
        last = _BEYOND_END - float(scipy.special.ndtri(self.lowest))
        ends = [_FIRST_BETA, *np.minimum(betas, last - 1), last]
        parts = tuple(
            paths.along_paths(anchor.result.proposals, _as_floats(paths.path_fractions(beta, first, end)))
            for anchor, beta, first, end in zip(self.used, betas, ends, ends[2:], strict=False)
        )
        return Blend(parts, _as_floats(np.full(len(parts), 1 / len(parts))))

    def _pilot_sample(self) -> WeightedValues:
        key = stream(self.key, 0, len(self.anchors))
        pilot, self.counts = pilot_sample(key, self.integrand, self.density, self.counts)
        return pilot


def is_hopeless(result: Result) -> bool:
    return int(result.status) == Status.IMPOSSIBLE_DATA or result.strategy == "sequential Monte Carlo"


def finite_quantiles(sample: WeightedValues, probabilities: Any) -> np.ndarray:
    """Levels must be finite, but a crash that counts as failure has the value ∞, and an invalid point -∞."""
    finite = sample.values[np.isfinite(sample.values)]
    if not len(finite):
        return np.zeros(np.shape(probabilities))
    return np.clip(sample.quantile(probabilities), finite[0], finite[-1])


def just_above(level: float) -> float:
    limits = np.finfo(jnp.result_type(float))
    return level + 4 * float(limits.eps) * max(abs(level), math.sqrt(limits.tiny))


def _as_floats(values: np.ndarray) -> Any:
    return values.astype(jnp.result_type(float))


def stream(key: Array, first: int, second: int) -> Array:
    """A key for stages, from the user's."""
    return fold_key(fast_key(jax.random.fold_in(key, first)), np.int32(second))


@stage
def _around_prior(dim: int) -> Proposal:
    return UnitNormals(jnp.zeros((dim, 1)), jnp.zeros(1)).defensive(0.5)
