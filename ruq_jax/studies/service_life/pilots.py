"""The pilot histories that adapt the density. They enter no estimate."""

import math
from typing import NamedTuple

import numpy as np

from ruq_jax.densities.proposal import Proposal
from ruq_jax.studies.service_life import densities


class Pilots:
    """All pilot histories as one sample from the average of their densities (the balance heuristic)."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges = edges
        self.proposals: list[Proposal] = []
        self.points: list[np.ndarray] = []
        self.log_data: list[np.ndarray] = []
        self.log_densities: list[np.ndarray] = []  # ln Σ q / φ, over the proposals.
        self.masses: list[np.ndarray] = []

    def add(self, proposal: Proposal, points: np.ndarray, log_data: np.ndarray, masses: np.ndarray) -> None:
        for number, earlier in enumerate(self.points):
            added = -np.asarray(densities.log_ratio(proposal, earlier))
            self.log_densities[number] = np.logaddexp(self.log_densities[number], added)
        self.proposals.append(proposal)
        each = [-np.asarray(densities.log_ratio(one, points), np.float64) for one in self.proposals]
        self.log_densities.append(np.logaddexp.reduce(each))  # type: ignore[arg-type]
        self.points.append(points)
        self.log_data.append(log_data)
        self.masses.append(np.add.reduceat(masses, self.edges))

    def second_moments(self, within: np.ndarray, proposal: Proposal) -> np.ndarray:
        """In proportion to 1 + COV² of one history's weight in each bin, if the histories came from ``proposal``."""
        log_ratios = np.concatenate([densities.log_ratio(proposal, points) for points in self.points])
        return within**2 @ np.exp(np.minimum(np.concatenate(self.log_densities) + log_ratios, 50))

    def summary(self) -> "PilotSummary":
        log_weights = np.concatenate(self.log_data) - np.concatenate(self.log_densities)
        masses = np.concatenate(self.masses, axis=1)
        log_weights = np.where(np.any(masses > 0, axis=0), log_weights, -np.inf)
        top = np.max(log_weights, initial=np.finfo(float).min)
        weights = masses * np.exp(log_weights - top)
        totals = np.sum(weights, axis=1)
        within = weights / np.where(totals > 0, totals, 1)[:, None]
        total = np.sum(totals)
        return PilotSummary(
            within=within,
            probabilities=totals[:-1] / (total or 1) / np.diff(self.edges),
            sizes=(totals > 0) / np.maximum(np.sum(within**2, axis=1), 1e-300),
            log_evidence=top + math.log(total / len(self.log_data[0])) if total else -math.inf,
        )


class PilotSummary(NamedTuple):
    """For each bin of periods, and last for survival: normalised weights ``within`` it, and their effective size.

    ``probabilities`` are those of one period in each bin. ``log_evidence`` includes the survival so far.
    """

    within: np.ndarray
    probabilities: np.ndarray
    sizes: np.ndarray
    log_evidence: float
