"""``exceedance``: find where a quantity is large, and sample all levels of its upper tail at once."""

import math
import warnings
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array

from ruq_jax.compilation.options import library_settings
from ruq_jax.compilation.runs import Runs, runs_under_transformation
from ruq_jax.compilation.stages import stage
from ruq_jax.derivatives.rule import is_differentiated
from ruq_jax.driver.method import Outcome
from ruq_jax.driver.progress import progress_line
from ruq_jax.estimate import error_terms
from ruq_jax.methods.auto import Auto
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand, physical_rows
from ruq_jax.problem.observations import Quantity
from ruq_jax.problem.problem import Problem
from ruq_jax.request_checks import check_request
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.solvers.black_box import failure_note, interruptible
from ruq_jax.studies.tails.anchors import (
    Anchor,
    AnchorSearch,
    finite_quantiles,
    is_hopeless,
    just_above,
    stream,
)
from ruq_jax.studies.tails.curve import Exceedance
from ruq_jax.studies.tails.derivatives import Derivatives
from ruq_jax.studies.tails.level_problem import LevelProblem, Peak
from ruq_jax.studies.tails.paths import as_floats
from ruq_jax.studies.tails.sampling import LEVELS, AtEveryLevel, Sample, sample_at_levels
from ruq_jax.surrogates.model import Surrogate
from ruq_jax.tree import frozen, require_count, require_fraction

_FEWEST_CALLS = 20_000
_SMALLEST_PROBABILITY = 1e-30
# The curve goes on to this share of down_to, so that an error in its levels does not cut it short.
_OVERRUN = 0.5
_TOP_BETA = -2.0
_MOST_SAMPLES = 3
_POOR_VARIANCE = 60.0  # COV² times the points. It is 3 to 20 where the anchors have found all regions.
_OVER_ONE_LEVEL = 4.0  # The variance of a density for many levels, over that of one for a single level.
_DISAGREEMENT = 5.0  # Standard errors between an anchor and the curve.
_STREAM_OF_SAMPLES, _STREAM_OF_DERIVATIVES = 2**30, 2**30 + 1


def exceedance(
    key: Array,
    problem: Problem,
    quantity: Quantity,
    *,
    down_to: float = 1e-6,
    target_cov: float = 0.05,
    peak: Peak | None = None,
    max_calls: int = 1_000_000,
    progress: bool | None = None,
) -> Exceedance:
    """Estimate the whole upper tail of a quantity Y, given the problem's observations.

        P(Y > y) = ∫ 1[Y(u) > y] L(u) φ(u) du / ∫ L(u) φ(u) du,    for every y down to the probability ``down_to``

    ``Auto`` finds the regions where Y is large, at one level in every three decades. One importance sample along
    the paths to those regions then serves all levels. The problem's own limit state plays no part.

    The curve has ``probability(level)``, ``quantile(probability)`` and ``tail_mean(probability)``, the intervals
    ``interval(level)`` and ``quantile_interval(probability)``, and ``ok``, ``message`` and ``calls``. Under ``grad``
    its quantiles and probabilities have derivatives, each for the cost of one more estimate. The function runs on
    the host, so it cannot be called under ``jit`` or ``vmap``.

    Args:
        key: A JAX random key. The same key gives the same curve.
        problem: The inputs, the model and the observations.
        quantity: The name of an input or a response, or a function of the point. For a lower tail, negate it.
        down_to: The smallest probability of interest.
        target_cov: The coefficient of variation to reach, of the probability at every level.
        peak: For a quantity that is a time history, with time on its last axis: ``"absolute"`` takes its largest
            size as Y, and ``"upper"`` its largest value. That needs far fewer calls than a maximum of your own.
        max_calls: The most model calls. Each estimate by ``Auto`` may take a fifth of them.
        progress: Shows or hides a line with the stage and the calls. By default it appears on long work in a
            terminal or a notebook.

    Example:
        >>> problem = ruq.catalog.get("linear_2").problem
        >>> curve = ruq.exceedance(jax.random.key(0), problem, "u[0]", down_to=1e-3)
        >>> print(f"{curve.quantile(1e-3):.1f}, {curve.probability(2.0):.2f}", curve.ok)
        3.1, 0.02 True
    """
    _check_settings(down_to, target_cov, max_calls)
    # What is no Problem goes on to the check, which says so.
    asked = LevelProblem(problem, quantity, peak) if isinstance(problem, Problem) else problem
    at_zero = check_request(key, asked, Auto())
    assert isinstance(at_zero, LevelProblem)
    with (
        interruptible(problem.model),
        library_settings(),
        _one_run(key, at_zero).entered(),
        progress_line(progress),
    ):
        search = AnchorSearch(key, frozen(at_zero), _OVERRUN * down_to, max_calls)
        is_complete = search.reach(down_to)
        sample = _sample(key, search, down_to, target_cov)
        found = _findings(search, sample)
    curve = Exceedance(
        **found,
        quantity=_name_of(quantity),
        peak=peak,
        input_names=tuple(problem.inputs.names),
        down_to=float(down_to),
        target_cov=float(target_cov),
        max_calls=int(max_calls),
        status=_status(search, sample, found["invalid_calls"], is_complete, down_to).value,
        observation_count=len(problem.observations),
        on_surrogate=isinstance(problem.model, Surrogate),
        key_data=np.asarray(jax.random.key_data(key)),
    )
    if not curve.ok or curve.conflicts:
        note = "" if curve.ok else failure_note(problem.model, np.array(curve.invalid_calls))
        warnings.warn(curve.message + note, EstimateWarning, stacklevel=2)
    if is_differentiated(at_zero, at_zero.revision.tracers):
        method = Auto(target_cov=target_cov, max_calls=search.calls_for_each)
        return curve.replace(
            derivatives=Derivatives(jax.random.fold_in(key, _STREAM_OF_DERIVATIVES), at_zero, method)
        )
    return curve


def _check_settings(down_to: Any, target_cov: Any, max_calls: Any) -> None:
    require_fraction(down_to, "down_to")
    if not _SMALLEST_PROBABILITY <= down_to <= 0.1:
        raise ValueError(
            f"down_to must be a probability from {_SMALLEST_PROBABILITY:g} to 0.1, but is {down_to:g}."
        )
    require_fraction(target_cov, "target_cov")
    require_count(max_calls, "max_calls", _FEWEST_CALLS)
    if max_calls > 2**30:
        raise ValueError(f"max_calls must be at most {2**30:,}, but is {max_calls:,}.")


def _one_run(key: Array, problem: Problem) -> Runs:
    """Under ``grad`` the numbers are still known, so that the search can go on from Python."""
    runs = runs_under_transformation(key, problem, problem.revision.tracers)
    if runs is None or runs.is_batch:
        raise TypeError(
            "exceedance cannot be called under jit or vmap. Call it from ordinary Python, or under grad."
        )
    return runs


def _name_of(quantity: Quantity) -> str:
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "<lambda>")
    return "quantity" if name == "<lambda>" else name


def _sample(key: Array, search: AnchorSearch, down_to: float, target_cov: float) -> Sample:
    """From the frozen density. A first sample may show a level that it serves poorly, or that its levels end too early.

    Then a new one starts, after another anchor or with better levels.
    """
    probabilities = scipy.special.ndtr(-np.linspace(_TOP_BETA, -scipy.special.ndtri(search.lowest), LEVELS))
    guide = search.pilot
    for attempt in range(_MOST_SAMPLES):
        may_repeat = attempt + 1 < _MOST_SAMPLES and search.may_go_on()
        call_limit = search.max_calls - search.calls + int(search.counts.calls)
        rule = AtEveryLevel.of(target_cov, call_limit, _poor_variance(search) if may_repeat else math.inf)
        sample, search.counts = sample_at_levels(
            stream(key, _STREAM_OF_SAMPLES, attempt),
            search.integrand,
            search.density,
            finite_quantiles(guide, probabilities),
            rule,
            search.counts,
        )
        if not (may_repeat and search.may_go_on()) or (_reaches(sample, down_to) and not sample.gave_up):
            break
        if sample.gave_up:
            search.add(float(sample.levels[np.argmax(sample.estimate.cov)]))
        guide = sample.values
    return sample


def _poor_variance(search: AnchorSearch) -> float:
    """Where ``Auto``'s own densities have a large variance, another of them would not help."""
    own = [float(anchor.result.cov) ** 2 * int(anchor.result.calls) for anchor in search.used]
    return max([_POOR_VARIANCE, *(_OVER_ONE_LEVEL * variance for variance in own)])


def _reaches(sample: Sample, down_to: float) -> bool:
    """Whether the levels at which the error is known go as far as this probability."""
    return not sample.levels[-1] < sample.values.quantile(down_to) < math.inf


def _findings(search: AnchorSearch, sample: Sample) -> dict[str, Any]:
    """The fields of the curve that the anchors and the sample give."""
    results = [anchor.result for anchor in search.anchors]
    integrand, counts, estimate = search.integrand, search.counts, sample.estimate
    log_evidence = float(estimate.log_evidence[0] + integrand.log_peak) if integrand.shapes.has_data else 0.0
    return {
        "sample": sample.values,
        "levels": sample.levels,
        "cov": np.asarray(estimate.cov, np.float64),
        "degrees_of_freedom": np.asarray(estimate.degrees_of_freedom, np.float64),
        "is_bounded": _is_bounded(search.anchors, sample),
        "calls": search.calls,
        "gradient_calls": int(counts.gradient_calls) + sum(int(result.gradient_calls) for result in results),
        "invalid_calls": int(counts.invalid_calls) + sum(int(result.invalid_calls) for result in results),
        **_invalid_region(search, log_evidence),
        "log_evidence": log_evidence,
        "conflicts": tuple(results[0].conflicts),
    }


def _invalid_region(search: AnchorSearch, log_evidence: float) -> dict[str, Any]:
    """A point where the model failed, and the most probability that such points can have."""
    integrand, counts = search.integrand, search.counts
    found: list[tuple[Any, Any]] = [
        (anchor.result.invalid_point, anchor.result.error_terms)
        for anchor in search.anchors
        if anchor.result.invalid_calls
    ]
    if counts.invalid_calls:
        outcome = Outcome(as_floats(0), as_floats(0), log_evidence=as_floats(log_evidence))
        terms = stage(error_terms)(
            integrand.shapes, outcome, counts, integrand.log_peak, integrand.likelihood_is_bounded
        )
        found.append((_invalid_point(integrand, counts), terms))
    log_share = max((float(terms.log_invalid_share) for _, terms in found), default=-math.inf)
    return {"invalid_point": found[-1][0] if found else None, "invalid_share": math.exp(min(log_share, 0))}


def _invalid_point(integrand: Integrand, counts: CallCounts) -> dict[str, np.ndarray]:
    inputs = integrand.problem.inputs
    values = physical_rows(integrand.problem.without_functions(), as_floats(counts.invalid_point)[:, None])
    return {name: np.asarray(values[name])[0] for name in inputs.names if inputs.variables[name].dim}


def _is_bounded(anchors: list[Anchor], sample: Sample) -> bool:
    """Whether neither the sample nor a search just above the last level has found anything beyond it."""
    last = sample.levels[-1]
    has_searched = any(anchor.pf == 0 and anchor.level == just_above(last) for anchor in anchors)
    return bool(has_searched and sample.values.above(last) == 0)


def _status(
    search: AnchorSearch, sample: Sample, invalid_calls: int, is_complete: bool, down_to: float
) -> Status:
    """The first cause for doubt."""
    of_anchors = {Status(int(anchor.result.status)) for anchor in search.used}
    of_sample = set(map(Status, sample.estimate.status.tolist()))
    causes = (
        (invalid_calls > 0, Status.INVALID_MODEL_OUTPUT),
        (not len(sample.values.values), Status.IMPOSSIBLE_DATA),
        (any(is_hopeless(anchor.result) for anchor in search.anchors), Status.DEGENERATE_WEIGHTS),
        (Status.DEGENERATE_WEIGHTS in of_sample, Status.DEGENERATE_WEIGHTS),
        *((True, status) for status in sorted(of_anchors - {Status.OK, Status.TARGET_NOT_REACHED})),
        (any(anchor.planes and not anchor.planes.is_complete for anchor in search.used), Status.MISSED_MODE),
        (any(_disagrees(anchor, sample) for anchor in search.used), Status.MISSED_MODE),
        (not (is_complete and _reaches(sample, down_to)), Status.LEVEL_LIMIT),
        (Status.TARGET_NOT_REACHED in of_sample, Status.TARGET_NOT_REACHED),
    )
    return next((status for holds, status in causes if holds), Status.OK)


def _disagrees(anchor: Anchor, sample: Sample) -> bool:
    """Whether the curve is too far below the anchor's own estimate, which is independent of it."""
    if anchor.level > sample.levels[-1]:
        return False
    cov = math.hypot(np.interp(anchor.level, sample.levels, sample.estimate.cov), float(anchor.result.cov))
    return bool(sample.values.at_least(anchor.level) < anchor.pf * math.exp(-_DISAGREEMENT * cov))
