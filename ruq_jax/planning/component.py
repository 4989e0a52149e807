"""Drawing lives of one component: when it fails, and what an inspection would see at each age.

This is the only module of the planner that samples the model. The density is that of ``lifetime``, which gives every
period its share of failing lives however rare those are.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import Drawn
from ruq_jax.importance.scheme import pilot_bits
from ruq_jax.inputs.variable import point_text
from ruq_jax.planning.inspection import as_observation, signal
from ruq_jax.planning.lives import Lives
from ruq_jax.planning.model_checks import check_model
from ruq_jax.planning.request import Request
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import repairs_among, without_repairs
from ruq_jax.problem.revision import current
from ruq_jax.results.conflicts import Conflict
from ruq_jax.results.status import Status
from ruq_jax.studies.lifetime import DEFAULT_METHOD, checked_window_problem
from ruq_jax.studies.service_life import checks, densities
from ruq_jax.studies.service_life.analysis import first_invalid_point
from ruq_jax.studies.service_life.densities import Cloud
from ruq_jax.studies.service_life.extrapolation import untrained_periods
from ruq_jax.studies.service_life.histories import Histories, Simulator
from ruq_jax.studies.service_life.many_margins import plan_from_planes
from ruq_jax.studies.service_life.plan import Plan
from ruq_jax.studies.service_life.planning import Planner
from ruq_jax.studies.service_life.steps import Steps, snapped
from ruq_jax.studies.service_life.timeline import Timeline
from ruq_jax.surrogates.model import Surrogate
from ruq_kernels.sobol import MAX_DIMENSION

BLOCK = 4096
_MOST_AGES = 2000
_LOAD_HISTORIES = 8  # For each life, if loads are renewed. A block given the shared variables has a quarter.
_FAILING_SHARE = 0.6  # Of the densities that are fitted to the shared and to a component's own variables.
_SURROGATE_DOUBT = 10  # The factor by which a probability outside the training is taken to be too low.
_FEWEST_EFFECTIVE = 50  # Lives in a block. With fewer, a probability given the findings is mostly noise.


class _GivenPoints(NamedTuple):
    """A proposal that always draws these points, so that one life can meet several histories of the loads."""

    points: Any

    def draw(self, key: Array, bits: Array) -> Drawn:
        return self.weigh(self.points)

    def weigh(self, points: Array) -> Drawn:
        return Drawn(points, jnp.zeros(points.shape[1]))


class _Source:
    """Lives of the present component, or of a new one, on one grid of ages. ``advance`` is told of progress."""

    def __init__(
        self,
        keys: Iterator[Array],
        request: Request,
        ages: np.ndarray,
        is_present: bool,
        advance: Callable[[], Any],
    ) -> None:
        problem = request.problem if is_present else request.problem.replace(observations=())
        # The component that is there now was put in at the last repair, and an earlier failure is forgotten.
        start = max(
            (snapped(float(one.time), ages) for one in repairs_among(problem.observations)), default=0
        )
        self.skipped = int(np.sum(ages <= start)) if start else 0
        steps = Steps.of(ages[self.skipped :], request.reference_period, start)
        self.keys = keys
        self.request = request
        self.ages = ages[self.skipped :]
        self.window = checked_window_problem(
            next(keys), problem, DEFAULT_METHOD, steps, request.time, request.renewed
        )
        self.timeline = self.window.timeline
        # The trace marks the problem, so that an edited inspection is compiled anew.
        self.inspected = current(problem.replace(observations=(as_observation(request.inspection),)))
        names = [label.partition("[")[0] for label in self.timeline.labels[: self.timeline.lasting_dim]]
        self.is_shared = np.isin(names, request.shared)
        check_model(request, self.timeline, self.is_shared, without_repairs(problem.observations))
        past = max(checks.past_periods(request.survived, ages) - self.skipped, 0) if is_present else 0
        if request.reference_period is not None and self.ages[0] == 0:
            past = max(past, 1)  # The first period has no length, so nothing fails in it.
        self.simulator = Simulator(Integrand(self.window), past, BLOCK)
        self.plan = self._sampling_plan(lambda _: advance())
        self.calls = self.plan.calls
        self.effective_sizes: list[float] = []
        if request.shared:
            self.own_proposal, self.shared_proposal = self._separate_proposals()

    def draw(self) -> Lives:
        return self._follow(*self._sample(self.plan.proposal, self.timeline.lasting_dim), _LOAD_HISTORIES)

    def draw_given(self, shared: np.ndarray) -> Lives:
        """Lives with these standard normal coordinates of the shared variables."""
        own, log_ratio = self._sample(self.own_proposal, int(np.sum(~self.is_shared)))
        points = np.empty((len(self.is_shared), BLOCK), jnp.result_type(float))
        points[self.is_shared] = shared[:, None]
        points[~self.is_shared] = own
        return self._follow(points, log_ratio, _LOAD_HISTORIES // 4)

    def shared_values(self) -> tuple[np.ndarray, np.ndarray]:
        return self._sample(self.shared_proposal, int(np.sum(self.is_shared)))

    def statuses(self) -> set[Status]:
        """What the searches have found amiss, and whether a surrogate is used beyond its training."""
        found = {Status(code) for code in self.plan.statuses.tolist()}
        if np.median(self.effective_sizes) < _FEWEST_EFFECTIVE:
            found.add(Status.DEGENERATE_WEIGHTS)
        if isinstance(self.request.problem.model, Surrogate) and self._leaves_training():
            found.add(Status.OUTSIDE_TRAINING)
        return found - {Status.OK}

    def _leaves_training(self) -> bool:
        """Whether failure lies outside a surrogate's training, in a period that is likely enough to matter."""
        block = self.simulator.simulate(next(self.keys), self.plan.proposal, self.plan.shifts)
        masses = block.masses @ scipy.special.softmax(block.log_ratio + block.log_data)
        matters = _SURROGATE_DOUBT * masses[:-1] > self.request.least_probability * np.sum(masses)
        return bool(
            np.any(matters & untrained_periods(next(self.keys), self.timeline, block, self.plan.shifts))
        )

    def _sampling_plan(self, advance: Callable[[int], Any]) -> Plan:
        window, past, negligible = self.window, self.simulator.past, self.request.negligible
        plan = plan_from_planes(next(self.keys), window, DEFAULT_METHOD, past, negligible)
        return (
            plan
            or Planner(
                next(self.keys), window, self.simulator, DEFAULT_METHOD, negligible, advance
            ).make_plan()
        )

    def _sample(self, proposal: Any, dim: int) -> tuple[np.ndarray, np.ndarray]:
        if not dim:
            return np.zeros((0, BLOCK)), np.zeros(BLOCK)
        points, log_ratio = _even_sample(next(self.keys), proposal, dim)
        return np.asarray(points), np.asarray(log_ratio, float)

    def _separate_proposals(self) -> tuple[Any, ...]:
        """Densities for a component's own variables and for the shared ones, fitted to all and to failing lives."""
        points, log_ratio = self._sample(self.plan.proposal, self.timeline.lasting_dim)
        lives = self._follow(points, log_ratio, _LOAD_HISTORIES)
        masses = np.diff(lives.failed, axis=0, prepend=0) * lives.weights
        totals = np.maximum(np.sum(masses, axis=1, keepdims=True), self.request.negligible)
        parts = {_FAILING_SHARE: np.sum(masses / totals, axis=0), 1 - _FAILING_SHARE: lives.weights}

        def fitted(rows: np.ndarray) -> Any:
            clouds = [Cloud(points[rows], weights).with_total(share) for share, weights in parts.items()]
            return densities.fit_proposal(next(self.keys), clouds) if rows.any() else None

        return fitted(~self.is_shared), fitted(self.is_shared)

    def _follow(self, points: np.ndarray, log_ratio: np.ndarray, load_histories: int) -> Lives:
        blocks = [self._histories(points) for _ in range(load_histories if self.request.renewed else 1)]
        masses = np.mean([block.masses for block in blocks], axis=0, dtype=float)
        # The masses add up to the chance of the known survival, and with renewed loads only on average.
        totals = np.sum(masses, axis=0)
        with np.errstate(divide="ignore"):
            log_weights = log_ratio + blocks[0].log_data + np.log(totals)
        if not np.any(log_weights > -np.inf):
            log_weights = self._without_weight()
        failed = np.cumsum(masses[:-1], axis=0) / np.where(totals > 0, totals, 1)
        is_standing = (failed < 1 - 1e-6) & (totals > 0)
        before_repair = ((self.skipped, 0), (0, 0))
        signals = np.pad(self._signals(points, is_standing), before_repair, "edge")
        lives = Lives(log_weights, np.pad(failed, before_repair), signals, points[self.is_shared])
        self.effective_sizes.append(lives.effective_size)
        return lives

    def _without_weight(self) -> np.ndarray:
        """Some values of the shared variables may contradict the data. The whole model must not."""
        if not self.effective_sizes:
            raise ValueError(Status.IMPOSSIBLE_DATA.message)
        return np.full(BLOCK, -1e6)

    def _histories(self, points: np.ndarray) -> Histories:
        block = self.simulator.simulate(next(self.keys), _GivenPoints(points), self.plan.shifts)
        if block.invalid.calls:
            raise ValueError(
                f"The model gave NaN before failure, at {point_text(first_invalid_point(self.window, block))}. A plan "
                "needs a valid limit state for every component that has not failed yet."
            )
        self.calls += int(block.calls)
        return block

    def _signals(self, points: np.ndarray, is_standing: np.ndarray) -> np.ndarray:
        """A model may break down after failure. An inspection then sees the last valid value."""
        signals = np.array(_signals(self.timeline, self.inspected, points, self.ages), float)
        self.calls += signals.size
        is_invalid = ~np.isfinite(signals)
        for age in np.flatnonzero(np.any(is_invalid & is_standing, axis=1)):
            fault = (
                "a pod that is NaN or outside 0 to 1"
                if self.request.inspection.std is None
                else "NaN or infinity"
            )
            raise ValueError(
                f"{self.request.inspection!r} gives {fault} at {self.request.time} = {self.ages[age]:g}, for a "
                "component that has not failed."
            )
        previous = np.median(signals[~is_invalid]) if is_invalid.any() else 0
        for age in range(len(signals) * is_invalid.any()):  # type: ignore[assignment]
            previous = signals[age] = np.where(is_invalid[age], previous, signals[age])
        return signals


@stage
def _even_sample(key: Array, proposal: Any, dim: int) -> tuple[Array, Array]:
    """A block of scrambled Sobol' points ``(dim, n)`` of a density q, and ln(φ / q) at them."""
    bits_key, draw_key = jax.random.split(key)
    drawn = proposal.draw(draw_key, pilot_bits(bits_key, min(dim + 1, MAX_DIMENSION), BLOCK))
    return drawn.points, drawn.log_ratio


@stage
def _signals(timeline: Timeline, inspected: Problem, points: Any, times: Any) -> Array:
    """``(times, n)``, for the inspection that is the one observation of ``inspected``."""
    lasting = jax.vmap(timeline.lasting_values, in_axes=1)(points)
    unused = jnp.zeros(timeline.renewed_dim)

    def at_point(values: Any, u: Array, time: Array) -> Array:
        return signal(inspected.observations[0], timeline.evaluate(values, u, unused, time))

    return jax.lax.map(lambda time: jax.vmap(at_point, in_axes=(0, 1, None))(lasting, points, time), times)


class Component:
    """Draws lives for every kind of cohort, as lists by kind."""

    def __init__(self, keys: Iterator[Array], request: Request, advance: Callable[[], Any]) -> None:
        self.ages = request.cohorts.ages
        self.sources = [_Source(keys, request, self.ages[0], True, advance)]
        if len(self.ages) > 1:
            self.sources.append(_Source(keys, request, _common_grid(self.ages[1:]), False, advance))

    @property
    def calls(self) -> int:
        return sum(source.calls for source in self.sources)

    @property
    def conflicts(self) -> tuple[Conflict, ...]:
        return self.sources[0].plan.conflicts

    def doubts(self) -> list[str]:
        statuses = sorted(set().union(*(source.statuses() for source in self.sources)))
        causes = (status.message.partition(". ")[0] for status in statuses)
        return [f"{cause}. Run ruq.lifetime on the problem to see at which times." for cause in causes]

    def draw(self, blocks: int = 1) -> list[Lives]:
        return self._by_kind([Lives.joined([one.draw() for _ in range(blocks)]) for one in self.sources])

    def draw_given(self, shared: np.ndarray) -> list[Lives]:
        return self._by_kind([one.draw_given(shared) for one in self.sources])

    def shared_values(self) -> tuple[np.ndarray, np.ndarray]:
        """A block of standard normal coordinates ``(s, n)`` of the shared variables, and ln(φ / q) at them."""
        return self.sources[0].shared_values()

    def _by_kind(self, drawn: list[Lives]) -> list[Lives]:
        lives = drawn[:1]
        for ages in self.ages[1:]:
            rows = np.argmin(np.abs(ages[:, None] - self.sources[1].ages), axis=1)
            lives.append(drawn[1]._replace(failed=drawn[1].failed[rows], signals=drawn[1].signals[rows]))
        return lives


def _common_grid(ages: list[np.ndarray]) -> np.ndarray:
    """All ages at which a new component may be checked. Those that differ only by rounding are one."""
    grid = np.unique(np.concatenate(ages))
    grid = grid[np.diff(grid, prepend=0) > 1e-5 * grid]
    if len(grid) > _MOST_AGES:
        raise ValueError(
            f"The times are so unevenly spaced that a new component can be checked at {len(grid):,} different ages, "
            f"and a plan can follow {_MOST_AGES:,}. Round the times to a common step."
        )
    return grid
