"""One analysis over time: choose a plan, and simulate histories until every curve is precise."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.checks.memory_check import is_surface
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import fold_key, run_key, split_key
from ruq_jax.driver.method import Weighted
from ruq_jax.importance.records import Reservoir
from ruq_jax.importance.sampling import Sampled, Sampler, importance_sample
from ruq_jax.importance.scheme import Block, Scheme
from ruq_jax.importance.stopping import StoppingRule
from ruq_jax.inputs.joint import Dependent
from ruq_jax.inputs.variable import Point
from ruq_jax.methods.auto import Auto
from ruq_jax.methods.monte_carlo import MonteCarlo
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.conflicts import Conflict
from ruq_jax.results.result import Samples
from ruq_jax.results.status import Status
from ruq_jax.studies.service_life.extrapolation import untrained_periods
from ruq_jax.studies.service_life.histories import Histories, Simulator
from ruq_jax.studies.service_life.many_margins import plan_from_planes
from ruq_jax.studies.service_life.plan import Plan, plain_plan, with_data_check
from ruq_jax.studies.service_life.planning import Planner
from ruq_jax.studies.service_life.result import Curve
from ruq_jax.studies.service_life.sums import HistoryBatch, InvalidMasses, NeedNoTarget, curves, log_evidence
from ruq_jax.studies.service_life.timeline import Timeline
from ruq_jax.studies.service_life.window import WindowProblem
from ruq_jax.surrogates.model import Surrogate
from ruq_kernels.weights import log_sum

_LARGEST_BLOCK = 2048
_SMALLEST_BLOCK = 16
_BLOCKS_IN_BUDGET = 16
_FEWEST_BLOCKS = 4
_MOST_MASSES = 2**22  # In one block of a vector of limit states.
_MOST_KEPT_NUMBERS = 2**21


class Goal(NamedTuple):
    """What is asked. ``budget`` limits the histories, and the first ``past`` periods are known to be survived."""

    method: Auto | MonteCarlo
    budget: int
    past: int
    negligible: float
    advance: Callable[[int], Any]


class Analysis(NamedTuple):
    """The cumulative, period and hazard curves, and the fields of a ``Lifetime`` that go with them."""

    curves: list[Curve]
    log_evidence: Any
    histories: int
    calls: int
    invalid_calls: int
    invalid_point: dict[str, np.ndarray] | None
    conflicts: tuple[Conflict, ...]
    posterior_samples: Samples | None


def analyse(key_data: np.ndarray, window: WindowProblem, goal: Goal) -> Analysis:
    """As in ``estimate``, an element of a vector gets its own analysis unless shared histories have served it."""
    key = run_key(key_data)
    if not window.timeline.shape:
        return _alone(key, window, goal)
    shared = _shared(key, window, goal)
    if shared is not None and (isinstance(goal.method, MonteCarlo) or is_surface(window.timeline.problem)):
        return shared
    (count,) = window.timeline.shape
    is_served = np.zeros(count, bool) if shared is None else np.all([one.ok for one in shared.curves], (0, 1))
    alone = {
        index: _alone(fold_key(key, np.int32(index + 3)), window.for_element(index), goal)
        for index in np.flatnonzero(~is_served).tolist()
    }
    return _merged(shared, alone)


def _simulator(window: WindowProblem, goal: Goal) -> Simulator:
    timeline = window.timeline
    most = min(goal.budget / _BLOCKS_IN_BUDGET, _LARGEST_BLOCK)
    if timeline.shape:
        most = max(min(most, _MOST_MASSES / len(timeline.steps.times) / timeline.shape[0]), _SMALLEST_BLOCK)
    return Simulator(Integrand(window), goal.past, 2 ** math.floor(math.log2(most)))


def _shared(key: Array, window: WindowProblem, goal: Goal) -> Analysis | None:
    """One set of histories for all the margins, or None if they cannot share a plan."""
    planning_key, *keys = split_key(key, 3)
    if isinstance(goal.method, MonteCarlo):
        plan: Plan | None = with_data_check(plain_plan(window, goal.past), window)
    else:
        plan = plan_from_planes(planning_key, window, goal.method, goal.past, goal.negligible)
    return plan and _Simulation(window, _simulator(window, goal), plan, goal).run(*keys)


def _alone(key: Array, window: WindowProblem, goal: Goal) -> Analysis:
    """Where planes leave the weights degenerate, mixtures follow with a budget of their own."""
    first = _shared(key, window, goal)
    if first is not None and (isinstance(goal.method, MonteCarlo) or _has_served(first)):
        return first
    assert isinstance(goal.method, Auto)
    planning_key, *keys = split_key(key, 3)
    simulator = _simulator(window, goal)
    plan = Planner(planning_key, window, simulator, goal.method, goal.negligible, goal.advance).make_plan()
    found = _Simulation(window, simulator, plan, goal).run(*keys)
    if first is None:
        return found
    return found._replace(histories=found.histories + first.histories, calls=found.calls + first.calls)


def _has_served(found: Analysis) -> bool:
    return not any(np.any(curve.status == Status.DEGENERATE_WEIGHTS.value) for curve in found.curves)


def _merged(shared: Analysis | None, alone: dict[int, Analysis]) -> Analysis:
    parts = [*([shared] if shared else []), *alone.values()]
    count = len(alone) if shared is None else len(shared.log_evidence)

    def own(index: int) -> tuple[list[Curve], Any]:
        if shared is None or index in alone:
            return alone[index].curves, alone[index].log_evidence
        return [curve.of_element(index) for curve in shared.curves], shared.log_evidence[index]

    each, log_evidence = zip(*map(own, range(count)), strict=True)
    return parts[0]._replace(
        curves=list(map(Curve.side_by_side, zip(*each, strict=True))),
        log_evidence=np.array(log_evidence),
        histories=sum(part.histories for part in parts),
        calls=sum(part.calls for part in parts),
        invalid_calls=sum(part.invalid_calls for part in parts),
        invalid_point=next((part.invalid_point for part in parts if part.invalid_point), None),
    )


class _PosteriorRecord(NamedTuple):
    reservoir: Reservoir

    def add(self, key: Array, batch: Any) -> "_PosteriorRecord":
        # The histories have used the key itself, and its first fold.
        return _PosteriorRecord(self.reservoir.add(jax.random.fold_in(key, 1), *batch.posterior))


class _Simulation:
    """Draws blocks of histories for the importance sampler, and notes their calls and any invalid output."""

    def __init__(self, problem: WindowProblem, simulator: Simulator, plan: Plan, goal: Goal) -> None:
        self.problem = problem
        self.simulator = simulator
        self.plan = plan
        self.goal = goal
        self.invalid = InvalidMasses(len(plan.bounds), simulator.integrand.likelihood_is_bounded)
        self.counts: dict[str, Any] = {"calls": plan.calls, "invalid_calls": 0, "invalid_point": None}
        self.last: Any = None
        # Each element of a vector has its own survival, so their common posterior rests on the observations alone.
        self.knows_survival = bool(goal.past) and not problem.timeline.problem.shape
        self.keeps_posterior = bool(problem.observations) or self.knows_survival

    def run(self, sampling_key: Array, check_key: Array) -> Analysis:
        timeline, plan = self.problem.timeline, self.plan
        sampled = self._sample(sampling_key)
        if isinstance(timeline.problem.model, Surrogate):
            is_untrained = untrained_periods(check_key, timeline, self.last, plan.shifts)
            plan.statuses[is_untrained] = Status.OUTSIDE_TRAINING
        times = timeline.steps.times[timeline.steps.edges[1:] - 1]
        (record,) = sampled.sample.records
        return Analysis(
            curves=curves(sampled, self.invalid, plan, times, self.goal.method.target_cov or math.inf),
            log_evidence=log_evidence(sampled) + float(self.simulator.integrand.log_peak),
            histories=plan.histories + int(sampled.sample.sums.draws),
            **self.counts,
            conflicts=plan.conflicts,
            posterior_samples=record
            and jax.device_get(_samples(timeline, self.problem.steady_inputs, record)),
        )

    def _sample(self, key: Array) -> Sampled:
        """The worst of many COVs decides when to stop. Each rests on hundreds of points, so no bias shows."""
        block, target_cov = self.simulator.block_size, self.goal.method.target_cov
        rule = StoppingRule(
            target_cov=target_cov and np.float64(target_cov),
            max_draws=np.asarray(
                max((self.goal.budget - self.plan.histories) // block, 1) * block, jnp.result_type(int)
            ),
            # The worst of thousands of COVs lies well above their true values.
            tolerance=tuning.TOLERANCE if self.problem.timeline.shape else 1.0,
            min_draws=_FEWEST_BLOCKS * block,
            exempt=NeedNoTarget(self.plan.bounds, self.plan.negligible),
        )
        sampler = Sampler(Scheme(block, as_ratio=True, elements=(3, *self.plan.bounds.shape)), self._evaluate)
        record = _no_samples(self.problem.timeline.lasting_dim) if self.keeps_posterior else None
        return importance_sample(key, sampler, rule, self.simulator.integrand.new_counts(), (record,))[0]

    def _evaluate(self, block: Block, counts: CallCounts) -> tuple[HistoryBatch, CallCounts]:
        self.last = histories = self.simulator.simulate(block.key, self.plan.proposal, self.plan.shifts)
        batch = HistoryBatch.of(histories)
        self.invalid.add(histories, batch.log_weights)
        self.counts["calls"] += int(histories.calls)
        self.counts["invalid_calls"] += int(histories.invalid.calls)
        if histories.invalid.calls and self.counts["invalid_point"] is None:
            self.counts["invalid_point"] = first_invalid_point(self.problem, histories)
        self.goal.advance(self.simulator.block_size)
        return batch._replace(posterior=self._posterior(histories) if self.keeps_posterior else None), counts

    def _posterior(self, histories: Histories) -> Weighted:
        log_weights = histories.log_ratio + histories.log_data
        if self.knows_survival:
            with np.errstate(divide="ignore"):
                log_weights = log_weights + np.log(np.sum(histories.masses, axis=0))
        return Weighted(histories.points, log_weights)


@stage
def _no_samples(dim: int) -> _PosteriorRecord:
    return _PosteriorRecord(
        Reservoir.empty(dim, min(tuning.KEPT_POINTS, max(_MOST_KEPT_NUMBERS // dim, 256)))
    )


@stage
def _samples(timeline: Timeline, names: tuple[str, ...], record: _PosteriorRecord) -> Samples:
    points, log_weights = record.reservoir.weighted()
    values = jax.vmap(timeline.lasting_values, in_axes=-1)(points)
    log_total = log_sum(log_weights)
    variables = timeline.inputs.variables
    # A replaced variable is given as it is after the last repair. A function of others may change with the time.
    replaced = [name for name in timeline.ever_replaced if not isinstance(variables[name], Dependent)]
    values = Point(values | {name: values[name][:, -1] for name in replaced})
    random = {name: values[name] for name in variables if name in (*names, *replaced) and variables[name].dim}
    return Samples(random, points.T, log_weights - jnp.where(jnp.isfinite(log_total), log_total, 0))


def first_invalid_point(problem: WindowProblem, block: Histories) -> dict[str, np.ndarray]:
    """The inputs at the earliest invalid time, or else at the last observation of a history with invalid data."""
    timeline = problem.timeline
    history = np.argmin(block.invalid.step)
    step = block.invalid.step[history]
    if step < len(timeline.steps.times):
        when = (timeline.steps.times[step], timeline.slots[step])
    else:
        history = np.argmax(block.has_invalid_data)
        when = (problem.observation_times[-1], problem.observation_slots[-1])
    values = _inputs_at(timeline, block.points[:, history], block.invalid.draw[:, history], *when)
    return {name: np.asarray(values[name]) for name in timeline.inputs.names}


@stage
def _inputs_at(timeline: Timeline, u: Array, v: Array, time: Array, slot: Array) -> dict[str, Array]:
    return dict(timeline.point(timeline.lasting_values(u), u, timeline.draw_of_step(u, v, slot), time))
