"""Two cores against one, ten times the work, and the memory of long studies, in float64 and without the mode check."""

import functools
import statistics
from collections.abc import Sequence
from typing import Any

import jax

import ruq_jax as ruq
from experiments.benchmark import timing
from experiments.common import header, percent, row


def study(
    problem: str, method: str, sizes: list[tuple[int, dict[str, Any]]], repeats: int, cpu_time: bool
) -> dict[str, Any]:
    """The seconds for each pair of a number of runs and settings, once compiled."""
    entry, times = ruq.catalog.get(problem), []
    with jax.enable_x64():
        for runs, settings in sizes:
            work = functools.partial(
                ruq.replicate,
                jax.random.key(0),
                entry.problem,
                getattr(ruq, method)(check_modes=False, **settings),
            )
            work(runs=1 if jax.default_backend() == "cpu" else runs)
            timed = [timing.seconds(functools.partial(work, runs=runs), cpu_time) for _ in range(repeats)]
            times.append(timing.typical([taken for taken, _ in timed], cpu_time))
        return {"seconds": times, "bias": float(timed[-1][1].summary(entry.reference).bias)}


def conditional_draws(counts: list[int], cpu_time: bool) -> dict[str, Any]:
    problem, times = ruq.catalog.get("bimodal_update").problem, []
    prior = ruq.Problem(problem.inputs, problem.limit_state)
    with jax.enable_x64():
        for count in counts:
            work = functools.partial(
                ruq.conditional,
                jax.random.key(0),
                prior,
                ruq.SubsetSimulation(check_modes=False),
                on=["x1"],
                draws=count,
            )
            work()
            times.append(timing.typical_seconds(work, cpu_time, 3))
    return {"seconds": times}


def on_two_cores_and_one(runs: int, settings: dict[str, Any], pairs: int) -> list[float]:
    """The median seconds of each. They take turns, as a shared machine's speed drifts."""
    job = (
        study,
        {
            "problem": "parabola",
            "method": "CrossEntropy",
            "sizes": [(runs, settings)],
            "repeats": 3,
            "cpu_time": False,
        },
    )
    times = [
        [timing.measure(job, timing.cores()[:count])["seconds"][0] for count in (2, 1)] for _ in range(pairs)
    ]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = timing.parser(__doc__, runs=1_000_000)
    options = parser.parse_args(argv)
    timing.describe_machine(options.quick)
    one, two = (None, None) if options.quick else (timing.cores()[:1], timing.cores()[:2])
    longest, samples = (100, 200) if options.quick else (options.runs, 1000)
    base = max(longest // 1000, 1)

    def measure(problem: str, method: str, sizes: list[Any], on: Any, repeats: int = 3) -> dict[str, Any]:
        settings = {"problem": problem, "method": method, "sizes": sizes, "repeats": repeats}
        return timing.measure((study, {**settings, "cpu_time": options.cpu_time}), on)

    def compare(title: str, first: float, second: float) -> None:
        row(title, f"{first:.3g}", f"{second:.3g}", f"{second / first:.2f}")

    usual, larger = {"samples": samples}, {"samples": samples if options.quick else 10 * samples}
    alone = measure("parabola", "CrossEntropy", [(base, usual), (10 * base, usual), (base, larger)], one)[
        "seconds"
    ]
    header("Cross entropy on parabola, one core unless stated", "First, s", "Second, s", "Ratio")
    if not (options.cpu_time or options.quick):  # A second core saves no CPU time.
        compare(
            f"{10 * base:,} runs on two cores, and on one", *on_two_cores_and_one(10 * base, usual, pairs=3)
        )
    compare(f"{base:,} runs, and {10 * base:,}", alone[0], alone[1])
    compare(f"{samples:,} samples a level, and {larger['samples']:,}", alone[0], alone[2])
    studies = [("parabola", "CrossEntropy", longest, usual)]
    if not options.quick:
        job = conditional_draws, {"counts": [base, 10 * base], "cpu_time": options.cpu_time}
        compare(
            f"conditional by subset simulation: {base:,} draws, and {10 * base:,}",
            *timing.measure(job, one)["seconds"],
        )
        studies.insert(0, ("bimodal_update", "RUSAIS", 10 * base, {}))
    header("One call of replicate, two cores", "Runs", "Seconds", "ms a run", "Peak MB", "Bias")
    for problem, method, runs, settings in studies:
        found = measure(problem, method, [(runs, settings)], two, repeats=1)
        (taken,) = found["seconds"]
        cells = f"{taken:.1f}", f"{1e3 * taken / runs:.3g}", f"{found['megabytes']:,.0f}"
        row(f"{method} on {problem}", f"{runs:,}", *cells, percent(found["bias"], signed=True))


if __name__ == "__main__":
    main()
