"""``Plan``: a policy, its cost, and its schedule."""

import math
from typing import Any

import numpy as np
import scipy

from ruq_jax.planning import wording
from ruq_jax.planning.policy import Policy
from ruq_jax.planning.schedule import Action
from ruq_jax.results.conflicts import Conflict, with_conflicts
from ruq_jax.results.status import Status
from ruq_jax.tree import Node, require_fraction


class Plan(Node):
    """What ``plan_inspections`` returns. It prints as a schedule with the response to each finding.

    All costs are expected present values at time 0, of what happens after ``today``.

    Attributes:
        cost: That of following ``policy``, from lives that took no part in choosing it.
        standard_error: Its sampling error. See also ``interval``.
        costs: Its parts: ``"inspection"``, ``"campaign"``, ``"repair"`` and ``"failure"``.
        baseline: The cost of the best periodic rule, or of doing nothing if that is cheaper. It is infinite if no
            such rule keeps ``min_beta``.
        baseline_rule: That rule in words.
        policy: What an owner follows; see the guide.
        schedule: What the policy does while nothing is found, and while each reading is the median of those
            expected. Each entry has a ``time``, the components to ``inspect`` and to ``repair``, and ``findings``.
        times: The times, as floats.
        hazard: Along that schedule, the probability that the system fails in the period up to each time, given the
            findings and its survival so far. It is NaN up to ``today``.
        today: The latest time in the problem's data, or None.
        min_beta: The target, or None.
        missed_share: The share of the lives in which the annual index ever falls more than 0.05 below it. It is NaN
            without a target, and with shared variables.
        arguments: The other arguments of ``plan_inspections``, with the inspection as text.
        doubts: The reasons why the plan is not ``ok``.
        conflicts: The data that conflict with the model.
        calls: The evaluations of the model at one time.
        on_surrogate: Whether the model was a surrogate, whose own error the interval leaves out.

    Example:
        >>> inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0})
        >>> problem = ruq.Problem(inputs, lambda x: 10 - x["rate"] * x["t"])
        >>> gauge = ruq.Inspection("rate", cost=1, std=0.1)
        >>> plan = ruq.plan_inspections(
        ...     jax.random.key(0), problem, range(1, 9), inspection=gauge, repair_cost=20, failure_cost=1000
        ... )
        >>> plan.ok, plan.cost < plan.baseline, list(plan.costs)
        (True, True, ['inspection', 'campaign', 'repair', 'failure'])
    """

    static_fields = (
        "baseline_rule",
        "schedule",
        "today",
        "min_beta",
        "arguments",
        "doubts",
        "conflicts",
        "on_surrogate",
        "is_detection",
    )

    cost: float
    standard_error: float
    batches: int  # The independent estimates behind the standard error.
    costs: dict[str, float]
    baseline: float
    baseline_rule: str
    policy: Policy
    schedule: tuple[Action, ...]
    times: np.ndarray
    hazard: np.ndarray
    today: float | None
    min_beta: float | None
    missed_share: float
    arguments: dict[str, Any]
    is_detection: bool
    observation_count: int
    doubts: tuple[str, ...]
    conflicts: tuple[Conflict, ...]
    calls: int
    on_surrogate: bool
    key_data: np.ndarray

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    @property
    def time(self) -> str:
        """The name of the input that is the age."""
        return self.arguments["time"]

    @property
    def renewed(self) -> tuple[str, ...]:
        """The variables that are drawn afresh for each period."""
        return self.arguments["renewed"]

    @property
    def reference_period(self) -> float | None:
        """The length of time whose maximum they are, if that was stated."""
        return self.arguments["reference_period"]

    @property
    def ok(self) -> bool:
        """Whether the cost is precise, nothing casts doubt on it, and any target is kept."""
        return not self.doubts

    @property
    def message(self) -> str:
        """Each reason why the plan is not ok, and any data that conflict with the model."""
        return with_conflicts("\n".join(self.doubts) or Status.OK.message, self.conflicts)

    @property
    def saving(self) -> float:
        """The share of ``baseline`` that the plan saves, or NaN if there is none."""
        if not math.isfinite(self.baseline):
            return math.nan
        return 1 - self.cost / self.baseline if self.baseline else 0.0

    @property
    def beta(self) -> np.ndarray:
        """The reliability index of ``hazard``. For yearly times it is the annual one."""
        return -scipy.special.ndtri(self.hazard)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval ``(low, high)`` of the expected cost. One life may cost far more or less.

        Args:
            level: The share of runs in which the interval holds the true expected cost of the policy.
        """
        require_fraction(level, "level")
        half_width = float(scipy.special.stdtrit(self.batches - 1, (1 + level) / 2)) * self.standard_error
        return max(self.cost - half_width, 0.0), self.cost + half_width

    def __repr__(self) -> str:
        return wording.printout(self)
