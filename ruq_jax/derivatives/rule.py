"""Derivatives of an estimate with respect to the numbers in its problem.

The method runs on frozen numbers. Only when JAX differentiates the result does a rule sample the derivative,
from fresh points around the proposals that the method left; see ``surface_integral``.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from ruq_jax.densities.whitening import Whitening
from ruq_jax.derivatives import surface_integral
from ruq_jax.derivatives.ellipses import Proposal
from ruq_jax.derivatives.surface_integral import (
    DerivativeSample,
    DerivativeStatus,
    Evaluate,
    PointValues,
    Terms,
)
from ruq_jax.driver.method import Method
from ruq_jax.inputs.joint import Dependent
from ruq_jax.inputs.marginals.density import log_density
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.methods.form import FORM
from ruq_jax.methods.monte_carlo import MonteCarlo
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.observations import Inequality
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.stacks import grouped
from ruq_jax.problem.values import Values
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Result
from ruq_jax.solvers.black_box import BlackBox
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import largest
from ruq_kernels.special import log_ndtr, log_normal_density
from ruq_kernels.sqp import lengths
from ruq_kernels.weights import log_sum

_STREAM = 0xD1FF  # Sets the derivative's random numbers apart from the method's.
_LARGEST_OVERLAP = 0.01
_PRIOR_COMPONENTS = 8
_PRIOR_RANK = 50  # Beyond this, full matrices for the prior would only cost time.


class ModelValues(NamedTuple):
    """The model's values at one point, and the outcomes of the discrete inputs with their log probability."""

    values: Values
    log_mass: Array | None
    outcomes: Array | None


Model = Callable[[Array], ModelValues]


def model_values(integrand: Integrand, u: Array) -> ModelValues:
    discrete = _discrete(integrand.problem)
    if not discrete:
        return ModelValues(integrand.at(u), None, None)
    log_mass = jnp.zeros(())
    outcomes = []
    for variable, where in discrete:
        outcome = variable.to_physical(u[where].reshape(variable.shape))
        log_mass += log_density(variable, outcome)
        outcomes.append(outcome.ravel())
    return ModelValues(integrand.at(u), log_mass, jnp.concatenate(outcomes))


def _discrete(problem: Problem) -> list[tuple[Discrete, slice]]:
    """The discrete inputs, with their coordinates."""
    slices = problem.inputs.slices()
    variables = problem.inputs.variables
    return [
        (variable, slices[name]) for name, variable in variables.items() if isinstance(variable, Discrete)
    ]


def continuous_coordinates(problem: Problem) -> np.ndarray:
    continuous = np.ones(problem.inputs.dim, bool)
    for _, where in _discrete(problem):
        continuous[where] = False
    return continuous


def for_integral(model: Model, element: Array | None) -> Evaluate:
    """The integrand of one element of the limit state, or of the evidence."""

    def evaluate(u: Array) -> PointValues:
        values, log_mass, outcomes = model(u)
        margin = values.violation
        if element is not None:
            g = values.g[element] if values.g.ndim else values.g
            margin = g if margin is None else largest(jnp.stack([g, margin]))
        return PointValues(margin, values.log_likelihood, log_mass, outcomes)

    return evaluate


def ellipse_count(method: Method) -> int:
    """As many ellipses as keep the derivative's cost near the estimate's."""
    if target_cov := getattr(method, "target_cov", None):
        return int(np.clip(2.56 / target_cov, 128, 2048))
    return int(np.clip((getattr(method, "samples", None) or 0) // 32, 128, 4096))


def obstacle(problem: Problem, method: Method, proposals: Proposals | None) -> str | None:
    """Why no derivative can be sampled, if that is so."""
    if isinstance(problem.model, BlackBox):
        return (
            "A BlackBox has no derivatives, so JAX cannot differentiate its estimate. ruq.sensitivity gives "
            "those by the marginals' parameters from the failure samples; for all others write the model in JAX."
        )
    if not problem.differentiable:
        return "JAX cannot differentiate the problem's functions. A callback or a while_loop in them prevents it."
    if proposals is None and not isinstance(method, MonteCarlo):
        return (
            f"{type(method).__name__} left no proposal from which to sample a derivative. "
            "Use Auto, RUSAIS or MonteCarlo."
        )
    if has_tied_discrete(problem):
        return "There is no derivative with a Discrete input that is correlated or depends on other inputs."
    if _likelihood_may_jump(problem):
        return (
            "JAX cannot differentiate an estimate with both a Mixture and a likelihood, which can jump between the "
            "components. ruq.sensitivity gives the derivatives by the marginals' parameters. For all others, "
            "choose the component with a Discrete input."
        )
    return None


def _likelihood_may_jump(problem: Problem) -> bool:
    """A mixture's weights move its gaps in standard normal space, and the volume integral misses that term."""
    has_likelihood = not all(isinstance(group, Inequality) for group in grouped(problem.observations))
    return has_likelihood and any(variable.may_have_gaps for variable in problem.inputs.variables.values())


def has_tied_discrete(problem: Problem) -> bool:
    """Whether the steps of a discrete input move with other inputs, which no estimator here follows."""
    variables = problem.inputs.variables
    correlation = problem.inputs.correlation
    correlated = [variables[name] for name in correlation.names] if correlation else []
    linked = [variable for variable in variables.values() if isinstance(variable, Dependent)]
    return any(isinstance(v, Discrete) for v in correlated) or any(link.is_discrete for link in linked)


class Sampler(NamedTuple):
    """What sampling a derivative needs from a run."""

    key: Array
    proposals: Proposals

    @classmethod
    def of(cls, key: Array, dim: int, proposals: Proposals | None) -> "Sampler":
        if proposals is None:
            # The prior, in components with different means, so that they move to the surfaces of different modes.
            means = np.random.default_rng(0).normal(size=(_PRIOR_COMPONENTS // 2, min(dim, _PRIOR_RANK)))
            means /= np.linalg.norm(means, axis=1, keepdims=True)
            prior = mixtures.centred(means.shape[1], _PRIOR_COMPONENTS)
            prior = prior._replace(means=jnp.concatenate([means, -means]))
            proposals = Proposals(prior, prior, None if dim <= _PRIOR_RANK else jnp.eye(dim, _PRIOR_RANK))
        return cls(jax.random.fold_in(key, _STREAM), proposals)

    def sample(
        self, evaluate: Evaluate, continuous: np.ndarray, count: int, element: Array | None
    ) -> DerivativeSample:
        """The failure integral of one element of the limit state, or without an element the evidence."""
        proposals = self.proposals
        if element is not None and proposals.elements is not None:
            proposals = jax.tree.map(lambda leaf: leaf[element], proposals.elements)
        mixture = proposals.failure if element is not None else proposals.posterior or proposals.failure
        key = jax.random.fold_in(self.key, 0 if element is None else element + 1)
        whitening = self.proposals.whitening
        seen = evaluate if whitening is None else _whitened(evaluate, whitening)
        sample = surface_integral.integrate(key, seen, Proposal(mixture, proposals.basis), continuous, count)
        if whitening is not None:
            columns = sample.terms.points
            points = whitening.place(columns.reshape(len(columns), -1)).reshape(columns.shape)
            sample = sample._replace(terms=sample.terms._replace(points=points))
        if proposals.is_partial is None:
            return sample
        partial = DerivativeStatus.PARTIAL_PROPOSAL.value
        return sample._replace(status=jnp.where(proposals.is_partial, partial, sample.status))


def _whitened(evaluate: Evaluate, whitening: Whitening) -> Evaluate:
    """The same integral over whitened coordinates, in which the likelihood makes up for the change of prior."""

    def in_whitened(z: Array) -> PointValues:
        u = whitening.place(z[:, None])
        values = evaluate(u[:, 0])
        log_ratio = whitening.log_prior_ratio(z[:, None], u)[0]
        return values._replace(log_likelihood=values.log_likelihood + log_ratio)  # type: ignore[operator]

    return in_whitened


class DesignPoints(NamedTuple):
    """What FORM's derivative needs from a run: ``(limit states, modes, ...)``, padded with NaN, and ln Pf."""

    points: Array
    betas: Array
    log_pf: Array

    @classmethod
    def of(cls, result: Result) -> "DesignPoints":
        points = result.details["design_standard"]
        log_pf = result.log_pf.reshape(-1)
        points = points.reshape(len(log_pf), *points.shape[-2:])
        return cls(points, result.details["design_betas"].reshape(points.shape[:2]), log_pf)

    def terms(self, evaluate: Evaluate, element: Array) -> Terms:
        """∂ ln Pf / ∂θ = -Σᵢ φ(βᵢ) (∂g/∂θ) / (|∇g| Pf) at the design points, if their half-spaces barely overlap."""
        points, betas, log_pf = (part[element] for part in self)
        present = ~jnp.isnan(betas)
        points = jnp.where(present[:, None], points, points[:1])
        slopes = jax.vmap(jax.grad(lambda u: evaluate(u).margin))(points)
        factors = jnp.where(present, -jnp.exp(log_normal_density(betas) - log_pf) / lengths(slopes), 0)
        excess = log_sum(jnp.where(present, log_ndtr(-betas), -jnp.inf)) - log_pf
        factors *= jnp.where(jnp.abs(excess) < _LARGEST_OVERLAP, 1, jnp.nan)
        return Terms(points.T[..., None], factors[:, None], jnp.zeros((len(betas), 1)))


def _hoisted(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], list[Array]]:
    """``function`` as ``f(numbers, *arguments)``, with the traced numbers that it closes over.

    That finds the numbers in a user's closure as well as those in the problem. ``jax.closure_convert`` would
    leave traced integers behind, which the derivative's rule meets after their trace has ended.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr = traced.jaxpr
    structure = jax.tree.structure(shapes)
    fixed = [None if isinstance(constant, jax.core.Tracer) else constant for constant in traced.consts]

    def converted(numbers: list[Array], *arguments: Any) -> Any:
        supply = iter(numbers)
        constants = [next(supply) if constant is None else constant for constant in fixed]
        flat = jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, flat)

    return converted, [constant for constant in traced.consts if isinstance(constant, jax.core.Tracer)]


def _refusing(message: str, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The same function, which raises when it is differentiated."""

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(message)

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


_only_once = _refusing(
    "An estimate has first derivatives only. Take finite differences of those.", lambda x: x
)


def _traced_numbers(integrand: Integrand) -> list[Array]:
    """The traced numbers on which an estimate depends, without calling a black box."""
    if isinstance(integrand.problem.model, BlackBox):
        return _hoisted(lambda x: integrand.at_responses(x), integrand.problem.point_shapes())[1]
    return _hoisted(lambda u: integrand.at(u), jnp.zeros(integrand.dim))[1]


def _shifted(result: Result, log_pf: Array, log_evidence: Array) -> Result:
    return result.replace(log_pf=result.log_pf + log_pf, log_evidence=result.log_evidence + log_evidence)


def with_derivatives(key: Array, problem: Problem, result: Result) -> Result:
    """The same result, whose ``log_pf`` and ``log_evidence`` have their derivatives, or raise when asked for them."""
    method = result.method
    integrand = Integrand(problem)
    is_form = type(method) is FORM and not _discrete(problem) and not has_tied_discrete(problem)
    is_form = is_form and problem.differentiable and not problem.observations
    if not is_form and (reason := obstacle(problem, method, result.proposals)):
        zero = _refusing(reason, lambda _: jnp.zeros(()))((problem, _traced_numbers(integrand)))
        return _shifted(result, zero, zero)
    model, numbers = _hoisted(functools.partial(model_values, integrand), jnp.zeros(integrand.dim))
    shapes = integrand.shapes
    continuous = continuous_coordinates(problem)
    count = ellipse_count(method)

    @jax.custom_jvp
    def zeros(numbers: list[Array], log_peak: Array, source: Any) -> tuple[Array, Array]:
        """Adding these changes no value, and attaches the derivatives of ln Pf and of the log evidence."""
        return jnp.zeros(shapes.elements), jnp.zeros(())

    def rule(primals: Any, tangents: Any) -> Any:
        numbers, _, source = _only_once(primals)
        moving = {
            i: tangent for i, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)
        }

        def evaluator(changed: dict[int, Array], element: Array | None) -> Evaluate:
            merged = [changed.get(i, number) for i, number in enumerate(numbers)]
            return for_integral(functools.partial(model, merged), element)

        def sample(element: Array | None) -> Terms:
            if is_form:
                return source.terms(evaluator({}, element), element)
            return source.sample(evaluator({}, element), continuous, count, element).pooled()

        def slope(terms: Terms, element: Array | None) -> Array:
            start = {i: numbers[i] for i in moving}
            return jax.jvp(lambda changed: terms.total(evaluator(changed, element)), (start,), (moving,))[1]

        elements = jnp.arange(math.prod(shapes.elements))
        log_failure = jax.vmap(slope)(jax.lax.map(sample, elements), elements).reshape(shapes.elements)
        log_evidence = slope(sample(None), None) if shapes.has_data else jnp.zeros(())
        log_peak = 0 if isinstance(tangents[1], SymbolicZero) else tangents[1]
        return (jnp.zeros(shapes.elements), jnp.zeros(())), (
            log_failure - log_evidence,
            log_evidence + log_peak,
        )

    zeros.defjvp(rule, symbolic_zeros=True)
    source = DesignPoints.of(result) if is_form else Sampler.of(key, integrand.dim, result.proposals)
    return _shifted(
        result, *zeros(numbers, jnp.asarray(integrand.log_peak, float), jax.lax.stop_gradient(source))
    )
