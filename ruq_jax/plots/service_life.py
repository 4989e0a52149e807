"""The plot of failure probabilities over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from ruq_jax.plots import canvas
from ruq_jax.studies.service_life.result import Curve, Lifetime

_TITLES = {
    "cumulative": "probability of failure by then",
    "period": "probability of first failure in the period",
    "hazard": "Pf in the period, given survival",
}


def lifetime(
    results: Lifetime | Mapping[str, Lifetime],
    target_beta: float | None = None,
    *,
    curve: str = "hazard",
    ax: Any = None,
) -> Any:
    """One curve over time with its 95 % interval, on axes of Pf and β, for one analysis or several by label.

    Upper bounds are dotted, estimates that are not ok are crossed, and triangles mark the times of observations.

    Args:
        results: What ``lifetime`` returned, or several of those by label.
        target_beta: Draws the target, and marks the first time at which each curve misses it.
        curve: ``"hazard"``, ``"cumulative"`` or ``"period"``.
        ax: The Matplotlib axes to draw on, by default those of a new figure.

    Example:
        >>> inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0})
        >>> problem = ruq.Problem(inputs, lambda x: 10 - x["rate"] * x["t"])
        >>> life = ruq.lifetime(jax.random.key(0), problem, [5, 6, 7, 8], ruq.MonteCarlo(samples=40_000))
        >>> figure = ruq.plots.lifetime(life, target_beta=1.5, curve="cumulative")
    """
    labelled = results if isinstance(results, Mapping) else {curve: results}
    if not labelled or not all(isinstance(life, Lifetime) for life in labelled.values()):
        raise TypeError("plots.lifetime takes the result of ruq.lifetime, or a dict of them by label.")
    if any(life.shape for life in labelled.values()):
        raise ValueError(
            "plots.lifetime draws one limit state. Select it, as in life[0], or draw a surface with plots.beta_map."
        )
    curves = [life.curve(curve) for life in labelled.values()]
    ax = canvas.axes(ax, height=4.2)
    handles = []
    for (label, life), own in zip(labelled.items(), curves, strict=True):
        line = _draw_curve(ax, own)
        _mark_observations(ax, life.observation_times, line.get_color())
        note = "" if target_beta is None else _mark_first_missed(ax, own, target_beta, line.get_color())
        handles.append((line, canvas.plain(label) + note))
    if target_beta is not None:
        target = ax.axhline(scipy.special.ndtr(-target_beta), color="black", linestyle="--", linewidth=1)
        handles.append((target, f"target β = {target_beta:g}"))
    if any(np.any(own.pf == 0, where=own.upper_bound > 0) for own in curves):
        handles.append((ax.plot([], [], ":", color="0.4")[0], "upper bound"))
    ax.set(xlabel=canvas.plain(next(iter(labelled.values())).time), ylabel=_TITLES[curve], yscale="log")
    ax.set_ylim(_limits(ax, curves, target_beta))
    ax.grid(alpha=0.3)
    canvas.add_beta_axis(ax)
    ax.legend(
        *zip(*handles, strict=True), frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15)
    )
    return ax.figure


def _limits(ax: Any, curves: list[Curve], target_beta: float | None) -> tuple[float, float]:
    """Upper bounds can lie dozens of decades below the estimates, and are then cut off."""
    shown = np.concatenate([curve.pf[curve.pf > 0] for curve in curves])
    if not shown.size:
        return ax.get_ylim()[0], min(ax.get_ylim()[1], 1)
    if target_beta is not None:
        shown = np.append(shown, scipy.special.ndtr(-target_beta))
    highest_bound = max(np.max(curve.upper_bound, where=curve.pf == 0, initial=0) for curve in curves)
    return shown.min() / 5, min(3 * max(shown.max(), highest_bound), 1)


def _draw_curve(ax: Any, curve: Curve) -> Any:
    low, high = curve.interval()
    is_estimated = curve.pf > 0
    pf = np.where(is_estimated, curve.pf, np.nan)
    # A line does not show an estimate that has no neighbour.
    has_neighbour = np.convolve(is_estimated, [1, 0, 1])[1:-1] > 0
    (line,) = ax.plot(curve.times, pf, marker=".", markevery=(~has_neighbour).tolist())
    color = line.get_color()
    ax.fill_between(
        curve.times, low, high, where=is_estimated & (low > 0), color=color, alpha=0.3, linewidth=0
    )
    ax.plot(curve.times, np.where(~is_estimated & (high > 0), high, np.nan), ":", color=color)
    ax.plot(curve.times[~curve.ok], pf[~curve.ok], "x", color=canvas.FAILED)
    return line


def _mark_observations(ax: Any, times: np.ndarray, color: Any) -> None:
    on_axis = ax.get_xaxis_transform()
    ax.plot(times, np.zeros(len(times)), "^", color=color, transform=on_axis, clip_on=False, zorder=3)


def _mark_first_missed(ax: Any, curve: Curve, target_beta: float, color: Any) -> str:
    """Returns the note for the legend."""
    time = curve.first_missed(target_beta)
    if time is None:
        return ": target kept"
    ax.plot([time], curve.pf[curve.times == time], "o", color=color)
    return f": missed at {time:g}"
