"""``Calibration``: the factors that ``calibrate`` found, and the reliability that they give each case."""

from typing import Any

import numpy as np

from ruq_jax.results.status import Status
from ruq_jax.results.text import table
from ruq_jax.studies.sensitivity import element_rows
from ruq_jax.tree import Node, leaves_by_name

_CASES_SHOWN = 20


class Calibration(Node):
    """What ``calibrate`` found. It prints as two tables.

    Attributes:
        factors: The factors, with the structure of the start.
        standard_errors: Their sampling errors, likewise. ``FORM`` has none, and its own error is not included.
        beta: The reliability index of each case, from a fresh estimate with these factors.
        beta_errors: Its standard errors.
        start_beta: The index of each case with the factors of the start.
        target_beta: The target of each case.
        weights: The weight of each case. They add up to 1.
        statuses: For each case, the number of a ``Status``: the first of its last estimates that was not ok, or 0.
        converged: Whether the steps came to be no longer than their sampling error.

    Example:
        >>> def build(factor, load):
        ...     inputs = ruq.Inputs({"S": ruq.Normal(mean=load, std=1), "R": factor * load})
        ...     return ruq.Problem(inputs, lambda x: x["R"] - x["S"])
        >>> method = ruq.MonteCarlo(samples=8192)
        >>> found = ruq.calibrate(jax.random.key(0), build, 1.5, [1.0, 2.0], target_beta=1.0, method=method)
        >>> found.ok, found.beta.round(1).tolist()
        (True, [0.6, 1.2])
    """

    factors: Any
    standard_errors: Any
    beta: np.ndarray
    beta_errors: np.ndarray
    start_beta: np.ndarray
    target_beta: np.ndarray
    weights: np.ndarray
    statuses: np.ndarray
    converged: np.ndarray

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    @property
    def ok(self) -> bool:
        """Whether the search has converged, and all estimates behind the factors were ok."""
        return bool(self.converged and np.all(self.statuses == Status.OK))

    @property
    def message(self) -> str:
        """How the search ended, and the remedy."""
        if np.any(self.statuses != Status.OK):
            case = int(np.argmax(self.statuses != Status.OK))
            cause = Status(int(self.statuses[case])).message
            return f"An estimate for case {case}, counted from 0, was not ok. {cause}"
        if not self.converged:
            return "The factors were still moving at the last step. Start again from these, or use fewer factors."
        return "The factors have converged."

    def case_columns(self) -> dict[str, np.ndarray]:
        """A table with a row for each case."""
        names = ("weights", "target_beta", "start_beta", "beta", "beta_errors")
        return {"case": np.arange(len(self.beta))} | {name.rstrip("s"): getattr(self, name) for name in names}

    def __repr__(self) -> str:
        factors = [
            (name, f"{value:.4f}", f"{error:.4f}")
            for name, value, error in element_rows(*map(leaves_by_name, (self.factors, self.standard_errors)))
        ]
        cases = [
            (str(case), *(f"{number:.3f}" for number in numbers))
            for case, *numbers in zip(*self.case_columns().values(), strict=True)
        ]
        more = f"\n... {len(cases) - _CASES_SHOWN:,} more" if len(cases) > _CASES_SHOWN else ""
        header = ("case", "weight", "target", "beta at the start", "beta", "error")
        blocks = (
            table([("factor", "value", "error"), *factors]),
            table([header, *cases[:_CASES_SHOWN]]) + more,
        )
        return "\n\n".join([*blocks, self.message])
