"""The plot of several methods on several problems."""

from typing import Any

import numpy as np

from ruq_jax.coordinates.misfit import GRADIENT_COST
from ruq_jax.plots import canvas
from ruq_jax.studies.comparison import Comparison

_COLUMNS = 3
_MOST_LINES = 8
_MARKERS = "osD^vP*X"


def comparison(comparison: Comparison) -> Any:
    """For each problem, each method's error against its cost, with bars of two standard errors.

    The error is the relative RMSE, or without a reference the COV. A gradient counts as three calls. Along the grey
    lines W is constant, so a method that lies further below them is more efficient. A hollow marker means that some
    runs were not ok.

    Args:
        comparison: From ``compare``.

    Example:
        >>> comparison = ruq.compare(jax.random.key(0), ["parabola"], [ruq.MonteCarlo(samples=10_000)], runs=20)
        >>> figure = ruq.plots.comparison(comparison)
    """
    if not isinstance(comparison, Comparison):
        raise TypeError(f"This plot takes the result of compare, not a {type(comparison).__name__}.")
    count = len(comparison.problems)
    width, height = canvas.grid_size(count, _COLUMNS, 3.3)
    columns = min(len(comparison.methods), 1 + min(count, _COLUMNS))
    figure = canvas.new_figure(max(width, 5), height + 0.3 * np.ceil(len(comparison.methods) / columns))
    for ax, problem in zip(canvas.panels(figure, count, _COLUMNS), comparison.problems, strict=True):
        _draw_problem(ax, comparison, problem)
    handles = [
        ax.plot([], [], linestyle="", label=canvas.wrapped(name, 28), **_style(number))[0]
        for number, name in enumerate(comparison.methods)
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _style(number: int) -> dict[str, Any]:
    return {"color": f"C{number % 10}", "marker": _MARKERS[number % len(_MARKERS)]}


def _draw_problem(ax: Any, comparison: Comparison, problem: str) -> None:
    has_reference = comparison.references[problem] is not None
    left_out = 0
    for number, method in enumerate(comparison.methods):
        row = comparison.measures(problem, method)
        cost = row["calls"].value + GRADIENT_COST * row["gradient_calls"].value
        error, bar = 100 * np.array(row["rmse" if has_reference else "cov"])
        if not (0 < error < np.inf and cost > 0):
            left_out += 1
            continue
        bars = [[min(2 * np.nan_to_num(bar), 0.9 * error)], [2 * np.nan_to_num(bar)]]
        fill = {} if row["ok"].value == 1 else {"markerfacecolor": "white"}
        ax.errorbar(cost, error, bars, linestyle="", capsize=2, **_style(number), **fill)
    ax.set(xscale="log", yscale="log", xlabel="model calls a run", title=canvas.wrapped(problem, 30))
    ax.set_ylabel("relative RMSE, %" if has_reference else "COV, %")
    if left_out:
        text = f"{left_out} with an error of zero, or none known"
        ax.annotate(text, (0.03, 0.03), xycoords="axes fraction", fontsize="small")
    _draw_equal_efficiency(ax)


def _draw_equal_efficiency(ax: Any) -> None:
    costs, errors = (np.array(limits) * [1 / 1.5, 1.5] for limits in (ax.get_xlim(), ax.get_ylim()))
    lowest, highest = np.log10(costs * errors**2)
    for power in np.arange(np.ceil(lowest), highest, np.ceil((highest - lowest) / _MOST_LINES)):
        ax.plot(costs, np.sqrt(10**power / costs), color="0.87", linewidth=0.8, zorder=0)
    ax.set(xlim=costs, ylim=errors)
    canvas.plain_log_ticks(ax.yaxis)
    canvas.plain_log_ticks(ax.xaxis, most_decades=1.5)
