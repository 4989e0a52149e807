"""Observations with a time, in an analysis of one time: each reads the same structure at its own time."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation import jaxprs
from ruq_jax.inputs.joint import Dependent, given_earlier
from ruq_jax.inputs.variable import Constant, Point, split_element
from ruq_jax.problem.observations import Observation, Quantity, label_of, read_quantity
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import repairs_among
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.tree import is_traced


@dataclasses.dataclass(frozen=True)
class Moment:
    """The structure at another time. It compares by value, so that analyses share their compiled stages.

    Attributes:
        inputs: The name of each input, with the variable if that is a function of others.
        model: The problem's model.
    """

    inputs: tuple[tuple[str, Dependent | None], ...]
    model: Any
    time_name: str

    @classmethod
    def of(cls, problem: Problem, time_name: str) -> "Moment":
        variables = problem.inputs.variables
        links = {name: one for name, one in variables.items() if isinstance(one, Dependent)}
        return cls(tuple((name, links.get(name)) for name in problem.inputs.names), problem.model, time_name)

    def point(self, x: Point, time: Any) -> Point:
        """A variable that is a function of others keeps its standard normal, as it does in ``lifetime``."""
        moved = Point()
        for name, link in self.inputs:
            if name == self.time_name:
                moved[name] = jnp.asarray(time, float)
            elif link is not None:
                standard = given_earlier(name, link, x).to_standard(x[name])
                moved[name] = given_earlier(name, link, moved).to_physical(standard)
            else:
                moved[name] = x[name]
        return Problem.joined_with_responses(self.model, moved)


@dataclasses.dataclass(frozen=True)
class ReadAt:
    """A quantity at another time."""

    moment: Moment
    quantity: Quantity
    time: float

    def __call__(self, x: Point) -> Array:
        return read_quantity(self.quantity, self.moment.point(x, self.time))

    @property
    def label(self) -> str:
        return f"{label_of(self.quantity)} at {self.moment.time_name} = {self.time:g}"


def depending_on(
    problem: Problem, quantities: Sequence[Quantity], time_name: str, names: Collection[str]
) -> set[Quantity]:
    """Those of the quantities that may depend on any of the named inputs."""
    moment = Moment.of(problem, time_name)

    def read(x: Point) -> list[Array]:
        point = moment.point(x, x[time_name])
        return [read_quantity(quantity, point) for quantity in quantities]

    shapes = problem.point_shapes()
    traced = jax.make_jaxpr(read)(Point({name: shapes[name] for name in problem.inputs.names}))
    flags = jaxprs.dependent_outputs(traced.jaxpr, map(problem.inputs.names.index, names))
    return {quantity for quantity, flag in zip(quantities, flags, strict=True) if flag}


def at_own_times(problem: Problem) -> Problem:
    """The same problem without timed observations. A quantity that does not change needs no further evaluation."""
    for repair in repairs_among(problem.observations):
        raise ValueError(
            f"{repair.description} divides the structure's life, which only ruq.lifetime and ruq.plan_inspections "
            "can follow. For one time, describe the repaired structure as a problem of its own."
        )
    timed = [one for one in problem.observations if one.time is not None]
    if not timed:
        return problem
    first = next((one for one in timed if not _reads_lasting_inputs(problem, one)), None)
    changing: set[Quantity] = set()
    if first is not None:
        time_name = problem.time_input(first)
        quantities = list(dict.fromkeys(quantity for one in timed for quantity in one.quantities))
        changing = depending_on(problem, quantities, time_name, [time_name])
        # Readings of one quantity at one time share their function, and so are stacked.
        reader = functools.partial(ReadAt, Moment.of(problem, time_name))

    def untimed(observation: Observation) -> Observation:
        if observation.time is None or not changing & {*observation.quantities}:
            return observation if observation.time is None else observation.replace(time=None)
        if cause := _obstacle(problem, observation, changing):
            raise ValueError(
                f"{observation.description} has a time, which only ruq.lifetime can take into account if {cause}."
            )
        return observation.replace(quantity=reader(observation.quantity, float(observation.time)), time=None)

    return problem.replace(observations=tuple(map(untimed, problem.observations)))


def _reads_lasting_inputs(problem: Problem, observation: Observation) -> bool:
    variables = problem.inputs.variables

    def is_lasting(quantity: Quantity) -> bool:
        if not isinstance(quantity, str):
            return False
        variable = variables.get(quantity) or variables.get(split_element(quantity)[0])
        return variable is not None and not isinstance(variable, Dependent | Constant)

    return all(map(is_lasting, observation.quantities))


def _obstacle(problem: Problem, observation: Observation, changing: set[Quantity]) -> str | None:
    if isinstance(problem.model, BlackBox):
        return "the model is a BlackBox, since each time needs further calls of the solver"
    if observation.std_name in changing:
        return "its standard deviation changes over time"
    if any(isinstance(one, Dependent) and one.is_discrete for one in problem.inputs.variables.values()):
        return "a discrete variable depends on others"
    return "that time is traced by jit or vmap" if is_traced(observation.time) else None
