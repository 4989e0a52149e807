"""``save_report``: an assessment as one HTML file."""

import datetime
import math
import os
import pathlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ruq_jax.atomic import check_destination, replacing
from ruq_jax.io.files import as_path
from ruq_jax.planning.result import Plan
from ruq_jax.problem.problem import Problem
from ruq_jax.report import drivers, functions, model, planning, repetition, summary, surrogate, tails
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import LONGEST_WORD, Block
from ruq_jax.report.conclusion import Conclusion, conclude, objections
from ruq_jax.report.data import data
from ruq_jax.report.diagnostics import diagnostics
from ruq_jax.report.figures import require_matplotlib
from ruq_jax.report.particulars import Particulars
from ruq_jax.report.reliability import reliability
from ruq_jax.results.result import Result
from ruq_jax.studies.service_life.result import Lifetime, renewal_doubt
from ruq_jax.studies.tails.curve import Exceedance

FORMAT_VERSION = 2


def save_report(
    path: str | os.PathLike[str],
    results: Result | Lifetime | Plan | Exceedance | Mapping[str, Result | Lifetime | Exceedance],
    problem: Problem,
    target_beta: float | None = None,
    *,
    title: str = "Reliability assessment",
    curve: str = "hazard",
    plan: Plan | None = None,
    author: str | None = None,
    checker: str | None = None,
    notes: str | None = None,
    units: Mapping[str, str] | None = None,
    renewed: str | Iterable[str] = (),
    reference_period: float | None = None,
) -> None:
    """Write an assessment as one printable HTML page, which needs no other file and runs no script.

    The page has the conclusion with a block for signatures, β by stage or over time, the source of the problem's
    functions, any solver and surrogate, the inputs, the data, the posterior, the influential variables, the α values,
    the diagnostics and what repeats the run. The target counts as met only if the whole 95 % interval keeps it and
    nothing casts doubt on that interval. A ``BlackBox`` is never called. The figures need Matplotlib.

    Args:
        path: The file. An existing one is replaced only once the new one is complete.
        results: What ``estimate`` or ``lifetime`` returned, or a dict of those by stage, in order. Estimates need
            ``keep_samples=True`` for the posterior and the ranking. For a ``Lifetime`` the report makes up to two
            further estimates for that, unless the model is a ``BlackBox``. A ``Plan`` gets a page of its own.
            Curves from ``exceedance`` may stand among the stages or alone. They get a section of their own, and play
            no part in the conclusion.
        problem: The problem of the last stage. Each earlier stage must have had the first of its observations.
        target_beta: The reliability index to keep. Without one the page draws no conclusion.
        title: The heading of the page.
        curve: For a ``Lifetime``, the curve to show and to compare with the target: ``"hazard"`` for a target for
            one period, ``"cumulative"`` for a target for the whole time, or ``"period"``.
        plan: A plan for the same problem, which gets a section on the page of other results.
        author: The name of the person who prepared the assessment, for the block of signatures.
        checker: The name of the person who checks it.
        notes: Text for the first page, such as the scope and the assumptions. Its line breaks are kept.
        units: By the name of an input or a response, its unit, as in ``{"R": "MPa"}``. Nothing is converted.
        renewed: The variables that take a new value in each reference period, such as maximum loads, and that nobody
            can therefore learn. Without them the page advises no measurement. A ``Lifetime`` or a ``Plan`` has its own.
        reference_period: The years for which the loads' distributions, and so Pf, hold. It changes no number. A
            ``Lifetime`` or a ``Plan`` has its own.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, keep_samples=True)
        >>> ruq.save_report("report.html", result, problem, target_beta=2.5, reference_period=50)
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
    texts = {"author": author, "checker": checker, "notes": notes}
    assessment = assessment.with_particulars(
        Particulars.of(problem, title, units, renewed, reference_period, **texts)
    )
    check_destination(destination)
    require_matplotlib("A report")
    write_report(destination, assessment, plan=plan, curves=None if others is None else curves)


def write_report(
    path: pathlib.Path,
    assessment: Assessment,
    origin: repetition.Origin | None = None,
    plan: Plan | None = None,
    curves: Mapping[str, Exceedance] | None = None,
) -> None:
    """``plan`` and ``curves`` get sections beside the assessment's own results."""
    has_last_stage = len(assessment.stages) > 1 and not isinstance(assessment.last, Exceedance)
    sections = _sections(assessment, origin, plan, curves)
    page = _template().render(
        particulars=assessment.particulars,
        written=datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
        format_version=FORMAT_VERSION,
        stage=list(assessment.stages)[-1] if has_last_stage else None,
        conclusion=_conclusion(assessment),
        basis=summary.basis(assessment),
        sections={heading: blocks for heading, blocks in sections.items() if blocks},
    )
    with replacing(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ruq_jax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["css_text"] = _css_text
    environment.tests["breakable"] = lambda text: any(len(word) > LONGEST_WORD for word in text.split())
    environment.tests["short"] = lambda text: len(text) <= LONGEST_WORD
    return environment.get_template("report.html")


def _css_text(text: str) -> str:
    """For a string in the style sheet, where HTML's escapes do not hold. Every character is written as its code."""
    return "".join(f"\\{ord(character):06x}" for character in " ".join(text.split()))


def _sections(
    assessment: Assessment,
    origin: repetition.Origin | None,
    plan: Plan | None,
    curves: Mapping[str, Exceedance] | None,
) -> dict[str, list[Block]]:
    """In their order. An empty one is left out."""
    last = assessment.last
    problem = {
        functions.TITLE: functions.section(assessment),
        surrogate.TITLE: surrogate.section(assessment),
        "Inputs": model.inputs(assessment),
        "Data": data(assessment),
    }
    end = {repetition.TITLE: repetition.section(assessment, origin)}
    if isinstance(last, Exceedance):
        return {"Exceedance": tails.section(assessment.stages), **problem, **end}
    if isinstance(last, Plan):
        return {planning.TITLE: planning.plan_section(last, has_conclusion=True), **problem, **end}
    return {
        "Reliability": reliability(assessment),
        "Exceedance": tails.section(curves or {}),
        planning.TITLE: [] if plan is None else planning.plan_section(plan, has_conclusion=False),
        **problem,
        **drivers.sections(assessment),
        "Diagnostics": diagnostics(assessment),
        **end,
    }


def _conclusion(assessment: Assessment) -> Conclusion:
    last = assessment.last
    if isinstance(last, Plan):
        return planning.plan_conclusion(last)
    if isinstance(last, Exceedance):
        return tails.conclusion(assessment.stages)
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
