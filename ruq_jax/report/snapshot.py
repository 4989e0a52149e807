"""A problem over time, held at one time, so that an ordinary estimate can show which variables drive failure."""

import numpy as np

from ruq_jax.inputs.joint import Dependent
from ruq_jax.inputs.variable import Constant
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import repairs_among
from ruq_jax.problem.timed import at_own_times, depending_on
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.studies.service_life.result import Lifetime

# The model is compiled once more for each time of observation.
_MOST_OBSERVATION_TIMES = 24


def obstacle(problem: Problem, life: Lifetime) -> str | None:
    """Why ``held_at`` cannot stand for this analysis, or None if it can."""
    if isinstance(problem.model, BlackBox):
        return "they would need further calls of the solver"
    if repairs_among(problem.observations):
        return "the history has a repair"
    if len(life.observation_times) > _MOST_OBSERVATION_TIMES:
        return f"the data are from more than {_MOST_OBSERVATION_TIMES} times"
    variables = problem.inputs.variables.values()
    if problem.observations and any(isinstance(one, Dependent) and one.is_discrete for one in variables):
        return "a discrete variable depends on others"
    read = list({quantity for one in problem.observations for quantity in one.quantities})
    if depending_on(problem, read, life.time, life.renewed):
        return "the data depend on a variable that is renewed in each period"
    stds = list({one.std_name for one in problem.observations if one.std_name is not None})
    if depending_on(problem, stds, life.time, [life.time]):
        return "the standard deviation of a reading changes over time"
    return None


def held_at(problem: Problem, time_name: str, time: float) -> Problem:
    """The problem of g ≤ 0 at that time, in which each observation still reads its own time."""
    variables = problem.inputs.variables | {time_name: Constant(np.asarray(time, float))}  # type: ignore[arg-type]
    return at_own_times(problem.replace(inputs=problem.inputs.replace(variables=variables), time=time_name))


def of_element(problem: Problem, index: int) -> Problem:
    """The problem of one element of a vector of limit states."""
    return problem.replace(limit_state=lambda x: problem.limit_state_at(x)[index], shape=())
