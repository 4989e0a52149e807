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
_COLD_LEVELS = 3  # Exploring takes this many batches, however early the weights look good.


class Adapted(NamedTuple):
    """The fit, whether it reached the exact target and learnt it well, and whether failure has too many directions."""

    fit: Fit
    arrived: Array
    learnt: Array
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
    is_warm: Array

    def weigh(self, values: Values, temperature: Temperature, log_ratio: Array) -> _Weighed:
        """Go as far along the path as the effective sample size allows."""
        wanted = self.sizes.level_size
        if self.integrand.has_data:
            # A warm start may hold the posterior already, and then only the indicator is left to temper.
            skip = (temperature.sharpness == 0) & (
                effective_size(values.log_data + log_ratio) >= 1.5 * wanted
            )
            temperature = select(
                skip, Temperature.end()._replace(sharpness=temperature.sharpness), temperature
            )
        temperature = tempering.advance(
            values, temperature, log_ratio, math.sqrt(len(log_ratio) / wanted - 1)
        )
        exact = values.log_failure + log_ratio
        exact_size = effective_size(exact)
        temperature = select(exact_size >= wanted, Temperature.end(), temperature)
        both = jnp.stack([tempering.log_target(values, temperature) + log_ratio, exact])
        tempered, direct = jax.vmap(lambda row: _clipped(row, math.ceil(wanted / 4)))(both)
        # Points that fail already get a say, even where the slope of g leads away from them.
        say = jnp.minimum(0.02 * jnp.sum(direct > 0).astype(float), 0.25)
        for_fit = tempered + say * (direct - tempered)
        return _Weighed(temperature, tempered, for_fit, exact_size, tempering.at_end(values, temperature))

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
        adapted = Adapted(fit, arrived, arrived & jnp.all(weighed.exact_size >= sizes.final_size), crowded)
        slot = pools.least_useful(pool, jnp.sum(weighed.for_fit, axis=0))
        state = _State(
            adapted, pool, slot, weighed.temperature, sketch, state.levels + 1, state.levels_at_end + arrived
        )
        return state, ledger, self.level(points, values, weighed.temperature, fit)

    def level(self, points: Array, values: Values, temperatures: Temperature, fit: Fit) -> Level:
        mixture = None if self.sizes.reduced else fitting.to_proposals(fit).failure
        return Level(points, values.g, 1 / temperatures.sharpness[0], temperatures.power[0], mixture)

    def is_done(self, state: _State) -> Array:
        explored = self.is_warm | (state.levels >= _COLD_LEVELS)
        affordable = (state.levels + 1) * (self.sizes.batch + self.sizes.gradients) <= self.call_limit
        return state.adapted.learnt & explored | (state.levels_at_end >= _PATIENCE) | ~affordable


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
    no, zero = jnp.asarray(False), jnp.zeros((), jnp.int32)
    density = fitting.as_density(start, fitting.ADAPTING, sizes.dim)
    temperatures = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, sizes.targets), Temperature.start())
    pool = pools.empty(integrand, density, sizes.slots, sizes.batch)
    sketch = jnp.zeros((sizes.dim, sizes.rank if sizes.gradients else 0))
    state = _State(Adapted(start, no, no, no), pool, zero, temperatures, sketch, zero, zero)
    adapter = _Adapter(integrand, sizes, call_limit, jnp.any(start.components.masses > 0))
    state, ledger, history = drive(
        key, adapter.step, adapter.is_done, state, ledger, MAX_LEVELS, keep_history
    )
    return state.adapted, ledger, history
