"""What each command does. Each returns whether all its runs succeeded."""

import dataclasses
import functools
import importlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ruq_jax import catalog, plots
from ruq_jax.atomic import replacing
from ruq_jax.cli.job import Job, check_destinations, stage_key
from ruq_jax.cli.loading import load_problem, parse_method
from ruq_jax.cli.output import Output, is_first_host
from ruq_jax.cli.records import comparison_record, run_record, saved_record, study_record, succeeded
from ruq_jax.estimate import estimate
from ruq_jax.io.files import load, save
from ruq_jax.io.tables import save_csv
from ruq_jax.plots import canvas
from ruq_jax.plots.maps import has_map, map_height
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.conclusion import conclude
from ruq_jax.report.figures import draw_map, draw_reliability
from ruq_jax.report.page import write_report
from ruq_jax.results.result import Result
from ruq_jax.results.target import target_probability
from ruq_jax.results.text import table
from ruq_jax.solvers.black_box import failure_note
from ruq_jax.storage.encoding import METHODS, listed_class
from ruq_jax.studies.compare import compare as compare_methods
from ruq_jax.studies.lifetime import check_observations, lifetime
from ruq_jax.studies.replicate import replicate
from ruq_jax.studies.service_life.result import Lifetime
from ruq_jax.studies.study import Study

_NEGLIGIBLE = 1e-8


def write_files(options: Namespace, saved: Any, tabled: Any, draw: Callable[[], Any]) -> None:
    if not is_first_host():
        return
    if options.save is not None:
        save(options.save, saved)
    if options.csv is not None:
        save_csv(options.csv, tabled)
    if options.plot is not None:
        importlib.import_module("matplotlib").use("Agg")
        figure = draw()
        with replacing(options.plot) as file:
            figure.savefig(file, format=options.plot.suffix[1:].lower(), dpi=150)
        importlib.import_module("matplotlib.pyplot").close(figure)


def _figure(assessment: Assessment) -> Any:
    if not assessment.is_over_time:
        return plots.overview(assessment.stages, assessment.problem, assessment.target_beta)
    if has_map(assessment.last):
        figure = canvas.new_figure(7.6, map_height(assessment.last.places))
        draw_map(figure, assessment)
        return figure
    figure = canvas.new_figure(7.6, 4.2)
    draw_reliability(figure, assessment.at_governing_elements())
    return figure


def _estimates(job: Job, options: Namespace) -> Iterator[tuple[str, Result]]:
    """Each stage goes on from the last one that succeeded. A warm start stands in for those that it has seen."""
    start = job.warm_start
    is_plotted = options.plot is not None
    needs_samples = is_plotted or options.report is not None
    if isinstance(start, Study):
        raise ValueError(f"{options.warm_start} holds a study, and `ruq run` goes on from one result.")
    seen = -1 if start is None else start.observation_count
    for number, (label, problem) in enumerate(job.stages.items()):
        if len(problem.observations) <= seen and problem is not job.problem:
            continue
        key = stage_key(options.seed, number)
        result = estimate(
            key, problem, job.method, start, keep_samples=needs_samples, keep_history=is_plotted
        )
        if job.method.takes_warm_start and succeeded(result):
            start = result
        yield label, result


def _lifetimes(job: Job, options: Namespace) -> Iterator[tuple[str, Lifetime]]:
    negligible = _NEGLIGIBLE
    if (
        options.target_beta is not None
    ):  # A period that is only bounded must still be seen to keep the target.
        negligible = min(negligible, target_probability(options.target_beta) / 100)
    settings: dict[str, Any] = {
        "time": options.time or job.problem.time or "t",
        "renewed": options.renewed or (),
        "reference_period": options.reference_period,
        "survived": options.survived,
        "negligible": negligible,
    }
    method: Any = job.method
    if len(job.stages) > 1:  # A wrong row must not wait for the analysis of the stages before it.
        key = stage_key(options.seed)
        check_observations(key, job.problem, options.times, method, settings["time"], settings["renewed"])
    for number, (label, problem) in enumerate(job.stages.items()):
        yield label, lifetime(stage_key(options.seed, number), problem, options.times, method, **settings)


def _reference_text(reference: Any) -> str:
    return "" if reference is None or np.ndim(reference) else f", whose reference Pf is {reference:.4e}"


def run(options: Namespace, output: Output) -> bool:
    job = Job.of(options)
    curve = options.curve or "hazard"
    results: dict[str, Any] = {}
    for label, result in (_estimates if options.times is None else _lifetimes)(job, options):
        stage = f", {label}" if len(job.stages) > 1 else _reference_text(job.reference)
        failure = failure_note(job.problem.model, np.asarray(result.invalid_calls))  # type: ignore[attr-defined]
        output.text(("\n" if results else "") + f"{options.problem}{stage}\n{result}{failure}")
        results[label] = result
        assessment = Assessment(results, job.stages[label], options.target_beta, curve)
        # A later stage may be killed, or fail.
        write_files(options, result, results, functools.partial(_figure, assessment))
    ok = all(map(succeeded, results.values()))
    stages = [{"stage": label, **run_record(result)} for label, result in results.items()]
    conclusion = _concluded(assessment, output)
    output.record({**job.record, **run_record(assessment.last), "ok": ok, **conclusion, "stages": stages})
    # Only now, since a report of an earlier stage would draw a conclusion without all the data.
    if options.report is not None:
        write_report(options.report, assessment.with_particulars(job.particulars), job.origin)
    return ok


def _concluded(assessment: Assessment, output: Output) -> dict[str, Any]:
    """Print the conclusion, if there is a target, and return its part of the JSON."""
    if assessment.target_beta is None:
        return {}
    conclusion = conclude(assessment.last, assessment.problem, assessment.target_beta, assessment.curve)
    output.text(f"\n{conclusion}")
    return {"conclusion": dataclasses.asdict(conclusion)}


def study(options: Namespace, output: Output) -> bool:
    job = Job.of(options)
    found = replicate(
        stage_key(options.seed),
        job.problem,
        job.method,
        runs=options.runs,
        warm_start=job.warm_start,
        keep_proposals=options.keep_proposals,
        checkpoint=options.checkpoint,
    )
    ok = succeeded(found.results)
    is_plain = ok and not found.results.conflicts
    output.text(f"{options.problem} by {type(job.method).__name__}{_reference_text(job.reference)}")
    output.text(f"{found.summary(job.reference)}" + ("" if is_plain else f"\n{found.results.message}"))
    output.record({**job.record, **study_record(found, job.reference)})
    write_files(options, found, found, functools.partial(plots.study, found, job.reference))
    return ok


def compare(options: Namespace, output: Output) -> bool:
    check_destinations(options)
    for names in (options.problems, options.method or ()):
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{repeated[0]} is given twice.")
    methods = {text: parse_method(text) for text in options.method or ["Auto"]}
    problems = {text: load_problem(text).entry for text in options.problems}
    found = compare_methods(
        stage_key(options.seed), problems, methods, runs=options.runs, checkpoint=options.checkpoint
    )
    record = comparison_record(found)
    output.text(f"{found}\n{record['message']}".rstrip())
    output.record({"seed": options.seed, **record})
    write_files(options, found, found, functools.partial(plots.comparison, found))
    return record["ok"]


def show(options: Namespace, output: Output) -> bool:
    check_destinations(options)
    saved = load(options.file)
    if options.json:
        output.record(saved_record(saved))
    parts = (
        [f"{label}\n{item}" for label, item in saved.items()] if isinstance(saved, dict) else [repr(saved)]
    )
    output.text("\n\n".join(parts))
    if options.csv is not None:
        save_csv(options.csv, saved)
    return True


def list_names(options: Namespace, output: Output) -> bool:
    problems = {name: catalog.describe(name) for name in catalog.names()}
    methods = {name: listed_class(name)() for name in METHODS}
    output.text(f"Problems\n{table(('', *row) for row in problems.items())}")
    output.text(
        "\nMethods, with their default settings\n" + "\n".join(f"  {one}" for one in methods.values())
    )
    output.record({"problems": problems, "methods": list(methods.values())})
    return True
