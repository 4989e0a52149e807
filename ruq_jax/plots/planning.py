"""The plot of a plan: β over time with the inspections, and the costs."""

import math
from typing import Any

import numpy as np

from ruq_jax.planning import wording
from ruq_jax.planning.result import Plan
from ruq_jax.plots import canvas

_SHOWN_RANGE = 3.0  # Of β, above its lowest value. A new component may lie far higher.


def plan(result: Plan, *, ax: Any = None) -> Any:
    """β over time along a plan's schedule, with its inspections and repairs, beside its costs by cause.

    Args:
        result: What ``plan_inspections`` returned.
        ax: The Matplotlib axes to draw β on, without the costs. By default a new figure has both.

    Example:
        >>> inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0})
        >>> problem = ruq.Problem(inputs, lambda x: 10 - x["rate"] * x["t"])
        >>> gauge = ruq.Inspection("rate", cost=1, std=0.1)
        >>> plan = ruq.plan_inspections(
        ...     jax.random.key(0), problem, range(1, 9), inspection=gauge, repair_cost=20, failure_cost=1000
        ... )
        >>> figure = ruq.plots.plan(plan)
    """
    if not isinstance(result, Plan):
        raise TypeError(
            f"plots.plan takes the result of ruq.plan_inspections, not a {type(result).__name__}."
        )
    if ax is not None:
        _draw_beta(ax, result)
        return ax.figure
    figure = canvas.new_figure(9, 4)
    draw_plan(figure, result)
    return figure


def draw_plan(figure: Any, result: Plan) -> None:
    left, right = figure.subplots(1, 2, width_ratios=[5, 2])
    _draw_beta(left, result)
    _draw_costs(right, result)


def _draw_beta(ax: Any, result: Plan) -> None:
    ax = canvas.axes(ax)
    lowest = np.nanmin(np.append(result.beta, result.min_beta or math.inf))
    lowest = float(np.clip(lowest, -_SHOWN_RANGE, 7))
    top = min(lowest + _SHOWN_RANGE, np.nanmax(result.beta) + 0.3)
    # An infinite β would break the line, which should leave the plot at the top instead.
    beta = np.clip(result.beta, lowest, top + 1)
    ax.plot(result.times, beta, ".-", color=canvas.MAIN, label=f"while {wording.schedule_case(result)}")
    _mark_actions(ax, result, np.minimum(beta, top))
    if result.min_beta is not None:
        canvas.draw_target(ax, result.min_beta, result.min_beta)
    if result.today is not None:
        ax.axvline(result.today, color="0.4", linestyle=":", label="today")
    ax.set(xlabel=canvas.plain(result.time), ylabel="β of the period", ylim=(lowest - 0.3, top))
    ax.grid(alpha=0.3)
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    if not result.ok:
        ax.set_title("This plan is not ok", color=canvas.FAILED, loc="left")


def _mark_actions(ax: Any, result: Plan, beta: np.ndarray) -> None:
    """A marker for each action, with the number of components if it is not all of them."""
    # A repair today comes before the first period, so it has no β of its own.
    heights = dict(zip(result.times.tolist(), np.nan_to_num(beta, nan=np.nanmin(beta)), strict=True))
    kinds = (("inspect", "inspection", "o", "tab:orange", -13), ("repair", "repair", "x", canvas.FAILED, 7))
    for field, label, marker, color, offset in kinds:
        counts = {
            entry.time: len(getattr(entry, field)) for entry in result.schedule if getattr(entry, field)
        }
        partial = {time: count for time, count in counts.items() if count < result.policy.components}
        if counts:
            label += ", of so many components" if partial else ""
            ax.plot(
                list(counts),
                [heights[time] for time in counts],
                marker,
                color=color,
                label=label,
                clip_on=False,
            )
        for time, count in partial.items():
            place = {"xytext": (0, offset), "textcoords": "offset points", "ha": "center"}
            ax.annotate(str(count), (time, heights[time]), fontsize="small", **place)


def _draw_costs(ax: Any, result: Plan) -> None:
    ax = canvas.axes(ax)
    colors = {
        "inspection": "tab:orange",
        "campaign": "tab:olive",
        "repair": canvas.MAIN,
        "failure": canvas.FAILED,
    }
    bottom = 0.0
    for cause, cost, _ in wording.cost_rows(result):
        bars = ax.bar("this plan", cost, bottom=bottom, color=colors[cause], label=cause)
        bottom += cost
    ax.bar_label(bars, [wording.amount(result.cost)])
    if math.isfinite(result.baseline):
        ax.bar_label(
            ax.bar("periodic", result.baseline, color=canvas.SAFE), [wording.amount(result.baseline)]
        )
    ax.set(ylabel="expected cost", xlim=(-0.7, 1.7), ylim=(0, 1.1 * ax.get_ylim()[1]))
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15), columnspacing=1)
