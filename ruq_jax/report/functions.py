"""The report's section on the limit state and the model, be that a formula or an external solver."""

import pathlib
import shlex
from typing import Any

from ruq_jax.inputs.joint import Dependent
from ruq_jax.problem.observations import Detection
from ruq_jax.problem.passage import FirstPassage
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.systems import Elements, FailedShare, System
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Block, Cell, Listing, Table, values_text
from ruq_jax.report.sources import Sources, name_of
from ruq_jax.results.text import percent
from ruq_jax.solvers.black_box import BlackBox, SolverSetup, solver_setup
from ruq_jax.solvers.command import Command, CommandSetup, setup_of
from ruq_jax.solvers.files import file_digest
from ruq_jax.surrogates.model import Surrogate

TITLE = "Limit state and model"
_MOST_COMPONENTS = 20
_MOST_TEMPLATE_LINES = 120
_ON_FAILURE = {
    "bounds": "is unknown, and the interval covers it as safe and as failed",
    "failure": "counts as a collapse",
    "ignore": "is replaced by a call at a point close by",
}

Row = list[str | Cell]


def true_functions(problem: Problem) -> tuple[Any, Any]:
    """The limit state and the model behind any surrogate. A ``BlackBox`` is given as its ``SolverSetup``."""
    if isinstance(problem.model, Surrogate):
        return problem.model.provenance.limit_state, problem.model.provenance.model
    return problem.limit_state, solver_setup(problem.model) if isinstance(
        problem.model, BlackBox
    ) else problem.model


def _command(model: Any) -> CommandSetup | None:
    is_command = isinstance(model, SolverSetup) and isinstance(model.function, Command)
    return setup_of(model.function) if is_command else None


def sources_of(problem: Problem) -> Sources:
    """Of every function in the problem: also those of its inputs and its observations."""
    limit_state, model = true_functions(problem)
    if command := _command(model):
        model = command.read
    links = [one.function for one in problem.inputs.variables.values() if isinstance(one, Dependent)]
    observations = [one.as_given or one for one in problem.observations]
    pods = [one.pod for one in observations if isinstance(one, Detection)]
    function = model.function if isinstance(model, SolverSetup) else model
    return Sources(limit_state, function, *links, *(one.quantity for one in observations), *pods)


def solver_checksums(problem: Problem) -> dict[pathlib.Path, str]:
    """The SHA-256 of an external solver's templates and files as the calls got them, and of the program itself."""
    command = _command(true_functions(problem)[1])
    if command is None:
        return {}
    checksums = {one.path: one.digest for one in command.templates}
    checksums |= {one.source: one.digest for one in command.files if one.digest}
    if command.program is not None:
        checksums[pathlib.Path(command.program)] = file_digest(pathlib.Path(command.program))
    return checksums


def model_text(problem: Problem) -> str:
    """In a few words."""
    model = true_functions(problem)[1]
    if command := _command(model):
        return f"The external solver {pathlib.Path(command.arguments[0]).name}"
    if isinstance(model, SolverSetup):
        return "A solver that is called from Python"
    return "Formulas in Python"


def section(assessment: Assessment) -> list[Block]:
    problem = assessment.problem
    limit_state, model = true_functions(problem)
    rows = [*_limit_state_rows(limit_state), *_model_rows(model)]
    if responses := _responses(assessment):
        rows.append(["Its responses", responses])
    note = "Each function takes one point x, which holds the inputs and the model's responses by name."
    shown = "\n".join(cell if isinstance(cell, str) else cell.text for _, cell in rows)
    caption = "The problem's functions, and the present values of the numbers that they read from outside"
    return [Table([], rows, note), *sources_of(problem).blocks(caption, shown), *_templates(model)]


def _code(function: Any) -> Cell:
    return Cell(_function_text(function), "code")


def _function_text(function: Any) -> str:
    """Also for a name, and for the components that a system makes of ``elements``."""
    if isinstance(function, str):
        return f"x[{function!r}]"
    if not isinstance(vector := getattr(function, "vector", None), Elements):
        return name_of(function)
    if hasattr(function, "index"):
        return f"element {function.index} of {name_of(vector.function)}"
    if isinstance(function, FailedShare):
        return f"ruq.failed_share({name_of(vector.function)}, {function.share!r})"
    return f"the {'largest' if function.in_parallel else 'smallest'} element of {name_of(vector.function)}"


def _limit_state_rows(limit_state: Any) -> list[Row]:
    if isinstance(limit_state, System):
        return _system_rows(limit_state)
    if isinstance(limit_state, FirstPassage):
        level = limit_state.level
        is_quantity = isinstance(level, str) or callable(level)
        subject = "The magnitude of the response" if limit_state.two_sided else "The response"
        return [
            ["Failure", f"{subject} reaches the level at any instant"],
            ["Response", _code(limit_state.response)],
            ["Level", _code(level) if is_quantity else values_text(level)],
        ]
    if isinstance(limit_state, FailedShare):
        whole = "places" if limit_state.areas is None else "area"
        failure = f"g ≤ 0 for at least {percent(limit_state.share)} of the {whole}"
        return [["Failure", failure], ["Limit state g", _code(limit_state.vector.function)]]
    return [["Failure", "g ≤ 0"], ["Limit state g", _code(limit_state)]]


def _system_rows(system: System) -> list[Row]:
    sets = [" and ".join(f"g{index + 1} ≤ 0" for index in members) for members in system.sets]
    rows: list[Row] = [["Failure", ", or ".join(sets)]]
    rows += [[f"g{number}", _code(one)] for number, one in enumerate(system.components[:_MOST_COMPONENTS], 1)]
    if (more := len(system.components) - _MOST_COMPONENTS) > 0:
        rows.append(["…", f"and {more:,} more components"])
    return rows


def _model_rows(model: Any) -> list[Row]:
    if not isinstance(model, SolverSetup):
        return [] if model is None else [["Model", _code(model)]]
    command = _command(model)
    rows: list[Row] = [["Solver", _code(model.function)]] if command is None else _command_rows(command)
    limits = [] if model.timeout is None else [f"may take {model.timeout:g} s"]
    limits += [f"is tried up to {model.retries + 1} times"] * bool(model.retries)
    first = f"Each {' and '.join(limits)}. " if limits else ""
    rows.append(["Its calls", f"{first}The outcome of one that fails {_ON_FAILURE[model.on_failure]}."])
    if model.journal is not None:
        rows.append(["Its journal", pathlib.Path(model.journal).name])
    return [*rows, ["Its inputs", "all" if model.inputs is None else ", ".join(model.inputs)]]


def _command_rows(command: CommandSetup) -> list[Row]:
    rows: list[Row] = [["Solver's command", Cell(shlex.join(command.arguments), "code")]]
    names = {
        "Its program": [command.program] if command.program else [],
        "Its templates": [one.name for one in command.templates],
        "Its other files": [one.name for one in command.files if "/" not in one.name],
    }
    rows += [[title, ", ".join(listed)] for title, listed in names.items() if listed]
    return [*rows, ["Its output is read by", _code(command.read)]]


def _responses(assessment: Assessment) -> str:
    problem = assessment.problem
    if true_functions(problem)[1] is None:
        return ""
    names = [name for name in problem.point_shapes() if name not in problem.inputs.names]
    return ", ".join(map(assessment.particulars.with_unit, names))


def _templates(model: Any) -> list[Block]:
    command = _command(model)
    blocks: list[Block] = []
    for template in command.templates if command else ():
        lines = template.source.splitlines()
        caption = f"The template {template.name}"
        if len(lines) > _MOST_TEMPLATE_LINES:
            # The mesh would fill the report, and the lines that take the inputs may come after it.
            numbered = [
                f"{number}: {line}" for number, line in enumerate(lines, 1) if "{{" in line or "{%" in line
            ]
            caption += (
                f" has {len(lines):,} lines. These are the first of those that take inputs or hold logic"
            )
            lines = numbered[:_MOST_TEMPLATE_LINES]
        blocks.append(Listing(caption, "\n".join(lines)))
    return blocks
