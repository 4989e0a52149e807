"""A policy in an owner's terms: what it does while nothing is found, and what it does after each finding."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ruq_jax.planning.inspection import Outcomes
from ruq_jax.planning.simulation import Record, Simulator, Visits, batch_size, draw_outcomes


class Finding(NamedTuple):
    """What follows for a component if an inspection gives a value from ``low`` up to ``high``.

    A detection counts as 1, and a clean inspection as 0.

    Attributes:
        probability: That of such a value, if nothing has been found before.
        repair: Whether the component is then repaired at once.
        next_time: Otherwise the time of its next inspection or repair, or None if there is none.
        next_is_repair: Whether that is a repair without an inspection.
    """

    low: float
    high: float
    probability: float
    repair: bool
    next_time: float | None
    next_is_repair: bool


class Action(NamedTuple):
    """One entry of a schedule.

    Attributes:
        time: When.
        inspect: The components to inspect, numbered from 0.
        repair: Those to repair even though nothing was found.
        findings: What each finding on the first of ``inspect`` leads to, if the others show nothing.
    """

    time: float
    inspect: tuple[int, ...]
    repair: tuple[int, ...]
    findings: tuple[Finding, ...]


class Path(NamedTuple):
    """One life of the system, as arrays ``(T, n)``."""

    inspected: np.ndarray
    outcomes: np.ndarray
    repaired: np.ndarray


class _ScriptedWorld:
    """Nothing is detected, and each reading is the median of those expected, apart from one deviation a life.

    ``deviations`` has a row for each life: a step, a component and its outcome. The step -1 never comes.
    """

    def __init__(self, simulator: Simulator, outcomes: Outcomes, deviations: np.ndarray) -> None:
        self.graph = simulator.graph
        self.quantile = 0 if outcomes.std is None else 0.5
        self.deviations = deviations
        shape = (len(simulator.request.times), simulator.request.components)
        self.first_outcomes: np.ndarray = np.zeros(shape, int)
        self.first_chances = np.zeros((*shape, outcomes.size))

    def inspect(self, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
        chances = np.einsum("koa,ka->ko", self.graph.chances[visits.rows, visits.nodes], visits.levels)
        steps, components, outcomes = self.deviations[visits.lives].T
        deviates = (steps == visits.step) & (components == visits.components)
        found = np.where(deviates, outcomes, draw_outcomes(chances, self.quantile))
        is_first = visits.lives == 0
        self.first_outcomes[visits.step, visits.components[is_first]] = found[is_first]
        self.first_chances[visits.step, visits.components[is_first]] = chances[is_first]
        return found, chances

    def finish_step(self, step: int, repaired: np.ndarray) -> None:
        pass


def _follow(
    simulator: Simulator, outcomes: Outcomes, deviations: list[tuple[int, ...]]
) -> tuple[Record, _ScriptedWorld]:
    count = batch_size(simulator.request)
    padded = np.array([*deviations, *[(-1, 0, 0)] * (count - len(deviations))])
    world = _ScriptedWorld(simulator, outcomes, padded)
    return simulator.run(world, np.ones(count)), world


def quiet_path(simulator: Simulator, outcomes: Outcomes) -> Path:
    """The life in which nothing is found."""
    record, world = _follow(simulator, outcomes, [])
    return Path(record.inspected[:, 0], world.first_outcomes, record.repaired[:, 0])


def schedule_of(simulator: Simulator, outcomes: Outcomes) -> tuple[Action, ...]:
    """What is done in the life in which nothing is found."""
    record, world = _follow(simulator, outcomes, [])
    inspected, repaired = record.inspected[:, 0], record.repaired[:, 0]
    first = np.argmax(inspected, axis=1)
    visits = np.flatnonzero(np.any(inspected, axis=1))
    deviations = [(step, first[step], outcome) for step in visits for outcome in range(outcomes.size)]
    responses = dict(
        zip(visits, _in_groups(_responses(simulator, outcomes, deviations), outcomes.size), strict=True)
    )
    return tuple(
        Action(
            time=float(simulator.request.times[step]),
            inspect=tuple(np.flatnonzero(inspected[step]).tolist()),
            repair=tuple(np.flatnonzero(repaired[step]).tolist()),
            findings=_findings(outcomes, world.first_chances[step, first[step]], responses.get(step, [])),
        )
        for step in np.flatnonzero(np.any(inspected | repaired, axis=1))
    )


def _in_groups(items: list[tuple], size: int) -> list[list[tuple]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _responses(simulator: Simulator, outcomes: Outcomes, deviations: list[tuple]) -> list[tuple]:
    """The last three fields of ``Finding`` for each deviation."""
    responses: list[tuple] = []
    for group in _in_groups(deviations, batch_size(simulator.request)):
        record, _ = _follow(simulator, outcomes, group)
        for life, (step, component, _) in enumerate(group):
            inspected, repaired = record.inspected[:, life, component], record.repaired[:, life, component]
            later = step + 1 + np.flatnonzero((inspected | repaired)[step + 1 :])
            if repaired[step] or not later.size:
                responses.append((bool(repaired[step]), None, False))
            else:
                responses.append((False, float(simulator.request.times[later[0]]), not inspected[later[0]]))
    return responses


def _findings(outcomes: Outcomes, chances: np.ndarray, responses: list[tuple]) -> tuple[Finding, ...]:
    """Neighbouring outcomes with the same response are one finding."""
    limits = [-math.inf, *outcomes.edges.tolist(), math.inf]
    findings = []
    for response, members in itertools.groupby(range(len(responses)), responses.__getitem__):
        own = list(members)
        findings.append(Finding(limits[own[0]], limits[own[-1] + 1], float(np.sum(chances[own])), *response))
    return tuple(findings)
