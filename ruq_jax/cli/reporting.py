"""What the command gives to a report. It is all taken before the run, during which the files may be edited."""

import hashlib
import importlib.util
import shlex
from argparse import Namespace
from typing import Any

from ruq_jax.cli.loading import Loaded
from ruq_jax.cli.output import note
from ruq_jax.inputs.variable import Constant
from ruq_jax.problem.problem import Problem
from ruq_jax.report.particulars import Particulars, checked_units
from ruq_jax.report.repetition import Origin
from ruq_jax.solvers.files import file_digest

_FULL_LINE = 60  # characters


def origin_of(loaded: Loaded, options: Namespace) -> Origin:
    sources = {} if loaded.path is None else {loaded.path: loaded.source}
    listings = {str(path): importlib.util.decode_source(source) for path, source in sources.items()}
    others = filter(None, (*loaded.imported, getattr(options, "warm_start", None)))
    checksums = {path: file_digest(path) for path in others}
    checksums |= {path: hashlib.sha256(source).hexdigest() for path, source in sources.items()}
    return Origin(_command_text(options.words), checksums, listings)


def _command_text(words: list[str]) -> str:
    """For a POSIX shell, and continued over lines that fit the page, so that no option is broken at a hyphen."""
    lines = ["ruq"]
    for word in map(shlex.quote, words):
        if word.startswith("--") and len(lines[-1]) > _FULL_LINE:
            lines.append("   ")
        lines[-1] += f" {word}"
    return " \\\n".join(lines)


def particulars_of(loaded: Loaded, options: Namespace, default_title: str) -> Particulars:
    if getattr(options, "report", None) is None:
        return Particulars()
    problem = loaded.entry.problem
    renewed, period = (
        (options.renewed or (), options.reference_period) if options.times is None else ((), None)
    )
    if (renewed or period is not None) and _is_at_time_zero(problem):
        raise ValueError(
            f"--{'renewed' if renewed else 'reference-period'} needs --times here, since the problem's time is 0."
        )
    texts = {name: getattr(options, name) for name in ("author", "checker", "notes")}
    return Particulars.of(problem, options.title or default_title, _units(loaded), renewed, period, **texts)


def _is_at_time_zero(problem: Problem) -> bool:
    """Such a time waits to be set by --times. Without them the report would be of the new structure."""
    time = problem.inputs.variables.get(problem.time or "t")
    return isinstance(time, Constant) and not time.value.any()


def _units(loaded: Loaded) -> Any:
    """The file's ``units``. It may use that name for something else, so one that does not fit is no error."""
    try:
        return checked_units(loaded.defined.get("units"), loaded.entry.problem)
    except (TypeError, ValueError) as error:
        note(f"warning: the report leaves out the units that {loaded.path} defines. {error}")
        return None
