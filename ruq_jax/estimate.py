"""``estimate``: check the request, run the method, and turn its outcome into a ``Result``."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.checks.data_check import calls_for_check, check_data
from ruq_jax.checks.memory_check import require_room
from ruq_jax.compilation.calls import is_plain
from ruq_jax.compilation.dry_run import with_dry_runs
from ruq_jax.compilation.options import is_staging, library_settings
from ruq_jax.compilation.runs import Runs, current_runs, runs_under_transformation
from ruq_jax.compilation.stages import stage, traced
from ruq_jax.derivatives.rule import is_differentiated, with_derivatives
from ruq_jax.driver.loops import run_key
from ruq_jax.driver.method import Method, Outcome, Request, Weighted, first_status
from ruq_jax.driver.progress import progress_line
from ruq_jax.methods.auto import Auto
from ruq_jax.methods.small_budgets import as_result_of, check_sampling_budget
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand, physical_rows
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.values import Shapes
from ruq_jax.request_checks import check_request, choose_method, for_surface
from ruq_jax.results.crashes import CRASH_TABLE, dependence_message
from ruq_jax.results.failure_modes import MOST_VALUES_SHOWN, SCALES
from ruq_jax.results.intervals import ErrorTerms, IntervalKind
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Result, Samples
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.search.margin_scales import with_scaled_margins
from ruq_jax.solvers.black_box import BlackBox, failure_note, interruptible
from ruq_jax.surrogates.extrapolation import with_extrapolation_check
from ruq_jax.surrogates.model import Surrogate
from ruq_jax.tree import frozen, is_traced
from ruq_kernels.weights import log_sum

_MOST_VARIABLES_IN_SPARE_SAMPLES = 256  # They then take 8 MB a run in float32, and a run holds two copies.
DEFAULT_METHOD: Method = Auto()
# At this COV the 95 % interval spans two orders of magnitude, and a few samples decide both of its ends.
LARGEST_MEANINGFUL_COV = 1.5
DEFERRED = -1


def estimate(
    key: Array,
    problem: Problem,
    method: Method = DEFAULT_METHOD,
    warm_start: Result | None = None,
    *,
    keep_samples: bool = False,
    keep_history: bool = False,
    progress: bool | None = None,
) -> Result:
    """Estimate the failure probability of a problem, given its observations.

        Pf = ∫ 1[g(u) ≤ 0] L(u) φ(u) du / ∫ L(u) φ(u) du

    The function is pure, and works under ``jit``, ``vmap`` and ``grad``. Outside ``jit`` it compiles only what is
    new, sees the present values of whatever the problem's functions read, and stops on Ctrl-C.

    Args:
        key: A JAX random key. The same key gives the same result.
        problem: The inputs, the limit state and the observations.
        method: The estimator and its settings. For a surface of hundreds of places, the default aims at a COV of 10 %.
        warm_start: An earlier result on the same inputs, from which the method goes on.
        keep_samples: Whether to fill ``failure_samples`` and ``posterior_samples``.
        keep_history: Whether to fill ``history``.
        progress: Shows or hides a line with the stage, the calls, Pf and its COV. By default it appears on long
            work in a terminal or a notebook.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=5, std=1), "S": ruq.Normal(mean=1, std=1)})
        >>> result = ruq.estimate(jax.random.key(0), ruq.Problem(inputs, lambda x: x["R"] - x["S"]))
        >>> round(float(result.beta), 1)
        2.8
    """
    problem = check_request(key, problem, method, warm_start)
    method = for_surface(method, problem, DEFAULT_METHOD)
    is_watchable = not is_staging(key, problem, warm_start)
    chosen = choose_method(problem, method, warm_start, not is_watchable)
    require_room(run, key, problem, chosen, warm_start, keep_samples, keep_history)
    with interruptible(problem.model), progress_line(is_watchable and progress):
        result = as_result_of(method, run(key, problem, chosen, warm_start, keep_samples, keep_history))
    if not is_traced(result.status) and np.any(np.asarray(result.status) != Status.OK):
        message = result.message + failure_note(problem.model, result.invalid_calls)
        warnings.warn(message, EstimateWarning, stacklevel=2)
    warn_of_conflicts(result)
    return result


def warn_of_conflicts(result: Result) -> None:
    """Warn, at the line that called the library, of conflicting data and of crashes that depend on the state.

    If the result is not ok, the caller has warned with its message, which names the conflicts already.
    """
    if not is_traced(result.conflict_table, result.status) and result.conflicts and np.all(result.ok):
        warnings.warn(
            "\n".join(conflict.message for conflict in result.conflicts), EstimateWarning, stacklevel=3
        )
    if not is_traced(result.details) and (message := dependence_message(result.details)):
        warnings.warn(message, EstimateWarning, stacklevel=3)


def run(
    key: Array,
    problem: Problem,
    method: Method,
    warm_start: Result | None = None,
    keep_samples: bool = False,
    keep_history: bool = False,
    checks_data: bool = True,
    may_defer: bool = False,
    differentiable: bool = True,
) -> Result:
    """``estimate`` without the checks and the warnings, for a problem from ``check_request``.

    With ``may_defer`` the program leaves out rare branches, and a run that needs one has the status ``DEFERRED``.
    Unless it is ``differentiable``, the result counts as a constant under ``grad``.
    """
    check_sampling_budget(method, problem, warm_start)
    request = Request(None, bool(keep_samples), bool(keep_history), may_defer)
    seen = None
    if warm_start is not None and method.starts_from_calls:
        request = request._replace(earlier_details=warm_start.details)
    elif warm_start is not None:
        request = request._replace(warm_start=warm_start.proposals)
        seen = min(warm_start.observation_count, len(problem.observations))
    arguments = (jax.random.key_data(key), problem, method, request, seen, checks_data)
    closed_over = () if problem.revision is None else problem.revision.tracers
    if not (is_staging(key, problem, request) or closed_over):
        result, counts = _on_stages(current_runs(), *arguments)
        if jax.config.jax_debug_nans and int(counts.invalid_calls):  # type: ignore[attr-defined]
            _repeat_invalid_call(problem, counts.invalid_point)
        return result
    runs = None if needs_host(problem, method) else runs_under_transformation(arguments, closed_over)
    if runs is None or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        # Whether this program will be differentiated is not known yet. The compiler drops what it has no use for.
        differentiable = differentiable and not may_defer
        if differentiable and _has_large_samples(problem, method, request):
            return traced(_with_separate_samples)(*arguments)
        return traced(_transformed)(None, differentiable, *arguments)
    return _transformed(runs, differentiable and is_differentiated(problem, closed_over), *arguments)


def needs_host(problem: Problem, method: Method) -> bool:
    """Whether runs of this method on this problem go through the Python driver, one after another."""
    return isinstance(problem.model, BlackBox) or method.runs_on_host


def _transformed(
    runs: Runs | None,
    differentiable: bool,
    key_data: Array,
    problem: Problem,
    method: Method,
    request: Request,
    *settings: Any,
) -> Result:
    """A run on stages, or without ``runs`` in one program. It works on frozen numbers, and a rule gives derivatives."""
    keeps = request.keep_samples or (differentiable and method.derivatives_need_samples(problem))
    arguments = frozen((key_data, problem, method, request._replace(keep_samples=keeps), *settings))
    result = _run(*arguments)[0] if runs is None else jax.device_put(_on_stages(runs, *arguments)[0])
    if differentiable:
        with library_settings():
            result = with_derivatives(run_key(key_data), problem, result)
    return (
        result
        if keeps == request.keep_samples
        else result.replace(failure_samples=None, posterior_samples=None)
    )


def _has_large_samples(problem: Problem, method: Method, request: Request) -> bool:
    """Whether only a derivative would need samples, and they would take more memory than the rest of the run."""
    is_large = problem.differentiable and problem.inputs.dim > _MOST_VARIABLES_IN_SPARE_SAMPLES
    return is_large and not request.keep_samples and method.derivatives_need_samples(problem)


def _with_separate_samples(
    key_data: Array, problem: Problem, method: Method, request: Request, *settings: Any
) -> Result:
    """A second run keeps the samples for a derivative. The compiler drops an unused run, but no part of a loop."""
    result, with_samples = (
        _run(*frozen((key_data, problem, method, request._replace(keep_samples=keeps), *settings)))[0]
        for keeps in (False, True)
    )
    with library_settings():
        return with_derivatives(run_key(key_data), problem, result, with_samples=with_samples)


def _on_stages(
    runs: Runs, key_data: Array, problem: Problem, method: Method, *settings: Any
) -> tuple[Result, CallCounts]:
    work = functools.partial(_run, key_data, problem, method, *settings)
    # A dry run would call a solver, or the Python code of a user's own method, with zeros.
    allows_dry_runs = is_plain(method) and not needs_host(problem, method)
    with library_settings(), runs.entered():
        return with_dry_runs(work) if allows_dry_runs else work()


def _repeat_invalid_call(problem: Problem, u: Array) -> None:
    """Step by step and under ``jax.debug_nans``, so that JAX's error points to the line in the user's code."""
    if not isinstance(problem.model, BlackBox):
        integrand = Integrand(problem)
        with library_settings():
            x = integrand.physical(u)
        with jax.numpy_dtype_promotion("standard"):
            integrand.at_responses(problem.with_responses(x))


def _run(
    key_data: Array,
    problem: Problem,
    method: Method,
    request: Request,
    seen: int | None,
    checks_data: bool,
) -> tuple[Result, CallCounts]:
    integrand = Integrand(problem, seen)
    shapes = integrand.shapes
    kind = method.interval_kind(integrand)
    key = run_key(key_data)
    if request.warm_start is not None:
        request = request._replace(warm_start=_as_floats(request.warm_start))
    if checks_data:
        request = request._replace(check_calls=calls_for_check(problem))
    scaled = with_scaled_margins(integrand) if method.scales_margins else integrand
    on_surrogate = isinstance(problem.model, Surrogate)
    outcome, counts = method.run(
        key, scaled, request._replace(keep_samples=True) if on_surrogate else request
    )
    if on_surrogate:
        outcome = with_extrapolation_check(integrand, outcome)
    outcome = outcome._replace(log_evidence=_sum(outcome.log_evidence, integrand.log_peak))
    essentials = outcome._replace(
        proposals=None, failure_samples=None, posterior_samples=None, history=None, details=None
    )
    fields, is_sound = _summary(
        shapes, kind, essentials, counts, integrand.log_peak, integrand.likelihood_is_bounded
    )
    conflicts = None
    if shapes.has_data and checks_data:
        # The calls of a surrogate serve all limit states, and so does their budget.
        budgets = 1 if method.starts_from_calls else math.prod(shapes.elements)
        call_limit = getattr(method, "max_calls", math.inf) * budgets
        conflicts, counts = check_data(problem, integrand, counts, is_sound, call_limit)
    inputs = integrand.problem.without_functions()
    details = outcome.details or {}
    if counts.replacements is not None:
        details = details | {CRASH_TABLE: counts.replacements.table}
    if "mode_shares" in details and shapes.dim > MOST_VALUES_SHOWN:
        details = details | {SCALES: _scale_points(outcome.proposals, shapes.dim)}
    points = {name: value for name, value in details.items() if name.endswith("_points")}
    invalid_point, points = _physical(inputs, (counts.invalid_point, points))
    keeps = request.keep_samples
    result = Result(
        **fields,
        **_spent(counts),
        invalid_point=invalid_point,
        details=details | points,
        failure_samples=_samples(inputs, outcome.failure_samples)
        if keeps and outcome.failure_samples
        else None,
        posterior_samples=_samples(inputs, outcome.posterior_samples)
        if keeps and outcome.posterior_samples
        else None,
        history=outcome.history,
        method=method,
        key_data=key_data,
        proposals=outcome.proposals,
        interval_kind=kind,
        conflict_table=conflicts,
        observation_count=len(problem.observations),
        names=None if problem.revision is None else problem.revision.names,
        coordinates=None if problem.revision is None else problem.revision.coordinates,
    )
    return result, counts


@stage
def _as_floats(proposals: Proposals) -> Proposals:
    proposals = proposals._replace(elements=None, is_partial=None)
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(jnp.asarray(leaf, float)), proposals)


@stage
def _scale_points(proposals: Proposals | None, dim: int) -> Array:
    """The centre of the posterior, and a point one standard deviation above it in every coordinate."""
    if proposals is None or proposals.posterior is None:
        return jnp.stack([jnp.zeros(dim), jnp.ones(dim)])
    centre = proposals.posterior_centre()
    whitening = proposals.whitening
    return jnp.stack(
        [centre, centre + (1 if whitening is None else jnp.linalg.norm(whitening.factor, axis=1))]
    )


@stage
def _sum(first: Any, second: Any) -> Array:
    return jnp.asarray(first + second, float)


@stage
def _summary(
    shapes: Shapes,
    kind: IntervalKind,
    outcome: Outcome,
    counts: CallCounts,
    log_peak: Array,
    is_bounded: bool,
) -> tuple[dict[str, Any], Array]:
    """The result's estimate, errors and status, and whether any of its limit states is ok."""
    log_pf = jnp.broadcast_to(jnp.asarray(outcome.log_pf, float), shapes.elements)
    log_pf = jnp.where(jnp.isneginf(outcome.log_evidence), jnp.nan, log_pf)
    log_pf = jnp.where(log_pf > 0, 0, log_pf)
    status = shared_status(outcome._replace(log_pf=log_pf), counts, kind)
    if counts.deferred is not None:
        status = jnp.where(counts.deferred, DEFERRED, status)
    fields = {
        "log_pf": log_pf,
        "cov": jnp.where(jnp.isfinite(log_pf), jnp.asarray(outcome.cov, float), jnp.inf),
        "log_evidence": outcome.log_evidence,
        "status": jnp.broadcast_to(status, shapes.elements),
        "error_terms": error_terms(shapes, outcome, counts, log_peak, is_bounded),
    }
    return fields, jnp.any(status == Status.OK.value)


@stage
def _spent(counts: CallCounts) -> dict[str, Array]:
    return {
        "calls": counts.paid_calls,
        "gradient_calls": counts.gradient_calls,
        "invalid_calls": counts.invalid_calls,
        "levels": counts.levels,
    }


def shared_status(outcome: Outcome, counts: CallCounts, kind: IntervalKind) -> Array:
    """The method's own status, unless a cause that all methods share explains the run better."""
    is_ok = outcome.status == Status.OK.value
    causes = (Status.STALLED, Status.TOO_MANY_VARIABLES)
    explains_no_failure = jnp.isin(outcome.status, np.array(causes, np.int32))
    # A binomial interval is exact for any count of failures. The others rest on the COV.
    rests_on_cov = kind in ("lognormal", "ratio")
    return first_status(
        (counts.invalid_calls > 0, Status.INVALID_MODEL_OUTPUT),
        (jnp.isneginf(outcome.log_evidence), Status.IMPOSSIBLE_DATA),
        (jnp.isneginf(outcome.log_pf) & ~explains_no_failure, Status.NO_FAILURE_FOUND),
        (is_ok & jnp.isnan(outcome.log_pf), Status.DEGENERATE_WEIGHTS),
        (
            is_ok & rests_on_cov & ~(jnp.asarray(outcome.cov) <= LARGEST_MEANINGFUL_COV),
            Status.ERROR_TOO_LARGE,
        ),
        otherwise=outcome.status,
    )


def error_terms(
    shapes: Shapes, outcome: Outcome, counts: CallCounts, log_peak: Any, likelihood_is_bounded: bool
) -> ErrorTerms:
    """What the interval needs.

    The most that invalid points can weigh is their prior mass at the likelihood's peak, over the evidence. That
    mass is itself estimated, from as few as one point, so it gets a margin of three standard errors.
    """
    margin = jnp.log1p(3 / jnp.sqrt(jnp.maximum(counts.invalid_calls, 1).astype(float)))
    log_share = counts.log_invalid_mass + margin + log_peak - outcome.log_evidence
    # Invalid points that no batch could weigh might be anything.
    log_share = jnp.where(jnp.isfinite(log_share) & likelihood_is_bounded, log_share, 0)
    log_share = jnp.where(counts.invalid_calls > 0, log_share, -jnp.inf)
    terms = (outcome.count, outcome.numerator_cov, outcome.evidence_cov, log_share)
    return ErrorTerms(*(jnp.broadcast_to(jnp.asarray(term, float), shapes.elements) for term in terms))


@stage
def _physical(problem: Problem, tree: Any) -> Any:
    """The random variables' values for each array of points on a last axis. One transform serves them all."""
    inputs = problem.inputs
    arrays, structure = jax.tree.flatten(tree)
    rows = [points.reshape(-1, inputs.dim) for points in arrays]
    values = physical_rows(problem, jnp.concatenate(rows).T)
    edges = np.cumsum([0, *map(len, rows)])

    def part(points: Array, start: int, end: int) -> dict[str, Array]:
        random = {name: values[name][start:end] for name in inputs.names if inputs.variables[name].dim}
        return {name: value.reshape(points.shape[:-1] + value.shape[1:]) for name, value in random.items()}

    return jax.tree.unflatten(structure, list(map(part, arrays, edges, edges[1:])))


@stage
def _samples(problem: Problem, weighted: Weighted) -> Samples:
    points = jnp.swapaxes(weighted.points, -1, -2)
    log_total = log_sum(weighted.log_weights)[..., None]
    log_weights = weighted.log_weights - jnp.where(jnp.isfinite(log_total), log_total, 0)
    return Samples(_physical(problem, points), points, log_weights)


def are_deferred(statuses: Any) -> np.ndarray:
    """Which of a batch of runs are, from their statuses."""
    return np.any(np.reshape(statuses, (len(statuses), -1)) == DEFERRED, axis=1)
