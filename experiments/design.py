"""Size the truss's chords and diagonals for the least steel at a target reliability index."""

import math

import jax
import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr, ndtri

import ruq_jax as ruq
from experiments import common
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


def _cells(designs):
    """The ranges of the areas, the volume and the exact β over these designs."""
    areas = (common.span([1e4 * float(one[member]) for one in designs], ".2f") for member in START)
    volumes = [float(volume(one)) for one in designs]
    return *areas, common.span(volumes, ".4f"), common.span([-ndtri(exact_pf(one)) for one in designs], ".3f")


def truss(options):
    method, runs, steps, target, start = ruq.Auto(), options.runs, 40, TARGET_BETA, START
    if options.quick:
        method, runs, steps, target = ruq.MonteCarlo(samples=4000), 1, 12, 2.0
        start = {name: 0.9 * area for name, area in START.items()}
    sizes = ("Chords, cm²", "Diagonals, cm²", "Volume, m³")
    common.header("Design", *sizes, "β by quadrature", "β by the fresh estimate", "Runs ok")
    common.row("Start", *_cells([start]), "", "")
    found = [
        ruq.design(
            jax.random.key(seed), build, volume, start, method, target_beta=target, low=1e-4, steps=steps
        )
        for seed in range(runs)
    ]
    fresh = common.span([float(one.result.beta) for one in found], ".3f")
    ok = sum(bool(one.ok) for one in found)
    common.row("Found", *_cells([one.parameters for one in found]), fresh, f"{ok} of {runs}")
    if not options.quick:
        common.row("Optimum by quadrature", *_cells([exact_optimum()]), "", "")


def main(argv=None):
    common.make_parts(__doc__, [truss], argv, runs=3)


if __name__ == "__main__":
    common.configure()
    main()
