"""``replicate``: independent runs of one estimate."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ruq_jax.checks.memory_check import require_room
from ruq_jax.compilation.options import is_staging
from ruq_jax.driver.loops import fold_key
from ruq_jax.driver.method import Method
from ruq_jax.estimate import DEFAULT_METHOD, are_deferred, needs_host, run, warn_of_conflicts
from ruq_jax.methods.small_budgets import as_result_of
from ruq_jax.problem.problem import Problem
from ruq_jax.request_checks import check_request, choose_method, for_surface
from ruq_jax.results.result import Result
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.scheduling.batches import FirstPass, map_runs
from ruq_jax.scheduling.checkpoints import Checkpoint
from ruq_jax.scheduling.fingerprints import fingerprint
from ruq_jax.solvers.black_box import failure_note
from ruq_jax.studies.study import Study
from ruq_jax.tree import is_traced, require_count
from ruq_kernels.threefry import fast_key, from_words

_MOST_RUNS = 2**32


def replicate(
    key: Array,
    problem: Problem,
    method: Method = DEFAULT_METHOD,
    *,
    runs: int,
    warm_start: Result | Study | None = None,
    keep_proposals: bool = False,
    keep_samples: bool = False,
    keep_history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Study:
    """Repeat an estimate ``runs`` times, on every core, device and host.

    Run i depends only on the key and on i, up to rounding, however the work is divided. Runs of a JAX model go in
    batches through compiled stages that all models share, and only a very large study is compiled whole. Those of a
    ``BlackBox`` follow one another, and its executor supplies the parallelism.

    Args:
        key: A JAX random key, from which each run gets its own.
        problem: The problem.
        method: The estimator's settings.
        runs: The number of independent runs.
        warm_start: A ``Result`` that every run goes on from, or a ``Study`` made with ``keep_proposals=True``,
            whose run i starts run i.
        keep_proposals: Whether the runs can later serve as warm starts.
        keep_samples: Whether to keep each run's failure and posterior samples.
        keep_history: Whether to keep each run's levels.
        checkpoint: A directory for the finished runs, from which the same call resumes.
        progress: Whether to show a bar. By default it appears on long work in a terminal or a notebook.
        batch_size: If given, the run is compiled whole, with so many under one ``vmap``.
        devices: The JAX devices to use, by default all of this host's.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> study = ruq.replicate(jax.random.key(0), problem, ruq.MonteCarlo(samples=10_000), runs=20)
        >>> study.summary().statuses
        {'ok': 20}
    """
    kept = {"keep_proposals": keep_proposals, "keep_samples": keep_samples, "keep_history": keep_history}
    options = {"progress": progress, "batch_size": batch_size, "devices": devices}
    results = runs_of(key, problem, method, runs, warm_start, kept, checkpoint, **options)
    _warn_unless_ok(results, problem)
    warn_of_conflicts(results)
    return Study(results)


def runs_of(
    key: Array,
    problem: Problem,
    method: Method,
    runs: int,
    warm_start: Result | Study | None = None,
    kept: Mapping[str, Any] | None = None,
    checkpoint: Any = None,
    **options: Any,
) -> Result:
    """``replicate`` without its warnings. ``kept`` has its ``keep_`` flags, and the options go to ``map_runs``."""
    require_count(runs, "runs")
    common_start, own_starts, example = _starts(warm_start, runs)
    problem = check_request(key, problem, method, example)
    method = for_surface(method, problem, DEFAULT_METHOD)
    if runs > _MOST_RUNS:
        raise ValueError(f"One key serves at most {_MOST_RUNS:,} runs, not {runs:,}. Repeat with other keys.")
    kept = {flag: bool(kept and kept[flag]) for flag in ("keep_proposals", "keep_samples", "keep_history")}
    chosen = choose_method(problem, method, example, is_staging(key, problem, warm_start))
    one_run = _OneRun(chosen, **kept)
    require_room(run, key, problem, chosen, example, one_run.keep_samples, one_run.keep_history)
    store = None
    if checkpoint is not None:
        if is_staging(key, problem, warm_start):
            raise TypeError(
                "A checkpoint cannot be written under jit, vmap or grad. Call replicate outside them."
            )
        facts = fingerprint(key, problem, method, warm_start=warm_start, **kept)
        store = Checkpoint(checkpoint, facts, (*problem.revision.callbacks, method))
    results = map_runs(
        one_run,
        (jax.random.key_data(fast_key(key)), problem, common_start),
        (range(runs), own_starts),
        on_host=needs_host(problem, chosen),
        first_pass=FirstPass(
            dataclasses.replace(one_run, may_defer=True), lambda runs: are_deferred(runs.status)
        ),
        checkpoint=store,
        **options,
    )
    # Settings that come from a checkpoint lack the user's functions.
    return as_result_of(method, results)


def _starts(warm_start: Any, runs: int) -> tuple[Any, Any, Any]:
    """The start of all runs, the starts of each run, and an example of either to check."""
    if not isinstance(warm_start, Study):
        return warm_start, None, warm_start
    if len(warm_start) < runs:
        raise ValueError(
            f"warm_start has {len(warm_start):,} runs, too few to start {runs:,}. "
            "To start them all from one run, pass warm_start=study[0]."
        )
    return None, warm_start[:runs].results, warm_start[0]


@dataclasses.dataclass(frozen=True)
class _OneRun:
    method: Method
    keep_proposals: bool
    keep_samples: bool
    keep_history: bool
    may_defer: bool = False

    def __call__(
        self, shared: tuple[Array, Problem, Result | None], own: tuple[Array, Result | None]
    ) -> Result:
        key_data, problem, common_start = shared
        index, own_start = own
        words = jax.random.key_data(fold_key(from_words(key_data), index))
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        start = own_start if common_start is None else common_start
        result = run(
            key, problem, self.method, start, self.keep_samples, self.keep_history, may_defer=self.may_defer
        )
        return result if self.keep_proposals else result.replace(proposals=None)


def _warn_unless_ok(results: Result, problem: Problem) -> None:
    if is_traced(results.status):
        return
    failed = np.any(np.reshape(results.status, (len(results.status), -1)) != Status.OK, axis=1)
    if failed.any():
        text = f"{failed.sum():,} of {failed.size:,} runs did not succeed.\n{results.message}"
        warnings.warn(
            text + failure_note(problem.model, results.invalid_calls), EstimateWarning, stacklevel=3
        )
