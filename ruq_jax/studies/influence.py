"""A ranking of the variables by their influence on failure, from what a result holds and without model calls."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ruq_jax.compilation.options import library_settings
from ruq_jax.inputs.variable import Constant
from ruq_jax.problem.problem import Problem
from ruq_jax.results.result import Result, Samples
from ruq_jax.results.status import Status
from ruq_jax.studies.importance import importance
from ruq_jax.studies.sensitivity import element_rows

# With fewer effective points the cross-validated histograms of ``importance`` are mostly empty.
_FEWEST_POINTS = 32
_ERRORS_IN_INTERVAL = 2.13  # Student's t, for errors from 16 folds.
_SMALLEST_INFLUENCE = 0.03


class Influence(NamedTuple):
    """Numbers from 0 to 1 by the label of a variable, the largest first.

    Attributes:
        values: The value of information, as ``sensitivity`` gives it, or else FORM's importance factors.
        errors: The standard errors of the former. They are 0 for the latter, which come from no samples.
        from_samples: Whether they are the former.
    """

    values: dict[str, float]
    errors: dict[str, float]
    from_samples: bool

    def interval(self, label: str) -> tuple[float, float]:
        """The 95 % interval of one value."""
        value, margin = self.values[label], _ERRORS_IN_INTERVAL * self.errors[label]
        return max(value - margin, 0), min(value + margin, 1)

    def significant(self) -> list[str]:
        """The labels of the variables that surely have an influence worth showing, the largest first."""
        return [label for label in self.values if self.interval(label)[0] >= _SMALLEST_INFLUENCE]


def influence(result: Result, problem: Problem) -> Influence | None:
    """The ranking for one limit state, or None if the result has too few samples or a status that spoils them.

    ``problem`` may have further observations after those of the result.
    """
    if int(result.status) not in (Status.OK, Status.TARGET_NOT_REACHED):
        return None
    problem = problem.replace(observations=problem.observations[: result.observation_count])
    from_samples = has_enough_samples(result)
    by_name: Any
    if from_samples:
        with library_settings():
            found = importance(jax.random.key(0), problem, result, None)
        by_name, errors = found.information, found.information_errors
    elif (by_name := result.details.get("importance")) is not None:
        errors = {name: np.zeros(np.shape(own)) for name, own in by_name.items()}
    else:
        return None
    variables = problem.inputs.variables
    varying = {
        name: np.asarray(own) for name, own in by_name.items() if not isinstance(variables[name], Constant)
    }
    rows = sorted(
        (row for row in element_rows(varying, errors) if np.isfinite(row[1])), key=lambda row: -row[1]
    )
    return Influence({row[0]: row[1] for row in rows}, {row[0]: row[2] for row in rows}, from_samples)


def has_enough_samples(result: Result) -> bool:
    """Of failure, and with data also of the posterior."""
    has_reference = not result.observation_count or _has_enough(result.posterior_samples)
    return _has_enough(result.failure_samples) and has_reference


def _has_enough(samples: Samples | None) -> bool:
    if samples is None:
        return False
    squares = np.sum(np.exp(2 * np.asarray(samples.log_weights, np.float64)))
    return bool(0 < squares <= 1 / _FEWEST_POINTS)
