"""Maps of a surface: β at each place, or the first time at which it misses a target."""

from typing import Any

import numpy as np
import scipy

from ruq_jax.inputs.kriging import grid_lines
from ruq_jax.inputs.variable import split_element
from ruq_jax.plots import canvas
from ruq_jax.plots.runs import require_one_run
from ruq_jax.problem.between_places import Interpolated
from ruq_jax.problem.places import fields_with_shape
from ruq_jax.problem.problem import Problem
from ruq_jax.results.result import Result
from ruq_jax.results.target import target_probability
from ruq_jax.studies.service_life.result import Lifetime
from ruq_jax.studies.service_life.steps import index_of

_WIDTH = 7.6
_NO_VALUE = "0.88"
_MOST_TICKS = 12


def beta_map(
    result: Result | Lifetime,
    problem: Problem,
    target_beta: float | None = None,
    *,
    time: float | None = None,
    curve: str = "hazard",
    ax: Any = None,
) -> Any:
    """β over the two-dimensional places of a field, with the readings as circles and the target as a contour.

    Crosses mark estimates that are not ok. Where Pf has only an upper bound, the map shows the β of that bound.

    Args:
        result: An estimate or a ``Lifetime`` of a vector of limit states, with one for each place.
        problem: Its problem.
        target_beta: The reliability index to keep. With it and without a ``time``, the map of a ``Lifetime`` shows
            the first time at which each place misses it.
        time: For a ``Lifetime``, the one of its times at which to show β. By default it is the last.
        curve: For a ``Lifetime``, ``"hazard"``, ``"cumulative"`` or ``"period"``.
        ax: The Matplotlib axes to draw on, by default those of a new figure.

    Example:
        >>> places = [(x, y) for x in range(4) for y in range(3)]
        >>> cover = ruq.RandomField(ruq.Normal(mean=50, std=10), places=places, length=4)
        >>> problem = ruq.Problem(ruq.Inputs({"cover": cover}), lambda x: x["cover"] - 30)
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.MonteCarlo())
        >>> figure = ruq.plots.beta_map(result, problem, target_beta=2)
    """
    places = _checked_places(result, problem)
    if target_beta is not None:
        target_probability(target_beta)
    if isinstance(result, Lifetime) and target_beta is not None and time is None:
        ax = canvas.axes(ax or _new_axes(places))
        is_doubtful = _draw_first_missed(ax, places, result, target_beta, curve)
    else:
        beta, is_doubtful, title = _betas(result, time, curve)
        ax = canvas.axes(ax or _new_axes(places))
        _add_colour_bar(ax, _fill(ax, places, beta, cmap=_colours("RdYlBu")), title)
        if target_beta is not None:
            _draw_target(ax, places, beta, target_beta)
    _mark(ax, places[is_doubtful], "not ok", marker="x", color="black", s=12, linewidths=0.6)
    _mark(ax, reading_points(problem, places), "reading", facecolors="white", edgecolors="black", s=22)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.ticklabel_format(useOffset=False, style="plain")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    return ax.figure


def has_map(result: Any) -> bool:
    return result.places is not None and result.places.shape[1] == 2


def map_height(places: np.ndarray) -> float:
    """Of a figure in which both axes have one scale."""
    width, height = np.ptp(places, axis=0)
    return float(np.clip(0.8 * _WIDTH * height / (width or 1), 1, 5.5)) + 1


def _new_axes(places: np.ndarray) -> Any:
    return canvas.new_figure(_WIDTH, map_height(places)).subplots()


def _checked_places(result: Any, problem: Any) -> np.ndarray:
    if not isinstance(result, Result | Lifetime) or not isinstance(problem, Problem):
        raise TypeError(
            "plots.beta_map takes the result of ruq.estimate or ruq.lifetime, and then its problem."
        )
    if isinstance(result, Result):
        require_one_run(result)
    shape = result.shape if isinstance(result, Lifetime) else np.shape(result.log_pf)
    for field in fields_with_shape(problem.inputs, shape).values():
        if np.shape(field.places)[1] == 2:  # type: ignore[arg-type]
            return np.asarray(field.places)
    raise ValueError(
        "A map needs a vector of limit states with one element for each place of a RandomField, and two coordinates "
        "for each place. For places along a line use plots.beta_profile."
    )


def _betas(result: Result | Lifetime, time: float | None, curve: str) -> tuple[np.ndarray, np.ndarray, str]:
    """β or its lower bound at each place, which of them are not ok, and their title."""
    if isinstance(result, Result):
        if time is not None:
            raise ValueError("An estimate is of one time. time= is for the result of ruq.lifetime.")
        pf, high = np.exp(np.asarray([result.log_pf, result.log_interval()[1]], np.float64))
        return _indices(pf, high), ~np.asarray(result.ok), "β"
    own = result.curve(curve)
    row = len(own.times) - 1 if time is None else index_of(time, own.times)
    if row is None:
        raise ValueError(f"time must be one of the times of the analysis, not {time!r}.")
    title = f"β at {canvas.plain(result.time)} = {own.times[row]:g} ({curve})"
    return _indices(own.pf[row], own.upper_bound[row]), ~own.ok[row], title


def _indices(pf: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Certain failure takes the colour of the lowest finite β, so that it does not look like a gap."""
    beta = -scipy.special.ndtri(np.where(pf == 0, np.where(high < 0.5, high, np.nan), pf))
    return np.where(beta == -np.inf, np.min(beta, where=np.isfinite(beta), initial=0), beta)


def _colours(name: str) -> Any:
    import matplotlib

    return matplotlib.colormaps[name]


def _on_grid(places: np.ndarray, values: np.ndarray) -> tuple[Any, ...] | None:
    """The grid's lines and a table of the values, with gaps where it has no place."""
    lines = grid_lines(places)
    if lines is None or min(map(len, lines)) < 2:
        return None
    table = np.full((len(lines[1]), len(lines[0])), np.nan)
    table[np.searchsorted(lines[1], places[:, 1]), np.searchsorted(lines[0], places[:, 0])] = values
    return *lines, np.ma.masked_invalid(table)


def _fill(ax: Any, places: np.ndarray, values: np.ndarray, **colours: Any) -> Any:
    """Cells on a grid, and else a dot for each place, since nothing is known between them."""
    if (grid := _on_grid(places, values)) is not None:
        return ax.pcolormesh(*grid, shading="nearest", rasterized=True, **colours)
    size = np.clip(40_000 / len(places), 4, 150)
    return ax.scatter(*places.T, c=values, s=size, linewidths=0, rasterized=True, **colours)


def _add_colour_bar(ax: Any, image: Any, title: str, **options: Any) -> Any:
    return ax.figure.colorbar(image, cax=ax.inset_axes([1.02, 0, 0.025, 1]), label=title, **options)


def _draw_target(ax: Any, places: np.ndarray, beta: np.ndarray, target_beta: float) -> None:
    is_known = np.isfinite(beta)
    is_below = beta[is_known] < target_beta
    label = f"target β = {target_beta:g}"
    style = {"levels": [target_beta], "colors": "black", "linewidths": 1.2, "linestyles": "solid"}
    if is_below.all() or not is_below.any():
        ax.plot(
            [], [], " ", label=f"{label}, {'below' if is_below.any() else 'above'} which all estimates lie"
        )
        return
    if (grid := _on_grid(places, beta)) is not None:
        ax.contour(*grid, **style)
    elif np.linalg.matrix_rank(places[is_known] - places[is_known][0]) == 2:
        ax.tricontour(*places[is_known].T, beta[is_known], **style)
    ax.plot([], [], color="black", linewidth=1.2, label=label)


def _draw_first_missed(
    ax: Any, places: np.ndarray, life: Lifetime, target_beta: float, curve: str
) -> np.ndarray:
    """Each of the times has its own colour. Returns which places have an estimate up to then that is not ok."""
    from matplotlib.colors import ListedColormap, Normalize

    first = life.first_missed(target_beta, curve)
    times = life.times
    norm = Normalize(-0.5, len(times) - 0.5)
    colours = ListedColormap(_colours("YlOrRd_r")(np.linspace(0, 0.9, len(times)))).with_extremes(
        over=_NO_VALUE
    )
    image = _fill(ax, places, np.searchsorted(times, first).astype(float), cmap=colours, norm=norm)
    bar = _add_colour_bar(ax, image, f"first {canvas.plain(life.time)} with β < {target_beta:g}")
    ticks = np.arange(len(times))[:: -len(times) // _MOST_TICKS]
    bar.set_ticks(ticks, labels=[f"{time:g}" for time in times[ticks]])
    if np.isinf(first).any():
        ax.scatter([], [], marker="s", color=_NO_VALUE, label=f"kept up to {times[-1]:g}")
    return np.any(~life.curve(curve).ok & (times[:, None] <= first), axis=0)


def _mark(ax: Any, points: np.ndarray, label: str, **style: Any) -> None:
    if len(points):
        ax.scatter(*points.T, label=label, zorder=3, clip_on=False, **style)


def reading_points(problem: Problem, places: np.ndarray) -> np.ndarray:
    """The coordinates of the observations that read a place by its index, a whole field, or a point."""
    shapes = problem.point_shapes()
    points = [places[:0]]
    for observation in problem.observations:
        quantity = observation.quantity
        if isinstance(quantity, Interpolated) and len(quantity.points[0]) == 2:
            points.append(np.array(quantity.points))
        elif isinstance(quantity, str):
            name, index = (quantity, None) if quantity in shapes else split_element(quantity)
            if shapes[name].shape == (len(places),):
                read = (
                    np.arange(len(places)) if observation.unmasked is None else observation.unmasked.indices
                )
                points.append(places[np.mod(read if index is None else [index], len(places))])
    return np.unique(np.concatenate(points), axis=0)
