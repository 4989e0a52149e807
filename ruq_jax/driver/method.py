"""What ``estimate`` asks of a method, and what it gets back."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.results.intervals import IntervalKind
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Level
from ruq_jax.results.status import Status

FEWEST_EFFECTIVE_FAILURES = 10  # With fewer, a COV is itself a guess.


class Request(NamedTuple):
    """What the caller wants besides the estimate. For ``may_defer`` see ``loops.rarely``."""

    warm_start: Proposals | None = None
    keep_samples: bool = False
    keep_history: bool = False
    may_defer: bool = False
    earlier_details: dict[str, Any] | None = None  # The warm start, for a method that starts from calls.
    check_calls: int = 0  # What the check of the data may need of ``max_calls`` after the run.

    def call_limit(self, max_calls: int) -> int:
        """The calls that a method may spend itself."""
        return max_calls - min(self.check_calls, max_calls // 10)


class Weighted(NamedTuple):
    """Points ``(dim, n)`` in standard normal space, with log weights ``(n,)``, or ``(m, n)`` for m limit states."""

    points: Array
    log_weights: Array


class Outcome(NamedTuple):
    """What a method found. ``estimate`` adds the statuses that all methods share and builds the ``Result``.

    Attributes:
        log_pf: ln Pf, or ``-inf`` if no failure was found.
        cov: Its coefficient of variation.
        status: The method's own ``Status``.
        log_evidence: ln E[L] without ``Integrand.log_peak``, or ``-inf`` if nothing fitted the data.
        count: See ``ErrorTerms``, as for ``numerator_cov`` and ``evidence_cov``.
        proposals: Mixtures from which a warm start or a derivative can go on.
        details: By name. Entries whose name ends in ``_points`` are standard normal points on a last axis, and
            reach the user in physical units.
    """

    log_pf: Array
    cov: Array
    status: Any = Status.OK.value
    log_evidence: Any = 0.0
    count: Any = jnp.inf  # type: ignore[assignment]
    numerator_cov: Any = 0.0
    evidence_cov: Any = 0.0
    proposals: Proposals | None = None
    failure_samples: Weighted | None = None
    posterior_samples: Weighted | None = None
    history: Level | None = None
    details: dict[str, Any] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """Frozen settings of an estimator. The class variables say what it can take."""

    takes_data: ClassVar[bool] = True
    takes_vectors: ClassVar[bool] = False
    takes_warm_start: ClassVar[bool] = False
    starts_from_calls: ClassVar[bool] = False
    runs_on_host: ClassVar[bool] = False
    scales_margins: ClassVar[bool] = (
        True  # False if the units of a system's margins make no difference to it.
    )

    @property
    def sample_multiple(self) -> int:
        """Sample sizes must be multiples of this."""
        return 1

    def interval_kind(self, integrand: Integrand) -> IntervalKind:
        return "lognormal"

    def derivatives_need_samples(self, problem: Problem) -> bool:
        """Whether a run may leave no mixture that covers failure, so that a derivative must start from its samples."""
        return False

    def shares_points(self, problem: Problem) -> bool:
        """Whether the problem is a surface, of which a run holds only a few matrices of places by variables."""
        return False

    def run(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        """Call stages, the integrand and the driver. Any other arithmetic here would be compiled step by step."""
        raise NotImplementedError


def first_status(*causes: tuple[Array | bool, Any], otherwise: Array | int = Status.OK.value) -> Array:
    """The value of the first cause whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, cause in reversed(causes):
        status = jnp.where(condition, jnp.int32(cause.value), status)
    return status
