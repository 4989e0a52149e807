"""The plot of exceedance curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ruq_jax.plots import canvas
from ruq_jax.studies.tails.curve import Exceedance, label, plotted_points

# A range of positive levels that is wider than this factor gets a logarithmic axis.
_WIDEST_LINEAR_RANGE = 50


def exceedance(curves: Exceedance | Mapping[str, Exceedance], *, ax: Any = None) -> Any:
    """The probability of exceeding each level with its 95 % interval, for one curve or several by label.

    A curve that is not ok is dashed, and has no interval. The axis of levels is logarithmic if they are positive and
    span a wide range.

    Args:
        curves: What ``exceedance`` returned, or several of those by label.
        ax: The Matplotlib axes to draw on, by default those of a new figure.

    Example:
        >>> problem = ruq.catalog.get("linear_2").problem
        >>> figure = ruq.plots.exceedance(ruq.exceedance(jax.random.key(0), problem, "u[0]", down_to=1e-3))
    """
    labelled = curves if isinstance(curves, Mapping) else {"": curves}
    if not labelled or not all(isinstance(curve, Exceedance) for curve in labelled.values()):
        raise TypeError("plots.exceedance takes the result of ruq.exceedance, or a dict of them by label.")
    ax = canvas.axes(ax, height=4.0)
    for name, curve in labelled.items():
        _draw_curve(ax, curve, canvas.plain(name))
    quantities = dict.fromkeys(map(label, labelled.values()))
    ax.set(xlabel=canvas.wrapped(", ".join(quantities), 60), ylabel="probability of exceedance", yscale="log")
    ax.set_ylim(min(curve.down_to for curve in labelled.values()) / 3, 1.5)
    levels = np.concatenate([curve.levels for curve in labelled.values()])
    if 0 < _WIDEST_LINEAR_RANGE * levels.min() < levels.max():
        ax.set_xscale("log")
        canvas.plain_log_ticks(ax.xaxis)
    ax.grid(alpha=0.3)
    canvas.add_beta_axis(ax, largest=0.5)  # Negative β would crowd each other at the top.
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="lower left")
    return ax.figure


def _draw_curve(ax: Any, curve: Exceedance, name: str) -> None:
    levels, probabilities, low, high = plotted_points(curve)
    name = name if curve.ok else f"{name} (not ok)".strip()
    (line,) = ax.plot(levels, probabilities, "-" if curve.ok else "--", drawstyle="steps-pre", label=name)
    if curve.ok:
        ax.fill_between(levels, low, high, step="pre", color=line.get_color(), alpha=0.3, linewidth=0)
