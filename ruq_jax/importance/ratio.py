"""Pf = I₁ / I₂ for methods that solve one integral at a time.

    I₁ = ∫ 1[g ≤ 0] L φ du,    I₂ = ∫ L φ du

I₂, the evidence, is I₁ with every point failed. So one solver serves both, and is compiled once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.defensive import dispersed_scale
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import choose, for_each, split_key
from ruq_jax.driver.method import Outcome, Weighted
from ruq_jax.markov import tempering
from ruq_jax.markov.tempering import Temperature
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Level
from ruq_jax.results.status import Status
from ruq_jax.tree import select
from ruq_kernels.mixture import Mixture

_WIDENED_DIMENSIONS = 20


class Integral(NamedTuple):
    """One integral's estimate, and the degrees of freedom behind its COV."""

    log_value: Array
    cov: Array
    degrees_of_freedom: Array
    status: Array
    mixture: Mixture | None
    samples: Weighted | None
    history: Level | None
    details: dict[str, Any]


def for_integral(values: Values, for_failure: Any) -> Values:
    """The values as I₁ sees them, or as I₂ does."""
    return select(for_failure, values, tempering.without_failure(values)) if values.has_data else values


def advance_failure_first(
    values: Values, temperature: Temperature, log_offset: Array, cov_limit: Array | float
) -> Temperature:
    """``tempering.advance``, with the likelihood held back until the indicators are exact.

    A smoothed indicator weighs the failure modes by the units of g. Together with the data, that could lose one.
    """
    if values.log_likelihood is None:
        return tempering.advance(values, temperature, log_offset, cov_limit)
    indicators = values._replace(log_likelihood=None)
    has_safe_points = jnp.any((indicators.log_failure < 0) & ~values.invalid)
    waits = has_safe_points & ~tempering.at_end(indicators, temperature)
    # A power of one takes no share of the step, and this likelihood has the present power in it.
    powered = jnp.where(temperature.power > 0, temperature.power * values.log_likelihood, 0)
    held = values._replace(log_likelihood=powered)
    before = select(waits, temperature._replace(power=jnp.ones(())), temperature)
    after = tempering.advance(select(waits, held, values), before, log_offset, cov_limit)
    return select(waits, after._replace(power=temperature.power), after)


class _Widened(Transformed):
    """The same integral over z = u / ``scale``: a wider prior, which the likelihood makes up for.

    Tempering then flattens prior and likelihood alike. Otherwise a mode that owes its weight to the data,
    against the prior, has almost none at a low power, and dies out before its turn comes.
    """

    def __init__(self, integrand: Integrand, scale: float) -> None:
        super().__init__(integrand, whitening=_widening(integrand.dim, scale))


@stage
def _widening(dim: int, scale: float) -> Whitening:
    return Whitening(jnp.zeros(dim), scale * jnp.eye(dim), jnp.full((), dim * math.log(scale), float))


@stage
def _in_standard_space(integral: Integral, scale: float) -> Integral:
    def stretched(mixture: Mixture | None) -> Mixture | None:
        return mixture and Mixture(
            mixture.log_weights,
            scale * mixture.means,
            scale * mixture.factors,
            mixture.inverse_factors / scale,
        )

    samples = integral.samples
    history = integral.history
    return integral._replace(
        mixture=stretched(integral.mixture),
        samples=samples and samples._replace(points=scale * samples.points),
        history=history
        and history._replace(points=scale * history.points, proposal=stretched(history.proposal)),
    )


def log_prior_excess(integrand: Integrand) -> float:
    """The most by which the log prior exceeds the standard normal that a solver sees."""
    return (
        integrand.dim * math.log(dispersed_scale(integrand.dim)) if isinstance(integrand, _Widened) else 0.0
    )


def solve_each(
    solve: Callable[[Any, CallCounts], tuple[Integral, CallCounts]], has_data: bool, counts: CallCounts
) -> tuple[Integral, CallCounts]:
    """``solve(0, counts)`` for I₁ and, with data, ``solve(1, counts)`` for I₂, stacked on a first axis."""

    def step(counts: CallCounts, index: Any) -> tuple[CallCounts, Integral]:
        integral, counts = solve(index, counts)
        return counts, integral

    counts, integrals = for_each(1 + has_data, step, counts)
    return integrals, counts


Solver = Callable[[Array, Integrand, Any, CallCounts], tuple[Integral, CallCounts]]
"""``solve(key, integrand, for_failure, counts)``."""


def solve_ratio(
    key: Array, integrand: Integrand, solve: Solver, safeguarded: bool
) -> tuple[Outcome, CallCounts]:
    """Solve each integral from the prior, which is widened for a ``safeguarded`` method."""
    shapes = integrand.shapes
    keys = split_key(key, 2) if shapes.has_data else (key,)
    scale = dispersed_scale(shapes.dim)
    widens = safeguarded and shapes.has_likelihood and shapes.dim <= _WIDENED_DIMENSIONS

    def solve_one(index: Any, counts: CallCounts) -> tuple[Integral, CallCounts]:
        seen = _Widened(integrand, scale) if widens else integrand
        integral, counts = solve(choose(index, keys), seen, index == 0, counts)
        return _in_standard_space(integral, scale) if widens else integral, counts

    integrals, counts = solve_each(solve_one, shapes.has_data, integrand.new_counts())
    return ratio_outcome(integrals), counts


@stage
def ratio_outcome(integrals: Integral) -> Outcome:
    """The outcome of ``solve_each``. The integrals are independent, so their squared COVs add."""
    failure = jax.tree.map(lambda leaf: leaf[0], integrals)
    outcome = Outcome(
        log_pf=failure.log_value,
        cov=failure.cov,
        status=failure.status,
        count=failure.degrees_of_freedom,
        numerator_cov=failure.cov,
        proposals=failure.mixture and Proposals(failure.mixture),
        failure_samples=failure.samples,
        history=failure.history,
        details=failure.details,
    )
    if len(integrals.cov) == 1:
        return outcome
    evidence = jax.tree.map(lambda leaf: leaf[1], integrals)
    return outcome._replace(
        log_pf=failure.log_value - evidence.log_value,
        cov=jnp.hypot(failure.cov, evidence.cov),
        status=jnp.where(failure.status == Status.OK.value, evidence.status, failure.status),
        log_evidence=evidence.log_value,
        count=jnp.minimum(failure.degrees_of_freedom, evidence.degrees_of_freedom),
        evidence_cov=evidence.cov,
        proposals=failure.mixture and Proposals(failure.mixture, evidence.mixture),
        posterior_samples=evidence.samples,
    )
