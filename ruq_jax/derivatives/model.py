"""What a derivative reads of a problem at one point, and the problems for which there is none."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.coordinates.misfit import residuals_at
from ruq_jax.derivatives.mixture_weights import Separated, can_separate, coordinates_with_gaps
from ruq_jax.derivatives.surface_integral import Evaluate, PointValues
from ruq_jax.driver.method import Method
from ruq_jax.inputs.joint import Dependent
from ruq_jax.inputs.marginals.density import log_density
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.methods.monte_carlo import MonteCarlo
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.observations import Inequality
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.stacks import grouped
from ruq_jax.problem.values import Values
from ruq_jax.results.proposals import Proposals
from ruq_jax.solvers.black_box import BlackBox
from ruq_kernels.linalg import largest


class ModelValues(NamedTuple):
    """The model's values at one point. ``PointValues`` explains the other fields."""

    values: Values
    log_mass: Array | None
    outcomes: Array | None
    residuals: Array


Model = Callable[[Array], ModelValues]


def model_of(problem: Problem, separates_mixtures: bool = True) -> Model:
    """A formula at design points has no volume term, in which a mixture's weights could act."""
    inputs = problem.inputs
    separated = Separated.of(inputs) if separates_mixtures else Separated(inputs, inputs, ())
    integrand = Integrand(problem.replace(inputs=separated.in_map))
    discrete = _discrete(integrand.problem)

    def at(u: Array) -> ModelValues:
        x = integrand.problem.with_responses(integrand.physical(u))
        values = integrand.at_responses(x)
        residuals = residuals_at(integrand.observations, x)
        if not (discrete or separated.names):
            return ModelValues(values, None, None, residuals)
        log_mass = separated.log_density(x) if separated.names else jnp.zeros(())
        outcomes = [components.astype(float) for components in separated.components(x)]
        for variable, where in discrete:
            outcome = variable.to_physical(u[where].reshape(variable.shape))
            log_mass += log_density(variable, outcome)
            outcomes.append(outcome.ravel())
        return ModelValues(values, log_mass, jnp.concatenate(outcomes), residuals)

    return at


def _discrete(problem: Problem) -> list[tuple[Discrete, slice]]:
    """The discrete inputs, with their coordinates."""
    slices = problem.inputs.slices()
    variables = problem.inputs.variables
    return [
        (variable, slices[name]) for name, variable in variables.items() if isinstance(variable, Discrete)
    ]


def has_discrete(problem: Problem) -> bool:
    return bool(_discrete(problem)) or has_tied_discrete(problem)


def continuous_coordinates(problem: Problem) -> np.ndarray:
    """For each coordinate, whether the inputs are continuous along it."""
    continuous = ~coordinates_with_gaps(problem.inputs)
    for _, where in _discrete(problem):
        continuous[where] = False
    return continuous


def for_integral(model: Model, element: Array | None) -> Evaluate:
    """The integrand of one element of the limit state, or of the evidence."""

    def evaluate(u: Array) -> PointValues:
        values, *others = model(u)
        margin = values.violation
        if element is not None:
            g = values.g[element] if values.g.ndim else values.g
            margin = g if margin is None else largest(jnp.stack([g, margin]))
        return PointValues(margin, values.log_likelihood, *others)  # type: ignore[arg-type]

    return evaluate


def obstacle(problem: Problem, method: Method, proposals: Proposals | None) -> str | None:
    """Why no derivative can be sampled, if that is so."""
    if isinstance(problem.model, BlackBox):
        return (
            "A BlackBox has no derivatives, so JAX cannot differentiate its estimate. ruq.sensitivity gives "
            "those by the marginals' parameters from the failure samples; for all others write the model in JAX."
        )
    if not problem.differentiable:
        return "JAX cannot differentiate the problem's functions. A callback or a while_loop in them prevents it."
    if method.shares_points(problem):
        return (
            f"The derivatives at all {problem.shape[0]:,} places of a surface would take too much memory. Let "
            "the limit state return the places of interest, or one number such as ruq.failed_share gives."
        )
    if proposals is None and not (isinstance(method, MonteCarlo) or method.derivatives_need_samples(problem)):
        return (
            f"{type(method).__name__} left no proposal from which to sample a derivative. "
            "Use Auto, RUSAIS or MonteCarlo."
        )
    if has_tied_discrete(problem):
        return "There is no derivative with a Discrete input that is correlated or depends on other inputs."
    if name := _with_unknown_gaps(problem):
        return (
            f"There is no derivative, since the likelihood can jump between the components of {name!r}. "
            "With data, a Mixture may be an input itself, or be in a Maximum, a Minimum or one Truncated. Otherwise "
            "choose the component with a Discrete input."
        )
    return None


def _with_unknown_gaps(problem: Problem) -> str | None:
    """With a likelihood, an input whose gaps move in a way that ``mixture_weights`` does not follow."""
    has_likelihood = not all(isinstance(group, Inequality) for group in grouped(problem.observations))
    names = [name for name, variable in problem.inputs.variables.items() if not can_separate(variable)]
    return names[0] if names and has_likelihood else None


def has_tied_discrete(problem: Problem) -> bool:
    """Whether the steps of a discrete input move with other inputs, which no estimator here follows."""
    variables = problem.inputs.variables
    correlation = problem.inputs.correlation
    correlated = [variables[name] for name in correlation.names] if correlation else []
    linked = [variable for variable in variables.values() if isinstance(variable, Dependent)]
    return any(isinstance(v, Discrete) for v in correlated) or any(link.is_discrete for link in linked)
