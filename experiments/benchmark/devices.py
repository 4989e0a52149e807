"""Time Auto on this machine's GPU beside its CPU, in float32 and without a compilation cache.

The two sides run at once, each in a fresh process on half of the cores.
"""

import concurrent.futures
from collections.abc import Sequence
from typing import Any

import jax

import ruq_jax as ruq
from experiments import common
from experiments.benchmark import timing

PROBLEMS = ("parabola", "linear_100", "truss_stage2")
# Just enough for a study to be compiled whole.
_LARGE_ON_GPU = 140_000
_LARGE_ON_CPU = 20_000


def measure(problem: str, runs: int, large: int, platforms: str | None) -> dict[str, Any]:
    """Each figure by its title. With ``platforms``, this must be called before JAX has used a device."""
    if platforms:
        jax.config.update("jax_platforms", platforms)
    entry = ruq.catalog.get(problem)

    def estimate(seed: int) -> tuple[float, Any]:
        return timing.seconds(lambda: float(ruq.estimate(jax.random.key(seed), entry.problem).pf), False)

    def study(seed: int, count: int) -> tuple[float, Any]:
        key = jax.random.key(seed)
        return timing.seconds(lambda: ruq.replicate(key, entry.problem, runs=count, progress=False), False)

    times = {
        "First estimate, s": estimate(0)[0],
        "Another estimate, s": estimate(1)[0],
        f"First study of {runs:,} runs, s": study(0, runs)[0],
        "Another such study, s": study(1, runs)[0],
    }
    (first, _), (again, found) = study(0, large), study(1, large)
    times |= {"Compiling a large study, s": first - again, "Each of its runs, µs": 1e6 * again / large}
    return {"times": times, "accuracy": common.accuracy(found.summary(entry.reference))}


def both_sides(problem: str, runs: int) -> list[dict[str, Any]]:
    cores = timing.cores()
    half = max(len(cores) // 2, 1)
    on_gpu = {"problem": problem, "runs": runs, "large": _LARGE_ON_GPU, "platforms": None}
    on_cpu = on_gpu | {"large": _LARGE_ON_CPU, "platforms": "cpu"}
    jobs = [(measure, on_gpu), (measure, on_cpu)]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        return list(pool.map(timing.measure, jobs, [cores[:half], cores[-half:]]))


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__, runs=1000)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    options = parser.parse_args(argv)
    timing.describe_machine(options.quick)
    common.header("Problem", "Work", "GPU", "CPU", "CPU over GPU")
    accuracy = []
    for problem in common.first_if_quick(options.problems, options):
        gpu, cpu = [measure(problem, 2, 2, None)] * 2 if options.quick else both_sides(problem, options.runs)
        for title, own in gpu["times"].items():
            other = cpu["times"][title]
            common.row(problem, title, f"{own:.3g}", f"{other:.3g}", f"{other / own:.2g}")
        accuracy += [(problem, "GPU", *gpu["accuracy"]), (problem, "CPU", *cpu["accuracy"])]
    common.header("Large study", "Device", *common.ACCURACY)
    for cells in accuracy:
        common.row(*cells)


if __name__ == "__main__":
    main()
