"""``lifetime``: check the request, and turn its analysis into a ``Lifetime``."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.checks.memory_check import require_room_for_surface
from ruq_jax.compilation.options import is_staging, library_settings
from ruq_jax.driver.progress import progress_bar
from ruq_jax.methods.auto import Auto
from ruq_jax.methods.monte_carlo import MonteCarlo
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import repairs_among, without_repairs
from ruq_jax.problem.revision import current
from ruq_jax.request_checks import check_request, for_surface
from ruq_jax.results.status import EstimateWarning
from ruq_jax.solvers.black_box import BlackBox, failure_note, interruptible
from ruq_jax.studies.service_life import checks
from ruq_jax.studies.service_life.analysis import Goal, analyse
from ruq_jax.studies.service_life.extrapolation import require_trained_times
from ruq_jax.studies.service_life.result import CURVES, Lifetime, renewal_doubt
from ruq_jax.studies.service_life.steps import Steps
from ruq_jax.studies.service_life.timeline import Timeline
from ruq_jax.studies.service_life.window import WindowProblem
from ruq_jax.surrogates.model import Surrogate
from ruq_jax.tree import require_fraction

DEFAULT_METHOD = Auto(target_cov=0.05)
_FEWEST_HISTORIES = 2048
_HISTORIES_PER_PERIOD = 4000
_ROOM_FOR_READINGS = 5
_MOST_HISTORIES = 4_000_000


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
        problem: The inputs, the limit state, and observations, which may have a ``time``. A ``Repair``
            among them starts the age again. With a vector of limit
            states each element has its own curves, and its own survival.
        times: The increasing times at which the limit state is checked. Each ends one period.
        method: ``Auto``, whose ``target_cov`` then holds for every value of every curve, and whose ``max_calls``
            limits the histories. ``MonteCarlo`` draws them from the prior instead, as a cross-check.
            For a surface of hundreds of places, the default aims at a COV of 10 %.
        time: The name of the constant input that takes each of ``times``, unless the problem names it. For a
            ``surrogate`` it may be the random input over whose range that was trained.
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
    _budget(method)
    require_fraction(negligible, "negligible")
    if time == "t" and isinstance(problem, Problem):
        time = problem.time or time
    window = checked_window_problem(key, problem, method, steps, time, renewed)
    if doubt := renewal_doubt(renewed, reference_period, grid):
        warnings.warn(doubt, EstimateWarning, stacklevel=2)
    key_data = np.asarray(jax.random.key_data(key))
    untimed = window.timeline.problem
    method = _with_room(for_surface(method, untimed, DEFAULT_METHOD), window, len(grid) - past)
    budget = _budget(method)
    is_shared = isinstance(method, MonteCarlo) or method.shares_points(untimed)
    total = budget * (1 if is_shared else math.prod(untimed.shape))
    with (
        interruptible(problem.model),
        library_settings(),
        progress_bar(progress, total, 0, "histories") as bar,
    ):
        found = analyse(key_data, window, Goal(method, budget, past, negligible, bar))._asdict()
    result = Lifetime(
        **dict(zip(CURVES, found.pop("curves"), strict=True)),
        log_evidence=_log_evidence(found.pop("log_evidence"), problem, survived),
        **found,
        time=time,
        renewed=renewed,
        reference_period=reference_period,
        negligible=float(negligible),
        observation_count=len(problem.observations),
        survived=None if survived is None else float(survived),
        observation_times=_observation_times(problem),
        on_surrogate=isinstance(problem.model, Surrogate),
        method=method,
        key_data=key_data,
        names=untimed.revision.names,
        coordinates=untimed.revision.coordinates,
    )
    _warn(result, problem)
    return result


def check_observations(
    key: Array, problem: Problem, times: Any, method: Auto | MonteCarlo, time: str, renewed: Iterable[str]
) -> None:
    """Raise what ``lifetime`` would about the problem's data, for a caller that has other work to do first."""
    steps = Steps.of(checks.checked_times(times), None)
    checked_window_problem(key, problem, method, steps, time, tuple(renewed))


def checked_window_problem(
    key: Any, problem: Any, method: Auto | MonteCarlo, steps: Steps, time: str, renewed: tuple[str, ...]
) -> WindowProblem:
    """The problem over time, once it has passed the checks of ``estimate`` and those of ``lifetime``."""
    untimed = problem
    if isinstance(problem, Problem):
        readings = without_repairs(problem.observations)
        untimed = problem.replace(observations=tuple(one.replace(time=None) for one in readings))
    untimed = check_request(key, untimed, method)
    if method.shares_points(untimed):
        require_room_for_surface(untimed, times=len(steps.times))
    checks.check_names(problem, time, renewed)
    checks.check_time_origin(problem, steps.times)
    checks.check_repairs(problem, steps.times)
    with library_settings():
        timeline = Timeline(untimed, steps, time, renewed, repairs_among(problem.observations))
        if isinstance(problem.model, Surrogate):
            ages = timeline.ages(np.union1d(steps.times, _observation_times(problem)))
            require_trained_times(problem.model, time, np.unique(ages))
        checks.check_correlation(timeline)
        window = current(WindowProblem(timeline, readings))
    assert isinstance(window, WindowProblem)
    return window


def _observation_times(problem: Problem) -> np.ndarray:
    return np.unique([one.time for one in problem.observations if one.time is not None])


def _log_evidence(each: Any, problem: Problem, survived: float | None) -> Any:
    """The elements of a vector differ in it only by their own survival."""
    if survived is None:
        return float(np.median(each)) if without_repairs(problem.observations) else 0.0
    return each if np.ndim(each) else float(each)


def _warn(result: Lifetime, problem: Problem) -> None:
    if not result.ok or result.conflicts:
        note = "" if result.ok else failure_note(problem.model, np.array(result.invalid_calls))
        warnings.warn(result.message + note, EstimateWarning, stacklevel=3)


def _with_room(method: Any, window: WindowProblem, periods: int) -> Any:
    """The default method with a budget that suits the problem. A run still stops as soon as it is precise.

    Each period needs failures of its own, and precise readings leave few of the histories any weight.
    """
    if method is not DEFAULT_METHOD or isinstance(window.timeline.problem.model, BlackBox):
        return method
    budget = max(periods * _HISTORIES_PER_PERIOD, method.max_calls) * (
        _ROOM_FOR_READINGS if window.has_readings else 1
    )
    return dataclasses.replace(method, max_calls=min(budget, _MOST_HISTORIES))


def _budget(method: Any) -> int:
    """The most histories."""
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
    return budget
