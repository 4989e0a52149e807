"""The cross-entropy tables of Song's lectures, with Gaussian and von Mises-Fisher mixtures, beside ours."""

import jax
import numpy as np

import ruq_jax as ruq
from experiments.common import header, parser, percent, row
from experiments.geyer_cross_entropy import measure, one_of

PLANE = ("parabola", "noisy_parabola", "four_branch")
FIVE_VARIABLES = ("paraboloid_convex", "paraboloid_flat", "paraboloid_concave", "parallel_planes")
FAMILIES = {"Gaussian": ruq.Gaussian(), "mixture": ruq.GaussianMixture(components=4, one_step=True)}

# The lectures' single runs: calls to adapt, calls for a COV of 10, 5 and 3 %, and the last estimate.
GAUSSIAN_TABLES = {
    ("parabola", "Gaussian"): (400, "3,000 / 8,000 / 23,000", 2.98e-3),
    ("parabola", "mixture"): (400, "403 / 434 / 1,390", 2.85e-3),
    ("noisy_parabola", "Gaussian"): (2000, "100 / 300 / 900", 1.09e-3),
    ("noisy_parabola", "mixture"): (3000, "100 / 300 / 900", 3.05e-3),
    ("four_branch", "Gaussian"): (4000, "500 / 1,500 / 2,500", 8.72e-4),
    ("four_branch", "mixture"): (3000, "30 / 348 / 943", 2.15e-3),
    ("cantilever_bar", "mixture"): (4000, "48 / 310 / 1,000", 7.82e-3),
    ("paraboloid_convex", "mixture"): (5000, "- / 700 / -", 1.28e-3),
    ("paraboloid_flat", "mixture"): (4000, "- / 600 / -", 1.36e-3),
    ("paraboloid_concave", "mixture"): (6000, "- / 1,000 / -", 1.36e-3),
    ("parallel_planes", "Gaussian"): None,
    ("parallel_planes", "mixture"): None,
}

# Our building: the limit, and the value from experiments.vibration_reference. Then the lectures' building at
# the nearest probability: Monte Carlo, and the estimate and calls with a fixed and with a χ radius.
VIBRATION_TABLES = {
    "instantaneous": [
        (0.01, 1.7788e-1, 193.7e-3, {"fixed": (183.3e-3, 3600), "chi": (196.9e-3, 3600)}),
        (0.02, 3.879e-2, 55.4e-3, {"fixed": (49.6e-3, 2100), "chi": (52.6e-3, 2100)}),
        (0.035, 2.138e-3, 2.9e-3, {"fixed": (2.3e-3, 11300), "chi": (3.1e-3, 15500)}),
        (0.05, 6.99e-5, 0.04e-3, {"fixed": (0.03e-3, 8200), "chi": (0.04e-3, 12400)}),
    ],
    "first passage": [
        (0.025, 4.8276e-1, 459e-3, {"fixed": (475e-3, 8900), "chi": (483e-3, 9600)}),
        (0.05, 4.157e-3, 13.2e-3, {"fixed": (10.1e-3, 8100), "chi": (11.3e-3, 10100)}),
        (0.06, 3.455e-4, 0.31e-3, {"fixed": (0.20e-3, 9400), "chi": (0.27e-3, 11700)}),
    ],
}


def _problem(name):
    for names, dim in ((PLANE, 2), (FIVE_VARIABLES, 5)):
        if name in names:
            return one_of(names, name, dim)
    return ruq.catalog.get(name).problem


def gaussian_tables(runs, tables=GAUSSIAN_TABLES, samples=1000):
    """The last batch's size for each COV follows from the measured spread, which falls as its square root."""
    header("Problem", "Family", "Bias", "Coverage", "Calls to adapt", "Calls for 10 / 5 / 3 %", "Not ok")
    for (name, family), published in tables.items():
        reference = ruq.catalog.get(name).reference
        ours = measure(
            _problem(name),
            reference,
            ruq.CrossEntropy(family=FAMILIES[family], samples=samples, check_modes=False),
            runs,
        )
        final = " / ".join(f"{samples * (ours.cov / target) ** 2:,.0f}" for target in (0.1, 0.05, 0.03))
        bias, adapting = percent(ours.mean / reference - 1, signed=True), f"{ours.calls - samples:,.0f}"
        if published:
            adapting, final = f"{adapting} ({published[0]:,})", f"{final} ({published[1]})"
            bias += f" ({percent(published[2] / reference - 1, signed=True)})"
        row(name, family, bias, percent(ours.coverage), adapting, final, ours.not_ok)


def _cones(radius, components, samples):
    family = ruq.VonMisesFisherMixture(components=components, radius=radius)
    return ruq.CrossEntropy(family=family, samples=samples, check_modes=False)


def _coverage(ours, radius):
    return "no interval" if radius == "fixed" else percent(ours.coverage)


def two_sided(runs, radii):
    entry = ruq.catalog.get("two_sided_300")
    header("Radius", "Bias", "COV", "Coverage", "Calls", "Not ok")
    for radius in radii:
        ours = measure(entry.problem, entry.reference, _cones(radius, 2, 5000), runs)
        bias = percent(ours.mean / entry.reference - 1, signed=True)
        row(radius, bias, percent(ours.cov), _coverage(ours, radius), f"{ours.calls:,.0f}", ours.not_ok)


def _exceeds(x):
    return x["limit"] - jax.numpy.where(x["at_any_time"] > 0, x["peak_drift"], x["last_drift"])


def vibration(runs, radii):
    model = ruq.catalog.get("vibration").problem.model
    constant = {"u": ruq.Normal(mean=np.zeros(200), std=np.ones(200)), "hardening": 0.2}
    header("Failure", "Pf", "Radius", "Bias", "COV", "Coverage", "Calls", "Not ok")
    for radius in radii:
        for kind, rows in VIBRATION_TABLES.items():
            for limit, reference, their_reference, published in rows:
                inputs = ruq.Inputs(
                    constant | {"limit": limit, "at_any_time": float(kind == "first passage")}
                )
                ours = measure(ruq.Problem(inputs, _exceeds, model), reference, _cones(radius, 4, 4000), runs)
                bias, calls = percent(ours.mean / reference - 1, signed=True), f"{ours.calls:,.0f}"
                if radius in published:
                    bias += f" ({percent(published[radius][0] / their_reference - 1, signed=True)})"
                    calls += f" ({published[radius][1]:,})"
                pf = f"{reference:.2e} ({their_reference:.1e})"
                row(kind, pf, radius, bias, percent(ours.cov), _coverage(ours, radius), calls, ours.not_ok)


PARTS = {"gaussian": lambda runs, _: gaussian_tables(runs), "two-sided": two_sided, "vibration": vibration}


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    radii = ["fixed", "chi", "nakagami"]
    options.add_argument("--radii", nargs="+", choices=radii, default=radii, help="of the cones")
    arguments = options.parse_args(argv)
    if unknown := set(arguments.parts) - set(PARTS):
        options.error(f"unknown part {unknown.pop()}; choose among {', '.join(PARTS)}")
    if arguments.quick:
        gaussian_tables(16, dict([next(iter(GAUSSIAN_TABLES.items()))]), samples=250)
        return
    for part in arguments.parts or PARTS:
        print(f"\n{part}, {arguments.runs} runs a row; the lectures' values are in brackets")
        PARTS[part](arguments.runs, arguments.radii)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
