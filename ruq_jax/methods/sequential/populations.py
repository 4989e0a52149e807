"""Tempered sequential Monte Carlo for several independent populations, led by a pilot population.

One path goes from the standard normal to the posterior, and another from there to failure. At each level the
particles are weighted by the ratio of two of its densities, resampled within their population, and moved. The product
of the mean weights is an unbiased estimate of each integral if the path and the moves are fixed. So the temperatures,
the metric and the step come from the pilot alone, which enters no estimate.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.misfit import GRADIENT_COST, cost
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import repeat, split_key, standard_normals
from ruq_jax.markov import hamiltonian, tempering
from ruq_jax.markov.hamiltonian import Move, Particles
from ruq_jax.markov.tempering import Temperature
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.values import Values
from ruq_jax.tree import select
from ruq_kernels import resampling
from ruq_kernels.linalg import matmul
from ruq_kernels.weights import effective_size, log_sum

_MOST_LEVELS = 200
_MOST_STEPS = 16
_MOST_MOVES = 64
# Higher than the rates that are best on average, since particles in a narrow tail need shorter steps than the rest.
_ACCEPTANCE_WITH_GRADIENTS = 0.9
_ACCEPTANCE_WITHOUT = 0.3


@dataclasses.dataclass(frozen=True)
class Populations:
    """``count`` populations of ``size`` particles, as columns after those of the ``pilot``."""

    dim: int
    pilot: int
    count: int
    size: int
    has_gradients: bool

    @property
    def total(self) -> int:
        return self.pilot + self.count * self.size

    @property
    def cost_per_step(self) -> int:
        return self.total * (1 + GRADIENT_COST * self.has_gradients)

    @property
    def most_steps(self) -> int:
        return _MOST_STEPS if self.has_gradients else 1


class Population(NamedTuple):
    """The state of all populations.

    Attributes:
        particles: Equally weighted within each population.
        plan: The last move, with the present temperature.
        log_integrals: The pilot's estimate of the integral at that temperature, and then each population's.
        weight_variance: The sum over this path's levels of the relative variance of the pilot's weights.
        has_mixed: Whether the moves made the particles forget their origin at every level.
        done: Whether the path has ended.
    """

    particles: Particles
    plan: Move
    log_integrals: Array
    weight_variance: Any
    has_mixed: Array
    done: Any

    @property
    def has_arrived(self) -> Array:
        """Whether the path has come to failure."""
        return jnp.isinf(self.plan.temperature.sharpness)


class _Moving(NamedTuple):
    """The particles between two moves, their correlation with their origins, and whether they have mixed."""

    particles: Particles
    plan: Move
    correlation: Array
    has_mixed: Array
    done: Array


def to_posterior(
    key: Array, integrand: Transformed, sizes: Populations, cov: float, cost_limit: Any, counts: CallCounts
) -> tuple[Population, CallCounts]:
    """From standard normal points, in levels whose weights have the given COV."""
    draw_key, level_key = split_key(key, 2)
    particles, counts = hamiltonian.evaluate(
        integrand, standard_normals(draw_key, (sizes.dim, sizes.total)), sizes.has_gradients, counts
    )
    return _temper(
        level_key, integrand, sizes, _first_population(sizes, particles), False, cov, cost_limit, counts
    )


def to_failure(
    key: Array,
    integrand: Transformed,
    sizes: Populations,
    posterior: Population,
    cost_limit: Any,
    counts: CallCounts,
) -> tuple[Population, CallCounts]:
    start = posterior._replace(weight_variance=np.zeros((), jnp.result_type(float)), done=np.False_)
    return _temper(key, integrand, sizes, start, True, tuning.SEQUENTIAL_COV, cost_limit, counts)


def _temper(
    key: Array,
    integrand: Transformed,
    sizes: Populations,
    start: Population,
    for_failure: bool,
    cov: float,
    cost_limit: Any,
    counts: CallCounts,
) -> tuple[Population, CallCounts]:
    def level(key: Array, state: Population, counts: CallCounts) -> tuple[Population, CallCounts, None]:
        state = _resample(sizes, key, state, for_failure, np.float64(cov))
        return *mix(key, integrand, sizes, state, cost_limit, counts), None

    end, counts, _ = repeat(level, key, start, counts, limit=_MOST_LEVELS, name="tempering", are_levels=True)
    return _zero_unless_done(end), counts


@stage
def _zero_unless_done(end: Population) -> Population:
    """A path that never ends leads to an empty region, such as that of impossible data. Its last level is no answer."""
    return end._replace(log_integrals=jnp.where(end.done, end.log_integrals, -jnp.inf))


def mix(
    key: Array,
    integrand: Transformed,
    sizes: Populations,
    state: Population,
    cost_limit: Any,
    counts: CallCounts,
) -> tuple[Population, CallCounts]:
    """Move at the present temperature until the particles forget their origins, or the cost reaches its limit."""

    def one_move(key: Array, moving: _Moving, counts: CallCounts) -> tuple[_Moving, CallCounts, None]:
        plan = _within_budget(sizes, moving.plan, counts, cost_limit)
        particles, probabilities, counts = hamiltonian.move(key, integrand, moving.particles, plan, counts)
        return (
            _after_move(sizes, state.particles, moving._replace(plan=plan), particles, probabilities),
            counts,
            None,
        )

    moved, counts, _ = repeat(
        one_move, key, _before_moves(state), counts, limit=_MOST_MOVES, name="moving particles"
    )
    return _after_moves(state, moved), counts


@stage
def _first_population(sizes: Populations, particles: Particles) -> Population:
    no = jnp.asarray(False)
    zeros = jnp.zeros(1 + sizes.count)
    metric = Whitening.identity(sizes.dim)._replace(inverse=jnp.eye(sizes.dim))
    everyone = jnp.ones(sizes.total, bool)
    plan = Move(Temperature.start(), metric, jnp.full((), 0.5, float), jnp.int32(1), everyone)
    return Population(particles, plan, zeros, jnp.zeros(()), ~no, no)


def _pilot(sizes: Populations, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[..., : sizes.pilot], tree)


def _log_target(particles: Particles, temperature: Temperature) -> Array:
    """Without the factor 1/2 that a smoothed indicator has at zero sharpness."""
    return tempering.log_target(particles.values, temperature) + jnp.where(
        temperature.sharpness > 0, 0, math.log(2)
    )


def _next_temperature(
    values: Values, old: Temperature, log_offset: Array, for_failure: bool, cov: Array
) -> tuple[Temperature, Array]:
    """The next level, and whether it is the last.

    A somewhat longer step is taken if it ends the path. Just short of the end, a smoothed indicator is so steep that
    Hamiltonian moves need tiny steps.
    """
    values = values if for_failure else tempering.without_failure(values)
    start = old if for_failure else old._replace(sharpness=Temperature.end().sharpness)
    usual = tempering.advance(values, start, log_offset, cov)
    longer = tempering.advance(values, start, log_offset, math.sqrt(2) * cov)
    is_last = tempering.at_end(values, longer)
    new = select(is_last, longer, usual)
    return (new if for_failure else new._replace(sharpness=old.sharpness)), is_last


@stage
def _resample(sizes: Populations, key: Array, state: Population, for_failure: bool, cov: Any) -> Population:
    """Advance as far as the pilot's weights allow, resample each population, and fit the metric to the pilot."""
    old = state.plan.temperature
    before = _log_target(state.particles, old)
    new, has_arrived = _next_temperature(
        _pilot(sizes, state.particles.values), old, -before[: sizes.pilot], for_failure, cov
    )
    log_weights = _log_target(state.particles, new) - before
    log_weights = jnp.where(state.particles.values.invalid | jnp.isnan(log_weights), -jnp.inf, log_weights)
    keys = jax.random.split(jax.random.fold_in(key, _MOST_MOVES), 1 + sizes.count)
    own = log_weights[sizes.pilot :].reshape(sizes.count, sizes.size)
    index = resampling.systematic(keys[0], log_weights[: sizes.pilot], sizes.pilot)
    log_means = log_sum(log_weights[None, : sizes.pilot]) - math.log(sizes.pilot)
    if sizes.count:
        within = jax.vmap(lambda key, weights: resampling.systematic(key, weights, sizes.size))(keys[1:], own)
        offsets = sizes.pilot + sizes.size * jnp.arange(sizes.count, dtype=within.dtype)
        index = jnp.concatenate([index, (offsets[:, None] + within).ravel()])
        log_means = jnp.concatenate([log_means, log_sum(own) - math.log(sizes.size)])
    particles = jax.tree.map(lambda leaf: leaf[..., index], state.particles)
    metric = hamiltonian.fitted_metric(_pilot(sizes, particles), new, state.plan.metric)
    is_extinct = jnp.all(log_weights[: sizes.pilot] == -jnp.inf)
    return state._replace(
        particles=particles,
        plan=state.plan._replace(temperature=new, metric=metric),
        log_integrals=state.log_integrals + log_means,
        weight_variance=state.weight_variance
        + sizes.pilot / jnp.maximum(effective_size(log_weights[: sizes.pilot]), 1)
        - 1,
        done=has_arrived | is_extinct,
    )


@stage
def _within_budget(sizes: Populations, plan: Move, counts: CallCounts, cost_limit: Array) -> Move:
    """With the steps that make a quarter turn, after which a normal target would be sampled afresh."""
    steps = jnp.clip(jnp.round(math.pi / 2 / plan.angle), 1, sizes.most_steps)
    steps = steps.astype(jnp.int32)
    is_affordable = cost(counts) + steps * sizes.cost_per_step <= cost_limit
    return plan._replace(steps=steps, active=jnp.broadcast_to(is_affordable, sizes.total))


@stage
def _after_move(
    sizes: Populations, origins: Particles, before: _Moving, particles: Particles, accepted: Array
) -> _Moving:
    """Adapt the angle, and stop once the pilot's particles are little correlated with their origins.

    Particles in separate modes never lose that correlation. They count as mixed once it has stopped falling, and
    their target densities, on which the next weights depend, are uncorrelated with those at the origins.
    """
    plan = before.plan
    wanted = _ACCEPTANCE_WITH_GRADIENTS if sizes.has_gradients else _ACCEPTANCE_WITHOUT
    angle = jnp.minimum(plan.angle * jnp.exp(jnp.mean(accepted[: sizes.pilot]) - wanted), math.pi / 2)
    ends = _pilot(sizes, (origins, particles))
    correlation = _correlation(*(matmul(plan.metric.inverse, end.points) for end in ends))
    of_densities = _correlation(*(_log_target(end, plan.temperature)[None] for end in ends))
    has_settled = (correlation >= before.correlation) & (of_densities < tuning.SEQUENTIAL_CORRELATION)
    is_active = plan.active[0]
    has_mixed = (correlation < tuning.SEQUENTIAL_CORRELATION) | has_settled & is_active
    plan = plan._replace(angle=jnp.where(is_active, angle, plan.angle))
    return _Moving(particles, plan, correlation, has_mixed, has_mixed | ~is_active)


def _correlation(first: Array, second: Array) -> Array:
    """Between two sets of columns, over all their rows."""
    first, second = (rows - jnp.mean(rows, axis=1, keepdims=True) for rows in (first, second))
    return jnp.sum(first * second) / jnp.sqrt(jnp.sum(first**2) * jnp.sum(second**2))


@stage
def _before_moves(state: Population) -> _Moving:
    """Particles that have reached failure need no further move."""
    return _Moving(state.particles, state.plan, jnp.ones(()), state.has_arrived, state.has_arrived)


@stage
def _after_moves(state: Population, moved: _Moving) -> Population:
    return state._replace(
        particles=moved.particles, plan=moved.plan, has_mixed=state.has_mixed & moved.has_mixed
    )
