"""Finding a sampling density that serves every time, and the times that need none.

1. ``Auto`` searches a window of times, at first all of them, for the first failure.
2. If that is negligible, its upper confidence limit bounds every time in the window.
3. Otherwise its failure samples start the density, and pilot histories adapt it so that each period gets an equal
   share of the points (the cross-entropy method, with the sum of the periods' optimal densities as the target).
4. The search vouches for the periods that are nearly as likely as the likeliest. The others may fail in modes that
   were too rare for it to notice, so they form new windows.

Very precise readings confine the posterior to a thin ridge, on which a search can lose its way. It is then repeated
with larger errors of the readings. That likelihood lies above the true one, so the search still gives a bound.

No point from here enters an estimate.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ruq_jax.densities.proposal import Proposal
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import fold_key
from ruq_jax.estimate import run
from ruq_jax.methods.auto import Auto
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Result, Samples
from ruq_jax.results.status import Status
from ruq_jax.studies.service_life import densities
from ruq_jax.studies.service_life.densities import Cloud
from ruq_jax.studies.service_life.histories import Simulator, reaches_new_low
from ruq_jax.studies.service_life.pilots import Pilots, PilotSummary
from ruq_jax.studies.service_life.plan import Plan, plain_plan
from ruq_jax.studies.service_life.window import WindowProblem

# Pilots judge consecutive periods together, so that they need not grow with the times.
_PILOT_POINTS_PER_BIN = 32
_PILOTS_PER_SEARCH = 2
_SEARCH_BUDGET = 1 / 6  # Of all histories, for one search.
_PLANNING_BUDGET = 1 / 2  # No search starts once this share of all histories is spent.
_SEARCH_COV = 0.04
_WORST_SEARCH_COV = 0.2
_VOUCHED_RANGE = 30  # A search vouches for the periods within this factor of the likeliest.
_ENOUGH_POINTS = 10  # The effective sample size at which a pilot knows a probability roughly.
_DOUBT = 1000  # The factor by which a search that is not ok is taken to be wrong, at most.
_SURVIVOR_SHARE = 0.15
_SEARCH_SHARE = 0.1
_BALANCING_STEPS = 2
_MOST_EMPHASIS = 6
_WIDENINGS = (10, 100, 1000)  # Factors on the errors of the readings.
_PILOTS_TO_NARROW = 4  # From a search with widened errors to the true ridge.


class _Search(NamedTuple):
    """One search, with the factor on its readings' errors, and ln of its mean likelihood over that one's peak."""

    result: Result
    widening: float
    log_evidence: float

    @property
    def failures(self) -> Cloud:
        return _cloud(self.result.failure_samples)


class Planner:
    """The state of the planning. Windows are ranges of bins, and ``advance`` moves the progress bar."""

    def __init__(
        self,
        key: Array,
        problem: WindowProblem,
        simulator: Simulator,
        method: Auto,
        negligible: float,
        advance: Callable[[int], Any],
    ) -> None:
        self.keys = (fold_key(key, np.int32(number)) for number in itertools.count())
        self.problem = problem
        self.simulator = simulator
        self.method = method
        self.negligible = negligible
        self.advance = advance
        self.plan = plain_plan(problem, simulator.past)
        periods = problem.timeline.steps.period_count
        width = math.ceil((periods - simulator.past) * _PILOT_POINTS_PER_BIN / simulator.block_size)
        self.edges = np.append(np.arange(simulator.past, periods, width), periods)
        self.pilots = Pilots(self.edges)
        self.summary: PilotSummary | None = None
        self.found: list[Cloud] = []
        self.widening = 1.0
        self.frame: Whitening | None = None
        self.directions: list[np.ndarray] = []
        self.is_wanted = np.zeros(len(self.edges) - 1, bool)
        self.emphasis = np.ones(len(self.edges) - 1)

    def make_plan(self) -> Plan:
        windows = [range(len(self.is_wanted))]
        while windows and self.plan.histories < _PLANNING_BUDGET * self.method.max_calls:
            windows += self._resolve(windows.pop(0))
        for window in windows:
            self.plan.statuses[self._periods(window)] = Status.TARGET_NOT_REACHED
            self.is_wanted[window] = True
        self._pilot([])
        return self.plan._replace(proposal=self._balanced_fit())

    def _balanced_fit(self) -> Proposal:
        """Refit with more weight on the bins that the density serves worst, since those decide when sampling stops.

        They are mostly the first and the last, which get no stray points from a neighbour on one side.
        """
        assert self.summary is not None
        is_judged = self.is_wanted & (self.summary.sizes[:-1] >= _ENOUGH_POINTS)
        proposal = self._fit([])
        for _ in range(_BALANCING_STEPS if is_judged.any() else 0):
            moments = self.pilots.second_moments(self.summary.within[:-1][is_judged], proposal)
            emphasis = self.emphasis[is_judged] * moments / np.median(moments)
            self.emphasis[is_judged] = np.clip(emphasis, 1 / _MOST_EMPHASIS, _MOST_EMPHASIS)
            proposal = self._fit([])
        return proposal

    def _periods(self, window: range) -> range:
        return range(self.edges[window.start], self.edges[window.stop])

    def _resolve(self, window: range) -> list[range]:
        """Search one window and adapt to what is found. Returns the parts that need a search of their own."""
        periods = self._periods(window)
        search = self._search(periods, self.widening)
        if _is_lost(search.result) and (remaining := self._resolve_widened(window)) is not None:
            return remaining
        is_found = bool(np.any(search.failures.weights))
        is_first = self.summary is None
        if not is_first and not is_found:
            return self._neglect_repeats(periods)
        if is_found and self.problem.timeline.renewed:
            self._fit_shifts(periods, search.failures)
        if not is_first and self._bound(search, periods) <= self.negligible:
            return self._neglect(periods, search)
        self._adapt(search)
        return self._vouch(window, search) if is_found else []

    def _resolve_widened(self, window: range) -> list[range] | None:
        """``_resolve`` with ever larger errors of the readings, or None if that shows nothing new."""
        periods = self._periods(window)
        factors = [one for one in _WIDENINGS if one > self.widening] if self.problem.has_readings else []
        searches = (self._search(periods, factor) for factor in factors)
        search = next((one for one in searches if not _is_lost(one.result)), None)
        if search is None or not np.any(search.failures.weights):
            return None
        if self.problem.timeline.renewed:
            self._fit_shifts(periods, search.failures)
        if self.summary is not None and self._bound(search, periods) <= self.negligible:
            return self._neglect(periods, search)
        self._adapt(search)
        if np.max(self._known(window)[0]) < self.negligible / _VOUCHED_RANGE:
            return None  # The readings do rule these failures out.
        self.widening = search.widening
        return self._vouch(window, search)

    def _vouch(self, window: range, search: _Search) -> list[range]:
        """Accept the periods that are nearly as likely as the window's likeliest, and return the other parts."""
        periods = self._periods(window)
        probabilities, is_known = self._known(window)
        least = np.max(probabilities, where=is_known, initial=0) / _VOUCHED_RANGE
        is_vouched = is_known & (probabilities >= max(least, self.negligible))
        if not is_vouched.any() and self._bound(search, periods) <= _VOUCHED_RANGE * self.negligible:
            return self._neglect(periods, search)
        # A short gap is mostly noise at the limit. It is not worth a search, and might be too thin for one.
        is_close = is_known & (probabilities >= max(least, self.negligible) / 3)
        gaps = [gap for gap in _runs(~is_vouched) if is_vouched.any() and not is_close[gap].all()]
        remaining = [range(window.start + gap.start, window.start + gap.stop) for gap in gaps]
        # If the pilots cannot find what the search found, the density misses part of it.
        status = _trust(search.result) if is_known.any() else Status.DEGENERATE_WEIGHTS
        for number in set(window).difference(*remaining):
            self.is_wanted[number] = True
            self.plan.statuses[self._periods(range(number, number + 1))] = status
        return remaining

    def _search(self, periods: range, widening: float) -> _Search:
        calls = max(int(_SEARCH_BUDGET * self.method.max_calls), 256)
        method = dataclasses.replace(self.method, target_cov=_SEARCH_COV, max_calls=calls)
        checks_data = self.summary is None and widening == 1
        problem = self.problem.for_window(periods).with_wider_errors(widening)
        result = run(next(self.keys), problem, method, keep_samples=True, checks_data=checks_data)
        edges = problem.timeline.steps.edges
        times = int(edges[periods.stop] - (edges[periods.start] if problem.timeline.renewed else 0))
        self._spend(int(result.calls), int(result.calls) * (times + len(problem.observation_times)))
        if checks_data:
            self.plan = self.plan._replace(conflicts=tuple(map(problem.in_user_terms, result.conflicts)))
        log_evidence = float(result.log_evidence) - float(Integrand(problem).log_peak)
        return _Search(result, widening, log_evidence)

    def _spend(self, histories: int, calls: int) -> None:
        self.plan = self.plan._replace(
            histories=self.plan.histories + histories, calls=self.plan.calls + calls
        )
        self.advance(histories)

    def _bound(self, search: _Search, periods: range) -> float:
        """The search's upper limit for any one of the periods at 99.9 % confidence, given the survival so far."""
        assert self.summary is not None
        result = search.result
        log_pf = float(result.log_pf)
        log_bound = float(result.log_interval(0.999)[1]) if result.ok else log_pf + math.log(_DOUBT)
        # The search has one draw of the renewed variables, and a period has one for each of its steps.
        log_bound += math.log(np.max(np.diff(self.problem.timeline.steps.edges)[periods]))
        if self.simulator.past or search.widening > 1:
            log_bound += search.log_evidence - self.summary.log_evidence
        # Far below the limit a search may be inaccurate, and a lower bound would serve no purpose.
        return max(math.exp(min(log_bound, 0)), self.negligible / 10)

    def _neglect_repeats(self, periods: range) -> list[range]:
        """After a search that found nothing, bound the periods in which no pilot's g is lower than it was before.

        No first failure can lie in those, as after a repair that only turns the clock back.
        """
        timeline = self.problem.timeline
        if timeline.renewed:
            return []
        points = self.pilots.points[-1]
        has_new_low = np.asarray(reaches_new_low(timeline, points))
        self._spend(points.shape[1], points.shape[1] * len(has_new_low))
        repeats = [period for period in periods if not has_new_low[period]]
        self.plan.bounds[repeats] = self.plan.increments[repeats] = self.negligible / len(periods)
        return []

    def _neglect(self, periods: range, search: _Search) -> list[range]:
        bound = self._bound(search, periods)
        self.plan.bounds[periods] = bound
        # Without renewed variables the bound holds for the window as a whole.
        self.plan.increments[periods] = bound if self.problem.timeline.renewed else 0
        self.plan.increments[periods.start] = bound
        return []

    def _fit_shifts(self, periods: range, failures: Cloud) -> None:
        renewed = Cloud(failures.points[self.problem.timeline.lasting_dim :], failures.weights)
        for rows, row in zip(self.plan.shifts, densities.fit_shifts(next(self.keys), renewed), strict=True):
            rows[periods] = row

    def _adapt(self, search: _Search) -> None:
        """Take in a search's samples. They get half of the next pilot, and keep a small share for good."""
        lasting_dim = self.problem.timeline.lasting_dim
        result, failures = search.result, search.failures
        new = Cloud(failures.points[:lasting_dim], failures.weights)
        starts = [new.with_total(1)]
        if result.posterior_samples is not None:
            points, weights = _cloud(result.posterior_samples)
            starts.append(Cloud(points[:lasting_dim], weights).with_total(_SURVIVOR_SHARE))
        elif self.summary is None:
            drawn = densities.sample(next(self.keys), self.plan.proposal, self.simulator.block_size)
            starts.append(Cloud(np.asarray(drawn), np.ones(drawn.shape[1])).with_total(_SURVIVOR_SHARE))
        self.found.append(new)
        if search.widening == 1:
            self._note_coordinates(result.proposals)
        for number in range(_PILOTS_PER_SEARCH if search.widening == 1 else _PILOTS_TO_NARROW):
            self._pilot([] if number else starts)

    def _note_coordinates(self, proposals: Proposals | None) -> None:
        """If the search has whitened the posterior, fit in that frame, and along the directions that it has found."""
        if proposals is None or proposals.whitening is None:
            return
        lasting_dim = self.problem.timeline.lasting_dim
        self.frame = self.frame or densities.lasting_frame(proposals.whitening, lasting_dim)
        if proposals.basis is not None:
            self.directions.append(np.asarray(proposals.basis)[:lasting_dim])

    def _pilot(self, starts: list[Cloud]) -> None:
        proposal = self._fit(starts)
        block = self.simulator.simulate(next(self.keys), proposal, self.plan.shifts)
        self.pilots.add(proposal, block.points, block.log_data, block.masses)
        self.summary = self.pilots.summary()
        self._spend(self.simulator.block_size, int(block.calls))

    def _fit(self, starts: list[Cloud]) -> Proposal:
        clouds = [*starts, *(cloud.with_total(_SEARCH_SHARE / len(self.found)) for cloud in self.found)]
        if self.summary is not None:
            clouds.append(Cloud(np.concatenate(self.pilots.points, axis=1), self._target(self.summary)))
        if not any(np.any(cloud.weights) for cloud in clouds):
            return self.plan.proposal
        return densities.fit_proposal(next(self.keys), clouds, self.frame, self.directions)

    def _target(self, summary: PilotSummary) -> np.ndarray:
        """Weights that give each bin an equal share, unless it is negligible or rests on a few points."""
        shares = np.where(
            self.is_wanted, self.emphasis, np.minimum(summary.probabilities / self.negligible, 1)
        )
        shares = shares * np.minimum(summary.sizes[:-1] / _ENOUGH_POINTS, 1)
        shares = shares / max(np.sum(shares), 1) * (1 - _SURVIVOR_SHARE - _SEARCH_SHARE)
        return np.append(shares, _SURVIVOR_SHARE) @ summary.within

    def _known(self, window: range) -> tuple[np.ndarray, np.ndarray]:
        assert self.summary is not None
        return self.summary.probabilities[window], self.summary.sizes[window] >= _ENOUGH_POINTS


def _cloud(samples: Samples | None) -> Cloud:
    assert samples is not None
    log_weights = np.asarray(samples.log_weights, float)
    kept = log_weights > -np.inf
    return Cloud(np.asarray(samples.standard)[kept].T, np.exp(log_weights[kept]))


def _trust(result: Result) -> Status:
    """A search need not be precise, and the histories report invalid output themselves. Other faults pass on."""
    status = Status(int(result.status))
    if status not in (Status.TARGET_NOT_REACHED, Status.INVALID_MODEL_OUTPUT):
        return status
    return Status.OK if result.cov <= _WORST_SEARCH_COV else Status.DEGENERATE_WEIGHTS


def _is_lost(result: Result) -> bool:
    """Whether a search has seen failures, but so few that its estimate may be off by any factor."""
    return bool(result.log_pf > -np.inf) and not result.ok and not result.cov <= _WORST_SEARCH_COV


def _runs(flags: np.ndarray) -> Iterator[range]:
    """The ranges of consecutive true flags."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return itertools.starmap(range, changes.reshape(-1, 2).tolist())
