"""``design_values``: the design point, α values and partial factors behind a result of any method."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.compilation.options import is_staging, library_settings
from ruq_jax.compilation.stages import stage
from ruq_jax.inputs.joint import Dependent, Inputs, is_field
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.variable import unknown_name_message
from ruq_jax.methods.form import FORM
from ruq_jax.methods.form.analysis import Analysis, SearchSettings, analyse, refuse_discrete
from ruq_jax.methods.form.planes import importance_vectors
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.request_checks import check_request
from ruq_jax.results.design_values import DesignValues
from ruq_jax.results.result import Result
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.search.design_points import default_starts
from ruq_jax.search.posterior_mode import Laplace
from ruq_jax.solvers.black_box import failure_note, interruptible
from ruq_jax.surrogates.model import Surrogate
from ruq_jax.tree import as_leaf, require_count
from ruq_kernels.draws import fast_key

_NO_EFFECT = 1e-3  # Finite differences cannot tell the sign of a smaller entry of γ.


def design_values(
    problem: Problem,
    result: Result,
    characteristic: Mapping[str, ArrayLike] | None = None,
    *,
    mode: int = 0,
    element: int | None = None,
) -> DesignValues:
    """The design point of a result, with signed α values and partial factors.

    The design point is the most probable failure in standard normal space, given any observations. The search of
    ``FORM`` finds it, starting from the result's failure modes or design points, and from random points if the result
    has none or they do not suffice. On a ``BlackBox`` that costs new calls.

    The signs are those of EN 1990: α is positive for a resistance and negative for a load, and

        x_d = F⁻¹(Φ(-α β)),    γ = x_k / x_d for a resistance,    γ = x_d / x_k for a load.

    So a partial factor above 1 means that the design value x_d is less favourable than the characteristic value x_k.
    The factors belong to this structure at its own β, not to a target. In general α is the correlation between the
    variable's normal score and the linearised margin. With correlated inputs or data the squares do not sum to 1,
    and with measurements F is the variable's posterior, in its normal approximation.

    Args:
        problem: The problem of the result, with the same observations.
        result: One run of any method.
        characteristic: Characteristic values by name: one number for a variable, or one for each of its elements.
        mode: Which design point, counted from 0 and from the most probable. ``mode_betas`` lists them all.
        element: Which of a vector of limit states. By default it is the one with the largest Pf.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=50, std=4), "S": ruq.Normal(mean=30, std=3)})
        >>> problem = ruq.Problem(inputs, lambda x: x["R"] - x["S"])
        >>> result = ruq.estimate(jax.random.key(0), problem)
        >>> found = ruq.design_values(problem, result, {"R": 43.4, "S": 30.0})
        >>> print(f"{found.values['R']:.1f} {found.alphas['R']:.2f} {found.partial_factors['R']:.2f}")
        37.2 0.80 1.17
    """
    problem = _checked_problem(problem, result)
    given = _checked_characteristic(problem.inputs, characteristic)
    require_count(mode, "mode", 0)
    element = _checked_element(problem, result, element)
    with interruptible(problem.model), library_settings():
        integrand = Integrand(problem)
        if element is not None:
            integrand = integrand.element(jnp.int32(element))
        analysis, spent = _search(integrand, _start_points(integrand.problem, result, element))
        found = _design_values(integrand.problem, analysis, given, mode)
    invalid_calls = sum(int(counts.invalid_calls) for counts in spent)
    found = found.replace(
        element=element,
        result_beta=np.asarray(result.beta)[() if element is None else element],
        status=np.int32(Status.INVALID_MODEL_OUTPUT if invalid_calls else int(analysis.outcome.status)),
        calls=np.int64(sum(int(counts.paid_calls) for counts in spent)),
        gradient_calls=np.int64(sum(int(counts.gradient_calls) for counts in spent)),
        on_surrogate=isinstance(problem.model, Surrogate),
    )
    if not found.ok:
        warnings.warn(
            found.message + failure_note(problem.model, np.asarray(invalid_calls)),
            EstimateWarning,
            stacklevel=2,
        )
    return found


def _checked_problem(problem: Problem, result: Result) -> Problem:
    if not isinstance(result, Result):
        raise TypeError(f"design_values takes a problem and then its Result, not a {type(result).__name__}.")
    if is_staging(problem, result):
        raise TypeError(
            "design_values cannot be called under jit, vmap or grad. There, use the details of FORM."
        )
    if np.ndim(result.calls):
        raise ValueError("The result holds several runs. Select one.")
    problem = check_request(jax.random.key(0), problem, FORM())
    refuse_discrete(problem.inputs, "design_values")
    inputs = problem.inputs
    variables = {name: inputs.variables[name].shape for name in inputs.names if inputs.variables[name].dim}
    comparisons = {
        "random variables": (
            {name: np.shape(value) for name, value in result.invalid_point.items()},
            variables,
        ),
        "number of observations": (result.observation_count, len(problem.observations)),
        "shape of the limit state": (np.shape(result.log_pf), problem.shape),
    }
    for what, (of_result, of_problem) in comparisons.items():
        if of_result != of_problem:
            raise ValueError(
                f"The result is from another problem. They differ in the {what}: {of_result} in the result, "
                f"and {of_problem} in the problem."
            )
    return problem


def _varying_names(inputs: Inputs) -> list[str]:
    """The random variables, and the quantities that are functions of them."""
    return [
        name
        for name in inputs.names
        if inputs.variables[name].dim or isinstance(inputs.variables[name], Dependent)
    ]


def _checked_characteristic(inputs: Inputs, characteristic: Any) -> dict[str, np.ndarray]:
    if characteristic is None:
        return {}
    if not isinstance(characteristic, Mapping):
        raise TypeError(
            f'characteristic must be a dict by name, as in {{"R": 355.0}}, not {characteristic!r}.'
        )
    names = _varying_names(inputs)
    given = {}
    for name, value in characteristic.items():
        if name in inputs.names and name not in names:
            raise ValueError(f"{name!r} is a constant, so it has no design value and no partial factor.")
        if name not in names:
            raise ValueError(f"In characteristic: {unknown_name_message(name, names)}")
        label = f"The characteristic value of {name!r}"
        array = np.asarray(as_leaf(value, label))
        shape = inputs.variables[name].shape
        if array.shape not in ((), shape):
            raise ValueError(f"{label} must be one number or have the shape {shape}, but has {array.shape}.")
        if np.any(array == 0):
            raise ValueError(f"{label} is 0, which no factor turns into a design value. Leave it out.")
        given[name] = np.broadcast_to(array, shape).copy()
    return given


def _checked_element(problem: Problem, result: Result, element: int | None) -> int | None:
    if not problem.shape:
        if element is not None:
            raise ValueError(
                "element= chooses among a vector of limit states, but this problem has only one."
            )
        return None
    if element is None:
        log_pf = np.asarray(result.log_pf)
        return int(np.argmax(np.where(np.isnan(log_pf), -np.inf, log_pf)))
    require_count(element, "element", 0)
    if element >= problem.shape[0]:
        raise ValueError(
            f"element is {element}, but there are {problem.shape[0]} limit states, counted from 0."
        )
    return int(element)


def _start_points(problem: Problem, result: Result, element: int | None) -> Any:
    """The result's failure modes or design points as standard normal rows, or None if it has none."""
    points = result.details.get("mode_points") or result.details.get("design_points")
    if not points:
        return None
    rows = {name: np.asarray(value)[() if element is None else element] for name, value in points.items()}
    standard = np.asarray(_standard_rows(problem.without_functions(), rows))
    standard = standard[np.all(np.isfinite(standard), axis=1)]
    return standard if len(standard) else None


@stage
def _standard_rows(problem: Problem, rows: dict[str, Any]) -> Array:
    return problem.inputs.to_standard(rows)


def _search(integrand: Integrand, start_points: Any) -> tuple[Analysis, list[CallCounts]]:
    """The analysis, and the calls of each attempt. The key is fixed, so that a journal answers a repeated search."""
    key = fast_key(jax.random.key(0))
    settings = SearchSettings(default_starts(integrand), FORM.tolerance, FORM.max_steps)
    analysis, counts = analyse(key, integrand, settings, start_points=start_points)
    if start_points is None or int(analysis.outcome.status) == Status.OK:
        return analysis, [counts]
    analysis, further_counts = analyse(key, integrand, settings)
    return analysis, [counts, further_counts]


def _design_values(
    problem: Problem, analysis: Analysis, given: dict[str, np.ndarray], mode: int
) -> DesignValues:
    """The quantities at one design point, which are NaN if the search has failed."""
    inputs = problem.inputs
    details = jax.device_get(analysis.outcome.details)
    is_found = int(analysis.outcome.status) == Status.OK
    count = int(details["design_count"]) if is_found else 0
    if is_found and mode >= count:
        raise ValueError(
            f"mode is {mode}, but the number of design points is {count}, and they are counted from 0."
        )
    row = mode if is_found else 0
    vectors = (details["design_standard"][row], details["alphas"][row], np.asarray(analysis.normals)[0, row])
    at_point = jax.device_get(_at_design_point(problem.without_functions(), analysis.laplace, *vectors))
    values, alphas, effects = (
        {name: np.where(is_found, part[name], np.nan) for name in _varying_names(inputs)} for part in at_point
    )
    roles = {name: _role(values[name], effects[name]) for name in values}
    return DesignValues(
        names=tuple(values),
        values=values,
        alphas=alphas,
        roles=roles,
        characteristic=given,
        partial_factors={name: _partial_factor(values[name], given[name], roles[name]) for name in given},
        mode=mode,
        mode_betas=details["design_betas"][:count],
        mode_shares=details["mode_shares"][:count],
    )


@stage
def _at_design_point(
    problem: Problem, laplace: Laplace | None, u: Array, alpha: Array, normal: Array
) -> tuple[dict[str, Array], dict[str, Array], dict[str, Array]]:
    """By name: the values, the α values, and numbers with the sign of ∂g/∂x.

    ``alpha`` is FORM's, which points into failure in coordinates v with u = m + Σ^½ v. To first order a variable is
    then j · v for j = Σ^½ ∂x/∂u, and its correlation with the margin β - alpha · v is -j · alpha / |j|.
    """
    inputs = problem.inputs
    values = inputs.physical_point(u)
    jacobians = jax.jacfwd(inputs.physical_point)(u)
    gamma = importance_vectors(inputs, laplace, u[None], normal[None])[0]
    slices = inputs.slices()
    alphas = {}
    effects = {}
    for name in _varying_names(inputs):
        rows = jacobians[name] if laplace is None else jacobians[name] @ laplace.covariance(0.5)
        lengths = jnp.linalg.norm(rows, axis=-1)
        alphas[name] = -(rows @ alpha) / jnp.where(lengths > 0, lengths, 1)
        # Correlation can give a load a low design value. It is a load all the same, which γ shows and α does not.
        variable = inputs.variables[name]
        is_marginal = isinstance(variable, Marginal | Dependent) and not is_field(variable)
        has_own_coordinates = is_marginal and variable.dim == values[name].size
        effects[name] = -gamma[slices[name]].reshape(variable.shape) if has_own_coordinates else alphas[name]
    return dict(values), alphas, effects


def _role(value: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """A resistance raises the margin as it grows in magnitude. So a load that is written as negative is a load."""
    growth = np.where(value < 0, -effect, effect)
    return np.select([growth > _NO_EFFECT, growth < -_NO_EFFECT], [1, -1], 0).astype(np.int8)


def _partial_factor(value: np.ndarray, characteristic: np.ndarray, role: np.ndarray) -> np.ndarray:
    ratio = value / characteristic
    ratio = np.where((ratio > 0) & (role != 0), ratio, np.nan)
    return np.where(role > 0, 1 / ratio, ratio)
