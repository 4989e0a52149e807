"""The plot of environmental contours."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ruq_jax.plots import canvas


def contour(contours: Mapping[str, Any], *, data: Any = None, ax: Any = None) -> Any:
    """One environmental contour of two variables, or several by label. The first name is on the horizontal axis.

    Args:
        contours: What ``contour`` returned, or several of those by label.
        data: Observed states to show as dots: a dict or a data frame with a column for each of the two names.
        ax: The Matplotlib axes to draw on, by default those of a new figure.

    Example:
        >>> sea = ruq.catalog.get("sea_state").problem.inputs
        >>> figure = ruq.plots.contour(ruq.contour(sea, ["T", "H"], 1e-5))
    """
    if not isinstance(contours, Mapping) or not contours:
        raise TypeError("plots.contour takes the result of ruq.contour, or a dict of them by label.")
    is_labelled = all(isinstance(one, Mapping) for one in contours.values())
    labelled = contours if is_labelled else {"": contours}
    names = list(next(iter(labelled.values())))
    if len(names) != 2 or any(set(one) != set(names) for one in labelled.values()):
        found = [list(one) for one in labelled.values()]
        raise ValueError(f"plots.contour draws contours of the same two variables, but these have {found}.")
    if data is not None and not all(name in data for name in names):
        raise ValueError(f"data needs the columns {names[0]!r} and {names[1]!r}.")
    ax = canvas.axes(ax, height=4.4)
    if data is not None:
        dots = {"color": canvas.SAFE, "markersize": 2, "rasterized": True}
        ax.plot(*(np.asarray(data[name]) for name in names), ".", label="data", **dots)
    for label, one in labelled.items():
        ax.plot(*(np.asarray(one[name]) for name in names), label=canvas.plain(label))
    ax.set(xlabel=canvas.wrapped(names[0], 60), ylabel=canvas.wrapped(names[1], 40))
    ax.grid(alpha=0.3)
    if is_labelled:
        ax.legend(frameon=False, markerscale=4)
    return ax.figure
