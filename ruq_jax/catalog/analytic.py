"""Problems in closed form, from Geyer et al. (2019) and Song's lectures."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ruq_jax.catalog.entry import Entry
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.marginals.closed_form import Normal
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.systems import LimitState, cut_sets, parallel, series

_ROOT_2 = math.sqrt(2)


def _standard(dim: int, limit_state: LimitState) -> Problem:
    return Problem(Inputs.standard_normal(dim), limit_state)


def _along_diagonal(x: Point) -> Array:
    return jnp.sum(x["u"]) / math.sqrt(x["u"].size)


def _across(x: Point) -> Array:
    return x["u"][0] - x["u"][1]


def _parabola(x: Point) -> Array:
    return 5 - x["u"][1] - 0.5 * (x["u"][0] - 0.1) ** 2


def parabola() -> Entry:
    """A concave parabola with two design points."""
    return Entry(_standard(2, _parabola), 3.016312e-3)


def noisy_parabola() -> Entry:
    """The parabola with a ripple that misleads gradients."""
    return Entry(
        _standard(2, lambda x: _parabola(x) + 0.001 * jnp.sum(jnp.sin(100 * x["u"]))), 3.0163e-3, 1e-3
    )


def four_branch() -> Entry:
    """A series system of two curved and two straight branches."""
    system = series(
        lambda x: 0.1 * _across(x) ** 2 - _along_diagonal(x) + 3,
        lambda x: 0.1 * _across(x) ** 2 + _along_diagonal(x) + 3,
        lambda x: 7 / _ROOT_2 + _across(x),
        lambda x: 7 / _ROOT_2 - _across(x),
    )
    return Entry(_standard(2, system), 2.222795e-3)


def linear(dim: int) -> Entry:
    """A plane at a distance of 3.5 from the origin, in any dimension."""
    return Entry(_standard(dim, lambda x: 3.5 - _along_diagonal(x)), 2.326291e-4)


def linear_convex() -> Entry:
    """A plane and a convex parabola on opposite sides of the origin."""
    system = series(
        lambda x: 3.2 + _along_diagonal(x), lambda x: 0.1 * _across(x) ** 2 - _along_diagonal(x) + 2.5
    )
    return Entry(_standard(2, system), 4.894443e-3)


def _paraboloid(beta: float, curvature: float) -> Problem:
    return _standard(5, lambda x: beta - x["u"][4] + curvature / 2 * jnp.sum(x["u"][:4] ** 2))


def paraboloid_convex() -> Entry:
    """A paraboloid in five dimensions that bends away from the origin."""
    return Entry(_paraboloid(2, 1.154), 1.32486e-3)


def paraboloid_flat() -> Entry:
    """A plane in five dimensions."""
    return Entry(_paraboloid(3, 0), 1.34990e-3)


def paraboloid_concave() -> Entry:
    """A paraboloid in five dimensions that bends around the origin."""
    return Entry(_paraboloid(4, -0.291), 1.31542e-3)


def two_sided_300() -> Entry:
    """Two planes on opposite sides of the origin, in 300 dimensions."""
    system = series(lambda x: 3.5 - _along_diagonal(x), lambda x: 3.5 + _along_diagonal(x))
    return Entry(_standard(300, system), 4.652582e-4)


def cantilever_bar() -> Entry:
    """A cantilever beam held by a brittle bar: three cut sets of five components."""
    inputs = Inputs(
        {"M": Normal(mean=1000, std=300), "T": Normal(mean=110, std=20), "X": Normal(mean=150, std=30)}
    )

    def margin(moment: float, tension: float, load: float) -> Callable[[Point], Array]:
        return lambda x: moment * x["M"] + tension * x["T"] - load * x["X"]

    first_hinge = margin(1, 0, 15 / 8)
    system = cut_sets(
        [margin(0, 1, 5 / 16), margin(1, 0, 5)],
        [first_hinge, margin(1, 0, 5 / 3)],
        [first_hinge, margin(1, 10, 5)],
    )
    return Entry(Problem(inputs, system), 7.748e-3, 1e-3)


def parallel_planes() -> Entry:
    """A parallel system of four planes in five dimensions."""

    def plane(index: int, offset: float) -> Callable[[Point], Array]:
        return lambda x: offset - x["u"][index] - x["u"][index + 1]

    system = parallel(*(plane(index, offset) for index, offset in enumerate((2.677, 2.5, 2.323, 2.25))))
    return Entry(_standard(5, system), 2.128e-4, 1e-3)


def bent_plane_500() -> Entry:
    """A plane in 500 variables that is bent sharply away from the origin in one direction."""
    return Entry(_standard(500, lambda x: 4 + 1.25 * _across(x) ** 2 - _along_diagonal(x)), 6.6206e-6)


def tilted_valley_100() -> Entry:
    """A narrow valley in 100 variables, whose floor is tilted against the direction in which g falls."""

    def margin(x: Point) -> Array:
        return 4 - _along_diagonal(x) + 2.5 * (x["u"][0] - jnp.sum(x["u"][1:10])) ** 2

    return Entry(_standard(100, margin), 1.1664e-6)
