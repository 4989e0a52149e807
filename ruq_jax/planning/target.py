"""``min_beta``: whether a target can be kept, and whether a policy keeps it.

The index is that of the system's hazard given the findings so far, which is what an owner would compute at the time.
A policy knows that only as well as its graph does. So it is checked on fresh lives, and made stricter as needed.
"""

from collections.abc import Callable

import numpy as np
import scipy

from ruq_jax.planning.assessment import Assessor
from ruq_jax.planning.lives import Lives
from ruq_jax.planning.periodic import Candidate
from ruq_jax.planning.request import Request
from ruq_jax.planning.schedule import quiet_path
from ruq_jax.planning.simulation import Simulator
from ruq_jax.planning.tuning import Design, Tuner

BETA_TOLERANCE = 0.05  # About twice the sampling error of an index given several findings.
MOST_MISSED = 0.01  # The share of the lives that may fall further below the target.
_MARGIN = 1.03  # On the hazard, against the sampling error of the check.
_MOST_ROUNDS = 6


def require_possible(request: Request, lives: list[list[Lives]], level_probabilities: np.ndarray) -> None:
    """Refuse a target that is missed before anything can be done, or even with new components."""
    if request.min_beta is None:
        return

    def hazards(kind: int) -> np.ndarray:
        failed = np.array([one.failed @ one.weights for one in lives[kind]]).clip(0, 1)
        system = level_probabilities @ scipy.special.bdtrc(
            request.components - request.needed, request.components, failed
        )
        return np.diff(system, prepend=0) / np.maximum(1 - np.append(0, system[:-1]), 1e-30)

    untouched = hazards(0)
    renewed = np.array([hazards(kind)[0] for kind in request.cohorts.kinds])
    can_act = np.arange(len(untouched)) > request.first_step
    best = np.where(can_act, np.minimum(untouched, renewed), untouched)
    for step in np.flatnonzero(best > request.hazard_limits):
        cause = (
            "even if every component is renewed just before"
            if can_act[step]
            else "before anything can be done"
        )
        remedy = "strengthen the design" if can_act[step] else "add an earlier time at which to act"
        raise ValueError(
            f"min_beta={request.min_beta:g} is impossible. Up to {request.time} = {request.times[step]:g} the annual "
            f"index is at most {annual_beta(request, best)[step]:.2f}, {cause}. Lower the target, or {remedy}."
        )


def annual_beta(request: Request, hazards: np.ndarray) -> np.ndarray:
    return -scipy.special.ndtri(np.minimum(hazards / request.period_lengths, 1))


def tolerated_excess(min_beta: float) -> float:
    """The factor on the hazard that lowers the index by the tolerance."""
    return float(scipy.special.ndtr(BETA_TOLERANCE - min_beta) / scipy.special.ndtr(-min_beta))


def _excess(assessor: Assessor, simulator: Simulator) -> float:
    """The largest hazard over its limit: while nothing is found, and in nearly all other lives."""
    request = assessor.request
    quiet = np.max(assessor.hazards_along(quiet_path(simulator, assessor.outcomes)) / request.hazard_limits)
    if request.shared:
        return float(quiet)
    assert request.min_beta is not None
    others = np.quantile(
        np.concatenate([assessor.batch(simulator).excess for _ in range(2)]), 1 - MOST_MISSED / 2
    )
    # A single batch scatters, so these lives get half of the tolerance.
    return float(max(quiet, others / np.sqrt(tolerated_excess(request.min_beta))))


def strict_enough(tuner: Tuner, assessor: Assessor, design: Design) -> Design:
    """The design, with limits so much lower that its true hazard keeps the target."""
    for _ in range(0 if tuner.request.min_beta is None else _MOST_ROUNDS):
        excess = _excess(assessor, tuner.simulator(design)) * _MARGIN
        if excess <= 1:
            break
        # Hazards move in jumps as inspections do, so a large excess may need only a small change.
        design = design._replace(strictness=design.strictness / np.clip(excess, _MARGIN, 1.5))
    return design


def cheapest_admissible(tuner: Tuner, assessor: Assessor, candidates: list[Candidate]) -> Candidate | None:
    """The first periodic rule that keeps the target by the same test as a policy, if any does."""
    request = tuner.request
    if request.min_beta is None:
        return candidates[0]
    is_plausible = _screen(tuner)
    strictest = {one.interval: one for one in sorted(candidates, key=lambda one: np.sum(one.rule.repairs))}
    hopeless: dict[int | None, bool] = {}
    for candidate in candidates:
        if candidate.interval not in hopeless:
            hopeless[candidate.interval] = not is_plausible(strictest[candidate.interval])
        if hopeless[candidate.interval] or not is_plausible(candidate):
            continue
        if _excess(assessor, tuner.rule_simulator(candidate.rule)) <= 1:
            return candidate
    return None


def _screen(tuner: Tuner) -> Callable[[Candidate], bool]:
    """A quick test on the graph, which passes any rule that comes near the target."""
    assert tuner.request.min_beta is not None
    limits = tuner.request.hazard_limits * tolerated_excess(tuner.request.min_beta)

    def is_plausible(candidate: Candidate) -> bool:
        hazards = tuner.run(tuner.rule_simulator(candidate.rule)).hazards
        return bool(tuner.world.weights @ np.any(hazards > limits[:, None], axis=0) <= 2 * MOST_MISSED)

    return is_plausible
