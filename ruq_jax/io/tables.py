"""Results as tables: CSV files and pandas."""

import csv
import io
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ruq_jax.atomic import replacing
from ruq_jax.io.files import as_path
from ruq_jax.planning.result import Plan
from ruq_jax.problem.places import axis_names
from ruq_jax.results.design_values import DesignValues, design_value_columns
from ruq_jax.results.result import Result, Samples
from ruq_jax.results.status import Status
from ruq_jax.results.text import status_name
from ruq_jax.studies.calibration import Calibration
from ruq_jax.studies.comparison import MEASURES, Comparison
from ruq_jax.studies.conditioning.result import Conditional
from ruq_jax.studies.design import Design
from ruq_jax.studies.sensitivity import Sensitivity
from ruq_jax.studies.service_life.result import Lifetime
from ruq_jax.studies.study import Study
from ruq_jax.studies.tails.curve import Exceedance, decade_columns
from ruq_jax.tree import leaves_by_name

Columns = dict[str, np.ndarray]

_ROWS_AT_ONCE = 10_000
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def save_csv(path: str | os.PathLike[str], results: Any) -> None:
    """Write the table of ``to_pandas`` as CSV, in UTF-8 with a byte-order mark and with all digits.

    A name that a spreadsheet would take for a formula gets an apostrophe in front.

    Args:
        path: The file.
        results: Anything that ``to_pandas`` takes.

    Example:
        >>> prior = ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem)
        >>> ruq.save_csv("prior.csv", prior)
    """
    target = as_path(path, "save_csv")
    table = columns(results)
    with replacing(target) as file:
        text = io.TextIOWrapper(file, encoding="utf-8-sig", newline="")  # type: ignore[type-var]
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_as_text, table))
        for start in range(0, len(next(iter(table.values()))), _ROWS_AT_ONCE):
            parts = [_cells(column[start : start + _ROWS_AT_ONCE]) for column in table.values()]
            writer.writerows(zip(*parts, strict=True))
        text.detach()


def to_pandas(results: Any) -> Any:
    """A ``DataFrame`` with a row for each run and limit state, compared pair, conditional draw, time, or sample.

    Args:
        results: A ``Result``, a ``Study``, the result of ``compare``, ``conditional``, ``sensitivity``, ``design``,
            ``lifetime``, ``exceedance``, ``plan_inspections`` or ``design_values``, a result's ``failure_samples`` or
            ``posterior_samples``, or a dict of these, whose keys fill the column ``label``.

    Example:
        >>> prior = ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem)
        >>> ruq.to_pandas({"prior": prior})[["label", "status"]].values.tolist()
        [['prior', 'ok']]
    """
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install pandas.") from None
    return pandas.DataFrame(columns(results))


def _as_text(name: str) -> str:
    return f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) or name[:1] in ("\t", "\r") else name


def _cells(column: np.ndarray) -> list[Any]:
    return list(map(_as_text, column.tolist())) if column.dtype.kind in "OU" else column.tolist()


def columns(results: Any) -> Columns:
    if isinstance(results, Study | Result):
        return _result_columns(results.results if isinstance(results, Study) else results)
    if isinstance(results, Comparison):
        return _comparison_columns(results)
    if isinstance(results, Conditional):
        return _conditional_columns(results)
    if isinstance(results, Sensitivity):
        return _sensitivity_columns(results)
    if isinstance(results, Lifetime):
        return _lifetime_columns(results)
    if isinstance(results, Exceedance):
        return _exceedance_columns(results)
    if isinstance(results, Plan):
        return _plan_columns(results)
    if isinstance(results, Design):
        return _design_columns(results)
    if isinstance(results, Calibration):
        return _calibration_columns(results)
    if isinstance(results, DesignValues):
        return design_value_columns(results)
    if isinstance(results, Samples):
        return _sample_columns(results)
    if isinstance(results, Mapping) and results:
        return _labelled_columns(results)
    hint = " Samples are kept only with keep_samples=True." if results is None else ""
    raise TypeError(
        "A table is made from a Result, a Study, the result of compare, conditional, sensitivity, design, lifetime, "
        "calibrate, exceedance, plan_inspections or design_values, samples, or a dict of these, "
        f"not from a {type(results).__name__}.{hint}"
    )


def _status_names(codes: Any) -> np.ndarray:
    return np.array([status_name(code) for code in range(max(Status) + 1)], object)[np.asarray(codes)]


def _element_columns(result: Result | Lifetime, shape: tuple[int, ...]) -> Columns:
    """What tells the limit states apart, which lie along the last axis."""
    table = {"element": np.arange(shape[-1])}
    if result.names is not None:
        table["name"] = np.array(result.names, object)
    if result.places is not None:
        table |= dict(zip(axis_names(result.places.shape[1]), result.places.T, strict=True))
    return {name: np.broadcast_to(column, shape) for name, column in table.items()}


def _result_columns(result: Result) -> Columns:
    shape = np.shape(result.log_pf)
    run_shape = np.shape(result.calls)

    def for_each_element(value: Any) -> np.ndarray:
        return np.broadcast_to(np.reshape(value, run_shape + (1,) * (len(shape) - len(run_shape))), shape)

    table: dict[str, Any] = {}
    if run_shape:
        table["run"] = for_each_element(np.arange(np.prod(run_shape)))
    if len(shape) > len(run_shape):
        table |= _element_columns(result, shape)
    low, high = np.exp(np.asarray(result.log_interval(), np.float64))
    table |= {"pf": np.exp(np.asarray(result.log_pf, np.float64)), "low": low, "high": high}
    table |= {"cov": result.cov, "beta": result.beta, "log_pf": result.log_pf}
    for name in ("log_evidence", "calls", "gradient_calls", "invalid_calls"):
        table[name] = for_each_element(getattr(result, name))
    table["status"] = _status_names(result.status)
    return {name: np.ravel(column) for name, column in table.items()}


def _comparison_columns(comparison: Comparison) -> Columns:
    pairs = list(comparison)
    rows = [comparison.measures(*pair) for pair in pairs]
    table = dict(zip(("problem", "method"), np.array(pairs, object).T, strict=True))
    table["runs"] = np.array([len(comparison[pair]) for pair in pairs])
    for name in MEASURES:
        table[name], table[f"{name}_error"] = np.array([row[name] for row in rows]).T
    return table


def variable_columns(values: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """The label and the column of each scalar, and of each element of a vector, from one point a row."""
    for name, value in values.items():
        array = np.asarray(value)
        for index, column in enumerate(array.reshape(len(array), np.prod(array.shape[1:], dtype=int)).T):
            yield f"{name}[{index}]" if array.ndim > 1 else name, column


def _with_variables(values: Mapping[str, Any], table: Columns) -> Columns:
    """A column for each variable or element before those of ``table``, which keep their names in a clash."""
    variables: Columns = {}
    for label, column in variable_columns(values):
        while label in table or label in variables:
            label += "_"
        variables[label] = column
    return variables | table


def _conditional_columns(study: Conditional) -> Columns:
    low, high = study.interval()
    table = {"pf": study.pf, "low": low, "high": high, "cov": study.cov, "beta": study.beta}
    table |= {"log_pf": study.log_pf, "weight": study.weights, "calls": study.draw_calls}
    return _with_variables(study.values, table | {"status": _status_names(study.status)})


def _sensitivity_columns(found: Sensitivity) -> Columns:
    """One long table, since parameters and variables have different measures."""
    elasticity_errors = {
        name: error * np.abs(found.parameters[name]) for name, error in found.standard_errors.items()
    }
    measures = {
        "derivative": (found.derivatives, found.standard_errors),
        "elasticity": (found.elasticities, elasticity_errors),
        "sobol": (found.sobol, found.sobol_errors),
        "information": (found.information, found.information_errors),
        "total_effect": (found.total_effects or {}, found.total_effect_errors or {}),
    }
    rows = [
        (measure, f"{name}[{index}]" if np.ndim(values[name]) else name, float(value), float(error))
        for measure, (values, errors) in measures.items()
        for name in values
        for index, (value, error) in enumerate(
            zip(np.ravel(values[name]), np.ravel(errors[name]), strict=True)
        )
    ]
    names = ("measure", "name", "value", "standard_error")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def _design_columns(found: Design) -> Columns:
    """The parameters and the cost, beside the estimate for each limit state."""
    table = _result_columns(found.result)
    count = len(table["pf"])
    return _with_variables(_repeated(found.parameters, count), {"cost": np.full(count, found.cost)} | table)


def _calibration_columns(found: Calibration) -> Columns:
    """The factors, beside the reliability of each case."""
    table = found.case_columns() | {"status": _status_names(found.statuses)}
    return _with_variables(_repeated(found.factors, len(found.beta)), table)


def _repeated(parameters: Any, count: int) -> Columns:
    return {name: np.array([leaf] * count) for name, leaf in leaves_by_name(parameters).items()}


def _lifetime_columns(life: Lifetime) -> Columns:
    shape = life.cumulative.log_pf.shape
    table = {"time": np.broadcast_to(life.times, shape[::-1]).T}
    if life.shape:
        table |= _element_columns(life, shape)
    for name, curve in life.curves.items():
        low, high = curve.interval()
        statuses = np.where(curve.negligible, "negligible", _status_names(curve.status))
        own = {
            "pf": curve.pf,
            "low": low,
            "high": high,
            "cov": curve.cov,
            "beta": curve.beta,
            "status": statuses,
        }
        table |= {f"{name}_{column}": values for column, values in own.items()}
    return {name: np.ravel(column) for name, column in table.items()}


def _exceedance_columns(curve: Exceedance) -> Columns:
    table = decade_columns(curve)
    return table | {"status": _status_names(np.full(len(table["level"]), curve.status))}


def _plan_columns(plan: Plan) -> Columns:
    """The schedule, with the number of components that are inspected and repaired at each time."""
    counts = {entry.time: (len(entry.inspect), len(entry.repair)) for entry in plan.schedule}
    inspections, repairs = np.array([counts.get(time, (0, 0)) for time in plan.times.tolist()]).T
    table = {"time": plan.times, "inspections": inspections, "repairs": repairs}
    return table | {"hazard": plan.hazard, "beta": plan.beta}


def _sample_columns(samples: Samples) -> Columns:
    log_weights = np.asarray(samples.log_weights, np.float64)
    if log_weights.ndim > 1:
        raise ValueError("These are the samples of several runs or limit states; select one first.")
    kept = log_weights > -np.inf
    values = {name: np.asarray(value)[kept] for name, value in samples.values.items()}
    return _with_variables(values, {"weight": np.exp(log_weights[kept])})


def _labelled_columns(results: Mapping[Any, Any]) -> Columns:
    tables = [columns(item) for item in results.values()]
    if any(table.keys() != tables[0].keys() or "label" in table for table in tables):
        raise ValueError("The items of a dict must give the same columns, none of them named label.")
    lengths = [len(next(iter(table.values()))) for table in tables]
    labels = np.repeat(np.array(list(map(str, results)), object), lengths)
    return {"label": labels} | {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
