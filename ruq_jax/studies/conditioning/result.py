"""``Conditional``: the failure probability at each draw, and its distribution over the draws."""

import warnings
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from ruq_jax.compilation.options import library_settings
from ruq_jax.gaps import require_no_gaps
from ruq_jax.inputs.explaining import explaining
from ruq_jax.inputs.variable import Point, UnknownNameError
from ruq_jax.problem.observations import Inequality, Observation, listed, require_no_time_or_place
from ruq_jax.problem.stacks import grouped
from ruq_jax.results.conflicts import Conflict, with_conflicts
from ruq_jax.results.intervals import KINDS, ErrorTerms, log_interval
from ruq_jax.results.printout import OUTSIDE_SHARE, SURROGATE_NOTE
from ruq_jax.results.status import EstimateWarning, Status, count_statuses, status_message
from ruq_jax.results.text import interval_text, percent, probability_text, status_name, table
from ruq_jax.tree import Node, require_fraction

_FEWEST_EFFECTIVE = 50


class Conditional(Node):
    """What ``conditional`` found: P = Pr(failure | Θ_B) as a random variable.

    The statistics leave no draw out, so one without an estimate makes them NaN.

    Attributes:
        values: Θ_B by name. These and the next five have a first axis of draws.
        log_pf: The estimate of ln P.
        cov: Its coefficient of variation.
        status: Its ``Status``.
        draw_calls: The model calls of each draw.
        log_weights: The draws' normalised log weights, which are equal until ``reweight``.
        calls: The model calls of the whole study.
        gradient_calls: Its gradients.
        details: How the method treated each draw, by name.
        conflicts: The problem's data that conflict with the model.
        method: The settings.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Uniform(low=2, high=3), "S": ruq.Normal(mean=1, std=1)})
        >>> problem = ruq.Problem(inputs, lambda x: x["R"] - x["S"])
        >>> method = ruq.MonteCarlo(samples=20_000)
        >>> study = ruq.conditional(jax.random.key(0), problem, method, on="R", draws=200)
        >>> print(f"{study.mean:.1f}", study.reweight(ruq.Bound("R", at_least=2.5)).mean < study.mean)
        0.1 True
    """

    static_fields = ("method", "conflicts")

    values: dict[str, np.ndarray]
    log_pf: np.ndarray
    cov: np.ndarray
    status: np.ndarray
    log_weights: np.ndarray
    draw_calls: np.ndarray
    calls: Any
    gradient_calls: Any
    details: dict[str, np.ndarray]
    method: Any
    key_data: np.ndarray
    constants: dict[str, np.ndarray]
    interval_kinds: np.ndarray | None = None
    error_terms: ErrorTerms | None = None
    conflicts: tuple[Conflict, ...] = ()

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __len__(self) -> int:
        return len(self.log_pf)

    @property
    def pf(self) -> np.ndarray:
        """The estimate of P at each draw."""
        return np.exp(np.asarray(self.log_pf, np.float64))

    @property
    def beta(self) -> np.ndarray:
        """-Φ⁻¹(P) at each draw."""
        return -scipy.special.ndtri_exp(np.asarray(self.log_pf, np.float64))

    @property
    def ok(self) -> np.ndarray:
        """Whether each draw's status is ``Status.OK``."""
        return self.status == Status.OK.value

    @property
    def weights(self) -> np.ndarray:
        """The draws' weights, which sum to one."""
        return np.exp(self.log_weights)

    @property
    def effective_draws(self) -> float:
        """How many equally weighted draws these are worth."""
        return float(1 / np.sum(self.weights**2))

    def _weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """P and the weights, without the draws that data have ruled out."""
        used = self.weights > 0
        return self.pf[used], self.weights[used]

    @property
    def mean(self) -> float:
        """The mean of P: for draws from the prior or the posterior, the failure probability."""
        pf, weights = self._weighted()
        return float(weights @ pf)

    @property
    def mean_error(self) -> float:
        """The standard error of ``mean``, for independent draws."""
        pf, weights = self._weighted()
        spare = 1 - weights @ weights
        return float(np.sqrt(np.sum((weights * (pf - self.mean)) ** 2) / spare)) if spare > 0 else np.inf

    def quantile(self, level: ArrayLike) -> Any:
        """The value that P stays at or below with a given probability.

        Args:
            level: That probability, or an array of them.
        """
        return self._quantile(self.pf, level)

    def _quantile(self, values: np.ndarray, level: ArrayLike) -> Any:
        require_no_gaps(level, "A quantile's level")
        levels = np.asarray(level, float)
        used = self.weights > 0
        if not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"A quantile's level must lie between 0 and 1, but is {levels}.")
        found = np.quantile(values[used], levels, weights=self.weights[used], method="inverted_cdf")
        return found + (np.nan if np.isnan(values[used]).any() else 0)

    def cdf(self, probability: ArrayLike) -> Any:
        """The probability that P is at most a given value.

        Args:
            probability: That value, or an array of them.
        """
        require_no_gaps(probability, "probability")
        pf, weights = self._weighted()
        order = np.argsort(pf)
        below = np.append(0, np.cumsum(weights[order]))[np.searchsorted(pf[order], probability, side="right")]
        return np.minimum(below, 1) + (np.nan if np.isnan(pf).any() else 0)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """``(low, high)`` for each draw's P, as ``Result.interval`` gives it; (0, 1) where nothing is known.

        Args:
            level: The confidence level.
        """
        require_fraction(level, "level")
        kinds = self.interval_kinds
        terms = self.error_terms
        if kinds is None or terms is None:  # Release 0.1.0 saved the COVs only.
            kinds = np.zeros(len(self), int)
            log_invalid_share: Any = np.where(self.status == Status.INVALID_MODEL_OUTPUT, 0.0, -np.inf)
            terms = ErrorTerms(jnp.asarray(np.inf), jnp.zeros(()), jnp.zeros(()), log_invalid_share)
        limits = np.zeros((2, len(self)))
        for kind in np.unique(kinds):
            found = np.asarray(log_interval(KINDS[kind], self.log_pf, self.cov, terms, level), np.float64)
            limits = np.where(kinds == kind, found, limits)
        return np.exp(limits[0]), np.exp(limits[1])

    @property
    def message(self) -> str:
        """The statuses other than ``OK`` in words, with their remedies, and any conflicts of the data."""
        statuses = "Every draw succeeded." if self.ok.all() else status_message(self.status, "draws")
        return with_conflicts(statuses, self.conflicts)

    def reweight(self, *observations: Observation | Iterable[Observation]) -> Self:
        """The study after new data on the conditioning inputs, with no call of the limit state or the model.

        It warns if fewer than 50 draws, or half of them in a small study, effectively carry the weight.

        Args:
            observations: The new data, one by one or in lists. Each weight is multiplied by their likelihood.
        """
        added = listed(observations, "reweight")
        require_no_time_or_place(added)
        log_weights = self.log_weights + self._log_likelihoods(added)
        if not np.all(log_weights < np.inf):
            raise ValueError("The likelihood of the new data is NaN or infinite at some draws.")
        if np.all(log_weights == -np.inf):
            raise ValueError(
                "No draw agrees with the new data. Add them to the problem and run conditional anew."
            )
        updated = self.replace(log_weights=log_weights - scipy.special.logsumexp(log_weights))
        if updated.effective_draws < min(_FEWEST_EFFECTIVE, len(self) / 2):
            warnings.warn(
                f"Only about {updated.effective_draws:.0f} of {len(self):,} draws carry the weight, too few to "
                "trust. Add the data to the problem and run conditional anew.",
                EstimateWarning,
                stacklevel=2,
            )
        return updated

    def _log_likelihoods(self, observations: list[Observation]) -> np.ndarray:
        def at(values: dict[str, Array]) -> Array:
            x = Point({name: jnp.asarray(value, float) for name, value in (self.constants | values).items()})
            total = jnp.zeros(())
            for observation in grouped(observations):
                term = observation.term(x)
                if isinstance(observation, Inequality):
                    term = jnp.where(term > 0, -jnp.inf, 0 * jnp.sign(term))  # A NaN stays a NaN.
                total += term
            return total

        try:
            with explaining("observation", offer_black_box=False), library_settings():
                return np.asarray(
                    jax.jit(lambda v: jax.lax.map(at, v, batch_size=256))(self.values), np.float64
                )
        except UnknownNameError as error:
            raise ValueError(
                f"reweight takes data on {', '.join(self.values)} only. For other data, observe them in the "
                f"problem and run conditional anew. {error}"
            ) from None

    def __repr__(self) -> str:
        low, median, high = self._quantile(self.log_pf, [0.05, 0.5, 0.95])
        effective = f", worth {self.effective_draws:,.0f}" if np.ptp(self.weights) > 0 else ""
        gradients = f" and {int(self.gradient_calls):,} gradients" if int(self.gradient_calls) else ""
        rows = [
            ("given", ", ".join(self.values)),
            ("draws", f"{len(self):,}{effective}"),
            ("mean of P", f"{self.mean:.4e}, with a standard error of {self.mean_error:.1e}"),
            ("median of P", probability_text(median)),
            ("5 to 95 % of P", interval_text(low, high)),
            ("median COV", percent(np.median(self.cov))),
            ("model calls", f"{int(self.calls):,}{gradients}"),
            ("method", type(self.method).__name__),
            (
                "status",
                ", ".join(f"{n:,} {status_name(code)}" for code, n in count_statuses(self.status).items()),
            ),
        ]
        note = f"\n{SURROGATE_NOTE}" if OUTSIDE_SHARE in self.details else ""
        return table(rows) + note + ("" if self.ok.all() and not self.conflicts else f"\n{self.message}")
