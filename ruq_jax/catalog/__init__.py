"""Benchmark problems with reference values: ``catalog.get("truss_stage2")``."""

import functools
import re
from collections.abc import Callable

from ruq_jax.catalog import analytic, conditional, spatial, truss, updating, vibration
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
        vibration.vibration,
        vibration.vibration_instantaneous,
        vibration.vibration_linear,
    )
}


def names() -> list[str]:
    """The names of the problems. ``linear_<d>`` exists for any dimension."""
    return [*_BUILDERS, "linear_2", "linear_100", "linear_1000"]


def _builder(name: str) -> Callable[[], Entry]:
    if match := re.fullmatch(r"linear_([1-9]\d*)", name):
        return functools.update_wrapper(functools.partial(analytic.linear, int(match[1])), analytic.linear)
    if name not in _BUILDERS:
        raise ValueError(unknown_name_message(name, names()).replace("quantity", "catalog problem", 1))
    return _BUILDERS[name]


def describe(name: str) -> str:
    """One line about a problem."""
    return (_builder(name).__doc__ or "").splitlines()[0]


@functools.cache
def get(name: str) -> Entry:
    """The entry of that name, with ``.problem`` and ``.reference``."""
    return _builder(name)()
