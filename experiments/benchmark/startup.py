"""Time `ruq run` on one core: with an empty cache, and again. Both times include starting Python."""

import argparse
import json
import resource
import tempfile
import time
from collections.abc import Sequence

import ruq_jax as ruq
from experiments.benchmark import timing
from experiments.common import header, row

_MOST_VARIABLES = 10


def _seconds(words: list[str], on: list[int], cache: str, cpu_time: bool) -> tuple[float, float]:
    """The time of a command, and the probability that it printed."""
    clock = (lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])) if cpu_time else time.perf_counter
    start = clock()
    printed = timing.confined(["-m", "ruq_jax", "run", *words, "--json"], on, XDG_CACHE_HOME=cache)
    return clock() - start, json.loads(printed)["pf"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", help="by default all with at most 10 variables")
    parser.add_argument("--cores", type=int, default=1, help="cores for each command")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    parser.add_argument("--quick", action="store_true", help="one small problem, to check the script")
    options = parser.parse_args(argv)
    workers = timing.describe_machine(options.quick)
    names = options.problems or (["parabola"] if options.quick else ruq.catalog.names())
    dims = {name: ruq.catalog.get(name).problem.inputs.dim for name in names}
    names = options.problems or [name for name in names if dims[name] <= _MOST_VARIABLES]

    def measure(name: str, on: list[int]) -> tuple[float, float]:
        words = [name, *(["--method", "MonteCarlo"] if options.quick else [])]
        on = on if options.cores == 1 else timing.cores()[: options.cores]
        with tempfile.TemporaryDirectory() as cache:
            (first, pf), (second, again) = (_seconds(words, on, cache, options.cpu_time) for _ in range(2))
        if pf != again:
            raise RuntimeError(f"The cached program gave {again} on {name}, and the first gave {pf}.")
        return first, second

    # The CPU times of children are known only in sum, so they are taken one at a time.
    times = timing.side_by_side(measure, names, 1 if options.cpu_time or options.cores > 1 else workers)
    header("ruq run", "Variables", "First, s", "Repeated, s")
    for name, (first, second) in zip(names, times, strict=True):
        row(name, dims[name], f"{first:.1f}", f"{second:.1f}")


if __name__ == "__main__":
    main()
