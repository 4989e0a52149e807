"""The plot of measured quantities: their readings, and what the model predicts before and after them."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ruq_jax.plots import canvas

_MARKERS = {"measured": "o", "at most": "v", "at least": "^", "found": "s", "not found": "s"}
_WIDEST_LINEAR_RANGE = 100


class Reading(NamedTuple):
    """``place`` is a time, a date or a whole number. ``kind`` is a key of ``_MARKERS``. A detection has no value."""

    place: Any
    kind: str
    value: float
    std: float


class Panel(NamedTuple):
    """One quantity.

    Attributes:
        x_label: What the readings' places are.
        y_label: The quantity.
        readings: Its readings.
        times: The times of the predictions.
        before: Its 5 % fractile, median and 95 % fractile as ``(3, times)``, or ``(3, 1)`` if they are constant.
        after: The same after the data. Either may be None.
    """

    x_label: str
    y_label: str
    readings: list[Reading]
    times: np.ndarray
    before: np.ndarray | None
    after: np.ndarray | None


def draw_readings(figure: Any, panels: list[Panel]) -> None:
    handles: dict[str, Any] = {}
    for ax, panel in zip(canvas.panels(figure, len(panels), 2), panels, strict=True):
        _draw_panel(ax, panel)
        handles |= {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)


def _draw_panel(ax: Any, panel: Panel) -> None:
    _draw_band(ax, panel.times, panel.before, "0.5", "before the data")
    _draw_band(ax, panel.times, panel.after, canvas.MAIN, "after the data")
    for kind in _MARKERS:
        if own := [one for one in panel.readings if one.kind == kind]:
            _draw_readings(ax, kind, own)
    if _spans_decades(panel):
        ax.set_yscale("log")
        canvas.plain_log_ticks(ax.yaxis)
    _set_ticks(ax, [one.place for one in panel.readings])
    ax.set(xlabel=canvas.plain(panel.x_label), ylabel=canvas.wrapped(panel.y_label, 26))
    ax.grid(alpha=0.3)


def _draw_band(ax: Any, times: np.ndarray, band: np.ndarray | None, color: str, label: str) -> None:
    if band is None or not np.isfinite(band).any():
        return
    low, median, high = band
    if len(median) == 1:
        ax.axhspan(low[0], high[0], color=color, alpha=0.22, linewidth=0)
        ax.axhline(median[0], color=color, label=label)
    else:
        ax.fill_between(times, low, high, color=color, alpha=0.22, linewidth=0)
        ax.plot(times, median, color=color, label=label)


def _draw_readings(ax: Any, kind: str, readings: list[Reading]) -> None:
    places, _, values, stds = zip(*readings, strict=True)
    style = {
        "marker": _MARKERS[kind],
        "markersize": 4.5,
        "color": "black",
        "linestyle": "none",
        "label": kind,
    }
    if np.isnan(values).all():  # A detection has no size, so it stands on the axis.
        on_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False, "zorder": 3}
        fill = "black" if kind == "found" else "white"
        ax.plot(places, np.zeros(len(places)), markerfacecolor=fill, **on_axis, **style)
    else:
        ax.errorbar(
            places, values, scipy.special.ndtri(0.95) * np.array(stds), linewidth=1, capsize=2, **style
        )


def _spans_decades(panel: Panel) -> bool:
    bands = [band.ravel() for band in (panel.before, panel.after) if band is not None]
    values = np.concatenate([[one.value for one in panel.readings], *bands])
    values = values[np.isfinite(values)]
    return bool(values.size and 0 < _WIDEST_LINEAR_RANGE * values.min() < values.max())


def _set_ticks(ax: Any, places: list[Any]) -> None:
    from matplotlib import dates, ticker

    if isinstance(places[0], int):
        ax.set_xlim(min(places) - 1 + 0.1, max(places) + 1 - 0.1)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    elif hasattr(places[0], "year"):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
