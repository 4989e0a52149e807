"""Taylor polynomials from finite differences, for a model that JAX cannot differentiate.

Around a point u, the model's responses are replaced by their polynomial from central differences, and JAX
differentiates the limit state and the observations of that. So their kinks, a sharp likelihood and the inputs that the
solver does not read add no error. If those functions have no derivatives either, g, ln L and the inequality data take
the place of the responses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_kernels.differences import Stencil

_SECOND_STEP = 0.4  # A second difference divides the error by h², so it needs a longer step.
_MOST_VARIABLES_FOR_A_HESSIAN = 200

Differenced = Callable[[Integrand, Point], tuple[Any, Array]]
"""From a point with its responses: the quantities to take differences of, and whether the point is invalid."""


class Expansion(NamedTuple):
    """A Taylor polynomial of the responses, or of the ``Values``. Several have a first axis of points.

    Attributes:
        point: Where it is taken, ``(dim,)``.
        outputs: The quantities there, as a pytree.
        slopes: Their central differences, on a last axis ``(dim,)``.
        forward_slopes: Their forward differences, which disagree with those at a kink.
        hessians: Their second differences on two last axes, or None for a linear polynomial.
    """

    point: Array
    outputs: Any
    slopes: Any
    forward_slopes: Any
    hessians: Any = None

    def at(self, integrand: Integrand, u: Array) -> Values:
        """As ``Integrand.at``, without a call of the model."""
        offset = u - self.point
        y = jax.tree.map(lambda value, slope: value + slope @ offset, self.outputs, self.slopes)
        if self.hessians is not None:
            y = jax.tree.map(lambda value, hessian: value + hessian @ offset @ offset / 2, y, self.hessians)
        if isinstance(y, Values):
            return y._replace(invalid=jnp.isnan(y.invalid))
        return integrand.at_responses(Point(integrand.physical(u) | y))


def _responses(integrand: Integrand, x: Point) -> tuple[dict[str, Array], Array]:
    responses = {name: value for name, value in x.items() if name not in integrand.problem.inputs.names}
    return responses, integrand.at_responses(x).invalid


def _values(integrand: Integrand, x: Point) -> tuple[Values, Array]:
    values = integrand.at_responses(x)
    return values._replace(invalid=jnp.where(values.invalid, jnp.nan, 0.0)), values.invalid


def what_to_difference(integrand: Integrand) -> Differenced | None:
    """None if JAX can differentiate the whole problem; the responses if it can all but the model; else the values."""
    if integrand.problem.differentiable:
        return None

    def total(u: Array, responses: dict[str, Array]) -> Array:
        values = integrand.at_responses(Point(integrand.physical(u) | responses))
        return sum((jnp.sum(part) for part in values[:3] if part is not None), jnp.zeros(()))

    shapes = integrand.problem.point_shapes()
    responses = {name: shape for name, shape in shapes.items() if name not in integrand.problem.inputs.names}
    try:
        jax.eval_shape(
            jax.grad(total, argnums=(0, 1)), jax.ShapeDtypeStruct((integrand.dim,), float), responses
        )
    except Exception:  # The functions themselves have been traced, so only a derivative can be at fault.
        return _values
    return _responses


def expand(
    integrand: Integrand,
    differenced: Differenced,
    points: Array,
    active: Array,
    counts: CallCounts,
    *,
    second_order: bool = False,
) -> tuple[Expansion, CallCounts]:
    """The polynomials at the ``active`` rows of ``points (n, dim)``, from one batch of calls.

    Each takes 2 dim + 1 points, and with ``second_order`` dim² + dim + 1.
    """
    stencil = (
        Stencil(integrand.dim, "full", _SECOND_STEP) if second_order else Stencil(integrand.dim, "central")
    )
    columns, wanted = _stencil_points(stencil, points, active)
    outputs: Any
    outputs, counts = integrand.map_responses(differenced, None, columns, counts, wanted)  # type: ignore[arg-type]
    outputs, invalid = outputs
    if integrand.problem.on_failure != "ignore":
        counts = _with_invalid(counts, columns, invalid, wanted)
    return _expansions(stencil, points, outputs), counts


def hessian(
    integrand: Integrand,
    function: Callable[[Values, Any], Array],
    data: Any,
    point: Array,
    counts: CallCounts,
    *,
    linear_responses: bool = False,
) -> tuple[Array, CallCounts]:
    """The Hessian of ``function(values, data)`` at a point. JAX's own counts as one gradient for each variable.

    With ``linear_responses``, finite differences leave out the responses' own curvature, as Gauss and Newton do.
    """
    differenced = what_to_difference(integrand)
    if differenced is None:
        return _hessian(integrand, None, function, data, point), _with_gradients(counts, integrand.dim)
    second_order = not (linear_responses and differenced is _responses)
    if second_order and integrand.dim > _MOST_VARIABLES_FOR_A_HESSIAN:
        raise ValueError(
            f"This method needs second derivatives, which without gradients would take "
            f"{integrand.dim**2 + integrand.dim:,} calls for {integrand.dim} variables. Use Auto or SubsetSimulation."
        )
    expansion, counts = expand(
        integrand,
        differenced,
        _as_row(point),
        jax.device_put(np.ones(1, bool)),
        counts,
        second_order=second_order,  # type: ignore[arg-type]
    )
    return _hessian(integrand, expansion, function, data, point), counts


@stage
def _as_row(point: Array) -> Array:
    return point[None]


@stage
def _hessian(
    integrand: Integrand,
    expansions: Expansion | None,
    function: Callable[[Values, Any], Array],
    data: Any,
    point: Array,
) -> Array:
    expansion = jax.tree.map(lambda leaf: leaf[0], expansions)

    def scalar(u: Array) -> Array:
        return function(integrand.at(u) if expansion is None else expansion.at(integrand, u), data)

    return jax.lax.stop_gradient(jax.hessian(scalar)(point))


@stage
def _with_gradients(counts: CallCounts, count: int) -> CallCounts:
    return counts._replace(gradient_calls=counts.gradient_calls + count * counts.active)


@stage
def _with_invalid(counts: CallCounts, columns: Array, invalid: Array, active: Array) -> CallCounts:
    wanted = counts.wanted(active.size, active)
    return counts.with_invalid(columns, invalid & wanted, wanted)


@stage
def _stencil_points(stencil: Stencil, points: Array, active: Array) -> tuple[Array, Array]:
    return stencil.around(points.T), stencil.repeated(active)


@stage
def _expansions(stencil: Stencil, points: Array, outputs: Any) -> Expansion:
    def each(derivative: Callable[[Array], Array]) -> Any:
        return jax.tree.map(lambda y: jnp.moveaxis(derivative(y), -1, 0), outputs)

    return Expansion(
        point=points,
        outputs=each(stencil.centre),
        slopes=each(stencil.slopes),
        forward_slopes=each(lambda y: stencil.slopes(y, forward_only=True)),
        hessians=each(stencil.hessians) if stencil.kind == "full" else None,
    )
