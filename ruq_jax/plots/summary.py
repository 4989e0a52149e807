"""The overview of an assessment, as ``ruq run --plot`` draws it."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ruq_jax.inputs.joint import is_field
from ruq_jax.plots import canvas
from ruq_jax.plots.estimates import draw_estimates
from ruq_jax.plots.maps import beta_map, has_map, map_height
from ruq_jax.plots.runs import MOST_PANELS, BeforeAndAfter, levels, prior_and_posterior, require_one_run
from ruq_jax.problem.problem import Problem
from ruq_jax.results.elements import element_of, governing
from ruq_jax.results.result import Result
from ruq_jax.studies.influence import influence

_VARIABLES_SHOWN = 4


def overview(results: Mapping[str, Result], problem: Problem, target_beta: float | None = None) -> Any:
    """The stages, and for the last one the posterior and the levels, as far as the result has kept them.

    The variables shown are those with most influence on failure, and those that the data changed most.

    Args:
        results: The results by label, in order.
        problem: The problem of the last one.
        target_beta: A reliability index to draw as a line.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.CrossEntropy(), keep_history=True)
        >>> figure = ruq.plots.overview({"prior": result}, problem, target_beta=3.1)
    """
    last = list(results.values())[-1]
    require_one_run(last)
    level_count = 0 if last.history is None else int(np.sum(last.history.used))
    heights = [map_height(np.asarray(last.places)) + 0.6 if has_map(last) else 3.0] + [2.6] * has_posterior(
        last
    )
    if level_count:
        heights.append(canvas.grid_size(min(level_count, MOST_PANELS), 4, 2.6)[1])
    figure = canvas.new_figure(10.5, sum(heights))
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).ravel()
    if has_map(last):
        beta_map(last, problem, target_beta, ax=parts[0].subplots())
    else:
        draw_estimates(parts[0].subplots(), results, target_beta)
    if has_posterior(last):
        prior_and_posterior(last, problem, variables_to_show(results, problem), figure=parts[1])
    if level_count:
        levels(last, problem, _influential_plane(last, problem), figure=parts[-1])
    return figure


def has_posterior(result: Any) -> bool:
    samples = result.posterior_samples
    return samples is not None and bool(
        np.isfinite(np.asarray(result.log_evidence)).any() & np.any(samples.log_weights > -np.inf)
    )


def variables_to_show(results: Mapping[str, Result], problem: Problem) -> list[str]:
    """In turn the most influential variable of the last stage, the most changed, and that of the first stage."""
    stages = list(results.values())
    assert stages[-1].posterior_samples is not None
    changed = BeforeAndAfter.of(stages[-1].posterior_samples, problem).most_changed()
    after = _influential(governing(stages[-1]), problem)
    before = _influential(governing(stages[0]), problem) if len(stages) > 1 else []
    rankings = [[name for name in ranking if name in changed] for ranking in (after, changed, before)]
    return in_turn(*rankings)[:_VARIABLES_SHOWN]


def in_turn(*rankings: list[str]) -> list[str]:
    """The first of each ranking, then the second of each, and so on, without repeats."""
    names = itertools.chain.from_iterable(itertools.zip_longest(*rankings))
    return list(dict.fromkeys(filter(None, names)))


def _influential(result: Result, problem: Problem) -> list[str]:
    found = influence(result, problem)
    return [] if found is None else found.significant()


def _influential_plane(result: Result, problem: Problem) -> list[str] | None:
    """The two most influential coordinates, or None if the ranking does not give them."""
    inputs = problem.inputs
    # The history is that of the first limit state.
    found = influence(element_of(result, 0) if np.ndim(result.log_pf) else result, problem)
    # A field's coordinates are the terms of its expansion, which share their labels with its places.
    has_field = any(map(is_field, inputs.variables.values()))
    if found is None or has_field:
        return None
    labels = inputs.labels
    plane = [name for name in found.values if name in labels][:2]
    return sorted(plane, key=labels.index) if len(plane) == 2 else None
