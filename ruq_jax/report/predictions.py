"""What the model predicts for the measured quantities over time, before and after the data."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax.compilation.options import library_settings
from ruq_jax.inputs.variable import split_element
from ruq_jax.problem.observations import Quantity, read_quantity
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import repairs_among
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import FRACTILES
from ruq_jax.studies.service_life.steps import Steps
from ruq_jax.studies.service_life.timeline import Timeline
from ruq_jax.studies.total_effects import resampled

_POINTS = 512
_MOST_ELEMENTS = 64

Bands = dict[Quantity, np.ndarray]
"""By quantity, its ``FRACTILES`` at each time, as ``(3, times)``. The elements of a vector are pooled."""


def predictions(assessment: Assessment, quantities: list[Quantity], times: np.ndarray) -> tuple[Bands, Bands]:
    """Before and after the data. Without posterior samples the second is empty, and no solver is ever called."""
    problem = assessment.without_solver
    if problem is None:
        problem = assessment.problem.replace(model=None)
        quantities = [one for one in quantities if _is_input(one, problem)]
    if not quantities:
        return {}, {}
    repairs = repairs_among(problem.observations)
    renewed = assessment.renewed if assessment.is_over_time else ()
    generator = np.random.default_rng(0)
    with library_settings():
        timeline = Timeline(problem, Steps.of(times, None), assessment.time_name or "", renewed, repairs)
        evaluate = jax.jit(lambda *arguments: _over_time(quantities, *arguments))
        draws = _latin_hypercube(generator, timeline.renewed_dim)

        def bands(points: np.ndarray) -> Bands:
            return dict(
                zip(quantities, map(_fractiles, evaluate(timeline, points, draws, times)), strict=True)
            )

        before = bands(_latin_hypercube(generator, timeline.lasting_dim))
        if assessment.posterior is None:
            return before, {}
        columns, _ = resampled(generator, assessment.posterior, _POINTS)
        return before, bands(columns.T[:, : timeline.lasting_dim])


def _is_input(quantity: Quantity, problem: Problem) -> bool:
    return isinstance(quantity, str) and not {quantity, split_element(quantity)[0]}.isdisjoint(
        problem.inputs.names
    )


def _latin_hypercube(generator: np.random.Generator, dim: int) -> np.ndarray:
    strata = scipy.special.ndtri((np.arange(_POINTS) + 0.5) / _POINTS)
    return generator.permuted(np.tile(strata[:, None], (1, dim)), axis=0)


def _over_time(
    quantities: list[Quantity], timeline: Timeline, points: Any, draws: Any, times: Any
) -> list[Array]:
    """Each quantity as ``(times, points, elements)``, with evenly spaced elements of a long vector."""
    lasting = jax.vmap(timeline.lasting_values)(points)

    def at(own_lasting: Any, u: Array, v: Array, time: Array) -> list[Array]:
        x = timeline.evaluate(own_lasting, u, v, time)
        values = [jnp.ravel(read_quantity(quantity, x)) for quantity in quantities]
        return [own[np.unique(np.linspace(0, own.size - 1, _MOST_ELEMENTS).astype(int))] for own in values]

    return jax.lax.map(lambda time: jax.vmap(at, (0, 0, 0, None))(lasting, points, draws, time), times)


def _fractiles(values: Any) -> np.ndarray:
    with warnings.catch_warnings(
        action="ignore", category=RuntimeWarning
    ):  # A model may be NaN at some time.
        return np.nanquantile(np.asarray(values), FRACTILES, axis=(1, 2))
