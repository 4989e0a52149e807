"""The Laplace approximation of the posterior, for the methods that search for design points.

m = argmin ½|u|² - ln L(u),    Σ = (I - ∇² ln L(m))⁻¹
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.whitening import Whitening
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.search import differences
from ruq_kernels.linalg import matmul

# Beyond this, second differences of the responses would take more calls than the searches do.
_CURVED_RESPONSES_UP_TO = 20


class Laplace(NamedTuple):
    """The Laplace approximation: a normal density with the posterior's mode and its curvature there.

    Attributes:
        mode: ``(dim,)``.
        axes: The principal axes ``(dim, dim)``, one a column.
        deviations: The standard deviations along them.
        objective: ½|u|² - ln L at the mode.
    """

    mode: Array
    axes: Array
    deviations: Array
    objective: Array

    @stage
    def covariance(self, power: float = 1.0) -> Array:
        """This power of the covariance matrix."""
        return matmul(self.axes * self.deviations[None] ** (2 * power), self.axes.T)

    def whitening(self, power: float = 1.0) -> Whitening:
        """The frame of the normal whose standard deviations are this power of the posterior's."""
        scales = self.deviations[None] ** power
        return Whitening(self.mode, self.axes * scales, jnp.sum(jnp.log(scales)), (self.axes / scales).T)


def laplace_at(
    integrand: Integrand, mode: Array, objective: Array, least_precision: float, counts: CallCounts
) -> tuple[Laplace, CallCounts]:
    """The normal density at a mode, whose precision in any direction is at least ``least_precision``."""
    precision, counts = precision_at(integrand, mode, counts)
    return _laplace(mode, objective, precision, least_precision), counts


def precision_at(integrand: Integrand, point: Array, counts: CallCounts) -> tuple[Array, CallCounts]:
    """I - ∇² ln L. Second derivatives that are not finite count as zero."""
    is_large = integrand.dim > _CURVED_RESPONSES_UP_TO
    hessian, counts = differences.hessian(
        integrand, _log_likelihood, None, point, counts, linear_responses=is_large
    )
    return _precision(hessian), counts


def _log_likelihood(values: Values, _: None) -> Array:
    assert values.log_likelihood is not None
    return values.log_likelihood


@stage
def _precision(hessian: Array) -> Array:
    return jnp.eye(len(hessian)) - jnp.where(jnp.isfinite(hessian), hessian, 0)


@stage
def _laplace(mode: Array, objective: Array, precision: Array, least_precision: float) -> Laplace:
    precisions, axes = jnp.linalg.eigh(precision)
    return Laplace(mode, axes, jnp.maximum(precisions, least_precision) ** -0.5, objective)
