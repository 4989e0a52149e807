"""What inspecting or repairing one component is worth, by dynamic programming over its beliefs.

The system's failure probability is linear in that of one component, pₜ, and the slope is its Birnbaum importance B.
If the others behave as they do on average, the component therefore pays, in the period up to step t,

    riskₜ = failure cost × (Bₜ pₜ - B⁺ₜ₋₁ p⁺ₜ₋₁)

where ⁺ marks the values after the repairs. Backwards in time, and with discounted costs, the value of a node is

    keep = riskₜ₊₁ + Vₜ₊₁        repair = repair cost + keep(a new component)
    inspect = inspection cost + Σₒ P(o) min(keep(after o), repair)
    Vₜ = min(keep, its share of a campaign + min(repair, inspect))

This is solved for several multiples of the risk, since a component matters more while others are in doubt.

A node stands for beliefs that differ a little. Left alone, the minimum would seek out the steps at which a belief is
merged into a safer one. So the value of each node that is reached is corrected by ``Graph.errors``.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ruq_jax.planning.beliefs import Graph
from ruq_jax.planning.request import Request

LOG_SCALE_STEP = 0.8
_SCALES_EACH_SIDE = 4
# A value grows as about this power of the risk: as its root if inspections adapt to it, and in proportion if not.
_ELASTICITY = 0.6
FAILED_FROM = 0.5  # From this probability on, an inspection has shown a component to be failed.


class Prices(NamedTuple):
    """What the rest of the system means to one component, at each of the T steps.

    Attributes:
        importance: ``(T, A)``, its mean Birnbaum importance at each level, before the step's repairs.
        importance_before: The same at the start of the period, after the repairs of the step before.
        failure_cost: The cost of the system's failure. It is raised to keep a target.
        campaign_shares: ``(T,)``, the part of a campaign's cost that it pays if anything is done to it.
        hazard_limits: ``(T,)``, the most that it may add to the system's hazard.
    """

    importance: np.ndarray
    importance_before: np.ndarray
    failure_cost: float
    campaign_shares: np.ndarray
    hazard_limits: np.ndarray


class Gains(NamedTuple):
    """What an action saves, in the money of its own time, for L multiples of the risk.

    The first axis runs over the pairs of a step and a cohort; see ``pair``.

    Attributes:
        inspection: ``(pairs, M, L)``, by the node before the inspection.
        repair: The same, by the node after any inspection.
    """

    inspection: Any
    repair: Any


def pair(step: Any, cohorts: Any) -> Any:
    """At step t there are the cohorts 0 … t."""
    return step * (step + 1) // 2 + cohorts


class _Transitions(NamedTuple):
    """One step, for the nodes of all cohorts in one column.

    Attributes:
        inspected: The sparse matrix of the probabilities with which an inspection leads from node to node.
        inspected_corrections: The same, times the relative error of the value of keeping the node that is reached.
        uninspected: The node that each comes to without an inspection.
        uninspected_factors: One plus that error.
    """

    inspected: Any
    inspected_corrections: Any
    uninspected: np.ndarray
    uninspected_factors: np.ndarray


class Solver:
    """The dynamic program on one graph. What does not depend on the prices is prepared once."""

    def __init__(self, request: Request, graph: Graph) -> None:
        self.request = request
        self.graph = graph
        self.steps = len(request.times)
        side = 0 if request.is_one_component else _SCALES_EACH_SIDE
        self.scales = np.exp(LOG_SCALE_STEP * np.arange(-side, side + 1))
        chances = np.einsum("rmoa,rma->rmo", graph.chances, graph.levels)
        self.transitions = [self._transitions(step, chances) for step in range(self.steps - 1)]
        self.rises = graph.levels * (graph.failed_next - graph.failed)
        self.failed = graph.levels * graph.failed
        self.failed_overall = np.sum(self.failed, axis=-1)

    def _transitions(self, step: int, chances: np.ndarray) -> _Transitions:
        rows = self.graph.rows(np.arange(step + 1), step - 1)
        nodes, outcomes = chances.shape[1:]
        following = self.graph.following[rows] + nodes * np.arange(step + 1)[:, None, None]
        size = (step + 1) * nodes

        def matrix(entries: np.ndarray) -> Any:
            parts = (entries.ravel(), following[..., :-1].ravel(), outcomes * np.arange(size + 1))
            summed = scipy.sparse.csr_array(parts, shape=(size, size), copy=True)
            summed.sum_duplicates()
            return summed

        corrections = np.expm1(_ELASTICITY * self.graph.errors[rows])
        return _Transitions(
            inspected=matrix(chances[rows]),
            inspected_corrections=matrix(chances[rows] * corrections[..., :-1]),
            uninspected=following[..., -1].ravel(),
            uninspected_factors=1 + corrections[..., -1].reshape(-1, 1),
        )

    def solve(self, prices: Prices) -> tuple[Gains, np.ndarray]:
        """The gains, and the value ``(pairs, M)`` of each node after an inspection, at the plain risk."""
        request, costs = self.request, self.request.unit_costs
        nodes = self.graph.failed.shape[1]
        shape = (pair(self.steps - 1, 0), nodes, len(self.scales))
        gains = Gains(np.zeros(shape, np.float32), np.zeros(shape, np.float32))
        values = np.zeros(shape[:2])
        ahead = np.zeros((self.steps * nodes, len(self.scales)))
        for step in reversed(range(request.first_step, self.steps - 1)):
            discount, moves = request.discounts[step], self.transitions[step]
            keep, repair = self._keep_and_repair(step, ahead, prices)
            is_kept = (keep < repair) & ~self._is_failed(step)[:, None]
            inspected = np.where(is_kept, keep, repair)
            inspect = discount * costs.inspection + moves.inspected @ inspected
            inspect += moves.inspected_corrections @ (is_kept * keep)
            wait = keep[moves.uninspected] * moves.uninspected_factors
            own = slice(pair(step, 0), pair(step + 1, 0))
            gains.inspection[own] = ((np.minimum(wait, repair) - inspect) / discount).reshape(-1, *shape[1:])
            gains.repair[own] = ((keep - repair) / discount).reshape(-1, *shape[1:])
            values[own] = inspected[:, len(self.scales) // 2].reshape(-1, nodes)
            campaign = discount * costs.campaign * prices.campaign_shares[step]
            ahead = np.minimum(wait, campaign + np.minimum(repair, inspect))
        return gains, values

    def _keep_and_repair(self, step: int, ahead: np.ndarray, prices: Prices) -> tuple[np.ndarray, np.ndarray]:
        """The value of keeping each node of each cohort at the end of a step, and that of a repair."""
        costs, discount = self.request.unit_costs, self.request.discounts[step]
        nodes = self.graph.failed.shape[1]
        risk, excess = self._risk(self.graph.rows(np.arange(step + 2), step), step + 1, prices)
        keep = ahead + risk[:, None] * self.scales
        # The last cohort is the component that would be put in now.
        keep, repair = keep[:-nodes], keep[-nodes] + discount * costs.repair
        if excess is None:
            return keep, repair
        must_repair = excess[:-nodes, None] * self.scales > np.maximum(excess[-nodes] * self.scales, 1)
        # The penalty makes such a repair worth a campaign of its own.
        penalty = 2 * discount * (costs.repair + costs.campaign + costs.inspection)
        return np.where(must_repair, np.maximum(keep, repair + penalty), keep), repair

    def _is_failed(self, step: int) -> np.ndarray:
        """See ``policy.respond`` for why such a component is repaired."""
        rows = self.graph.rows(np.arange(step + 1), step)
        is_series = self.request.needed == self.request.components
        return is_series & (self.failed_overall[rows].ravel() > FAILED_FROM)

    def _risk(self, rows: np.ndarray, step: int, prices: Prices) -> tuple[np.ndarray, np.ndarray | None]:
        """The discounted risk of each node in the period up to a step, and its hazard over the limit."""
        growth = np.maximum(prices.importance[step] - prices.importance_before[step], 0)
        rise = (self.rises[rows] @ prices.importance[step] + self.failed[rows] @ growth).ravel()
        risk = self.request.discounts[step] * prices.failure_cost * rise
        if self.request.min_beta is None:
            return risk, None
        surviving = 1 - (self.failed[rows] @ prices.importance_before[step]).ravel()
        return risk, rise / np.maximum(surviving, 1e-12) / prices.hazard_limits[step]
