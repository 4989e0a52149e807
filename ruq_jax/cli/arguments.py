"""The commands and options of ``ruq``."""

import argparse
import decimal
import math
import pathlib
from collections.abc import Callable
from typing import Any

from ruq_jax.cli import commands, planning
from ruq_jax.results.target import target_probability
from ruq_jax.studies.service_life.result import CURVES
from ruq_jax.version import __version__

_EXAMPLES = """examples:
  ruq run truss_stage2
  ruq run model.py --measurements inspections.csv --save latest.npz
  ruq run model.py --times 1:50 --target-beta 3.7 --report report.html
  ruq plan model.py --times 1:40 --repair-cost 50 --failure-cost 5000
  ruq study parabola --method "CrossEntropy(samples=2000)" --runs 10000
  ruq compare parabola four_branch --method Auto --method SubsetSimulation

exit status: 0 if every run succeeded, 1 if one did not, 2 after an error"""
_MOST_TIMES = 100_000


def _whole_number(low: int, high: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            number = float(text)
        except ValueError:
            number = float("nan")
        if not (low <= number <= high and number.is_integer()):
            raise argparse.ArgumentTypeError(f"expected a whole number from {low} to {high:,}, not {text!r}")
        return int(number)

    return convert


def _target_beta(text: str) -> float:
    try:
        target_probability(float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a reliability index such as 3.8, not {text!r}") from None
    return float(text)


def _times(text: str) -> list[float]:
    """FIRST:LAST or FIRST:LAST:STEP, with both ends, or a list with commas."""
    try:
        # Decimal arithmetic gives the times that were typed, such as 0.3 for three steps of 0.1.
        numbers = [decimal.Decimal(part) for part in text.split(":" if ":" in text else ",")]
    except decimal.InvalidOperation:
        numbers = []
    if (
        not numbers
        or not all(number.is_finite() and math.isfinite(number) for number in numbers)
        or text.count(":") > 2
    ):
        raise argparse.ArgumentTypeError(f"expected times as in 1:50, 0.5:20:0.5 or 5,10,20, not {text!r}")
    if ":" not in text:
        return list(map(float, numbers))
    first, last, step = [*numbers, decimal.Decimal(1)][:3]
    if step <= 0 or last < first:
        raise argparse.ArgumentTypeError(f"{text} must rise, as FIRST:LAST:STEP with a positive step")
    if last - first >= _MOST_TIMES * step:
        raise argparse.ArgumentTypeError(f"{text} gives more than {_MOST_TIMES:,} times")
    steps, remainder = divmod(last - first, step)
    if remainder:
        raise argparse.ArgumentTypeError(f"steps of {step} from {first} do not end at {last}")
    return [float(first + count * step) for count in range(int(steps) + 1)]


def _file(parser: Any, flag: str, purpose: str, metavar: str = "FILE") -> None:
    parser.add_argument(
        flag, metavar=metavar, type=lambda text: pathlib.Path(text).expanduser(), help=purpose
    )


_PROBLEM = "a name from `ruq list`, a FILE.py that defines `problem`, or FILE.py:NAME"
_METHOD = 'a name from `ruq list`, or with settings, as in "Auto(target_cov=0.01)"'


def _common_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=_whole_number(0, 2**32 - 1), default=0, help="the random seed (default 0)")
    add("--float32", action="store_true", help="compute in single precision")
    add("--no-cache", action="store_true", help="neither read nor store compiled programs")
    _file(parser, "--save", "write the result, for `ruq show`, --warm-start and ruq.load")
    _file(parser, "--csv", "write a table of the results")
    _file(parser, "--plot", "draw the results, as PNG, PDF or SVG")


def _study_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--runs", type=_whole_number(1, 2**32), default=100, help="how many (default 100)")
    _file(parser, "--checkpoint", "keep finished runs here, and resume from them", "DIRECTORY")
    parser.add_argument(
        "--distributed", action="store_true", help="share the runs among a cluster job's tasks"
    )


def _estimate_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", help=_PROBLEM)
    parser.add_argument("--method", help=_METHOD)
    _common_options(parser)
    _file(parser, "--warm-start", "go on from the proposals of a saved result")
    _measurement_options(parser)


def _measurement_options(parser: argparse.ArgumentParser) -> None:
    table = parser.add_argument_group("measurements")
    _file(table, "--measurements", "a CSV, TSV or xlsx table with the columns quantity, value and std")
    table.add_argument("--decimal", choices=".,", metavar="MARK", help="its decimal mark, . or ,")
    table.add_argument("--encoding", help="its encoding, such as cp1252")
    table.add_argument("--sheet", help="its sheet, in a workbook")
    table.add_argument(
        "--at",
        type=lambda text: [title.strip() for title in text.split(",")],
        metavar="X,Y",
        help="its columns that hold the coordinates of each reading",
    )
    table.add_argument(
        "--time-column", metavar="TITLE", help="its column that holds the time of each reading"
    )
    table.add_argument(
        "--time-zero", metavar="DATE", help="the date of time 0, if that column holds dates or calendar years"
    )
    table.add_argument(
        "--pod", metavar="NAME", help="the probability of detection, as the name of a function in FILE.py"
    )


def _report_options(group: Any, subject: str) -> None:
    _file(group, "--report", f"write {subject} as one HTML page, with the `units` that FILE.py defines")
    group.add_argument("--title", help="the heading of that page")
    group.add_argument("--author", metavar="NAME", help="who prepared it")
    group.add_argument("--checker", metavar="NAME", help="who checks it")
    group.add_argument("--notes", metavar="TEXT", help="text for its first page, such as the assumptions")


def _assessment_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("conclusion and report")
    group.add_argument(
        "--target-beta", type=_target_beta, metavar="BETA", help="the reliability index to keep"
    )
    _report_options(group, "the assessment")
    group = parser.add_argument_group("service life")
    _service_life_options(group, needs_times=False)
    group.add_argument(
        "--curve", choices=CURVES, help="the curve for the target, the plot and the report (default hazard)"
    )


def _service_life_options(group: Any, needs_times: bool) -> None:
    add = group.add_argument
    add("--times", type=_times, required=needs_times, help="assess these times: 1:50, 0.5:20:0.5 or 5,10,20")
    add("--time", metavar="NAME", help="the constant input that is the time (default t)")
    add(
        "--renewed",
        action="append",
        metavar="NAME",
        help="a variable drawn afresh for each period; repeatable",
    )
    add(
        "--reference-period",
        type=float,
        metavar="LENGTH",
        help="the time whose maximum the renewed variables are: 1 for annual maxima. Without --times, the years that "
        "a report states",
    )
    add("--survived", type=float, metavar="TIME", help="the structure has not failed up to this time")
    add("--repaired", type=float, action="append", metavar="TIME", help="it was made new then; repeatable")


def _plan_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", help="a FILE.py that defines `problem` and a ruq.Inspection, or FILE.py:NAME"
    )
    parser.add_argument("--inspection", metavar="NAME", help="the technique, if the file defines several")
    add = parser.add_argument_group("costs").add_argument
    add("--repair-cost", type=float, required=True, metavar="COST", help="of one component")
    add("--failure-cost", type=float, required=True, metavar="COST", help="of the system")
    add("--campaign-cost", type=float, metavar="COST", help="for each time with any inspection or repair")
    add("--discount-rate", type=float, metavar="RATE", help="for one unit of time, as 0.03 (default 0)")
    add = parser.add_argument_group("system").add_argument
    add("--components", type=_whole_number(1, 10_000), metavar="N", help="how many are alike (default 1)")
    add("--needed", type=_whole_number(1, 10_000), metavar="K", help="how many must work (default all)")
    add("--shared", action="append", metavar="NAME", help="a variable common to all components; repeatable")
    add("--min-beta", type=_target_beta, metavar="BETA", help="the annual reliability index to keep")
    _service_life_options(parser.add_argument_group("service life"), needs_times=True)
    _measurement_options(parser)
    _common_options(parser)
    _report_options(parser.add_argument_group("report"), "the plan")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="ruq",
        description="Estimate rare failure probabilities, and update them with measurements.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"ruq-jax {__version__}")
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Callable[..., bool], purpose: str) -> argparse.ArgumentParser:
        own = subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.set_defaults(command=function)
        own.add_argument("--json", action="store_true", help="print JSON")
        own.add_argument("--traceback", action="store_true", help="show where an error arose")
        return own

    run = command("run", commands.run, "estimate a failure probability, stage by stage")
    _estimate_options(run)
    _assessment_options(run)
    _plan_options(command("plan", planning.plan, "plan inspections and repairs, and say what to do next"))
    study = command("study", commands.study, "repeat an estimate, and summarise the runs")
    _estimate_options(study)
    _study_options(study)
    study.add_argument("--reference", type=float, metavar="PF", help="the true value, for bias and coverage")
    study.add_argument("--keep-proposals", action="store_true", help="let the saved study be a warm start")
    compare = command(
        "compare", commands.compare, "run several methods on several problems, and tabulate them"
    )
    compare.add_argument("problems", nargs="+", metavar="problem", help=_PROBLEM)
    compare.add_argument("--method", action="append", help=f"{_METHOD}; repeatable")
    _common_options(compare)
    _study_options(compare)
    show = command("show", commands.show, "print a saved result or study")
    show.add_argument("file", type=pathlib.Path)
    _file(show, "--csv", "write a table of the results")
    command("list", commands.list_names, "list the catalog's problems and the methods")
    return top
