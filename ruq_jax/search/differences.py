"""Finite differences, for a model that JAX cannot differentiate.

Around a point u, the model's responses y are replaced by their Taylor polynomial from central differences,

    ∂y/∂uᵢ ≈ (y(u + h eᵢ) - y(u - h eᵢ)) / 2h,

and JAX differentiates the limit state and the observations of that polynomial. So their kinks, a sharp likelihood and
the inputs that the solver does not read add no error. If those functions have no derivatives either, g, ln L and the
inequality data take the place of y.

The steps are in standard normal space, and long. Six printed digits are off by up to 5e-6 y. If y has a COV of 5 %,
that is an error of δ = 1e-4 standard deviations, and of δ / h = 1e-3 in a slope. The truncation error h² y‴ / 6 y′
is no larger than that, unless y changes by more than a factor of two for each standard deviation.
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

STEP = 0.1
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
    stencil, wanted = _stencil(points, active, second_order)
    outputs: Any
    outputs, counts = integrand.map_responses(differenced, None, stencil, counts, wanted)  # type: ignore[arg-type]
    outputs, invalid = outputs
    if integrand.problem.on_failure != "ignore":
        counts = _with_invalid(counts, stencil, invalid, wanted)
    return _expansions(points, outputs, second_order), counts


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
def _with_invalid(counts: CallCounts, stencil: Array, invalid: Array, active: Array) -> CallCounts:
    wanted = counts.wanted(active.size, active)
    return counts.with_invalid(stencil, invalid & wanted, wanted)


@stage
def _stencil(points: Array, active: Array, second_order: bool) -> tuple[Array, Array]:
    """Columns for one point after another: itself, the forward steps, and the backward steps."""
    dim = points.shape[1]
    steps = jnp.eye(dim)
    if second_order:
        first, second = np.triu_indices(dim, 1)
        steps = jnp.concatenate([steps, steps[first] + steps[second]])
    offsets = (_SECOND_STEP if second_order else STEP) * jnp.concatenate([jnp.zeros((1, dim)), steps, -steps])
    return (points[:, None] + offsets[None]).reshape(-1, dim).T, jnp.repeat(active, len(offsets))


@stage
def _expansions(points: Array, outputs: Any, second_order: bool) -> Expansion:
    count, dim = points.shape
    step = _SECOND_STEP if second_order else STEP
    outputs = jax.tree.map(lambda y: jnp.moveaxis(y.reshape(*y.shape[:-1], count, -1), -2, 0), outputs)

    def one_sided(y: Array) -> tuple[Array, Array]:
        ahead, behind = jnp.split(y[..., 1:], 2, axis=-1)
        return (ahead - y[..., :1]) / step, (y[..., :1] - behind) / step

    def slopes(y: Array, forward_share: float) -> Array:
        """Where the call on one side has failed, the other side serves alone."""
        forward, backward = (part[..., :dim] for part in one_sided(y))
        forward = jnp.where(jnp.isfinite(forward), forward, backward)
        backward = jnp.where(jnp.isfinite(backward), backward, forward)
        return _finite(forward_share * forward + (1 - forward_share) * backward)

    def hessians(y: Array) -> Array:
        """The second difference along eᵢ + eⱼ is Hᵢᵢ + 2 Hᵢⱼ + Hⱼⱼ."""
        forward, backward = one_sided(y)
        along = (forward - backward) / step
        first, second = np.triu_indices(dim, 1)
        mixed = (along[..., dim:] - along[..., first] - along[..., second]) / 2
        place = np.diag(np.arange(dim))
        place[first, second] = place[second, first] = dim + np.arange(len(first))
        return _finite(jnp.concatenate([along[..., :dim], mixed], axis=-1))[..., place]

    return Expansion(
        point=points,
        outputs=jax.tree.map(lambda y: y[..., 0], outputs),
        slopes=jax.tree.map(lambda y: slopes(y, 0.5), outputs),
        forward_slopes=jax.tree.map(lambda y: slopes(y, 1.0), outputs),
        hessians=jax.tree.map(hessians, outputs) if second_order else None,
    )


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
