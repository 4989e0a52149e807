"""A problem over time: which coordinates last, which are renewed, and the model at any one time.

A history has lasting coordinates u and, for each step k, renewed coordinates vₖ. Where an observation reads a
renewed variable, the data say something about that step's vₖ, so it is kept among the lasting coordinates.
So are the new values of the variables that each repair replaces.
"""

import functools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.inputs.joint import Dependent, Inputs, given_earlier
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.crashes import MOST_REPLACEMENTS, close_by
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import Repair
from ruq_jax.problem.systems import FailedShare, System, many_branches, system_margin
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.studies.service_life.steps import Steps, snapped
from ruq_jax.tree import Node

NOT_OBSERVED = -1


class Timeline(Node):
    """The model and the limit state at any time.

    Attributes:
        integrand: The problem without its observations.
        time: The name of the input that is the time.
        renewed: The names of the inputs that are drawn afresh for each step.
        steps: The S steps of a history.
        slots: ``(S,)``: for each step, which of the observed draws it uses, or ``NOT_OBSERVED``.
        observed_draws: How many draws of the renewed variables are among the lasting coordinates.
        repair_times: ``(R,)``, in order.
        replaced: For each repair, the names of the lasting variables that it draws afresh.
    """

    static_fields = ("time", "renewed", "observed_draws", "replaced")

    def __init__(
        self,
        problem: Problem,
        steps: Steps,
        time: str,
        renewed: Sequence[str],
        repairs: Sequence[Repair] = (),
    ) -> None:
        self.integrand = Integrand(problem.replace(observations=()))
        self.time = time
        self.renewed = tuple(renewed)
        self.steps = steps
        self.slots = np.full(len(steps.times), NOT_OBSERVED, np.int32)
        self.observed_draws = 0
        repairs = sorted(repairs, key=lambda repair: float(repair.time))
        self.repair_times = np.array([snapped(float(repair.time), steps.times) for repair in repairs])
        self.replaced = tuple(map(self._replaced_by, repairs))

    def _replaced_by(self, repair: Repair) -> tuple[str, ...]:
        lasting = [name for name in self.inputs.names if name not in (self.time, *self.renewed)]
        random = [name for name in lasting if self.inputs.variables[name].dim]
        return tuple(name for name in random if repair.renews is None or name in repair.renews)

    def with_observed_draws(self, observed_times: Collection[float]) -> tuple["Timeline", dict[float, int]]:
        """With a lasting draw of the renewed variables for each of these times, and the slot of each time.

        Times share a slot if the same draw holds at them. A time outside all periods has a draw of its own.
        """
        slots = self.slots.copy()
        slot_of_time = {}
        slot_of_draw: dict[int, int] = {}
        count = 0
        for time in sorted(observed_times):
            draw = self.steps.draw_at(time)
            if draw in slot_of_draw:
                slot_of_time[time] = slot_of_draw[draw]
                continue
            if draw is not None:
                slot_of_draw[draw] = count
                slots[self.steps.draws == draw] = count
            slot_of_time[time] = count
            count += 1
        return self.replace(slots=slots, observed_draws=count), slot_of_time

    @property
    def problem(self) -> Problem:
        return self.integrand.problem

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the limit state."""
        return self.integrand.shapes.elements

    @property
    def cut_set_count(self) -> int:
        limit_state = self.problem.limit_state
        return len(limit_state.sets) if isinstance(limit_state, System) else 1

    @property
    def inputs(self) -> Inputs:
        return self.problem.inputs

    @property
    def is_renewed(self) -> np.ndarray:
        """For each of the inputs' coordinates, whether it is renewed."""
        return self.belongs_to(self.renewed)

    def belongs_to(self, names: Collection[str]) -> np.ndarray:
        """For each of the inputs' coordinates, whether it is one of these variables'."""
        sizes = [self.inputs.variables[name].dim for name in self.inputs.names]
        return np.repeat([name in names for name in self.inputs.names], sizes)

    @property
    def ever_replaced(self) -> set[str]:
        return set().union(*self.replaced)

    @property
    def _variables_dim(self) -> int:
        """The lasting coordinates before those of the observed draws."""
        after_repairs = sum(int(np.sum(self.belongs_to(names))) for names in self.replaced)
        return self.inputs.dim - self.renewed_dim + after_repairs

    @property
    def renewed_dim(self) -> int:
        return int(np.sum(self.is_renewed))

    @property
    def lasting_dim(self) -> int:
        """At least one, so that no sampling density is empty when every variable is renewed."""
        return max(self._variables_dim + self.observed_draws * self.renewed_dim, 1)

    @property
    def labels(self) -> list[str]:
        """The names of the lasting coordinates, and then of the renewed ones."""
        labels = np.array(self.inputs.labels, object)
        renewed = list(labels[self.is_renewed])
        replaced = [
            f"{label} after repair {number}"
            for number, names in enumerate(self.replaced, 1)
            for label in labels[self.belongs_to(names)]
        ]
        lasting = [*labels[~self.is_renewed], *replaced, *renewed * self.observed_draws]
        return [*(lasting or ["an unused variable"]), *renewed]

    def _among_inputs(self, coordinates: Array, is_own: np.ndarray) -> Array:
        """A standard normal point of the inputs, with zeros in the other places."""
        if is_own.all():
            return coordinates[: len(is_own)]
        if not is_own.any():
            return jnp.zeros(len(is_own))
        return jnp.where(is_own, coordinates[np.maximum(np.cumsum(is_own) - 1, 0)], 0)

    def lasting_values(self, u: Array) -> Point:
        """What ``point`` needs of the lasting variables. Their transforms thus run once for a whole history.

        A variable that is ever replaced has a first axis, with its first value and that after each repair.
        """
        first = self.inputs.physical_point(self._among_inputs(u, ~self.is_renewed))
        if not self.ever_replaced:
            return first
        each = jax.vmap(self.inputs.physical_point)(self._between_repairs(u))
        return Point(first | {name: each[name] for name in self.ever_replaced})

    def _between_repairs(self, u: Array) -> Array:
        """``(R + 1, dim)``, the standard normal point of the inputs at first and after each repair."""
        points = [self._among_inputs(u, ~self.is_renewed)]
        start = self.inputs.dim - self.renewed_dim
        for is_new in map(self.belongs_to, self.replaced):
            points.append(jnp.where(is_new, self._among_inputs(u[start:], is_new), points[-1]))
            start += int(np.sum(is_new))
        return jnp.stack(points)

    def draw_of_step(self, u: Array, v: Array, slot: Array) -> Array:
        """The renewed coordinates ``v``, or the step's observed draw if it has one."""
        if not self.observed_draws:
            return v
        observed = u[self._variables_dim :].reshape(self.observed_draws, self.renewed_dim)
        return jnp.where(slot == NOT_OBSERVED, v, observed[slot])

    def point(self, lasting: Point, u: Array, v: Array, time: Array) -> Point:
        """The inputs' values at one time. A variable that is a function of others follows them."""
        standard = {
            False: self._among_inputs(u, ~self.is_renewed),
            True: self._among_inputs(v, self.is_renewed),
        }
        fresh = self.inputs.physical_point(standard[True]) if self.renewed else lasting
        repairs, age = self._repairs_and_age(jnp.asarray(time, float))
        replaced = self.ever_replaced
        x = Point()
        for name, where in self.inputs.slices().items():
            variable = self.inputs.variables[name]
            if name == self.time:
                x[name] = age
            elif isinstance(variable, Dependent):
                own = (
                    self._between_repairs(u)[repairs] if name in replaced else standard[name in self.renewed]
                )
                x[name] = given_earlier(name, variable, x).to_physical(
                    own[where].reshape(variable.standard_shape)
                )
            elif name in replaced:
                x[name] = lasting[name][repairs]
            else:
                x[name] = fresh[name] if name in self.renewed else lasting[name]
        return x

    def _repairs_and_age(self, time: Array) -> tuple[Any, Array]:
        """The number of repairs before a time, and the time since the last of them."""
        if not self.replaced:
            return 0, time
        starts = jnp.asarray(self.repair_times, float)
        repairs = jnp.sum(time > starts, dtype=jnp.int32)
        return repairs, time - jnp.concatenate([jnp.zeros(1), starts])[repairs]

    def ages(self, times: np.ndarray) -> np.ndarray:
        """What the model gets as its time at each of these."""
        return times - np.append(0, self.repair_times)[np.searchsorted(self.repair_times, times)]

    def evaluate(self, lasting: Point, u: Array, v: Array, time: Array, wanted: Any = True) -> Point:
        """The inputs and the model's responses at one time. A black box gives NaN unless the point is ``wanted``."""
        model = self.problem.model
        if not isinstance(model, BlackBox):
            return self.problem.with_responses(self.point(lasting, u, v, time))

        def call(lasting: Point, u: Array, v: Array, wanted: Array) -> Point:
            x = self.point(lasting, u, v, time)
            return Point(x | model.respond(x, jnp.asarray(wanted))[0])

        def needs_replacing(state: tuple[Point, Array]) -> Array:
            x, attempt = state
            return wanted & self.has_nan_response(x) & (attempt < MOST_REPLACEMENTS)

        def replace(state: tuple[Point, Array]) -> tuple[Point, Array]:
            moved = close_by(jnp.concatenate([u, v])[:, None], state[1])[:, 0]
            moved_u, moved_v = jnp.split(moved, [len(u)])
            # Under vmap the loop goes on for all points, and those that are done must cost no call.
            return call(self.lasting_values(moved_u), moved_u, moved_v, needs_replacing(state)), state[1] + 1

        x = call(lasting, u, v, wanted)
        if model.on_failure != "ignore":
            return x
        return jax.lax.while_loop(needs_replacing, replace, (x, jnp.zeros((), jnp.uint32)))[0]

    def has_nan_response(self, x: Point) -> Array:
        is_nan = [jnp.any(jnp.isnan(x[name])) for name in x if name not in self.inputs.names]
        return functools.reduce(jnp.logical_or, is_nan, jnp.asarray(False))

    def margin(self, x: Point) -> Array:
        """g at a point that has its responses, or NaN where the model is invalid."""
        values = self.integrand.at_responses(x)
        return jnp.where(values.invalid, jnp.nan, values.g)

    def cut_set_margins(self, x: Point) -> Array:
        """The margin of each of a system's cut sets, or g alone. Of a vector, the smallest element counts."""
        g = jnp.min(self.margin(x))
        system = self.problem.limit_state
        if not isinstance(system, System):
            return g[None]
        margins = system.margins(x)
        each = jnp.stack(
            jnp.broadcast_arrays(*(system_margin((cut_set,), margins) for cut_set in system.sets))
        )
        if self.problem.shape:
            each = jnp.min(each, axis=1) if self.shape else each[:, self.integrand.index]
        return jnp.where(jnp.isfinite(g), each, g)

    def step_margins(self, u: Array, v: Array, step: Any) -> Array:
        """At one step, a vector of limit states, or else the margins from which g is chosen."""
        draw = self.draw_of_step(u, v, jnp.asarray(self.slots)[step])
        x = self.evaluate(self.lasting_values(u), u, draw, jnp.asarray(self.steps.times)[step])
        g = self.margin(x)
        limit_state = self.problem.limit_state
        branches = (
            limit_state.vector.margins if isinstance(limit_state, FailedShare) else many_branches(limit_state)
        )
        if self.shape or (branches is None and self.cut_set_count == 1):
            return jnp.atleast_1d(g)
        return jnp.where(jnp.isnan(g), g, self.cut_set_margins(x) if branches is None else branches(x))

    def window_margins(self, u: Array, v: Array, first: Any, last: Any) -> Array:
        """A margin for each cut set. One is ≤ 0 if the first failure may lie in the periods ``first`` to ``last``.

        Without renewed variables that event is exact: survival before the window, and failure within it. With
        them it is failure within the window under one draw ``v``, which is at least as likely as a first failure in
        any one of its steps. An invalid point counts as failed, so that a bound holds whatever it means.
        """
        lasting = self.lasting_values(u)
        safe = jnp.full(self.cut_set_count, jnp.inf, float)

        def margins_at(time: Array, slot: Array) -> Array:
            g = self.cut_set_margins(self.evaluate(lasting, u, self.draw_of_step(u, v, slot), time))
            return jnp.where(jnp.isnan(g), 0, g)

        def step(carry: tuple[Array, Array, Array], own: tuple[Any, ...]) -> Any:
            within, before, earlier_failures = carry
            period, time, slot = own
            is_earlier = period < first
            is_needed = (period <= last) & (~is_earlier | (not self.renewed))
            g = jax.lax.cond(is_needed, margins_at, lambda *_: safe, time, slot)
            within = jnp.where(~is_earlier & (g < within), g, within)
            smallest = jnp.min(g)
            before = jnp.where(is_earlier & (smallest < before), smallest, before)
            return (within, before, earlier_failures + (is_earlier & (smallest <= 0))), None

        steps = (self.steps.periods, self.steps.times, self.slots)
        (within, before, earlier_failures), _ = jax.lax.scan(step, (safe, safe[0], jnp.zeros(())), steps)
        # The count shows the way back to survival even where g is exactly zero after failure.
        too_early = earlier_failures / len(self.slots) - before
        return jnp.where(before <= 0, too_early, within)
