"""The data's misfit near one point, as a least-squares problem.

    -ln(L φ) = ½ |u|² + ½ |r(u)|² - ℓ(u) + a constant

r are the residuals of the measurements and of the noisy bounds, and ℓ is the sum of the general log likelihoods.
Exact bounds and inequalities have no curvature, and are left out. With the Jacobian J of r, and a root B of the
positive part of -∇²ℓ, the Gauss-Newton approximation to the Hessian is RᵀR, where [J; B; I] = Q R.

With few readings of many variables, R differs from the identity only within the span of the rows of J. It can then be
found in that subspace, with no matrix of variables by variables.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.whitening import within_basis
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.observations import Inequality, Observation
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.stacks import Stack
from ruq_kernels.differences import Stencil
from ruq_kernels.linalg import matmul, squared_norm

# A tenth of the usual step, since a likelihood may be far narrower than the prior. It leaves four digits in float32.
_STEP = 0.01
_FEWEST_ROWS = 16
_MOST_FOR_FULL_RANK = 256  # Up to so many variables, a full matrix costs less than compiling does.
GRADIENT_COST = 3  # The calls that a gradient counts for, beside its value.


def cost(counts: CallCounts) -> Array:
    return counts.calls + GRADIENT_COST * counts.gradient_calls


@dataclasses.dataclass(frozen=True)
class Misfit:
    """The static facts about a problem's data.

    Attributes:
        dim: The number of variables.
        rows: The residuals, padded to a power of two so that a further reading seldom compiles anything.
        has_general: Whether there is an ℓ.
        has_gradients: Whether JAX may differentiate the model.
        has_cross_terms: Without gradients, whether the mixed second differences of ℓ are affordable.
        is_low_rank: Whether R is held within the span of the rows of J.
    """

    dim: int
    rows: int
    has_general: bool
    has_gradients: bool
    has_cross_terms: bool
    is_low_rank: bool = False

    @classmethod
    def of(
        cls, integrand: Integrand, has_gradients: bool, most_calls: int, may_be_low_rank: bool = False
    ) -> Self:
        """For linearisations that may each take ``most_calls``."""
        count = residual_count(integrand)
        rows = max(2 ** math.ceil(math.log2(max(count, 1))), _FEWEST_ROWS)
        has_general = bool(_general(integrand.observations))
        has_cross_terms = has_general and not has_gradients and integrand.dim**2 <= most_calls
        has_few_rows = not has_general and integrand.dim > max(_MOST_FOR_FULL_RANK, 2 * rows)
        return cls(
            integrand.dim, rows, has_general, has_gradients, has_cross_terms, may_be_low_rank and has_few_rows
        )

    @property
    def stencil(self) -> Stencil:
        return Stencil(self.dim, "full" if self.has_cross_terms else "central", _STEP)

    @property
    def calls(self) -> int:
        """Those of one linearisation."""
        return 1 if self.has_gradients else self.stencil.size


class Linearisation(NamedTuple):
    """At ``point``: r, the objective, the rows of Q that belong to r, R, and the Gauss-Newton step times R.

    With a ``basis (d, r)``, ``root`` is R within its span.
    """

    point: Array
    residuals: Array
    objective: Array
    projection: Array
    root: Array
    whitened_step: Array
    basis: Array | None = None

    def solve(self, whitened: Array) -> Array:
        """R⁻¹ times the columns."""
        return within_basis(
            self.basis, lambda part: jax.scipy.linalg.solve_triangular(self.root, part), whitened
        )

    def whiten(self, offsets: Array) -> Array:
        """R times the columns."""
        return within_basis(self.basis, lambda part: matmul(self.root, part), offsets)

    @property
    def log_volume(self) -> Array:
        return -jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.root))))


def _with_residuals(observations: tuple[Observation, ...]) -> list[Stack]:
    return [one for one in observations if isinstance(one, Stack) and one.has_residuals]


def _general(observations: tuple[Observation, ...]) -> list[Observation]:
    others = [one for one in observations if not (isinstance(one, Stack) and one.has_residuals)]
    return [one for one in others if not isinstance(one, Inequality)]


def residual_count(integrand: Integrand) -> int:
    return sum(stack.values.size for stack in _with_residuals(integrand.observations))


def residuals_at(observations: tuple[Observation, ...], x: Point) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(one.residuals(x) for one in _with_residuals(observations))])


def _terms(data: tuple[tuple[Observation, ...], int], x: Point) -> Array:
    """r, padded, and then ℓ."""
    observations, rows = data
    residuals = residuals_at(observations, x)
    general = sum((one.term(x) for one in _general(observations)), jnp.zeros(()))
    return jnp.append(jnp.pad(residuals, (0, rows - len(residuals))), general)


def terms_at(
    integrand: Integrand, rows: int, points: Array, counts: CallCounts, active: Array | None = None
) -> tuple[Array, CallCounts]:
    """r and then ℓ at the columns: ``(rows + 1, n)``."""
    return integrand.map_responses(_terms, (integrand.observations, rows), points, counts, active)


def objectives(points: Array, terms: Array) -> Array:
    """-ln(L φ) at the columns, and infinity where the model is not valid."""
    values = (squared_norm(points) + squared_norm(terms[:-1])) / 2 - terms[-1]
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def linearise(
    integrand: Integrand, misfit: Misfit, point: Array, counts: CallCounts
) -> tuple[Linearisation, CallCounts]:
    factorised = _factorised_in_span if misfit.is_low_rank else _factorised
    if not misfit.has_gradients:
        probed, counts = terms_at(integrand, misfit.rows, _stencil_points(misfit.stencil, point), counts)
        return factorised(point, *_differences(misfit, probed)), counts
    count = residual_count(integrand)
    derivatives = _derivatives(integrand.problem, integrand.observations, misfit, count, point)
    # A Jacobian takes a pass for each row or for each column, and a Hessian one for each column.
    gradients = min(count, misfit.dim) + misfit.has_general * (misfit.dim + 1)
    return factorised(point, *derivatives), _counted(counts, np.int32(gradients))


@stage
def _counted(counts: CallCounts, gradients: Any) -> CallCounts:
    after = counts.with_calls(counts.wanted(1, None))
    return after._replace(gradient_calls=after.gradient_calls + gradients * (after.calls - counts.calls))


@stage
def _derivatives(
    problem: Problem, observations: tuple[Observation, ...], misfit: Misfit, count: int, point: Array
) -> tuple[Array, Array, Array | None, Array | None]:
    """The terms, J, and the gradient and Hessian of ℓ, by automatic differentiation."""

    def terms(u: Array) -> Array:
        return _terms((observations, misfit.rows), problem.with_responses(problem.inputs.physical_point(u)))

    jacobian = jnp.zeros((misfit.rows, misfit.dim))
    if count:
        differentiate = jax.jacrev if count < misfit.dim else jax.jacfwd
        # A user's custom_vjp rule has no forward mode.
        differentiate = differentiate if problem.revision.has_forward_mode else jax.jacrev
        jacobian = jacobian.at[:count].set(differentiate(lambda u: terms(u)[:count])(point))
    if not misfit.has_general:
        return jax.lax.stop_gradient((terms(point), jacobian, None, None))
    gradient = jax.grad(lambda u: terms(u)[-1])
    # Differences of gradients need no second derivative of the user's functions, and see the curvature of a kink.
    stencil = Stencil(misfit.dim, "forward", _STEP)
    gradients = jax.vmap(gradient, -1, -1)(stencil.around(point[:, None]))
    return jax.lax.stop_gradient((terms(point), jacobian, gradients[:, 0], stencil.slopes(gradients)[..., 0]))


@stage
def _stencil_points(stencil: Stencil, point: Array) -> Array:
    return stencil.around(point[:, None])


@stage
def _differences(misfit: Misfit, terms: Array) -> tuple[Array, Array, Array | None, Array | None]:
    """As ``_derivatives``, by finite differences."""
    stencil = misfit.stencil
    slopes = stencil.slopes(terms)[..., 0]
    if not misfit.has_general:
        return terms[:, 0], slopes[:-1], None, None
    return terms[:, 0], slopes[:-1], slopes[-1], stencil.hessians(terms[-1])[..., 0]


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


@stage
def _factorised(
    point: Array, terms: Array, jacobian: Array, gradient: Array | None, hessian: Array | None
) -> Linearisation:
    residuals = _finite(terms[:-1])
    blocks = [_finite(jacobian), jnp.eye(len(point))]
    pull = point
    if gradient is not None and hessian is not None:
        curvatures, axes = jnp.linalg.eigh(-_finite(hessian))
        blocks.insert(1, jnp.sqrt(jnp.maximum(curvatures, 0))[:, None] * axes.T)
        pull = point - _finite(gradient)
    # The QR factorisation keeps the digits that forming JᵀJ would lose to a precise reading.
    orthogonal, root = jnp.linalg.qr(jnp.concatenate(blocks))
    projection = orthogonal[: len(residuals)]
    slope = matmul(projection.T, residuals[:, None]) + matmul(orthogonal[-len(point) :].T, pull[:, None])
    objective = objectives(point[:, None], terms[:, None])[0]
    return Linearisation(point, residuals, objective, projection, root, -slope[:, 0])


@stage
def _factorised_in_span(point: Array, terms: Array, jacobian: Array, *_: Any) -> Linearisation:
    """Outside the span the objective is the prior's, so the step there leads straight back to zero."""
    basis, reduced = jnp.linalg.qr(_finite(jacobian).T)
    inside = matmul(basis.T, point[:, None])
    own = _factorised(inside[:, 0], terms, reduced.T, None, None)
    return own._replace(
        point=point,
        objective=objectives(point[:, None], terms[:, None])[0],
        projection=matmul(own.projection, basis.T),
        whitened_step=matmul(basis, own.whitened_step[:, None] + inside)[:, 0] - point,
        basis=basis,
    )
