"""Time a first `estimate`, and `ruq run` with an empty cache and again. The commands include starting Python."""

import argparse
import json
import resource
import tempfile
import time
from collections.abc import Sequence

import jax

import ruq_jax as ruq
from experiments.benchmark import timing
from experiments.common import header, row

_MOST_VARIABLES = 10


def _seconds(words: list[str], on: list[int], cache: str, cpu_time: bool) -> tuple[float, float]:
    """The time of a command, and the probability that it printed."""
    clock = (lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])) if cpu_time else time.perf_counter
    # An installed package has its bytecode, so the first command must be allowed to leave it.
    variables, start = {"XDG_CACHE_HOME": cache, "PYTHONDONTWRITEBYTECODE": ""}, clock()
    printed = timing.confined(["-m", "ruq_jax", "run", *words, "--json"], on, **variables)
    return clock() - start, json.loads(printed)["pf"]


def first_estimate(name: str, method: str, cpu_time: bool) -> dict[str, float]:
    """Tracing, compiling and running, in a process that has compiled nothing."""
    with jax.enable_x64(True):
        problem, settings = ruq.catalog.get(name).problem, getattr(ruq, method)()
        taken, pf = timing.seconds(
            lambda: float(ruq.estimate(jax.random.key(0), problem, settings).pf), cpu_time
        )
    return {"seconds": taken, "pf": pf}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", help="by default all with at most 10 variables")
    parser.add_argument("--cores", type=int, default=1, help="cores for each command")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    parser.add_argument("--quick", action="store_true", help="one small problem, to check the script")
    options = parser.parse_args(argv)
    timing.describe_machine(options.quick)
    names = options.problems or (["parabola"] if options.quick else ruq.catalog.names())
    dims = {name: ruq.catalog.get(name).problem.inputs.dim for name in names}
    names = options.problems or [name for name in names if dims[name] <= _MOST_VARIABLES]

    def measure(name: str, on: list[int]) -> tuple[float, float, float]:
        method = "MonteCarlo" if options.quick else "Auto"
        words, settings = (
            [name, "--method", method],
            {"name": name, "method": method, "cpu_time": options.cpu_time},
        )
        on = on if options.cores == 1 else timing.cores()[: options.cores]
        with tempfile.TemporaryDirectory() as cache:
            (first, pf), (second, again) = (_seconds(words, on, cache, options.cpu_time) for _ in range(2))
        if pf != again:
            raise RuntimeError(f"The cached program gave {again} on {name}, and the first gave {pf}.")
        return (
            timing.measure((first_estimate, settings), None if options.quick else on)["seconds"],
            first,
            second,
        )

    # One at a time, as compiling suffers from a neighbour, and the CPU times of children are known only in sum.
    times = timing.side_by_side(measure, names, 1)
    header("Problem", "Variables", "First estimate, s", "First ruq run, s", "Repeated ruq run, s")
    for name, seconds in zip(names, times, strict=True):
        row(name, dims[name], *(f"{taken:.1f}" for taken in seconds))


if __name__ == "__main__":
    main()
