"""Samples of one component's life: when it fails, and what an inspection would see at each age.

This is the only module of the planner that calls the model. The sampling density is that of ``lifetime``, which
gives every period its share of failing lives however rare those are.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.fixed import Prior
from ruq_jax.densities.proposal import Drawn, Proposal
from ruq_jax.importance.scheme import pilot_bits
from ruq_jax.methods.auto import Auto
from ruq_jax.planning.inspection import Inspection, as_observation, signal
from ruq_jax.planning.request import Request
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.status import Status
from ruq_jax.studies.lifetime import _checked_window_problem
from ruq_jax.studies.service_life import checks, densities
from ruq_jax.studies.service_life.densities import Cloud
from ruq_jax.studies.service_life.extrapolation import untrained_periods
from ruq_jax.studies.service_life.histories import Simulator
from ruq_jax.studies.service_life.planning import Planner
from ruq_jax.studies.service_life.steps import Steps
from ruq_jax.studies.service_life.timeline import Timeline
from ruq_jax.surrogates.model import Surrogate
from ruq_kernels.sobol import MAX_DIMENSION

BLOCK = 4096
_MOST_AGES = 2000


class Lives(NamedTuple):
    """n weighted lives of a component that is never repaired, at J ages.

    Attributes:
        log_weights: ``(n,)``, importance weights that include the likelihood of the data so far.
        failed: ``(J, n)``, the probability of failure by each age. It is 0 or 1 unless loads are renewed.
        signals: ``(J, n)``, the probability of detection, or the true value of what is measured.
        shared: ``(s, n)``, the standard normal coordinates of the shared variables.
    """

    log_weights: np.ndarray
    failed: np.ndarray
    signals: np.ndarray
    shared: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """They add up to one."""
        weights = np.exp(self.log_weights - np.max(self.log_weights))
        return weights / np.sum(weights)

    @property
    def log_evidence(self) -> float:
        """ln of the mean weight."""
        return float(np.logaddexp.reduce(self.log_weights)) - math.log(len(self.log_weights))

    def signals_that_matter(self) -> tuple[np.ndarray, np.ndarray]:
        """The signals, and weights of which half go to all lives, and half to those whose failure is still to come."""
        everyone = np.broadcast_to(self.weights / len(self.signals), self.signals.shape)
        failing = (self.failed[-1] - self.failed) * self.weights
        totals = np.sum(failing, axis=1, keepdims=True)
        return self.signals, everyone + failing / np.where(totals > 0, totals, 1) / len(totals)

    @classmethod
    def joined(cls, blocks: Sequence["Lives"]) -> "Lives":
        return cls(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))


class _Given(NamedTuple):
    points: Any

    def draw(self, key: Array, bits: Array) -> Drawn:
        return self.weigh(self.points)

    def weigh(self, points: Array) -> Drawn:
        return Drawn(points, jnp.zeros(points.shape[1]))


class Source:
    """Lives of the present component, or of a new one, on one grid of ages."""

    def __init__(self, keys: Iterator[Array], request: Request, ages: np.ndarray, is_present: bool) -> None:
        problem = request.problem if is_present else request.problem.replace(observations=())
        steps = Steps.of(ages, request.reference_period)
        method = Auto(target_cov=0.05)
        past = checks.past_periods(request.survived, ages) if is_present else 0
        if request.reference_period is not None and ages[0] == 0:
            past = max(past, 1)
        self.keys = keys
        self.request = request
        self.ages = ages
        self.window = _checked_window_problem(next(keys), problem, method, steps, request.time, request.renewed)
        self.timeline = self.window.timeline
        self.simulator = Simulator(Integrand(self.window), past, BLOCK)
        self.plan = Planner(next(keys), self.window, self.simulator, method, 1e-8, lambda _: None).make_plan()
        self.is_shared = np.array([label.split("[")[0] in request.shared for label in self.timeline.labels])[
            : self.timeline.lasting_dim
        ]
        self.calls = self.plan.calls
        self.statuses = set(self.plan.statuses.tolist())
        self.own_proposal: Any = None
        self.shared_proposal: Any = None

    def draw(self) -> Lives:
        points, log_ratio = even_sample(next(self.keys), self.plan.proposal, self.timeline.lasting_dim, BLOCK)
        return self._follow(np.asarray(points), np.asarray(log_ratio), 8)

    def separate(self) -> None:
        points, log_ratio = even_sample(next(self.keys), self.plan.proposal, self.timeline.lasting_dim, BLOCK)
        lives = self._follow(np.asarray(points), np.asarray(log_ratio), 8)
        points = np.asarray(points)
        masses = np.diff(lives.failed, axis=0, prepend=0) * lives.weights
        totals = masses.sum(1, keepdims=True)
        failing = np.mean(masses / np.maximum(totals, 1e-8), axis=0)
        clouds = [Cloud(points, failing).with_total(0.6), Cloud(points, lives.weights).with_total(0.4)]
        self.own_proposal, self.shared_proposal = (
            densities.fit_proposal(next(self.keys), [Cloud(c.points[rows], c.weights) for c in clouds])
            for rows in (~self.is_shared, self.is_shared)
        )

    def draw_given(self, shared: np.ndarray) -> Lives:
        own, log_ratio = even_sample(next(self.keys), self.own_proposal, int(np.sum(~self.is_shared)), BLOCK)
        points = np.empty((len(self.is_shared), BLOCK), own.dtype)
        points[self.is_shared] = shared[:, None]
        points[~self.is_shared] = own
        return self._follow(points, np.asarray(log_ratio), 2)

    def _follow(self, points: np.ndarray, log_ratio: np.ndarray, repeats: int) -> Lives:
        blocks = [
            self.simulator.simulate(next(self.keys), _Given(points), self.plan.shifts)
            for _ in range(repeats if self.request.renewed else 1)
        ]
        masses = np.mean([block.masses for block in blocks], axis=0, dtype=float)
        total = np.sum(masses, axis=0)
        with np.errstate(divide="ignore"):
            log_weights = log_ratio + blocks[0].log_data + np.log(total)
        failed = np.cumsum(masses[:-1], axis=0) / np.where(total > 0, total, 1)
        signals = np.asarray(_signals(self.timeline, as_observation(self.request.inspection), points, self.ages), float)
        return Lives(log_weights, failed, signals, points[self.is_shared])


@stage
def even_sample(key: Array, proposal: Any, dim: int, count: int) -> tuple[Array, Array]:
    """Scrambled Sobol' points ``(dim, count)`` of a density q, and ln(φ / q) at them."""
    bits_key, draw_key = jax.random.split(key)
    drawn = proposal.draw(draw_key, pilot_bits(bits_key, min(dim + 1, MAX_DIMENSION), count))
    return drawn.points, drawn.log_ratio


@stage
def _signals(timeline: Timeline, inspection: Inspection, points: Array, times: Array) -> Array:
    def along_life(u: Array) -> Array:
        lasting = timeline.lasting_values(u)
        v = jnp.zeros(timeline.renewed_dim)
        return jax.lax.map(lambda time: signal(inspection, timeline.evaluate(lasting, u, v, time)), times)

    return jax.vmap(along_life, in_axes=1, out_axes=1)(points)


class Component:
    """Draws lives for every kind of cohort."""

    def __init__(self, keys: Iterator[Array], request: Request, advance) -> None:
        self.conflicts=(); self.calls=0; self.doubts=lambda: ()
        self.ages = request.cohorts.ages
        self.sources = [Source(keys, request, self.ages[0], True)]
        if len(self.ages) > 1:
            grid = np.unique(np.concatenate(self.ages[1:]).round(9))
            self.sources.append(Source(keys, request, grid, False))
        if request.shared:
            for source in self.sources:
                source.separate()

    def draw(self, blocks: int = 1) -> list[Lives]:
        return self._by_kind([Lives.joined([one.draw() for _ in range(blocks)]) for one in self.sources])

    def draw_given(self, shared: np.ndarray) -> list[Lives]:
        return self._by_kind([one.draw_given(shared) for one in self.sources])

    def shared_values(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        source = self.sources[0]
        found = even_sample(next(source.keys), source.shared_proposal, int(source.is_shared.sum()), count)
        return np.asarray(found[0], float), np.asarray(found[1], float)

    def _by_kind(self, drawn: list[Lives]) -> list[Lives]:
        lives = drawn[:1]
        for ages in self.ages[1:]:
            rows = np.argmin(np.abs(ages[:, None] - self.sources[1].ages), axis=1)
            lives.append(drawn[1]._replace(failed=drawn[1].failed[rows], signals=drawn[1].signals[rows]))
        return lives
