"""``Plan``: how the histories of a service life are sampled."""

from typing import NamedTuple

import numpy as np

from ruq_jax.checks.data_check import find_conflicts
from ruq_jax.densities.fixed import Prior
from ruq_jax.densities.proposal import Proposal
from ruq_jax.results.conflicts import Conflict
from ruq_jax.results.status import Status
from ruq_jax.studies.service_life.densities import Shifts
from ruq_jax.studies.service_life.window import WindowProblem


class Plan(NamedTuple):
    """How to sample, and what the searches have shown of each of the T periods, and of each element of a vector.

    Attributes:
        proposal: The density of the lasting coordinates.
        shifts: That of each period's renewed coordinates.
        bounds: An upper bound for the probability of a negligible period, 0 for a survived one, and else infinite.
        increments: What each period adds, at most, to the cumulative probability.
        statuses: Whether the search for a period's failure modes can be trusted.
        histories: Those spent so far.
        calls: Their evaluations of the model at one time.
        conflicts: Data that conflict with the model.
        negligible: A period whose histories show it to lie below this is bounded too.
    """

    proposal: Proposal
    shifts: Shifts
    bounds: np.ndarray
    increments: np.ndarray
    statuses: np.ndarray
    histories: int = 0
    calls: int = 0
    conflicts: tuple[Conflict, ...] = ()
    negligible: float = 0.0


def plain_plan(problem: WindowProblem, past: int) -> Plan:
    """Sampling from the prior, with nothing known of any future period."""
    timeline = problem.timeline
    periods = timeline.steps.period_count
    bounds = np.full((periods, *timeline.shape), np.inf)
    bounds[:past] = 0
    return Plan(
        proposal=Prior(timeline.lasting_dim),
        shifts=Shifts.none(periods, timeline.renewed_dim),
        bounds=bounds,
        increments=bounds.copy(),
        statuses=np.full(bounds.shape, Status.OK.value, np.int32),
    )


def with_data_check(plan: Plan, problem: WindowProblem) -> Plan:
    """For a plan without a search, which would have checked the data."""
    # An empty window, since the check needs the model only at the times of the observations.
    conflicts, points = find_conflicts(problem.replace(window=np.array([0, -1], np.int32)))
    calls = points * len(problem.observation_times)
    return plan._replace(conflicts=tuple(map(problem.in_user_terms, conflicts)), calls=calls)
