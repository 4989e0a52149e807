"""The levels that lead from an over-dispersed first batch to mixtures for failure and for the posterior."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.families import layered
from ruq_jax.methods import tempering
from ruq_jax.methods.auto import fitting, subspace
from ruq_jax.methods.auto import pool as pools
from ruq_jax.methods.auto.fitting import Fit
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.driver import drive
from ruq_jax.methods.tempering import Temperature
from ruq_jax.problem.integrand import Integrand, Ledger, Values
from ruq_jax.result import Level
from ruq_jax.tree import select
from ruq_kernels import resampling, sobol
from ruq_kernels.quantiles import kth_smallest
from ruq_kernels.weights import effective_size, normalised

MAX_LEVELS = 60
_PATIENCE = 8  # Levels spent at the end of the path before a poor fit is taken as it is.
_WORST_COVER = 0.15  # A good density has a relative variance near one, from all points together.
_FEWEST_LEVELS = 3  # Exploring takes this many batches, however early the weights look good.


class Adapted(NamedTuple):
    """The fit, and how it stands.

    It has ``arrived`` at the exact target, ``learnt`` it from enough points, and ``covered`` every failed point
    that is known. It is ``crowded`` if failure has more directions than the subspace holds.
    """

    fit: Fit
    arrived: Array
    learnt: Array
    covered: Array
    crowded: Array


class _State(NamedTuple):
    adapted: Adapted
    pool: pools.Pool
    slot: Array
    temperatures: Temperature
    sketch: Array
    levels: Array
    levels_at_end: Array


class _Weighed(NamedTuple):
    temperature: Temperature
    tempered: Array
    for_fit: Array
    exact_size: Array
    at_end: Array


def _clipped(log_weights: Array, count: int) -> Array:
    """Normalised weights with the ``count`` largest made equal, so that no lucky point rules a fit."""
    cap = -kth_smallest(-log_weights, count)
    nonzero = log_weights > -jnp.inf
    return normalised(
        jnp.where(cap > -jnp.inf, jnp.minimum(log_weights, cap), jnp.where(nonzero, 0, -jnp.inf))
    )


@dataclasses.dataclass(frozen=True)
class _Adapter:
    integrand: Integrand
    sizes: Sizes
    call_limit: Array

    def advanced(self, values: Values, temperature: Temperature, log_ratio: Array) -> Temperature:
        """Go as far along the path as the effective sample size allows."""
        wanted = self.sizes.level_size
        if self.integrand.has_data:
            # A warm start may hold the posterior already, and then only the indicator is left to temper.
            known = effective_size(values.log_data + log_ratio) >= 1.5 * wanted
            absorbed = Temperature.end()._replace(sharpness=temperature.sharpness)
            temperature = select(known & (temperature.sharpness == 0), absorbed, temperature)
        further = tempering.advance(values, temperature, log_ratio, math.sqrt(len(log_ratio) / wanted - 1))
        return select(effective_size(values.log_failure + log_ratio) >= wanted, Temperature.end(), further)

    def weigh(self, values: Values, temperature: Temperature, log_ratio: Array) -> _Weighed:
        """The next place on the path, and the pool's weights there."""
        reached = self.advanced(values, temperature, log_ratio)
        nearby = reached._replace(sharpness=2 * temperature.sharpness)
        targets = [
            tempering.log_target(values, reached),
            values.log_failure,
            tempering.log_target(values, nearby),
        ]
        log_weights = jnp.stack(targets) + log_ratio[None]
        tempered, direct, approaching = jax.vmap(_clipped, (0, None))(
            log_weights, math.ceil(self.sizes.level_size / 4)
        )
        # A mode in which no point has failed yet would vanish with the last smoothing; it gets one more batch.
        just_sharpened = (
            jnp.isinf(reached.sharpness) & jnp.isfinite(nearby.sharpness) & (nearby.sharpness > 0)
        )
        tempered += jnp.where(just_sharpened, 0.3, 0) * (approaching - tempered)
        # Points that fail already get a say, even where the slope of g leads away from them.
        for_fit = tempered + jnp.minimum(0.02 * jnp.sum(direct > 0).astype(float), 0.25) * (direct - tempered)
        at_end = tempering.at_end(values, reached) & ~just_sharpened
        return _Weighed(reached, tempered, for_fit, effective_size(log_weights[1]), at_end)

    def refit(
        self, key: Array, state: _State, pool: pools.Pool, weighed: _Weighed, ledger: Ledger
    ) -> tuple[Fit, Array, Array, Ledger]:
        sizes, points, sketch = self.sizes, pool.points, state.sketch
        gradient_key, space_key, *keys = jax.random.split(key, 2 + 2 * sizes.targets)
        space = subspace.whole(points)
        if sizes.gradients:
            log_weights = jnp.log(jnp.mean(weighed.for_fit, axis=0))
            sketch, ledger = subspace.add_gradients(
                gradient_key, sketch, points, log_weights, self.integrand, ledger, sizes.gradients
            )
        if sizes.reduced:
            space = subspace.find(space_key, sketch, pool, jnp.mean(weighed.tempered, axis=0), sizes)

        def fit_one(thin_key: Array, fit_key: Array, weights: Array) -> fitting.Components:
            index, log_weights = resampling.thin(thin_key, jnp.log(weights), 2 * sizes.batch)
            return fitting.fit_components(
                fit_key, space.coordinates[:, index], log_weights, sizes.components, space
            )

        stacked = jnp.stack(keys).reshape(2, sizes.targets)
        components = jax.vmap(fit_one)(stacked[0], stacked[1], weighed.for_fit)
        reach = jnp.sum(weighed.for_fit[0] * pool.squared_radii) / sizes.dim
        # While nothing fails, look further out at each level: g may be flat where the prior is.
        blind = state.adapted.fit.reach + jnp.where(state.levels > 1, 2 / sizes.dim, 0)
        reach = jnp.where(jnp.any(pool.values.g <= 0), reach, jnp.maximum(reach, blind))
        return Fit(components, space.basis, space.rest_variance, reach), sketch, space.confirmed, ledger

    def step(self, key: Array, state: _State, ledger: Ledger) -> tuple[_State, Ledger, Level]:
        sizes = self.sizes
        sobol_key, rest_key, fit_key = jax.random.split(key, 3)
        density = fitting.as_density(state.adapted.fit, fitting.ADAPTING, sizes.dim)
        bits = sobol.scrambled(sobol.scrambles(sobol_key, sizes.sobol_dim, 1), jnp.arange(sizes.batch))[:, 0]
        points = layered.place(rest_key, density, bits)
        pool, values, ledger = pools.insert(state.pool, state.slot, density, points, self.integrand, ledger)

        aims = (pool.values, tempering.without_failure(pool.values))[: sizes.targets]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *aims)
        weighed = jax.vmap(self.weigh, (0, 0, None))(stacked, state.temperatures, pool.log_ratio)
        fit, sketch, confirmed, ledger = self.refit(fit_key, state, pool, weighed, ledger)

        arrived = jnp.all(weighed.at_end)
        crowded = state.adapted.crowded | (sizes.reduced & (confirmed >= sizes.rank - 2))
        learnt = arrived & jnp.all(weighed.exact_size >= sizes.final_size)
        final = fitting.as_density(fit, fitting.ESTIMATING, sizes.dim)
        covered = jax.lax.cond(
            arrived, lambda: pools.worst_cover(pool, final) <= _WORST_COVER, lambda: arrived
        )
        adapted = Adapted(fit, arrived, learnt, covered, crowded)
        slot = pools.least_useful(pool, jnp.sum(weighed.for_fit, axis=0))
        counts = state.levels + 1, state.levels_at_end + arrived
        state = _State(adapted, pool, slot, weighed.temperature, sketch, *counts)
        return state, ledger, self.level(points, values, weighed.temperature, fit)

    def level(self, points: Array, values: Values, temperatures: Temperature, fit: Fit) -> Level:
        mixture = None if self.sizes.reduced else fitting.to_proposals(fit).failure
        return Level(points, values.g, 1 / temperatures.sharpness[0], temperatures.power[0], mixture)

    def is_done(self, state: _State) -> Array:
        explored = state.levels >= _FEWEST_LEVELS
        affordable = (state.levels + 1) * (self.sizes.batch + self.sizes.gradients) <= self.call_limit
        return (
            state.adapted.learnt & state.adapted.covered & explored
            | (state.levels_at_end >= _PATIENCE)
            | ~affordable
        )


def adapt(
    key: Array,
    integrand: Integrand,
    sizes: Sizes,
    start: Fit,
    ledger: Ledger,
    call_limit: Array,
    keep_history: bool,
) -> tuple[Adapted, Ledger, Level | None]:
    """Run levels from ``start`` until the exact target is learnt, within ``call_limit`` calls."""
    adapter = _Adapter(integrand, sizes, call_limit)
    no, zero = jnp.asarray(False), jnp.zeros((), jnp.int32)
    density = fitting.as_density(start, fitting.ADAPTING, sizes.dim)
    temperatures = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, sizes.targets), Temperature.start())
    pool = pools.empty(integrand, density, sizes.slots, sizes.batch)
    sketch = jnp.zeros((sizes.dim, sizes.rank if sizes.gradients else 0))
    state = _State(Adapted(start, no, no, no, no), pool, zero, temperatures, sketch, zero, zero)
    state, ledger, history = drive(
        key, adapter.step, adapter.is_done, state, ledger, MAX_LEVELS, keep_history
    )
    return state.adapted, ledger, history
