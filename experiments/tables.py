"""The tables of the classic methods, with the figures of Song's lectures and of the RU-SAIS paper beside ours."""

import math

import jax
import jax.numpy as jnp
from scipy.special import ndtr

import ruq_jax as ruq
from experiments import common, problems

# The samples of the single Monte Carlo runs to a COV of 5 % in Song's lectures.
LECTURES = {"parabola": 128_000, "four_branch": 190_000, "cantilever_bar": 60_000}
# The single runs in the RU-SAIS paper's Tables 1, 3, 4 and 6: Pf, calls, and our method at about those calls.
BASELINES = [
    ("bimodal_update", 3.63e-5, 208_000, ruq.BUS(samples=30_000, check_modes=False)),
    ("truss_stage1", 8.01e-3, 37_900, ruq.BUS(samples=10_000, check_modes=False)),
    ("truss_stage2", 1.07e-2, 136_000, ruq.BUS(samples=27_000, check_modes=False)),
    ("corrosion", 9.58e-3, 293_000, ruq.BUS(samples=36_000, check_modes=False)),
    ("truss_stage1", 8.00e-3, 222_000, ruq.MonteCarlo(samples=222_000)),
]
BETA = 3.5  # Of linear_2.


def _print_comparison(names, methods, options):
    found = problems.compare(common.first_if_quick(names, options), methods, options.runs)
    for pair in found:
        common.row(*common.compared(found, pair))


def subset(options):
    """Cheap problems get ten times the runs, which narrows the bias that a row can show."""
    multiples = {"parabola": 10, "linear_2": 10, "linear_1000": 1}
    method = ruq.SubsetSimulation(check_modes=False)
    common.header("Problem", *common.ACCURACY, "Median reported COV, %")
    for name in common.first_if_quick(multiples, options):
        study, reference = problems.study_and_reference(name, method, multiples[name] * options.runs)
        summary = study.summary(reference)
        common.row(name, *common.accuracy(summary), common.in_percent(summary.reported_cov))


def lines(options):
    both = ("parabola", "four_branch", "paraboloid_convex", "thin_slabs_3", "pentagon")
    common.header(*common.COMPARED)
    _print_comparison((*both, "truss", "linear_100"), [ruq.LineSampling(check_modes=False)], options)
    _print_comparison((*both, "hidden_box"), [ruq.DirectionalSampling(check_modes=False)], options)


def monte_carlo(options):
    cov = 0.05
    common.header("Problem", *common.ACCURACY, "(1 − Pf) / (Pf COV²)", "Lectures' calls")
    for name in common.first_if_quick(LECTURES, options):
        study, pf = problems.study_and_reference(name, ruq.MonteCarlo(target_cov=cov), options.runs)
        needed = (1 - pf) / pf / cov**2
        common.row(name, *common.accuracy(study.summary(pf)), f"{needed:,.0f}", f"{LECTURES[name]:,}")


def importance(options):
    def sampler(proposal):
        return ruq.ImportanceSampling(target_cov=0.05, proposal=proposal, check_modes=False)

    names = ("parabola", "four_branch", "parallel_planes", "paraboloid_concave")
    outside = {"outside the β-sphere": sampler(ruq.OutsideSphere())}
    common.header(*common.COMPARED)
    _print_comparison(names, {"design points": sampler(None)}, options)
    _print_comparison(["parabola"], outside, options)


def uniform_square(half_width):
    """Shinozuka's uniform density around the design point of linear_2, with sides along and across α."""
    axes = jnp.array([[1.0, -1.0], [1.0, 1.0]]) / math.sqrt(2)

    def sample(key):
        return axes @ (
            jnp.array([BETA, 0]) + jax.random.uniform(key, (2,), minval=-half_width, maxval=half_width)
        )

    return ruq.CustomProposal(sample=sample, log_prob=lambda u: -2 * math.log(2 * half_width))


def box(options):
    common.header("Half-width", *common.ACCURACY, "Pf outside the box, %")
    for width in common.first_if_quick((1, 2, 3), options):
        method = ruq.ImportanceSampling(proposal=uniform_square(width), check_modes=False)
        study, reference = problems.study_and_reference("linear_2", method, options.runs)
        inside = (1 - ndtr(-BETA - width) / ndtr(-BETA)) * (1 - 2 * ndtr(-width))
        common.row(width, *common.accuracy(study.summary(reference)), common.in_percent(1 - inside))


def baselines(options):
    common.header(*common.COMPARED, "Paper's error, %", "Paper's calls")
    for name, pf, calls, method in common.first_if_quick(BASELINES, options):
        problem, reference = problems.problem_and_reference(name)
        if isinstance(method, ruq.MonteCarlo):
            problem = ruq.as_inequality(problem)
        summary = ruq.replicate(jax.random.key(0), problem, method, runs=options.runs).summary(reference)
        paper = common.in_percent(pf / reference - 1, signed=True), f"{calls:,}"
        common.row(name, type(method).__name__, *common.accuracy(summary), *paper)


def main(argv=None):
    common.make_parts(__doc__, [subset, lines, monte_carlo, importance, box, baselines], argv, runs=200)


if __name__ == "__main__":
    common.configure()
    main()
