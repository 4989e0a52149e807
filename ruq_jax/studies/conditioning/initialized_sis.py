"""SIS-I: SIS started from a density of an earlier draw."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from ruq_jax.driver.loops import fold_key
from ruq_jax.driver.method import Method
from ruq_jax.driver.progress import progress_bar
from ruq_jax.methods.sis import SIS
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.status import Status
from ruq_jax.search.margin_scales import with_scaled_margins
from ruq_jax.studies.conditioning import sis_steps
from ruq_jax.studies.conditioning.job import Estimates, Job, Strategy
from ruq_jax.studies.conditioning.sis_steps import Density
from ruq_jax.tree import require_count

_SEARCHES = ("nearest", "single_point")


@dataclasses.dataclass(frozen=True, kw_only=True)
class InitializedSIS(Strategy):
    """Solve the draws one after another by SIS, each starting from the samples of an earlier one (SIS-I).

    Draw j starts from a density h of an earlier draw instead of the prior:

        P(θ_B^j) = c · ∏ᵢ mean(hᵢ^j(u) / hᵢ₋₁^j(u)),    h₀^j = h,

    where c is the estimate of h's normalising constant. The draw inherits the error of c, and its COV counts that.
    So a density is no longer used once its error exceeds that of a run from scratch.

    Source: Ehre, Papaioannou and Straub, "Efficient conditional reliability updating with sequential importance
    sampling", section 3.

    Args:
        search: With ``"nearest"`` the draws are put in nearest-neighbour order, and each starts from the last
            density but one of the draw before. With ``"single_point"`` all densities are stored, the limit state is
            evaluated at their modes, and the one with the smallest value ≥ 0 is taken.
        bridge: What to do if that density overlaps too little with the new problem's: move its samples over,
            through a limit state that is offset by less and less, or else restart from the prior.
        probes: With ``"single_point"``, how many of the nearest densities are tried.
        method: The settings of SIS.

    Example:
        >>> method = ruq.InitializedSIS(search="single_point", method=ruq.SIS(samples=2000))
    """

    search: Literal["nearest", "single_point"] = "nearest"
    bridge: bool = False
    probes: int = 100
    method: SIS = SIS()

    def __post_init__(self) -> None:
        if self.search not in _SEARCHES:
            raise ValueError(f'search must be "nearest" or "single_point", not {self.search!r}.')
        require_count(self.probes, "probes")
        if not isinstance(self.method, SIS):
            raise TypeError(f"method must be settings of ruq.SIS, not {self.method!r}.")
        if self.method.check_modes:
            raise ValueError("InitializedSIS cannot check modes. Use Anchored, or SIS itself.")

    @property
    def full_method(self) -> Method:
        return self.method

    def _check(self, has_data: bool, has_checkpoint: bool) -> None:
        if has_checkpoint:
            raise ValueError(
                "InitializedSIS is one serial chain and keeps no checkpoint. Use Anchored or SIS."
            )
        if has_data:
            raise ValueError(
                "InitializedSIS takes data on the conditioning inputs only, and these bear on the others too. "
                "Use Anchored or SIS."
            )

    def _solve(self, job: Job) -> tuple[Estimates, dict[str, np.ndarray]]:
        sequence = _Sequence(self, job)
        key = job.passes.next_key()
        estimates = Estimates.blank(job.count)
        order = (
            nearest_neighbour_order(sequence.coordinates)
            if self.search == "nearest"
            else np.arange(job.count)
        )
        restarted = np.zeros(job.count, bool)
        bridged = np.zeros(job.count, bool)
        with progress_bar(job.passes.options["progress"], job.count, 0, "draws") as advance:
            for row in order:
                found, restarted[row], bridged[row] = sequence.solve(fold_key(key, np.uint32(row)), int(row))
                estimates.record(row, found)
                advance(1)
        return estimates, {"order": order, "restarted": restarted, "bridged": bridged}


def nearest_neighbour_order(points: np.ndarray) -> np.ndarray:
    """A path from the most central row, always on to the nearest that is left."""
    left = np.arange(len(points))
    order = []
    here = points.mean(axis=0)
    while len(left):
        nearest = np.argmin(np.sum((points[left] - here) ** 2, axis=1))
        order.append(left[nearest])
        here = points[left[nearest]]
        left = np.delete(left, nearest)
    return np.array(order)


class _Stored(NamedTuple):
    """A density, the draw that it is from, and copies on the host of what a search reads."""

    density: Density
    row: int
    variance: float
    mode: np.ndarray


class _Sequence:
    """The densities that earlier draws have left, and the variance of ln P that runs from scratch have had."""

    def __init__(self, settings: InitializedSIS, job: Job) -> None:
        self.settings = settings
        self.job = job
        self.coordinates = job.coordinates()
        self.stored: list[_Stored] = []
        self.scratch_variances: list[float] = []
        self.margin_scales: jax.Array | None = None

    def _integrand(self, row: int) -> Integrand:
        """A density passes from draw to draw only if g keeps its units, so the first draw scales a system for all."""
        integrand = Integrand(self.job.condition.apply(self.job.problem, self.job.values_at(row)))
        if self.margin_scales is not None:
            return integrand.replace(margin_scales=self.margin_scales)
        integrand = with_scaled_margins(integrand)
        self.margin_scales = integrand.margin_scales
        return integrand

    def solve(self, key: jax.Array, row: int) -> tuple[Estimates, bool, bool]:
        """One draw's estimate, whether it started from the prior, and whether it used a bridge."""
        method = self.settings.method
        may_bridge = self.settings.bridge
        integrand = self._integrand(row)
        earlier, counts = self._choose(integrand, row, integrand.new_counts())
        path = []
        if earlier is not None:
            density, is_usable, counts = sis_steps.start_from(
                method, may_bridge, integrand, earlier.density, counts
            )
            path = [earlier] if is_usable else []
        restarted = not path
        if restarted:
            density = sis_steps.prior(method, integrand.shapes)
        bridged = density.offset.item() != 0
        for level in range(method.max_levels):
            if density.done:
                break
            level_key = fold_key(key, np.uint32(level))
            density, counts = sis_steps.level(method, may_bridge, integrand, level_key, density, counts)
            if density.sharpness.item() > 0:
                path.append(_Stored(density, row, density.variance.item(), np.asarray(density.mode)))
        kind = method.interval_kind(integrand)
        found = jax.device_get(sis_steps.finish(method, integrand.shapes, kind, density, counts))
        if restarted and found.status == Status.OK:
            self.scratch_variances.append(float(np.log1p(found.cov**2)))
        self._keep(path if found.status == Status.OK else [], restarted)
        return found, restarted, bridged

    def _keep(self, path: list[_Stored], restarted: bool) -> None:
        limit = np.mean(self.scratch_variances[-20:] or [0])
        if self.settings.search == "nearest":
            last_but_one = path[-2:-1] or path
            self.stored = [stored for stored in last_but_one if stored.variance <= limit]
        else:
            new = path if restarted else path[1:]
            self.stored += [stored for stored in new if stored.variance <= limit]

    def _choose(
        self, integrand: Integrand, row: int, counts: CallCounts
    ) -> tuple[_Stored | None, CallCounts]:
        if self.settings.search == "nearest" or not self.stored:
            return next(iter(self.stored), None), counts
        probes = self.settings.probes
        differences = self.coordinates[[stored.row for stored in self.stored]] - self.coordinates[row]
        near = np.argsort(np.sum(differences**2, axis=1), kind="stable")[:probes]
        modes: Any = np.stack([self.stored[index].mode for index in np.resize(near, probes)], axis=1)
        is_used: Any = np.arange(probes) < len(near)
        values, counts = integrand.evaluate(modes, counts, active=is_used)
        g = np.where(np.asarray(values.g) >= 0, values.g, np.inf)
        return self.stored[near[np.argmin(g)]] if np.isfinite(g.min()) else None, counts
