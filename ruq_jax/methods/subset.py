"""Subset simulation, and BUS: subset simulation that passes through the posterior on its way to failure."""

import dataclasses
import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.checks.checked_method import CheckedMethod
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import repeat, split_key, when
from ruq_jax.driver.method import Outcome, Request, Weighted, first_status
from ruq_jax.markov.chains import FIRST_SCALE, Chains, Kernel, States, run_chains
from ruq_jax.markov.genealogy import Genealogy
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Shapes, Values
from ruq_jax.results.result import Level
from ruq_jax.results.status import Status
from ruq_jax.search.margin_scales import rescale_at
from ruq_jax.tree import require_count, require_fraction, select
from ruq_kernels import draws
from ruq_kernels.quantiles import kth_smallest, spread_over

_MOST_IDLE_LEVELS = 10
# Candidates show a region in proportion to its chance of stepping back into the subset, taken to exceed this.
_LEAST_RETURN_CHANCE = 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class SubsetSimulation(CheckedMethod):
    """Write Pf as a product of larger conditional probabilities, each estimated from Markov chains.

        Pf = P(g ≤ b₁) P(g ≤ b₂ | g ≤ b₁) ⋯ P(g ≤ 0 | g ≤ bₘ)

    Each threshold bⱼ is the ``p0`` quantile of g among the states of its level. The chains move by adaptive
    conditional sampling. The COV counts the correlation within and between levels. A problem with observations
    is solved as by ``BUS()``.

    Source: Au and Beck (2001), "Estimation of small failure probabilities in high dimensions by subset
    simulation", Probabilistic Engineering Mechanics 16(4), 263-277.

    Args:
        samples: The states of each level, rounded up to whole chains of ``round(1 / p0)`` states.
        p0: The conditional probability of each level.
        max_levels: The most levels.
        check_modes: Whether to search afterwards for failure modes that the run has missed, and correct Pf for them.
            By default it does wherever the problem allows.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.SubsetSimulation(samples=1000))
        >>> int(result.levels)
        3
    """

    samples: int = 1000
    p0: float = 0.1
    max_levels: int = 120

    def __post_init__(self) -> None:
        super().__post_init__()
        require_fraction(self.p0, "p0")
        fewest = math.ceil(2 / min(self.p0, 1 - self.p0) - 1e-9)
        require_count(self.samples, f"With p0={self.p0}, samples", fewest)
        require_count(self.max_levels, "max_levels")

    def _log_c(self) -> float:
        return math.inf

    def run_unchecked(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        steps = max(round(1 / self.p0), 2)
        chain_count = math.ceil(self.samples / steps)
        rank = min(round(self.p0 * steps * chain_count), steps * chain_count - 1)

        def level(
            key: Array, state: _SubsetState, counts: CallCounts
        ) -> tuple[_SubsetState, CallCounts, Level]:
            chain_key, seed_key, auxiliary_key = split_key(key, 3)
            kernel = _kernel(state, counts.levels)
            seen = integrand.replace(margin_scales=state.margin_scales)
            chains, counts = run_chains(chain_key, seen, kernel, state.seeds, state.scale, steps, counts)
            following, record = _next_subset(seed_key, auxiliary_key, state, chains, rank)
            return *_with_posterior_scales(integrand, state, following, counts), record

        log_peak = integrand.log_peak
        start = _before_first_subset(
            integrand.shapes, steps, chain_count, self._log_c() + log_peak, request.keep_samples
        )
        state, counts, history = repeat(
            level,
            key,
            start._replace(margin_scales=integrand.margin_scales),
            integrand.new_counts(),
            limit=self.max_levels,
            name="subset levels",
            are_levels=True,
            keep_history=request.keep_history,
            estimate=lambda state: (state.log_pf, state.genealogy.cov),
        )
        return _outcome(state, log_peak)._replace(history=history), counts


@dataclasses.dataclass(frozen=True, kw_only=True)
class BUS(SubsetSimulation):
    """Bayesian updating with subset simulation.

    For a uniform p, the prior restricted to p ≤ c L(x) is the posterior, provided that c L ≤ 1. The subsets close
    in on the inequality data, then on that event, and then on failure in the posterior. ``details`` has ``log_c``
    and ``evidence_cov``.

    Source: Straub, "Reliability updating with measurements in spatially distributed systems using stochastic
    simulation", Eq. 12.

    Args:
        samples: As for ``SubsetSimulation``, as are ``p0``, ``max_levels`` and ``check_modes``.
        c: The constant, for an L that includes the constant factors of measurements. It defaults to one over the
            largest likelihood seen, and is lowered to that if it proves too large.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem.observe(ruq.Measurement("u[1]", value=1, std=1))
        >>> sorted(ruq.estimate(jax.random.key(0), problem, ruq.BUS(check_modes=False)).details)
        ['evidence_cov', 'log_c']
    """

    c: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.c is not None and not (isinstance(self.c, numbers.Real) and 0 < float(self.c) < math.inf):
            raise ValueError(f"c must be a positive number, at most 1 / max L, or None, but is {self.c!r}.")

    def _log_c(self) -> float:
        return math.inf if self.c is None else math.log(self.c)


class _Data(NamedTuple):
    """The way to the posterior. The subset is ``violation ≤ slack`` and ``ln p - ln L ≤ limit``."""

    slack: Array
    limit: Array
    log_c: Array
    inequalities_met: Array
    absorbed: Array
    log_mass: Array
    log_evidence: Array
    genealogy: Genealogy


class _SubsetState(NamedTuple):
    """Only the seeds of the next level are carried. ``log_mass`` is ln P(g ≤ threshold | data)."""

    seeds: States
    scale: Array
    threshold: Array
    log_mass: Array
    log_pf: Array
    arrived: Array
    idle_levels: Array
    done: Array
    genealogy: Genealogy
    data: _Data | None
    failure_samples: Weighted | None
    posterior_samples: Weighted | None
    margin_scales: Array | None = None


@stage
def _before_first_subset(
    shapes: Shapes, steps: int, chain_count: int, log_c: Any, keep_samples: bool
) -> _SubsetState:
    zero = jnp.zeros(())
    no = jnp.asarray(False)
    genealogy = Genealogy.start(chain_count)
    data = _Data(
        slack=zero + jnp.inf,
        limit=zero + jnp.inf,
        log_c=zero + log_c,
        inequalities_met=jnp.asarray(not shapes.has_inequality),
        absorbed=no,
        log_mass=zero,
        log_evidence=zero + jnp.nan,
        genealogy=genealogy,
    )
    size = steps * chain_count
    samples = (
        Weighted(jnp.zeros((shapes.dim, size)), jnp.full(size, -jnp.inf, float)) if keep_samples else None
    )
    return _SubsetState(
        seeds=States.placeholder(shapes, chain_count),
        scale=zero + FIRST_SCALE,
        threshold=zero + jnp.inf,
        log_mass=zero,
        log_pf=zero + jnp.nan,
        arrived=no,
        idle_levels=jnp.int32(0),
        done=no,
        genealogy=genealogy,
        data=data if shapes.has_data else None,
        failure_samples=samples,
        posterior_samples=samples if shapes.has_data else None,
    )


class _Subset(NamedTuple):
    """The chains' target: the subset's density over the prior, with p integrated out."""

    threshold: Array
    data: _Data | None

    def __call__(self, values: Values) -> Array:
        inside = values.g <= self.threshold
        if self.data is None:
            return inside
        if values.violation is not None:
            inside &= values.violation <= self.data.slack
        if values.log_likelihood is None:
            return inside
        limit = self.data.limit
        capped = jnp.where(jnp.isinf(limit), 0, jnp.minimum(values.log_likelihood + limit, 0))
        return jnp.where(inside, jnp.where(self.data.absorbed, values.log_likelihood, capped), -jnp.inf)


@stage
def _kernel(state: _SubsetState, level: Array) -> Kernel:
    log_mass = state.log_mass + (0 if state.data is None else state.data.log_mass)
    log_ratio = jnp.minimum(log_mass - math.log(_LEAST_RETURN_CHANCE), 0)
    return Kernel(_Subset(state.threshold, state.data), from_prior=level == 1, log_ratio=log_ratio)


class _Cut(NamedTuple):
    """The next subset, ``score ≤ limit``: which states are in it, ln of its share, and ln of the share at the goal."""

    limit: Array
    survives: Array
    log_share: Array
    log_goal_share: Array
    arrived: Array
    idle_levels: Array


def _cut(score: Array, goal: Array | float, rank: int, idle_levels: Array) -> _Cut:
    """Keep what lies strictly below the score of rank + 1, which is unbiased also under ties.

    Where that would leave few, the tied points stay too. On a plateau all stay, and the levels spent there count
    as trials of the level that at last finds a way down.
    """

    def count(limit: Array | float) -> Array:
        return jnp.sum(score <= limit, dtype=jnp.int32)

    quantile = kth_smallest(score.ravel(), rank + 1)
    just_below = jnp.nextafter(quantile, -jnp.inf)
    # Subnormal numbers compare as zero, so the number just below zero would be zero itself.
    just_below = jnp.where(quantile == 0, -jnp.finfo(score.dtype).tiny, just_below)
    below = count(just_below)
    through = count(quantile)
    at_goal = count(goal)
    keeps_ties = (below == 0) | ((2 * below < rank) & (through < score.size))
    kept = jnp.where(keeps_ties, through, below)
    arrived = at_goal >= jnp.minimum(kept, rank)
    limit = jnp.where(arrived, goal, jnp.where(keeps_ties, quantile, just_below))
    on_plateau = ~arrived & (kept == score.size)
    trials = score.size * jnp.where(on_plateau, 1, idle_levels + 1).astype(score.dtype)
    shares = jnp.log(jnp.stack([jnp.where(arrived, at_goal, kept), at_goal]).astype(score.dtype) / trials)
    return _Cut(
        limit, score <= limit, shares[0], shares[1], arrived, jnp.where(on_plateau, idle_levels + 1, 0)
    )


def _cut_with_data(
    key: Array, values: Values, data: _Data, rank: int, idle_levels: Array
) -> tuple[_Data, _Cut]:
    """Cut by the first score that has not met its goal: the violation, ln p - ln L, or g."""
    score = values.g
    goal = jnp.zeros(())
    log_c = data.log_c
    for_likelihood = data.inequalities_met & ~data.absorbed
    if values.log_likelihood is not None:
        log_c = jnp.where(for_likelihood, jnp.minimum(log_c, -jnp.max(values.log_likelihood)), log_c)
        # The chains leave p out. Given the point it is uniform up to 1, or up to the subset's limit.
        ceiling = jnp.minimum(-values.log_likelihood, data.limit)
        score = jnp.where(for_likelihood, ceiling + jnp.log(draws.uniform(key, score.shape)), score)
        goal = jnp.where(for_likelihood, jnp.minimum(log_c, jnp.finfo(score.dtype).max), goal)
    if values.violation is not None:
        score = jnp.where(data.inequalities_met, score, values.violation)
    cut = _cut(score, goal, rank, idle_levels)
    absorbed = cut.arrived & (for_likelihood | (values.log_likelihood is None))
    unfinished = jnp.where(jnp.any(values.log_data > -jnp.inf), jnp.nan, -jnp.inf)
    advanced = _Data(
        slack=jnp.where(data.inequalities_met, data.slack, cut.limit),
        limit=jnp.where(for_likelihood, cut.limit, data.limit),
        log_c=log_c,
        inequalities_met=data.inequalities_met | cut.arrived,
        absorbed=absorbed,
        log_mass=data.log_mass + cut.log_share,
        log_evidence=jnp.where(absorbed, data.log_mass + cut.log_share - goal, unfinished),
        genealogy=data.genealogy.record(cut.survives),
    )
    return select(data.absorbed, data, advanced), cut


@stage
def _next_subset(
    seed_key: Array, auxiliary_key: Array, state: _SubsetState, chains: Chains, rank: int
) -> tuple[_SubsetState, Level]:
    """Choose the next threshold, and the seeds among the states within it."""
    values = chains.states.values
    data = state.data
    in_posterior = jnp.asarray(True) if data is None else data.absorbed
    if data is None:
        cut = _cut(values.g, 0.0, rank, state.idle_levels)
    else:
        data, cut = _cut_with_data(auxiliary_key, values, data, rank, state.idle_levels)
    step, chain = spread_over(cut.survives, draws.uniform(seed_key), values.g.shape[1])
    arrived = in_posterior & cut.arrived
    following = state._replace(
        seeds=jax.tree.map(lambda leaf: jnp.moveaxis(leaf[step, ..., chain], 0, -1), chains.states),
        scale=chains.scale,
        threshold=jnp.where(in_posterior, cut.limit, jnp.inf),
        log_mass=state.log_mass + jnp.where(in_posterior, cut.log_share, 0),
        log_pf=jnp.where(in_posterior, state.log_mass + cut.log_goal_share, jnp.nan),
        arrived=arrived,
        idle_levels=cut.idle_levels,
        done=arrived | (cut.idle_levels >= _MOST_IDLE_LEVELS),
        genealogy=state.genealogy.record(cut.survives, in_posterior).descend(chain),
        data=data and data._replace(genealogy=data.genealogy.descend(chain)),
    )
    sample = chains.sample()
    record = Level(sample.points, sample.values.g, following.threshold, in_posterior.astype(float))
    return _with_samples(following, sample, in_posterior, jnp.isinf(state.threshold)), record


def _with_posterior_scales(
    integrand: Integrand, old: _SubsetState, new: _SubsetState, counts: CallCounts
) -> tuple[_SubsetState, CallCounts]:
    """Data change the sizes of a system's margins, so these are scaled anew once the seeds follow the posterior."""
    if new.margin_scales is None or new.data is None:
        return new, counts
    points, values = new.seeds
    rescale = functools.partial(rescale_at, integrand, points)
    (scales, g), counts = when(
        _enters_posterior(old.data, new.data), rescale, (new.margin_scales, values.g), counts
    )
    return new._replace(margin_scales=scales, seeds=States(points, values._replace(g=g))), counts


@stage
def _enters_posterior(old: Any, new: _Data) -> Array:
    return new.absorbed & ~old.absorbed


def _with_samples(
    state: _SubsetState, sample: States, in_posterior: Array, unrestricted: Array
) -> _SubsetState:
    if state.failure_samples is not None:
        log_weights = jnp.where(in_posterior & (sample.values.g <= 0), 0.0, -jnp.inf).astype(float)
        state = state._replace(failure_samples=Weighted(sample.points, log_weights))
    if state.posterior_samples is not None:
        equal = Weighted(sample.points, jnp.zeros(sample.values.g.shape))
        state = state._replace(
            posterior_samples=select(in_posterior & unrestricted, equal, state.posterior_samples)
        )
    return state


@stage
def _outcome(state: _SubsetState, log_peak: Array) -> Outcome:
    outcome = Outcome(
        log_pf=state.log_pf,
        cov=state.genealogy.cov,
        status=first_status(
            (~state.arrived, Status.LEVEL_LIMIT), (state.genealogy.collapsed, Status.CHAINS_COLLAPSED)
        ),
        count=state.genealogy.degrees_of_freedom,
        numerator_cov=state.genealogy.cov,
        failure_samples=state.failure_samples,
        posterior_samples=state.posterior_samples,
    )
    if (data := state.data) is None:
        return outcome
    log_c = jnp.where(jnp.isfinite(data.log_c), data.log_c - log_peak, 0)
    details = {"log_c": log_c, "evidence_cov": data.genealogy.cov}
    return outcome._replace(log_evidence=data.log_evidence, evidence_cov=data.genealogy.cov, details=details)
