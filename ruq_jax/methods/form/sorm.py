"""The second-order reliability method."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import for_each, when
from ruq_jax.methods.form.method import FORM
from ruq_jax.methods.form.planes import Tangents
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.search import differences
from ruq_jax.search.design_points import Layout, Modes
from ruq_kernels import sqp
from ruq_kernels.paraboloid import log_beyond_paraboloid
from ruq_kernels.special import log_ndtr, log_normal_density, ndtri_exp

_ISOLATED = 0.02  # The least 1 + βκ of a design point that is not one of a ring of them.
_LARGEST_MISFIT = 0.25  # In ln Pf, between the paraboloid and the surface one standard deviation along it.


@dataclasses.dataclass(frozen=True, kw_only=True)
class SORM(FORM):
    """FORM with the exact probability beyond the osculating paraboloid at each design point (Tvedt's integral).

        Pf = P(vₙ ≥ β + ½ Σᵢ κᵢ vᵢ²),    v ~ N(0, I)

    The principal curvatures κᵢ come from the Hessian, by automatic differentiation, which counts as one gradient
    for each variable. On a model without gradients it takes n² + n calls for n variables. The search counts as
    failed if a design point is not isolated, or if two more calls show that the paraboloid leaves the surface.
    Unlike ``FORM``, it takes no observations.

    ``details`` also has the ``curvatures``, and the reliability indices of Pf ≈ Φ(-β) Πᵢ (1 + r κᵢ)^(-½):
    ``breitung_betas`` for r = β, and ``hohenbichler_betas`` for r = φ(β) / Φ(-β).

    Source: as for ``FORM``.

    Args:
        starts: As for ``FORM``, as are ``tolerance`` and ``max_steps``.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> print(f"{ruq.estimate(jax.random.key(0), problem, ruq.SORM()).pf:.1e}")
        3.0e-03
    """

    takes_data = False

    def _corrected(
        self, layout: Layout, modes: Modes, tangents: Tangents, counts: CallCounts
    ) -> tuple[Tangents, dict[str, Array], CallCounts]:
        if layout.members.shape[-1] > 1:
            raise ValueError(
                "SORM cannot take components that must fail together, as their joint design point is a "
                "corner. Use FORM, or a sampling method such as Auto."
            )
        integrand = layout.integrand
        real = jnp.result_type(float)
        absent = _Paraboloid(np.zeros(integrand.dim - 1, real), np.full(3, -1, real), np.asarray(True))

        def fit_one(counts: CallCounts, index: Any) -> tuple[CallCounts, _Paraboloid]:
            design = _design_point(layout.members, modes, tangents, index)
            fitted, counts = when(
                design.present, lambda counts: _fit(integrand, design, counts), absent, counts
            )
            return counts, fitted

        counts, paraboloids = for_each(modes.present.size, fit_one, counts)
        return *_equivalent_planes(tangents, paraboloids), counts


class _DesignPoint(NamedTuple):
    """One design point of the margin ``scale * g[component]``, whose gradient there is the unit vector -α."""

    point: Array
    alpha: Array
    beta: Array
    component: Array
    scale: Array
    present: Array


class _Paraboloid(NamedTuple):
    """The curvatures ``(dim - 1,)``; ln Pf by Tvedt, Breitung and Hohenbichler; whether it fits the surface."""

    curvatures: Any
    log_probabilities: Any
    fits: Any


@stage
def _design_point(members: Array, modes: Modes, tangents: Tangents, index: Any) -> _DesignPoint:
    """The design point at this index, counting through the modes of one limit state after another."""
    element, mode = jnp.divmod(index, modes.present.shape[1])
    search = jax.tree.map(lambda leaf: leaf[element, mode], modes.searches)
    sign = jnp.where(tangents.flipped[element, mode], -1.0, 1.0)
    return _DesignPoint(
        point=search.point,
        alpha=tangents.normals[element, mode, 0],
        beta=tangents.offsets[element, mode, 0],
        component=members[element, modes.cut_set[element, mode], 0],
        scale=sign / sqp.lengths(search.reading.c_slopes[0]),
        present=modes.present[element, mode],
    )


def _fit(integrand: Integrand, design: _DesignPoint, counts: CallCounts) -> tuple[_Paraboloid, CallCounts]:
    hessian, counts = differences.hessian(integrand, _margin, design, design.point, counts)
    curvatures, probes = _curvatures_and_probes(design, hessian)
    values, counts = integrand.evaluate(probes, counts)
    return _paraboloid(design, curvatures, values.g), counts


def _margin(values: Values, design: _DesignPoint) -> Array:
    return design.scale * values.g.ravel()[design.component]


@stage
def _curvatures_and_probes(design: _DesignPoint, hessian: Array) -> tuple[Array, Array]:
    """The principal curvatures, and two points ``(dim, 2)`` of the paraboloid along its most curved axis."""
    normal_part = jnp.outer(design.alpha, design.alpha)
    projection = jnp.eye(len(hessian)) - normal_part
    hessian = projection @ hessian @ projection
    # The normal is made the last eigenvector, which leaves the principal axes before it.
    eigenvalues, axes = jnp.linalg.eigh(hessian + (1 + 2 * jnp.linalg.norm(hessian)) * normal_part)
    eigenvalues = eigenvalues.at[-1].set(0)
    strongest = jnp.argmax(jnp.abs(eigenvalues))
    deviation = jnp.maximum(1 + design.beta * eigenvalues[strongest], 0.5) ** -0.5
    middle = design.point + eigenvalues[strongest] * deviation**2 / 2 * design.alpha
    sideways = deviation * projection @ axes[:, strongest]
    return eigenvalues[:-1], jnp.stack([middle + sideways, middle - sideways], axis=1)


@stage
def _paraboloid(design: _DesignPoint, curvatures: Array, g_at_probes: Array) -> _Paraboloid:
    beta = design.beta
    hazard = jnp.exp(log_normal_density(beta) - log_ndtr(-beta))
    asymptotic = [log_ndtr(-beta) - jnp.sum(jnp.log1p(rate * curvatures)) / 2 for rate in (beta, hazard)]
    log_probabilities = jnp.stack([log_beyond_paraboloid(beta, curvatures), *asymptotic])
    misfit = jnp.mean(design.scale * g_at_probes.reshape(-1, 2)[design.component])
    is_isolated = jnp.all(1 + beta * curvatures > _ISOLATED)
    fits = is_isolated & (jnp.abs(misfit) * jnp.clip(beta, 1, 40) < _LARGEST_MISFIT)
    return _Paraboloid(curvatures, log_probabilities, fits)


@stage
def _equivalent_planes(tangents: Tangents, paraboloids: _Paraboloid) -> tuple[Tangents, dict[str, Array]]:
    """Move each tangent plane until the probability beyond it is that beyond its paraboloid."""
    present = tangents.present
    paraboloids = jax.tree.map(lambda leaf: leaf.reshape(*present.shape, *leaf.shape[1:]), paraboloids)
    betas = -ndtri_exp(paraboloids.log_probabilities)
    nearest = jnp.min(jnp.where(present, betas[..., 0], jnp.inf), axis=1, keepdims=True)
    matters = present & ~(tangents.offsets[..., 0] > nearest + 2)
    equivalent = tangents._replace(
        offsets=jnp.where(present, betas[..., 0], 0)[..., None],
        trusted=tangents.trusted & jnp.all(paraboloids.fits | ~matters, axis=1),
    )
    sign = jnp.where(present, jnp.where(tangents.flipped, -1.0, 1.0), jnp.nan)
    return equivalent, {
        "curvatures": sign[..., None] * paraboloids.curvatures,
        "breitung_betas": sign * betas[..., 1],
        "hohenbichler_betas": sign * betas[..., 2],
    }
