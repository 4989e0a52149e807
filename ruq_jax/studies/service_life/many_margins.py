"""The sampling density over time for a surface: for each place, for all in series, or for one of a large survey.

The posterior is whitened once. At each step every margin gets its tangent plane, and the density has a component at
each plane, except where one of a later step lies close by. A period whose planes are far enough out is only bounded.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.half_spaces import HalfSpaces, Rows, balanced_shares
from ruq_jax.densities.proposal import Proposal
from ruq_jax.densities.whitening import InFrame, Whitening
from ruq_jax.driver.loops import fold_key
from ruq_jax.driver.method import Request
from ruq_jax.methods.auto import Auto, shared
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.revision import current
from ruq_jax.problem.systems import FailedShare, many_branches
from ruq_jax.results.status import Status
from ruq_jax.search.margin_planes import LARGEST_BETA, Planes, with_all_planes
from ruq_jax.studies.service_life import densities
from ruq_jax.studies.service_life.plan import Plan, plain_plan, with_data_check
from ruq_jax.studies.service_life.window import WindowProblem

# A unit normal this far from a design point has e^(1/4) times the second moment there of one that is on it.
_SAME_COMPONENT = 0.5
_FEWEST_SURVEYED = 256
_SHARE_STEPS = 4
_FIRST_ORDER_DOUBT = 10  # A bound is this many times the probability beyond the planes.


class _Step(NamedTuple):
    """One step's planes, and for each limit state their probability and the status of the search."""

    planes: tuple[Planes, ...]
    probabilities: np.ndarray
    statuses: Any


class _Components:
    """The planes that are kept, and for each margin and mode the design point and the number of its latest one."""

    def __init__(self) -> None:
        self.normals: list[np.ndarray] = []
        self.betas = np.zeros(0)
        self.shares = np.zeros(0)
        self.latest: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def add(self, mode: int, planes: Planes, shares: np.ndarray) -> None:
        points = planes.normals * planes.betas[:, None]
        latest, numbers = self.latest.setdefault(mode, (np.zeros_like(points), np.full(len(points), -1)))
        is_apart = (numbers < 0) | (np.linalg.norm(points - latest, axis=1) > _SAME_COMPONENT)
        is_new = is_apart & (shares > 0)
        latest[is_new] = points[is_new]
        numbers[is_new] = len(self.betas) + np.arange(np.count_nonzero(is_new))
        self.normals.append(planes.normals[is_new])  # type: ignore[arg-type]
        self.betas = np.append(self.betas, planes.betas[is_new])
        self.shares = np.append(self.shares, np.zeros(np.count_nonzero(is_new)))
        self.shares[numbers[shares > 0]] += shares[shares > 0]

    def density(self, lasting_dim: int) -> HalfSpaces:
        """With renewed variables, no value of the lasting ones is certain to fail, so nothing is truncated."""
        self.latest.clear()
        # An unused row serves where every period is negligible.
        normals = np.concatenate(
            [*self.normals, np.zeros_like(self.normals[0], shape=(1, self.normals[0].shape[1]))]
        )
        self.normals.clear()
        truncated = tuning.TRUNCATED_SHARE if normals.shape[1] == lasting_dim else None
        normals = normals[:, :lasting_dim]
        lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
        normals /= np.where(lengths > 0, lengths, 1)[:, None]
        with np.errstate(divide="ignore"):
            log_shares = np.log(np.append(self.shares, 0))
        rows = Rows((jax.device_put(normals),))
        return HalfSpaces(rows, np.append(self.betas, 0) * lengths, log_shares, truncated, tuning.PRIOR_SHARE)


def plan_from_planes(
    key: Array, window: WindowProblem, method: Auto, past: int, negligible: float
) -> Plan | None:
    """None where this plan does not suit: without gradients, or if the posterior is far from normal."""
    timeline = window.timeline
    limit_state = timeline.problem.limit_state
    is_share = isinstance(limit_state, FailedShare)
    if not (timeline.shape or many_branches(limit_state) or _is_surveyed(window)):
        return None
    problem: Any = current(window.for_step(0))
    integrand = Integrand(problem)
    task = method.task(integrand, Request(), integrand.new_counts())
    if not (shared.is_possible(task, integrand) if timeline.shape else shared.has_frame(task, integrand)):
        return None
    frame, is_normal, counts = shared.posterior_frame(key, task, integrand, integrand.new_counts())
    if not is_normal:
        return None
    frame = frame if frame.mean is None else _symmetric(frame)
    plan = with_data_check(plain_plan(window, past), window)
    components = _Components()
    edges = timeline.steps.edges
    for period in reversed(range(past, timeline.steps.period_count)):
        steps = range(edges[period], edges[period + 1])
        total = np.zeros(timeline.shape)
        for step in reversed(steps):
            step_key = fold_key(key, np.int32(step))
            found, counts = _search(step_key, Integrand(problem.for_step(step)), frame, counts)
            found = _of_share(found, limit_state) if is_share else found
            total += found.probabilities
            plan.statuses[period] = np.maximum(plan.statuses[period], found.statuses)
            if not timeline.shape and found.statuses != Status.OK.value:
                return None
            least = 0 if is_share else negligible / _FIRST_ORDER_DOUBT / len(steps)
            shares = _shares(found, least) / len(steps)
            for mode, planes in enumerate(found.planes):
                components.add(mode, planes, shares[mode])
            if timeline.renewed and step == steps[-1] and shares.any():
                _fit_shifts(step_key, plan, period, found.planes, shares, timeline.lasting_dim)
        bound = np.maximum(_FIRST_ORDER_DOUBT * total, negligible / _FIRST_ORDER_DOUBT**2)
        # A share's plane is too rough for a bound.
        is_bounded = (bound <= negligible) & (plan.statuses[period] == Status.OK.value) & (not is_share)
        plan.bounds[period] = plan.increments[period] = np.where(is_bounded, bound, np.inf)
    density = components.density(timeline.lasting_dim)
    if is_share:
        density = density._replace(truncated=None)
    if timeline.shape:
        density = density._replace(log_shares=balanced_shares(*density[:3]))
    proposal: Proposal = density
    if frame.mean is not None:
        proposal = InFrame(densities.lasting_frame(frame, timeline.lasting_dim), proposal)
    calls = int(counts.paid_calls) * (1 + len(window.observation_times))
    return plan._replace(proposal=proposal, calls=plan.calls + calls, negligible=negligible)


def _is_surveyed(window: WindowProblem) -> bool:
    """Whether there are data on so many variables that mixtures would be slow to adapt to each window of times."""
    return bool(window.observations) and window.timeline.lasting_dim > _FEWEST_SURVEYED


@stage
def _symmetric(frame: Whitening) -> Whitening:
    return frame.symmetric()


def _search(key: Array, integrand: Integrand, frame: Whitening, counts: Any) -> tuple[_Step, Any]:
    def as_found(planes: tuple[Planes, ...], is_incomplete: Array, counts: Any) -> tuple[Any, Any]:
        return (planes, is_incomplete), counts

    found, counts = with_all_planes(key, integrand, frame, as_found, counts)
    planes, is_incomplete = jax.device_get(found)
    probabilities = sum(map(_probabilities, planes), np.zeros(len(is_incomplete)))
    statuses = np.where(is_incomplete, Status.MISSED_MODE.value, Status.OK.value)
    is_known = np.any([one.found | (one.betas >= LARGEST_BETA) for one in planes], axis=0)
    if not integrand.problem.timeline.shape:  # type: ignore[attr-defined]
        # Some of a series system's margins may never fail.
        status = np.max(statuses) if is_known.any() else Status.SEARCH_FAILED.value
        return _Step(planes, np.sum(probabilities), status), counts  # type: ignore[arg-type]
    return _Step(planes, probabilities, np.where(is_known, statuses, Status.SEARCH_FAILED.value)), counts


def _of_share(found: _Step, limit_state: Any) -> _Step:
    """One plane for a failed share, from those of its places.

    On the line z = t a, place i fails with probability Φ((t αᵢ · a - βᵢ) / σᵢ), where σᵢ² = 1 - (αᵢ · a)². The plane
    lies where the mean of those is the share, and a is the direction in which that mean rises fastest there.
    """
    places = found.planes[0]
    areas = np.ones(len(places.betas)) if limit_state.areas is None else np.array(limit_state.areas)
    weights = areas = areas / np.sum(areas) * places.found
    distances = np.linspace(-LARGEST_BETA, LARGEST_BETA, 741)
    for _ in range(_SHARE_STEPS):
        normal = weights.astype(places.normals.dtype) @ places.normals
        normal /= np.linalg.norm(normal) or 1
        cosines = places.normals @ normal
        spreads = np.sqrt(np.maximum(1 - cosines**2, 0.01))
        scores = (distances[:, None] * cosines - places.betas) / spreads
        is_reached = scipy.special.ndtr(scores) @ areas >= limit_state.share
        first = np.argmax(is_reached)
        weights = areas * np.exp(-(scores[first] ** 2) / 2) / spreads
    plane = Planes(normal[None], distances[first, None], np.ones(1), is_reached[first, None])  # type: ignore[arg-type]
    is_sound = is_reached.any() and len(found.planes) == 1
    return _Step(
        (plane,), np.sum(_probabilities(plane)), found.statuses if is_sound else Status.SEARCH_FAILED.value
    )


def _probabilities(planes: Planes) -> np.ndarray:
    return np.where(planes.found, scipy.special.ndtr(-planes.betas.astype(np.float64)), 0)


def _shares(found: _Step, least: float) -> np.ndarray:
    """``(modes, margins)``. They add up to one for each limit state that is not negligible."""
    each = np.array([_probabilities(one) for one in found.planes])
    shares = each / np.maximum(found.probabilities, math.ulp(0)) * (found.probabilities > least)
    margins_each = each.size / np.size(found.probabilities)
    return np.where(shares * margins_each > tuning.NEGLIGIBLE_SHARE, shares, 0)


def _fit_shifts(
    key: Array, plan: Plan, period: int, planes: tuple[Planes, ...], shares: np.ndarray, lasting_dim: int
) -> None:
    points = np.concatenate(
        [one.normals[:, lasting_dim:] * np.maximum(one.betas, 0)[:, None] for one in planes]
    )
    shifts = densities.shifts_at(key, densities.Cloud(points.T, shares.ravel()))
    for rows, row in zip(plan.shifts, shifts, strict=True):
        rows[period] = row
