"""Putting the margins of a system on one scale, for the methods that follow g downhill.

Such a method sees only the smallest margin, so it passes by a component whose margin is in larger units. Each
margin is therefore divided by its typical size,

    sᵢ = median |gᵢ(u)|,    u ~ N(0, I),

after which all fall from about 1 to 0 on the way to failure. Dividing by the spread or the slope would serve linear
margins as well, but would hide one that is flat near the origin and steep near failure, as under a lognormal load.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.systems import System, system_margin
from ruq_kernels import draws

PILOT_POINTS = 32
# Sizes within this factor are left alone, so that the textbook methods stay as they are on the textbooks' systems.
_ALIKE_WITHIN = 2.0


def with_scaled_margins(integrand: Integrand) -> Integrand:
    """The integrand of the same failure region, with scales from the prior. Its counts start with their cost."""
    system = integrand.problem.limit_state
    if not isinstance(system, System) or len(system.components) == 1:
        return integrand
    margins, counts = integrand.map_responses(
        _margins, None, _pilot_points(integrand.dim), integrand.new_counts()
    )
    return integrand.replace(margin_scales=_typical_sizes(margins), first_counts=counts)


def rescale_at(
    integrand: Integrand, points: Array, counts: CallCounts
) -> tuple[tuple[Array, Array], CallCounts]:
    """The scales that suit other columns, such as the posterior's, and the system's g there in those scales."""
    system = integrand.problem.limit_state
    assert isinstance(system, System)
    margins, counts = integrand.map_responses(_margins, None, points, counts)
    scales = _typical_sizes(margins)
    return (scales, _scaled_limit_state(system.sets, margins, scales)), counts


@stage
def _scaled_limit_state(sets: tuple[tuple[int, ...], ...], margins: Array, scales: Array) -> Array:
    return system_margin(sets, list(margins / scales[..., None]))


@stage
def _pilot_points(dim: int) -> Array:
    """Opposite pairs, which give the median of a linear margin exactly. All runs use the same, and so the same g."""
    normals = draws.normal(draws.fast_key(jax.random.key(0)), (dim, PILOT_POINTS // 2))
    return jnp.concatenate([normals, -normals], axis=1)


def _margins(integrand: Integrand, x: Point) -> Array:
    system = integrand.problem.limit_state
    assert isinstance(system, System)
    return jnp.stack(jnp.broadcast_arrays(*system.margins(Point(x)))).astype(float)


@stage
def _typical_sizes(margins: Array) -> Array:
    """The scales ``(components, *elements)``.

    Zeros, infinities and NaN say nothing about the units. A margin that has no other values keeps its own.
    """
    is_usable = jnp.isfinite(margins) & (margins != 0)
    sizes = jnp.nanmedian(jnp.where(is_usable, jnp.abs(margins), jnp.nan), axis=-1)
    are_alike = jnp.nanmax(sizes, axis=0) <= _ALIKE_WITHIN * jnp.nanmin(sizes, axis=0)
    return jnp.where(are_alike[None] | jnp.isnan(sizes), 1, sizes)
