"""Crude Monte Carlo, in bounded memory."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.fixed import Prior
from ruq_jax.driver.method import Outcome, Request
from ruq_jax.importance.fixed_density import FixedSampling
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.intervals import IntervalKind


@dataclasses.dataclass(frozen=True, kw_only=True)
class MonteCarlo(FixedSampling):
    """Count failures among draws from the prior, weighted by their likelihood if there are data.

        Pf = Σᵢ 1[g(uᵢ) ≤ 0] L(uᵢ) / Σᵢ L(uᵢ),    uᵢ ~ N(0, I)

    With a likelihood, ``details["log_c"]`` is ln c for the constant c = 1 / max L, as far as the points show it.

    Source: Straub, "Reliability updating with measurements in spatially distributed systems using stochastic
    simulation", Eq. 23, and Eq. 18 for c.

    Args:
        samples: How many points to draw, by default 100,000. With ``target_cov`` it is the most that may be
            drawn, by default 100 million.
        target_cov: Stop once every limit state has this COV, checking every 1,000 points. Stopping so raises the
            mean estimate by a share of about ``target_cov`` squared: 0.25 % at 0.05.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> int(ruq.estimate(jax.random.key(0), problem, ruq.MonteCarlo(samples=20_000)).calls)
        20000
    """

    _usual_samples = 100_000
    _most_samples = 100_000_000
    _samples_between_checks = 1000

    def interval_kind(self, integrand: Integrand) -> IntervalKind:
        return "lognormal" if integrand.shapes.has_likelihood else "binomial"

    def run(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        outcome, counts = self._sample(key, integrand, request, Prior(integrand.dim), integrand.new_counts())
        return outcome, _with_invalid_mass(counts)


@stage
def _with_invalid_mass(counts: CallCounts) -> CallCounts:
    """The points follow the prior, so the share of invalid ones estimates their probability."""
    share = counts.invalid_calls.astype(float) / jnp.maximum(counts.calls, 1).astype(float)
    return counts._replace(log_invalid_mass=jnp.log(share))
