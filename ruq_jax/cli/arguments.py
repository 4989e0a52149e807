"""The commands and options of ``ruq``."""

import argparse
import pathlib
from collections.abc import Callable
from typing import Any

from ruq_jax.cli import commands
from ruq_jax.version import __version__

_EXAMPLES = """examples:
  ruq run truss_stage2
  ruq run model.py --measurements inspections.csv --save latest.npz
  ruq study parabola --method "CrossEntropy(samples=2000)" --runs 10000

exit status: 0 if every run succeeded, 1 if one did not, 2 after an error"""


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


def _file(parser: Any, flag: str, purpose: str, metavar: str = "FILE") -> None:
    parser.add_argument(
        flag, metavar=metavar, type=lambda text: pathlib.Path(text).expanduser(), help=purpose
    )


def _estimate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a name from `ruq list`, a FILE.py that defines `problem`, or FILE.py:NAME")
    add("--method", help='a name from `ruq list`, or with settings, as in "Auto(target_cov=0.01)"')
    add("--seed", type=_whole_number(0, 2**32 - 1), default=0, help="the random seed (default 0)")
    add("--float32", action="store_true", help="compute in single precision")
    add("--no-cache", action="store_true", help="neither read nor store compiled programs")
    _file(parser, "--warm-start", "go on from the proposals of a saved result")
    _file(parser, "--save", "write the result, for `ruq show`, --warm-start and ruq.load")
    _file(parser, "--csv", "write a table of the results")
    _file(parser, "--plot", "draw the results, as PNG, PDF or SVG")
    table = parser.add_argument_group("measurements")
    _file(table, "--measurements", "a CSV, TSV or xlsx table with the columns quantity, value and std")
    table.add_argument("--decimal", choices=".,", metavar="MARK", help="its decimal mark, . or ,")
    table.add_argument("--encoding", help="its encoding, such as cp1252")
    table.add_argument("--sheet", help="its sheet, in a workbook")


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

    _estimate_options(command("run", commands.run, "estimate a failure probability, stage by stage"))
    study = command("study", commands.study, "repeat an estimate, and summarise the runs")
    _estimate_options(study)
    study.add_argument("--runs", type=_whole_number(1, 2**32), default=100, help="how many (default 100)")
    study.add_argument("--reference", type=float, metavar="PF", help="the true value, for bias and coverage")
    _file(study, "--checkpoint", "keep finished runs here, and resume from them", "DIRECTORY")
    study.add_argument("--keep-proposals", action="store_true", help="let the saved study be a warm start")
    study.add_argument(
        "--distributed", action="store_true", help="share the runs among a cluster job's tasks"
    )
    show = command("show", commands.show, "print a saved result or study")
    show.add_argument("file", type=pathlib.Path)
    _file(show, "--csv", "write a table of the results")
    command("list", commands.list_names, "list the catalog's problems and the methods")
    return top
