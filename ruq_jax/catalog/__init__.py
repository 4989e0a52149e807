"""Benchmark problems with reference values: ``catalog.get("truss_stage2")``."""

import functools
import re
from collections.abc import Callable

from ruq_jax.catalog import (
    analytic,
    codes,
    conditional,
    decisions,
    dependent_loads,
    oscillators,
    spatial,
    surveys,
    truss,
    updating,
    vibration,
)
from ruq_jax.catalog.entry import Entry
from ruq_jax.inputs.variable import unknown_name_message

__all__ = ["describe", "get", "names"]

_BUILDERS: dict[str, Callable[[], Entry]] = {
    builder.__name__: builder
    for builder in (
        updating.bimodal_update,
        truss.truss,
        truss.truss_stage1,
        truss.truss_stage2,
        conditional.truss_conditional,
        updating.corrosion,
        spatial.gaussian_process_a,
        spatial.gaussian_process_b,
        spatial.gaussian_process_c,
        spatial.deck,
        analytic.parabola,
        analytic.noisy_parabola,
        analytic.four_branch,
        analytic.linear_convex,
        analytic.paraboloid_convex,
        analytic.paraboloid_flat,
        analytic.paraboloid_concave,
        analytic.two_sided_300,
        analytic.cantilever_bar,
        analytic.parallel_planes,
        analytic.bent_plane_500,
        analytic.tilted_valley_100,
        vibration.vibration,
        vibration.vibration_instantaneous,
        vibration.vibration_linear,
        oscillators.oscillator,
        oscillators.hardening_oscillator,
        oscillators.yielding_oscillator,
        surveys.survey_60,
        surveys.survey_1000,
        surveys.field_survey,
        surveys.specimens,
        surveys.specimens_unknown_spread,
        surveys.wires_40,
        surveys.wires_40_outliers,
        surveys.product_gauge,
        surveys.series_60,
        surveys.bowl_80,
        dependent_loads.joint_loads,
        dependent_loads.joint_loads_gaussian,
        dependent_loads.joint_loads_clayton,
        dependent_loads.joint_loads_frank,
        dependent_loads.joint_loads_student,
        dependent_loads.sea_state,
        dependent_loads.sea_state_steeper,
        decisions.cracked_system,
        codes.five_cores,
        codes.two_loads,
    )
}


def names() -> list[str]:
    """The names of the problems. ``linear_<d>`` exists for any dimension.

    Example:
        >>> "parabola" in ruq.catalog.names()
        True
    """
    return [*_BUILDERS, "linear_2", "linear_100", "linear_1000"]


def _builder(name: str) -> Callable[[], Entry]:
    if match := re.fullmatch(r"linear_([1-9]\d*)", name):
        return functools.update_wrapper(functools.partial(analytic.linear, int(match[1])), analytic.linear)
    if name not in _BUILDERS:
        raise ValueError(unknown_name_message(name, names()).replace("quantity", "catalog problem", 1))
    return _BUILDERS[name]


def describe(name: str) -> str:
    """One line about the problem with this ``name``.

    Example:
        >>> ruq.catalog.describe("wires_40")
        'A cable of 40 lognormal wires, each of them measured.'
    """
    return (_builder(name).__doc__ or "").splitlines()[0]


@functools.cache
def get(name: str) -> Entry:
    """The entry with this ``name``: its ``problem``, and the ``reference`` value of Pf.

    Example:
        >>> print(f"{ruq.catalog.get('parabola').reference:.3e}")
        3.016e-03
    """
    return _builder(name)()
