"""``save_report``: an assessment as one HTML file."""

import datetime
import math
import os
import pathlib
from collections.abc import Mapping

import numpy as np

from ruq_jax.atomic import check_destination, replacing
from ruq_jax.io.files import as_path
from ruq_jax.planning.result import Plan
from ruq_jax.problem.problem import Problem
from ruq_jax.report import drivers, model, planning, record, tails
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Block
from ruq_jax.report.conclusion import Conclusion, conclude, objections
from ruq_jax.report.figures import require_matplotlib
from ruq_jax.report.reliability import reliability
from ruq_jax.results.result import Result
from ruq_jax.studies.service_life.result import Lifetime, renewal_doubt
from ruq_jax.studies.tails import curve as exceedance
from ruq_jax.studies.tails.curve import Exceedance

FORMAT_VERSION = 1


def save_report(
    path: str | os.PathLike[str],
    results: Result | Lifetime | Plan | Exceedance | Mapping[str, Result | Lifetime | Exceedance],
    problem: Problem,
    target_beta: float | None = None,
    *,
    title: str = "Reliability assessment",
    curve: str = "hazard",
    plan: Plan | None = None,
) -> None:
    """Write an assessment as one printable HTML page, which needs no other file and runs no script.

    The page has the conclusion, β by stage or over time, the inputs, the data, the influential variables, the
    failure modes, the diagnostics and what repeats the run. The target counts as met only if the whole 95 %
    interval keeps it and nothing casts doubt on that interval. The figures need Matplotlib.

    Args:
        path: The file. An existing one is replaced only once the new one is complete.
        results: What ``estimate`` or ``lifetime`` returned, or a dict of those by stage, in order. Estimates need
            ``keep_samples=True`` for the ranking of the variables. For a ``Lifetime`` the report makes up to two
            further estimates for that, unless the model is a ``BlackBox``. A ``Plan`` gets a page of its own.
            Curves from ``exceedance`` may stand among the stages or alone. They get a section of their own, and play
            no part in the conclusion.
        problem: The problem of the last stage. Each earlier stage must have had the first of its observations.
        target_beta: The reliability index to keep. Without one the page draws no conclusion.
        title: The heading of the page.
        curve: For a ``Lifetime``, the curve to show and to compare with the target: ``"hazard"`` for a target for
            one period, ``"cumulative"`` for a target for the whole time, or ``"period"``.
        plan: A plan for the same problem, which gets a section on the page of other results.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, keep_samples=True)
        >>> ruq.save_report("report.html", result, problem, target_beta=2.5)
    """
    destination = as_path(path, "save_report")
    curves, others = tails.split_curves(results, problem)
    if curves and others is None:
        assessment = Assessment.of_curves(curves, problem, target_beta)
    else:
        assessment = Assessment.of(others, problem, target_beta, curve)
    if plan is not None:
        if not isinstance(plan, Plan) or isinstance(results, Plan) or others is None:
            raise TypeError(
                "plan= adds the result of plan_inspections to the page of a Result or a Lifetime."
            )
        Assessment.of(plan, problem, None, curve)
    check_destination(destination)
    require_matplotlib("A report")
    if others is None:
        _write_curves(destination, assessment, title)
    else:
        write_report(destination, assessment, title, plan=plan, curves=curves)


def write_report(
    path: pathlib.Path,
    assessment: Assessment,
    title: str,
    origin: record.Origin | None = None,
    plan: Plan | None = None,
    curves: Mapping[str, Exceedance] | None = None,
) -> None:
    first, *rest = _sections(assessment, origin, plan).items()
    sections = dict([first, *([("Exceedance", tails.section(curves))] if curves else []), *rest])
    stage = list(assessment.stages)[-1] if len(assessment.stages) > 1 else None
    _write_page(path, title, stage, _conclusion(assessment), sections)


def _write_curves(path: pathlib.Path, assessment: Assessment, title: str) -> None:
    """The page for exceedance curves alone."""
    sections = {
        "Exceedance": tails.section(assessment.stages),
        "Inputs": model.inputs(assessment),
        "Data": model.data(assessment),
    }
    reasons = tuple(
        f"{name}: {text}" for name, curve in assessment.stages.items() for text in exceedance.doubts(curve)
    )
    headline = "This report gives exceedance curves, and draws no conclusion."
    _write_page(
        path,
        title,
        None,
        Conclusion(math.nan, "undecided" if reasons else "none", headline, reasons),
        sections,
    )


def _write_page(
    path: pathlib.Path,
    title: str,
    stage: str | None,
    conclusion: Conclusion,
    sections: Mapping[str, list[Block]],
) -> None:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ruq_jax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        title=str(title),
        written=datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
        format_version=FORMAT_VERSION,
        stage=stage,
        conclusion=conclusion,
        sections=sections,
    )
    with replacing(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _sections(
    assessment: Assessment, origin: record.Origin | None, plan: Plan | None
) -> dict[str, list[Block]]:
    problem = {"Inputs": model.inputs(assessment), "Data": model.data(assessment)}
    if isinstance(assessment.last, Plan):
        return {
            planning.TITLE: planning.plan_section(assessment.last, has_conclusion=True),
            **problem,
            "Repeating the run": record.plan_repetition(assessment.last, origin),
        }
    return {
        "Reliability": reliability(assessment),
        **({} if plan is None else {planning.TITLE: planning.plan_section(plan, has_conclusion=False)}),
        **problem,
        **drivers.sections(assessment),
        "Diagnostics": record.diagnostics(assessment),
        "Repeating the run": record.repetition(assessment, origin),
    }


def _conclusion(assessment: Assessment) -> Conclusion:
    last = assessment.last
    if isinstance(last, Plan):
        return planning.plan_conclusion(last)
    if assessment.target_beta is not None:
        return conclude(last, assessment.problem, assessment.target_beta, assessment.curve)
    # Doubts belong at the top of the page even without a target.
    doubts = [text for texts in objections(last, assessment.problem).values() for text in texts]
    if isinstance(last, Lifetime) and (
        doubt := renewal_doubt(last.renewed, last.reference_period, last.times)
    ):
        doubts.append(doubt)
    if not np.all(last.ok):
        doubts.append("Not every status is ok. " + " ".join(last.message.splitlines()))
    headline = "No target was given, so this report draws no conclusion."
    return Conclusion(math.nan, "undecided" if doubts else "none", headline, tuple(doubts))
