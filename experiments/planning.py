"""Plans for inspections and repairs, judged by a separate simulator: ``python -m experiments.planning``."""

import functools
import resource
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ruq_jax as ruq
from experiments.common import header, parser, percent, row
from experiments.planning_simulator import Case, Enumeration, judge_crack, judge_wall
from ruq_jax.catalog.decisions import crack_growth

SYSTEMS = ((3, 2), (5, 4), (10, 9), (50, 48))
# The best periodic rules, from a recursion over 2^19 Sobol' points: without and with campaigns.
PERIODIC = {3: (13.20, 14.42), 5: (26.09, 27.09), 10: (66.01, 61.61), 50: (284.0, 233.1)}
# Leroy, Morato, Pisane, Kolios and Ernst (2023), likewise.
PUBLISHED = {3: (9.7, 13.5), 5: (20.4, 26.6), 10: (51.0, 58.9), 50: (212.8, 160.7)}
PARTS = ("cracks", "campaigns", "shared", "enumeration", "wall", "coverage")


class Batched(NamedTuple):
    """A plan's policy as the simulator takes it."""

    start: Any
    inspect: Any
    update: Any

    @classmethod
    def of(cls, plan: Any) -> "Batched":
        policy = jax.device_put(plan.policy)
        inspect = jax.jit(jax.vmap(type(policy).inspect, in_axes=(None, 0, None)))
        update = jax.jit(jax.vmap(type(policy).update, in_axes=(None, 0, None, 0)))
        return cls(
            start=lambda count: jax.tree.map(
                lambda leaf: np.repeat(leaf[None], count, axis=0), policy.start()
            ),
            inspect=lambda state, step: inspect(policy, state, step),
            update=lambda state, step, found: update(policy, state, step, found),
        )


def crack_case(components: int, needed: int, campaigns: bool = False, **changes: Any) -> Case:
    costs = (0.21 if campaigns else 1.05, 20.0, 10_500.0)
    return Case(range(1, 31), components, needed, *costs, 1 / 19, 5.25 * campaigns)._replace(**changes)


def detection(depth: jax.Array) -> jax.Array:
    return 1 - jnp.exp(-depth / 8)


def shared_crack() -> ruq.Problem:
    """The standard normal behind the initial depth is √0.8 common + √0.2 own."""
    variables = dict(ruq.catalog.get("cracked_system").problem.inputs.variables)
    del variables["d0"]
    normals = {"common": ruq.Normal(mean=0, std=1), "own": ruq.Normal(mean=0, std=1)}

    def model(x: Any) -> Any:
        first = -jax.scipy.special.log_ndtr(-(0.8**0.5 * x["common"] + 0.2**0.5 * x["own"]))
        return crack_growth(x | {"d0": first})

    return ruq.Problem(ruq.Inputs(normals | variables), lambda x: x["margin"], model)


def wall() -> ruq.Problem:
    inputs = {
        "rate": ruq.LogNormal(mean=0.1, cov=0.5),
        "coating": ruq.LogNormal(mean=5, cov=0.4),
        "strength": ruq.LogNormal(mean=1, cov=0.08),
        "pressure": ruq.Gumbel(mean=5, std=0.5),
        "t": 0.0,
    }
    return ruq.Problem(
        ruq.Inputs(inputs),
        lambda x: x["strength"] * x["thickness"] - x["pressure"],
        lambda x: {"thickness": 12 - x["rate"] * jnp.maximum(x["t"] - x["coating"], 0)},
    )


def wall_case(components: int = 1, needed: int = 1, campaign_cost: float = 0.0, years: int = 40) -> Case:
    return Case(range(1, years + 1), components, needed, 1.0, 50.0, 5000.0, 0.03, campaign_cost)


def plan_for(seed: int, problem: ruq.Problem, case: Case, inspection: Any, **more: Any) -> Any:
    prices = ("repair_cost", "failure_cost", "discount_rate", "campaign_cost", "components", "needed")
    settings = {name: getattr(case, name) for name in prices} | more
    return ruq.plan_inspections(jax.random.key(seed), problem, case.times, inspection=inspection, **settings)


def crack_plan(case: Case, seed: int = 0, problem: Any = None, **more: Any) -> Any:
    inspection = ruq.Inspection("depth", cost=case.inspection_cost, pod=detection)
    return plan_for(seed, problem or ruq.catalog.get("cracked_system").problem, case, inspection, **more)


def wall_plan(case: Case, seed: int = 0, **more: Any) -> Any:
    gauge = ruq.Inspection("thickness", cost=case.inspection_cost, std=0.3)
    return plan_for(seed, wall(), case, gauge, renewed="pressure", reference_period=1, **more)


def timed(make: Any, *arguments: Any, **keywords: Any) -> tuple[Any, str]:
    """A plan, and the CPU seconds that it took."""
    start = time.process_time()
    plan = make(*arguments, **keywords)
    return plan, f"{time.process_time() - start:.0f}"


def _name(case: Case) -> str:
    return f"{case.needed} of {case.components}"


def _stated(plan: Any) -> str:
    return f"{plan.cost:.2f} ± {plan.standard_error:.2f}" + ("" if plan.ok else ", not ok")


def _judged(plan: Any, case: Case, quick: bool) -> Any:
    count = (2_000 if quick else 150_000) // case.components + 18
    return judge_crack(
        np.random.default_rng(1), Batched.of(plan), case, count, 14 if case.correlation else 15
    )


@functools.cache
def _independent_plan(case: Case) -> tuple[Any, str]:
    return timed(crack_plan, case)


def cracks(quick: bool, campaigns: bool = False) -> None:
    header(
        "Needed",
        "Periodic",
        "`baseline`",
        "Simulated",
        "Ratio",
        "Published best",
        "`cost`",
        "Difference",
        "By counting",
        "CPU s",
    )
    for system in SYSTEMS[: 1 if quick else None]:
        case = crack_case(*system, campaigns)
        plan, seconds = _independent_plan(case)
        found, periodic = _judged(plan, case, quick), PERIODIC[case.components][campaigns]
        simulated = f"{found.cost:.2f} ± {found.error:.2f}", f"{found.cost / periodic:.3f}"
        stated = _stated(plan), percent(plan.cost / found.cost - 1, signed=True)
        counted = f"{found.counted:.1f} ± {found.counted_error:.1f}"
        published = PUBLISHED[case.components][campaigns]
        row(_name(case), periodic, f"{plan.baseline:.2f}", *simulated, published, *stated, counted, seconds)


def shared(quick: bool) -> None:
    header("Needed", "`baseline`", "Sharing ignored", "Sharing used", "`cost`", "Difference", "CPU s")
    problem = shared_crack()
    for system in SYSTEMS[: 1 if quick else None]:
        case = crack_case(*system, correlation=0.8, **({"times": range(5, 31, 5)} if quick else {}))
        plan, seconds = timed(crack_plan, case, problem=problem, shared="common")
        # One component alone is the catalog's, so that plan is the one which ignores the sharing.
        ignoring, _ = _independent_plan(case._replace(correlation=0.0))
        ignored, used = (_judged(one, case, quick) for one in (ignoring, plan))
        simulated = (f"{one.cost:.2f} ± {one.error:.2f}" for one in (ignored, used))
        difference = percent(plan.cost / used.cost - 1, signed=True)
        row(_name(case), f"{plan.baseline:.2f}", *simulated, _stated(plan), difference, seconds)


def small_case(components: int, needed: int, campaigns: bool = False) -> Case:
    """Without redundancy, failure is made cheaper. Otherwise the best plan would be to replace all at every time."""
    times = range(5, 31, 5) if components < 3 else range(6, 31, 6)
    return crack_case(
        components, needed, campaigns, times=times, failure_cost=1000.0 if needed == components else 10_500.0
    )


def enumeration(quick: bool) -> None:
    header("Needed", "Times", "Campaigns", "Optimum", "The plan", "Excess", "`cost`", "`baseline`")
    systems = ((1, 1, False), (2, 2, False), (2, 1, False), (2, 1, True), (3, 2, False), (3, 2, True))
    for system in systems[: 1 if quick else None]:
        case = small_case(*system)
        plan, exact = crack_plan(case), Enumeration(case)
        least, own = exact.least_cost(), exact.cost_of(Batched.of(plan))
        settings = _name(case), len(case.times), "yes" if case.campaign_cost else "no"
        row(
            *settings,
            f"{least:.3f}",
            f"{own:.3f}",
            percent(own / least - 1),
            _stated(plan),
            f"{plan.baseline:.2f}",
        )


def walls(quick: bool) -> None:
    header(
        "Needed",
        "`min_beta`",
        "`baseline`",
        "Simulated",
        "`cost`",
        "Difference",
        "Lowest β",
        "Missed",
        "CPU s",
    )
    requests = ((wall_case(), None), (wall_case(), 4.0), (wall_case(4, 4, campaign_cost=3.0), None))
    for case, min_beta in requests[: 1 if quick else None]:
        plan, seconds = timed(wall_plan, case, min_beta=min_beta)
        found = judge_wall(
            np.random.default_rng(1), Batched.of(plan), case, 50_000 // case.components, 1 if quick else 20
        )
        costs = f"{plan.baseline:.2f}", f"{found.cost:.2f} ± {found.error:.2f}", _stated(plan)
        target = f"{np.min(plan.beta):.2f}", percent(plan.missed_share) if min_beta else ""
        row(
            _name(case),
            min_beta or "",
            *costs,
            percent(plan.cost / found.cost - 1, signed=True),
            *target,
            seconds,
        )


def coverage(runs: int) -> None:
    """Against the exact cost of each plan's own policy."""
    header("Needed", "Plans", "Intervals that hold", "Mean error", "RMS error")
    case = small_case(2, 1)
    exact = Enumeration(case)
    plans = [crack_plan(case, seed) for seed in range(runs)]
    truths = np.array([exact.cost_of(Batched.of(plan)) for plan in plans])
    low, high = np.transpose([plan.interval() for plan in plans])
    errors = [plan.cost for plan in plans] / truths - 1
    held = np.sum((low <= truths) & (truths <= high))
    row(
        _name(case),
        runs,
        held,
        f"{100 * np.mean(errors):+.2f} %",
        f"{100 * np.sqrt(np.mean(errors**2)):.2f} %",
    )


def main() -> None:
    arguments = parser(__doc__, runs=40)
    arguments.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all"
    )
    options = arguments.parse_args()
    quick = options.quick
    parts = {
        "cracks": lambda: cracks(quick),
        "campaigns": lambda: cracks(quick, campaigns=True),
        "shared": lambda: shared(quick),
        "enumeration": lambda: enumeration(quick),
        "wall": lambda: walls(quick),
        "coverage": lambda: coverage(2 if quick else options.runs),
    }
    for name in options.parts or PARTS:
        parts[name]()
    print(
        f"\nPeak memory, with the simulator: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
    )


if __name__ == "__main__":
    main()
