"""Running sums of importance weights, and a reservoir of points: all that a long run has to keep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.driver.method import Weighted
from ruq_kernels import draws


class WeightSums(NamedTuple):
    """Sums of the weights w so far, for each limit state.

    Attributes:
        logs: ``(4, *elements)``: ln Σ w and ln Σ w² over the failed points, and then both over the safe ones.
        rounding: What the additions lost (Kahan summation), without which float32 would stop counting.
        drawn: The number n of points.
    """

    logs: Array
    rounding: Array
    drawn: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...] = ()) -> "WeightSums":
        return cls(jnp.full((4, *shape), -jnp.inf, float), jnp.zeros((4, *shape)), jnp.zeros((), int))

    def add(self, log_weights: Array, failed: Array, count: Array) -> "WeightSums":
        """Add ``count`` points with weights L φ / q; padding has a weight of zero."""
        log_weights = jnp.broadcast_to(log_weights, failed.shape)
        tops = [jnp.max(jnp.where(side, log_weights, -jnp.inf), axis=-1) for side in (failed, ~failed)]
        tops = [jnp.where(top > -jnp.inf, top, 0) for top in tops]
        weights = jnp.exp(log_weights - jnp.where(failed, tops[0][..., None], tops[1][..., None]))
        added = [
            power * top + jnp.log(jnp.sum(jnp.where(side, weights**power, 0), axis=-1))
            for side, top in zip((failed, ~failed), tops, strict=True)
            for power in (1, 2)
        ]
        return self._plus(jnp.stack(added), count)

    def add_equal(self, failures: Array, accepted: Array, count: Array) -> "WeightSums":
        """Add ``count`` points, of which ``accepted`` have a weight of one and the rest none."""
        safe = accepted - failures
        return self._plus(jnp.log(jnp.stack([failures, failures, safe, safe]).astype(float)), count)

    def _plus(self, added: Array, count: Array) -> "WeightSums":
        is_small = added < self.logs
        growth = jnp.log1p(jnp.exp(added - self.logs)) + self.rounding
        logs = jnp.where(is_small, self.logs + growth, jnp.logaddexp(self.logs, added))
        return WeightSums(logs, jnp.where(is_small, growth - (logs - self.logs), 0), self.drawn + count)

    @property
    def log_total(self) -> Array:
        return jnp.logaddexp(self.logs[0], self.logs[2])

    @property
    def effective_failures(self) -> Array:
        """The effective sample size (Σ w)² / Σ w² of the failed points."""
        return jnp.where(self.logs[0] > -jnp.inf, jnp.exp(2 * self.logs[0] - self.logs[1]), 0)

    @property
    def effective_size(self) -> Array:
        squares = jnp.logaddexp(self.logs[1], self.logs[3])
        return jnp.where(squares > -jnp.inf, jnp.exp(2 * self.log_total - squares), 0)

    def mean(self) -> tuple[Array, Array]:
        """ln of the mean failed weight, and its COV: the estimate where the weights' scale is known."""
        count = self.drawn.astype(float)
        variance = (1 / self.effective_failures - 1 / count) * count / jnp.maximum(count - 1, 1)
        return self.logs[0] - jnp.log(count), jnp.sqrt(jnp.maximum(variance, 0))

    def ratio(self) -> tuple[Array, Array]:
        """ln of the failed share p of the weight, and its COV by the delta method.

        COV² = (1 - p)² Σ_failed w² / (Σ_failed w)² + Σ_safe w² / (Σ w)²
        """
        log_pf = self.logs[0] - self.log_total
        log_survival = self.logs[2] - self.log_total
        from_failed = jnp.exp(2 * log_survival) / self.effective_failures
        return log_pf, jnp.sqrt(from_failed + jnp.exp(self.logs[3] - 2 * self.log_total))


def degrees_of_freedom(effective_size: Array) -> Array:
    """A variance rests on the squared weights, of which far fewer count than of the weights themselves."""
    return jnp.maximum(effective_size / 4, 1)


def hill_index(log_weights: Array) -> Array:
    """Hill's estimator of the Pareto index: the mean excess of the largest log weights over the next one.

    It is infinite if too few points have any weight.
    """
    count = min(tuning.TAIL_POINTS, len(log_weights) // 2)
    # A CPU sorts float32 faster.
    tail = jax.lax.top_k(log_weights.astype(jnp.float32), count)[0].astype(float)
    return jnp.where(tail[-1] > -jnp.inf, jnp.mean(tail[:-1] - tail[-1]), jnp.inf)


class Reservoir(NamedTuple):
    """A fixed number of points that stand for all seen, by priority sampling (Duffield et al. 2007).

    A point of size s has the priority s / U, for a uniform U. The highest priorities are kept, and the next one is
    the threshold τ. Multiplying the weights by max(1, τ / s) makes their sums unbiased. Until the reservoir is
    full it holds every point that has any weight.

    Attributes:
        points: ``(dim, size + 1)``. The last place only sets the threshold.
        log_weights: ``(*elements, size + 1)``.
        log_sizes: ln s, which for one limit state is the log weight.
        priorities: ln(s / U), in descending order.
    """

    points: Array
    log_weights: Array
    log_sizes: Array
    priorities: Array

    @classmethod
    def empty(cls, dim: int, size: int, shape: tuple[int, ...] = ()) -> "Reservoir":
        nothing = jnp.full(size + 1, -jnp.inf, float)
        return cls(
            jnp.zeros((dim, size + 1)), jnp.broadcast_to(nothing, (*shape, size + 1)), nothing, nothing
        )

    def add(self, key: Array, points: Array, log_weights: Array) -> "Reservoir":
        # Limit states share the points but not the scale of their weights, so there all failures count alike.
        any_weight = jnp.where(jnp.any(log_weights > -jnp.inf, axis=0), 0, -jnp.inf).astype(float)
        log_sizes = log_weights if log_weights.ndim == 1 else any_weight
        added = Reservoir(
            points, log_weights, log_sizes, log_sizes - jnp.log(draws.uniform(key, log_sizes.shape))
        )
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), self, added)
        _, kept = jax.lax.top_k(both.priorities.astype(jnp.float32), self.priorities.size)
        return jax.tree.map(lambda leaf: leaf[..., kept], both)

    def weighted(self) -> Weighted:
        sizes = self.log_sizes[:-1]
        threshold = self.priorities[-1]
        log_factor = jnp.where(sizes < threshold, threshold - sizes, 0)
        return Weighted(self.points[:, :-1], self.log_weights[..., :-1] + log_factor)
