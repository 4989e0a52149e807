"""The cost of a policy and of a periodic rule, on fresh lives.

Every batch draws its own sample of the component's lives, so the scatter between batches holds all sampling error.
With shared variables a batch has several parts. Each has one value of those, and a sample of lives given it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from ruq_jax.planning.component import Component
from ruq_jax.planning.inspection import Outcomes
from ruq_jax.planning.levels import Levels
from ruq_jax.planning.lives import Lives
from ruq_jax.planning.periodic import rule_costs
from ruq_jax.planning.policy import PeriodicRule
from ruq_jax.planning.posteriors import SampleWorld
from ruq_jax.planning.request import Costs, Request
from ruq_jax.planning.schedule import Path
from ruq_jax.planning.simulation import PARTS, Simulator, batch_size

_TARGET_COV = 0.005
FEWEST_BATCHES = 8
_MOST_BATCHES = 24
_PATH_BATCHES = 8


class Batch(NamedTuple):
    """Means over one batch.

    Attributes:
        log_weight: Its share in the whole sample.
        costs: By cause.
        total: Their sum, less the control variate.
        baseline: The cost of the periodic rule.
        excess: For each life, its largest hazard over the limit. With shared variables it is empty, since a
            life's hazard is then computed given those, and not given the findings alone.
    """

    log_weight: float
    costs: np.ndarray
    total: float
    baseline: float
    excess: np.ndarray


class Assessment(NamedTuple):
    """Means over all batches. ``error`` is the standard error of ``cost``."""

    cost: float
    error: float
    costs: Costs
    baseline: float
    batches: int
    excess: np.ndarray

    @classmethod
    def of(cls, batches: list[Batch]) -> "Assessment":
        weights = scipy.special.softmax([batch.log_weight for batch in batches])
        totals = np.array([batch.total for batch in batches])
        cost = max(float(weights @ totals), 0.0)
        variance = np.sum((weights * (totals - cost)) ** 2) * len(batches) / (len(batches) - 1)
        costs = weights @ np.array([batch.costs for batch in batches])
        return cls(
            cost=cost,
            error=float(np.sqrt(variance)),
            # The control variate serves only the total, so the parts are scaled to agree with it.
            costs=Costs(*(costs * cost / (np.sum(costs) or 1)).tolist()),
            baseline=float(np.maximum(weights, 1e-300) @ [batch.baseline for batch in batches]),
            batches=len(batches),
            excess=np.concatenate([batch.excess for batch in batches]),
        )


class Assessor(NamedTuple):
    """Each call of a method draws new lives. ``advance`` is told of each batch."""

    rng: np.random.Generator
    request: Request
    component: Component
    levels: Levels
    outcomes: Outcomes
    advance: Callable[[], Any]

    def assess(self, simulator: Simulator, rule: PeriodicRule | None) -> Assessment:
        """The policy's cost, and on the same lives that of a rule. Without a rule, the baseline is infinite."""
        batches = [self.batch(simulator, rule) for _ in range(FEWEST_BATCHES)]
        first = Assessment.of(batches)
        # The number is fixed once. Stopping as soon as the error looks small would make the interval too short.
        needed = min(FEWEST_BATCHES * (first.error / (_TARGET_COV * first.cost or 1)) ** 2, _MOST_BATCHES)
        return Assessment.of(
            batches + [self.batch(simulator, rule) for _ in range(FEWEST_BATCHES, int(needed))]
        )

    def batch(self, simulator: Simulator, rule: PeriodicRule | None = None) -> Batch:
        request, count = self.request, batch_size(self.request)
        samples, log_weights = self._parts()
        shares = scipy.special.softmax(log_weights)
        weights = np.repeat(shares, count // len(shares)) * len(shares) / count
        world = SampleWorld(self.rng, request, self.outcomes, samples, count)
        record = simulator.run(world, weights)
        rises, surviving = world.system_failure()
        costs = np.array(record._replace(rises=rises).costs(request)) @ weights
        periodic = np.full(len(costs), np.inf)
        if rule is not None:
            periodic = shares @ np.array([rule_costs(request, one, self.outcomes, rule) for one in samples])
            costs = periodic if simulator.policy.follows_rule else costs
        self.advance()
        excess = np.max(rises / surviving / request.hazard_limits[:, None], axis=0)
        return Batch(
            log_weight=float(np.logaddexp.reduce(log_weights)),
            costs=costs,
            total=float(np.sum(costs) - weights @ record.surprises),
            baseline=float(np.sum(periodic)),
            excess=excess[:0] if request.shared else excess,
        )

    def hazards_along(self, path: Path) -> np.ndarray:
        """``(T,)``, the system's hazard in each period, given the path's outcomes before it."""
        parts = [self._along(path) for _ in range(_PATH_BATCHES)]
        log_weights, rises, surviving = np.concatenate(parts, axis=-1)
        weights = scipy.special.softmax(log_weights, axis=1)
        return np.minimum(np.sum(weights * rises, axis=1) / np.sum(weights * surviving, axis=1), 1)

    def _along(self, path: Path) -> np.ndarray:
        """``(3, T, parts)``: ln of each part's weight given the outcomes so far, its rise, and its survival."""
        samples, log_weights = self._parts()
        world = SampleWorld(self.rng, self.request, self.outcomes, samples, len(samples))
        for step in range(self.request.first_step, len(self.request.times) - 1):
            lives, components = np.nonzero(np.broadcast_to(path.inspected[step], world.numbers.shape))
            world.note(step, lives, components, path.outcomes[step, components])
            world.finish_step(step, np.broadcast_to(path.repaired[step], world.numbers.shape))
        # Without shared variables, all samples stand for the same thing.
        chances = world.log_chances * bool(self.request.shared)
        return np.stack([log_weights + chances, *world.system_failure()])

    def _parts(self) -> tuple[list[list[Lives]], np.ndarray]:
        """Samples of lives ``[part][kind]``, and ln of each part's weight."""
        if not self.request.shared:
            return [self.component.draw()], np.zeros(1)
        values, log_weights = self._shared_values()
        samples = [self.component.draw_given(value) for value in values.T]
        if self.request.has_data:
            log_weights += self.request.components * np.array([sample[0].log_evidence for sample in samples])
        return samples, log_weights

    def _shared_values(self) -> tuple[np.ndarray, np.ndarray]:
        """One from each of equal slices of the sampling density, across the direction that matters most."""
        values, log_ratios = self.component.shared_values()
        order = np.argsort(self.levels.direction @ values).reshape(PARTS, -1)
        chosen = order[np.arange(PARTS), self.rng.integers(order.shape[1], size=PARTS)]
        return values[:, chosen], log_ratios[chosen]
