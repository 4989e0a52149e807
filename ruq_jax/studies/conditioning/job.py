"""The draws of one study, and the means to map a solver over some of them."""

import dataclasses
import pathlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.jaxprs import digest
from ruq_jax.driver.loops import fold_key
from ruq_jax.driver.method import Method
from ruq_jax.estimate import are_deferred, run
from ruq_jax.problem.problem import Problem
from ruq_jax.results.intervals import KINDS, ErrorTerms
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Result
from ruq_jax.scheduling.batches import FirstPass, map_runs
from ruq_jax.scheduling.checkpoints import Checkpoint
from ruq_jax.studies.conditioning.condition import Condition
from ruq_kernels.threefry import from_words


class Estimates(NamedTuple):
    """What is kept of each draw's estimate."""

    log_pf: Any
    cov: Any
    status: Any
    calls: Any
    gradient_calls: Any
    interval_kind: Any
    error_terms: ErrorTerms

    @classmethod
    def of(cls, result: Result) -> "Estimates":
        kind = np.int32(KINDS.index(result.interval_kind))
        return cls(
            result.log_pf,
            result.cov,
            result.status,
            result.calls,
            result.gradient_calls,
            kind,
            result.error_terms,
        )

    @classmethod
    def blank(cls, count: int) -> "Estimates":
        def unknown() -> Any:
            return np.full(count, np.nan, jnp.result_type(float))

        return cls(
            log_pf=unknown(),
            cov=unknown(),
            status=np.full(count, -1, np.int32),
            calls=np.zeros(count, np.int64),
            gradient_calls=np.zeros(count, np.int64),
            interval_kind=np.zeros(count, np.int32),
            error_terms=ErrorTerms(*(unknown() for _ in ErrorTerms._fields)),
        )

    def record(self, rows: Any, found: "Estimates") -> None:
        """Overwrite these draws' estimates, and add to their calls."""
        found = found._replace(
            calls=self.calls[rows] + found.calls,
            gradient_calls=self.gradient_calls[rows] + found.gradient_calls,
        )
        for column, new in zip(jax.tree.leaves(self), jax.tree.leaves(found), strict=True):
            column[rows] = new


@dataclasses.dataclass
class Passes:
    """The passes over the draws that a study makes. Each has its own random numbers and part of the checkpoint.

    Attributes:
        key: From ``fast_key``.
        options: The keywords of ``map_runs``.
        directory: The checkpoint, if any, with its ``facts`` and ``functions``.
        done: The passes so far.
    """

    key: Array
    options: dict[str, Any]
    directory: pathlib.Path | None = None
    facts: dict[str, str] = dataclasses.field(default_factory=dict)
    functions: Sequence[Any] = ()
    done: int = 0

    def next_key(self) -> Array:
        self.done += 1
        return fold_key(self.key, np.uint32(self.done))

    def map(
        self,
        function: Callable[[Array, Any, Any], Any],
        rows: Any,
        shared: Any,
        own: Any,
        on_host: bool,
        first_pass: FirstPass | None = None,
    ) -> Any:
        """``function(key of rows[i], shared, own[i])`` for each i."""
        key_data = jax.random.key_data(self.next_key())
        store = None
        if self.directory is not None:
            facts = self.facts | {"the list of this pass's draws": digest([rows])}
            store = Checkpoint(self.directory / f"stage-{self.done}", facts, self.functions)
        options: dict[str, Any] = self.options | {"on_host": on_host, "checkpoint": store, "unit": "draws"}
        options["first_pass"] = first_pass
        return map_runs(_WithOwnKey(function), (key_data, shared), (rows, own), **options)


@dataclasses.dataclass(frozen=True)
class _WithOwnKey:
    function: Callable[[Array, Any, Any], Any]

    def __call__(self, shared: tuple[Array, Any], own: tuple[Array, Any]) -> Any:
        return self.function(fold_key(from_words(shared[0]), own[0]), shared[1], own[1])


Task = Callable[[Array, Problem, Any, Any], Any]
"""``task(key, problem given the draw, what all draws share, what is the draw's own)``."""


@dataclasses.dataclass(frozen=True)
class _GivenDraw:
    task: Task
    condition: Condition

    def __call__(self, key: Array, shared: tuple[Problem, Any], own: tuple[Mapping[str, Array], Any]) -> Any:
        return self.task(key, self.condition.apply(shared[0], own[0]), shared[1], own[1])


@dataclasses.dataclass(frozen=True)
class FromScratch:
    """The task of running an ordinary method."""

    method: Method
    keep_proposals: bool = False
    may_defer: bool = False

    def __call__(self, key: Array, problem: Problem, *_: Any) -> tuple[Estimates, Proposals | None]:
        result = run(key, problem, self.method, checks_data=False, may_defer=self.may_defer)
        return Estimates.of(result), result.proposals if self.keep_proposals else None


@dataclasses.dataclass(frozen=True)
class Job:
    """A problem, and the ``values`` of Θ_B at which to solve it. ``on_host`` is that of ``map_runs``."""

    problem: Problem
    condition: Condition
    values: Mapping[str, np.ndarray]
    passes: Passes
    on_host: bool

    @property
    def count(self) -> int:
        return len(self.values[self.condition.on[0]])

    def values_at(self, rows: Any) -> dict[str, np.ndarray]:
        return {name: column[rows] for name, column in self.values.items()}

    def coordinates(self) -> np.ndarray:
        """The draws as rows of coordinates with unit variance, between which distances make sense."""
        columns = [column.reshape(self.count, -1) for column in self.values.values()]
        return standardised(np.concatenate(columns, axis=1))

    def map(self, task: Task, rows: np.ndarray, shared: Any = None, own: Any = None) -> Any:
        """The task's results for these draws, stacked."""
        function = _GivenDraw(task, self.condition)
        own = (self.values_at(rows), own)
        first_pass = None
        if isinstance(task, FromScratch):
            deferring = _GivenDraw(dataclasses.replace(task, may_defer=True), self.condition)
            first_pass = FirstPass(_WithOwnKey(deferring), lambda found: are_deferred(found[0].status))
        return self.passes.map(
            function, rows.astype(np.uint32), (self.problem, shared), own, self.on_host, first_pass
        )


def standardised(columns: np.ndarray) -> np.ndarray:
    """Each column with zero mean and unit variance; constant columns and values that are not finite give 0."""
    masked = np.ma.masked_invalid(np.asarray(columns, np.float64))
    spread = masked.std(axis=0)
    scale = np.ma.masked_less_equal(spread, 1e-12 * np.ma.filled(abs(masked).max(axis=0), 0))
    return ((masked - masked.mean(axis=0)) / scale).filled(0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Strategy:
    """Frozen settings of a way to solve all draws that lets them learn from each other."""

    @property
    def full_method(self) -> Method:
        """The method that solves a draw with no help."""
        raise NotImplementedError

    def _check(self, has_data: bool, has_checkpoint: bool) -> None:
        """Raise if these settings cannot serve."""

    def _solve(self, job: Job) -> tuple[Estimates, dict[str, np.ndarray]]:
        """Every draw's estimate, and details by name."""
        raise NotImplementedError
