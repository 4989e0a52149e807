"""The report's sections on how the runs went, and on how to repeat them."""

import dataclasses
import platform
from typing import Any

import jax
import numpy as np

from ruq_jax.inputs.variable import point_text
from ruq_jax.planning.result import Plan
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Block, Cell, Listing, Paragraph, Table, number, values_text, warning
from ruq_jax.report.conclusion import objections
from ruq_jax.results.crashes import replaced_points
from ruq_jax.results.printout import skipped_mode_check
from ruq_jax.results.result import Result
from ruq_jax.results.status import count_statuses
from ruq_jax.results.strategy import Strategy
from ruq_jax.results.text import status_name
from ruq_jax.studies.service_life.result import Lifetime
from ruq_jax.version import __version__


@dataclasses.dataclass(frozen=True)
class Origin:
    """What the command knows about a run, and a ``Result`` does not.

    Attributes:
        command: The command line.
        checksums: The SHA-256 of each file that it read, by name.
        listings: The text of the problem's file, by name.
    """

    command: str
    checksums: dict[str, str]
    listings: dict[str, str]


def diagnostics(assessment: Assessment) -> list[Block]:
    facts = {label: _facts(stage) for label, stage in assessment.stages.items()}
    titles = list(dict.fromkeys(title for own in reversed(facts.values()) for title in own))
    rows = [[label, *(own.get(title, "") for title in titles)] for label, own in facts.items()]
    troubles: list[Block] = [
        warning(f"{label}: {text}")
        for label, stage in assessment.stages.items()
        for text in _troubles(stage, assessment)
    ]
    return [
        Table(["Stage", *titles], rows),
        *(troubles or [Paragraph("Every run ended with the status ok.")]),
    ]


def _facts(stage: Result | Lifetime) -> dict[str, Cell]:
    details = getattr(stage, "details", {})
    method = type(stage.method).__name__
    if "strategy" in details:
        method += f" ({', '.join(Strategy(int(code)).label for code in np.unique(details['strategy']))})"
    counts = {
        "Histories": getattr(stage, "histories", 0),
        "Model calls": stage.calls,
        "Gradients": getattr(stage, "gradient_calls", 0),
        "Invalid calls": stage.invalid_calls,
        "Crashes ignored": replaced_points(details),
    }
    facts = {"Method": Cell(method)} | {
        title: number(f"{int(count):,}") for title, count in counts.items() if count
    }
    if size := _smallest_effective_size(stage):
        facts["Least effective sample size"] = number(f"{size:,.0f}")
    if stage.observation_count:
        facts["Log evidence"] = number(f"{float(np.min(stage.log_evidence)):.3f}")
    statuses = (
        [curve.status for curve in stage.curves.values()] if isinstance(stage, Lifetime) else stage.status
    )
    names = [status_name(status) for status in count_statuses(statuses) if status]
    return facts | {"Status": Cell(", ".join(names), "missed") if names else Cell("ok")}


def _smallest_effective_size(stage: Result | Lifetime) -> float:
    """Over the limit states or times that have an estimate, and 0 if the method reports none."""
    if isinstance(stage, Lifetime):
        sizes = stage.period.effective_size[stage.period.pf > 0]
    else:
        sizes = np.ravel(stage.details.get("effective_size", 0))
    return float(sizes[sizes > 0].min()) if np.any(sizes > 0) else 0.0


def _troubles(stage: Result | Lifetime, assessment: Assessment) -> list[str]:
    texts = [] if np.all(stage.ok) else stage.message.splitlines()
    if stage.invalid_calls and stage.invalid_point is not None:
        texts.append(f"The model was invalid at {point_text(stage.invalid_point)}, for example.")
    if isinstance(stage, Result) and skipped_mode_check(stage):
        texts.append("Other failure modes were not searched for.")
    return texts + [f"{cause.capitalize()}." for cause in objections(stage, assessment.problem)]


def repetition(assessment: Assessment, origin: Origin | None) -> list[Block]:
    last = assessment.last
    rows: list[list[Any]] = []
    if isinstance(last, Result):
        rows.append(["Precision of the run", str(np.asarray(jax.device_get(last.log_pf)).dtype)])
    if assessment.is_over_time:
        rows.append(["Arguments of lifetime", Cell(_lifetime_arguments(last), "code")])
    runs: list[list[str | Cell]] = [
        [label, Cell(repr(stage.method), "code"), number(str(np.asarray(stage.key_data).tolist()))]
        for label, stage in assessment.stages.items()
    ]
    note = "jax.random.wrap_key_data makes a key from its data, as an array of uint32."
    if origin is None:
        note += " A repeat also needs the problem's code, and the same warm start if one was used."
    return _with_origin(rows, [Table(["Stage", "Method", "Key data"], runs, note)], origin)


def plan_repetition(plan: Plan, origin: Origin | None) -> list[Block]:
    rows = [["Model calls", number(f"{plan.calls:,}")], ["Key data", number(str(plan.key_data.tolist()))]]
    return _with_origin(rows, [], origin)


def _with_origin(rows: list[list[Any]], blocks: list[Block], origin: Origin | None) -> list[Block]:
    """A table of the software and of ``rows``, then the blocks, and around them what the command knows."""
    versions = {
        "ruq-jax": __version__,
        "JAX": jax.__version__,
        "NumPy": np.__version__,
        "Python": platform.python_version(),
    }
    software = ", ".join(f"{name} {version}" for name, version in versions.items())
    rows = [["Report written with", f"{software}, on {platform.system()} {platform.machine()}"], *rows]
    if origin is None:
        return [Table([], rows), *blocks]
    rows += [[f"SHA-256 of {name}", Cell(digest, "code")] for name, digest in origin.checksums.items()]
    listings = (Listing(*item) for item in origin.listings.items())
    return [Listing("The command", origin.command), Table([], rows), *blocks, *listings]


def _lifetime_arguments(life: Lifetime) -> str:
    return (
        f"times={values_text(life.times, 12)}, time={life.time!r}, renewed={life.renewed}, "
        f"reference_period={life.reference_period}, survived={life.survived}, negligible={life.negligible!r}"
    )
