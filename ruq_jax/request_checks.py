"""What is refused before a run starts, and which method serves the request."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ruq_jax import tuning
from ruq_jax.checks.memory_check import require_room_for_surface
from ruq_jax.driver.method import Method
from ruq_jax.methods.form import FORM
from ruq_jax.methods.small_budgets import method_for
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.revision import current
from ruq_jax.results.result import Result
from ruq_jax.surrogates.model import Surrogate
from ruq_jax.surrogates.training import check_training_points


def check_request(key: Any, problem: Any, method: Any, warm_start: Any = None) -> Problem:
    """Raise at once for anything that the method cannot do. Returns the problem as its functions are now."""
    check_key(key)
    if not isinstance(problem, Problem):
        hint = " Pass its .problem." if hasattr(problem, "problem") else ""
        raise TypeError(f"Expected a ruq.Problem, not a {type(problem).__name__}.{hint}")
    if not isinstance(method, Method):
        raise TypeError(f"method must be settings such as ruq.Auto() or ruq.RUSAIS(), not {method!r}.")
    _check_surrogate_times(problem)
    if method.shares_points(problem):
        require_room_for_surface(problem)
    problem = current(problem)
    name = type(method).__name__
    if problem.observations and not method.takes_data:
        raise ValueError(f"{name} cannot take a problem with observations. Use Auto, RUSAIS or BUS.")
    if problem.shape and not method.takes_vectors:
        raise ValueError(
            f"The limit state returns a vector of shape {problem.shape}, which {name} cannot take. For a "
            "probability for each element use Auto, ImportanceSampling or MonteCarlo; for one, reduce with jnp.min."
        )
    _check_on_failure(problem, method)
    if warm_start is not None:
        _check_warm_start(problem, method, warm_start)
    return problem


def for_surface(method: Any, problem: Problem, default: Method) -> Any:
    """The method, with the target COV that suits a map of β if the user has given none and the problem is a surface."""
    if method is default and method.shares_points(problem):
        return dataclasses.replace(method, target_cov=tuning.SURFACE_COV)  # type: ignore[call-arg]
    return method


def choose_method(problem: Problem, method: Method, warm_start: Result | None, is_compiled: bool) -> Method:
    """The method, or ``ActiveLearning`` in place of an ``Auto`` with a small budget."""
    chosen = method_for(method, problem, warm_start, is_compiled or bool(problem.revision.tracers))
    if chosen is not method and warm_start is not None:
        _check_warm_start(problem, chosen, warm_start)
    return chosen


def _check_surrogate_times(problem: Problem) -> None:
    """A surrogate would give a reading the responses of its training, whatever the reading's time."""
    if not isinstance(problem.model, Surrogate):
        return
    for one in problem.observations:
        if one.time is not None and problem.model.is_beyond_training({problem.time_input(one): one.time}):
            raise ValueError(
                f"{one.description} has a time at which the surrogate was not trained. Run ActiveLearning with the "
                "time as a Uniform that includes it, or leave out time= if the quantity does not change."
            )


def _check_on_failure(problem: Problem, method: Method) -> None:
    if problem.on_failure != "bounds" and isinstance(method, FORM):
        raise ValueError(
            f"{type(method).__name__} needs the limit state's exact values and slopes, which "
            f'on_failure="{problem.on_failure}" does not give. Use retries=, or a sampling method such as Auto.'
        )
    if problem.on_failure == "failure" and problem.observations and Integrand(problem).data_read_responses():
        raise ValueError(
            'on_failure="failure" cannot take observations of the solver\'s outputs, since a crashed call leaves '
            'their likelihood unknown. Use on_failure="bounds", or catch the crash and return outputs that '
            "describe the collapse."
        )


def check_key(key: Any) -> None:
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    is_typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if is_typed else dtype == np.uint32 and shape in ((2,), (4,))):
        raise TypeError("The first argument must be one JAX random key, such as jax.random.key(0).")


def _check_warm_start(problem: Problem, method: Method, warm_start: Any) -> None:
    if not isinstance(warm_start, Result):
        raise TypeError(
            f"warm_start must be the Result of an earlier estimate, not a {type(warm_start).__name__}."
        )
    if not method.takes_warm_start:
        raise ValueError(f"{type(method).__name__} cannot take a warm start. Use Auto or RUSAIS.")
    if method.starts_from_calls:
        check_training_points(warm_start, "warm_start")
        return
    proposals = warm_start.proposals
    if proposals is None:
        raise ValueError(
            f"This result of {type(warm_start.method).__name__} holds no proposal to go on from. "
            "Make it with Auto or RUSAIS, and in replicate with keep_proposals=True."
        )
    if jnp.ndim(warm_start.calls):
        raise ValueError("warm_start holds several runs. Select one, or map over them with jax.vmap.")
    dim = proposals.failure.means.shape[-1] if proposals.basis is None else proposals.basis.shape[-2]
    if dim != problem.inputs.dim:
        raise ValueError(
            f"warm_start is from {dim} random variables, but this problem has {problem.inputs.dim}."
        )
