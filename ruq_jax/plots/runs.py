"""Plots of the samples behind one estimate."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from ruq_jax.inputs.variable import unknown_name_message
from ruq_jax.io.tables import Columns, variable_columns
from ruq_jax.plots import canvas
from ruq_jax.problem.integrand import Integrand, physical_rows
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.revision import current
from ruq_jax.results.result import Level, Result, Samples
from ruq_jax.solvers.black_box import BlackBox

MOST_PANELS = 8
_POINTS_SHOWN = 600
_PRIOR_DRAWS = 20_000


def require_one_run(result: Result) -> None:
    if not isinstance(result, Result) or np.ndim(result.calls):
        raise TypeError("This plot takes the Result of one estimate. For many runs use plots.study.")


def levels(
    result: Result, problem: Problem, plane: Sequence[str] | None = None, *, figure: Any = None
) -> Any:
    """Each level's points and proposal in standard normal space.

    With two variables and a JAX model the limit state is drawn too. With one, g is the second axis.

    Args:
        result: A result made with ``keep_history=True``.
        problem: The problem that was estimated.
        plane: Two of ``problem.inputs.labels``, by default those along which the points moved most.
        figure: The Matplotlib figure or subfigure to draw in, by default a new one.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.CrossEntropy(), keep_history=True)
        >>> figure = ruq.plots.levels(result, problem)
    """
    require_one_run(result)
    if result.history is None or not np.any(result.history.used):
        raise ValueError("This result has no levels to draw. Use an adaptive method with keep_history=True.")
    history = jax.device_get(result.history)
    labels = problem.inputs.labels
    used = np.flatnonzero(history.used)
    shown = used[np.unique(np.linspace(0, len(used) - 1, MOST_PANELS).round().astype(int))]
    squares = np.mean(history.points[used[-1]] ** 2, axis=1)
    pair = chosen_plane(squares - np.log(squares), labels, plane)
    reach = 1 + np.quantile(np.abs(history.points[shown][:, pair]), 0.98)
    surface = _limit_state_on_grid(problem, reach)
    # A single panel is drawn larger, so that the legend fits under it.
    figure = figure or canvas.new_figure(*canvas.grid_size(len(shown), 4, 2.6 if len(shown) > 1 else 4.2))
    for ax, index in zip(canvas.panels(figure, len(shown), 4), shown, strict=True):
        _draw_level(ax, jax.tree.map(lambda leaf, i=index: leaf[i], history), pair, reach)
        if surface is not None:
            ax.contour(*surface[0][pair], surface[1], [0], colors="black", linewidths=1)
        names = [f"{canvas.plain(labels[axis])}, standardised" for axis in pair] + ["g"]
        ax.set(title=f"Level {index + 1}", xlabel=names[0], ylabel=names[1])
    canvas.legend_below(figure, ax)
    return figure


def chosen_plane(scores: np.ndarray, labels: list[str], plane: Sequence[str] | None) -> list[int]:
    """The named axes, or else the two with the highest scores."""
    if plane is None:
        return sorted(np.argsort(-scores)[:2].tolist())
    for name in plane:
        if name not in labels:
            raise ValueError(unknown_name_message(name, labels))
    if len(set(plane)) != 2:
        raise ValueError(f"plane must name two different variables, not {plane!r}.")
    return [labels.index(name) for name in plane]


def _limit_state_on_grid(problem: Problem, reach: float) -> tuple[np.ndarray, np.ndarray] | None:
    if problem.inputs.dim != 2 or problem.shape or isinstance(problem.model, BlackBox):
        return None
    integrand = Integrand(current(problem))
    grid = np.array(np.meshgrid(*[np.linspace(-reach, reach, 150)] * 2))
    g = jax.jit(jax.vmap(lambda u: integrand.at(u).g))(grid.reshape(2, -1).T)
    return grid, np.reshape(g, grid.shape[1:])


def _draw_level(ax: Any, level: Level, pair: list[int], reach: float) -> None:
    step = max(len(level.g) // _POINTS_SHOWN, 1)
    g = np.asarray(level.g[::step])
    x, y = np.vstack([np.asarray(level.points)[pair, ::step], g])[:2]
    ax.scatter(x[g > 0], y[g > 0], s=4, color=canvas.SAFE, linewidths=0, label="safe")
    ax.scatter(x[g <= 0], y[g <= 0], s=4, color=canvas.FAILED, linewidths=0, label="failed")
    ax.set_xlim(-reach, reach)
    if len(pair) == 1:
        return
    ax.set(ylim=(-reach, reach), aspect="equal")
    if (mixture := level.proposal) is not None:
        angles = np.linspace(0, 2 * np.pi, 60)
        for k, component in enumerate(np.flatnonzero(np.exp(mixture.log_weights) > 0.005)):
            rows = np.asarray(mixture.factors)[component, pair]
            variances, directions = np.linalg.eigh(rows @ rows.T)
            ring = 2 * directions * np.sqrt(np.abs(variances)) @ [np.cos(angles), np.sin(angles)]
            ring += np.asarray(mixture.means)[component, pair, None]
            ax.plot(*ring, color=canvas.MAIN, linewidth=0.8, label=None if k else "proposal, at 2 std")


def _distance(prior: np.ndarray, posterior: np.ndarray, weights: np.ndarray) -> float:
    """Kolmogorov's distance between the two samples."""
    order = np.argsort(posterior)
    below = np.searchsorted(np.sort(prior), posterior[order], side="right") / len(prior)
    last_of_value = np.append(np.diff(posterior[order]) > 0, True)
    return float(np.max(np.abs(np.cumsum(weights[order]) - below)[last_of_value]))


class BeforeAndAfter(NamedTuple):
    """Each variable's column in a sample of the prior and in that of the posterior, and the latter's weights."""

    before: Columns
    after: Columns
    weights: np.ndarray

    @classmethod
    def of(cls, posterior: Samples, problem: Problem) -> "BeforeAndAfter":
        weights = np.exp(np.asarray(posterior.log_weights, float))
        after = {name: column[weights > 0] for name, column in variable_columns(posterior.values)}
        count = max(_PRIOR_DRAWS // problem.inputs.dim, 2000) * 4
        strata = np.tile(scipy.special.ndtri((np.arange(count) + 0.5) / count), (problem.inputs.dim, 1))
        prior_points = np.random.default_rng(0).permuted(strata, axis=1)
        inputs = Integrand(current(problem.replace(observations=()))).problem.without_functions()
        values = physical_rows(inputs, jax.device_put(prior_points))
        before = dict(variable_columns({name: values[name] for name in problem.inputs.names}))
        return cls(before, after, weights[weights > 0])

    def most_changed(self) -> list[str]:
        """The labels of the variables, starting with the one that the data changed most."""
        return sorted(
            self.after, key=lambda name: -_distance(self.before[name], self.after[name], self.weights)
        )


def prior_and_posterior(
    result: Result, problem: Problem, names: Sequence[str] | None = None, *, figure: Any = None
) -> Any:
    """Each variable before and after the data.

    Args:
        result: A result made with ``keep_samples=True``.
        problem: The problem that was estimated.
        names: The variables to show, by default the four that the data changed most.
        figure: The Matplotlib figure or subfigure to draw in, by default a new one.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem.observe(ruq.Measurement("u[1]", value=1, std=1))
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.MonteCarlo(), keep_samples=True)
        >>> figure = ruq.plots.prior_and_posterior(result, problem, ["u[1]"])
    """
    require_one_run(result)
    samples: Samples | None = result.posterior_samples
    if samples is None:
        raise ValueError(
            "This result has no posterior samples. Estimate with observations and keep_samples=True."
        )
    both = BeforeAndAfter.of(samples, problem)
    for name in names or ():
        if name not in both.after:
            raise ValueError(unknown_name_message(name, both.after))
    labels = {name: name for name in names or both.most_changed()[:4]}
    figure = figure or canvas.new_figure(*canvas.grid_size(len(labels), 4, 2.6))
    draw_before_and_after(figure, both, labels)
    return figure


def draw_before_and_after(figure: Any, samples: BeforeAndAfter, labels: Mapping[str, str]) -> None:
    """A panel for each variable in ``labels``, which gives the title of its axis."""
    before, after, weights = samples
    for ax, name in zip(canvas.panels(figure, len(labels), 4), labels, strict=True):
        ends = np.quantile(after[name], [0.001, 0.999], weights=weights, method="inverted_cdf")
        bins = np.histogram_bin_edges([*np.quantile(before[name], [0.005, 0.995]), *ends], 36)
        ax.hist(before[name], bins, density=True, color=canvas.SAFE, label="prior")
        ax.hist(
            after[name], bins, weights=weights, density=True, color=canvas.MAIN, alpha=0.6, label="posterior"
        )
        ax.set(xlabel=canvas.wrapped(labels[name], 24), yticks=[])
        ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    canvas.legend_below(figure, ax)
