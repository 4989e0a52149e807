"""``Comparison``: the studies of several methods on several problems, and their statistics."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ruq_jax.coordinates.misfit import GRADIENT_COST
from ruq_jax.results.text import table
from ruq_jax.studies.study import Study
from ruq_jax.tree import Node

MEASURES = ("bias", "cov", "rmse", "coverage", "ok", "calls", "gradient_calls", "w", "seconds")
_TITLES = ("bias, %", "COV, %", "RMSE, %", "coverage, %", "ok, %", "calls", "gradients", "W", "ms a run")
_UNITS = (100, 100, 100, 100, 100, 1, 1, 1, 1000)


class Measured(NamedTuple):
    """A statistic over the runs, and its standard error. Either is NaN where it is unknown."""

    value: float
    error: float

    def text(self, unit: float = 1) -> str:
        """To the error's second digit. An error that is mere rounding is left out."""
        value, error = unit * self.value, unit * self.error
        if not np.isfinite(value):
            return "unknown"
        if not max(1e-5 * abs(value), 1e-6) < error < np.inf:
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        decimals = int(max(1 - np.floor(np.log10(1.005 * error)), 0))
        return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"


def _with_error(value: Any, influences: np.ndarray) -> Measured:
    """By the delta method, from each run's first-order effect on the statistic."""
    count = len(influences)
    return Measured(float(value), float(np.std(influences, ddof=1) / np.sqrt(count)) if count > 1 else np.nan)


def _mean(values: np.ndarray) -> Measured:
    return _with_error(np.mean(values), values)


def _cov(pf: np.ndarray) -> Measured:
    ratios = pf / pf.mean(axis=0)
    covs = ratios.std(axis=0, ddof=1) if len(pf) > 1 else np.full(pf.shape[1], np.nan)
    influences = np.where(covs > 0, (ratios - 1) ** 2 / (2 * covs) - covs * ratios, 0)
    return _with_error(covs.mean(), influences.mean(axis=1))


def _seconds(timings: np.ndarray) -> Measured:
    runs, seconds = np.reshape(timings, (-1, 2)).T
    if not len(runs):
        return Measured(np.nan, np.nan)
    mean = seconds.sum() / runs.sum()
    return _with_error(mean, (seconds - mean * runs) / runs.mean())


def _measures(study: Study, reference: Any, timings: np.ndarray) -> dict[str, Measured]:
    """A vector of limit states counts with the mean over its elements, and shares its cost among them."""
    results = study.results

    def by_run(values: Any) -> np.ndarray:
        return np.reshape(np.asarray(values, np.float64), (len(study), -1))

    pf = np.exp(by_run(results.log_pf))
    truth = np.ravel(np.nan if reference is None else reference)
    low, high = (np.exp(by_run(end)) for end in results.log_interval())
    holds = np.where(
        np.isnan(truth) | (results.interval_kind == "none"), np.nan, (low <= truth) & (truth <= high)
    )
    squares = np.mean((pf / truth - 1) ** 2, axis=1)
    calls, gradients = by_run(results.calls)[:, 0], by_run(results.gradient_calls)[:, 0]
    costs = (calls + GRADIENT_COST * gradients) / pf.shape[1]
    rmse = np.sqrt(squares.mean())
    return {
        "bias": _mean(np.mean(pf / truth - 1, axis=1)),
        "cov": _cov(pf),
        "rmse": _with_error(rmse, squares / (2 * rmse or 1)),
        "coverage": _mean(holds.mean(axis=1)),
        "ok": _mean(by_run(results.ok).mean(axis=1)),
        "calls": _mean(calls),
        "gradient_calls": _mean(gradients),
        "w": _with_error(costs.mean() * squares.mean(), costs * squares.mean() + costs.mean() * squares),
        "seconds": _seconds(timings),
    }


class Comparison(Node):
    """What ``compare`` found. ``comparison[problem, method]`` is a ``Study``, and it prints as a table.

    Attributes:
        problems: The names of the problems.
        methods: Those of the methods.
        references: For each problem its true Pf, or None.

    Example:
        >>> methods = {"crude": ruq.MonteCarlo(samples=10_000)}
        >>> comparison = ruq.compare(jax.random.key(0), ["parabola"], methods, runs=20)
        >>> len(comparison["parabola", "crude"]), comparison.measures("parabola", "crude")["calls"].value
        (20, 10000.0)
    """

    static_fields = ("problems", "methods")

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    references: dict[str, Any]
    # For each pair, problem by problem. A timing has the runs and the seconds of each chunk.
    _studies: list[Study]
    _timings: list[np.ndarray]

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return itertools.product(self.problems, self.methods)

    def __len__(self) -> int:
        return len(self._studies)

    def _place(self, pair: Any) -> int:
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise TypeError(
                f"Name a problem and a method, as in comparison[{self.problems[0]!r}, {self.methods[0]!r}]."
            )
        for name, known, kind in zip(pair, (self.problems, self.methods), ("problem", "method"), strict=True):
            if name not in known:
                raise KeyError(
                    f"The comparison has no {kind} {name!r}. It has {', '.join(map(repr, known))}."
                )
        return self.problems.index(pair[0]) * len(self.methods) + self.methods.index(pair[1])

    def __getitem__(self, pair: tuple[str, str]) -> Study:
        return self._studies[self._place(pair)]

    def measures(self, problem: str, method: str) -> dict[str, Measured]:
        """One row of the table, as a ``value`` and its standard ``error`` by name. No run is left out.

        The names are ``bias``, ``cov``, ``rmse``, ``coverage``, ``ok``, ``calls``, ``gradient_calls``, ``w`` and
        ``seconds``. W is the cost times the squared relative RMSE, where a gradient costs three calls. The seconds are
        those of a run on one core or device, without compiling.

        Args:
            problem: The name of a problem.
            method: The name of a method.

        Example:
            >>> comparison = ruq.compare(jax.random.key(0), ["parabola"], [ruq.MonteCarlo(samples=10_000)], runs=20)
            >>> bias = comparison.measures("parabola", "MonteCarlo")["bias"]
            >>> abs(bias.value) < 4 * bias.error
            True
        """
        place = self._place((problem, method))
        with np.errstate(divide="ignore", invalid="ignore"):
            return _measures(self._studies[place], self.references[problem], self._timings[place])

    def __repr__(self) -> str:
        rows = {pair: self.measures(*pair) for pair in self}
        has_gradients = any(row["gradient_calls"].value for row in rows.values())
        shown = [
            one
            for one in zip(MEASURES, _TITLES, _UNITS, strict=True)
            if has_gradients or one[0] != "gradient_calls"
        ]
        lines = [(*pair, *(row[name].text(unit) for name, _, unit in shown)) for pair, row in rows.items()]
        header = ("problem", "method", *(title for _, title, _ in shown))
        return f"{table([header, *lines])}\n{len(self._studies[0]):,} runs a row; ± gives standard errors."
