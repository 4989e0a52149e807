"""``Anchored``: solve a few draws in full, and all others at once from what those learnt."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.driver.method import Method
from ruq_jax.methods.auto import Auto
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.status import Status
from ruq_jax.studies.conditioning.borrowing import AnchorMixtures, ShortRun, in_one_basis, linearise
from ruq_jax.studies.conditioning.job import Estimates, FromScratch, Job, Strategy, standardised
from ruq_jax.tree import require_count, require_fraction
from ruq_kernels.mixture import Mixture

_FIRST_ANCHORS = 4
_REFERENCE_POINTS = 6
_NEIGHBOURS = 3
# The anchors are padded to a multiple of this, so that studies with different numbers of them share one program.
_ANCHOR_MULTIPLE = 64
# How much the values of Θ_B count in a distance, beside the model's values at the reference points.
_COORDINATE_WEIGHT = 0.3
_DISAGREEMENT = 5.0  # standard errors


@dataclasses.dataclass(frozen=True, kw_only=True)
class Anchored(Strategy):
    """Solve ``anchors`` draws in full with ``method``, and give every other a short run to ``target_cov``.

    A short run takes the mixtures of the three anchors whose problems are most like its own, as measured by the
    model's values at six failure points. It shifts them to its own failure surface and then only samples, so it
    runs in parallel with the others. A draw whose short run is not ``ok`` is solved in full. Each anchor is also
    estimated from the other anchors, and while any such estimate is confidently wrong their number doubles.

    Args:
        target_cov: The COV that each draw's estimate aims at.
        anchors: How many draws to solve in full at first. The default is a third of the square root of the number
            of draws, and at least 8.
        method: The method for those. It must leave proposals. The default is ``Auto`` at half of ``target_cov``.

    Example:
        >>> method = ruq.Anchored(target_cov=0.05, anchors=16)
    """

    target_cov: float = 0.1
    anchors: int | None = None
    method: Method | None = None

    def __post_init__(self) -> None:
        require_fraction(self.target_cov, "target_cov")
        if self.anchors is not None:
            require_count(self.anchors, "anchors", 2)
        if not isinstance(self.method, Method | None):
            raise TypeError(
                f"method must be settings such as ruq.Auto() or ruq.RUSAIS(), not {self.method!r}."
            )

    @property
    def full_method(self) -> Method:
        return self.method or Auto(target_cov=self.target_cov / 2)

    def _solve(self, job: Job) -> tuple[Estimates, dict[str, np.ndarray]]:
        search = _Search(self, job)
        search.choose_anchors(min(self.anchors or max(8, math.ceil(math.sqrt(job.count) / 3)), job.count))
        is_anchor = np.isin(np.arange(job.count), search.anchors)
        rest = np.flatnonzero(~is_anchor)
        if len(rest) and search.usable.any():
            search.estimates.record(rest, search.short_runs(rest))
        is_unsolved = ~is_anchor & (search.estimates.status != Status.OK)
        if is_unsolved.any():
            search.solve_in_full(np.flatnonzero(is_unsolved))
        return search.estimates, {"anchor": is_anchor, "solved_in_full": is_anchor | is_unsolved}


def farthest(points: np.ndarray, chosen: list[int], count: int) -> list[int]:
    """Farthest-point sampling: ``count`` more rows. If none is chosen yet, the first is the most central."""
    distances = np.full(len(points), np.inf)
    rows = list(chosen)
    for turn in range(len(chosen) + count):
        if turn == len(rows):
            scores = distances if turn else -np.sum((points - points.mean(axis=0)) ** 2, axis=1)
            rows.append(int(np.argmax(scores)))
        distances = np.minimum(distances, np.sum((points - points[rows[turn]]) ** 2, axis=1))
        distances[rows[turn]] = -1
    return rows[len(chosen) :]


def _without_unused(stacked: Mixture) -> Mixture:
    """Leave out the components that no anchor gives any weight, which every short run would pay for."""
    used = np.any(np.isfinite(np.asarray(stacked.log_weights)), axis=0)
    return jax.tree.map(lambda leaf: leaf[:, used], stacked)


def _reference_values(key: Array, problem: Problem, points: Array, _: None) -> tuple[Array, Array]:
    """The model's values at the reference points, by which draws are compared."""
    integrand = Integrand(problem)
    values, counts = integrand.evaluate(points, integrand.new_counts())
    parts = [part for part in (values.g, values.log_likelihood, values.violation) if part is not None]
    return jnp.concatenate(parts), counts.paid_calls


def _can_lend(proposals: Proposals) -> np.ndarray:
    is_partial = False if proposals.is_partial is None else proposals.is_partial
    return np.broadcast_to(
        (proposals.whitening is None) & ~np.asarray(is_partial), len(proposals.failure.means)
    )


class _Search:
    """The anchors so far, and where every draw lies among them."""

    def __init__(self, settings: Anchored, job: Job) -> None:
        self.settings = settings
        self.job = job
        self.estimates = Estimates.blank(job.count)
        self.anchors: list[int] = []
        self.proposals: list[Proposals] = []
        coordinates = job.coordinates()
        self.coordinates = coordinates / math.sqrt(coordinates.shape[1])
        self.features = self.coordinates

    @property
    def usable(self) -> np.ndarray:
        """The anchors that found failure, and left mixtures in standard normal space that cover all of it."""
        can_lend = [can for proposals in self.proposals for can in _can_lend(proposals)]
        return np.isfinite(self.estimates.log_pf[self.anchors]) & np.array(can_lend, bool)

    def solve_in_full(self, rows: np.ndarray) -> Proposals | None:
        task = FromScratch(self.settings.full_method, keep_proposals=True)
        found, proposals = self.job.map(task, rows)
        self.estimates.record(rows, found)
        return proposals

    def add(self, count: int) -> None:
        if count > 0:
            rows = farthest(self.features, self.anchors, count)
            proposals = self.solve_in_full(np.array(rows))
            if proposals is None:
                name = type(self.settings.method).__name__
                raise ValueError(
                    f"{name} leaves no proposal that other draws could borrow. Use Auto or RUSAIS."
                )
            self.anchors += rows
            self.proposals.append(proposals)

    def choose_anchors(self, wanted: int) -> None:
        """The first are spread over Θ_B and give the reference points. The rest spread over the values there."""
        self.add(min(_FIRST_ANCHORS, wanted))
        while not self.usable.any() and len(self.anchors) < wanted:
            self.add(1)
        if self.usable.any() and wanted < self.job.count:
            self.compare_draws()
        self.add(wanted - len(self.anchors))
        while len(self.anchors) < self.job.count and self.short_runs_mislead():
            self.add(min(len(self.anchors), self.job.count - len(self.anchors)))

    def compare_draws(self) -> None:
        _, _, basis, reference_points = self.mixtures()
        points = reference_points.T if basis is None else basis @ reference_points.T
        values, calls = self.job.map(_reference_values, np.arange(self.job.count), points)
        self.estimates.calls[:] += calls
        values = standardised(values) / math.sqrt(values.shape[1])
        self.features = np.concatenate([values, _COORDINATE_WEIGHT * self.coordinates], axis=1)

    def mixtures(self) -> AnchorMixtures:
        stacked = jax.tree.map(lambda *parts: np.concatenate(parts), *self.proposals)
        # An anchor that found no failure keeps its place, which keeps the shapes, but holds another's mixtures.
        rows = np.where(self.usable, np.arange(len(self.anchors)), np.argmax(self.usable))
        common = in_one_basis(jax.tree.map(lambda leaf: leaf[rows], stacked))
        failure = _without_unused(common.failure)
        posterior = common.posterior and _without_unused(common.posterior)
        means = failure.means[failure.log_weights > math.log(0.2 / failure.means.shape[1])]
        # Reference points are to differ in their failure mode, not in how far out they lie.
        directions = means / np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1)
        reference_points = means[np.array(farthest(np.asarray(directions), [], _REFERENCE_POINTS), int)]
        return AnchorMixtures(failure, posterior, common.basis, reference_points)

    def neighbours(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's nearest anchors other than itself, and their shares by inverse squared distance."""
        by_anchor = [
            np.sum((self.features[rows] - self.features[anchor]) ** 2, axis=1) for anchor in self.anchors
        ]
        squares = np.where(self.usable & (rows[:, None] != self.anchors), np.stack(by_anchor, axis=1), np.inf)
        nearest = np.argsort(squares, axis=1, kind="stable")[:, :_NEIGHBOURS]
        closeness = 1 / np.clip(np.take_along_axis(squares, nearest, axis=1), 1e-9, 1e9)
        return nearest.astype(np.int32), closeness / closeness.sum(axis=1, keepdims=True)

    def short_runs(self, rows: np.ndarray) -> Estimates:
        """Linearise each anchor's limit state, and estimate these draws from their nearest anchors."""
        mixtures = self.mixtures()
        anchors = np.array(self.anchors)
        linearisation, calls = self.job.map(
            linearise, anchors, mixtures, np.arange(len(anchors), dtype=np.int32)
        )
        self.estimates.calls[anchors] += calls
        padded = np.arange(_ANCHOR_MULTIPLE * math.ceil(len(anchors) / _ANCHOR_MULTIPLE)) % len(anchors)
        failure, posterior, linearisation = jax.tree.map(
            lambda leaf: leaf[padded], (mixtures.failure, mixtures.posterior, linearisation)
        )
        shared = (mixtures._replace(failure=failure, posterior=posterior), linearisation)
        return self.job.map(ShortRun(self.settings.target_cov), rows, shared, self.neighbours(rows))

    def short_runs_mislead(self) -> bool:
        """Leave-one-out check: whether a short run at some anchor is ``ok`` and yet far from its full solution."""
        rows = np.array(self.anchors)[self.usable]
        if len(rows) < 2:
            return False
        short = self.short_runs(rows)
        full = self.estimates
        full.calls[rows] += short.calls
        error = np.hypot(np.maximum(short.cov, self.settings.target_cov / 2), full.cov[rows])
        both_ok = (short.status == Status.OK) & (full.status[rows] == Status.OK)
        return bool(np.any(both_ok & (np.abs(short.log_pf - full.log_pf[rows]) > _DISAGREEMENT * error)))
