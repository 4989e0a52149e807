"""``Lifetime``: failure probabilities over time, and when they miss a target."""

import math
import numbers
import operator
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy

from ruq_jax.problem.places import Coordinates, as_places
from ruq_jax.results import intervals
from ruq_jax.results.conflicts import Conflict, with_conflicts
from ruq_jax.results.elements import element_text, worst_first
from ruq_jax.results.printout import SURROGATE_NOTE
from ruq_jax.results.result import Samples
from ruq_jax.results.status import EstimateWarning, Status, count_statuses
from ruq_jax.results.text import beta_text, percent, probability_text, status_name, table
from ruq_jax.tree import Node, require_fraction
from ruq_kernels.threefry import users_key

CURVES = ("cumulative", "period", "hazard")
_ROWS_SHOWN = 11


class Curve(Node):
    """One probability for each of ``times``. All attributes are NumPy arrays along them.

    For a vector of limit states they have the shape ``(times, elements)``.

    Attributes:
        times: The times.
        log_pf: ln of the probability. ``pf`` and ``beta`` follow from it.
        cov: The estimate's coefficient of variation.
        status: The number of a ``Status``. See also ``ok``.
        negligible: Whether the probability was only bounded. ``pf`` is then 0, and ``interval()`` ends at the bound.
        effective_size: The effective number of histories behind the estimate.
    """

    times: np.ndarray
    log_pf: np.ndarray
    cov: np.ndarray
    status: np.ndarray
    negligible: np.ndarray
    effective_size: np.ndarray
    upper_bound: np.ndarray  # The end of the interval wherever pf is 0.
    log_invalid_share: np.ndarray

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def of_element(self, index: int) -> "Curve":
        return self.replace(**{name: rows[:, index] for name, rows in vars(self).items() if name != "times"})

    @staticmethod
    def side_by_side(curves: Sequence["Curve"]) -> "Curve":
        return jax.tree.map(lambda *columns: np.stack(columns, axis=1), *curves).replace(
            times=curves[0].times
        )

    @property
    def pf(self) -> np.ndarray:
        """The probabilities."""
        return np.exp(self.log_pf)

    @property
    def beta(self) -> np.ndarray:
        """The generalised reliability indices, -Φ⁻¹(pf)."""
        return -scipy.special.ndtri_exp(self.log_pf)

    @property
    def ok(self) -> np.ndarray:
        """Whether the status is ``Status.OK``."""
        return self.status == Status.OK.value

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The confidence interval ``(low, high)`` at each time. Where ``pf`` is 0, ``high`` is an upper bound.

        Args:
            level: The share of runs in which the interval at one time holds the true probability.
        """
        require_fraction(level, "level")
        unused = np.zeros(self.log_pf.shape)
        parts: list[Any] = [np.maximum(self.effective_size, 1), unused, unused, self.log_invalid_share]
        terms = intervals.ErrorTerms(*parts)
        ends = intervals.log_interval("lognormal", self.log_pf, self.cov, terms, np.float64(level))
        low, high = np.exp(np.asarray(jax.device_get(ends), np.float64))
        return low, np.where(self.log_pf == -np.inf, self.upper_bound, high)

    def first_missed(self, target_beta: float) -> Any:
        """The first of ``times`` at which β is below the target, or None if there is none.

        For a vector of limit states it is an array, with ``inf`` where there is none. It warns if the answer rests
        on estimates that are not ok and could lie on either side of the target.

        Args:
            target_beta: The reliability index to keep.
        """
        limit = self._limit(target_beta)
        is_missed = self.pf > limit
        is_decisive: np.ndarray = np.cumsum(is_missed, axis=0) - is_missed == 0
        low, high = self.interval(0.999)
        is_rough = np.isin(self.status, [Status.OK.value, Status.TARGET_NOT_REACHED.value])
        is_clear = ((high <= limit) & (is_rough | (self.pf == 0))) | ((low > limit) & is_rough)
        if np.any(doubtful := is_decisive & ~self.ok & ~is_clear):
            warnings.warn(
                f"The first time at which beta misses {target_beta:g} is in doubt, because the estimates at "
                f"{times_text(self.times, doubtful)} are not ok.",
                EstimateWarning,
                stacklevel=2,
            )
        return self._first(is_missed)

    def first_missed_interval(self, target_beta: float, level: float = 0.95) -> tuple[Any, Any]:
        """The first time at which the target may be missed, and the first at which it surely is.

        Args:
            target_beta: The reliability index to keep.
            level: The confidence level of the intervals that are compared with the target.
        """
        limit = self._limit(target_beta)
        low, high = self.interval(level)
        return self._first(high > limit), self._first(low > limit)

    def _limit(self, target_beta: float) -> float:
        if not isinstance(target_beta, numbers.Real) or not math.isfinite(target_beta):
            raise ValueError(f"target_beta must be a number such as 3.8, not {target_beta!r}.")
        limit = float(scipy.special.ndtr(-target_beta))
        if np.any(undecided := self.negligible & (self.upper_bound > limit)):
            raise ValueError(
                f"A beta of {target_beta:g} is a probability of {limit:.1e}, below the upper bound at "
                f"{times_text(self.times, undecided)}. Run lifetime with negligible={limit / 100:.0e}."
            )
        return limit

    def _first(self, flags: np.ndarray) -> Any:
        if flags.ndim > 1:
            return np.where(flags.any(axis=0), self.times[np.argmax(flags, axis=0)], np.inf)
        return float(self.times[np.argmax(flags)]) if flags.any() else None

    def __repr__(self) -> str:
        if self.log_pf.ndim > 1:
            index = _likeliest(self)
            return f"Element {index}, which has the largest Pf of {self.log_pf.shape[1]:,}\n{self.of_element(index)}"
        cells = _cells(self)
        rows = [(f"{self.times[row]:g}", *cells[row], status_name(self.status[row])) for row in _shown(self)]
        return table([("time", "Pf", "beta", "COV", "status"), *rows])


class Lifetime(Node):
    """Failure probabilities over time, as ``lifetime`` returns them. It prints as a short table.

    Each curve has ``pf``, ``beta``, ``cov``, ``interval()``, ``status``, ``ok`` and ``negligible`` along ``times``.
    For a vector of limit states they have the shape ``(times, elements)``.

    Attributes:
        cumulative: The probability of failure by each time.
        period: The probability that the first failure comes at that time.
        hazard: The same, given survival until then. For yearly times this is the annual failure probability.
        time: The name of the input that is the time.
        renewed: The names of the variables that were drawn afresh for each period.
        reference_period: The length of time whose maximum they are, or None if that was not stated.
        negligible: The probability below which periods were only bounded.
        survived: The time up to which the structure is known to have survived, or None.
        observation_times: The times of the observations that have one.
        log_evidence: ln of the marginal likelihood of the data and of that survival, which may differ by element.
        posterior_samples: With data, weighted points of the variables that do not change over time.
        names: If the limit state returns a dict, the name of each element, and otherwise None.
        histories: The histories that were sampled, those of the searches included.
        calls: The evaluations of the model at one time. A ``BlackBox`` computes only those that are new to it.
        invalid_calls: How many evaluations in the final histories failed or gave NaN.
        invalid_point: The inputs at one of those, or None.
        conflicts: The data that conflict with the model.
        on_surrogate: Whether the model was a surrogate, whose own error the intervals leave out.
        method: The settings. With ``key`` they repeat the run.

    Example:
        >>> inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0})
        >>> problem = ruq.Problem(inputs, lambda x: 10 - x["rate"] * x["t"])
        >>> life = ruq.lifetime(jax.random.key(0), problem, [5, 6, 7, 8], ruq.MonteCarlo(samples=40_000))
        >>> life.cumulative.beta.round(1).tolist()
        [2.0, 1.3, 0.9, 0.5]
    """

    static_fields = (
        "time",
        "survived",
        "method",
        "conflicts",
        "renewed",
        "reference_period",
        "negligible",
        "observation_count",
        "on_surrogate",
        "names",
        "coordinates",
    )

    cumulative: Curve
    period: Curve
    hazard: Curve
    time: str
    renewed: tuple[str, ...]
    negligible: float
    observation_count: int
    survived: float | None
    observation_times: np.ndarray
    log_evidence: Any
    histories: int
    calls: int
    invalid_calls: int
    invalid_point: dict[str, np.ndarray] | None
    conflicts: tuple[Conflict, ...]
    on_surrogate: bool
    method: Any
    key_data: np.ndarray
    reference_period: float | None = None
    posterior_samples: Samples | None = None
    names: tuple[str, ...] | None = None
    coordinates: Coordinates | None = None

    def __init__(self, **fields: Any) -> None:
        vars(self).update({"names": None, "coordinates": None} | fields)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the limit state."""
        return self.cumulative.log_pf.shape[1:]

    @property
    def places(self) -> np.ndarray | None:
        """The coordinates ``(m, axes)`` of a vector of limit states with one element for each place of a field."""
        return as_places(self.coordinates)

    def __getitem__(self, index: int | str) -> "Lifetime":
        """One element of a vector of limit states, by its index or its name."""
        if not self.shape:
            raise TypeError("This Lifetime is of one limit state, and has no elements.")
        if isinstance(index, str):
            if index not in (self.names or ()):
                raise KeyError(f"No limit state is named {index!r}.")
            index = (self.names or ()).index(index)
        curves = {name: curve.of_element(operator.index(index)) for name, curve in self.curves.items()}
        log_evidence = float(np.broadcast_to(self.log_evidence, self.shape)[index])
        return self.replace(**curves, log_evidence=log_evidence, names=None, coordinates=None)

    @property
    def times(self) -> np.ndarray:
        """The times, as floats."""
        return self.cumulative.times

    @property
    def curves(self) -> dict[str, Curve]:
        """The three curves by name."""
        return {name: getattr(self, name) for name in CURVES}

    @property
    def ok(self) -> bool:
        """Whether every curve is ok at every time."""
        return all(curve.ok.all() for curve in self.curves.values())

    @property
    def key(self) -> jax.Array:
        """A key with which ``lifetime`` repeats this run."""
        return users_key(self.key_data)

    @property
    def message(self) -> str:
        """Each status that is not ok, with its times and its remedy, and any data that conflict with the model."""
        statuses = np.array([curve.status for curve in self.curves.values()])
        lines = [
            f"At {self.time} = {times_text(self.times, np.any(statuses == status, axis=0))}"
            + (
                f", for {np.any(statuses == status, axis=(0, 1)).sum():,} of the limit states: "
                if self.shape
                else ": "
            )
            + _MESSAGES.get(status, status.message)
            for status in count_statuses(statuses)
            if status != Status.OK
        ]
        return with_conflicts("\n".join(lines) or Status.OK.message, self.conflicts)

    def curve(self, name: str) -> Curve:
        """The curve of that name.

        Args:
            name: ``"cumulative"``, ``"period"`` or ``"hazard"``.
        """
        if name not in CURVES:
            raise ValueError(f"The curve must be one of {', '.join(map(repr, CURVES))}, not {name!r}.")
        return self.curves[name]

    def first_missed(self, target_beta: float, curve: str = "hazard") -> Any:
        """The first of ``times`` at which β is below the target, or None if there is none.

        For a vector of limit states it is an array, with ``inf`` where there is none.

        Args:
            target_beta: The reliability index to keep.
            curve: ``"hazard"`` for a target for one period, such as a year, and ``"cumulative"`` for a target for
                the whole time. ``"period"`` is the third choice.
        """
        return self.curve(curve).first_missed(target_beta)

    def __repr__(self) -> str:
        header = (self.time, "Cumulative", "beta", "COV", "Period", "Hazard", "beta", "COV")
        index = _likeliest(self.cumulative) if self.shape else None
        shown = self if index is None else self[index]
        cumulative, period, hazard = map(_cells, shown.curves.values())
        rows = [
            (f"{self.times[row]:g}", *cumulative[row], period[row][0], *hazard[row])
            for row in _shown(shown.cumulative)
        ]
        given = "" if self.survived is None else f", given survival up to {self.time} = {self.survived:g}"
        lines = [table([header, *rows]), f"{len(self.times):,} times, {self.histories:,} histories{given}"]
        if index is not None:
            lines.insert(
                0, f"Of {self.shape[0]:,} limit states, {element_text(self, index)} has the largest Pf."
            )
        if self.reference_period is not None:
            lines.append(f"The reference period of {', '.join(self.renewed)} is {self.reference_period:g}.")
        if doubt := renewal_doubt(self.renewed, self.reference_period, self.times):
            lines.append(doubt)
        lines += [] if self.ok and not self.conflicts else [self.message]
        lines += [SURROGATE_NOTE] if self.on_surrogate else []
        return "\n".join(lines)


_MESSAGES = {
    Status.TARGET_NOT_REACHED: (
        "The histories ran out before the target COV was reached. Allow more, raise target_cov, or use fewer times."
    ),
    Status.DEGENERATE_WEIGHTS: (
        "A few histories carry most of the weight, so the interval cannot be trusted. Allow more histories, "
        "or use fewer times."
    ),
    Status.NO_FAILURE_FOUND: (
        "No first failure was found. It may be impossible then; the interval ends at an upper bound."
    ),
    Status.OUTSIDE_TRAINING: (
        "Failure lies where the surrogate is unsure, or a constant that the model may read has changed. Run "
        "ActiveLearning again with a warm start, and with the time's distribution confined to these times."
    ),
    Status.INVALID_MODEL_OUTPUT: (
        "The model failed or gave NaN before the structure had failed; invalid_point is one such point. pf counts "
        "those histories as safe, and the interval also as failed. Fix the model there, or return a negative "
        "margin if they fail."
    ),
}


def renewal_doubt(renewed: tuple[str, ...], reference_period: float | None, times: np.ndarray) -> str | None:
    """A warning if one draw for each time may not be what was meant. Most renewed loads are annual maxima."""
    lengths = np.diff(times) if len(times) > 1 else times
    if not renewed or reference_period is not None or np.allclose(lengths, 1, rtol=1e-4):
        return None
    return (
        f"The times are not 1 apart, and each takes one draw of {', '.join(renewed)}. With annual maxima and longer "
        "steps, Pf is then too low. State the length of time whose maximum is meant, as in reference_period=1 "
        "(--reference-period 1 in the command)."
    )


def times_text(times: np.ndarray, flags: np.ndarray) -> str:
    """The flagged times, as in "3, 7 to 12"."""
    flags = np.any(np.reshape(flags, (len(times), -1)), axis=1)
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    parts = [f"{times[a]:g}" if b == a + 1 else f"{times[a]:g} to {times[b - 1]:g}" for a, b in changes]
    return ", ".join(parts[:6]) + (", ..." if len(parts) > 6 else "")


def _likeliest(curve: Curve) -> int:
    return int(worst_first(np.max(curve.log_pf, axis=0))[0])


def _shown(curve: Curve) -> list[int]:
    """Evenly spaced rows that end with the last, among the times that are not known to have been survived."""
    future = np.flatnonzero(~curve.negligible | (curve.upper_bound > 0)).tolist()
    return future[:: -math.ceil(len(future) / _ROWS_SHOWN)][::-1]


def _cells(curve: Curve) -> list[tuple[str, str, str]]:
    """The probability, β and the COV at each time, as text."""
    with np.errstate(divide="ignore"):
        log_lows, log_highs = np.log(curve.interval())
    cells = []
    for log_pf, cov, log_low, log_high in zip(curve.log_pf, curve.cov, log_lows, log_highs, strict=True):
        beta = beta_text(log_pf, log_low, log_high, 2)
        if log_pf == -np.inf:
            cells.append((f"below {probability_text(log_high, 1)}", beta, ""))
        else:
            cells.append((probability_text(log_pf, 2), beta, percent(cov)))
    return cells
