"""What BlackBox costs in calls, what a failing solver does to the estimate, and anaStruct on the truss."""

import math
import random

import jax
import numpy as np
from scipy import stats

import ruq_jax as ruq
from experiments import common
from ruq_jax.catalog import truss

_TOP_PERCENT = stats.norm.isf(0.01)


def four_branch(x):
    a, b = x["u"].tolist()
    bowl, along, across = 3 + 0.1 * (a - b) ** 2, (a + b) / math.sqrt(2), a - b
    return {"g": min(bowl - along, bowl + along, 7 / math.sqrt(2) + across, 7 / math.sqrt(2) - across)}


def raising_at_random(x):
    """Fails at 1 % of the points, wherever they lie: the later digits of a coordinate decide."""
    if abs(x["u"][0]) * 1e4 % 1 < 0.01:
        raise ArithmeticError("no convergence")
    return four_branch(x)


def crashing_by_chance(function, rate, seed=0):
    """Fails at a share of its calls, whatever the point, as when a licence server is busy."""
    chance = random.Random(seed)

    def solver(x):
        if chance.random() < rate:
            raise OSError("no licence")
        return function(x)

    return solver


def raising_in_a_region(x):
    """Fails on 1 % of the prior, which holds a whole failure mode."""
    if x["u"].sum() / math.sqrt(2) > _TOP_PERCENT:
        raise ArithmeticError("no convergence")
    return four_branch(x)


def anastruct_truss(x):
    """The catalog's truss in the finite-element package anaStruct."""
    from anastruct import SystemElements

    system = SystemElements()
    for bars, rigidity in ((truss.CHORDS, x["E1"] * x["A1"]), (truss.DIAGONALS, x["E2"] * x["A2"])):
        for bar in bars:
            system.add_truss_element(truss.NODES[list(bar)].tolist(), EA=rigidity)
    nodes = [system.find_node_id(position) for position in truss.NODES.tolist()]
    system.add_support_hinged(nodes[0])
    system.add_support_roll(nodes[-1])
    for number, node in enumerate(nodes[1::2], 1):
        system.point_load(node, Fy=-x[f"P{number}"])
    system.solve()
    return {"deflection": abs(system.get_node_displacements(nodes[truss.MID_SPAN])["uy"])}


class Counted:
    def __init__(self, function):
        self.function, self.count = function, 0

    def __call__(self, x):
        self.count += 1
        return self.function(x)


def largest_difference(points):
    """The largest relative difference between anaStruct's deflection and the JAX truss's."""
    problem = ruq.catalog.get("truss").problem
    u = 2 * np.random.default_rng(0).normal(size=(points, problem.inputs.dim))
    x, ours = jax.device_get(
        jax.jit(jax.vmap(lambda u: (x := problem.inputs.to_physical(u), problem.model(x))))(u)
    )
    theirs = [
        anastruct_truss({name: value[i] for name, value in x.items()})["deflection"] for i in range(points)
    ]
    return np.max(np.abs(theirs / ours["deflection"] - 1))


def boxed(function, **settings):
    box = ruq.BlackBox(function, ["g"], **settings)
    return ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: x["g"], box)


def _study(problem, options, runs):
    method = ruq.MonteCarlo(samples=3000) if options.quick else ruq.Auto()
    return ruq.replicate(jax.random.key(0), problem, method, runs=runs)


def crashes(options):
    """The same keys without crashes, with crashes that are ignored, and with crashes that are repeated."""
    entry, counted = ruq.catalog.get("four_branch"), Counted(four_branch)
    cases = {
        "`BlackBox`": boxed(counted),
        "JAX": entry.problem,
        "Crashes by chance, ignored": boxed(crashing_by_chance(four_branch, 0.01), on_failure="ignore"),
        "Crashes at fixed points, ignored": boxed(raising_at_random, on_failure="ignore"),
        "Crashes by chance, `retries=3`": boxed(crashing_by_chance(four_branch, 0.01), retries=3),
    }
    common.header("Model", *common.ACCURACY, "Interval's width, % of Pf")
    for name in common.first_if_quick(cases, options):
        study = _study(cases[name], options, options.runs)
        if name == "`BlackBox`" and counted.count != study.results.calls.sum():
            raise RuntimeError(
                f"The function counted {counted.count} calls, which the results do not report."
            )
        low, high = study.results.interval()
        width = common.in_percent(np.mean(high - low) / entry.reference, decimals=2)
        common.row(name, *common.accuracy(study.summary(entry.reference)), width)


def bounds(options):
    reference, runs = ruq.catalog.get("four_branch").reference, math.ceil(options.runs / 10)
    cases = {"At 1 % of its points, anywhere": raising_at_random, "Around one mode": raising_in_a_region}
    common.header("The solver raises", "Failed calls, %", "Bounds hold the reference", "Median bounds")
    for name, function in cases.items():
        results = _study(boxed(function), options, runs).results
        low, high = map(np.asarray, results.bounds)
        failed = common.in_percent(results.invalid_calls.sum() / results.calls.sum())
        held = np.sum((low <= reference) & (reference <= high))
        common.row(name, failed, f"{held} of {runs}", f"{np.median(low):.2e} to {np.median(high):.2e}")


def finite_elements(options):
    entry = ruq.catalog.get("truss_stage2")
    ours = entry.problem
    theirs = ruq.Problem(ours.inputs, ours.limit_state, ruq.BlackBox(anastruct_truss, ["deflection"]))
    method = ruq.MonteCarlo(samples=100) if options.quick else ruq.Auto(target_cov=0.05, gradients=False)
    common.header("Model", "Pf", "95 % interval", "Reference", "Calls", "Deflection's relative difference")
    for name, problem, difference in (
        ("JAX", ours, ""),
        ("anaStruct", theirs.observe(ours.observations), f"{largest_difference(100):.0e}"),
    ):
        result = ruq.estimate(jax.random.key(0), problem, method)
        interval = "{:.3e} to {:.3e}".format(*result.interval())
        common.row(
            name, f"{result.pf:.3e}", interval, f"{entry.reference:.3e}", f"{result.calls:,}", difference
        )


def main(argv=None):
    common.make_parts(__doc__, [crashes, bounds, finite_elements], argv, runs=100)


if __name__ == "__main__":
    common.configure()
    main()
