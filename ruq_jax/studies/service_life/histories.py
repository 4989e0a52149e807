"""Simulating a block of histories, each through all the times.

For lasting coordinates u, the mass of a first failure in step k is

    mₖ = Πⱼ₌₁ᵏ⁻¹ 1[g(u, vⱼ, tⱼ) > 0] · Σ 1[g(u, v, tₖ) ≤ 0] φ(v) / (φ(v) + qₖ(v))

The sum is over two draws: vₖ from the prior φ, which also decides whether the history goes on, and one from a
density qₖ that favours failure. Its mean is the probability p of failure in that step given u, so E[mₖ | u] is the
probability of a first failure there. Every history thus serves every step, and no weight is a product over the
steps. Without renewed variables mₖ is 1 for the step of the first failure, and 0 for the others.

A step that is only a fraction f of the reference period is survived with probability (1 - p)ᶠ; see ``_chance_within``.
A period's mass is the sum over its steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Proposal
from ruq_jax.densities.unit_normals import UnitNormals
from ruq_jax.problem.integrand import Integrand
from ruq_jax.studies.service_life import densities
from ruq_jax.studies.service_life.densities import Shifts
from ruq_jax.studies.service_life.timeline import NOT_OBSERVED, Timeline
from ruq_kernels import draws

_ROUNDING = 16  # In units of the last digit.


class Invalid(NamedTuple):
    """Where each of n histories met invalid output. Such a history ends there, and counts as surviving.

    Attributes:
        mass: ``(n,)``, weighted as the masses of failure are.
        step: ``(n,)``, the first step with invalid output, or S.
        period: ``(n,)``, the period of that step, or T.
        draw: ``(r, n)``, the renewed coordinates there.
        calls: The number of invalid evaluations.
    """

    mass: Any
    step: Any
    period: Any
    draw: Any
    calls: Any


class Histories(NamedTuple):
    """n histories, as NumPy arrays.

    Attributes:
        points: ``(dim, n)``, the lasting coordinates.
        log_ratio: ln(φ / q) at them.
        log_data: Their log likelihood, without ``Integrand.log_peak``.
        has_invalid_data: Whether the model was invalid at an observation, so that the likelihood is unknown.
        masses: ``(T + 1, n)``: each period's, which is zero if that is known to be survived, and then that of survival.
            A vector of limit states has a further axis in the middle.
        invalid: Invalid output of the limit state.
        calls: The evaluations of the model at one time.
    """

    points: Any
    log_ratio: Any
    log_data: Any
    has_invalid_data: Any
    masses: Any
    invalid: Invalid
    calls: Any

    @property
    def has_mass(self) -> np.ndarray:
        """``(n,)``. A history that failed in the past has none."""
        return np.any(np.reshape(self.masses, (-1, len(self.log_data))) > 0, axis=0)


class Simulator(NamedTuple):
    """``integrand`` is that of a ``WindowProblem``. The first ``past`` periods are known to have been survived."""

    integrand: Integrand
    past: int
    block_size: int

    def simulate(self, key: Array, proposal: Proposal, shifts: Shifts) -> Histories:
        points = densities.sample(key, proposal, self.block_size)
        outcome = _follow(key, self.integrand, points, shifts, np.int32(self.past))
        return Histories(*jax.device_get((points, densities.log_ratio(proposal, points), *outcome)))


class _HistoryState(NamedTuple):
    alive: Array
    ended_invalid: Array
    invalid: Invalid
    calls: Array


@stage
def _follow(key: Array, integrand: Any, points: Array, shifts: Shifts, past: Any) -> tuple[Any, ...]:
    problem = integrand.problem
    timeline: Timeline = problem.timeline
    count = points.shape[1]
    steps = timeline.steps
    shape = (*timeline.shape, count)
    data = jax.vmap(lambda u: integrand.at_responses(problem.observed_point(u)), in_axes=-1)(points)
    log_data = jnp.where(data.invalid, -jnp.inf, data.log_data)
    lasting = jax.vmap(timeline.lasting_values, in_axes=-1)(points)

    def step(state: _HistoryState, own: tuple[Any, ...]) -> tuple[_HistoryState, Array]:
        key, index, period, time, fraction, slot = own

        def margin(values: Any, u: Array, v: Array, wanted: Array) -> Array:
            draw = timeline.draw_of_step(u, v, slot)
            return timeline.margin(timeline.evaluate(values, u, draw, time, wanted=wanted))

        def margins(v: Array, wanted: Array) -> Array:
            return jax.vmap(margin, (0, -1, -1, 0), -1)(lasting, points, v, _any_element(wanted))

        renewed, weights = step_draws(key, shifts.at(period), slot, count)
        g = jax.vmap(margins, in_axes=(0, None))(renewed, state.alive)
        is_running = _any_element(state.alive)
        weights = jnp.where(is_running[None], weights, 0)
        mass = sum(
            jnp.where(state.alive & (own <= 0), jnp.broadcast_to(weight, shape), 0)
            for own, weight in zip(g, weights, strict=True)
        )
        survives = g[0] > 0
        calls = len(g) * jnp.sum(is_running, dtype=jnp.int32)
        if fraction is not None:
            # An observed draw is certain to come, at an unknown time. The safe side is to apply it at every step.
            fraction = jnp.where(slot == NOT_OBSERVED, fraction, jnp.ceil(fraction))
            further_key, uniform_key = jax.random.split(jax.random.fold_in(key, 2))
            chance, further_calls = _chance_within(
                further_key,
                fraction,
                margins,
                jnp.asarray(mass > 0),
                timeline.renewed_dim,
            )
            mass *= chance
            survives |= (g[0] <= 0) & (jnp.broadcast_to(draws.uniform(uniform_key, (count,)), shape) > chance)
            calls += further_calls
        is_invalid = state.alive[None] & jnp.isnan(g)
        following = _HistoryState(
            alive=state.alive & survives,
            ended_invalid=state.ended_invalid | is_invalid[0],
            invalid=_noted(
                state.invalid, index, period, jax.vmap(_any_element)(is_invalid), weights, renewed
            ),
            calls=state.calls + calls,
        )
        return following, jnp.where(period < past, 0, mass)

    none_invalid = Invalid(
        mass=jnp.zeros(count),
        step=jnp.full(count, len(steps.times), jnp.int32),
        period=jnp.full(count, steps.period_count, jnp.int32),
        draw=jnp.zeros((timeline.renewed_dim, count)),
        calls=jnp.sum(data.invalid, dtype=jnp.int32),
    )
    observation_calls = jnp.int32(count * len(problem.observation_times))
    alive = jnp.broadcast_to((log_data > -jnp.inf) | data.invalid, shape)
    start = _HistoryState(alive, jnp.zeros(shape, bool), none_invalid, observation_calls)
    keys = jax.random.split(jax.random.fold_in(key, 0), len(steps.times))
    indices = jnp.arange(len(steps.times), dtype=jnp.int32)
    each_step = (keys, indices, steps.periods, steps.times, steps.fractions, timeline.slots)
    end, masses = jax.lax.scan(step, start, each_step)
    if len(masses) > steps.period_count:
        masses = jax.ops.segment_sum(masses, steps.periods, steps.period_count, indices_are_sorted=True)
    survival = (end.alive | end.ended_invalid).astype(masses.dtype)
    return log_data, data.invalid, jnp.concatenate([masses, survival[None]]), end.invalid, end.calls


@stage
def reaches_new_low(timeline: Timeline, points: Any) -> Array:
    """For each step, whether any surviving history has a lower g there than ever before. Nothing may be renewed."""
    lasting = jax.vmap(timeline.lasting_values, in_axes=-1)(points)

    def margin(values: Any, u: Array, time: Array) -> Array:
        return timeline.margin(timeline.evaluate(values, u, jnp.zeros(0), time))

    def step(lowest: Array, time: Array) -> tuple[Array, Array]:
        g = jax.vmap(margin, (0, -1, None))(lasting, points, time)
        # The same age can come out of a subtraction with other last digits.
        rounding = _ROUNDING * jnp.finfo(g.dtype).eps * jnp.mean(jnp.where(jnp.isfinite(g), jnp.abs(g), 0))
        return jnp.fmin(lowest, g), jnp.any((lowest > 0) & ~(g >= lowest - rounding))

    return jax.lax.scan(step, jnp.full(points.shape[1], jnp.inf, float), timeline.steps.times)[1]


def _any_element(flags: Array) -> Array:
    """A history goes on while any of its limit states survives."""
    return jnp.any(flags.reshape(-1, flags.shape[-1]), axis=0)


def _chance_within(
    key: Array, fraction: Array, margins: Callable[[Array, Array], Array], has_failed: Array, dim: int
) -> tuple[Array, Array]:
    """The chance that a draw's failure counts in a fraction f of the reference period, and the calls.

    Further draws are made from the prior until one is safe. If k draws have failed by then, the first included,
    the chance is 1 - aₖ, with aₖ = Πⱼ₌₁ᵏ (1 - f / j). By the binomial series the step is survived with probability

        Σₖ (1 - p) pᵏ aₖ = (1 - p)ᶠ

    For one load that is its maximum over the step, F(x)ᶠ. Unlike that formula it also suits several loads or a
    minimum, and the steps of a reference period always add up to one draw.
    """

    # A history with p near 1 would never end. Stopping errs on the safe side, and matters more in a short step.
    most_draws = jnp.clip(4 / fraction, 32, 256)

    def goes_on(state: tuple[Array, ...]) -> Array:
        failures, is_failing, _, _ = state
        return jnp.any(is_failing) & (failures < most_draws)

    def draw_again(state: tuple[Array, ...]) -> tuple[Array, ...]:
        failures, was_failing, product, calls = state
        v = draws.normal(jax.random.fold_in(key, failures), (dim, was_failing.shape[-1]))
        is_failing = was_failing & ~(margins(v, was_failing) > 0)  # Invalid output counts as failed.
        product = jnp.where(is_failing, product * (1 - fraction / (failures + 1)), product)
        return failures + 1, is_failing, product, calls + jnp.sum(_any_element(was_failing), dtype=jnp.int32)

    is_undecided = has_failed & (fraction > 0) & (fraction < 1)
    start: tuple[Array, ...] = (
        jnp.int32(1),
        is_undecided,
        jnp.full(has_failed.shape, 1 - fraction),
        jnp.int32(0),
    )
    _, always_fails, product, calls = jax.lax.while_loop(goes_on, draw_again, start)
    return jnp.where(always_fails, 1, 1 - product), calls


def step_draws(key: Array, shifts: UnitNormals, slot: Array, count: int) -> tuple[Array, Array]:
    """A step's draws ``(2, r, n)`` from the prior and from the shifted density, and their weights ``(2, n)``.

    If nothing is renewed there is one empty draw.
    """
    dim = len(shifts.centres)
    if not dim:
        return jnp.zeros((1, 0, count)), jnp.ones((1, count))
    prior_key, shifted_key = jax.random.split(key)
    pair = [
        shifts.weigh(draws.normal(prior_key, (dim, count))),
        shifts.draw(shifted_key, jnp.zeros((0, count), jnp.uint32)),
    ]
    weights = jax.nn.sigmoid(jnp.stack([drawn.log_ratio for drawn in pair]))  # φ / (φ + q).
    # An observed draw replaces both.
    return jnp.stack([drawn.points for drawn in pair]), jnp.where(slot == NOT_OBSERVED, weights, 0.5)


def _noted(
    invalid: Invalid, step: Array, period: Array, is_invalid: Array, weights: Array, renewed: Array
) -> Invalid:
    is_first = (is_invalid[0] | is_invalid[-1]) & (step < invalid.step)
    draw = jnp.where(is_invalid[0][None], renewed[0], renewed[-1])
    return Invalid(
        mass=invalid.mass + sum(jnp.where(is_invalid, weights, 0)),
        step=jnp.where(is_first, step, invalid.step),
        period=jnp.where(is_first, period, invalid.period),
        draw=jnp.where(is_first[None], draw, invalid.draw),
        calls=invalid.calls + jnp.sum(is_invalid, dtype=jnp.int32),
    )
