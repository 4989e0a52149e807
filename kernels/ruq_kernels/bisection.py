"""Bisection with a fixed number of steps, so that every lane of a batch does the same work."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def bisect(
    is_below: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, steps: int
) -> tuple[Array, Array]:
    """Narrow ``[low, high]`` around the point where ``is_below`` turns from true to false, elementwise."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) / 2
        below = is_below(middle)
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    dtype = jnp.result_type(low, high, float)
    start, end = jnp.broadcast_arrays(jnp.asarray(low, dtype), jnp.asarray(high, dtype))
    return jax.lax.fori_loop(0, steps, halve, (start, end))


def increasing_root(
    function: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, steps: int = 40
) -> Array:
    """The root of an elementwise increasing function, differentiable in all that the function closes over.

    A last Newton step from the frozen bisection result doubles its digits and carries the implicit derivative.
    """
    below, above = bisect(lambda x: jax.lax.stop_gradient(function(x)) < 0, low, high, steps)
    root = jax.lax.stop_gradient((below + above) / 2)
    residual, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
    slope = jax.lax.stop_gradient(slope)
    return root - residual / jnp.where(slope > 0, slope, jnp.inf)
