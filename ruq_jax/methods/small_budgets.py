"""When ``Auto`` learns a surrogate, because its budget is too small for sampling."""

import warnings

import jax.numpy as jnp
import numpy as np

from ruq_jax.driver.method import Method
from ruq_jax.methods.active_learning import ActiveLearning
from ruq_jax.methods.auto import Auto
from ruq_jax.problem.problem import Problem
from ruq_jax.results.printout import TRAINING_COUNT
from ruq_jax.results.result import Result
from ruq_jax.results.strategy import Strategy
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.surrogates.model import Surrogate

_MOST_CALLS_FOR_LEARNING = 2000
_FEWEST_CALLS_FOR_SAMPLING = 256
# Beyond this a surrogate is slow and of no use.
_MOST_VARIABLES = 200
_FEWEST_BATCHES = 8


def method_for(method: Method, problem: Problem, warm_start: Result | None, is_compiled: bool) -> Method:
    """The method to run. ``is_compiled`` says that the run would be traced whole, which only sampling can be."""
    if not isinstance(method, Auto) or method.max_calls > _MOST_CALLS_FOR_LEARNING:
        return method
    starts_from_sampling = warm_start is not None and TRAINING_COUNT not in warm_start.details
    suits_sampling = (
        is_compiled
        or starts_from_sampling
        or isinstance(problem.model, Surrogate)
        or problem.inputs.dim > _MOST_VARIABLES
    )
    if suits_sampling and method.max_calls >= _FEWEST_CALLS_FOR_SAMPLING:
        return method
    workers = problem.model.workers if isinstance(problem.model, BlackBox) else None
    batch_size = max(min(workers or 0, method.max_calls // _FEWEST_BATCHES), ActiveLearning.batch_size)
    return ActiveLearning(target_cov=method.target_cov, max_calls=method.max_calls, batch_size=batch_size)


def as_result_of(method: Method, result: Result) -> Result:
    """A result or a batch of them with the settings that were asked for, and with ``Auto``'s details."""
    if not isinstance(method, Auto) or TRAINING_COUNT not in result.details:
        return result.replace(method=method)
    details = {
        "strategy": np.full(np.shape(result.log_pf), Strategy.ACTIVE_LEARNING, np.int32),
        "tail_index": np.full(np.shape(result.log_pf), np.nan, jnp.result_type(float)),
    }
    return result.replace(method=method, details=result.details | details)


def check_sampling_budget(method: Method, problem: Problem, warm_start: Result | None) -> None:
    """For a method that is about to sample: refuse too few calls, and warn if ``estimate`` would not have sampled."""
    if not isinstance(method, Auto):
        return
    advice = "run ruq.estimate once, and then work on ruq.surrogate(problem, result) with a larger budget."
    if method.max_calls < _FEWEST_CALLS_FOR_SAMPLING:
        raise ValueError(
            f"Auto must sample here, which takes max_calls of at least {_FEWEST_CALLS_FOR_SAMPLING}, not "
            f"{method.max_calls}. With so few calls, {advice}"
        )
    if method_for(method, problem, warm_start, is_compiled=False) is not method:
        warnings.warn(
            f"With max_calls={method.max_calls}, ruq.estimate and ruq.replicate learn a surrogate. That is not "
            "possible under jit, vmap or grad or within this analysis, so Auto samples here, which is less "
            f"accurate. Raise max_calls above {_MOST_CALLS_FOR_LEARNING:,} to sample everywhere, or {advice}",
            stacklevel=2,
        )
