"""Following a policy through a batch of the system's lives.

A life's cost is counted with the probability of failure given its outcomes, so no failure needs to happen in it.
What scatter remains comes from the outcomes. Most of that is removed by a control variate: at each inspection,

    surprise = V(the outcome) - Σₒ P(o) V(o)

where V is the component's expected further cost by the dynamic program. Its mean is zero however wrong V is.
"""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.planning.beliefs import Graph
from ruq_jax.planning.policy import Knowledge, Policy, choose_inspections, respond
from ruq_jax.planning.request import Costs, Request
from ruq_jax.planning.values import pair

_COMPONENTS_IN_BATCH = 12_288
_FEWEST_LIVES = 256
PARTS = 16  # With shared variables, the values that they take in one batch.


def batch_size(request: Request) -> int:
    """A large system averages over its components, so it needs fewer lives. One size serves every simulation."""
    lives = max(_COMPONENTS_IN_BATCH // request.components, _FEWEST_LIVES)
    return math.ceil(lives / PARTS) * PARTS


class Visits(NamedTuple):
    """The k inspections of one step in a batch: in which life and of which component, and the policy's view."""

    step: int
    lives: np.ndarray
    components: np.ndarray
    rows: np.ndarray
    nodes: np.ndarray
    levels: np.ndarray


class World(Protocol):
    """Where the outcomes come from."""

    def inspect(self, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
        """The outcomes ``(k,)``, and the probabilities ``(k, O)`` with which they were drawn."""

    def finish_step(self, step: int, repaired: np.ndarray) -> None:
        """Take note of the repairs ``(lives, n)``."""


class Record(NamedTuple):
    """What happened in a batch. The first axis runs over the T steps, and the second over the lives.

    Attributes:
        inspected: ``(T, lives, n)``.
        repaired: ``(T, lives, n)``.
        nodes: ``(2, T, lives, n)``, each component's node in the whole graph, before and after a step's inspection.
        rises: ``(T, lives)``, the rise in the system's failure probability up to each step, as the policy believes.
        hazards: The same, given survival so far.
        surprises: ``(lives,)``, the control variate.
        importance: ``(T, 3, A)``, the mean of ``Knowledge.importance`` before each step.
    """

    inspected: np.ndarray
    repaired: np.ndarray
    nodes: np.ndarray
    rises: np.ndarray
    hazards: np.ndarray
    surprises: np.ndarray
    importance: np.ndarray

    def costs(self, request: Request) -> Costs:
        """The discounted costs of each life."""
        amounts = Costs(
            inspection=np.count_nonzero(self.inspected, axis=-1),
            campaign=np.any(self.inspected | self.repaired, axis=-1),
            repair=np.count_nonzero(self.repaired, axis=-1),
            failure=self.rises * request.is_future[:, None],
        )
        each = zip(request.unit_costs, amounts, strict=True)
        return Costs(*(unit * (request.discounts @ amount) for unit, amount in each))


class Simulator(NamedTuple):
    """``graph`` is the policy's, on the host. ``values`` are those of ``Solver.solve``, or None for no control."""

    request: Request
    graph: Graph
    policy: Policy
    values: np.ndarray | None = None

    def run(self, world: World, weights: np.ndarray) -> Record:
        """``weights`` has an entry for each life, and serves the mean importance."""
        steps, count = len(self.request.times), len(weights)
        shape = (steps, count, self.request.components)
        record = Record(
            inspected=np.zeros(shape, bool),
            repaired=np.zeros(shape, bool),
            nodes=np.zeros((2, *shape), np.int32),
            rises=np.zeros(shape[:2]),
            hazards=np.zeros(shape[:2]),
            surprises=np.zeros(count),
            importance=np.zeros((steps, 3, self.graph.levels.shape[-1])),
        )
        state, inspected, importance = _begin(self.policy, weights)
        for step in range(self.request.first_step, steps):
            record.rises[step], record.hazards[step] = state.rise, state.hazard
            record.importance[step] = importance
            if step == steps - 1:
                break
            record.inspected[step] = inspected
            outcomes = self._inspect(world, state, step, record)
            arguments = (state, np.int32(step), inspected, outcomes, weights)
            state, record.repaired[step], inspected, importance = _advance(self.policy, *arguments)
            world.finish_step(step, record.repaired[step])
        return record

    def _inspect(self, world: World, state: Knowledge, step: int, record: Record) -> np.ndarray:
        """The outcomes ``(lives, n)`` of a step. Their surprises are added to the record."""
        outcomes = np.zeros(record.inspected.shape[1:], np.int32)
        size = self.graph.following.shape[1]
        rows, nodes = self.graph.rows(np.asarray(state.cohorts), step - 1), np.asarray(state.nodes)
        record.nodes[0, step] = rows * size + nodes
        record.nodes[1, step] = (rows + 1) * size + self.graph.following[rows, nodes, -1]
        where = np.nonzero(record.inspected[step])
        if not len(where[0]):
            return outcomes
        cohorts, rows, nodes = np.asarray(state.cohorts)[where], rows[where], nodes[where]
        found, chances = world.inspect(
            Visits(step, where[0], where[1], rows, nodes, np.asarray(state.levels)[where[0]])
        )
        outcomes[where] = found
        record.nodes[1, step][where] = (rows + 1) * size + self.graph.following[rows, nodes, found]
        if self.values is not None:
            values = self.values[pair(step, cohorts)[:, None], self.graph.following[rows, nodes, :-1]]
            surprises = values[np.arange(len(found)), found] - np.einsum("ko,ko->k", chances, values)
            record.surprises[:] += np.bincount(where[0], surprises, len(record.surprises))
        return outcomes


def draw_outcomes(chances: np.ndarray, uniforms: Any) -> np.ndarray:
    """The outcome in whose share of (0, 1) each uniform number lies."""
    return np.sum(np.cumsum(chances[:, :-1], axis=1) < np.reshape(uniforms, (-1, 1)), axis=1)


@stage
def _begin(policy: Policy, weights: Any) -> tuple[Any, ...]:
    state = policy.start()
    inspected = choose_inspections(policy, state, policy.first_step)
    states, each = jax.tree.map(
        lambda one: jnp.broadcast_to(one, (len(weights), *one.shape)), (state, inspected)
    )
    return states, each, _mean_importance(states, weights)


@stage
def _advance(policy: Policy, states: Any, step: Any, inspected: Any, outcomes: Any, weights: Any) -> Any:
    """Finish a step, and choose the inspections of the next."""

    def one_life(state: Knowledge, inspected: Array, outcomes: Array) -> tuple[Any, ...]:
        state, repaired = respond(policy, state, step, inspected, outcomes)
        return state, repaired, choose_inspections(policy, state, step + 1)

    states, repaired, inspected = jax.vmap(one_life)(states, inspected, outcomes)
    return states, repaired, inspected, _mean_importance(states, weights)


def _mean_importance(states: Knowledge, weights: Array) -> Array:
    """Given each level. A life counts for a level as far as its outcomes point to it."""
    shares = weights[:, None] * states.levels + 1e-30
    means = jnp.mean(states.importance, axis=2)
    return jnp.sum(means * shares[:, None], axis=0) / jnp.sum(shares, axis=0, keepdims=True)
