"""How often the 95 % interval holds, on the problems where each method finds that hardest."""

import dataclasses
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import ruq_jax as ruq
from experiments import common, margin_scales, score
from experiments.invented import hard, surveys


@dataclasses.dataclass(frozen=True, kw_only=True)
class Widened(ruq.CustomMethod):
    """One batch from a widened prior, whose weights degenerate in many variables."""

    scale: float = 2.0
    samples: int = 20_000

    takes_data = False

    def start(self, dim):
        return {"scales": jnp.full(dim, self.scale), "log_pf": 0.0, "cov": jnp.inf, "done": False}

    def propose(self, key, state):
        return state["scales"] * jax.random.normal(key, (self.samples, state["scales"].size))

    def update(self, state, points, g, log_likelihood):
        log_ratio = jnp.sum(norm.logpdf(points) - norm.logpdf(points, scale=self.scale), axis=1)
        weights = jnp.where(g <= 0, jnp.exp(log_ratio), 0)
        cov = jnp.std(weights) / jnp.mean(weights) / np.sqrt(self.samples)
        return state | {"log_pf": jnp.log(jnp.mean(weights)), "cov": cov, "done": True}

    def is_done(self, state):
        return state["done"]

    def finish(self, state):
        return {"log_pf": state["log_pf"], "cov": state["cov"]}


METHODS = {"SIS, conditional": lambda: ruq.SIS(move=ruq.ConditionalSampling()), "CustomMethod": Widened}
PROBLEMS = {
    **{build.__name__: build for build in (hard.absent_load, hard.rare_component, hard.hundred_modes)},
    **{f"oscillator_{level}": functools.partial(hard.oscillator, level) for level in (1.8, 2.4)},
    **margin_scales.CASES,
    **surveys.SURVEYS,
}
GROUPS = {
    "modes": [
        ("CrossEntropy", "three_modes"),
        ("ImprovedCrossEntropy", "three_modes"),
        ("SIS", "three_modes"),
        ("LineSampling", "absent_load"),
        ("ImportanceSampling", "absent_load"),
        ("ImportanceSampling", "hundred_modes"),
        ("CustomMethod", "linear_20"),
        ("SIS, conditional", "oscillator_1.8"),
        ("ImportanceSampling", "oscillator_1.8"),
        ("SIS, conditional", "oscillator_2.4"),
    ],
    "intervals": [
        ("LineSampling", "parabola"),
        ("LineSampling", "pentagon"),
        ("ActiveLearning", "four_branch"),
        ("Auto", "rare_component"),
        ("Auto", "field_80"),
        ("Auto", "cable_20"),
    ],
}


def study_of(method_name, problem_name, runs, seed=0):
    build = PROBLEMS.get(problem_name)
    problem, reference = build() if build else score.problem_and_reference(problem_name)
    method = (METHODS.get(method_name) or getattr(ruq, method_name))()
    return ruq.replicate(jax.random.key(seed), problem, method, runs=runs, progress=False), reference


def measure(method_name, problem_name, runs, seed):
    started = time.process_time()
    study, reference = study_of(method_name, problem_name, runs, seed)
    low, high = study.results.interval()
    holds = (low <= reference) & (reference <= high)
    ok = np.asarray(study.results.ok)
    common.row(
        method_name,
        problem_name,
        *common.accuracy(study.summary(reference)),
        common.percent(np.mean(ok & holds)),
        common.percent(np.mean(ok & ~holds)),
        f"{time.process_time() - started:.0f}",
    )


def main(argv=None):
    parser = common.parser(__doc__, runs=200)
    parser.add_argument("cases", nargs="*", default=list(GROUPS), help="groups, or METHOD:PROBLEM")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    cases = [case for given in options.cases for case in GROUPS.get(given, [given.split(":")])]
    common.header("Method", "Problem", *common.ACCURACY, "ok and holds", "ok and misses", "CPU s")
    for method_name, problem_name in cases[:1] if options.quick else cases:
        measure(method_name, problem_name, 2 if options.quick else options.runs, options.seed)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ruq.EstimateWarning)  # A column counts them.
    main()
