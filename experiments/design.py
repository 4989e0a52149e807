"""Size the truss's chords and diagonals for the least steel at a target reliability index."""

import math

import jax
import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr

import ruq_jax as ruq
from experiments.common import header, parser, percent, row
from experiments.truss_reference import MEMBERS, deflection, exact_log_pf

TARGET_BETA = 3.8
START = {"A1": 2e-3, "A2": 1e-3}
_TRUSS = ruq.catalog.get("truss_conditional").problem


def _closed_form(x):
    """What the catalog's stiffness solve gives, at a fraction of its time."""
    return {"deflection": deflection(x)}


def build(areas):
    """The truss with these mean cross-sections, each with a COV of 0.1."""
    variables = {name: _TRUSS.inputs[name] for name in _TRUSS.inputs}
    variables |= {name: ruq.LogNormal(mean=mean, cov=0.1) for name, mean in areas.items()}
    return ruq.Problem(ruq.Inputs(variables), _TRUSS.limit_state, _closed_form)


def volume(areas):
    """In cubic metres: eleven chords of 4 m and twelve diagonals of 2√2 m."""
    return 44 * areas["A1"] + 24 * math.sqrt(2) * areas["A2"]


def exact_pf(areas):
    """Gauss-Hermite quadrature of the exact P over the two lognormal products E A."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    variance = 2 * math.log(1.01)
    factors = np.exp(math.sqrt(variance) * nodes - variance / 2)
    chords, diagonals = (grid.ravel() for grid in np.meshgrid(areas["A1"] * factors, areas["A2"] * factors))
    members = dict(zip(MEMBERS, np.broadcast_arrays(2.1e11, chords, 2.1e11, diagonals), strict=True))
    return np.outer(weights, weights).ravel() @ np.exp(exact_log_pf(members)) / (2 * math.pi)


def exact_optimum():
    def at_target(ratio):
        def excess(chords):
            return math.log(exact_pf({"A1": chords, "A2": ratio * chords}) / ndtr(-TARGET_BETA))

        chords = brentq(excess, 1.8e-3, 3.2e-3, xtol=1e-8)
        return {"A1": chords, "A2": ratio * chords}

    return at_target(
        minimize_scalar(lambda r: volume(at_target(r)), bounds=(0.3, 0.7), options={"xatol": 2e-3}).x
    )


def main(argv=None):
    options = parser(__doc__, runs=3).parse_args(argv)
    method, runs, steps = (
        (ruq.MonteCarlo(samples=4000), 1, 12) if options.quick else (ruq.Auto(), options.runs, 40)
    )
    target = 2.0 if options.quick else TARGET_BETA
    start = {name: 0.9 * area for name, area in START.items()} if options.quick else START
    header(
        "Design",
        "A1, cm²",
        "A2, cm²",
        "Volume, m³",
        "β, fresh estimate",
        "β, quadrature",
        "Calls and gradients",
        "ok",
    )

    def show(name, areas, *found):
        exact = -float(jax.scipy.special.ndtri(exact_pf(areas)))
        sizes = (f"{1e4 * areas[member]:.2f}" for member in START)
        row(name, *sizes, f"{volume(areas):.4f}", *found[:1], f"{exact:.3f}", *found[1:])

    show("start", start, "", "", "")
    costs = []
    for seed in range(runs):
        found = ruq.design(
            jax.random.key(seed), build, volume, start, method, target_beta=target, low=1e-4, steps=steps
        )
        calls = f"{int(found.calls):,} and {int(found.gradient_calls):,}"
        show(f"seed {seed}", found.parameters, f"{float(found.result.beta):.3f}", calls, found.ok)
        costs.append(float(found.cost))
    if not options.quick:
        best = exact_optimum()
        show("optimum by quadrature", best, "", "", "")
        excess = np.array(costs) / volume(best) - 1
        print(
            f"\nVolumes lie {percent(excess.min(), True)} to {percent(excess.max(), True)} from the optimum's."
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
