"""The steps that SIS-I adds to SIS: starting from another draw's population, and bridging to it.

Points from an earlier density h are weighted towards Φ(-(g - b) / σ) φ, where g is the new draw's limit state.
The offset b is zero unless the two densities overlap too little. A bridge then takes b to zero level by level.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.method import Outcome, first_status
from ruq_jax.estimate import error_terms, shared_status
from ruq_jax.markov import tempering
from ruq_jax.methods import sis
from ruq_jax.methods.sis import SIS, Population
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Shapes, Values
from ruq_jax.results.intervals import KINDS, IntervalKind
from ruq_jax.results.status import Status
from ruq_jax.studies.conditioning.job import Estimates
from ruq_jax.tree import select
from ruq_kernels.bisection import bisect
from ruq_kernels.linalg import squared_norm
from ruq_kernels.quantiles import kth_smallest
from ruq_kernels.weights import effective_size, normalised

_LEAST_OVERLAP = 0.5  # The effective share of the earlier points that must remain.
_LEAST_BRIDGE_OVERLAP = 0.7 * _LEAST_OVERLAP
_MOST_IN_TAIL = 0.25  # The share of the weight that may lie on the tenth of them with the lowest density.
# A bridge whose first level leaves more of the offset is likely to take more levels than a restart.
_MOST_OFFSET_LEFT = 0.7


class Density(NamedTuple):
    """One density of the sequence, with its sample.

    Attributes:
        population: Its points, whose values are g - ``offset``.
        offset: b of the next density.
        sharpness: 1 / σ of this density.
        variance: That of the logarithm of its estimated normalising constant.
        mode: ``(dim,)``, the point at which it is highest.
        done: Whether the next density is the draw's integrand, or there is no way on.
    """

    population: Population
    offset: Array
    sharpness: Array
    variance: Array
    mode: Array
    done: Array


def _density(population: Population, offset: Array, sharpness: Array) -> Density:
    points, values = population.states
    mode = points[:, jnp.argmax(population.log_density - squared_norm(points) / 2)]
    done = (population.stuck | tempering.at_end(values, population.temperature)) & (offset == 0)
    return Density(population, offset, sharpness, jnp.log1p(population.genealogy.cov**2), mode, done)


@stage
def prior(method: SIS, shapes: Shapes) -> Density:
    return _density(sis.unstarted(method, shapes, True), jnp.zeros(()), jnp.zeros(()))


def _weighted_towards(population: Population, g: Array, sharpness: Array) -> Population:
    """The population with these values, weighted towards the density of this sharpness."""
    log_weights = tempering.log_smoothed(g, sharpness) - population.log_density
    return population._replace(
        states=population.states._replace(values=population.states.values._replace(g=g)),
        temperature=population.temperature._replace(sharpness=sharpness),
        log_weights=jnp.where(population.log_density > -jnp.inf, log_weights, -jnp.inf),
        stuck=jnp.asarray(False),
    )


def _in_tail(population: Population) -> Array:
    log_density = population.log_density
    return log_density < kth_smallest(log_density, len(log_density) // 10 + 1)


def _overlap(population: Population, in_tail: Array) -> Array:
    """The effective share of the points. It is 0 if much weight is in the tail, beyond which more may lie."""
    tail_weight = jnp.sum(jnp.where(in_tail, normalised(population.log_weights), 0))
    return jnp.where(tail_weight > _MOST_IN_TAIL, 0, effective_size(population.log_weights) / len(in_tail))


def _reduce_offset(
    population: Population, g: Array, sharpness: Array, offset: Array
) -> tuple[Population, Array]:
    """The next level of a bridge: the least offset whose density still overlaps enough."""
    in_tail = _in_tail(population)

    def overlaps(share: Array) -> Array:
        weighted = _weighted_towards(population, g - offset * (1 - share), sharpness)
        return _overlap(weighted, in_tail) >= _LEAST_BRIDGE_OVERLAP

    remaining = jnp.where(overlaps(jnp.ones(())), 0, offset * (1 - bisect(overlaps, 0.0, 1.0, 10)[0]))
    return _weighted_towards(population, g - remaining, sharpness), remaining


def start_from(
    method: SIS, may_bridge: bool, integrand: Integrand, earlier: Density, counts: CallCounts
) -> tuple[Density, Array, CallCounts]:
    """Evaluate this draw's limit state at an earlier density's points, and say whether SIS can go on from them."""
    points = earlier.population.states.points
    is_new = _new_states(points, method.chain_count)
    values, counts = integrand.evaluate(points, counts, active=is_new)
    return *_reweighted(method, may_bridge, earlier, values.g, is_new), counts


@stage
def _new_states(points: Array, chain_count: int) -> Array:
    """A chain that refused a move repeats its point, which is evaluated once."""
    return jnp.any(points != jnp.roll(points, chain_count, axis=1), axis=0).at[:chain_count].set(True)


@stage
def _reweighted(
    method: SIS, may_bridge: bool, earlier: Density, g: Array, is_new: Array
) -> tuple[Density, Array]:
    """An earlier density's points, weighted towards the new limit state, and whether the two overlap enough."""
    old = earlier.population
    last_new = jax.lax.cummax(jnp.where(is_new, jnp.arange(g.size), 0).reshape(-1, method.chain_count))
    g = g[last_new.ravel()]
    in_tail = _in_tail(old)

    def best_sharpness(g: Array) -> tuple[Array, Array]:
        trials = earlier.sharpness * 2 ** (jnp.arange(-2.0, 8.0) / 2)
        overlaps = jax.vmap(lambda sharpness: _overlap(_weighted_towards(old, g, sharpness), in_tail))(trials)
        return trials[jnp.argmax(overlaps)], jnp.max(overlaps) >= _LEAST_OVERLAP

    sharpness, is_usable = best_sharpness(g)
    population = sis.reweigh(method, _weighted_towards(old, g, sharpness))
    offset = jnp.zeros(())
    if may_bridge:
        gap = jnp.mean(g - old.states.values.g)
        bridge_sharpness, can_bridge = best_sharpness(g - gap)
        bridge = _reduce_offset(old, g, bridge_sharpness, gap)
        population, offset = select(is_usable, (population, offset), bridge)
        is_usable |= can_bridge & (jnp.abs(offset) <= _MOST_OFFSET_LEFT * jnp.abs(gap))
    return _density(population, offset, earlier.sharpness), is_usable & ~population.stuck


class _WithOffset(Integrand):
    """The integrand of the limit state g - ``offset``."""

    offset: Array

    def __init__(self, integrand: Integrand, offset: Array) -> None:
        vars(self).update(vars(integrand), offset=offset)

    def evaluate(self, points: Array, counts: CallCounts, **options: Any) -> tuple[Values, CallCounts]:
        values, counts = super().evaluate(points, counts, **options)
        return _less_offset(values, self.offset), counts


@stage
def _less_offset(values: Values, offset: Array) -> Values:
    return values._replace(g=values.g - offset)


def level(
    method: SIS, may_bridge: bool, integrand: Integrand, key: Array, old: Density, counts: CallCounts
) -> tuple[Density, CallCounts]:
    """One level of SIS. On a bridge, the next density has a smaller offset instead of a sharper indicator."""
    seen = _WithOffset(integrand, old.offset) if old.offset.item() else integrand
    population, counts, _ = sis.level(method, seen, key, old.population, counts)
    return _after_level(may_bridge, old, population), counts


@stage
def _after_level(may_bridge: bool, old: Density, population: Population) -> Density:
    sharpness = old.population.temperature.sharpness
    offset = old.offset
    if may_bridge:
        bridge = _reduce_offset(population, population.states.values.g + offset, sharpness, offset)
        population, offset = select(offset == 0, (population, offset), bridge)
    return _density(population, offset, sharpness)


@stage
def finish(method: SIS, shapes: Shapes, kind: IntervalKind, last: Density, counts: CallCounts) -> Estimates:
    integral = sis.integral(method, last.population)
    log_pf = jnp.where(last.offset == 0, jnp.minimum(integral.log_value, 0), jnp.nan)
    cov = jnp.where(jnp.isfinite(log_pf), integral.cov, jnp.inf)
    status = first_status((last.offset != 0, Status.LEVEL_LIMIT), otherwise=integral.status)
    outcome = Outcome(log_pf, cov, status, count=integral.degrees_of_freedom)
    return Estimates(
        log_pf=log_pf,
        cov=cov,
        status=shared_status(outcome, counts, kind),
        calls=counts.paid_calls,
        gradient_calls=counts.gradient_calls,
        interval_kind=jnp.int32(KINDS.index(kind)),
        error_terms=error_terms(shapes, outcome, counts, 0.0, True),  # SIS-I takes no data.
    )
