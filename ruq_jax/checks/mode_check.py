"""``check_modes``: after a method has run, look for failure modes that it has missed, and correct its estimate.

1. The mode search finds the design points, without regard to what the method saw.
2. A mode is suspect if the run gave it clearly less probability than the half-space beyond its design point has.
3. A curved surface can explain that too, so one batch of importance sampling tests the suspects.
4. If it confirms one, importance sampling takes over the regions of all modes, and the run keeps the rest:

       Pf = Pf_run · (share of its failure samples outside the regions) + ∫_regions 1[g ≤ 0] L φ du / evidence

Adding only the missed modes would bias the estimate upwards: a run that loses a mode by chance has put that
probability on the others.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.checks import mode_regions
from ruq_jax.checks.mode_regions import Regions
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.unit_normals import UnitNormals
from ruq_jax.densities.whitening import NO_WHITENING, Whitening
from ruq_jax.driver.loops import split_key, when
from ruq_jax.driver.method import Outcome, Weighted, first_status
from ruq_jax.importance.accumulator import hill_index
from ruq_jax.importance.sampling import Sampled
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.result import Proposals
from ruq_jax.results.status import Status
from ruq_jax.search.mode_search import FoundModes, KnownModes, Modes, SearchBudget, find_modes
from ruq_jax.tree import select
from ruq_kernels import em, resampling
from ruq_kernels import mixture as mixtures
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import effective_size, log_mean_and_cov, log_sum, normalised, safe_divide

TARGET_COV = 0.05  # Of a correction, for a method that has no target of its own.
_TRUSTED_COV = 0.15  # A correction that ends above this rests on fewer than 50 effective points.
_GRADIENTS_BEYOND = 16  # Up to so many variables, finite differences are cheap.
_FEWEST_SEARCH_CALLS = 4000
_SEARCH_CALLS_PER_VARIABLE = 200
MODEL_BATCH = 100  # The check's batches are cut to one size, so that the model compiles once for them.
_LARGEST_PF = 0.2  # Above this the first batch of any method has seen every mode that matters.
_MOST_MODES = 16  # Beyond so many, the modes found explain nearly all far points, and hide any others.
_SAME_MODE = 1.0  # Searches that end nearer to each other than this have found one mode.
_TOLERATED_COVS = 1.5  # Two figures for a large mode agree within so many of the run's COVs,
_TOLERATED_FACTORS = (1.25, 1.5)  # but always within the first of these factors, and never beyond the second.
_IMPRECISE_COV = 0.2  # Such a run may also owe a mode to one lucky point, and then gives it far too much.
_SMALL_REST = 0.05
_FEWEST_COMPONENTS = 8  # Room for the modes that a correction may bring.
FLATTENING = 0.75  # A mode's share of the points is this power of its probability.


def _search_calls(dim: int) -> int:
    return max(_FEWEST_SEARCH_CALLS, _SEARCH_CALLS_PER_VARIABLE * dim)


def search_budget(integrand: Integrand) -> SearchBudget | None:
    """None if the search would take too many finite differences."""
    has_gradients = integrand.problem.differentiable and integrand.dim > _GRADIENTS_BEYOND
    return SearchBudget.within(
        _search_calls(integrand.dim), integrand.dim, has_gradients, same_mode=_SAME_MODE
    )


def calls_to_reserve(dim: int) -> int:
    """Those of the search, of the test, and of a short correction."""
    return tuning.SEARCH_POINTS + _search_calls(dim) + 8 * mode_regions.BATCH


class _Run(NamedTuple):
    """The parts of an ``Outcome`` that a correction changes, with the same shapes for every method."""

    log_pf: Array
    cov: Array
    status: Array
    count: Array  # type: ignore[assignment]
    numerator_cov: Array
    failure_samples: Weighted
    proposals: Proposals | None


class Evidence(NamedTuple):
    """The run's ln E[L], its COV, and the posterior's frame."""

    log_value: Array
    cov: Array
    frame: Whitening


class FoundRegions(NamedTuple):
    """The modes' regions, ln of their half-spaces' shares of the run's Pf, and whether more modes were turning up."""

    regions: Regions
    log_shares: Array
    unfinished: Array


class _Comparison(NamedTuple):
    """Two figures for each mode's probability, as logarithms of shares of the run's Pf, and where they differ."""

    log_sampled: Array
    log_expected: Array
    differs: Array


def corrected(
    key: Array,
    integrand: Integrand,
    outcome: Outcome,
    evidence: Evidence,
    target_cov: float | None,
    counts: CallCounts,
    call_limit: Any = None,
    further: Modes | None = None,
) -> tuple[Outcome, CallCounts]:
    """The outcome, corrected for any modes that it has missed.

    Args:
        key: For the search and the samples.
        integrand: The model.
        outcome: The run's, with its failure samples.
        evidence: The run's.
        target_cov: The method's, if it has one.
        counts: The calls so far.
        call_limit: The run's calls at which a correction must end. It should leave ``calls_to_reserve``.
        further: Places in the evidence's frame to treat as modes too, each with a bound of its failure integral.
    """
    search_key, test_key, sample_key, thin_key = split_key(key, 4)
    integrand = integrand.in_batches_of(MODEL_BATCH)
    run, has_estimate = _run_of(outcome._replace(posterior_samples=None, history=None, details=None))

    def search(counts: CallCounts) -> tuple[_Run, CallCounts]:
        modes, counts = find_regions(search_key, integrand, run.log_pf, evidence, counts, further)
        regions = modes.regions
        suspects, log_shares, has_suspects = _suspects(run, modes)

        def test(counts: CallCounts) -> tuple[_Run, CallCounts]:
            seen = integrand.ignoring_invalid()  # This batch enters no estimate.
            batch, counts = mode_regions.integrate(
                test_key, seen, regions, log_shares, None, counts, call_limit
            )
            final_shares, is_confirmed = _tested(run, evidence, regions, suspects, batch)
            return when(is_confirmed, lambda counts: correct(final_shares, counts), run, counts)

        def correct(log_shares: Array, counts: CallCounts) -> tuple[_Run, CallCounts]:
            found, counts = mode_regions.integrate(
                sample_key, integrand, regions, log_shares, target_cov or TARGET_COV, counts, call_limit
            )
            target = target_cov and np.asarray(target_cov, jnp.result_type(float))
            return _corrected(thin_key, run, evidence, regions, found, target), counts

        checked, counts = when(has_suspects, test, run, counts)
        return _with_too_many_modes(run, checked, modes), counts

    checked, counts = when(has_estimate, search, run, counts)
    return outcome._replace(**checked._asdict()), counts


def find_regions(
    key: Array,
    integrand: Integrand,
    log_pf: Array,
    evidence: Evidence,
    counts: CallCounts,
    further: Modes | None = None,
) -> tuple[FoundRegions, CallCounts]:
    """Search for all modes that matter beside the estimate ``log_pf``."""
    budget = search_budget(integrand)
    assert budget is not None
    known = _known(log_pf, evidence)
    found, counts = find_modes(key, integrand, budget, known, np.int32(_search_calls(integrand.dim)), counts)
    return _as_regions(known, found, further), counts


@stage
def _as_regions(known: KnownModes, found: FoundModes, further: Modes | None) -> FoundRegions:
    modes = found.modes
    if further is not None:
        matters = further.log_masses > known.log_integral + math.log(tuning.NEGLIGIBLE_SHARE)
        further = further._replace(log_masses=jnp.where(matters, further.log_masses, -jnp.inf))
        modes = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), modes, further)
    regions = Regions(known.frame, modes.points, modes.present)
    return FoundRegions(regions, modes.log_masses - known.log_integral, found.has_more)


def evidence_of(outcome: Outcome) -> Evidence:
    """With the frame of a normal that is fitted to the posterior's samples."""
    return _as_evidence(outcome.log_evidence, outcome.evidence_cov, outcome.posterior_samples)


@stage
def _as_evidence(log_value: Array, cov: Array, samples: Weighted | None) -> Evidence:
    frame = NO_WHITENING
    if samples is not None:
        moments = em.moments(samples.points, normalised(samples.log_weights)[None])
        frame = Whitening.of_normal(moments.means[0], moments.covariances[0])
    return Evidence(jnp.asarray(log_value, float), jnp.asarray(cov, float), frame)


def is_checkable(log_pf: Array) -> Array:
    """A run without an estimate has a status that tells why."""
    return jnp.isfinite(log_pf) & (log_pf < math.log(_LARGEST_PF))


@stage
def _run_of(outcome: Outcome) -> tuple[_Run, Array]:
    """Also says whether there is an estimate to check."""
    assert outcome.failure_samples is not None
    proposals = outcome.proposals
    run = _Run(
        log_pf=outcome.log_pf,
        cov=outcome.cov,
        status=outcome.status,
        count=jnp.asarray(outcome.count, float),
        numerator_cov=jnp.asarray(outcome.numerator_cov, float),
        failure_samples=outcome.failure_samples,
        proposals=proposals
        and proposals._replace(failure=mixtures.with_slots(proposals.failure, _FEWEST_COMPONENTS)),
    )
    return run, is_checkable(run.log_pf)


@stage
def _known(log_pf: Array, evidence: Evidence) -> KnownModes:
    """No density and no mode, so that the search returns every mode that matters."""
    return KnownModes(log_pf + evidence.log_value, evidence.log_value, evidence.frame)


@stage
def _suspects(run: _Run, modes: FoundRegions) -> tuple[_Comparison, Array, Array]:
    """The run's comparison with the half-spaces, the shares of a batch to test it, and whether that is needed."""
    regions = modes.regions
    samples = run.failure_samples
    log_sampled = log_sum(regions.log_weights_within(samples)) - log_sum(samples.log_weights)
    is_suspect = regions.present & _differs(run, log_sampled, modes.log_shares, 0.0)
    suspects = _Comparison(log_sampled, modes.log_shares, is_suspect)
    log_shares = jnp.where(is_suspect, jnp.maximum(log_sampled, modes.log_shares) / 2, -jnp.inf)
    return suspects, log_shares, _matters(run, suspects)


def _differs(run: _Run, log_sampled: Array, log_expected: Array, expected_cov: Array | float) -> Array:
    """Whether the two differ by more than the run's error, and more than the expected value's, can explain."""
    least, most = map(math.log, _TOLERATED_FACTORS)
    # The run estimates a small mode from few of its points.
    widening = jnp.exp(-jnp.minimum(jnp.maximum(log_sampled, log_expected), 0) / 2)
    log_factor = jnp.maximum(widening * jnp.minimum(_TOLERATED_COVS * run.cov, most), least)
    # A run that integrates along lines is more precise than its samples, whose own noise must not count against it.
    sample_cov = jnp.sqrt(jnp.maximum(1 / effective_size(run.failure_samples.log_weights) - run.cov**2, 0))
    log_factor = jnp.maximum(log_factor, jnp.hypot(2 * expected_cov, 3 * widening * sample_cov))
    has_too_little = log_sampled < log_expected - log_factor
    has_too_much = log_sampled > log_expected + log_factor
    return has_too_little | (has_too_much & (run.cov > _IMPRECISE_COV))


def _matters(run: _Run, comparison: _Comparison) -> Array:
    """Whether the differences add up to half the run's standard error, or to 4 % of Pf."""
    gaps = jnp.abs(jnp.exp(comparison.log_expected) - jnp.exp(comparison.log_sampled))
    return jnp.sum(jnp.where(comparison.differs, gaps, 0)) > jnp.fmin(run.cov / 2, 0.04)


@stage
def _tested(
    run: _Run, evidence: Evidence, regions: Regions, suspects: _Comparison, batch: Sampled
) -> tuple[Array, Array]:
    """The modes' shares of the points for a correction, and whether the batch calls for one."""
    log_integrals, covs = log_mean_and_cov(regions.log_weights_within(mode_regions.first_batch(batch)))
    log_expected = log_integrals - evidence.log_value - run.log_pf
    is_confirmed = suspects.differs & _differs(run, suspects.log_sampled, log_expected, covs)
    log_sizes = jnp.where(is_confirmed, log_expected, jnp.maximum(suspects.log_sampled, log_expected))
    # Every region gets some points, or the estimate would leave it out.
    log_sizes = jnp.maximum(log_sizes, jnp.max(log_sizes) + math.log(1e-3))
    log_shares = jnp.where(regions.present, FLATTENING * log_sizes, -jnp.inf)
    return log_shares, _matters(run, _Comparison(suspects.log_sampled, log_expected, is_confirmed))


@stage
def _corrected(
    key: Array,
    run: _Run,
    evidence: Evidence,
    regions: Regions,
    found: Sampled,
    target_cov: Any,
) -> _Run:
    points, log_weights = run.failure_samples
    log_weights += run.log_pf - log_sum(log_weights)
    log_outside = jnp.where(jnp.any(regions.members(points), axis=0), -jnp.inf, log_weights)
    log_inside = found.estimate.log_pf - evidence.log_value
    log_pf = jnp.logaddexp(log_sum(log_outside), log_inside)
    outside = jnp.exp(log_outside - log_pf)
    rest = jnp.sum(outside)

    # The rest has the run's error, and that of being estimated from a part of its samples.
    rest_variance = (rest * run.numerator_cov) ** 2 + jnp.sum(outside**2)
    numerator_cov = jnp.sqrt(rest_variance + ((1 - rest) * found.estimate.cov) ** 2)
    cov = jnp.hypot(numerator_cov, evidence.cov)
    # Satterthwaite's degrees of freedom, with those of the importance sampling taken as infinite.
    variance_share = jnp.fmax((rest_variance + evidence.cov**2) / cov**2, 0.01)

    batch = mode_regions.first_batch(found)
    log_batch = batch.log_weights + log_inside - log_sum(batch.log_weights)
    batch = Weighted(batch.points, jnp.where(jnp.isnan(log_batch), -jnp.inf, log_batch))
    by_region = found.sample.sums.by_component
    log_mode_shares = jnp.log(safe_divide(by_region, jnp.sum(by_region))) + log_inside - log_pf
    proposals = run.proposals
    status = first_status(
        (
            found.estimate.cov > jnp.maximum(_TRUSTED_COV, 0 if target_cov is None else target_cov),
            Status.MISSED_MODE,
        ),
        (target_cov is not None and found.estimate.status != Status.OK.value, Status.TARGET_NOT_REACHED),
        # With data, the doubt may concern the evidence, which stays the run's own.
        (evidence.frame.mean is None and (rest < _SMALL_REST) & _doubts_its_error(run.status), Status.OK),
        otherwise=run.status,
    )
    return _Run(
        log_pf=log_pf,
        cov=cov,
        status=status,
        count=run.count / variance_share**2,
        numerator_cov=numerator_cov,
        failure_samples=_merged(key, Weighted(points, log_outside), batch),
        proposals=proposals
        and proposals._replace(failure=_with_modes(proposals.failure, rest, regions, log_mode_shares)),
    )


@stage
def _with_too_many_modes(run: _Run, checked: _Run, modes: FoundRegions) -> _Run:
    """Where the search has left modes over, the run stands or falls as it is.

    A correction is no better then, since it samples only the modes found. But it can show that the run was too low.
    So can weights without a finite variance: the largest come from modes that the run's density all but misses.
    """
    has_too_many = modes.unfinished | (jnp.sum(modes.regions.present) > _MOST_MODES)
    was_too_low = checked.log_pf - run.log_pf > jnp.fmin(3 * jnp.hypot(run.cov, checked.cov), math.log(2))
    has_heavy_tail = hill_index(run.failure_samples.log_weights) > tuning.INFINITE_VARIANCE
    flagged = checked._replace(status=jnp.int32(Status.MISSED_MODE))
    return select(has_too_many, select(was_too_low | has_heavy_tail, flagged, run), checked)


def _doubts_its_error(status: Array) -> Array:
    """Such a status lapses if next to nothing of the run's own estimate is left."""
    doubts = (Status.TARGET_NOT_REACHED, Status.DEGENERATE_WEIGHTS, Status.CHAINS_COLLAPSED)
    return jnp.isin(status, np.array([doubt.value for doubt in doubts]))


def _merged(key: Array, own: Weighted, added: Weighted) -> Weighted:
    """As many points as the run had, which stand for both samples."""
    points, log_weights = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), own, added)
    index, log_weights = resampling.thin(key, log_weights, len(own.log_weights))
    return Weighted(points[:, index], log_weights)


def _with_modes(mixture: Mixture, rest: Array, regions: Regions, log_shares: Array) -> Mixture:
    """The heaviest of the old components and of normals at the modes, so that derivatives and warm starts see those."""
    means = regions.frame.place(regions.modes).T
    normal = UnitNormals(regions.modes[:, :1], jnp.zeros(1), regions.frame).as_mixture()
    count = len(mixture.log_weights)
    both = mixtures.blend((rest, mixture), (1.0, normal._replace(log_weights=log_shares, means=means)))
    kept = jnp.argsort(-both.log_weights)[:count]
    shapes = jnp.minimum(kept, count)  # The modes share the last pair of factors.
    log_weights = both.log_weights[kept]
    return Mixture(
        log_weights - log_sum(log_weights),
        both.means[kept],
        both.factors[shapes],
        both.inverse_factors[shapes],
    )
