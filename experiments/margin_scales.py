"""Systems whose margins have different scales: as ``series`` or ``cut_sets``, and hidden in one function."""

import math
import warnings

import jax
import jax.numpy as jnp
from scipy.special import ndtr

import ruq_jax as ruq
from experiments import common
from experiments.invented.references import any_of, rotated_axes


def two_scales():
    system = ruq.series(lambda x: 30 * (3.6 - x["u"][0]), lambda x: 5 - x["u"][1])
    return ruq.Problem(ruq.Inputs.standard_normal(2), system), any_of(ndtr(-3.6), ndtr(-5))


def three_modes():
    """Ten variables, scales from 1e-6 to 1e6, and a lognormal load in the largest mode."""
    a, b, c = rotated_axes(10, 3)
    system = ruq.series(
        lambda x: 1e6 * (math.exp(0.5 * 3.8) - jnp.exp(0.5 * a @ x["u"])),
        lambda x: 4.0 - b @ x["u"],
        lambda x: 1e-6 * (4.2 - c @ x["u"]),
    )
    return ruq.Problem(ruq.Inputs.standard_normal(10), system), any_of(ndtr(-3.8), ndtr(-4.0), ndtr(-4.2))


def pair_or_single():
    """Two cut sets in five variables. The pair has a corner, and two thirds of Pf."""
    system = ruq.cut_sets(
        [lambda x: 1e4 * (2.2 - x["u"][0]), lambda x: 1e-3 * (2.4 - x["u"][1])], [lambda x: 3.9 - x["u"][2]]
    )
    return ruq.Problem(ruq.Inputs.standard_normal(5), system), any_of(ndtr(-2.2) * ndtr(-2.4), ndtr(-3.9))


def measured():
    """A precise reading leaves one margin small and nearly certain, while the other holds most of Pf."""
    system = ruq.series(lambda x: 1e-3 * (2.9 - x["u"][0]), lambda x: 1e3 * (3.6 - x["u"][1]))
    reading = ruq.Measurement("u[0]", value=2, std=0.25)
    reference = any_of(ndtr(-(2.9 - 32 / 17) * math.sqrt(17)), ndtr(-3.6))
    return ruq.Problem(ruq.Inputs.standard_normal(4), system).observe(reading), reference


def hidden(problem):
    """The same problem, with a limit state that is one function to the methods."""
    return ruq.Problem(problem.inputs, lambda x: problem.limit_state(x)).observe(problem.observations)


CASES = {case.__name__: case for case in (two_scales, three_modes, pair_or_single, measured)}
METHODS = ("BUS", "CrossEntropy", "ImprovedCrossEntropy", "SIS", "RUSAIS")


def main(argv=None):
    parser = common.parser(__doc__, runs=60)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    options = parser.parse_args(argv)
    common.header(*common.COMPARED)
    methods = [getattr(ruq, name)() for name in options.methods]
    for case in options.cases:
        problem, reference = CASES[case]()
        problems = {f"{case}, as a system": problem, f"{case}, as one function": hidden(problem)}
        runs, references = 2 if options.quick else options.runs, dict.fromkeys(problems, reference)
        found = ruq.compare(jax.random.key(0), problems, methods, runs=runs, references=references)
        for pair in found:
            common.row(*common.compared(found, pair))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ruq.EstimateWarning)  # A column counts them.
    main()
