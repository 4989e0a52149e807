"""The cross-entropy method, and its improved form with a smoothed indicator."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.checks.checked_method import CheckedMethod
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.family import Family, Purpose, require_family
from ruq_jax.densities.gaussian import Gaussian, GaussianMixture
from ruq_jax.driver.loops import repeat
from ruq_jax.driver.method import FEWEST_EFFECTIVE_FAILURES, Outcome, Request, Weighted, first_status
from ruq_jax.importance.ratio import Integral, advance_failure_first, for_integral, solve_ratio
from ruq_jax.markov import tempering
from ruq_jax.markov.tempering import Temperature
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.results.intervals import IntervalKind
from ruq_jax.results.result import Level
from ruq_jax.results.status import Status
from ruq_jax.tree import require_count, require_fraction, require_positive, select
from ruq_kernels.mixture import log_standard_normal
from ruq_kernels.quantiles import kth_smallest
from ruq_kernels.weights import effective_count, effective_size, normalised, scaled

# A run has stalled if so many levels in a row together get less far than one sound level.
_IDLE_LEVELS = 5
# A batch with this effective share of failures is final, because another fit would add little.
_AMPLE_SHARE = 0.5


class _NextTarget(NamedTuple):
    """The next target's place on the path, the batch's weights towards it, and whether it is the end."""

    place: Any
    log_weights: Array
    is_exact: Array


class _LevelState(NamedTuple):
    """The density for the next batch, and the last batch's estimate, which is kept in place of the batch."""

    density: Any
    place: Any
    is_exact: Array
    arrived: Array
    log_value: Array
    effective: Array
    milestone: Array
    idle: Array
    components: Array
    samples: Weighted | None
    done: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Adaptive(CheckedMethod):
    """Draw a batch, choose a nearer target, and fit the family to it; the last batch gives the estimate."""

    family: Family = Gaussian()
    samples: int | None = None
    max_levels: int = 60

    def __post_init__(self) -> None:
        super().__post_init__()
        require_family(self.family, "family")
        require_count(self.max_levels, "max_levels")
        if self.samples is not None:
            require_count(self.samples, "samples", 20)

    def interval_kind(self, integrand: Integrand) -> IntervalKind:
        return "lognormal" if self.family.covers_space else "none"

    def _size(self, dim: int) -> int:
        """By default 30 points a variable, as far as a batch stays within 128 MB."""
        return self.samples or max(1000, min(30 * dim, 2**24 // dim))

    def _first_place(self) -> Any:
        raise NotImplementedError

    def _next_target(self, place: Any, values: Values, log_ratio: Array) -> _NextTarget:
        raise NotImplementedError

    def _threshold_and_power(self, place: Any) -> tuple[Array, Array]:
        """The threshold and the likelihood's power, for the history."""
        raise NotImplementedError

    @property
    def _least_progress(self) -> float:
        """A change in the log probability of the target that any sound level makes."""
        raise NotImplementedError

    def _support(self, dim: int, has_data: bool) -> int:
        """About how many points of a batch have any weight."""
        return self._size(dim)

    def run_unchecked(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        def solve(
            key: Array, seen: Integrand, for_failure: Any, counts: CallCounts
        ) -> tuple[Integral, CallCounts]:
            def level(
                key: Array, state: _LevelState, counts: CallCounts
            ) -> tuple[_LevelState, CallCounts, Level]:
                points, log_ratio = self._propose(key, state.density, seen.dim)
                values, counts = seen.evaluate(points, counts, log_ratio=log_ratio)
                state, record = self._refit(key, state, points, log_ratio, values, for_failure)
                return state, counts, record

            state, counts, history = repeat(
                level,
                key,
                self._first_state(seen.dim, request.keep_samples),
                counts,
                limit=self.max_levels,
                name="cross-entropy levels",
                are_levels=True,
                keep_history=request.keep_history,
            )
            return self._integral(state, self._size(seen.dim))._replace(history=history), counts

        return solve_ratio(key, integrand, solve, self.family.safeguarded)

    @stage
    def _first_state(self, dim: int, keep_samples: bool) -> _LevelState:
        size = self._size(dim)
        return _LevelState(
            density=self.family.prior(dim),
            place=self._first_place(),
            is_exact=jnp.asarray(False),
            arrived=jnp.asarray(False),
            log_value=jnp.zeros(()),
            effective=jnp.zeros(()),
            milestone=jnp.zeros(()),
            idle=jnp.zeros((), int),
            components=jnp.zeros((), int),
            samples=Weighted(jnp.zeros((dim, size)), jnp.zeros(size)) if keep_samples else None,
            done=jnp.asarray(False),
        )

    @stage
    def _propose(self, key: Array, density: Any, dim: int) -> tuple[Array, Array]:
        points = self.family.sample(jax.random.split(key)[0], density, self._size(dim))
        return points, self.family.log_ratio(density, points)

    @stage
    def _refit(
        self, key: Array, old: _LevelState, points: Array, log_ratio: Array, found: Values, for_failure: Any
    ) -> tuple[_LevelState, Level]:
        family = self.family
        values = for_integral(found, for_failure)
        target = self._next_target(old.place, values, log_ratio)
        purpose = Purpose(self._support(len(points), values.has_data))
        fitted = family.fit(jax.random.split(key)[1], old.density, points, target.log_weights, purpose)
        log_mass, effective = _log_mean_and_size(target.log_weights)
        if not (family.safeguarded or values.has_data):
            # A collapsing fit loses mass while it stands still, so its progress is read from the prior's density.
            log_mass = jnp.sum(normalised(target.log_weights) * log_standard_normal(points))
        log_failure = values.log_failure + log_ratio
        log_value, effective_failures = _log_mean_and_size(log_failure)
        moved = (effective > 0) & (jnp.abs(log_mass - old.milestone) > self._least_progress)
        arrived = old.is_exact | (effective_failures >= _AMPLE_SHARE * log_ratio.size)
        idle = jnp.where(moved, 0, old.idle + 1)
        state = _LevelState(
            density=select(effective > 0, fitted, old.density),
            place=target.place,
            is_exact=target.is_exact,
            arrived=arrived,
            log_value=log_value,
            effective=effective_failures,
            milestone=jnp.where(moved, log_mass, old.milestone),
            idle=idle,
            components=family.component_count(old.density),
            samples=old.samples and Weighted(points, log_failure),
            done=arrived | (idle >= _IDLE_LEVELS),
        )
        threshold, power = self._threshold_and_power(target.place)
        return state, Level(points, found.g, threshold, power, family.as_mixture(old.density))

    @stage
    def _integral(self, state: _LevelState, size: int) -> Integral:
        status = first_status(
            # Defensive components have looked beyond the last level, so there the fault is not the fit's.
            (jnp.isneginf(state.log_value) & self.family.safeguarded, Status.NO_FAILURE_FOUND),
            (~state.arrived & (state.idle >= _IDLE_LEVELS), Status.STALLED),
            (~state.arrived, Status.LEVEL_LIMIT),
            (state.effective < FEWEST_EFFECTIVE_FAILURES, Status.DEGENERATE_WEIGHTS),
        )
        return Integral(
            log_value=state.log_value,
            cov=jnp.sqrt(jnp.maximum(size / state.effective - 1, 0) / (size - 1)),
            degrees_of_freedom=jnp.maximum(state.effective - 1, 2),
            status=status,
            mixture=self.family.as_mixture(state.density),
            samples=state.samples,
            history=None,
            details={"components": state.components},
        )


def _log_mean_and_size(log_weights: Array) -> tuple[Array, Array]:
    """The log of the mean weight and the effective sample size, from one pass of exponentials."""
    weights, top = scaled(log_weights)
    return top + jnp.log(jnp.mean(weights)), effective_count(weights)


class _Thresholds(NamedTuple):
    """The target is L^power φ where g ≤ ``margin`` and the inequality data h ≤ ``violation``."""

    margin: Array
    violation: Array
    power: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class CrossEntropy(_Adaptive):
    """Fit a sampling density q to the part of each batch that is nearest to failure, level by level.

        q ← argmax Σᵢ 1[g(uᵢ) ≤ b] (φ / q_old)(uᵢ) ln q(uᵢ),    Pf = mean(1[g ≤ 0] φ / q)

    The threshold b is a quantile of g. Once it reaches 0, a fresh batch gives the estimate. With data,
    inequalities get a threshold of their own, the likelihood is tempered once the thresholds are at zero, and
    the evidence is a second integral.

    Source: Geyer, Papaioannou and Straub (2019), "Cross entropy-based importance sampling using Gaussian
    densities revisited", Structural Safety 76, 15-27.

    Args:
        family: The kind of density: ``Gaussian()``, ``GaussianMixture()`` or ``VonMisesFisherMixture()``.
        samples: The points of a level. The default is 1,000, or 30 for each variable if that is more.
        max_levels: The most levels for each integral.
        quantile: The share ρ of a batch that lies below b.
        check_modes: Whether to search afterwards for failure modes that the run has missed, and correct Pf for them.
            By default it does wherever the problem allows.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> bool(ruq.estimate(jax.random.key(0), problem, ruq.CrossEntropy()).ok)
        True
    """

    quantile: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_fraction(self.quantile, "quantile")
        if self.quantile * (self.samples or 1000) < 2:
            raise ValueError(
                f"quantile times samples must be at least 2, so that there is something to fit, but is "
                f"{self.quantile * (self.samples or 1000):g}."
            )

    @property
    def _least_progress(self) -> float:
        return -math.log(self.quantile) / 2

    def _first_place(self) -> _Thresholds:
        return _Thresholds(jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float), jnp.zeros(()))

    def _threshold_and_power(self, place: _Thresholds) -> tuple[Array, Array]:
        return place.margin, place.power

    def _support(self, dim: int, has_data: bool) -> int:
        size = self._size(dim)
        return size if has_data else round(self.quantile * size)

    def _next_target(self, place: _Thresholds, values: Values, log_ratio: Array) -> _NextTarget:
        size = log_ratio.size
        g = jnp.where(values.invalid, jnp.inf, values.g)
        if values.violation is not None:
            rank = round(math.sqrt(self.quantile) * size)
            place = place._replace(violation=_lowered(place.violation, values.violation, rank))
            g = jnp.where(values.violation <= place.violation, g, jnp.inf)
        place = place._replace(margin=_lowered(place.margin, g, round(self.quantile * size)))
        log_weights = jnp.where((g <= place.margin) & (g < jnp.inf), log_ratio, -jnp.inf)
        reached = (place.margin <= 0) & (values.violation is None or place.violation <= 0)
        if values.log_likelihood is None:
            return _NextTarget(place, log_weights, reached)
        # The thresholds stand in for the indicators, so the tempering sees the likelihood alone.
        data = tempering.without_failure(values)._replace(violation=None)
        before = Temperature.end()._replace(power=place.power)
        log_target = tempering.log_target(data, before)
        after = tempering.advance(data, before, -log_target, 1.0, log_weights + log_target)
        after = select(reached, after, before)
        log_weights += tempering.log_target(data, after)
        return _NextTarget(place._replace(power=after.power), log_weights, after.power >= 1)


def _lowered(previous: Array, margins: Array, rank: int) -> Array:
    """The ``rank``-th smallest margin, between zero and the previous threshold.

    Where margins tie, as on a staircase, that would never fall; then a tenth of the points suffices for a
    step down.
    """
    lower = margins < previous
    count = jnp.sum(lower, dtype=jnp.int32)
    threshold = kth_smallest(margins, jnp.minimum(count, rank))
    return jnp.where(count >= max(rank // 10, 1), jnp.clip(threshold, 0, previous), previous)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ImprovedCrossEntropy(_Adaptive):
    """``CrossEntropy`` that fits all points of each batch, with the weights Φ(-g / σ) φ / q.

    A fresh batch from the fit to the exact indicator gives the estimate. The smoothed indicator is that of ``SIS``.

    Args:
        family: As for ``CrossEntropy``, as are ``samples``, ``max_levels`` and ``check_modes``.
        weight_cov: Each level lowers σ until its weights have this COV, or further if the misfit of q alone
            accounts for most of that.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> bool(ruq.estimate(jax.random.key(0), problem, ruq.ImprovedCrossEntropy()).ok)
        True
    """

    family: Family = GaussianMixture()
    weight_cov: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self.weight_cov, "weight_cov")

    @property
    def _least_progress(self) -> float:
        return min(math.log1p(self.weight_cov**2), math.log(2))

    def _first_place(self) -> Temperature:
        return Temperature.start()

    def _threshold_and_power(self, place: Temperature) -> tuple[Array, Array]:
        return 1 / place.sharpness, place.power

    def _next_target(self, place: Temperature, values: Values, log_ratio: Array) -> _NextTarget:
        size = log_ratio.size
        wanted = size / (1 + self.weight_cov**2)
        # A family that cannot match the target spends the whole COV on standing still, so a step is always allowed.
        present = effective_size(tempering.log_target(values, place) + log_ratio)
        allowed = jnp.maximum(jnp.minimum(wanted, present * math.exp(-self._least_progress)), 1)
        after = advance_failure_first(values, place, log_ratio, jnp.sqrt(size / allowed - 1))
        return _NextTarget(
            after, tempering.log_target(values, after) + log_ratio, tempering.at_end(values, after)
        )
