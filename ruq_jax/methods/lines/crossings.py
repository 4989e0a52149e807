"""The probability of failure along each of many lines u(t) = origin + t direction.

g is evaluated on a grid, and each change of sign is narrowed to a root. With the survival function S of t,

    P = 1[g ≤ 0 at the start] S(start) + Σ over the roots of ± S(root),

where a root counts positively if the line enters failure there. Beyond the grid the last state is taken to hold.
A stretch that is shorter than the grid's spacing is met on some lines only, and counts there for those that missed it.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import repeat
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_kernels import draws, roots
from ruq_kernels.roots import Bracket

# A root is known to this width, or g has fallen by this factor. Either changes P by under a thousandth.
_WIDTH = 2e-4
_REDUCTION = 3e-3
_MOST_STEPS = 32


class Measure(Protocol):
    """The distribution of t."""

    def log_density(self, t: Array) -> Array: ...

    def log_survival(self, t: Array) -> Array: ...


class Lines(NamedTuple):
    """Columns ``(d, n)``, and for each line the range of its grid and ln S where its part of the space starts."""

    origins: Array
    directions: Array
    low: Array
    high: Array
    log_mass: Array

    def at(self, t: Array) -> Array:
        return self.origins + t[None] * self.directions


class Integrals(NamedTuple):
    """For each line: ln P, the first t that fails, and a random t with its log weight as a sample of failure."""

    log_probabilities: Array
    entries: Array
    samples: Array
    log_weights: Array


class _RootState(NamedTuple):
    """P is ``exp(log_first)`` times ``sums``. ``pending (nodes - 1, n)`` marks the cells that still hold a root."""

    pending: Array
    log_first: Array
    sums: Array
    spacing: Array
    last_roots: Array
    last_terms: Array
    entries: Array
    fractions: Array
    samples: Array
    sample_fails: Array
    done: Array


class _Search(NamedTuple):
    bracket: Bracket
    fractions: Array
    small: Array
    has_root: Array
    enters: Array
    active: Array
    done: Array


def integrate(
    key: Array, integrand: Integrand, measure: Measure, lines: Lines, nodes: int, counts: CallCounts
) -> tuple[Integrals, CallCounts]:
    grid, points = _grid(key, lines, nodes)
    values, counts = integrand.evaluate(points, counts)

    def next_roots(key: Array, state: _RootState, counts: CallCounts) -> tuple[_RootState, CallCounts, None]:
        def step(_: Array, search: _Search, counts: CallCounts) -> tuple[_Search, CallCounts, None]:
            t, points = _trials(lines, search)
            found, counts = integrand.evaluate(points, counts, active=search.active)
            return _narrowed(search, t, found.g), counts, None

        first = _brackets(grid, values.g, state.pending)
        search, counts, _ = repeat(step, key, first, counts, limit=_MOST_STEPS, name="sampling")
        return _with_roots(measure, lines, state, search), counts, None

    first = _sign_changes(key, measure, lines, grid, values.g)
    state, counts, _ = repeat(next_roots, key, first, counts, limit=nodes, name="sampling")
    return _integrals(measure, lines, state), counts


@stage
def _grid(key: Array, lines: Lines, nodes: int) -> tuple[Array, Array]:
    """The inner nodes are shifted at random, so that a thin region cannot lie between them on every line."""
    shifts = draws.uniform(key, lines.low.shape)
    inner = (jnp.arange(nodes - 2, dtype=float)[:, None] + shifts[None]) / (nodes - 2)
    fractions = jnp.concatenate([jnp.zeros_like(inner[:1]), inner, jnp.ones_like(inner[:1])])
    grid = lines.low[None] + fractions * (lines.high - lines.low)[None]
    points = lines.origins[:, None] + grid[None] * lines.directions[:, None]
    return grid, points.reshape(len(points), -1)


def _is_first(flags: Array) -> Array:
    """Only the first true flag of each column. A loop over the few rows fuses, where a cumulative sum would not."""
    rows = []
    seen = jnp.zeros_like(flags[0])
    for row in flags:
        rows.append(row & ~seen)
        seen |= row
    return jnp.stack(rows)


def _picked(marks: Array, rows: Array) -> Array:
    return sum(
        (jnp.where(mark, row, 0) for mark, row in zip(marks, rows, strict=True)), jnp.zeros_like(rows[0])
    )


def _sample_beyond(measure: Measure, entries: Array, high: Array, fractions: Array) -> tuple[Array, Array]:
    """A t between the entry into failure and the grid's end, from uniform ``fractions``, and its log weight.

    Its density is exponential, with the measure's hazard rate at the entry, so the weights are nearly equal.
    """
    length = jnp.maximum(high - entries, _WIDTH)
    hazard = jnp.exp(measure.log_density(entries) - measure.log_survival(entries))
    rate = jnp.maximum(hazard, _WIDTH)
    mass = -jnp.expm1(-rate * length)
    excess = -jnp.log1p(-fractions * mass) / rate
    return entries + excess, measure.log_density(entries + excess) + rate * excess + jnp.log(mass / rate)


@stage
def _sign_changes(key: Array, measure: Measure, lines: Lines, grid: Array, g: Array) -> _RootState:
    fails = g.reshape(grid.shape) <= 0
    pending = fails[1:] != fails[:-1]
    fractions = draws.uniform(jax.random.fold_in(key, len(grid)), lines.low.shape)
    return _RootState(
        pending=pending,
        log_first=jnp.where(fails[0], lines.log_mass, -jnp.inf),
        sums=fails[0].astype(float),
        spacing=(lines.high - lines.low) / (len(grid) - 2),
        last_roots=jnp.full_like(fractions, -jnp.inf),
        last_terms=jnp.zeros_like(fractions),
        entries=lines.low,
        fractions=fractions,
        samples=_sample_beyond(measure, lines.low, lines.high, fractions)[0],
        sample_fails=fails[0],
        done=~jnp.any(pending),
    )


@stage
def _brackets(grid: Array, g: Array, pending: Array) -> _Search:
    g = g.reshape(grid.shape)
    cell = _is_first(pending)
    low, at_low, high, at_high = (_picked(cell, rows) for rows in (grid[:-1], g[:-1], grid[1:], g[1:]))
    bracket = Bracket(low, at_low, high, at_high, jnp.zeros(grid.shape[1], jnp.int32))
    small = _REDUCTION * jnp.minimum(jnp.abs(bracket.newest_value), jnp.abs(bracket.other_value))
    has_root = jnp.any(cell, axis=0)
    enters = bracket.newest_value > 0
    return _Search(
        bracket, roots.secant_fraction(bracket), small, has_root, enters, has_root, ~jnp.any(has_root)
    )


@stage
def _trials(lines: Lines, search: _Search) -> tuple[Array, Array]:
    t = jnp.where(search.active, roots.next_point(search.bracket, search.fractions, _WIDTH), lines.high)
    return t, lines.at(t)


@stage
def _narrowed(search: _Search, t: Array, g: Array) -> _Search:
    bracket, fractions = roots.narrowed(search.bracket, t, g)
    bracket = jax.tree.map(lambda new, old: jnp.where(search.active, new, old), bracket, search.bracket)
    active = search.active & roots.is_open(bracket, _WIDTH, search.small)
    return search._replace(bracket=bracket, fractions=fractions, active=active, done=~jnp.any(active))


@stage
def _with_roots(measure: Measure, lines: Lines, state: _RootState, search: _Search) -> _RootState:
    a, _, b, _, _ = search.bracket
    fractions = roots.secant_fraction(search.bracket)
    found = jnp.where(search.has_root, a + jnp.where(jnp.isfinite(fractions), fractions, 0.5) * (b - a), 1)
    log_tails = measure.log_survival(found)
    is_first = search.has_root & (state.log_first == -jnp.inf)
    log_first = jnp.where(is_first, log_tails, state.log_first)
    terms = jnp.where(search.enters, 1, -1) * jnp.exp(jnp.minimum(log_tails - log_first, 0))
    # The grid meets a stretch between two roots with the probability min(1, its length / the spacing).
    misses = jnp.maximum(state.spacing / jnp.maximum(found - state.last_roots, _WIDTH) - 1, 0)
    sums = state.sums + jnp.where(search.has_root, terms + misses * (state.last_terms + terms), 0)
    pending = state.pending & ~_is_first(state.pending)
    entries = jnp.where(is_first, found, state.entries)
    samples, _ = _sample_beyond(measure, entries, lines.high, state.fractions)
    return state._replace(
        pending=pending,
        log_first=log_first,
        sums=sums,
        last_roots=found,
        last_terms=terms,
        entries=entries,
        samples=samples,
        sample_fails=state.sample_fails != (search.has_root & (found <= samples)),
        done=~jnp.any(pending),
    )


@stage
def _integrals(measure: Measure, lines: Lines, state: _RootState) -> Integrals:
    _, log_weights = _sample_beyond(measure, state.entries, lines.high, state.fractions)
    return Integrals(
        log_probabilities=state.log_first + jnp.log(jnp.maximum(state.sums, 0)),
        entries=state.entries,
        samples=state.samples,
        log_weights=jnp.where(state.sample_fails, log_weights, -jnp.inf),
    )
