"""The tables of the classic methods, each a call or two of ``compare``, with the papers' figures beside ours."""

import math
import warnings

import jax
import jax.numpy as jnp
from scipy.special import ndtr

import ruq_jax as ruq
from experiments import common, score

# The samples of the single Monte Carlo runs in Song's lectures, by target COV. They state none for the paraboloids,
# whose counts fit 5 %.
LECTURES = {
    "parabola": {0.1: 32_000, 0.05: 128_000, 0.03: 364_000},
    "four_branch": {0.1: 60_000, 0.05: 190_000, 0.03: 520_000},
    "cantilever_bar": {0.1: 20_000, 0.05: 60_000, 0.03: 150_000},
    "noisy_parabola": {0.1: 23_400, 0.05: 130_000, 0.03: 360_000},
    "paraboloid_convex": {0.05: 308_300},
    "paraboloid_flat": {0.05: 292_400},
    "paraboloid_concave": {0.05: 306_400},
}
# The single runs in the RU-SAIS paper's Tables 1, 3, 4 and 6: Pf, calls, and our method at about those calls.
BASELINES = [
    ("bimodal_update", 3.63e-5, 208_000, ruq.BUS(samples=30_000, check_modes=False)),
    ("truss_stage1", 8.01e-3, 37_900, ruq.BUS(samples=10_000, check_modes=False)),
    ("truss_stage2", 1.07e-2, 136_000, ruq.BUS(samples=27_000, check_modes=False)),
    ("corrosion", 9.58e-3, 293_000, ruq.BUS(samples=36_000, check_modes=False)),
    ("truss_stage1", 8.00e-3, 222_000, ruq.MonteCarlo(samples=222_000)),
]
BETA = 3.5  # Of linear_2.


def compared(names, methods, runs):
    """On problems of the catalog or invented ones."""
    found = {name: score.problem_and_reference(name) for name in names}
    problems, references = ({name: pair[part] for name, pair in found.items()} for part in (0, 1))
    return ruq.compare(jax.random.key(0), problems, methods, runs=runs, references=references)


def subset(runs):
    """Cheap problems get ten times the runs, which narrows the bias that a row can show."""
    methods = [ruq.SubsetSimulation(check_modes=False)]
    yield ("Median reported COV",)
    for names, multiple in (
        (("parabola", "four_branch", "linear_2"), 10),
        (("linear_100", "linear_1000"), 1),
    ):
        found = compared(names, methods, multiple * runs)
        yield from ((found, pair, common.percent(found[pair].summary().reported_cov)) for pair in found)


def lines(runs):
    both = ("parabola", "four_branch", "paraboloid_convex", "paraboloid_concave", "thin_slabs_3", "pentagon")
    yield ()
    for kind, others in (
        (ruq.LineSampling, ("truss", "linear_100")),
        (ruq.DirectionalSampling, ("hidden_box",)),
    ):
        found = compared((*both, *others), [kind(check_modes=False)], runs)
        yield from ((found, pair) for pair in found)


def monte_carlo(runs):
    yield "(1 - Pf) / (Pf COV²)", "Lectures' calls"
    for name, published in LECTURES.items():
        found = compared(
            [name], {f"COV {cov:.0%}": ruq.MonteCarlo(target_cov=cov) for cov in published}, runs
        )
        pf = found.references[name]
        for pair, (cov, calls) in zip(found, published.items(), strict=True):
            yield found, pair, f"{(1 - pf) / pf / cov**2:,.0f}", f"{calls:,}"


def importance(runs):
    at_design_points = ("parabola", "four_branch", "cantilever_bar", "parallel_planes", "paraboloid_concave")
    yield ()
    for label, proposal, names in (
        ("design points", None, at_design_points),
        ("outside the β-sphere", ruq.OutsideSphere(), ("parabola", "paraboloid_flat")),
    ):
        found = compared(
            names,
            {label: ruq.ImportanceSampling(target_cov=0.05, proposal=proposal, check_modes=False)},
            runs,
        )
        yield from ((found, pair) for pair in found)


def uniform_square(half_width):
    """Shinozuka's uniform density around the design point of linear_2, with sides along and across α."""
    axes = jnp.array([[1.0, -1.0], [1.0, 1.0]]) / math.sqrt(2)

    def sample(key):
        return axes @ (
            jnp.array([BETA, 0]) + jax.random.uniform(key, (2,), minval=-half_width, maxval=half_width)
        )

    return ruq.CustomProposal(sample=sample, log_prob=lambda u: -2 * math.log(2 * half_width))


def box(runs):
    widths = (1, 2, 3)
    methods = {
        f"half-width {w}": ruq.ImportanceSampling(proposal=uniform_square(w), check_modes=False)
        for w in widths
    }
    found = compared(["linear_2"], methods, runs)
    yield ("Share of Pf outside the box",)
    for pair, width in zip(found, widths, strict=True):
        yield (
            found,
            pair,
            common.percent(1 - (1 - ndtr(-BETA - width) / ndtr(-BETA)) * (1 - 2 * ndtr(-width))),
        )


def baselines(runs):
    yield "Paper's error", "Paper's calls"
    for name, pf, calls, method in BASELINES:
        entry = ruq.catalog.get(name)
        problem = entry.problem if isinstance(method, ruq.BUS) else ruq.as_inequality(entry.problem)
        found = ruq.compare(
            jax.random.key(0), {name: problem}, [method], runs=runs, references={name: entry.reference}
        )
        yield found, next(iter(found)), common.percent(pf / entry.reference - 1, signed=True), f"{calls:,}"


# Each gives the titles of its further columns, and then for each row a comparison, a pair and those columns.
TABLES = {subset: 500, lines: 200, monte_carlo: 500, importance: 500, box: 100, baselines: 50}


def main(argv=None):
    names = {table.__name__: table for table in TABLES}
    parser = common.parser(__doc__, runs=None)
    parser.add_argument("tables", nargs="*", default=list(names), help=f"any of {', '.join(names)}")
    options = parser.parse_args(argv)
    if unknown := set(options.tables) - set(names):
        parser.error(f"there is no table {unknown.pop()}; choose among {', '.join(names)}")
    for table in [box] if options.quick else map(names.get, options.tables):
        rows = table(8 if options.quick else options.runs or TABLES[table])
        common.header(*common.COMPARED, *next(rows))
        for comparison, pair, *further in rows:
            common.row(*common.compared(comparison, pair), *further)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ruq.EstimateWarning)  # A column counts them.
    ruq.enable_cache()
    main()
