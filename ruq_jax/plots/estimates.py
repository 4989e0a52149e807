"""Plots of estimates and their intervals: over the stages of updating, and along a vector of limit states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ruq_jax.gaps import require_no_gaps
from ruq_jax.plots import canvas
from ruq_jax.plots.runs import require_one_run
from ruq_jax.results.result import Result
from ruq_jax.results.target import target_probability
from ruq_jax.results.text import status_name


def stages(results: Mapping[str, Result], target_beta: float | None = None, *, ax: Any = None) -> Any:
    """Pf with its 95 % interval over the stages of updating, on axes of Pf and β.

    Where no failure was found, a triangle marks the upper end of the interval.

    Args:
        results: The results by label, in order.
        target_beta: A reliability index to draw as a line.
        ax: The Matplotlib axes to draw on, by default those of a new figure.

    Example:
        >>> prior = ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem)
        >>> figure = ruq.plots.stages({"prior": prior}, target_beta=3.1)
    """
    for result in results.values():
        require_one_run(result)
        if np.ndim(result.log_pf):
            raise ValueError(
                "These results hold a vector of limit states; draw them with plots.beta_profile."
            )
    ax = canvas.axes(ax)
    pf = np.exp([float(result.log_pf) for result in results.values()])
    ax.plot(np.where(pf > 0, pf, np.nan), color=canvas.SAFE, zorder=0)
    heights = []
    labels = []
    for place, (label, result) in enumerate(results.items()):
        heights += _draw_stage(ax, place, result)
        status = "" if result.ok else f"\n({status_name(result.status)})"
        labels.append(canvas.wrapped(label, max(80 // len(pf), 10)) + status)
    if target_beta is not None:
        heights.append(target_probability(target_beta))
        canvas.draw_target(ax, heights[-1], target_beta)
    shown = [height for height in heights if height > 0] or [1e-6, 1]
    ax.set_xticks(range(len(pf)), labels)
    ax.set(xlim=(-0.5, len(pf) - 0.5), ylim=(min(shown) / 3, min(max(shown) * 3, 1)))
    ax.set(yscale="log", ylabel="Pf and 95 % interval")
    canvas.add_beta_axis(ax)
    return ax.figure


def _draw_stage(ax: Any, place: int, result: Result) -> list[float]:
    """Returns the probabilities that were drawn."""
    colour = canvas.MAIN if result.ok else canvas.FAILED
    pf = float(np.exp(float(result.log_pf)))
    low, high = np.exp(np.asarray(result.log_interval(), np.float64))
    if pf > 0:
        ends = [low, high] if np.isfinite(result.cov) and result.interval_kind != "none" else [pf, pf]  # type: ignore[call-overload]
        ax.plot(place, pf, "o", color=colour, markersize=5)
        ax.vlines(place, *ends, colour)
        return [pf, *ends]
    if 0 < high < 1:
        ax.plot(place, high, "v", color=colour)
        return [high]
    return []


def beta_profile(
    result: Result, places: ArrayLike | None = None, *, label: str | None = None, ax: Any = None
) -> Any:
    """β with its 95 % interval along a vector of limit states. Crosses mark places whose status is not ok.

    Named limit states are drawn as separate points under their names, unless ``places`` is given. Where no
    failure was found, a triangle marks the lowest β that the interval allows.

    Args:
        result: The estimate of a vector of limit states.
        places: The position of each, by default its index.
        label: The curve's name in a legend.
        ax: The Matplotlib axes to draw on, by default those of a new figure.

    Example:
        >>> problem = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: jnp.array([2.0, 2.5]) - x["u"])
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.MonteCarlo())
        >>> figure = ruq.plots.beta_profile(result, places=[0.0, 12.5])
    """
    require_one_run(result)
    beta = np.asarray(result.beta)
    not_ok = ~np.asarray(result.ok)
    require_no_gaps(places, "places")
    along = np.arange(beta.size) if places is None else np.asarray(places)
    if beta.ndim != 1 or along.shape != beta.shape:
        raise ValueError(
            f"This plot needs a vector of limit states and a place for each, not {beta.shape} and {along.shape}."
        )
    ax = canvas.axes(ax)
    names = result.names if places is None else None
    highest, lowest = -scipy.special.ndtri_exp(np.asarray(result.log_interval(), np.float64))
    (line,) = ax.plot(
        along, beta, "-" if names is None else "o", markersize=4, label=label and canvas.plain(label)
    )
    colour = line.get_color()
    if names is None:
        ax.fill_between(along, lowest, highest, color=colour, alpha=0.3, linewidth=0)
    else:
        is_finite = np.isfinite(lowest) & np.isfinite(highest)
        ax.vlines(along[is_finite], lowest[is_finite], highest[is_finite], colour)
        ax.set_xlim(-0.5, beta.size - 0.5)
    ax.plot(along[not_ok], beta[not_ok], "x", color=canvas.FAILED, markersize=9)
    is_bounded = np.isposinf(beta) & np.isfinite(lowest)
    ax.scatter(along[is_bounded], lowest[is_bounded], marker="^", color=colour)
    ax.set_ylabel("reliability index β")
    canvas.label_elements(ax, names)
    if label:
        ax.legend(frameon=False)
    return ax.figure


def draw_estimates(ax: Any, results: Mapping[str, Result], target_beta: float | None) -> None:
    """``stages`` for one limit state, and a ``beta_profile`` of each stage for several."""
    if not np.ndim(list(results.values())[-1].log_pf):
        stages(results, target_beta, ax=ax)
        return
    for label, result in results.items():
        beta_profile(result, label=label, ax=ax)
    if target_beta is not None:
        target_probability(target_beta)
        canvas.draw_target(ax, target_beta, target_beta)
        ax.margins(y=0.12)
