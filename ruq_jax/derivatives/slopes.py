"""Derivatives of ln Pf with what ``jax.grad`` cannot return: their errors, their cost, and why any is NaN."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ruq_jax.compilation.stages import stage
from ruq_jax.derivatives.model import continuous_coordinates, for_integral, model_of
from ruq_jax.derivatives.sampler import Draw, Sampler
from ruq_jax.derivatives.surface_integral import DerivativeStatus, Evaluate, Terms
from ruq_jax.problem.problem import Problem

REASONS = {
    DerivativeStatus.MARGIN_JUMPS: (
        "The limit state or an inequality jumps across zero, is flat there, or gives NaN nearby, so its "
        "derivative does not tell how the failure region moves. Write it as a continuous margin."
    ),
    DerivativeStatus.TOO_FEW_POINTS: (
        "Too few of the derivative's points reached the failure region or the posterior. "
        "Use Auto with a lower target_cov."
    ),
    DerivativeStatus.FORMS_DISAGREE: (
        "Two independent forms of the derivative disagree. The likelihood probably has a jump: state such "
        "data with Bound or Inequality. If it has none, the surface is too rough or too thin to sample."
    ),
    DerivativeStatus.PARTIAL_PROPOSAL: (
        "The run has left neither a mixture that covers all of failure nor samples, from which the derivative "
        "could be drawn. Use Auto with its default budget."
    ),
}


class Slopes(NamedTuple):
    """``values`` and ``errors`` are ``(limit states, parameters)``, in the order of the parameters' leaves."""

    values: Array
    errors: Array
    status: Array
    calls: Array
    gradient_calls: Array


@stage
def sampled_slopes(
    key: Array, build: Callable[[Any], Problem], parameters: Any, sampler: Sampler, count: int
) -> Slopes:
    """∂ ln Pf = ∂ ln I₁ - ∂ ln I₂ for ``build(parameters)``, from ``count`` ellipses for each integral."""
    flat, unflatten = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters))
    problem = build(parameters)

    def evaluator(flat: Array, element: Array | None) -> Evaluate:
        return for_integral(model_of(build(unflatten(flat))), element)

    def sampled(element: Array | None, draw: Draw) -> Slopes:
        sample, seen, inflation = draw(
            evaluator(flat, element), continuous_coordinates(problem), count, element
        )

        def of_ellipse(terms: Terms) -> Array:
            return jax.grad(lambda flat: terms.total(seen(evaluator(flat, element))))(flat)

        by_ellipse = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), sample.terms)
        mean, variance = sample.mean_and_variance(jax.lax.map(of_ellipse, by_ellipse, batch_size=32))
        calls = (jnp.asarray(one, int) for one in (sample.calls, sample.gradient_calls))
        return Slopes(mean, jnp.sqrt(inflation * variance), sample.status, *calls)

    def of_integral(element: Array | None) -> Slopes:
        return sampler.apply(key, functools.partial(sampled, element))

    each = jax.lax.map(of_integral, jnp.arange(math.prod(problem.shape)))
    failure = Slopes(each.values, each.errors, each.status.max(), each.calls.sum(), each.gradient_calls.sum())
    if not problem.observations:
        return failure
    evidence = of_integral(None)
    return Slopes(
        failure.values - evidence.values[None],
        jnp.hypot(failure.errors, evidence.errors[None]),
        jnp.where(failure.status == DerivativeStatus.OK.value, evidence.status, failure.status),
        failure.calls + evidence.calls,
        failure.gradient_calls + evidence.gradient_calls,
    )
