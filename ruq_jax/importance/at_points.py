"""The usual sampler: a draw is one point of a proposal, and costs one model call."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.proposal import Drawn, Proposal
from ruq_jax.importance.accumulator import Scaled, Terms
from ruq_jax.importance.records import WeightedPoints
from ruq_jax.importance.sampling import Sampler
from ruq_jax.importance.scheme import Block, Scheme
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values


class PointBatch(NamedTuple):
    """Points with the model's values.

    Attributes:
        drawn: Its points are in standard normal space, whatever the proposal's coordinates were.
        values: As the integrand gave them.
        for_survival: Whether that has exchanged failure and survival, or None if it cannot.
        is_weighted: False if every weight is 0 or 1, which spares their exponentials.
    """

    drawn: Drawn
    values: Values
    for_survival: Array | None = None
    is_weighted: bool = True

    @property
    def log_weights(self) -> Array:
        """ln(L φ / q)."""
        return jnp.where(self.is_unused, -jnp.inf, self.values.log_data + self.drawn.log_ratio)

    @property
    def is_unused(self) -> Array:
        return self.drawn.log_ratio == -jnp.inf

    def terms(self) -> Terms:
        log_weights = self.log_weights
        failed = self.values.g <= 0
        if not self.is_weighted:
            counts = jnp.broadcast_to(log_weights == 0, failed.shape)
            unit = jnp.zeros(failed.shape[:-1])
            return Terms(Scaled((failed & counts).astype(float), unit), Scaled(counts.astype(float), unit))
        log_failure = _only(failed, log_weights)
        exploring = self.drawn.exploring
        hits = None if exploring is None else jnp.where(log_failure > -jnp.inf, exploring, 0)
        return Terms(Scaled.from_logs(log_failure), Scaled.from_logs(log_weights), self.drawn.shares, hits)

    def weighted(self) -> WeightedPoints:
        """As samples of failure, even in a run for survival."""
        failed = self.values.g <= 0
        failed = failed if self.for_survival is None else failed != self.for_survival
        return WeightedPoints(self.drawn.points, _only(failed, self.log_weights), self.log_weights)


def _only(failed: Array, log_weights: Array) -> Array:
    return jnp.where(failed, jnp.broadcast_to(log_weights, failed.shape), -jnp.inf)


def at_points(integrand: Integrand, proposal: Proposal, scheme: Scheme, is_weighted: bool = True) -> Sampler:
    """Sampling from a proposal, which is in the coordinates of the integrand."""
    seen = Transformed(integrand)

    def evaluate(block: Block, counts: CallCounts) -> tuple[PointBatch, CallCounts]:
        drawn, active = draw_block(block, proposal)
        return evaluate_drawn(seen, drawn, counts, active, is_weighted)

    return Sampler(scheme, evaluate, seen.most_calls(scheme.block), may_compile=not integrand.is_black_box)


@stage
def draw_block(block: Block, proposal: Any) -> tuple[Drawn, Array | None]:
    """The points, and which of them the budget allows. The others get no weight."""
    drawn = proposal.draw(block.key, block.bits())
    active = block.active()
    if active is None:
        return drawn, None
    return drawn._replace(log_ratio=jnp.where(active, drawn.log_ratio, -jnp.inf)), active


def evaluate_drawn(
    integrand: Transformed,
    drawn: Drawn,
    counts: CallCounts,
    active: Array | None = None,
    is_weighted: bool = True,
) -> tuple[PointBatch, CallCounts]:
    values, points, counts = integrand.evaluate_and_place(drawn.points, counts, active, drawn.log_ratio)
    return PointBatch(drawn._replace(points=points), values, integrand.for_survival, is_weighted), counts
