"""Whether an estimate on a surrogate stays within the region where that was trained."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.method import Outcome, Weighted
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.results.printout import OUTSIDE_SHARE
from ruq_jax.results.status import Status
from ruq_jax.surrogates.model import Surrogate
from ruq_kernels.weights import log_sum

_CHECKED_POINTS = 32
_DEVIATIONS = 2.0
# A surrogate that is good to 2 % is unsure of about a tenth of the failure region, along its edge.
LARGEST_SHARE = 1 / 3


def with_extrapolation_check(integrand: Integrand, outcome: Outcome) -> Outcome:
    """The outcome with the share of Pf that lies outside the training, and with a status if that is large.

    A failed point is outside if an input is beyond the range of the calls, or if an error of two standard
    deviations in one response would make it safe. For a method without samples only the constants are checked.
    """
    share, status = _checked(integrand, outcome.failure_samples, jnp.asarray(outcome.status, jnp.int32))
    return outcome._replace(status=status, details=(outcome.details or {}) | {OUTSIDE_SHARE: share})


def is_outside_training(problem: Problem, x: Point, element: Array | int = 0) -> Array:
    """For the inputs ``x`` of a point that fails one limit state of a problem whose model is a surrogate."""
    model = problem.model
    assert isinstance(model, Surrogate)
    g = jax.vmap(lambda y: problem.limit_state_at(Point(x | y)))(model.moved(x, _DEVIATIONS))
    return model.is_beyond_training(x) | jnp.any(g.reshape(len(g), -1)[:, element] > 0)


def checked_indices(log_weights: Array) -> Array:
    """The few points to check, by systematic resampling."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_sum(log_weights)))
    return jnp.searchsorted(cumulative, (jnp.arange(_CHECKED_POINTS) + 0.5) / _CHECKED_POINTS)


@stage
def _checked(integrand: Integrand, samples: Weighted | None, status: Array) -> tuple[Array, Array]:
    model = integrand.problem.model
    assert isinstance(model, Surrogate)
    elements = integrand.shapes.elements

    def is_outside(u: Array, element: Array) -> Array:
        return is_outside_training(integrand.problem, integrand.physical(u), element)

    def share_outside(points: Array, log_weights: Array, element: Array) -> Array:
        index = checked_indices(log_weights)
        return jnp.mean(jax.vmap(is_outside, (1, None))(points[:, index], element).astype(float))

    if samples is None:
        x = integrand.physical(jnp.zeros(integrand.dim))
        share = model.is_beyond_training({name: x[name] for name in model.constants}).astype(float)
        share = jnp.broadcast_to(share, elements)
    else:
        count = math.prod(elements)
        points, log_weights = jax.lax.stop_gradient(samples)
        # The limit states of a vector have their own points, or share them.
        own_axis = 0 if points.ndim == 3 else None
        shares = jax.vmap(share_outside, (own_axis, 0, 0))(
            points, log_weights.reshape(count, -1), jnp.arange(count)
        )
        share = shares.reshape(elements)
    is_doubtful = (status == Status.OK.value) & (share > LARGEST_SHARE)
    return share, jnp.where(is_doubtful, jnp.int32(Status.OUTSIDE_TRAINING.value), status)
