"""The results and the problem that a report describes, checked against each other."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ruq_jax.inputs.variable import split_element
from ruq_jax.planning.result import Plan
from ruq_jax.plots.summary import has_posterior
from ruq_jax.problem.observations import Observation
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import repairs_among
from ruq_jax.problem.timed import depending_on
from ruq_jax.report.conclusion import CURVE_MEANINGS, governing_element
from ruq_jax.report.particulars import Particulars
from ruq_jax.results.printout import TRAINING_COUNT
from ruq_jax.results.result import Result, Samples
from ruq_jax.results.target import target_probability
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.studies.service_life.result import Lifetime
from ruq_jax.surrogates.model import surrogate
from ruq_jax.tree import is_traced


@dataclasses.dataclass(frozen=True)
class Assessment:
    """Stages that are all a ``Result`` or all a ``Lifetime``, or one ``Plan``. The last belongs to ``problem``."""

    stages: dict[str, Any]
    problem: Problem
    target_beta: float | None = None
    curve: str = "hazard"
    particulars: Particulars = Particulars()

    @classmethod
    def of(cls, results: Any, problem: Any, target_beta: float | None, curve: str) -> "Assessment":
        _check_problem(problem)
        if target_beta is not None:
            target_probability(target_beta)
        if curve not in CURVE_MEANINGS:
            raise ValueError(f"curve must be one of {', '.join(map(repr, CURVE_MEANINGS))}, not {curve!r}.")
        if isinstance(results, Plan):
            _check_plan(results, problem, target_beta)
            return cls({"plan": results}, problem)
        if not isinstance(results, Mapping):
            results = {"with the data" if problem.observations else "prior": results}
        stages = {str(label): result for label, result in results.items()}
        if len(stages) < len(results):
            raise ValueError(f"The labels of the stages must differ as text, but are {list(results)}.")
        _check_kinds(list(stages.values()))
        _check_observation_counts(stages, problem)
        for label, result in stages.items():
            _check_belongs(label, result, problem)
        return cls(stages, problem, target_beta, curve)

    @classmethod
    def of_curves(cls, curves: dict[str, Any], problem: Any, target_beta: float | None) -> "Assessment":
        """With exceedance curves as the stages, for the sections on the inputs and the data."""
        _check_problem(problem)
        if target_beta is not None:
            raise ValueError(
                "An exceedance curve has no limit state to compare with target_beta. Give a Result beside it, as in "
                '{"estimate": result, "curve": curve}.'
            )
        _check_observation_counts(curves, problem)
        return cls(curves, problem)

    @property
    def last(self) -> Any:
        return list(self.stages.values())[-1]

    @property
    def is_over_time(self) -> bool:
        return isinstance(self.last, Lifetime | Plan)

    def with_particulars(self, particulars: Particulars) -> "Assessment":
        if self.is_over_time and (particulars.renewed or particulars.reference_period is not None):
            raise ValueError(
                f"A {type(self.last).__name__} has its own renewed and reference_period. Leave them out of the report."
            )
        return dataclasses.replace(self, particulars=particulars)

    @property
    def observations(self) -> list[Observation]:
        """As they were given, before any coordinates were resolved."""
        return [one.as_given or one for one in self.problem.observations]

    @property
    def has_repairs(self) -> bool:
        return bool(repairs_among(self.problem.observations))

    @property
    def time_name(self) -> str | None:
        """The input that is the time, if the analysis or the data have times and there is one."""
        if self.is_over_time:
            return self.last.time
        timed = [one for one in self.observations if one.time is not None]
        try:
            return self.problem.time_input(timed[0]) if timed else None
        except ValueError:  # Readings of what does not change need no such input.
            return None

    @property
    def renewed(self) -> tuple[str, ...]:
        """The variables that are drawn afresh for each period."""
        return self.last.renewed if self.is_over_time else self.particulars.renewed

    @functools.cached_property
    def _changing_with_renewal(self) -> set[Any]:
        names = self.problem.inputs.names
        if not self.renewed:
            return set()
        # Any name serves as the time here, and the model plays no part.
        return depending_on(self.problem.replace(model=None), names, self.renewed[0], self.renewed)

    def is_renewed(self, label: str) -> bool:
        """Whether a variable or element is renewed, or depends on one that is. Nobody can learn its next value."""
        name = label if label in self.problem.inputs.names else split_element(label)[0]
        return name in self._changing_with_renewal

    @property
    def posterior(self) -> Samples | None:
        """The last stage's samples of it, if it has usable ones."""
        is_kept = isinstance(self.last, Result | Lifetime) and has_posterior(self.last)
        return self.last.posterior_samples if is_kept else None

    @functools.cached_property
    def without_solver(self) -> Problem | None:
        """What a report may evaluate: the problem, or for a ``BlackBox`` the last stage's surrogate, or else None."""
        if not isinstance(self.problem.model, BlackBox):
            return self.problem
        try:
            return surrogate(self.problem, self.last) if is_learnt(self.last) else None
        except ValueError:  # Too few of the calls succeeded, or a crash counts as a collapse.
            return None

    def at_governing_elements(self) -> "Assessment":
        """Over time, each stage with only the limit state that decides its conclusion."""
        if not (isinstance(self.last, Lifetime) and self.last.shape):
            return self
        stages = {
            label: life[governing_element(life, self.target_beta, self.curve)]
            for label, life in self.stages.items()
        }
        return dataclasses.replace(self, stages=stages)


def is_learnt(stage: Any) -> bool:
    """Whether it is the result of a run that learnt a surrogate."""
    return isinstance(stage, Result) and TRAINING_COUNT in stage.details


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"A report needs the ruq.Problem after the results, not a {type(problem).__name__}.")


def _check_plan(plan: Plan, problem: Problem, target_beta: float | None) -> None:
    if target_beta is not None:
        raise ValueError(
            "A plan has its own target, min_beta. To compare a lifetime with target_beta on the same page, pass that "
            "as the results, and the plan as plan=."
        )
    if plan.observation_count != len(problem.observations):
        raise ValueError(
            f"The plan has {plan.observation_count} observations, but the problem has {len(problem.observations)}."
        )
    _check_belongs("plan", plan, problem)


def _check_kinds(results: list[Any]) -> None:
    kinds = {type(result) for result in results}
    if kinds not in ({Result}, {Lifetime}):
        given = ", ".join(sorted(kind.__name__ for kind in kinds)) or "an empty dict"
        raise TypeError(
            f"A report takes a Result or a Lifetime, a dict of one of these by stage, or a Plan, not {given}."
        )
    if is_traced(results):
        raise TypeError("A report cannot be written under jit, vmap or grad. Return the result first.")
    if any(np.ndim(result.calls) for result in results):
        raise ValueError("A report takes one run for each stage, not a batch. Select one.")


def _check_observation_counts(stages: Mapping[str, Any], problem: Problem) -> None:
    """A report must not list data that its conclusion has not used."""
    counts = [result.observation_count for result in stages.values()]
    if counts[-1] != len(problem.observations):
        raise ValueError(
            f"The last stage, {list(stages)[-1]!r}, has {counts[-1]} observations, but the problem has "
            f"{len(problem.observations)}. Give the stages in order, and the problem of the last one."
        )
    if counts != sorted(counts):
        raise ValueError(f"The stages must be in order, but have {counts} observations.")


def _check_belongs(label: str, result: Result | Lifetime | Plan, problem: Problem) -> None:
    """A result does not hold its problem, so only the names and the shapes can be compared."""
    inputs = problem.inputs
    if isinstance(result, Lifetime | Plan):
        shape = result.shape if isinstance(result, Lifetime) else ()
        fits = shape == problem.shape and {result.time, *result.renewed} <= set(inputs.names)
    else:
        random = {name: inputs.variables[name].shape for name in inputs.names if inputs.variables[name].dim}
        fits = (
            random == {name: np.shape(value) for name, value in result.invalid_point.items()}
            and np.shape(result.log_pf) == problem.shape
            and result.names == problem.limit_state_names()
        )
    if not fits:
        raise ValueError(f"The result {label!r} is from a problem with other variables or limit states.")
