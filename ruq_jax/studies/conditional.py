"""``conditional``: the failure probability given some of the inputs, at many values of them."""

import math
import os
import pathlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ruq_jax.checks.data_check import find_conflicts
from ruq_jax.compilation.options import is_staging
from ruq_jax.driver.method import Method
from ruq_jax.estimate import needs_host
from ruq_jax.inputs.variable import Constant
from ruq_jax.methods.auto import Auto
from ruq_jax.problem.problem import Problem
from ruq_jax.request_checks import check_request
from ruq_jax.results.conflicts import Conflict
from ruq_jax.results.crashes import dependence_message
from ruq_jax.results.printout import OUTSIDE_SHARE
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.scheduling.fingerprints import fingerprint, setting_text
from ruq_jax.studies.conditioning import sampling
from ruq_jax.studies.conditioning.anchored import Anchored
from ruq_jax.studies.conditioning.condition import Condition
from ruq_jax.studies.conditioning.job import FromScratch, Job, Passes, Strategy
from ruq_jax.studies.conditioning.result import Conditional
from ruq_jax.surrogates.model import Surrogate
from ruq_jax.tree import require_count
from ruq_kernels.threefry import fast_key

_DEFAULT = Anchored()
_POSTERIOR_METHOD = Auto()


def conditional(
    key: Array,
    problem: Problem,
    method: Method | Strategy = _DEFAULT,
    *,
    on: str | Sequence[str] | None = None,
    draws: int | Mapping[str, Any] = 1000,
    posterior_method: Method = _POSTERIOR_METHOD,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Conditional:
    """Estimate the failure probability given the inputs ``on``, Θ_B, at each of many values of them.

        P(θ_B) = ∫ 1[g(θ_A, θ_B) ≤ 0] p(θ_A | θ_B, data) dθ_A

    The other inputs, Θ_A, follow their distribution given Θ_B and the observations. ``checkpoint``, ``progress``,
    ``batch_size`` and ``devices`` change no draw's result.

    Source: Ehre, Papaioannou and Straub, "Efficient conditional reliability updating with sequential importance
    sampling", Eq. 2.

    Args:
        key: A JAX random key.
        problem: A problem with one limit state.
        method: ``Anchored()``, ``InitializedSIS()``, or any method of ``estimate``, which then starts from
            scratch at every draw.
        on: The names of Θ_B. It may be left out if ``draws`` gives the values.
        draws: A number of draws from the prior or, if the problem has observations, from the posterior. Or the
            values by name, one draw a row: a grid over a variable or a constant makes a fragility curve.
        posterior_method: The method that finds the posterior from which to draw.
        checkpoint: A directory for the finished draws, from which the same call resumes.
        progress: Whether to show a bar. By default it appears on long work in a terminal or a notebook.
        batch_size: If given, a draw's work is compiled whole, with so many under one ``vmap``.
        devices: The JAX devices to use, by default all of this host's.

    Example:
        >>> inputs = ruq.Inputs({"load": ruq.Normal(mean=0, std=1), "capacity": 1.0})
        >>> problem = ruq.Problem(inputs, lambda x: x["capacity"] - x["load"])
        >>> method = ruq.MonteCarlo(samples=20_000)
        >>> curve = ruq.conditional(jax.random.key(0), problem, method, draws={"capacity": [0.0, 1.3]})
        >>> curve.pf.round(1)
        array([0.5, 0.1])
    """
    problem = check_request(key, problem, posterior_method)
    names = _check(key, problem, method, on, draws)
    condition, remaining = Condition.of(problem, names)
    given = sampling.checked(problem, draws) if isinstance(draws, Mapping) else {}
    full_method = method.full_method if isinstance(method, Strategy) else method
    # Refuse what the method cannot do before any call is spent.
    _check_solvable(key, remaining, condition, full_method)
    if isinstance(method, Strategy):
        method._check(bool(remaining.observations or condition.links), checkpoint is not None)
    passes = Passes(fast_key(key), {"progress": progress, "batch_size": batch_size, "devices": devices})
    if checkpoint is not None:
        passes.directory = pathlib.Path(checkpoint)
        passes.facts = fingerprint(key, problem, method, draws=given or draws)
        passes.facts |= {"on": ", ".join(names), "posterior_method": setting_text(posterior_method)}
        passes.functions = (*problem.revision.callbacks, method, posterior_method)

    drawing_calls = np.zeros((), int)
    calls = gradient_calls = 0
    conflicts: tuple[Conflict, ...] = ()
    if isinstance(draws, Mapping):
        values = given
        conflicts, calls = find_conflicts(problem)
    elif problem.observations:
        values, drawing_calls, posterior = sampling.from_posterior(
            passes, problem, names, draws, posterior_method
        )
        conflicts = tuple(posterior.conflicts)
        if crashes := dependence_message(posterior.details):
            warnings.warn(crashes, EstimateWarning, stacklevel=2)
        calls = int(posterior.calls)
        gradient_calls = int(posterior.gradient_calls)
    else:
        values = sampling.from_prior(passes, problem, names, draws)

    job = Job(
        remaining, condition, {name: values[name] for name in names}, passes, needs_host(problem, full_method)
    )
    if isinstance(method, Strategy):
        estimates, details = method._solve(job)
    else:
        estimates, _ = job.map(FromScratch(method), np.arange(job.count))
        details = {}
    status = estimates.status
    if isinstance(problem.model, Surrogate):
        # A draw that borrows another's samples has not been checked by a run of its own.
        outside = np.asarray(jax.vmap(problem.model.is_beyond_training)(dict(job.values)))
        outside = outside | (status == Status.OUTSIDE_TRAINING)
        status = np.where(outside & (status == Status.OK), Status.OUTSIDE_TRAINING, status).astype(
            status.dtype
        )
        details = details | {OUTSIDE_SHARE: outside}
    draw_calls = estimates.calls.astype(np.int64) + drawing_calls
    variables = problem.inputs.variables
    study = Conditional(
        values=job.values,
        log_pf=estimates.log_pf,
        cov=estimates.cov,
        status=status,
        log_weights=np.full(job.count, -math.log(job.count)),
        draw_calls=draw_calls,
        calls=np.asarray(calls + draw_calls.sum()),
        gradient_calls=np.asarray(gradient_calls + estimates.gradient_calls.sum(dtype=np.int64)),
        details=details,
        conflicts=conflicts,
        method=method,
        interval_kinds=estimates.interval_kind,
        error_terms=estimates.error_terms,
        key_data=np.asarray(jax.random.key_data(key)),
        constants={name: np.asarray(v.value) for name, v in variables.items() if isinstance(v, Constant)},
    )
    if not study.ok.all() or conflicts:
        warnings.warn(study.message, EstimateWarning, stacklevel=2)
    return study


def _check(key: Any, problem: Any, method: Any, on: Any, draws: Any) -> tuple[str, ...]:
    """The names of Θ_B, once the arguments are known to make sense."""
    if not isinstance(method, Method | Strategy):
        raise TypeError(
            f"method must be settings such as ruq.Anchored() or ruq.SIS(), not {method!r}. Give the names as on=[...]."
        )
    if is_staging(key, problem, draws):
        raise TypeError("conditional plans its work on the host, so it cannot run inside jit, vmap or grad.")
    if problem.shape:
        raise ValueError("conditional takes one limit state. Select an element, or reduce with jnp.min.")
    if on is None and not isinstance(draws, Mapping):
        raise TypeError('conditional needs on=["name", ...], or the values as draws={"name": array}.')
    names = (on,) if isinstance(on, str) else tuple(draws if on is None else on)
    if isinstance(draws, Mapping):
        if set(draws) != set(names):
            raise ValueError(f"draws has values for {list(draws)}, but on names {list(names)}.")
        return names
    require_count(draws, "draws")
    for name in names:
        if isinstance(problem.inputs.variables.get(name), Constant):
            raise ValueError(
                f"{name!r} is a constant, so it cannot be drawn. Give draws={{{name!r}: values}}."
            )
    return names


def _check_solvable(key: Array, problem: Problem, condition: Condition, method: Method) -> None:
    def check(values: Mapping[str, Array]) -> None:
        check_request(key, condition.apply(problem, values), method)

    shapes = problem.point_shapes()
    jax.eval_shape(check, {name: shapes[name] for name in condition.on})
