"""``lifetime``: check the request, plan the sampling, and simulate histories until every curve is precise."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.compilation.options import is_staging, library_settings
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.progress import progress_bar
from ruq_jax.importance.sampling import Sampled, Sampler, importance_sample
from ruq_jax.importance.scheme import Block, Scheme
from ruq_jax.importance.stopping import StoppingRule
from ruq_jax.methods.auto import Auto
from ruq_jax.methods.monte_carlo import MonteCarlo
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.revision import current
from ruq_jax.request_checks import check_request
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.solvers.black_box import failure_note, interruptible
from ruq_jax.studies.service_life import checks
from ruq_jax.studies.service_life.extrapolation import require_trained_times, untrained_periods
from ruq_jax.studies.service_life.histories import Histories, Simulator
from ruq_jax.studies.service_life.planning import Plan, Planner, plain_plan, with_data_check
from ruq_jax.studies.service_life.result import Lifetime, renewal_doubt
from ruq_jax.studies.service_life.steps import Steps
from ruq_jax.studies.service_life.sums import HistoryBatch, InvalidMasses, NeedNoTarget, curves, log_evidence
from ruq_jax.studies.service_life.timeline import Timeline
from ruq_jax.studies.service_life.window import WindowProblem
from ruq_jax.surrogates.model import Surrogate
from ruq_jax.tree import require_fraction
from ruq_kernels.draws import fast_key

DEFAULT_METHOD = Auto(target_cov=0.05)
_FEWEST_HISTORIES = 2048
_LARGEST_BLOCK = 2048
_BLOCKS_IN_BUDGET = 16
_FEWEST_BLOCKS = 4


def lifetime(
    key: Array,
    problem: Problem,
    times: ArrayLike | Sequence[float],
    method: Auto | MonteCarlo = DEFAULT_METHOD,
    *,
    time: str = "t",
    renewed: str | Iterable[str] = (),
    reference_period: float | None = None,
    survived: float | None = None,
    negligible: float = 1e-8,
    progress: bool | None = None,
) -> Lifetime:
    """Estimate the failure probability over time, given all the observations, whenever they were made.

    The structure has failed by a time if g ≤ 0 then or at an earlier one of ``times``. With F for that event,

        cumulative = P(Fₖ),    period = P(Fₖ and not Fₖ₋₁),    hazard = P(Fₖ | not Fₖ₋₁)

    All three come from one set of histories, by importance sampling with an equal effort for every period.
    The function runs on the host, so it cannot be called under ``jit``, ``vmap`` or ``grad``.

    Args:
        key: A JAX random key. The same key gives the same result.
        problem: The inputs, one limit state, and observations, which may have a ``time``.
        times: The increasing times at which the limit state is checked. Each ends one period.
        method: ``Auto``, whose ``target_cov`` then holds for every value of every curve, and whose ``max_calls``
            limits the histories. ``MonteCarlo`` draws them from the prior instead, as a cross-check.
        time: The name of the constant input that takes each of ``times``. For a ``surrogate`` it may be the random
            input over whose range that was trained.
        renewed: The names of the variables that are drawn afresh for each period, such as annual maximum loads.
        reference_period: The length of time whose maximum the renewed variables are, in the unit of ``times``: 1
            for annual maxima and times in years. They then act from time 0 on, however ``times`` are spaced.
            Without it they are drawn once for each of ``times``, with a warning unless those are 1 apart.
        survived: One of ``times``, up to which the structure is known not to have failed.
        negligible: Periods with a probability below about this get an upper bound in place of an estimate.
        progress: Shows or hides a progress bar. By default it appears on long work in a terminal or a notebook.

    Example:
        >>> inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0})
        >>> problem = ruq.Problem(inputs, lambda x: 10 - x["rate"] * x["t"])
        >>> ruq.lifetime(jax.random.key(0), problem, range(1, 9)).first_missed(3.8)
        4.0
    """
    if is_staging(key, problem, times):
        raise TypeError("lifetime cannot be called under jit, vmap or grad. Call it from ordinary Python.")
    grid = checks.checked_times(times)
    renewed = tuple(dict.fromkeys([renewed] if isinstance(renewed, str) else renewed))
    reference_period = checks.checked_reference_period(reference_period, grid, renewed)
    steps = Steps.of(grid, reference_period)
    past = checks.past_periods(survived, grid)
    if reference_period is not None and grid[0] == 0:
        past = max(past, 1)  # The first period has no length, so nothing fails in it.
    target_cov, budget = _goal(method)
    require_fraction(negligible, "negligible")
    block_size = min(2 ** math.floor(math.log2(budget / _BLOCKS_IN_BUDGET)), _LARGEST_BLOCK)
    window = _checked_window_problem(key, problem, method, steps, time, renewed)
    if doubt := renewal_doubt(renewed, reference_period, grid):
        warnings.warn(doubt, EstimateWarning, stacklevel=2)
    key_data = np.asarray(jax.random.key_data(key))
    with (
        interruptible(problem.model),
        library_settings(),
        progress_bar(progress, budget, 0, "histories") as bar,
    ):
        simulator = Simulator(Integrand(window), past, block_size)
        planning_key, sampling_key, check_key = _keys(key_data)
        if isinstance(method, Auto):
            plan = Planner(planning_key, window, simulator, method, negligible, bar).make_plan()
        else:
            plan = with_data_check(plain_plan(window, past), window)
        simulation = _Simulation(window, simulator, plan, bar)
        sampled = simulation.sample(sampling_key, target_cov, budget)
        if isinstance(problem.model, Surrogate):
            is_untrained = untrained_periods(check_key, window.timeline, simulation.last, plan.shifts)
            plan.statuses[is_untrained] = Status.OUTSIDE_TRAINING
    cumulative, period, hazard = curves(sampled, simulation.invalid, plan, grid, target_cov or math.inf)
    has_data = survived is not None or problem.observations
    result = Lifetime(
        cumulative=cumulative,
        period=period,
        hazard=hazard,
        time=time,
        renewed=renewed,
        reference_period=reference_period,
        negligible=float(negligible),
        observation_count=len(problem.observations),
        survived=None if survived is None else float(survived),
        observation_times=_observation_times(problem),
        log_evidence=log_evidence(sampled) + float(simulator.integrand.log_peak) if has_data else 0.0,
        histories=plan.histories + int(sampled.sample.sums.draws),
        **simulation.counts,
        conflicts=plan.conflicts,
        on_surrogate=isinstance(problem.model, Surrogate),
        method=method,
        key_data=key_data,
    )
    _warn(result, problem)
    return result


def check_observations(
    key: Array, problem: Problem, times: Any, method: Auto | MonteCarlo, time: str, renewed: Iterable[str]
) -> None:
    """Raise what ``lifetime`` would about the problem's data, for a caller that has other work to do first."""
    steps = Steps.of(checks.checked_times(times), None)
    _checked_window_problem(key, problem, method, steps, time, tuple(renewed))


def _checked_window_problem(
    key: Any, problem: Any, method: Auto | MonteCarlo, steps: Steps, time: str, renewed: tuple[str, ...]
) -> WindowProblem:
    """The problem over time, once it has passed the checks of ``estimate`` and those of ``lifetime``."""
    untimed = problem
    if isinstance(problem, Problem):
        untimed = problem.replace(observations=tuple(one.replace(time=None) for one in problem.observations))
    untimed = check_request(key, untimed, method)
    if untimed.shape:
        raise ValueError(
            f"The limit state returns a vector of shape {untimed.shape}, but lifetime needs one number. "
            "For the failure of any element use ruq.series(ruq.elements(g)), or else run lifetime for each."
        )
    checks.check_names(problem, time, renewed)
    checks.check_time_origin(problem, steps.times)
    with library_settings():
        if isinstance(problem.model, Surrogate):
            require_trained_times(problem.model, time, np.union1d(steps.times, _observation_times(problem)))
        timeline = Timeline(untimed, steps, time, renewed)
        checks.check_correlation(timeline)
        window = current(WindowProblem(timeline, problem.observations))
    assert isinstance(window, WindowProblem)
    return window


def _observation_times(problem: Problem) -> np.ndarray:
    return np.unique([one.time for one in problem.observations if one.time is not None])


@stage
def _keys(key_data: Any) -> tuple[Array, ...]:
    key = jax.random.wrap_key_data(key_data, impl="rbg" if len(key_data) == 4 else "threefry2x32")
    return tuple(jax.random.split(fast_key(key), 3))


class _Simulation:
    """Draws blocks of histories for the importance sampler, and notes their calls and any invalid output."""

    def __init__(
        self, problem: WindowProblem, simulator: Simulator, plan: Plan, advance: Callable[[int], Any]
    ) -> None:
        self.problem = problem
        self.simulator = simulator
        self.plan = plan
        self.advance = advance
        self.invalid = InvalidMasses(len(plan.bounds), simulator.integrand.likelihood_is_bounded)
        self.counts: dict[str, Any] = {"calls": plan.calls, "invalid_calls": 0, "invalid_point": None}
        self.last: Any = None

    def sample(self, key: Array, target_cov: float | None, budget: int) -> Sampled:
        """The worst of many COVs decides when to stop. Each rests on hundreds of points, so no bias shows."""
        block = self.simulator.block_size
        rule = StoppingRule(
            target_cov=target_cov and np.float64(target_cov),
            max_draws=np.asarray(
                max((budget - self.plan.histories) // block, 1) * block, jnp.result_type(int)
            ),
            min_draws=_FEWEST_BLOCKS * block,
            exempt=NeedNoTarget(self.plan.bounds),
        )
        sampler = Sampler(Scheme(block, as_ratio=True, elements=(3, len(self.plan.bounds))), self._evaluate)
        return importance_sample(key, sampler, rule, self.simulator.integrand.new_counts())[0]

    def _evaluate(self, block: Block, counts: CallCounts) -> tuple[HistoryBatch, CallCounts]:
        self.last = histories = self.simulator.simulate(block.key, self.plan.proposal, self.plan.shifts)
        batch = HistoryBatch.of(histories)
        self.invalid.add(histories, batch.log_weights)
        self.counts["calls"] += int(histories.calls)
        self.counts["invalid_calls"] += int(histories.invalid.calls)
        if histories.invalid.calls and self.counts["invalid_point"] is None:
            self.counts["invalid_point"] = _invalid_point(self.problem, histories)
        self.advance(self.simulator.block_size)
        return batch, counts


def _invalid_point(problem: WindowProblem, block: Histories) -> dict[str, np.ndarray]:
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


def _warn(result: Lifetime, problem: Problem) -> None:
    if not result.ok or result.conflicts:
        note = "" if result.ok else failure_note(problem.model, np.array(result.invalid_calls))
        warnings.warn(result.message + note, EstimateWarning, stacklevel=3)


def _goal(method: Any) -> tuple[float | None, int]:
    """The target COV and the most histories."""
    if isinstance(method, Auto):
        budget = method.max_calls
    elif isinstance(method, MonteCarlo):
        budget = method.sample_limit()
    else:
        raise TypeError(
            f"The method of lifetime must be ruq.Auto(...) or ruq.MonteCarlo(...), not {method!r}."
        )
    if budget < _FEWEST_HISTORIES:
        raise ValueError(
            f"lifetime needs at least {_FEWEST_HISTORIES:,} histories, but may use only {budget:,}."
        )
    return method.target_cov, budget
