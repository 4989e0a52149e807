"""Loads that depend on each other. The references are by quadrature, as ``experiments/dependence.py`` repeats it."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ruq_jax.catalog.entry import Entry
from ruq_jax.inputs.copulas.families import ClaytonCopula, FrankCopula, GumbelCopula, StudentTCopula
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.marginals.closed_form import Gumbel, LogNormal
from ruq_jax.inputs.marginals.extreme_value import Weibull
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.problem import Problem

_PAIR = ("wind", "wave")
_TAU = 0.5


def _spare_capacity(x: Point) -> Array:
    return x["capacity"] - x["wind"] - x["wave"]


def _joint_loads(reference: float, **dependence: Any) -> Entry:
    variables = {"wind": Gumbel(mean=10, std=2), "wave": Gumbel(mean=6, std=1.5), "capacity": 34.0}
    return Entry(Problem(Inputs(variables, **dependence), _spare_capacity), reference)


def joint_loads() -> Entry:
    """The sum of two Gumbel loads with Kendall's τ = 0.5, under a Gumbel copula."""
    return _joint_loads(6.5182e-4, copulas={_PAIR: GumbelCopula(tau=_TAU)})


def joint_loads_gaussian() -> Entry:
    """The same two loads with the same τ, under a Gaussian copula."""
    return _joint_loads(3.3707e-4, correlation={_PAIR: _TAU}, correlation_type="kendall")


def joint_loads_clayton() -> Entry:
    """The same two loads with the same τ, under a Clayton copula."""
    return _joint_loads(2.8262e-5, copulas={_PAIR: ClaytonCopula(tau=_TAU)})


def joint_loads_frank() -> Entry:
    """The same two loads with the same τ, under a Frank copula."""
    return _joint_loads(4.4474e-5, copulas={_PAIR: FrankCopula(tau=_TAU)})


def joint_loads_student() -> Entry:
    """The same two loads with the same τ, under a Student-t copula with 4 degrees of freedom."""
    return _joint_loads(5.2132e-4, copulas={_PAIR: StudentTCopula(tau=_TAU, dof=4)})


def _period(x: Point) -> LogNormal:
    height = x["H"]
    return LogNormal.from_log(
        log_mean=0.1 + 1.489 * height**0.1901, log_std=0.04 + 0.1748 * jnp.exp(-0.2243 * height)
    )


def _spare_steepness(x: Point) -> Array:
    return x["limit"] - 2 * math.pi * x["H"] / (9.81 * x["T"] ** 2)


def _sea_state(limit: float, reference: float) -> Entry:
    height = Weibull.from_shape_scale(shape=1.471, scale=2.776, low=0.8888)
    return Entry(Problem(Inputs({"H": height, "T": _period, "limit": limit}), _spare_steepness), reference)


def sea_state() -> Entry:
    """A sea state's steepness passes 0.10, for a Weibull wave height and a period that is lognormal given it."""
    return _sea_state(0.10, 1.5648e-4)


def sea_state_steeper() -> Entry:
    """The same sea state's steepness passes 0.12."""
    return _sea_state(0.12, 1.1639e-5)
