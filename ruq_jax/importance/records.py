"""The points that a sampler keeps beside its sums. A record takes in each batch by ``add(key, batch)``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.method import Weighted
from ruq_jax.problem.values import Shapes
from ruq_kernels import draws


class WeightedPoints(NamedTuple):
    """Columns in standard normal space, with their log weights as samples of failure and of the posterior."""

    points: Array
    log_failure: Array
    log_whole: Array

    @property
    def failure(self) -> Weighted:
        return Weighted(self.points, self.log_failure)

    @property
    def posterior(self) -> Weighted:
        return Weighted(self.points, self.log_whole)


def written(whole: Any, part: Any, start: Array) -> Any:
    """Two pytrees, with the ``part`` written into the ``whole`` along their last axes, or else at its very end."""
    return jax.tree.map(
        lambda rows, new: jax.lax.dynamic_update_slice_in_dim(rows, new, start, axis=-1), whole, part
    )


class FirstPoints(NamedTuple):
    """The first points, for a density of which a fair share fails.

    Attributes:
        places: They end in a spare block, where all later points land.
        seen: The points so far.
    """

    places: WeightedPoints
    seen: Array

    def add(self, key: Array, batch: Any) -> "FirstPoints":
        return self.with_points(batch.weighted())

    def with_points(self, new: WeightedPoints) -> "FirstPoints":
        return FirstPoints(written(self.places, new, self.seen), self.seen + len(new.log_whole))

    def first(self, size: int) -> WeightedPoints:
        return jax.tree.map(lambda leaf: leaf[..., :size], self.places)


@stage
def no_points_yet(dim: int, size: int, block: int) -> FirstPoints:
    nothing = jnp.full(size + block, -jnp.inf, float)
    return FirstPoints(WeightedPoints(jnp.zeros((dim, size + block)), nothing, nothing), jnp.int32(0))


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


class Reservoirs(NamedTuple):
    """Points from the whole of a long run, in which failure may be rare. The posterior has its own, with data."""

    failure: Reservoir
    posterior: Reservoir | None

    @classmethod
    def empty(cls, shapes: Shapes, size: int) -> "Reservoirs":
        posterior = Reservoir.empty(shapes.dim, size) if shapes.has_data else None
        return cls(Reservoir.empty(shapes.dim, size, shapes.elements), posterior)

    def add(self, key: Array, batch: Any) -> "Reservoirs":
        new = batch.weighted()
        key = jax.random.fold_in(key, 1)  # The points have used the key itself.
        return Reservoirs(
            self.failure.add(key, *new.failure), self.posterior and self.posterior.add(key, *new.posterior)
        )
