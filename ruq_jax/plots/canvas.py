"""Figures, axes and colours that the plots share. Matplotlib is imported only when one is drawn."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

SAFE = "0.65"
MAIN = "tab:blue"
FAILED = "tab:red"
_MOST_NAMES = 16


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('Plots need Matplotlib: install ruq-jax with its "plot" extra.') from None
    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Any = None, height: float = 3.6) -> Any:
    """The given axes, or those of a new figure."""
    ax = ax or new_figure(6, height).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def grid_size(count: int, columns: int, side: float) -> tuple[float, float]:
    return side * min(count, columns) + 0.3, side * math.ceil(count / columns) + 0.4


def panels(figure: Any, count: int, columns: int, **sharing: bool) -> list[Any]:
    """``count`` axes, row by row."""
    grid = figure.subplots(math.ceil(count / columns), min(count, columns), squeeze=False, **sharing).ravel()
    for spare in grid[count:]:
        spare.remove()
    return [axes(ax) for ax in grid[:count]]


def legend_below(figure: Any, ax: Any) -> None:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)


def plain_log_ticks(axis: Any, most_decades: float = 2.7) -> None:
    """Ticks at 1, 2 and 5 written out, where powers of ten would crowd each other."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 10**most_decades * low else (1,)))
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def add_beta_axis(ax: Any, largest: float = 0.99) -> None:
    """β on the right of a logarithmic axis of probabilities, whose limits must be final, up to the ``largest``."""
    from matplotlib import ticker

    highest, lowest = -scipy.special.ndtri(np.clip(ax.get_ylim(), 1e-300, largest))
    betas = ticker.MaxNLocator(7, steps=[1, 2, 5]).tick_values(lowest, highest)
    right = ax.secondary_yaxis("right")
    right.set_yticks(scipy.special.ndtr(np.negative(betas)), [f"{round(beta, 6) + 0:g}" for beta in betas])
    right.minorticks_off()
    right.set_ylabel("β")


def draw_target(ax: Any, height: float, target_beta: float) -> None:
    """A dashed line with its label, at the height that the target has on these axes."""
    ax.axhline(height, color="black", linestyle="--", linewidth=1)
    place = {"xycoords": ax.get_yaxis_transform(), "xytext": (4, 3), "textcoords": "offset points"}
    ax.annotate(f"target β = {target_beta:g}", (0, height), **place)


def label_elements(ax: Any, names: Sequence[str] | None) -> None:
    """Label an axis of limit states, with evenly spaced names if there are too many for all."""
    if names is None:
        ax.set_xlabel("place")
        return
    places = range(0, len(names), math.ceil(len(names) / _MOST_NAMES))
    slanted = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if len(places) > 5 else {}
    ax.set_xticks(places, [wrapped(names[place], 18) for place in places], **slanted)


def plain(name: object) -> str:
    """A user's label as Matplotlib must be given it to show it as it is."""
    # Dollar signs would start mathematics, and an SVG file cannot hold control characters.
    text = re.sub(r"[\x00-\x09\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(name)).replace("$", r"\$")
    # A legend leaves out labels that start with an underscore, unless a zero-width space comes first.
    return f"\u200b{text}" if text.startswith("_") else text


def wrapped(name: object, width: int) -> str:
    """``plain``, on at most three lines, so that a long label leaves room for the plot."""
    return plain("\n".join(textwrap.wrap(str(name), width, max_lines=3, placeholder="…")))
