"""Time our methods beside those of OpenTURNS, one core each, with the same samples for each level."""

import importlib.util
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import ruq_jax as ruq
from experiments.benchmark import ours, peer, timing
from experiments.common import header, percent, row

PROBLEMS = ("parabola", "four_branch", "linear_2", "linear_100", "paraboloid_convex")
PRECISIONS = ("float64", "float32")
PEER = "OpenTURNS"
PAIRS = (
    ("parabola", "CrossEntropy", "cross entropy"),
    ("parabola", "SubsetSimulation", "subset simulation"),
    ("linear_100", "SubsetSimulation", "subset simulation"),
)
LINE_METHODS = ("DirectionalSampling", "LineSampling")
WITH_LINE_METHODS = ("parabola", "paraboloid_convex")


class Case(NamedTuple):
    problem: str
    method: str
    side: str  # One of our precisions, or the peer.


Figures = dict[Case, dict[str, Any]]


def cases(problems: Sequence[str], with_lines: bool = False) -> list[Case]:
    """Each problem's rows lie together, so that the two sides meet the machine in the same state."""
    listed = []
    for problem in problems:
        methods = ["Auto", *(method for name, method, _ in PAIRS if name == problem)]
        listed += [Case(problem, method, precision) for method in methods for precision in PRECISIONS]
        if with_lines and problem in WITH_LINE_METHODS:
            listed += [Case(problem, method, "float64") for method in LINE_METHODS]
        # NAIS, a kernel density, takes minutes a run in 100 dimensions.
        listed += [Case(problem, m, PEER) for m in peer.METHODS if (problem, m) != ("linear_100", "NAIS")]
    return listed


def job(case: Case, options: Any) -> timing.Job:
    shared = {
        "problem": case.problem,
        "method": case.method,
        "runs": options.runs,
        "cpu_time": options.cpu_time,
    }
    shared["budget"] = options.seconds
    if case.side == PEER:
        reference = ruq.catalog.get(case.problem).reference
        return peer.measure, {**shared, "reference": reference, "samples": options.samples}
    settings = (
        {"target_cov": 0.01} if case.method in ("Auto", *LINE_METHODS) else {"samples": options.samples}
    )
    return ours.measure, {**shared, "settings": settings, "float64": case.side == "float64"}


def to_one_percent(figures: dict[str, Any]) -> float:
    """The time for as many runs as bring the RMSE to 1 %, and at least one. It forgives any bias."""
    return figures["seconds"] * max((figures["rmse"] / 0.01) ** 2, 1)


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"


def _ratio(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"


def print_row(case: Case, figures: dict[str, Any]) -> None:
    own = case.side != PEER
    on_device = (
        f" + {figures['device_megabytes']:,.0f} on the device" if figures.get("device_megabytes") else ""
    )
    row(
        *case,
        f"{figures['runs']:,}" + (f" ({figures['not_ok']:,} not ok)" if figures["not_ok"] else ""),
        _milliseconds(figures["seconds"]),
        _milliseconds(figures["floor"]) if own else "",
        f"{figures['compile']:.1f}" if own else "",
        percent(figures["bias"], signed=True),
        percent(figures["rmse"]),
        f"{figures['calls']:,.0f}",
        f"{figures['megabytes']:,.0f}{on_device}",
        _milliseconds(to_one_percent(figures)),
    )


def _ratios(found: Figures, problem: str, method: str, theirs: float, measure: Any) -> list[str]:
    own = [found.get(Case(problem, method, precision)) for precision in PRECISIONS]
    return [_ratio(theirs / measure(one)) if one else "" for one in own]


def print_times_to_one_percent(found: Figures) -> None:
    """Line sampling follows one direction. Its ratio is shown only where that is enough, as on a plane."""
    header(
        *("Problem", "Auto, ms", "Its compiling, s", "The best of OpenTURNS", "Its ms"),
        *("Ratio", "In float32", "Ratio to its line sampling"),
    )
    for problem in dict.fromkeys(case.problem for case in found):
        theirs = {
            case.method: one for case, one in found.items() if (case.problem, case.side) == (problem, PEER)
        }
        times = {method: to_one_percent(one) for method, one in theirs.items()}
        rival = min(set(times) - set(peer.LINE_METHODS), key=times.get)
        lines = min(peer.LINE_METHODS, key=times.get)
        method = next(case.method for case in found if case.problem == problem)
        own = found[Case(problem, method, "float64")]
        row(
            problem,
            _milliseconds(to_one_percent(own)),
            f"{own['compile']:.0f}",
            rival,
            _milliseconds(times[rival]),
            *_ratios(found, problem, method, times[rival], to_one_percent),
            _ratio(times[lines] / to_one_percent(own)) if theirs[lines]["rmse"] < 0.01 else "",
        )


def print_same_methods(found: Figures) -> None:
    header("A run of", "Problem", "OpenTURNS, ms", "Ratio", "In float32")
    for problem, method, their_method in PAIRS:
        if (theirs := found.get(Case(problem, their_method, PEER))) and Case(
            problem, method, "float64"
        ) in found:
            ratios = _ratios(found, problem, method, theirs["seconds"], lambda figures: figures["seconds"])
            row(their_method, problem, _milliseconds(theirs["seconds"]), *ratios)


def main(argv: Sequence[str] | None = None) -> None:
    parser = timing.parser(__doc__, runs=20_000)
    parser.add_argument("--seconds", type=float, default=2.0, help="the time for each row, after compiling")
    parser.add_argument("--samples", type=int, default=1000, help="samples for each level")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--workers", type=int, help="rows measured at once, each on a core of its own")
    parser.add_argument("--details", action="store_true", help="list every row, and add our line methods")
    options = parser.parse_args(argv)
    workers, listed = timing.describe_machine(options.quick), cases(options.problems, options.details)
    if options.quick:
        options.runs, options.samples = 10, 200
        listed = [
            case
            for case in cases(["parabola"])
            if case.side == PEER or case[1:] == ("CrossEntropy", "float64")
        ]
    if importlib.util.find_spec("openturns"):
        print(f"OpenTURNS {version('openturns')}")
    else:
        print('OpenTURNS is not installed, so only our side is timed: pip install ".[benchmark]".')
        listed, options.details = [case for case in listed if case.side != PEER], True
    jobs = [job(case, options) for case in listed]
    measured = (
        (timing.measure(one, None) for one in jobs)
        if options.quick
        else timing.side_by_side(timing.measure, jobs, options.workers or workers)
    )
    if options.details:
        header(
            *("Problem", "Method", "Side", "Runs", "ms a run", "Floor, ms", "Compile, s"),
            *("Bias", "RMSE", "Calls", "Peak MB", "ms to 1 %"),
        )
    found = {}
    for case, figures in zip(listed, measured, strict=True):
        found[case] = figures
        if options.details:
            print_row(case, figures)
    if any(case.side == PEER for case in found):
        print_times_to_one_percent(found)
        print_same_methods(found)
