"""Pf = I₁ / I₂ for methods that solve one integral at a time: failure with the data, and then the data alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.methods import tempering
from ruq_jax.methods.driver import Outcome, Weighted
from ruq_jax.problem.integrand import Integrand, Ledger, Values
from ruq_jax.result import Level, Proposals
from ruq_jax.status import Status
from ruq_jax.tree import select
from ruq_kernels.mixture import Mixture


class Integral(NamedTuple):
    """One integral's estimate. ``count`` is the degrees of freedom behind its COV."""

    log_value: Array
    cov: Array
    count: Array
    status: Array
    mixture: Mixture | None
    samples: Weighted | None
    history: Level | None
    details: dict[str, Any]


def aimed(values: Values, for_failure: Array | bool) -> Values:
    """The values as one integral sees them: the evidence is the failure integral with every point failed."""
    return values if for_failure is True else select(for_failure, values, tempering.without_failure(values))  # type: ignore[arg-type]


def level_samples(dim: int) -> int:
    """The default size of a level for a method that fits a density: 30 points a variable, within 128 MB."""
    return max(1000, 10 * (min(30 * dim, 2**24 // dim) // 10))


def solve_ratio(
    key: Array, integrand: Integrand, solve: Callable[[Array, Array | bool, Ledger], tuple[Integral, Ledger]]
) -> Outcome:
    """Call ``solve(key, for_failure, ledger)`` for each integral, independently but through one trace."""
    if not integrand.has_data:
        failure, ledger = solve(key, True, integrand.new_ledger())
        return _outcome(failure, ledger)

    def each(ledger: Ledger, job: tuple[Array, Array]) -> tuple[Ledger, Integral]:
        return solve(*job, ledger)[::-1]

    jobs = (jax.random.split(key), jnp.array([True, False]))
    ledger, both = jax.lax.scan(each, integrand.new_ledger(), jobs)
    failure, evidence = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in (0, 1))
    outcome = _outcome(failure, ledger)
    return outcome._replace(
        log_pf=failure.log_value - evidence.log_value,
        cov=jnp.hypot(failure.cov, evidence.cov),
        status=jnp.where(failure.status == Status.OK.value, evidence.status, failure.status),
        log_evidence=evidence.log_value,
        count=jnp.minimum(failure.count, evidence.count),
        evidence_cov=evidence.cov,
        proposals=outcome.proposals and Proposals(failure.mixture, evidence.mixture),
        posterior_samples=evidence.samples,
    )


def _outcome(failure: Integral, ledger: Ledger) -> Outcome:
    return Outcome(
        log_pf=failure.log_value,
        cov=failure.cov,
        ledger=ledger,
        status=failure.status,
        count=failure.count,
        numerator_cov=failure.cov,
        proposals=failure.mixture and Proposals(failure.mixture),
        failure_samples=failure.samples,
        history=failure.history,
        details=failure.details,
    )
