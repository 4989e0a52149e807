"""The cross-entropy tables of Song's lectures, with Gaussian and von Mises-Fisher mixtures, beside ours."""

import jax
import numpy as np

import ruq_jax as ruq
from experiments import common
from experiments.geyer_cross_entropy import one_of

PLANE = ("parabola", "four_branch")
PARABOLOIDS = ("paraboloid_convex", "paraboloid_concave")
FAMILIES = {"Gaussian": ruq.Gaussian(), "mixture": ruq.GaussianMixture(components=4, one_step=True)}

# The lectures' single runs: the calls to adapt, the further calls for a COV of 5 %, and the last estimate.
GAUSSIAN_RUNS = {
    ("parabola", "Gaussian"): (400, 8000, 2.98e-3),
    ("parabola", "mixture"): (400, 434, 2.85e-3),
    ("four_branch", "Gaussian"): (4000, 1500, 8.72e-4),
    ("four_branch", "mixture"): (3000, 348, 2.15e-3),
    ("cantilever_bar", "mixture"): (4000, 310, 7.82e-3),
    ("paraboloid_convex", "mixture"): (5000, 700, 1.28e-3),
    ("paraboloid_concave", "mixture"): (6000, 1000, 1.36e-3),
}
# Our building: the kind of failure, the limit, and Pf from experiments.vibration_reference. Then the lectures' building
# at the nearest probability: Pf by Monte Carlo, and the estimate and the calls with a χ radius.
VIBRATION_RUNS = [
    ("instantaneous", 0.035, 2.138e-3, 2.9e-3, 3.1e-3, 15_500),
    ("instantaneous", 0.05, 6.99e-5, 0.04e-3, 0.04e-3, 12_400),
    ("first passage", 0.05, 4.157e-3, 13.2e-3, 11.3e-3, 10_100),
    ("first passage", 0.06, 3.455e-4, 0.31e-3, 0.27e-3, 11_700),
]


def _problem(name):
    for names, dim in ((PLANE, 2), (PARABOLOIDS, 5)):
        if name in names:
            return one_of(names, name, dim)
    return ruq.catalog.get(name).problem


def _summary(problem, reference, family, samples, runs):
    method = ruq.CrossEntropy(family=family, samples=samples, check_modes=False)
    return ruq.replicate(jax.random.key(0), problem, method, runs=runs).summary(reference)


def gaussian(options):
    """The last batch's size for a COV follows from the measured spread, which falls as its square root."""
    samples = 1000
    calls = "Calls to adapt", "Further calls for 5 %"
    common.header("Problem", "Family", "Runs", "Bias, %", "Coverage, %", *calls, "Not ok")
    for (name, family), (adapting, further, pf) in common.first_if_quick(GAUSSIAN_RUNS.items(), options):
        reference = ruq.catalog.get(name).reference
        ours = _summary(_problem(name), reference, FAMILIES[family], samples, options.runs)
        common.row(
            name,
            family,
            ours.runs,
            f"{100 * ours.bias:+.1f} ({100 * (pf / reference - 1):+.1f})",
            common.in_percent(ours.coverage),
            f"{ours.calls - samples:,.0f} ({adapting:,})",
            f"{samples * (ours.cov / 0.05) ** 2:,.0f} ({further:,})",
            common.not_ok(ours),
        )


def two_sided(options):
    entry = ruq.catalog.get("two_sided_300")
    common.header("Radius", "Runs", "Bias, %", "COV, %", "Coverage, %", "Calls", "Not ok")
    for radius in common.first_if_quick(("fixed", "chi", "nakagami"), options):
        family = ruq.VonMisesFisherMixture(components=2, radius=radius)
        ours = _summary(entry.problem, entry.reference, family, 5000, options.runs)
        coverage = "no interval" if radius == "fixed" else common.in_percent(ours.coverage)
        errors = common.in_percent(ours.bias, signed=True), common.in_percent(ours.cov)
        common.row(radius, ours.runs, *errors, coverage, f"{ours.calls:,.0f}", common.not_ok(ours))


def _exceeds(x):
    return x["limit"] - jax.numpy.where(x["at_any_time"] > 0, x["peak_drift"], x["last_drift"])


def vibration(options):
    model = ruq.catalog.get("vibration").problem.model
    constant = {"u": ruq.Normal(mean=np.zeros(200), std=np.ones(200)), "hardening": 0.2}
    family = ruq.VonMisesFisherMixture(components=4, radius="chi")
    common.header("Failure", "Pf", "Runs", "Bias, %", "COV, %", "Coverage, %", "Calls", "Not ok")
    for kind, limit, reference, their_reference, pf, calls in common.first_if_quick(VIBRATION_RUNS, options):
        inputs = ruq.Inputs(constant | {"limit": limit, "at_any_time": float(kind == "first passage")})
        ours = _summary(ruq.Problem(inputs, _exceeds, model), reference, family, 4000, options.runs)
        common.row(
            kind,
            f"{reference:.2e} ({their_reference:.1e})",
            ours.runs,
            f"{100 * ours.bias:+.1f} ({100 * (pf / their_reference - 1):+.1f})",
            common.in_percent(ours.cov),
            common.in_percent(ours.coverage),
            f"{ours.calls:,.0f} ({calls:,})",
            common.not_ok(ours),
        )


def main(argv=None):
    common.make_parts(__doc__, [gaussian, two_sided, vibration], argv, runs=100)


if __name__ == "__main__":
    common.configure()
    main()
