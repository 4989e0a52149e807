"""``Study``: the results of independent runs, and their statistics."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from ruq_jax.gaps import require_no_gaps
from ruq_jax.results.conflicts import with_conflicts
from ruq_jax.results.elements import shown_elements
from ruq_jax.results.result import Result
from ruq_jax.results.status import count_statuses
from ruq_jax.results.text import percent, status_name, table
from ruq_jax.tree import Node, is_traced

_ROWS_SHOWN = 10


@dataclasses.dataclass(frozen=True)
class Summary:
    """Statistics over all runs, the failed ones included.

    For a vector of limit states they are vectors. Without a reference, ``bias``, ``rmse`` and ``coverage`` are None.

    Attributes:
        runs: The number of runs.
        mean: The mean estimate of Pf.
        cov: The standard deviation of the estimates over their mean.
        reported_cov: The median of the COVs that the runs reported.
        bias: mean / reference - 1.
        rmse: The root mean square of estimate / reference - 1.
        coverage: The share of the runs' intervals that hold the reference.
        calls: The mean number of model calls.
        gradient_calls: The mean number of gradients.
        statuses: The number of runs with each status.
        names: The names of the limit states, if they have any.
    """

    runs: int
    mean: Any
    cov: Any
    reported_cov: Any
    bias: Any
    rmse: Any
    coverage: Any
    calls: float
    gradient_calls: float
    statuses: dict[str, int]
    names: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        def text(values: Any, style: Any = percent) -> str:
            return (
                style(values) if np.ndim(values) == 0 else f"{style(values.min())} to {style(values.max())}"
            )

        rows = [("runs", f"{self.runs:,}"), ("mean Pf", text(self.mean, "{:.4e}".format))]
        rows += [("COV", text(self.cov)), ("reported COV", text(self.reported_cov))]
        if self.bias is not None:
            rows += [("bias", text(self.bias)), ("RMSE", text(self.rmse)), ("coverage", text(self.coverage))]
        gradients = f" and {self.gradient_calls:,.0f} gradients" if self.gradient_calls else ""
        rows.append(("calls a run", f"{self.calls:,.0f}{gradients}"))
        rows.append(("status", ", ".join(f"{count:,} {name}" for name, count in self.statuses.items())))
        return table(rows) + ("" if self.names is None else f"\n\n{self._by_name(self.names)}")

    def _by_name(self, names: tuple[str, ...]) -> str:
        """A row for each limit state, or for those with the largest Pf."""
        shares = {"COV": self.cov, "reported COV": self.reported_cov}
        if self.bias is not None:
            shares |= {"bias": self.bias, "RMSE": self.rmse, "coverage": self.coverage}
        shown = shown_elements(self.mean, _ROWS_SHOWN)
        rows = [
            (names[i], f"{self.mean[i]:.4e}", *(percent(one[i]) for one in shares.values())) for i in shown
        ]
        more = f"\n... {len(names) - len(shown):,} more with no larger Pf" if len(shown) < len(names) else ""
        return table([("", "mean Pf", *shares), *rows]) + more


class Study(Node):
    """Independent runs of one estimate, as ``replicate`` returns them. Indexing gives a run or a smaller study.

    Args:
        results: A ``Result`` with a first axis of runs.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> study = ruq.replicate(jax.random.key(0), problem, ruq.MonteCarlo(samples=10_000), runs=20)
        >>> len(study[5:]), bool(study[0].ok)
        (15, True)
    """

    def __init__(self, results: Result) -> None:
        self.results = results

    def __len__(self) -> int:
        return len(self.results.calls)

    def __getitem__(self, index: Any) -> Any:
        """The ``Result`` of one run; for a slice, a mask or several indices, the ``Study`` of those runs."""
        if isinstance(index, numbers.Integral) and not -len(self) <= int(index) < len(self):
            raise IndexError(f"The study has {len(self):,} runs, counted from 0, and no run {index}.")
        chosen = jax.tree.map(lambda leaf: leaf[index], self.results)
        return Study(chosen) if np.ndim(chosen.calls) else chosen

    def summary(self, reference: ArrayLike | None = None, level: float = 0.95) -> Summary:
        """The mean, spread, cost and statuses; with a reference also the bias, RMSE and interval coverage.

        Args:
            reference: The true Pf, or one for each limit state.
            level: The confidence level of the intervals whose coverage is counted.
        """
        results = self.results
        if not len(self):
            raise ValueError("This selection of a study holds no runs.")
        pf = np.exp(np.asarray(results.log_pf, np.float64))
        mean = pf.mean(axis=0)
        bias = rmse = coverage = None
        with np.errstate(divide="ignore", invalid="ignore"):
            cov = pf.std(axis=0, ddof=min(1, len(pf) - 1)) / mean
            if reference is not None:
                truth = checked_reference(reference, pf.shape[1:])
                low, high = np.exp(np.asarray(results.log_interval(level), np.float64))
                bias = mean / truth - 1
                rmse = np.sqrt(np.mean((pf / truth - 1) ** 2, axis=0))
                coverage = np.mean((low <= truth) & (truth <= high), axis=0)
        return Summary(
            runs=len(pf),
            mean=mean,
            cov=cov,
            reported_cov=np.median(np.asarray(results.cov), axis=0),
            bias=bias,
            rmse=rmse,
            coverage=coverage,
            calls=float(np.mean(np.asarray(results.calls))),
            gradient_calls=float(np.mean(np.asarray(results.gradient_calls))),
            statuses={status_name(code): count for code, count in count_statuses(results.status).items()},
            names=results.names,
        )

    def __repr__(self) -> str:
        concrete = isinstance(self.results.log_pf, jax.Array | np.ndarray) and not is_traced(self)
        if not (concrete and len(self)):
            return f"Study(log_pf={self.results.log_pf}, ...)"
        return with_conflicts(repr(self.summary()), self.results.conflicts)


def checked_reference(reference: Any, shape: tuple[int, ...]) -> np.ndarray:
    if hasattr(reference, "reference"):
        raise TypeError("reference must be a probability. Pass the catalog entry's .reference.")
    require_no_gaps(reference, "reference")
    truth = np.asarray(reference, np.float64)
    if truth.shape not in ((), shape) or not np.all((truth >= 0) & (truth <= 1)):
        raise ValueError(f"reference must be a probability, or one for each limit state, but is {reference}.")
    return truth
