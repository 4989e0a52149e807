"""``Result``: what an estimate found, and how far to trust it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.problem.places import Coordinates, as_places
from ruq_jax.results import intervals
from ruq_jax.results.conflicts import Conflict, ConflictTable, with_conflicts
from ruq_jax.results.intervals import ErrorTerms, IntervalKind
from ruq_jax.results.printout import printout
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.remedies import remedies_for
from ruq_jax.results.status import Status, status_message
from ruq_jax.results.strategy import strategy_names
from ruq_jax.tree import Node, is_traced, require_fraction
from ruq_kernels import resampling
from ruq_kernels.mixture import Mixture
from ruq_kernels.special import ndtri_exp
from ruq_kernels.threefry import users_key


class Samples(NamedTuple):
    """Weighted points, one a row, as in a result's ``failure_samples`` and ``posterior_samples``.

    Attributes:
        values: The random variables' values by name.
        standard: The standard normal coordinates ``(n, dim)``.
        log_weights: ``(n,)``, normalised. Points with ``-inf`` are padding.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> samples = ruq.estimate(jax.random.key(0), problem, keep_samples=True).failure_samples
        >>> samples.resample(jax.random.key(1), 100)["u"].shape
        (100, 2)
    """

    values: dict[str, Array]
    standard: Array
    log_weights: Array

    def resample(self, key: Array, draws: int, *, chains: int | None = None) -> dict[str, Array]:
        """Equally weighted draws by multinomial resampling, as a dict of arrays such as NumPyro takes.

        Args:
            key: A JAX random key.
            draws: The number of draws.
            chains: If given, the arrays start with the axes ``(chains, draws)``, which is ArviZ's layout.
        """
        if self.log_weights.ndim > 1:
            raise ValueError("These are the samples of several runs or limit states; select one first.")
        shape = (draws,) if chains is None else (chains, draws)
        index = resampling.multinomial(key, self.log_weights, int(np.prod(shape))).reshape(shape)
        return {name: jnp.asarray(value)[index] for name, value in self.values.items()}


class Level(NamedTuple):
    """One level of an adaptive method. In ``Result.history`` each field has a first axis of levels.

    ``points (dim, n)`` are in standard normal space, and ``threshold`` is the level's limit for g, or the
    width of its smoothed indicator. Levels that were not run have ``used`` false. For a system, ``g`` is that of
    the scaled margins.
    """

    points: Array
    g: Array
    threshold: Array
    likelihood_power: Array
    proposal: Mixture | None = None
    used: Array | np.bool_ = np.True_


class Result(Node):
    """An estimate of a failure probability, as ``estimate`` returns it. It prints as a short report.

    For a vector of limit states ``log_pf``, ``cov`` and ``status`` are vectors. In a batch of runs every field has
    a first axis of runs.

    Attributes:
        log_pf: ln Pf. ``pf`` and ``beta`` follow from it.
        names: If the limit state returns a dict, the name of each element of ``pf``, and otherwise None.
        cov: The estimate's coefficient of variation.
        log_evidence: ln of the data's marginal likelihood, and 0 without data.
        status: How the run ended, as the number of a ``Status``. See also ``ok`` and ``message``.
        calls: The points at which the model was evaluated, adaptation included.
        gradient_calls: The points at which it was differentiated.
        invalid_calls: The points at which it failed or gave NaN.
        invalid_point: One of those, by name.
        levels: The levels or batches that the method took.
        details: What only this method reports, by name.
        failure_samples: With ``keep_samples``, weighted points in the failure region.
        posterior_samples: With ``keep_samples`` and data, weighted points from the posterior.
        history: With ``keep_history``, the points and the proposal of each level.
        method: The settings. With ``key`` they repeat the run.

    Example:
        >>> result = ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem)
        >>> low, high = result.interval(0.99)
        >>> print(f"{result.pf:.0e}", result.ok, low < result.pf < high)
        3e-03 True True
    """

    static_fields = ("method", "interval_kind", "observation_count", "names", "coordinates")

    log_pf: Array
    cov: Array
    log_evidence: Array
    status: Array
    calls: Array
    gradient_calls: Array
    invalid_calls: Array
    invalid_point: dict[str, Array]
    levels: Array
    details: dict[str, Any]
    failure_samples: Samples | None
    posterior_samples: Samples | None
    history: Level | None
    method: Any
    key_data: Array
    error_terms: ErrorTerms
    proposals: Proposals | None
    interval_kind: IntervalKind
    observation_count: int
    conflict_table: ConflictTable | None = None
    names: tuple[str, ...] | None = None
    coordinates: Coordinates | None = None

    def __init__(self, **fields: Any) -> None:
        vars(self).update({"names": None, "coordinates": None} | fields)

    @property
    def places(self) -> np.ndarray | None:
        """The coordinates ``(m, axes)`` of a vector of limit states with one element for each place of a field."""
        return as_places(self.coordinates)

    @property
    def pf(self) -> Array:
        """The estimate of the failure probability."""
        return _exp(self.log_pf)

    @property
    def beta(self) -> Array:
        """The generalised reliability index, -Φ⁻¹(pf)."""
        return _reliability_index(self.log_pf)

    @property
    def ok(self) -> Array:
        """Whether the status is ``Status.OK``."""
        return self.status == Status.OK.value

    @property
    def strategy(self) -> Any:
        """The name of the strategy that ``Auto`` used, or an array of names. It is None for other methods."""
        codes = self.details.get("strategy")
        return None if codes is None else strategy_names(codes)

    @property
    def key(self) -> Array:
        """A key with which ``estimate`` repeats this run."""
        return users_key(self.key_data)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The confidence interval ``(low, high)`` for Pf, or (0, 1) if nothing is known.

        Args:
            level: The share of runs in which the interval holds the true probability.
        """
        low, high = self.log_interval(level)
        return _exp(low), _exp(high)

    def log_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The logarithms of ``interval(level)``, which hold also where the probabilities underflow.

        Args:
            level: The confidence level.
        """
        require_fraction(level, "level")
        return intervals.log_interval(
            self.interval_kind, self.log_pf, self.cov, self.error_terms, np.float64(level)
        )

    @property
    def conflicts(self) -> list[Conflict]:
        """The data that conflict with the model, each with its ``quantity``, ``value`` and ``deviations``."""
        return [] if self.conflict_table is None else self.conflict_table.listed()

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Pf with the model's invalid points as safe and as failed, moved outwards to 99.9 % confidence."""
        return self.interval(0.999)

    @property
    def message(self) -> str:
        """The status in words with its remedy, and any data that conflict with the model."""
        return with_conflicts(status_message(self.status, remedies=remedies_for(self)), self.conflicts)

    def __repr__(self) -> str:
        concrete = isinstance(self.log_pf, Array | np.ndarray | np.generic) and not is_traced(self)
        return printout(self) if concrete else f"Result(log_pf={self.log_pf}, ...)"


@stage
def _exp(logarithm: Array) -> Array:
    return jnp.exp(logarithm)


@stage
def _reliability_index(log_pf: Array) -> Array:
    return -ndtri_exp(log_pf)
