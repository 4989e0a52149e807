"""Crude Monte Carlo, in bounded memory."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from ruq_jax.intervals import IntervalKind
from ruq_jax.methods.driver import Method, Outcome, Request, drive
from ruq_jax.methods.sums import WeightSums
from ruq_jax.problem.integrand import Integrand, Ledger
from ruq_jax.tree import require_count
from ruq_kernels import draws


@dataclasses.dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method):
    """Count failures among ``samples`` draws from the prior, weighted by their likelihood if there are data."""

    samples: int = 100_000

    _takes_vectors = True

    def __post_init__(self) -> None:
        require_count(self.samples, "samples")

    def _interval_kind(self, integrand: Integrand) -> IntervalKind:
        return "lognormal" if integrand.has_data else "binomial"

    def _run(self, key: Array, integrand: Integrand, request: Request) -> Outcome:
        size = min(self.samples, max(2**17 // integrand.dim, 64), 8192)

        def step(key: Array, sums: WeightSums, ledger: Ledger) -> tuple[WeightSums, Ledger, None]:
            active = jnp.arange(size) < self.samples - (ledger.levels - 1) * size
            points = draws.normal(key, (integrand.dim, size))
            values, ledger = integrand.evaluate(points, ledger, active=active, log_ratio=jnp.zeros(size))
            return (
                sums.add(jnp.where(active, values.log_data, -jnp.inf), values.g <= 0, jnp.sum(active)),
                ledger,
                None,
            )

        batches = math.ceil(self.samples / size)
        start = WeightSums.empty(integrand.shape)
        sums, ledger, _ = drive(
            key, step, lambda _: jnp.asarray(False), start, integrand.new_ledger(), batches
        )
        log_evidence = jnp.max(sums.log_total) - jnp.log(sums.count) if integrand.has_data else 0.0
        return Outcome(*sums.ratio(), ledger, log_evidence=log_evidence, count=sums.effective_size)
