"""Running sums of importance weights, from which estimates and errors follow in bounded memory."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_kernels.weights import log_sum


class WeightSums(NamedTuple):
    """Logarithms of Σ w and Σ w² over the failed and over the safe points; one entry for each limit state."""

    failed: Array
    failed_squares: Array
    safe: Array
    safe_squares: Array
    count: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...] = ()) -> "WeightSums":
        nothing = jnp.full(shape, -jnp.inf, float)
        return cls(nothing, nothing, nothing, nothing, jnp.zeros(()))

    def add(self, log_weights: Array, failed: Array, count: Array | int) -> "WeightSums":
        """Take in ``count`` points with weights L φ / q; padding has a weight of zero."""
        log_weights = jnp.broadcast_to(log_weights, failed.shape)
        parts = (jnp.where(failed, log_weights, -jnp.inf), jnp.where(failed, -jnp.inf, log_weights))
        added = [log_sum(power * part) for part in parts for power in (1, 2)]
        sums = [jnp.logaddexp(old, new) for old, new in zip(self[:4], added, strict=True)]
        return WeightSums(*sums, self.count + jnp.asarray(count, float))  # type: ignore[call-arg]

    @property
    def log_total(self) -> Array:
        return jnp.logaddexp(self.failed, self.safe)

    @property
    def effective_failures(self) -> Array:
        """The effective sample size of the failed points."""
        return jnp.where(self.failed > -jnp.inf, jnp.exp(2 * self.failed - self.failed_squares), 0)

    @property
    def effective_size(self) -> Array:
        squares = jnp.logaddexp(self.failed_squares, self.safe_squares)
        return jnp.where(squares > -jnp.inf, jnp.exp(2 * self.log_total - squares), 0)

    def mean(self) -> tuple[Array, Array]:
        """ln of the mean failed weight, and its COV: the estimate where the weights' scale is known."""
        variance = (
            (1 / self.effective_failures - 1 / self.count) * self.count / jnp.maximum(self.count - 1, 1)
        )
        return self.failed - jnp.log(self.count), jnp.sqrt(jnp.maximum(variance, 0))

    def ratio(self) -> tuple[Array, Array]:
        """ln of the failed share of the weight, and its COV by the delta method."""
        log_pf, log_survival = self.failed - self.log_total, self.safe - self.log_total
        from_failed = jnp.exp(2 * log_survival) / self.effective_failures
        return log_pf, jnp.sqrt(from_failed + jnp.exp(self.safe_squares - 2 * self.log_total))
