"""Results as strict JSON, in which a number that is not finite is null."""

import dataclasses
import math
from typing import Any

import numpy as np

from ruq_jax.io.tables import columns
from ruq_jax.planning.result import Plan
from ruq_jax.results.design_values import DesignValues
from ruq_jax.results.result import Result, Samples
from ruq_jax.results.text import status_name
from ruq_jax.studies.compare import trouble
from ruq_jax.studies.comparison import Comparison
from ruq_jax.studies.conditioning.result import Conditional
from ruq_jax.studies.design import Design
from ruq_jax.studies.sensitivity import Sensitivity
from ruq_jax.studies.service_life.result import Lifetime
from ruq_jax.studies.study import Study


def plain(value: Any) -> Any:
    """Nested lists, dicts and scalars from arrays and settings."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"name": type(value).__name__, "settings": plain(fields)}
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else repr(value)


def succeeded(result: Result | Lifetime) -> bool:
    return result.ok if isinstance(result, Lifetime) else bool(np.all(np.asarray(result.status) == 0))


def _conflict_records(result: Result | Lifetime | Plan) -> list[dict[str, Any]]:
    return [conflict._asdict() | {"message": conflict.message} for conflict in result.conflicts]


def run_record(result: Result | Lifetime) -> dict[str, Any]:
    return _lifetime_record(result) if isinstance(result, Lifetime) else _result_record(result)


def _lifetime_record(life: Lifetime) -> dict[str, Any]:
    names: tuple[str, ...] = ("time", "times", "renewed", "reference_period", "survived")
    names += ("log_evidence", "histories", "calls", "invalid_calls")
    curves = {
        name: {
            "pf": curve.pf,
            "interval": curve.interval(),
            "beta": curve.beta,
            "cov": curve.cov,
            "status": np.vectorize(status_name)(curve.status),
            "negligible": curve.negligible,
        }
        for name, curve in life.curves.items()
    }
    return {
        "ok": life.ok,
        "message": life.message,
        **{name: getattr(life, name) for name in names},
        **({"invalid_point": life.invalid_point} if life.invalid_calls else {}),
        **({"names": life.names, "places": life.places} if life.shape else {}),
        **curves,
        "conflicts": _conflict_records(life),
        "observations": life.observation_count,
        "method": life.method,
    }


def _result_record(result: Result) -> dict[str, Any]:
    names = ("log_pf", "beta", "cov", "log_evidence", "calls", "gradient_calls", "invalid_calls")
    invalid = (
        {"bounds": result.bounds, "invalid_point": result.invalid_point}
        if np.any(result.invalid_calls)
        else {}
    )
    return {
        "ok": succeeded(result),
        "status": np.vectorize(status_name)(np.asarray(result.status)),
        "message": result.message,
        "names": result.names,
        **({} if result.places is None else {"places": result.places}),
        "pf": np.exp(np.asarray(result.log_pf, np.float64)),
        "interval": np.exp(np.asarray(result.log_interval(), np.float64)),
        "log_interval": result.log_interval(),
        **{name: getattr(result, name) for name in names},
        **invalid,
        "conflicts": _conflict_records(result),
        "details": result.details,
        "observations": result.observation_count,
        "method": result.method,
    }


def study_record(study: Study, reference: Any = None) -> dict[str, Any]:
    results = study.results
    summary = dataclasses.asdict(study.summary(reference))
    return {
        "ok": succeeded(results),
        "message": results.message,
        **summary,
        "conflicts": _conflict_records(results),
        "method": results.method,
    }


def comparison_record(comparison: Comparison) -> dict[str, Any]:
    table = columns(comparison)
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    ok = all(succeeded(comparison[pair].results) for pair in comparison)
    return {"ok": ok, "message": trouble(comparison), "references": comparison.references, "rows": rows}


def plan_record(plan: Plan) -> dict[str, Any]:
    names: tuple[str, ...] = ("ok", "message", "cost", "standard_error", "costs", "baseline", "baseline_rule")
    names += ("saving", "today", "min_beta", "missed_share", "times", "hazard", "beta", "arguments", "calls")
    schedule = [
        entry._asdict() | {"findings": [finding._asdict() for finding in entry.findings]}
        for entry in plan.schedule
    ]
    return {
        **{name: getattr(plan, name) for name in names},
        "interval": plan.interval(),
        "schedule": schedule,
        "conflicts": _conflict_records(plan),
        "observations": plan.observation_count,
    }


def saved_record(saved: Any) -> dict[str, Any]:
    """The record of anything that ``save`` writes."""
    if isinstance(saved, dict):
        return {"stages": [{"stage": label, **saved_record(item)} for label, item in saved.items()]}
    if isinstance(saved, Study):
        return study_record(saved)
    if isinstance(saved, Result | Lifetime):
        return run_record(saved)
    if isinstance(saved, Comparison):
        return comparison_record(saved)
    if isinstance(saved, Plan):
        return plan_record(saved)
    if isinstance(saved, Design):
        return _design_record(saved)
    if isinstance(saved, Conditional | Sensitivity | DesignValues | Samples):
        return {"columns": columns(saved)}
    return {"text": repr(saved)}  # A part of a result, such as its method.


def _design_record(found: Design) -> dict[str, Any]:
    names = ("ok", "message", "parameters", "cost", "target_beta", "meets_target", "converged")
    return {
        **{name: getattr(found, name) for name in (*names, "calls", "gradient_calls", "history")},
        "result": run_record(found.result),
    }
