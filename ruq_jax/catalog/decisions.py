"""Problems for planning inspections and repairs."""

import math

import jax.numpy as jnp
from jax import Array

from ruq_jax.catalog.entry import Entry
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.marginals.closed_form import Exponential, Normal
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.problem import Problem

_CRITICAL_DEPTH = 20.0


def crack_growth(x: Point) -> dict[str, Array]:
    """The Paris law with the exponent 3.5 and a million cycles a year, under which depth^-0.75 falls linearly."""
    rate = 0.75e6 * jnp.exp(x["log_C"]) * (jnp.maximum(x["S"], 0) * math.sqrt(math.pi)) ** 3.5
    critical = _CRITICAL_DEPTH**-0.75
    margin = x["d0"] ** -0.75 - rate * x["t"] - critical
    return {"depth": (critical + jnp.maximum(margin, 0)) ** (-4 / 3), "margin": margin}


def _margin(x: Point) -> Array:
    return x["margin"]


def cracked_system() -> Entry:
    """One component of the k-out-of-n benchmark of IMP-MARL: a fatigue crack, here at the age t = 30.

    The source is Leroy, Morato, Pisane, Kolios and Ernst (2023), without its grid of depths.
    """
    variables = {
        "d0": Exponential(mean=1),
        "log_C": Normal(mean=-35.2, std=0.5),
        "S": Normal(mean=70, std=10),
    }
    return Entry(Problem(Inputs(variables | {"t": 30.0}), _margin, crack_growth), 6.3343e-2)
