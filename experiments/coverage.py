"""How often a method says ok while it has missed a part of failure, on the problems where that is easiest."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import ruq_jax as ruq
from experiments import common, problems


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
ROWS = [
    ("three_modes", "CrossEntropy"),
    ("three_modes", "ImprovedCrossEntropy"),
    ("three_modes", "SIS"),
    ("absent_load", "LineSampling"),
    ("absent_load", "ImportanceSampling"),
    ("hundred_modes", "ImportanceSampling"),
    ("linear_20", "CustomMethod"),
    ("oscillator_1.8", "SIS, conditional"),
    ("oscillator_1.8", "ImportanceSampling"),
    ("oscillator_2.4", "SIS, conditional"),
]


def modes(options):
    """The oscillator has 1,501 variables, and gets a quarter of the runs."""
    common.header(*common.COMPARED, "ok and misses, %")
    for name, label in common.first_if_quick(ROWS, options):
        method = (METHODS.get(label) or getattr(ruq, label))()
        runs = max(options.runs // 4, 1) if name.startswith("oscillator") else options.runs
        study, reference = problems.study_and_reference(name, method, runs)
        misled = np.mean(study.results.ok & ~common.holds(study.results, reference))
        common.row(name, label, *common.accuracy(study.summary(reference)), common.in_percent(misled))


def main(argv=None):
    common.make_parts(__doc__, [modes], argv, runs=200)


if __name__ == "__main__":
    common.configure()
    main()
