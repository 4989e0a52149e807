"""A finite mixture of continuous marginals."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.marginals.base import STANDARD_LIMIT, Marginal, clipped_standard
from ruq_jax.inputs.marginals.derived import continuous_marginal
from ruq_jax.tree import as_floats, require
from ruq_kernels.roots import root_to_last_digit
from ruq_kernels.special import log_ndtr, ndtri_exp
from ruq_kernels.weights import log_sum


class Mixture(Marginal):
    """A variable that comes from one of several populations: F(x) = Σₖ wₖ Gₖ(x).

    It takes one standard normal. Its quantile lies between the smallest and the largest of the components'
    quantiles at the same probability, and is found there by bisection.

    Args:
        components: A list of continuous marginals Gₖ.
        weights: The probability wₖ of each component, along the last axis. They are positive and add up to 1.
            By default they are equal.

    Example:
        >>> cars = ruq.Normal(mean=15, std=3)
        >>> lorries = ruq.Normal(mean=300, std=50)
        >>> print(f"{ruq.Mixture([cars, lorries], weights=[0.9, 0.1]).cdf(300.0):.2f}")
        0.95
    """

    def __init__(self, components: Sequence[Any], weights: ArrayLike | None = None) -> None:
        if not isinstance(components, list | tuple) or not components:
            raise TypeError(f"Mixture needs a list of marginals, not {components!r}.")
        count = len(components)
        self.components = tuple(continuous_marginal(component, "Mixture") for component in components)
        self._store(False, ("weights",), weights=np.full(count, 1 / count) if weights is None else weights)
        if self.weights.shape[-1:] != (count,):
            raise ValueError(
                f"Mixture needs one weight for each of its {count} components, "
                f"but the weights have shape {self.weights.shape}."
            )
        require(
            lambda weights: np.abs(weights.sum(axis=-1) - 1) <= 1e-5,
            self.weights,
            message="Mixture's weights must add up to 1, but are {}.",
        )

    def __repr__(self) -> str:
        return f"Mixture({list(self.components)}, weights={self.weights})"

    @property
    def may_have_gaps(self) -> bool:
        return True

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {f"components[{k}]": component.shape for k, component in enumerate(self.components)}
        return shapes | {"weights[..., k]": jnp.shape(self.weights)[:-1]}

    def prepared(self) -> Self:
        return super().prepared().replace(components=tuple(one.prepared() for one in self.components))

    def _component_normals(self, x: Array) -> Array:
        """Each component's standard normal at ``x``, on a new last axis."""
        x = jnp.broadcast_to(x, np.broadcast_shapes(x.shape, self.shape))
        return jnp.stack([clipped_standard(component, x) for component in self.components], axis=-1)

    def _log_tail(self, z: Array) -> Array:
        """ln Σₖ wₖ Φ(zₖ). With -z it is the upper tail."""
        weights = self.weights / jnp.sum(self.weights, axis=-1, keepdims=True)
        return log_sum(jnp.broadcast_to(jnp.log(weights), z.shape) + log_ndtr(z))

    def to_physical(self, u: ArrayLike) -> Array:
        # Solve ln F(x) = ln Φ(u), or above the median ln(1 - F(x)) = ln Φ(-u).
        prepared = self.prepared()
        u = as_floats(u, "u")
        u = jnp.broadcast_to(u, np.broadcast_shapes(u.shape, self.shape))
        sign = jnp.where(u > 0, -1, 1).astype(u.dtype)
        target = log_ndtr(sign * u)

        def residual(x: Array) -> Array:
            return sign * (prepared._log_tail(sign[..., None] * prepared._component_normals(x)) - target)

        components, frozen_u = jax.lax.stop_gradient((prepared.components, u))
        quantiles = jnp.stack([component.to_physical(frozen_u) for component in components])
        # Rounding towards the median keeps the root inside the support, where it has a derivative.
        return root_to_last_digit(residual, quantiles.min(axis=0), quantiles.max(axis=0), round_up=u <= 0)

    def to_standard(self, x: ArrayLike) -> Array:
        prepared = self.prepared()
        z = prepared._component_normals(as_floats(x, "x"))
        log_below = prepared._log_tail(z)
        log_above = prepared._log_tail(-z)
        is_lower = log_below < log_above
        sign = jnp.where(is_lower, 1, -1).astype(z.dtype)
        u = sign * ndtri_exp(jnp.where(is_lower, log_below, log_above))
        is_outside = jnp.all(sign[..., None] * z <= -STANDARD_LIMIT, axis=-1)
        return jnp.where(is_outside, -sign * jnp.inf, u)


def log_component_densities(mixture: Mixture, x: Array) -> Array:
    """ln wₖ gₖ(x) up to a constant, with the components on a new last axis."""
    z, slopes = jax.jvp(mixture.prepared()._component_normals, (x,), (jnp.ones_like(x),))
    return jnp.log(jnp.broadcast_to(mixture.weights, z.shape) * slopes) - z**2 / 2
