"""The report's α values: at the design point where that can be had, and else from the samples of failure."""

import warnings
from typing import Any

import jax
import numpy as np

from ruq_jax.compilation.options import library_settings
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.problem.problem import Problem
from ruq_jax.report.blocks import Block, Cell, Paragraph, Table, number, significant
from ruq_jax.report.particulars import Particulars
from ruq_jax.results.design_values import DesignValues, design_value_columns
from ruq_jax.results.result import Result
from ruq_jax.results.status import EstimateWarning
from ruq_jax.results.text import status_name
from ruq_jax.studies.design_values import design_values
from ruq_jax.studies.importance import sampled_alphas
from ruq_jax.studies.influence import has_enough_samples
from ruq_jax.studies.sensitivity import element_rows

_VARIABLES_LISTED = 20
_MOST_VARIABLES_SEARCHED = 200
_SIGNS = "α is positive where failure comes with low values, as for a resistance in EN 1990."


def alphas(
    result: Result, whole: Result, problem: Problem, without_solver: Problem | None, particulars: Particulars
) -> list[Block]:
    """``result`` is one limit state of ``whole``. A design point is searched for only in ``without_solver``."""
    if not result.ok:
        return [Paragraph(f'There are no α values, because the status is "{status_name(result.status)}".')]
    found = _design_point(whole, without_solver)
    if isinstance(found, DesignValues):
        return [_at_design_point(found, problem, particulars)]
    if has_enough_samples(result):
        return [_from_samples(result, problem, particulars, found)]
    if "design_betas" in result.details and not np.ndim(whole.log_pf):
        return [_of_form(result, problem, particulars)]
    return [
        Paragraph(
            f"There are no α values. {found} They can also come from an estimate with keep_samples=True."
        )
    ]


def _design_point(result: Result, problem: Problem | None) -> DesignValues | str:
    """The design values, or why there are none."""
    if problem is None:
        return "A search for the design point would need further calls of the solver."
    if problem.inputs.dim > _MOST_VARIABLES_SEARCHED:
        return f"The design point of more than {_MOST_VARIABLES_SEARCHED} variables is not searched for."
    try:
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):
            found = design_values(problem, result)
    except ValueError as refusal:
        return str(refusal)
    return found if found.ok else "The search found no design point that stands for this problem."


def _largest(rows: list[Any], alpha: Any) -> tuple[list[Any], str]:
    """The rows with the largest |α|, in that order, and a note if there are more."""
    order = np.argsort(-np.abs(alpha), kind="stable")[:_VARIABLES_LISTED]
    more = f" These are the largest {len(order)} of {len(rows):,}." if len(order) < len(rows) else ""
    return [rows[index] for index in order], more


def _alpha(value: float) -> Cell:
    return number(f"{value:+z.2f}" if np.isfinite(value) else "")


def _at_design_point(found: DesignValues, problem: Problem, particulars: Particulars) -> Table:
    columns = design_value_columns(found)
    rows: list[Any] = [
        [particulars.with_unit(name), role, number(significant(value, 5)), _alpha(alpha)]
        for name, role, value, alpha in zip(
            *map(columns.get, ("name", "role", "design_value", "alpha")), strict=True
        )  # type: ignore[call-overload]
    ]
    rows, more = _largest(rows, columns["alpha"])
    where = " on the surrogate" if found.on_surrogate else ""
    note = f"The most probable failure{where}, with β = {found.beta:.2f} against the estimate's "
    note += f"{found.result_beta:.2f}. {_SIGNS}"
    if len(found.mode_betas) > 1:
        note += f" It is one of {len(found.mode_betas)} design points."
    if problem.observations:
        note += " With data, the squares need not add up to 1."
    return Table(["Variable", "Role", "Design value", "α"], rows, note + more)


def _from_samples(result: Result, problem: Problem, particulars: Particulars, cause: str) -> Table:
    assert result.failure_samples is not None
    with library_settings():
        by_name = sampled_alphas(jax.random.key(0), problem, result)
    weights = np.exp(np.asarray(result.failure_samples.log_weights, np.float64))
    means = {
        name: np.tensordot(weights[weights > 0], np.asarray(values)[weights > 0], 1)
        for name, values in result.failure_samples.values.items()
    }
    found = element_rows({name: by_name[name] for name in means}, means)
    rows: list[Any] = [
        [particulars.with_unit(name), number(significant(mean, 4)), _alpha(alpha)]
        for name, alpha, mean in found
    ]
    rows, more = _largest(rows, [alpha for _, alpha, _ in found])
    note = (
        f"{cause} So these α values are from the mean of the failure samples. They are those of the design point if "
        f"the limit state is a plane, and an average if there are several failure modes. {_SIGNS}"
    )
    return Table(["Variable", "Mean at failure", "α"], rows, note + more)


def _of_form(result: Result, problem: Problem, particulars: Particulars) -> Table:
    """FORM has kept its design point x. Without data, a marginal's α follows from x = F⁻¹(Φ(-α β))."""
    beta = float(result.details["design_betas"][0])
    values = {name: np.asarray(rows[0]) for name, rows in result.details["design_points"].items()}
    by_name = {name: np.full(value.shape, np.nan) for name, value in values.items()}
    for name, value in values.items():
        variable = problem.inputs.variables[name]
        if isinstance(variable, Marginal) and not problem.observations and beta:
            by_name[name] = -np.asarray(variable.prepared().to_standard(value)) / beta
    found = element_rows(by_name, values)
    rows: list[Any] = [
        [particulars.with_unit(name), number(significant(value, 5)), _alpha(alpha)]
        for name, alpha, value in found
    ]
    rows, more = _largest(rows, [alpha for _, alpha, _ in found])
    note = f"The most probable failure, with β = {beta:.2f}. {_SIGNS}"
    if any(np.isnan(alpha) for _, alpha, _ in found):
        note += " ruq.design_values gives those that are missing, for further calls of the solver."
    return Table(["Variable", "Design value", "α"], rows, note + more)
