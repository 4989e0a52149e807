"""The policy that an owner follows: pure functions of a small state, which work under ``jit`` and ``vmap``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.compilation.stages import stage
from ruq_jax.planning.beliefs import Graph
from ruq_jax.planning.system import failure_and_importance
from ruq_jax.planning.values import FAILED_FROM, LOG_SCALE_STEP, Gains, pair
from ruq_jax.tree import Node, is_traced, select

NOW, NEXT, OUTLOOK = range(3)  # Along the first axis of ``Knowledge.importance``.
_TINY = 1e-30


class Knowledge(NamedTuple):
    """A policy's state between two steps, for n components and A levels of the shared variables.

    Attributes:
        cohorts: ``(n,)``, 0 for an original component, and else one more than the step of its last repair.
        nodes: ``(n,)``, each one's node in the graph of beliefs.
        levels: ``(A,)``, the probability of each level, given all outcomes so far.
        importance: ``(3, n, A)``, each one's Birnbaum importance: now, at the next step, and in the outlook.
        rise: The rise in the system's failure probability until the next step.
        hazard: The same, given that the system has not failed yet.
    """

    cohorts: Array
    nodes: Array
    levels: Array
    importance: Array
    rise: Array
    hazard: Array


class Adjustments(NamedTuple):
    """The tuned numbers that turn the gains of one component into decisions for the system.

    Attributes:
        mean_importance: ``(T, 3, A)``, the mean of ``Knowledge.importance`` for which the gains were computed.
        inspection_coupling: The power with which a component's importance in the outlook, over its mean, scales
            its risk when inspections are decided.
        repair_coupling: The same for repairs.
        inspection_offsets: ``(T, n)``, ln of a further factor on the risk, when inspections are decided.
        repair_offsets: The same for repairs.
        campaign_thresholds: ``(T,)``, the gain of all components together from which a campaign is made.
        hazard_limits: ``(T,)``, the system's largest hazard in the period up to each step, or None.
    """

    mean_importance: Any
    inspection_coupling: Any
    repair_coupling: Any
    inspection_offsets: Any
    repair_offsets: Any
    campaign_thresholds: Any
    hazard_limits: Any


class PeriodicRule(NamedTuple):
    """Inspect all components at the steps ``inspects (T,)``, and repair after the outcomes ``repairs (O,)``."""

    inspects: Any
    repairs: Any


class Policy(Node):
    """Which components to inspect and to repair, given all that has been found. It is ``plan.policy``.

    A step is a position in the plan's ``times``. Steps that lie before the data of the problem do nothing::

        state = policy.start()
        for step in range(len(times) - 1):
            inspected = policy.inspect(state, step)
            state, repaired = policy.update(state, step, found)

    ``state.hazard`` is the policy's own estimate of the probability that the system fails by the next step.
    """

    static_fields = ("components", "needed")

    components: int
    needed: int
    graph: Graph
    gains: Gains
    adjustments: Adjustments
    edges: Any  # Between the classes of readings.
    first_step: Any
    can_inspect: Any
    rule: PeriodicRule
    follows_rule: Any  # Whether the rule takes the place of the gains.

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __repr__(self) -> str:
        return f"Policy({self.needed} of {self.components} components, {len(self.can_inspect)} times)"

    def start(self) -> Knowledge:
        """The state before the first step."""
        return _start(self)

    def inspect(self, state: Knowledge, step: ArrayLike) -> Array:
        """For each component, whether to inspect it at this step.

        Args:
            state: From ``start``, or from ``update`` at the step before.
            step: The position of the present time among the plan's times.
        """
        return _inspect(self, state, self._checked_step(step))

    def update(self, state: Knowledge, step: ArrayLike, found: ArrayLike) -> tuple[Knowledge, Array]:
        """The next state, and for each component whether to repair it now. Call it at every step.

        Args:
            state: The one that ``inspect`` was given.
            step: The same as for ``inspect``.
            found: For each component, whether something was found, or its reading. It is ignored where ``inspect``
                asked for no inspection. NaN stands for an inspection that was left out.
        """
        readings = jnp.asarray(found, float)
        if readings.shape not in ((), (self.components,)):
            raise ValueError(
                f"found needs one value for each of the {self.components} components, "
                f"but has the shape {readings.shape}."
            )
        return _update(self, state, self._checked_step(step), jnp.broadcast_to(readings, (self.components,)))

    def _checked_step(self, step: Any) -> Array:
        last = len(self.can_inspect) - 2
        if not is_traced(step) and not (np.asarray(step).dtype.kind in "iu" and 0 <= step <= last):
            raise ValueError(f"step is a position among the times, from 0 to {last}, but is {step!r}.")
        return jnp.asarray(step, jnp.int32)


@stage
def _start(policy: Policy) -> Knowledge:
    zeros = jnp.zeros(policy.components, jnp.int32)
    return _knowledge(policy, zeros, zeros, policy.graph.levels[0, 0], policy.first_step - 1)


@stage
def _inspect(policy: Policy, state: Knowledge, step: Array) -> Array:
    return choose_inspections(policy, state, step)


@stage
def _update(policy: Policy, state: Knowledge, step: Array, readings: Array) -> tuple[Knowledge, Array]:
    inspected = choose_inspections(policy, state, step) & ~jnp.isnan(readings)
    outcomes = jnp.sum(readings[:, None] >= policy.edges[None], axis=1, dtype=jnp.int32)
    is_past = step < policy.first_step
    following, repaired = respond(policy, state, step, inspected, outcomes)
    return select(is_past, state, following), repaired & ~is_past


def choose_inspections(policy: Policy, state: Knowledge, step: Array) -> Array:
    """Inspect where that gains something, if all gains together are worth a campaign."""
    graph, adjustments = policy.graph, policy.adjustments
    uninspected = graph.following[graph.rows(state.cohorts, step - 1), state.nodes, -1]
    log_scales = _log_scales(
        policy,
        state._replace(nodes=uninspected),
        step,
        state.importance[OUTLOOK],
        adjustments.inspection_coupling,
    )
    pairs = pair(step, state.cohorts)
    gains = _gain(
        policy.gains.inspection, pairs, state.nodes, log_scales + adjustments.inspection_offsets[step]
    )
    repair_gains = _gain(
        policy.gains.repair, pairs, uninspected, log_scales + adjustments.repair_offsets[step]
    )
    total = jnp.sum(jnp.maximum(gains, 0) + jnp.maximum(repair_gains, 0))
    chosen = (gains > 0) & (total > adjustments.campaign_thresholds[step])
    return policy.can_inspect[step] & jnp.where(policy.follows_rule, policy.rule.inspects[step], chosen)


def respond(
    policy: Policy, state: Knowledge, step: Array, inspected: Array, outcomes: Array
) -> tuple[Knowledge, Array]:
    """Take in the outcomes, and repair where that gains something."""
    graph, adjustments = policy.graph, policy.adjustments
    rows = graph.rows(state.cohorts, step - 1)
    likelihoods = jnp.where(inspected[:, None], graph.chances[rows, state.nodes, outcomes], 1)
    nodes = graph.following[rows, state.nodes, jnp.where(inspected, outcomes, len(policy.edges) + 1)]
    state = state._replace(nodes=nodes, levels=_updated_levels(state.levels, likelihoods))
    gains = _repair_gains(policy, state, step)
    has_campaign = jnp.any(inspected) | (
        jnp.sum(jnp.maximum(gains, 0)) > adjustments.campaign_thresholds[step]
    )
    repaired = (gains > 0) & has_campaign
    if policy.needed == policy.components:
        # A failed system costs nothing further, so by the costs alone it would be left as it is.
        repaired |= inspected & (graph.failed[rows + 1, nodes] @ state.levels > FAILED_FROM)
    repaired = jnp.where(policy.follows_rule, inspected & policy.rule.repairs[outcomes], repaired)
    following = _after_repairs(policy, state, step, repaired)
    if adjustments.hazard_limits is None:
        return following, repaired
    return _keep_target(policy, following, step, repaired)


def _repair_gains(policy: Policy, state: Knowledge, step: Array) -> Array:
    """One repair makes the others less urgent. So the most urgent are chosen first, and the rest judged again."""
    graph, adjustments = policy.graph, policy.adjustments

    def gains_given(outlook: Array) -> Array:
        importance = failure_and_importance(outlook, policy.needed)[1]
        log_scales = _log_scales(policy, state, step, importance, adjustments.repair_coupling)
        pairs = pair(step, state.cohorts)
        return _gain(policy.gains.repair, pairs, state.nodes, log_scales + adjustments.repair_offsets[step])

    outlook = graph.outlook[graph.rows(state.cohorts, step), state.nodes]
    first = gains_given(outlook)
    mean_gain = jnp.sum(jnp.maximum(first, 0)) / jnp.maximum(jnp.sum(first > 0), 1)
    # Of equal gains, only the first counts as above the mean.
    is_urgent = (first > 0) & ((first > 1.001 * mean_gain) | (jnp.arange(len(first)) == jnp.argmax(first)))
    new = graph.outlook[graph.first_rows[step + 1], 0]
    return jnp.where(is_urgent, first, gains_given(jnp.where(is_urgent[:, None], new[None], outlook)))


def _updated_levels(levels: Array, likelihoods: Array) -> Array:
    if len(levels) == 1:
        return levels
    return jax.nn.softmax(jnp.log(levels + _TINY) + jnp.sum(jnp.log(likelihoods + _TINY), axis=0))


def _after_repairs(policy: Policy, state: Knowledge, step: Array, repaired: Array) -> Knowledge:
    cohorts = jnp.where(repaired, step + 1, state.cohorts)
    return _knowledge(policy, cohorts, jnp.where(repaired, 0, state.nodes), state.levels, step)


def _knowledge(policy: Policy, cohorts: Array, nodes: Array, levels: Array, step: Array) -> Knowledge:
    """The state at the end of a step."""
    graph = policy.graph
    rows = graph.rows(cohorts, step)
    each = jnp.stack(
        [table[rows, nodes] for table in (graph.failed, graph.failed_next, graph.outlook)], axis=1
    )
    (failed, failed_next, _), importance = failure_and_importance(each, policy.needed)
    rise = jnp.maximum(jnp.sum(levels * (failed_next - failed)), 0)
    hazard = rise / jnp.maximum(1 - jnp.sum(levels * failed), _TINY)
    return Knowledge(cohorts, nodes, levels, importance.swapaxes(0, 1), rise, hazard)


def _keep_target(policy: Policy, state: Knowledge, step: Array, repaired: Array) -> tuple[Knowledge, Array]:
    """While the system's hazard is above its limit, repair the component that adds most to it."""

    def relief(state: Knowledge) -> Array:
        """About how much of the rise each repair would take away."""
        graph = policy.graph
        rows = graph.rows(state.cohorts, step)
        new = graph.failed_next[graph.first_rows[step + 1], 0]
        coming = state.importance[NEXT] * (graph.failed_next[rows, state.nodes] - new[None])
        return (coming - state.importance[NOW] * graph.failed[rows, state.nodes]) @ state.levels

    def goes_on(carry: tuple[Knowledge, Array]) -> Array:
        state, repaired = carry
        can_help = jnp.any(~repaired & (relief(state) > 0))
        return can_help & (state.hazard > policy.adjustments.hazard_limits[step + 1])

    def repair_one(carry: tuple[Knowledge, Array]) -> tuple[Knowledge, Array]:
        state, repaired = carry
        repaired = repaired.at[jnp.argmax(jnp.where(repaired, -jnp.inf, relief(state)))].set(True)
        return _after_repairs(policy, state, step, repaired), repaired

    return jax.lax.while_loop(goes_on, repair_one, (state, repaired))


def _log_scales(policy: Policy, state: Knowledge, step: Array, importance: Array, coupling: Array) -> Array:
    """ln of each component's risk given all that is known, over the risk for which its gains were computed."""
    graph = policy.graph
    mean = policy.adjustments.mean_importance[step, OUTLOOK][None] + _TINY
    log_ratios = coupling * jnp.log((importance + _TINY) / mean)
    if len(state.levels) == 1:
        return log_ratios[:, 0]
    rows = graph.rows(state.cohorts, step)
    risks = mean / jnp.max(mean) * (graph.outlook[rows, state.nodes] + 1e-12)
    actual = jnp.sum(risks * jnp.exp(log_ratios) * state.levels[None], axis=1)
    return jnp.log((actual + _TINY) / (jnp.sum(risks * graph.levels[rows, state.nodes], axis=1) + _TINY))


def _gain(table: Array, pairs: Array, nodes: Array, log_scales: Array) -> Array:
    """A table's gains at these multiples of the risk. Between two of its own they are about linear."""
    count = table.shape[-1]
    if count == 1:
        return table[pairs, nodes, 0]
    position = jnp.clip(log_scales / LOG_SCALE_STEP + count // 2, 0, count - 1)
    lower = jnp.minimum(position.astype(jnp.int32), count - 2)
    share = jnp.expm1(LOG_SCALE_STEP * (position - lower)) / float(np.expm1(LOG_SCALE_STEP))
    return (1 - share) * table[pairs, nodes, lower] + share * table[pairs, nodes, lower + 1]
