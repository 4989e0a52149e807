"""What ``plan_inspections`` was asked, once it has passed the checks."""

import dataclasses
import functools
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from ruq_jax.inputs.explaining import explaining
from ruq_jax.inputs.variable import unknown_name_message
from ruq_jax.methods.auto import Auto
from ruq_jax.planning.inspection import Inspection, as_observation, signal
from ruq_jax.problem.observations import Observation
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import Repair
from ruq_jax.request_checks import check_request
from ruq_jax.results.status import EstimateWarning
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.studies.service_life import checks
from ruq_jax.studies.service_life.result import renewal_doubt
from ruq_jax.tree import require_count

_MOST_TIMES = 200
_ROUNDING = 1e-4  # Times within this share of the shortest period are the same.


class Costs(NamedTuple):
    """An amount for each cause."""

    inspection: Any
    campaign: Any
    repair: Any
    failure: Any


class Cohorts(NamedTuple):
    """The ages of a component at the remaining times, for each step at which it may have been put in.

    Cohort 0 is the present component, and cohort c is one that was put in at step c - 1. Cohorts whose ages begin
    alike are of one kind, so with evenly spaced times all new components are.

    Attributes:
        ages: For each kind, the ages at which it is checked. Kind 0 is the present component, and has the times.
        kinds: ``(T,)``, the kind of each cohort.
    """

    ages: list[np.ndarray]
    kinds: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, present_is_new: bool) -> "Cohorts":
        tolerance = _ROUNDING * np.min(np.diff(times))
        ages, kinds = [times], [0]
        for step in range(len(times) - 1):
            own = times[step + 1 :] - times[step]
            candidates = range(0 if present_is_new else 1, len(ages))
            alike = (k for k in candidates if np.allclose(ages[k][: len(own)], own, rtol=0, atol=tolerance))
            kinds.append(next(alike, len(ages)))
            if kinds[-1] == len(ages):
                ages.append(own)
        return cls(ages, np.array(kinds))


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of ``plan_inspections``. Arrays run along its T times, and a step is a position among them."""

    problem: Problem
    times: np.ndarray
    inspection: Inspection
    unit_costs: Costs
    discount_rate: float
    components: int
    needed: int
    shared: tuple[str, ...]
    min_beta: float | None
    time: str
    renewed: tuple[str, ...]
    reference_period: float | None
    survived: float | None

    @property
    def today(self) -> float | None:
        """The latest time of which something is known, if there is one."""
        known = [one.time for one in self.problem.observations] + [self.survived]
        return max((float(time) for time in known if time is not None), default=None)

    @property
    def is_one_component(self) -> bool:
        """Whether one component's own findings are all that there is to know."""
        return self.components == 1 and not self.shared

    @property
    def has_data(self) -> bool:
        return bool(self.problem.observations) or self.survived is not None

    @property
    def _since_today(self) -> np.ndarray:
        """In units of the rounding error."""
        today = -math.inf if self.today is None else self.today
        return (self.times - today) / (_ROUNDING * np.min(np.diff(self.times)))

    @functools.cached_property
    def is_future(self) -> np.ndarray:
        """Where failures cost money, and inspections can be made."""
        return self._since_today > 1

    @property
    def first_step(self) -> int:
        """The first step with a decision. What was found today may call for a repair today."""
        return int(np.argmax(self._since_today >= -1))

    @property
    def discounts(self) -> np.ndarray:
        return (1 + self.discount_rate) ** -self.times

    @property
    def period_lengths(self) -> np.ndarray:
        """The time since the step before. A check at time 0 counts as a whole year."""
        lengths = np.diff(self.times, prepend=0)
        return np.where(lengths > 0, lengths, 1)

    @property
    def hazard_limits(self) -> np.ndarray:
        """The largest failure probability that ``min_beta`` allows in the period up to each time."""
        if self.min_beta is None:
            return np.full(len(self.times), np.inf)
        return np.where(self.is_future, scipy.special.ndtr(-self.min_beta) * self.period_lengths, np.inf)

    @property
    def least_probability(self) -> float:
        """A failure probability so small that no decision depends on it."""
        costs = self.unit_costs
        cheapest = costs.inspection or costs.repair / 100 or costs.campaign / 100
        worthless = cheapest / costs.failure if costs.failure else 1
        return float(np.clip(min(worthless, np.min(self.hazard_limits)) / 10, 1e-13, 1e-3))

    @property
    def negligible(self) -> float:
        """The sampling need not serve a period with a smaller probability."""
        return min(self.least_probability / 100, 1e-7)

    @property
    def arguments(self) -> dict[str, Any]:
        """What a plan keeps of the request."""
        plain = (
            "discount_rate",
            "components",
            "needed",
            "shared",
            "time",
            "renewed",
            "reference_period",
            "survived",
        )
        costs = {
            f"{cause}_cost": getattr(self.unit_costs, cause) for cause in ("repair", "failure", "campaign")
        }
        return {"inspection": repr(self.inspection), **costs, **{name: getattr(self, name) for name in plain}}

    @functools.cached_property
    def cohorts(self) -> Cohorts:
        return Cohorts.of(self.times, present_is_new=not self.has_data)


def names(given: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([given] if isinstance(given, str) else given))


def checked(key: Any, request: Request) -> Request:
    """The request with plain numbers, unless it cannot be planned. The model gets the checks of ``lifetime`` later."""
    if not isinstance(request.problem, Problem):
        raise TypeError(f"plan_inspections needs a ruq.Problem, not a {type(request.problem).__name__}.")
    check_request(key, request.problem.replace(observations=()), Auto())
    if request.problem.shape:
        raise ValueError(
            f"The limit state returns a vector of shape {request.problem.shape}, but a component has one. "
            "For the failure of any element use ruq.series(ruq.elements(g))."
        )
    if isinstance(request.problem.model, BlackBox):
        raise ValueError(
            "A plan evaluates the model millions of times, which is too often for a BlackBox. Train a surrogate with "
            "ActiveLearning, and plan on ruq.surrogate(problem, result)."
        )
    checks.check_names(request.problem, request.time, request.renewed)
    _check_inspection(request)
    _check_times(request)
    _check_system(request)
    _check_target(request)
    if doubt := renewal_doubt(request.renewed, request.reference_period, request.times):
        warnings.warn(doubt, EstimateWarning, stacklevel=3)
    return dataclasses.replace(
        request,
        problem=request.problem.replace(observations=tuple(_keeping_shared(request))),
        components=int(request.components),
        needed=int(request.needed),
        min_beta=None if request.min_beta is None else float(request.min_beta),
        survived=None if request.survived is None else float(request.survived),
    )


def _keeping_shared(request: Request) -> Iterator[Observation]:
    """The history, in which a repair of all variables leaves the shared ones as they are."""
    inputs = request.problem.inputs
    own = tuple(name for name in inputs.names if inputs.variables[name].dim and name not in request.shared)
    for event in request.problem.observations:
        if not isinstance(event, Repair):
            yield event
            continue
        for name in set(event.renews or ()).intersection(request.shared):
            raise ValueError(f"{event.description} renews {name!r}, which is shared by all components.")
        yield event.replace(renews=own) if event.renews is None else event


def _check_inspection(request: Request) -> None:
    with explaining("observation"):
        shapes = request.problem.point_shapes()
        jax.eval_shape(functools.partial(signal, as_observation(request.inspection)), shapes)


def _check_times(request: Request) -> None:
    times = request.times
    if not 2 <= len(times) <= _MOST_TIMES:
        raise ValueError(
            f"A plan needs between 2 and {_MOST_TIMES} times, but has {len(times)}. "
            "They are the times at which an inspection is possible, and then the end of the life."
        )
    if times[0] < 0 or times[0] >= 1800:
        raise ValueError(
            f"A repair starts the age again, so times must be ages, but they run from {times[0]:g} to "
            f"{times[-1]:g}. Count them from the start of the life."
        )
    if request.discounts[-1] < 1e-30:
        raise ValueError(
            f"A discount_rate of {request.discount_rate:g} leaves nothing of the costs at time {times[-1]:g}. "
            "It is the rate for one unit of the times, as 0.03 for 3 % a year."
        )
    checks.past_periods(request.survived, times)
    checks.check_time_origin(request.problem, times)
    if not request.is_future[-1] or request.first_step == len(times) - 1:
        raise ValueError(
            f"The data reach to time {request.today:g}, so no time before the last, {times[-1]:g}, is left to plan."
        )
    if request.renewed and request.reference_period is None and len(request.cohorts.ages) > 2:
        raise ValueError(
            "With renewed variables and unevenly spaced times, give reference_period: the length of time whose "
            "maximum they are, as 1 for annual maxima."
        )


def _check_system(request: Request) -> None:
    require_count(request.components, "components")
    require_count(request.needed, "needed")
    if request.needed > request.components:
        raise ValueError(f"needed is {request.needed}, but there are only {request.components} components.")
    inputs = request.problem.inputs
    for name in request.shared:
        if name not in inputs.variables:
            raise ValueError(f"Cannot share {name!r}. {unknown_name_message(name, inputs.names)}")
        if name == request.time or not inputs.variables[name].dim:
            raise ValueError(f"Cannot share {name!r}, which has no randomness of its own.")
        if name in request.renewed:
            raise ValueError(
                f"{name!r} is both shared and renewed. A load that all components meet at once is not supported. "
                "Share a lasting factor of the load, and renew the rest for each component."
            )


def _check_target(request: Request) -> None:
    target = request.min_beta
    if target is None:
        return
    if isinstance(target, bool) or not isinstance(target, numbers.Real) or not 0 < target <= 7:
        raise ValueError(
            f"min_beta must be a reliability index between 0 and 7, such as 3.7, not {target!r}."
        )
    for step in np.flatnonzero(request.is_future & (request.period_lengths > 1 + _ROUNDING)):
        raise ValueError(
            f"min_beta is an annual index, so times must be in years and at most 1 apart, from the start of the "
            f"life. But the period up to {request.times[step]:g} has the length {request.period_lengths[step]:g}."
        )
