"""``check_modes`` for a run without failure samples of its own, which cannot be compared mode by mode.

The failure probability within the regions of the modes that the search finds is a lower bound of Pf. A run whose
estimate lies clearly below that bound has missed something, and gets the status ``MISSED_MODE``.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ruq_jax.checks import mode_check, mode_regions
from ruq_jax.checks.mode_check import Evidence
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import fold_key, for_each, split_key, when
from ruq_jax.driver.method import Outcome
from ruq_jax.importance.accumulator import Estimate
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.status import Status
from ruq_kernels.weights import log_sum

_STANDARD_ERRORS = 3.0  # A sound run is this far below the bound in at most one of 700 cases.


def compared(
    key: Array, integrand: Integrand, outcome: Outcome, counts: CallCounts
) -> tuple[Outcome, CallCounts]:
    """The outcome, with a new status for each limit state whose estimate is too low."""
    evidence = mode_check.evidence_of(outcome)
    estimates = (outcome.log_pf, outcome.cov, outcome.status)
    if not integrand.shapes.elements:
        status, counts = _status(key, integrand, evidence, *estimates, counts)
        return outcome._replace(status=status), counts

    def one_element(counts: CallCounts, index: Any) -> tuple[CallCounts, Array]:
        own = _element(estimates, index)
        status, counts = _status(fold_key(key, index), integrand.element(index), evidence, *own, counts)
        return counts, status

    counts, statuses = for_each(integrand.shapes.elements[0], one_element, counts)
    return outcome._replace(status=statuses), counts


@stage
def _element(estimates: tuple[Array, Array, Array], index: Array) -> tuple[Array, Array, Array]:
    log_pf, cov, status = estimates
    return log_pf[index], cov[index], status[index]


def _status(
    key: Array,
    integrand: Integrand,
    evidence: Evidence,
    log_pf: Array,
    cov: Array,
    status: Array,
    counts: CallCounts,
) -> tuple[Array, CallCounts]:
    search_key, sample_key = split_key(key, 2)
    integrand = integrand.in_batches_of(mode_check.MODEL_BATCH).ignoring_invalid()

    def search(counts: CallCounts) -> tuple[Array, CallCounts]:
        found, counts = mode_check.find_regions(search_key, integrand, log_pf, evidence, counts)
        log_shares, is_suspect = _half_spaces(found, cov)

        def integrate(counts: CallCounts) -> tuple[Array, CallCounts]:
            bound, counts = mode_regions.integrate(
                sample_key, integrand, found.regions, log_shares, mode_check.TARGET_COV, counts
            )
            return _unless_below(bound.estimate, evidence.log_value, log_pf, cov), counts

        return when(is_suspect, integrate, status, counts)

    return when(_is_worth_checking(log_pf, status), search, status, counts)


@stage
def _is_worth_checking(log_pf: Array, status: Array) -> Array:
    return mode_check.is_checkable(log_pf) & (status == Status.OK.value)


@stage
def _half_spaces(found: mode_check.FoundRegions, cov: Array) -> tuple[Array, Array]:
    """The modes' shares of the points, and whether their half-spaces hold more than the run allows for."""
    log_shares = jnp.where(found.regions.present, found.log_shares, -jnp.inf)
    return mode_check.FLATTENING * log_shares, log_sum(log_shares) > _allowance(cov, mode_check.TARGET_COV)


@stage
def _unless_below(bound: Estimate, log_evidence: Array, log_pf: Array, cov: Array) -> Array:
    is_too_low = bound.log_pf - log_evidence - log_pf > _allowance(cov, bound.cov)
    return jnp.where(is_too_low, Status.MISSED_MODE.value, Status.OK.value).astype(jnp.int32)


def _allowance(cov: Array, bound_cov: Array | float) -> Array:
    return _STANDARD_ERRORS * jnp.hypot(cov, bound_cov)
