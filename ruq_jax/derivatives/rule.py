"""Derivatives of an estimate with respect to the numbers in its problem.

The method runs on frozen numbers. Only when JAX differentiates the result does a rule sample the derivative, from
fresh points; see ``sampler`` and ``surface_integral``. Outside ``jit`` that is one more stage.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ruq_jax.compilation.runs import runs_under_transformation
from ruq_jax.compilation.stages import stage
from ruq_jax.derivatives.hoisting import Hoisted
from ruq_jax.derivatives.model import (
    Model,
    ModelValues,
    continuous_coordinates,
    for_integral,
    has_discrete,
    model_of,
    obstacle,
)
from ruq_jax.derivatives.sampler import Draw, Sampler, ellipse_count
from ruq_jax.derivatives.surface_integral import Evaluate, Terms
from ruq_jax.methods.form import FORM
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.values import Shapes
from ruq_jax.results.result import Result
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.tree import frozen, is_traced
from ruq_kernels.special import log_ndtr, log_normal_density
from ruq_kernels.sqp import lengths
from ruq_kernels.weights import log_sum

_LARGEST_OVERLAP = 0.01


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


def refusing(message: str, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The same function, which raises when it is differentiated."""

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(message)

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


_only_once = refusing(
    "An estimate has first derivatives only. Take finite differences of those.", lambda x: x
)


def is_differentiated(*trees: Any) -> bool:
    """Whether a derivative by any of these values is being taken. One that is taken around a ``jit`` comes later."""
    try:
        _only_once([leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf)])
    except NotImplementedError:
        return True
    return False


def _traced_numbers(problem: Problem) -> list[Array]:
    """The traced numbers on which an estimate depends, without calling a black box."""
    integrand = Integrand(problem)
    if isinstance(problem.model, BlackBox):
        hoisted = Hoisted(integrand.at_responses, problem.point_shapes())
    else:
        hoisted = Hoisted(integrand.at, jnp.zeros(integrand.dim))
    return list(filter(is_traced, hoisted.numbers))


def _shifted(result: Result, log_pf: Array, log_evidence: Array) -> Result:
    return result.replace(log_pf=result.log_pf + log_pf, log_evidence=result.log_evidence + log_evidence)


class _Request(NamedTuple):
    """The places of the model's numbers that are ``moving``, the ``continuous`` coordinates, and the ellipses.

    ``with_derivatives`` explains ``of_level``.
    """

    shapes: Shapes
    moving: tuple[int, ...]
    continuous: tuple[bool, ...]
    ellipses: int
    of_level: bool = False


@stage
def _gradients(
    key: Array, request: _Request, model: Hoisted, source: Sampler | DesignPoints
) -> tuple[Any, Any]:
    """By each moving number, those of ln Pf, with its shape as first axes, and of the log evidence."""
    start = {place: model.numbers[place] for place in request.moving}
    shapes = request.shapes

    def gradient(terms: Terms, seen: Callable[[Evaluate], Evaluate], element: Array | None) -> Any:
        def total(changed: dict[int, Array], shift: Array | None) -> Array:
            return terms.total(
                seen(for_integral(_with_shifted_g(model.with_numbers(changed), shift), element))
            )

        return jax.grad(total, (0, 1))(start, jnp.zeros(()) if request.of_level else None)

    def sampled(element: Array | None, draw: Draw) -> Any:
        found = draw(for_integral(model, element), np.array(request.continuous), request.ellipses, element)
        return gradient(found.sample.pooled(), found.seen, element)

    def of_integral(element: Array | None) -> Any:
        if isinstance(source, Sampler):
            return source.apply(key, functools.partial(sampled, element))
        assert element is not None
        return gradient(source.terms(for_integral(model, element), element), lambda same: same, element)

    failure, by_shift = jax.lax.map(of_integral, jnp.arange(math.prod(shapes.elements)))
    evidence = of_integral(None)[0] if shapes.has_data else jax.tree.map(jnp.zeros_like, start)
    log_pf = jax.tree.map(
        lambda own, of: (own - of[None]).reshape(shapes.elements + of.shape), failure, evidence
    )
    if request.of_level:
        return jax.tree.map(lambda slope: -slope / by_shift[0], log_pf), evidence
    return log_pf, evidence


def _with_shifted_g(model: Model, shift: Array | None) -> Model:
    if shift is None:
        return model

    def shifted(u: Array) -> ModelValues:
        found = model(u)
        return found._replace(values=found.values._replace(g=found.values.g + shift))

    return shifted


@jax.jit
def _directional(gradients: tuple[Any, Any], tangents: dict[int, Array]) -> tuple[Array, ...]:
    return tuple(
        sum(jnp.tensordot(own[place], one, one.ndim, precision="highest") for place, one in tangents.items())  # type: ignore[misc]
        for own in gradients
    )


def with_derivatives(
    key: Array, problem: Problem, result: Result, of_level: bool = False, with_samples: Result | None = None
) -> Result:
    """The same result, whose ``log_pf`` and ``log_evidence`` have their derivatives, or raise when asked for them.

    With ``of_level``, for one limit state g = level - Y, ``log_pf`` has those of the level that keeps Pf as it is.
    ``with_samples`` is the same run with its samples, if the result lacks them.
    """
    method = result.method
    is_form = type(method) is FORM and not has_discrete(problem)
    is_form = is_form and problem.differentiable and not problem.observations
    if not is_form and (reason := obstacle(problem, method, result.proposals)):
        zero = refusing(reason, lambda _: jnp.zeros(()))((problem, _traced_numbers(problem)))
        return _shifted(result, zero, zero)
    integrand = Integrand(problem)
    shapes = integrand.shapes
    origin = np.zeros(shapes.dim, jnp.result_type(float))
    model = Hoisted(model_of(problem, separates_mixtures=not is_form), origin)
    request = _Request(
        shapes, (), tuple(continuous_coordinates(problem).tolist()), ellipse_count(method), of_level
    )
    callbacks = problem.revision and problem.revision.callback_key

    @jax.custom_jvp
    def zeros(model: Hoisted, log_peak: Array, key: Array, source: Any) -> tuple[Array, Array]:
        """Adding these changes no value, and attaches the derivatives of ln Pf and of the log evidence."""
        return jnp.zeros(shapes.elements), jnp.zeros(())

    def rule(primals: Any, tangents: Any) -> Any:
        model, _, key, source = _only_once(primals)
        # A stage takes a Python number for a setting.
        model = jax.tree.map(
            lambda x: x if hasattr(x, "shape") else np.asarray(x, jax.typeof(x).dtype), model
        )
        moving = {i: one for i, one in enumerate(tangents[0].numbers) if not isinstance(one, SymbolicZero)}
        log_pf, log_evidence = unchanged = jnp.zeros(shapes.elements), jnp.zeros(())
        if moving:
            runs = runs_under_transformation(model, key, source)
            if runs is not None:
                model = model.known_by_gradient(tuple(moving), origin, callbacks)
            with contextlib.nullcontext() if runs is None else runs.entered():
                gradients = _gradients(key, request._replace(moving=tuple(moving)), model, source)
            log_pf, log_evidence = _directional(gradients, moving)
        return unchanged, (
            log_pf,
            log_evidence if isinstance(tangents[1], SymbolicZero) else log_evidence + tangents[1],
        )

    zeros.defjvp(rule, symbolic_zeros=True)
    source = (
        DesignPoints.of(result)
        if is_form
        else Sampler.of(
            result if with_samples is None else with_samples, method.derivatives_need_samples(problem)
        )
    )
    return _shifted(result, *zeros(model, jnp.asarray(integrand.log_peak, float), key, frozen(source)))
