"""Whether the curves from a surrogate stay within the region where that was trained.

Each time gets the check of ``estimate``: the share of the points that fail then, and lie outside the training.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.studies.service_life.densities import Shifts
from ruq_jax.studies.service_life.histories import Histories, step_draws
from ruq_jax.studies.service_life.result import times_text
from ruq_jax.studies.service_life.timeline import Timeline
from ruq_jax.surrogates.extrapolation import LARGEST_SHARE, checked_indices, is_outside_training
from ruq_jax.surrogates.model import Surrogate


def require_trained_times(model: Surrogate, time: str, times: np.ndarray) -> None:
    """A surrogate from one time would give the same responses at all times, and so flat curves."""
    is_untrained = np.asarray(jax.vmap(lambda value: model.is_beyond_training({time: value}))(times))
    if is_untrained.any():
        raise ValueError(
            f"The surrogate was not trained at {time} = {times_text(times, is_untrained)}. Run ActiveLearning with "
            f"{time!r} as a Uniform that reaches a little beyond all the times, those of observations included. If "
            "the solver does not read the time, leave it out of the BlackBox's inputs= instead."
        )


def untrained_periods(key: Array, timeline: Timeline, block: Histories, shifts: Shifts) -> np.ndarray:
    """For each period, whether too much of its failure probability lies outside the training."""
    log_weights = np.where(block.has_mass, block.log_ratio + block.log_data, -np.inf)
    shares = np.asarray(_shares_outside(key, timeline, block.points, log_weights, shifts))
    return np.maximum.reduceat(shares, timeline.steps.edges[:-1]) > LARGEST_SHARE


@stage
def _shares_outside(key: Array, timeline: Timeline, points: Array, log_weights: Any, shifts: Shifts) -> Array:
    def share(step: tuple[Array, ...]) -> Array:
        key, time, slot, period = step

        def inputs(u: Array, v: Array) -> Any:
            return timeline.point(timeline.lasting_values(u), u, timeline.draw_of_step(u, v, slot), time)

        def margin(u: Array, v: Array) -> Array:
            return jnp.min(timeline.margin(timeline.problem.with_responses(inputs(u, v))))

        def is_outside(u: Array, v: Array) -> Array:
            return is_outside_training(timeline.problem, inputs(u, v))

        draws, weights = step_draws(key, shifts.at(period), slot, points.shape[1])
        # Each history comes once for each of its draws.
        u = jnp.tile(points, len(draws))
        v = jnp.concatenate(draws, axis=1)
        has_failed = jax.vmap(margin, in_axes=1)(u, v) <= 0
        log_masses = jnp.where(has_failed, (log_weights[None] + jnp.log(weights)).ravel(), -jnp.inf)
        chosen = checked_indices(log_masses)
        outside = jax.vmap(is_outside, in_axes=1)(u[:, chosen], v[:, chosen])
        return jnp.where(jnp.any(log_masses > -jnp.inf), jnp.mean(outside.astype(float)), 0)

    steps = timeline.steps
    keys = jax.random.split(key, len(steps.times))
    return jax.lax.map(share, (keys, steps.times, timeline.slots, steps.periods))
