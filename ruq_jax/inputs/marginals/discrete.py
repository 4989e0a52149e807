"""A marginal with finitely many values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.marginals.base import STANDARD_LIMIT, Marginal, checked_probability
from ruq_jax.tree import as_floats, as_leaf, require
from ruq_kernels.special import ndtri_from_tails


class Discrete(Marginal):
    """A variable with finitely many outcomes.

    Args:
        values: The outcomes along the last axis, in any order. Further axes make a vector variable.
        probabilities: One for each outcome, adding up to 1. By default the outcomes are equally likely.

    Example:
        >>> lanes = ruq.Discrete(values=[1, 2, 3], probabilities=[0.7, 0.2, 0.1])
        >>> lanes.shape
        ()
    """

    def __init__(self, *, values: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        count = as_leaf(values, "Discrete's values").shape[-1:]
        if count in ((), (0,)):
            raise ValueError(f"Discrete's values must be a list of outcomes, not {values!r}.")
        probabilities = np.full(count, 1 / count[0]) if probabilities is None else probabilities
        self._store(False, values=values, probabilities=probabilities)
        if self.probabilities.shape[-1:] != count:
            raise ValueError(f"Discrete needs one probability for each of its {count[0]} values.")
        require(
            lambda p: np.all(p >= 0) and np.allclose(p.sum(axis=-1), 1, rtol=0, atol=1e-5),
            self.probabilities,
            message="Discrete's probabilities must be at least 0 and add up to 1, but are {}.",
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return super().shape[:-1]

    def _sorted_outcomes(self) -> tuple[Array, Array, Array]:
        """The K values in rising order, their probabilities, and the K - 1 thresholds Φ⁻¹(F) between them."""
        values, probabilities = jnp.broadcast_arrays(
            jnp.asarray(self.values, float), jnp.asarray(self.probabilities, float)
        )
        order = jnp.argsort(jax.lax.stop_gradient(values), axis=-1)
        values = jnp.take_along_axis(values, order, axis=-1)
        probabilities = jnp.take_along_axis(probabilities, order, axis=-1)
        probabilities = probabilities / jnp.sum(probabilities, axis=-1, keepdims=True)
        below = jnp.cumsum(probabilities, axis=-1)[..., :-1]
        above = jnp.cumsum(probabilities[..., ::-1], axis=-1)[..., ::-1][..., 1:]
        inside = (below > 0) & (above > 0)
        thresholds = ndtri_from_tails(jnp.where(inside, below, 0.5), jnp.where(inside, above, 0.5))
        return (
            values,
            probabilities,
            jnp.where(inside, thresholds, jnp.where(below > 0, STANDARD_LIMIT, -STANDARD_LIMIT)),
        )

    def to_physical(self, u: ArrayLike) -> Array:
        values, _, thresholds = self._sorted_outcomes()
        index = jnp.sum(as_floats(u, "u")[..., None] > thresholds, axis=-1, keepdims=True)
        values = jnp.broadcast_to(values, (*index.shape[:-1], values.shape[-1]))
        return jnp.take_along_axis(values, index, axis=-1)[..., 0]

    def to_standard(self, x: ArrayLike) -> Array:
        values, probabilities, _ = self._sorted_outcomes()
        side = jnp.sign(as_floats(x, "x")[..., None] - values)
        below = jnp.sum(probabilities * (1 + side) / 2, axis=-1)
        above = jnp.sum(probabilities * (1 - side) / 2, axis=-1)
        return ndtri_from_tails(below, above)

    def cdf(self, x: ArrayLike) -> Array:
        values, probabilities, _ = self._sorted_outcomes()
        x = as_floats(x, "x")
        total = jnp.sum(jnp.where(values <= x[..., None], probabilities, 0), axis=-1)
        return jnp.where(jnp.isnan(x), x, jnp.minimum(total, 1))

    def quantile(self, probability: ArrayLike) -> Array:
        below = checked_probability(probability)
        # At a step of the distribution function, rounding must not select the next outcome. Both the given
        # probability and the thresholds are rounded, each in its own precision.
        slack = 4 * float(jnp.finfo(getattr(probability, "dtype", np.float64)).eps) * below
        u = ndtri_from_tails(jnp.asarray(below - slack, float), jnp.asarray(1 - below + slack, float))
        return self.to_physical(u - 8 * float(jnp.finfo(u.dtype).eps) * (1 + jnp.abs(u)))
