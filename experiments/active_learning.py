"""ActiveLearning: its accuracy and calls, a negative control, and the time of its own work."""

import dataclasses
import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import brentq

import ruq_jax as ruq
from experiments import common, invented
from ruq_jax.methods.active_learning import learner as learners
from ruq_jax.methods.active_learning.proposal import log_sum
from ruq_jax.surrogates import gaussian_process

WARM = "truss_stage2_warm"
CATALOG = ["parabola", "four_branch", "truss", "bimodal_update", "truss_stage2", WARM, "corrosion"]
MOST_VARIABLES = 20
INVENTED_CALLS = 300
COLUMNS = ("Problem", "Runs", "Calls", "Bias", "RMSE", "Coverage", "Hold or not ok", "Not ok", "CPU s a run")


class ShiftedWarp(NamedTuple):
    """A warp that adds a constant to the predicted response."""

    warp: Any
    shift: float

    def forward(self, values):
        return self.warp.forward(values - self.shift)

    def inverse(self, warped):
        return self.warp.inverse(warped) + self.shift


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shifted(ruq.ActiveLearning):
    """The negative control: after a normal run, the smallest audit checks a surrogate with a wrong Pf.

    The first response is shifted until Pf has changed by ``factor``. Its standard deviations stay as small as they
    were, so the surrogate is confident and wrong.
    """

    factor: float = 1.3

    def _learn_and_audit(self, learner, check_calls):
        super()._learn_and_audit(learner, check_calls)
        predictor, population = learner.update()
        column, process = next(iter(predictor.processes.items()))

        def shifted(shift):
            moved = dataclasses.replace(process, warp=ShiftedWarp(process.warp, shift))
            return dataclasses.replace(predictor, processes=predictor.processes | {column: moved})

        def excess(shift):
            failure, evidence = log_sum(
                population.log_weights + shifted(shift).log_integrands(population.points)
            )
            return np.exp(failure - evidence - population.log_pf[0]) - self.factor

        reach = np.std(learner.calls.of_column(column)[1])
        return learner.audit(shifted(brentq(excess, -reach, reach, xtol=1e-4 * reach)), 24, self.target_cov)


def report(name, reference, run, runs):
    """One row, from ``run(key)`` for each of the keys. Returns how many runs hold the reference or are not ok."""
    started = time.process_time()
    results = [jax.device_get(run(jax.random.key(seed))) for seed in runs]
    seconds = (time.process_time() - started) / len(runs)
    study = ruq.Study(jax.tree.map(lambda *leaves: np.stack(leaves), *results))
    low, high = study.results.interval()
    holds = np.asarray((low <= reference) & (reference <= high))
    honest = holds | ~np.asarray(study.results.ok)
    bias, rmse, _, calls, not_ok = common.accuracy(study.summary(reference))
    shares = common.percent(holds.mean()), common.percent(honest.mean())
    common.row(name, len(runs), calls, bias, rmse, *shares, not_ok, f"{seconds:.1f}")
    return honest.sum()


def catalog(names, runs):
    common.header(*COLUMNS)
    for name in names or CATALOG:
        entry = ruq.catalog.get(name.removesuffix("_warm"))

        def run(key, entry=entry, is_warm=name == WARM):
            first = ruq.catalog.get("truss_stage1").problem
            start = ruq.estimate(jax.random.fold_in(key, 1), first, ruq.ActiveLearning()) if is_warm else None
            return ruq.estimate(key, entry.problem, ruq.ActiveLearning(), start)

        report(name, entry.reference, run, runs)


def invented_problems(names, runs):
    common.header(*COLUMNS)
    method = ruq.ActiveLearning(max_calls=INVENTED_CALLS)
    builders = invented.DEVELOPMENT | invented.HELD_OUT
    honest = []
    for name in names or builders:
        problem, reference = builders[name]()
        if problem.inputs.dim <= MOST_VARIABLES:
            honest.append(report(name, reference, lambda key, p=problem: ruq.estimate(key, p, method), runs))
    print(f"\n{sum(honest)} of {len(honest) * len(runs)} runs hold the reference or are not ok.")


def noisy(names, runs):
    """The parabola with a ripple far shorter than the distance between calls, which acts as noise."""
    common.header(*COLUMNS)
    parabola = ruq.catalog.get("parabola").problem
    u = np.random.default_rng(0).standard_normal((2, 2**24))
    method = ruq.ActiveLearning(max_calls=INVENTED_CALLS)
    for amplitude in map(float, names or (0.01, 0.1, 0.5)):

        def limit_state(x, amplitude=amplitude):
            return parabola.limit_state(x) + amplitude * jax.numpy.sin(3001 * x["u"][0] + 4999 * x["u"][1])

        problem = ruq.Problem(parabola.inputs, limit_state)
        reference = float(np.mean(limit_state({"u": u}) <= 0))  # Its COV is 0.4 %.
        report(f"noise of {amplitude}", reference, lambda key, p=problem: ruq.estimate(key, p, method), runs)


def control(names, runs):
    common.header(*COLUMNS)
    for name in names or ("parabola", "truss"):
        entry = ruq.catalog.get(name)
        for factor in (0.7, 1.3):
            method = Shifted(factor=factor)
            label = f"{name}, Pf times {factor}"
            report(
                label, entry.reference, lambda key, e=entry, m=method: ruq.estimate(key, e.problem, m), runs
            )


def timing(names, runs):
    """The method's own work between batches, from 270 to 330 points in the 10 variables of the truss."""
    times = []
    call = learners.Learner.call

    def timed(learner, points, purpose):
        if 270 <= len(learner.purposes) <= 330:
            times.append(time.process_time() - ended[0])
        calls = call(learner, points, purpose)
        ended[0] = time.process_time()
        return calls

    ended = [0.0]
    learners.Learner.call = timed
    try:
        for seed in runs:
            method = ruq.ActiveLearning(target_cov=0.002, max_calls=600)
            ruq.estimate(jax.random.key(seed), ruq.catalog.get("truss").problem, method)
    finally:
        learners.Learner.call = call
    print(
        f"CPU seconds before a batch: median {np.median(times):.2f}, longest {max(times):.2f}, of {len(times)}."
    )


def libraries(names, runs):
    """One fit of a Matérn-5/2 process with a length for each of 10 variables, at a new size each time."""
    import tinygp
    from scipy.optimize import minimize
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    def with_tinygp(points, values):
        def objective(parameters):
            kernel = tinygp.kernels.Matern52(distance=tinygp.kernels.L2Distance())
            kernel = jax.numpy.exp(parameters[-2]) * tinygp.transforms.Linear(
                jax.numpy.exp(-parameters[:-2]), kernel
            )
            return -tinygp.GaussianProcess(
                kernel, points, diag=jax.numpy.exp(parameters[-1])
            ).log_probability(values)

        started = time.process_time()
        start = np.log([*[12.0] * 10, 1.0, 1e-4])
        compiled = jax.jit(jax.value_and_grad(objective)).lower(start).compile()
        compiling = time.process_time() - started
        bounds = [(-2, 5)] * 10 + [(-9, 9), (-18, 0)]
        minimize(compiled, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 25})
        return compiling

    def with_scikit_learn(points, values):
        kernel = 1.0 * kernels.Matern([12.0] * 10, (0.2, 200), nu=2.5) + kernels.WhiteKernel(1e-4, (1e-8, 1))
        options = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": 25}}

        def optimizer(objective, start, bounds):
            found = minimize(objective, start, bounds=bounds, **options)
            return found.x, found.fun

        GaussianProcessRegressor(kernel, optimizer=optimizer).fit(points, values)

    def with_ours(points, values):
        gaussian_process.fit(
            points, values, gaussian_process.Kernel(np.log([*[12.0] * 11, 1, 0.1, 1e-4]), points[0])
        )

    common.header("Library", "CPU s a fit", "Of which compiling")
    for fit in (with_tinygp, with_scikit_learn, with_ours):
        seconds = []
        for count in range(292, 308, 4):
            points = 2 * np.random.default_rng(count).standard_normal((count, 10))
            values = np.exp(0.1 * points[:, :4].sum(axis=1)) * (6 + points[:, 4:].sum(axis=1) / 5)
            started = time.process_time()
            compiling = fit(points, (values - values.mean()) / values.std()) or 0
            seconds.append((time.process_time() - started, compiling))
        common.row(fit.__name__.removeprefix("with_"), *(f"{one:.2f}" for one in np.median(seconds, axis=0)))


PARTS = {
    "catalog": catalog,
    "invented": invented_problems,
    "noisy": noisy,
    "control": control,
    "timing": timing,
    "libraries": libraries,
}


def main(argv=None):
    parser = common.parser(__doc__, runs=100)
    parser.add_argument(
        "part", nargs="?", default="catalog", choices=PARTS, help="libraries needs tinygp and sklearn"
    )
    parser.add_argument("names", nargs="*", help="the problems, by default all")
    parser.add_argument(
        "--first", type=int, default=0, help="the first key, to split the runs between commands"
    )
    options = parser.parse_args(argv)
    if options.quick:
        catalog(["parabola"], range(2))
    else:
        PARTS[options.part](options.names, range(options.first, options.first + options.runs))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ruq.EstimateWarning)  # A column counts them.
    main()
