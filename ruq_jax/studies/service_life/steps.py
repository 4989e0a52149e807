"""The steps of a history: the times at which the limit state is checked, and the load that each step meets.

The curves have one period for each of the user's times. Without a reference period, each period is one step with
one draw of the renewed variables. With one, a step also ends wherever a reference period does. So no step is
longer than that, and each draw meets the structure as it is then.
"""

import math
from typing import Any, NamedTuple

import numpy as np

_ROUNDING = 1e-4  # Times within this share of a step are the same, as in ``np.arange(0, 5, 0.1)``.


class Steps(NamedTuple):
    """S steps that make up T periods.

    Attributes:
        times: ``(S,)``, the end of each step.
        periods: ``(S,)``, the period to which each belongs.
        edges: ``(T + 1,)``, the first step of each period, and then S.
        reference_period: The time for which one draw of the renewed variables stands, or None.
        fractions: ``(S,)``, each step's length in reference periods. It is None if every step takes a whole draw.
    """

    times: Any
    periods: Any
    edges: Any
    reference_period: Any = None
    fractions: Any = None

    @classmethod
    def of(cls, times: np.ndarray, reference_period: float | None, start: float = 0) -> "Steps":
        """The steps from ``start`` up to the increasing ``times``. The first reference period begins at time zero."""
        if reference_period is None:
            edges = np.arange(len(times) + 1, dtype=np.int32)
            return cls(times, edges[:-1], edges)
        counts = times / reference_period
        whole_counts = np.round(counts[np.abs(counts - np.round(counts)) <= _ROUNDING])
        first_count = math.floor(start / reference_period + _ROUNDING) + 1
        further_counts = np.setdiff1d(np.arange(first_count, math.ceil(counts[-1])), whole_counts)
        step_times = np.union1d(times, further_counts * reference_period)
        fractions = np.minimum(np.diff(step_times, prepend=start) / reference_period, 1)
        return cls(
            times=step_times,
            periods=np.searchsorted(times, step_times).astype(np.int32),
            edges=np.append(0, np.searchsorted(step_times, times, side="right")).astype(np.int32),
            reference_period=np.float64(reference_period),
            fractions=None if np.all(fractions >= 1 - 2 * _ROUNDING) else fractions,
        )

    @property
    def period_count(self) -> int:
        return len(self.edges) - 1

    def draw_at(self, time: float) -> int | None:
        """The number of the draw of the renewed variables that holds at a time, or None if that is not known.

        Without a reference period nothing says when the first period begins, so it holds only its end.
        """
        if self.reference_period is not None:
            return int(self._reference_periods(time))
        if (step := index_of(time, self.times)) is not None:
            return step
        return int(np.searchsorted(self.times, time)) if self.times[0] < time < self.times[-1] else None

    @property
    def draws(self) -> np.ndarray:
        """``draw_at`` for every step."""
        return self.periods if self.reference_period is None else self._reference_periods(self.times)

    def _reference_periods(self, times: Any) -> np.ndarray:
        return np.ceil(times / self.reference_period - _ROUNDING)


def index_of(time: float, times: np.ndarray) -> int | None:
    """The position of a time among ``times``, allowing for rounding."""
    nearest = int(np.argmin(np.abs(times - time)))
    step = np.min(np.diff(times)) if len(times) > 1 else abs(times[0])
    return nearest if abs(times[nearest] - time) <= _ROUNDING * step else None


def snapped(time: float, times: np.ndarray) -> float:
    """The time, or the one of ``times`` from which it differs only by rounding."""
    position = index_of(time, times)
    return time if position is None else float(times[position])
