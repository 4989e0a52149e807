"""The report's section for a checker who repeats the analysis: the software, the files, and what to run."""

import dataclasses
import importlib.metadata
import os
import pathlib
import platform
import re
import textwrap
from typing import Any

import jax
import numpy as np

from ruq_jax.planning.result import Plan
from ruq_jax.problem.observations import Detection
from ruq_jax.report import functions
from ruq_jax.report.assessment import Assessment, is_learnt
from ruq_jax.report.blocks import Block, Cell, Listing, Paragraph, Table, number
from ruq_jax.report.surrogate import reused_calls
from ruq_jax.results.elements import worst_first
from ruq_jax.results.result import Result
from ruq_jax.results.text import probability_text
from ruq_jax.solvers.files import file_digest
from ruq_jax.storage.encoding import METHODS, PARTS
from ruq_jax.studies.service_life.result import Lifetime
from ruq_jax.surrogates.model import Surrogate
from ruq_jax.version import __version__

TITLE = "Repeating the analysis"
_LIBRARY_CLASS = re.compile(rf"\b({'|'.join(METHODS | PARTS)})\(")


@dataclasses.dataclass(frozen=True)
class Origin:
    """What the command knows about a run, and a ``Result`` does not.

    Attributes:
        command: The command line.
        checksums: The SHA-256 of its Python files and of its warm start, taken before the run.
        listings: The text of the problem's file, by name.
    """

    command: str
    checksums: dict[pathlib.Path, str]
    listings: dict[str, str]


def section(assessment: Assessment, origin: Origin | None) -> list[Block]:
    has_runs = isinstance(assessment.last, Result | Lifetime)
    blocks: list[Block] = [_software(assessment), *_checksums(assessment, origin)]
    if origin is not None:
        blocks.append(
            Listing("Run this command, in a copy of the folder to which those paths refer", origin.command)
        )
    elif has_runs:
        blocks.append(Listing("Run this script", _script(assessment)))
    if has_runs:
        blocks += [_runs(assessment), *(Paragraph(text, "note") for text in _conditions(assessment, origin))]
    listings = {} if origin is None else origin.listings
    return [*blocks, *(Listing(f"The whole of {name}", text) for name, text in listings.items())]


def _is_double(assessment: Assessment) -> bool:
    """Only an estimate shows its precision. Other results are taken to have the present one."""
    last = assessment.last
    return bool(
        (last.log_pf.dtype if isinstance(last, Result) else jax.numpy.result_type(float)) == np.float64
    )


def _software(assessment: Assessment) -> Table:
    libraries = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "numpy", "scipy")]
    software = [f"ruq-jax {__version__}", *libraries, f"Python {platform.python_version()}"]
    rows: list[list[str | Cell]] = [
        ["Written with", ", ".join(software)],
        ["Machine", f"{platform.system()} {platform.machine()}, computing on {jax.devices()[0].device_kind}"],
        ["Precision", "float64" if _is_double(assessment) else "float32"],
    ]
    if flags := os.environ.get("XLA_FLAGS", "").strip():
        rows.append(["XLA_FLAGS", Cell(flags, "code")])
    if isinstance(plan := assessment.last, Plan):
        rows += [
            ["Model calls", number(f"{plan.calls:,}")],
            ["Key data", number(str(plan.key_data.tolist()))],
        ]
    return Table([], rows)


def _checksums(assessment: Assessment, origin: Origin | None) -> list[Block]:
    """Where a checksum was taken as the file was read, it wins over one that is taken now."""
    problem = assessment.problem
    data_files = [one.file_row.file for one in assessment.observations if one.file_row]
    groups = (
        {path: file_digest(path) for path in functions.sources_of(problem).files},
        {} if origin is None else origin.checksums,
        {pathlib.Path(file.path): file.sha256 for file in data_files},
        functions.solver_checksums(problem),
    )
    checksums = {_from_here(path): digest for group in groups for path, digest in group.items()}
    lines = [f"{digest}  {path}" for path, digest in checksums.items()]
    caption = (
        "Check the files, by giving these lines to sha256sum --check. Files that the functions or the solver open "
        "by themselves are not listed"
    )
    return [Listing(caption, "\n".join(lines))] if lines else []


def _from_here(path: pathlib.Path) -> pathlib.Path:
    """Relative to the present folder if it lies within that, so that it also holds for a copy of the folder."""
    path, here = path.parent.resolve() / path.name, pathlib.Path.cwd().resolve()
    return path.relative_to(here) if path.is_relative_to(here) else path


def _script(assessment: Assessment) -> str:
    lines = ["# First define `problem` as in this report, without its data."]
    if isinstance(assessment.problem.model, Surrogate):
        training = assessment.problem.model.provenance.result
        lines.append(
            f"# It is ruq.surrogate of a run of {training.method!r} with the key data {_key_data(training)}."
        )
    if assessment.observations:
        lines.append("# Let `observations` be the list of the data, in the order of their numbers.")
    has_detections = any(isinstance(one, Detection) for one in assessment.observations)
    for file in dict.fromkeys(one.file_row.file for one in assessment.observations if one.file_row):
        arguments = ", ".join(
            filter(None, [repr(file.path), "problem", file.options, "pod=..." * has_detections])
        )
        lines.append(f"# ruq.read_measurements({arguments}) reads those of that file.")
    lines += [
        "import jax",
        "import ruq_jax as ruq",
        "",
        f'jax.config.update("jax_enable_x64", {_is_double(assessment)})',
        "results = {}",
    ]
    for label, stage in assessment.stages.items():
        generator = ', impl="rbg"' if len(stage.key_data) == 4 else ""
        lines.append(
            f'key = jax.random.wrap_key_data(jax.numpy.array({_key_data(stage)}, "uint32"){generator})'
        )
        lines.append(f"results[{label!r}] = {_call(stage)}")
    return "\n".join(lines)


def _key_data(stage: Any) -> str:
    return str(np.asarray(stage.key_data).tolist())


def _call(stage: Result | Lifetime) -> str:
    count = stage.observation_count
    problem = f"problem.observe(observations[:{count}])" if count else "problem"
    method = _LIBRARY_CLASS.sub(r"ruq.\1(", repr(stage.method))
    if isinstance(stage, Result):
        keeps = f"keep_samples={stage.failure_samples is not None}"
        return f"ruq.estimate(\n    key, {problem},\n    {method}, {keeps},\n)"
    times = textwrap.fill(_times_text(stage.times), 96, initial_indent="    ", subsequent_indent="     ")
    return f"ruq.lifetime(\n    key, {problem},\n{times},\n    {method},\n    {_lifetime_settings(stage)},\n)"


def _times_text(times: np.ndarray) -> str:
    whole = range(int(times[0]), int(times[-1]) + 1)
    return repr(whole) if len(whole) == len(times) and np.array_equal(times, whole) else repr(times.tolist())


def _lifetime_settings(life: Lifetime) -> str:
    names = ("time", "renewed", "reference_period", "survived", "negligible")
    return ", ".join(f"{name}={getattr(life, name)!r}" for name in names)


def _runs(assessment: Assessment) -> Table:
    rows: list[list[str | Cell]] = []
    for label, stage in assessment.stages.items():
        log_pf = stage.cumulative.log_pf[-1] if isinstance(stage, Lifetime) else stage.log_pf
        pf = probability_text(np.ravel(log_pf)[worst_first(log_pf)[0]], 5)
        rows.append([label, Cell(repr(stage.method), "code"), number(_key_data(stage)), number(pf)])
    title = "Pf by the last time" if assessment.is_over_time else "Pf"
    note = (
        "With the same software and machine, a repeat gives these digits. Otherwise it should agree within the "
        "intervals." + " Of several limit states, this is the largest Pf." * bool(assessment.problem.shape)
    )
    return Table(["Stage", "Method", "Key data", title], rows, note)


def _conditions(assessment: Assessment, origin: Origin | None) -> list[str]:
    """What else a repeat needs, if it is to give the same digits."""
    stages = list(assessment.stages.values())
    texts = []
    if origin is None and isinstance(stages[-1], Result) and stages[-1].method.takes_warm_start:
        texts.append(
            "A result does not record a warm start. If a stage had one, add it to the script as warm_start=."
        )
    if is_learnt(stages[0]) and (reused := reused_calls(stages[0])):
        texts.append(
            f"The first stage reused {reused:,} earlier calls, so it needs the same journal or warm start."
        )
    return texts
