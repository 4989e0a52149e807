"""ActiveLearning: its accuracy and calls, a negative control, and its statuses on rough problems."""

import collections
import dataclasses
import itertools
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import brentq

import ruq_jax as ruq
from experiments import common, invented, problems
from ruq_jax.methods.active_learning.proposal import log_sum

WARM = "truss_stage2_warm"
# The costliest problems get this fraction of the runs.
CATALOG = {
    "parabola": 1,
    "four_branch": 1,
    "bimodal_update": 1,
    "truss": 1 / 4,
    "truss_stage2": 1,
    WARM: 1 / 4,
    "corrosion": 1 / 10,
}
MOST_VARIABLES = 20
ROUGH_CALLS = 300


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


def _study(problem, method, runs, starts=None):
    return ruq.replicate(jax.random.key(0), problem, method, runs=runs, warm_start=starts)


def catalog(options):
    method = ruq.ActiveLearning()
    common.header("Problem", *common.ACCURACY, "CPU s a run")
    for name in common.first_if_quick(CATALOG, options):
        problem, reference = problems.problem_and_reference(name.removesuffix("_warm"))
        runs, starts = math.ceil(CATALOG[name] * options.runs), None
        if name == WARM:
            first = ruq.catalog.get("truss_stage1").problem
            starts = ruq.replicate(jax.random.key(1), first, method, runs=runs, keep_proposals=True)
        started = time.process_time()
        summary = _study(problem, method, runs, starts).summary(reference)
        common.row(name, *common.accuracy(summary), f"{(time.process_time() - started) / runs:.1f}")


def control(options):
    common.header("Problem", "Factor", *common.ACCURACY)
    for name, factor in common.first_if_quick(itertools.product(("parabola", "truss"), (0.7, 1.3)), options):
        study, reference = problems.study_and_reference(name, Shifted(factor=factor), options.runs)
        common.row(name, factor, *common.accuracy(study.summary(reference)))


def _noisy(amplitude):
    """The parabola with a ripple far shorter than the distance between calls, which acts as noise."""
    parabola = ruq.catalog.get("parabola").problem

    def limit_state(x):
        return parabola.limit_state(x) + amplitude * jax.numpy.sin(3001 * x["u"][0] + 4999 * x["u"][1])

    u = np.random.default_rng(0).standard_normal((2, 2**24))
    reference = float(np.mean(limit_state({"u": u}) <= 0))  # Its COV is 0.4 %.
    return ruq.Problem(parabola.inputs, limit_state), reference


def noise(options):
    common.header("Amplitude", *common.ACCURACY)
    for amplitude in common.first_if_quick((0.01, 0.1, 0.5), options):
        problem, reference = _noisy(amplitude)
        study = _study(problem, ruq.ActiveLearning(max_calls=ROUGH_CALLS), options.runs)
        common.row(amplitude, *common.accuracy(study.summary(reference)))


def rough(options):
    """A row for each set of invented problems, with the runs of all its problems together."""
    common.header("Set", "Runs", "ok and holds", "Not ok", "ok and misses", "Where it misses")
    sets = {"development": invented.DEVELOPMENT, "held out": invented.HELD_OUT}
    for label in common.first_if_quick(sets, options):
        ok, misses = [], collections.Counter()
        for name in common.first_if_quick(sets[label], options):
            problem, reference = sets[label][name]()
            if problem.inputs.dim <= MOST_VARIABLES:
                results = _study(problem, ruq.ActiveLearning(max_calls=ROUGH_CALLS), options.runs).results
                ok.extend(np.asarray(results.ok))
                misses[name] = int(np.sum(results.ok & ~common.holds(results, reference)))
        where = ", ".join(name for name, count in misses.items() if count)
        common.row(label, len(ok), sum(ok) - misses.total(), len(ok) - sum(ok), misses.total(), where)


def main(argv=None):
    common.make_parts(__doc__, [catalog, control, rough, noise], argv, runs=20)


if __name__ == "__main__":
    common.configure()
    main()
