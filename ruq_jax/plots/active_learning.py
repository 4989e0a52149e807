"""The plot of an active-learning run."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ruq_jax.methods.active_learning.learner import Purpose
from ruq_jax.plots import canvas
from ruq_jax.plots.runs import chosen_plane, require_one_run
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.revision import current
from ruq_jax.results.printout import TRAINING_COUNT
from ruq_jax.results.result import Result
from ruq_jax.surrogates import training
from ruq_jax.surrogates.model import surrogate

_MARKERS = {
    Purpose.REUSED: (".", canvas.SAFE),
    Purpose.DESIGN: ("s", "0.35"),
    Purpose.LEARNING: ("o", canvas.MAIN),
    Purpose.PROBE: ("^", "tab:green"),
    Purpose.AUDIT: ("+", "tab:orange"),
}
_GRID = 80


def learning(
    result: Result, problem: Problem, plane: Sequence[str] | None = None, *, figure: Any = None
) -> Any:
    """The calls of ``ActiveLearning`` with the limit state that it learnt, and its estimate against the calls.

    With more than two variables the limit state is a section through the largest failure mode, and the calls are
    projected onto it. Of a vector of limit states, the one with the largest Pf is shown.

    Args:
        result: One run of ``ActiveLearning``, or of ``Auto`` with a small budget.
        problem: The problem that was estimated.
        plane: Two of ``problem.inputs.labels``, by default those along which the failure modes lie furthest out.
        figure: The Matplotlib figure or subfigure to draw in, by default a new one.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.ActiveLearning())
        >>> figure = ruq.plots.learning(result, problem)
    """
    require_one_run(result)
    learnt = surrogate(problem, result)
    element = () if not problem.shape else int(np.nanargmax(result.log_pf))
    count = int(result.details[TRAINING_COUNT])
    purposes = np.asarray(result.details["training_purposes"])[:count]
    points = _standard(
        problem, {name: rows[:count] for name, rows in result.details[training.INPUTS].items()}
    )
    modes = _standard(problem, {name: rows[element] for name, rows in result.details["mode_points"].items()})
    modes = np.nan_to_num(modes)
    pair = chosen_plane(
        np.asarray(result.details["mode_shares"])[element] @ modes**2, problem.inputs.labels, plane
    )

    figure = figure or canvas.new_figure(9, 4.2)
    left, right = canvas.panels(figure, 2, 2)
    _draw_limit_state(left, learnt, element, modes[0], pair, 0.5 + np.max(np.abs(points[:, pair])))
    for purpose, (marker, color) in _MARKERS.items():
        if np.any(purposes == purpose):
            x, y = np.vstack([points[purposes == purpose][:, pair].T, np.zeros(np.sum(purposes == purpose))])[
                :2
            ]
            left.plot(x, y, marker, color=color, markersize=4, label=purpose.name.lower())
    names = [f"{canvas.plain(problem.inputs.labels[axis])}, standardised" for axis in pair] + [""]
    left.set(xlabel=names[0], ylabel=names[1], title="Calls, and the learnt failure region")
    _draw_convergence(right, result, element, purposes)
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _standard(problem: Problem, values: dict[str, Any]) -> np.ndarray:
    random = training.random_names(problem.inputs)
    return np.asarray(problem.inputs.to_standard({name: values[name] for name in random}))


def _draw_limit_state(
    ax: Any, learnt: Problem, element: Any, through: np.ndarray, pair: list[int], reach: float
) -> None:
    grid = np.array(np.meshgrid(*[np.linspace(-reach, reach, _GRID)] * 2))
    points = np.tile(through, (_GRID**2, 1))
    points[:, pair] = grid.reshape(2, -1).T[:, : len(pair)]
    integrand = Integrand(current(learnt))
    g = np.reshape(jax.jit(jax.vmap(lambda u: integrand.at(u).g[element]))(points), grid.shape[1:])
    ax.contourf(*grid, g, [-np.inf, 0], colors=[canvas.FAILED], alpha=0.15)
    ax.contour(*grid, g, [0], colors=canvas.FAILED, linewidths=1)


def _draw_convergence(ax: Any, result: Result, element: Any, purposes: np.ndarray) -> None:
    """Each call has the estimate of the surrogate that chose it."""
    is_new = purposes != Purpose.REUSED
    history = np.asarray(result.details["training_log_pf"])[: len(purposes)][is_new]
    history = history if element == () else history[:, element]
    ax.step(
        np.arange(len(history)),
        np.exp(history),
        where="post",
        color=canvas.MAIN,
        label="surrogate, from a small sample",
    )
    pf, low, high = (float(np.asarray(value)[element]) for value in (result.pf, *result.interval()))
    errors = [[max(pf - low, 0)], [max(high - pf, 0)]]
    ax.errorbar(len(history), pf, errors, fmt="o", color="black", capsize=3, label="after the audit, at 95 %")
    ax.set(xlabel="new calls", ylabel="Pf", yscale="log", xlim=(0, None), title="Convergence")
    ax.legend(frameon=False)
