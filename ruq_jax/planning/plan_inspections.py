"""``plan_inspections``: check the request, build a policy, and assess it on fresh lives.

1. Sample one component's lives (``component``), and reduce any shared variables to a few levels (``levels``).
2. Cost all periodic rules (``periodic``).
3. Build a graph of beliefs about a component (``beliefs``), and find what each action gains in it (``values``).
4. Tune how those gains become decisions for the system (``tuning``). Build the graph again around that policy.
5. Make the policy strict enough for a target (``target``).
6. Assess it (``assessment``), and put it into an owner's terms (``schedule``).
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.compilation.options import is_staging, library_settings
from ruq_jax.driver.loops import fold_key
from ruq_jax.driver.progress import progress_bar
from ruq_jax.planning import target, wording
from ruq_jax.planning.assessment import FEWEST_BATCHES, Assessment, Assessor
from ruq_jax.planning.beliefs import GraphBuilder
from ruq_jax.planning.component import Component
from ruq_jax.planning.inspection import Inspection, Outcomes, checked_amount
from ruq_jax.planning.levels import Levels
from ruq_jax.planning.periodic import Candidate, ranked_rules
from ruq_jax.planning.request import Costs, Request, checked, names
from ruq_jax.planning.result import Plan
from ruq_jax.planning.schedule import quiet_path, schedule_of
from ruq_jax.planning.simulation import Simulator
from ruq_jax.planning.tuning import Tuner
from ruq_jax.problem.problem import Problem
from ruq_jax.results.status import EstimateWarning
from ruq_jax.studies.service_life import checks
from ruq_jax.surrogates.model import Surrogate
from ruq_kernels.draws import fast_key

_BLOCKS = 2  # Of lives, for the graph. With shared variables there are twice as many.
_WORST_COV = 0.02


def plan_inspections(
    key: Array,
    problem: Problem,
    times: ArrayLike | Sequence[float],
    *,
    inspection: Inspection,
    repair_cost: float,
    failure_cost: float,
    discount_rate: float = 0,
    campaign_cost: float = 0,
    components: int = 1,
    needed: int | None = None,
    shared: str | Iterable[str] = (),
    min_beta: float | None = None,
    time: str = "t",
    renewed: str | Iterable[str] = (),
    reference_period: float | None = None,
    survived: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Find which components to inspect and to repair, and when, at the least expected cost.

    At each of ``times`` the system may fail. Then, except at the last, components are inspected and repaired.
    A failed component goes unnoticed until it is inspected. With P for the probability that the system is failed,
    given the findings, and ⁺ for the state after the repairs,

        cost = E Σₜ (1 + discount_rate)⁻ᵗ (failure_cost (Pₜ - P⁺ₜ₋₁) + inspections + repairs + campaign)

    The function runs on the host, so it cannot be called under ``jit``, ``vmap`` or ``grad``.

    Args:
        key: A JAX random key. The same key gives the same plan.
        problem: One component against its age, as for ``lifetime``. If it has observations or repairs, the plan
            starts at the latest of them, and every component has that history.
        times: The increasing ages of the system at which something can be done, and last the end of its life.
        inspection: The technique, with its cost.
        repair_cost: The cost of replacing one component with a new one.
        failure_cost: The cost of the system's failure.
        discount_rate: For one unit of time, as 0.03 for 3 % a year.
        campaign_cost: A further cost for each time at which anything is inspected or repaired.
        components: How many alike components the system has.
        needed: How many of them must work, by default all.
        shared: The names of the variables that have one value for all components. A repair draws the others afresh.
        min_beta: The annual reliability index that the system must keep, given the findings so far. The times must
            then be in years. A target that no plan can keep raises a ``ValueError``.
        time: The name of the constant input that takes a component's age.
        renewed: The names of the variables that are drawn afresh for each period and component, such as loads.
        reference_period: The length of time whose maximum they are, as for ``lifetime``.
        survived: One of ``times``, up to which no component has failed.
        progress: Shows or hides a progress bar. By default it appears on long work in a terminal or a notebook.

    Example:
        >>> inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0})
        >>> problem = ruq.Problem(inputs, lambda x: 10 - x["rate"] * x["t"])
        >>> gauge = ruq.Inspection("rate", cost=1, std=0.1)
        >>> plan = ruq.plan_inspections(
        ...     jax.random.key(0), problem, range(1, 9), inspection=gauge, repair_cost=20, failure_cost=1000
        ... )
        >>> plan.ok, plan.saving > 0.2
        (True, True)
    """
    if is_staging(key, problem, times):
        raise TypeError(
            "plan_inspections cannot be called under jit, vmap or grad. Call it from ordinary Python."
        )
    if not isinstance(inspection, Inspection):
        raise TypeError(f"inspection must be one ruq.Inspection(...), not {inspection!r}.")
    grid = checks.checked_times(times)
    if time == "t" and isinstance(problem, Problem):
        time = problem.time or time
    prices = {"campaign_cost": campaign_cost, "repair_cost": repair_cost, "failure_cost": failure_cost}
    request = Request(
        problem=problem,
        times=grid,
        inspection=inspection,
        unit_costs=Costs(inspection.cost, *(checked_amount(value, name) for name, value in prices.items())),
        discount_rate=checked_amount(discount_rate, "discount_rate"),
        components=components,
        needed=components if needed is None else needed,
        shared=names(shared),
        min_beta=min_beta,
        time=time,
        renewed=names(renewed),
        reference_period=checks.checked_reference_period(reference_period, grid, names(renewed)),
        survived=survived,
    )
    request = checked(key, request)
    with library_settings(), progress_bar(progress, 100, 0, "%") as bar:
        plan = _Planning(key, request, _Progress(bar)).make_plan()
    if not plan.ok or plan.conflicts:
        warnings.warn(plan.message, EstimateWarning, stacklevel=2)
    return plan


class _Progress:
    """Percent done. The length of a phase is known only roughly, so the bar waits at its end."""

    def __init__(self, bar: Callable[[int], Any]) -> None:
        self.bar = bar
        self.shown = 0
        self.marks: Iterator[int] = iter(())

    def begin(self, start: int, end: int, expected_steps: int) -> None:
        self.marks = iter(np.linspace(start, end, expected_steps + 1).astype(int).tolist())
        self.advance()

    def advance(self) -> None:
        mark = max(next(self.marks, 0), self.shown)
        self.bar(mark - self.shown)
        self.shown = mark


class _Planning:
    """The steps of one call, in order."""

    def __init__(self, key: Array, request: Request, progress: _Progress) -> None:
        self.key_data = np.asarray(jax.random.key_data(key))
        self.request = request
        self.progress = progress
        root = fast_key(key)
        keys = (fold_key(root, np.int32(number)) for number in itertools.count())
        self.rng = np.random.default_rng(self.key_data)
        progress.begin(0, 20, 40)
        self.component = Component(keys, request, progress.advance)
        lives = self.component.draw(2 * _BLOCKS if request.shared else _BLOCKS)
        levels = Levels.of(lives[0], request.components, request.has_data)
        # After a precise reading, the present component alone would leave a new one with a single class.
        signals, weights = zip(
            *(own.signals_that_matter(request.negligible) for own in lives[:2]), strict=True
        )
        self.outcomes = Outcomes.of(self.rng, request.inspection.std, np.vstack(signals), np.vstack(weights))
        by_level = [levels.split(own) for own in lives]
        target.require_possible(request, by_level, levels.probabilities)
        self.candidates = ranked_rules(request, by_level, levels.probabilities, self.outcomes)
        self.builder = GraphBuilder(keys, request, by_level, levels.probabilities, self.outcomes)
        self.assessor = Assessor(self.rng, request, self.component, levels, self.outcomes, progress.advance)

    def make_plan(self) -> Plan:
        self.progress.begin(20, 40, 60)
        first = self._tuner()
        periodic = target.cheapest_admissible(first, self.assessor, self.candidates)
        simulator = self._tuned(first, periodic or self.candidates[0])
        self.progress.begin(80, 99, 2 * FEWEST_BATCHES)
        found = self.assessor.assess(simulator, periodic and periodic.rule)
        if periodic is not None and (found.cost >= found.baseline * (1 - 1e-6) or self._is_missed(found)):
            # These lives have now taken part in a choice, so the rule gets new ones.
            simulator = first.rule_simulator(periodic.rule)
            found = self.assessor.assess(simulator, periodic.rule)
            found = found._replace(baseline=found.cost)
        plan = self._plan(simulator, found, periodic)
        self.progress.begin(100, 100, 0)
        return plan

    def _tuner(self, habits: Any = None) -> Tuner:
        return Tuner(self.rng, self.request, self.builder.build(habits), self.outcomes, self.progress.advance)

    def _tuned(self, tuner: Tuner, start: Candidate) -> Simulator:
        design = tuner.first_design(start.rule)
        self.progress.begin(40, 80, 100)
        tuner = self._tuner(tuner.habits(design))
        design = tuner.best_of_restarts(design)
        tuner = self._tuner(tuner.habits(design))
        design = tuner.refined(design)
        return tuner.simulator(target.strict_enough(tuner, self.assessor, design))

    def _missed_share(self, found: Assessment) -> float:
        if self.request.min_beta is None or not found.excess.size:
            return math.nan
        return float(np.mean(found.excess > target.tolerated_excess(self.request.min_beta)))

    def _is_missed(self, found: Assessment) -> bool:
        return self._missed_share(found) > target.MOST_MISSED

    def _doubts(self, found: Assessment, hazards: np.ndarray) -> Iterator[str]:
        request = self.request
        yield from self.component.doubts()
        if not found.error <= _WORST_COV * found.cost:
            yield (
                f"The cost is imprecise: its COV is {100 * found.error / (found.cost or math.nan):.1f} %. "
                "A few lives or values of the shared variables carry much of it."
            )
        if request.min_beta is None:
            return
        lowest = np.min(target.annual_beta(request, hazards)[request.is_future])
        if lowest < request.min_beta - target.BETA_TOLERANCE:
            yield f"No plan was found that keeps min_beta: the annual index falls to {lowest:.2f}. Lower the target."
        elif self._is_missed(found):
            yield (
                f"The annual index falls below min_beta in {100 * self._missed_share(found):.1f} % of the lives. "
                "Lower the target, or plan again after each inspection."
            )

    def _plan(self, simulator: Simulator, found: Assessment, periodic: Candidate | None) -> Plan:
        request = self.request
        hazards = self.assessor.hazards_along(quiet_path(simulator, self.outcomes))
        return Plan(
            cost=found.cost,
            standard_error=found.error,
            batches=found.batches,
            costs=found.costs._asdict(),
            baseline=found.baseline,
            baseline_rule=wording.rule_text(request, self.outcomes, periodic),
            policy=jax.device_get(simulator.policy),
            schedule=schedule_of(simulator, self.outcomes),
            times=request.times,
            hazard=np.where(request.is_future, hazards, np.nan),
            today=request.today,
            min_beta=request.min_beta,
            missed_share=self._missed_share(found),
            arguments=request.arguments,
            is_detection=request.inspection.std is None,
            observation_count=len(request.problem.observations),
            doubts=tuple(self._doubts(found, hazards)),
            conflicts=self.component.conflicts,
            calls=self.component.calls,
            on_surrogate=isinstance(request.problem.model, Surrogate),
            key_data=self.key_data,
        )
