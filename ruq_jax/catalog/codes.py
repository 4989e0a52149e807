"""Problems from the making of design codes: few tests, partial factors, and loads that vary in time."""

from jax import Array

from ruq_jax.catalog.entry import Entry
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.marginals.closed_form import Gumbel, LogNormal, Normal
from ruq_jax.inputs.marginals.order_statistics import Maximum
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.problem import Problem


def _strength_less_load(x: Point) -> Array:
    return x["R"] - x["S"]


def five_cores() -> Entry:
    """A lognormal strength that is known only from five cores, under a Gumbel load."""
    strength = LogNormal.fit([31.2, 36.5, 28.9, 34.1, 38.4], predictive=True)
    return Entry(
        Problem(Inputs({"R": strength, "S": Gumbel(mean=15, std=2)}), _strength_less_load), 2.0134e-3
    )


def _under_two_loads(x: Point) -> Array:
    return 4 * x["R"] - x["G"] - x["Q1"] - x["Q2"]


def two_loads() -> Entry:
    """A member under its own weight, a constant load, and the largest of 50 pulses of a second load."""
    variables = {
        "R": LogNormal(mean=1, cov=0.15),
        "G": Normal(mean=0.4, std=0.04),
        "Q1": Gumbel(mean=0.6, std=0.12),
        "Q2": Maximum(Gumbel(mean=0.3, std=0.12), n=50),
    }
    return Entry(Problem(Inputs(variables), _under_two_loads), 3.2761e-6)
