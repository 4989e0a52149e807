"""The running sums of the last stage, and the estimate, its error and its status that follow from them."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.driver.method import first_status
from ruq_jax.importance.sums import hill_index
from ruq_jax.methods.auto.solution import Estimate
from ruq_jax.results.status import Status
from ruq_jax.tuning import NETS
from ruq_kernels.linalg import matmul
from ruq_kernels.weights import safe_divide


class Goal(NamedTuple):
    """What the last stage is to reach within the run's ``call_limit``, with how many scramblings in each stratum.

    With ``too_many_modes`` only the exploring component can reach the modes that the mixture leaves out. With
    ``may_give_up``, sampling stops as soon as the weights prove hopeless, and with ``needs_light_tail`` also if their
    variance seems infinite. The sample is at least ``least_growth`` times as large as its pilot.
    """

    target_cov: Any
    call_limit: Any
    replicates: Any
    too_many_modes: Any
    may_give_up: Any
    needs_light_tail: Any = np.False_
    least_growth: Any = np.int32(4)


class Drawn(NamedTuple):
    """Columns with their ln(φ / q), each component's share of q ``(K, n)``, and that of the exploring ones.

    If there are ``lines``, the points still have to be placed on them, which takes a model call each.
    """

    points: Array
    log_ratio: Array
    shares: Array
    exploring: Array
    lines: Any = None

    def shared_out(self, weights: Array) -> Array:
        return matmul(self.shares, weights[:, None])[:, 0]


class Screened(NamedTuple):
    """The ``predicted`` weights ``(2, n)`` over ``exp(log_units)``, and which points were chosen with what chances.

    ``by_component`` shares out the predictions for failure.
    """

    predicted: Array
    by_component: Array
    log_units: Array
    chosen: Array
    chances: Array


class Totals(NamedTuple):
    """Sums over the blocks so far. Weights are relative to the largest, whose logarithm is in ``tops``.

    ``tops (2,)`` and ``nets (2, nets)`` are for failure and for the data alone; the other sums are for failure.
    ``largest`` is the greatest log weight at each place of a block. The tail index uses the 24 largest of these,
    which needs no sorting in each block.
    """

    tops: Array
    nets: Array
    squares: Array
    largest: Array
    by_component: Array
    exploring_hits: Array
    drawn: Array

    @classmethod
    def empty(cls, block: int, components: int) -> "Totals":
        zero = jnp.zeros(())
        lowest = jnp.full(2, jnp.finfo(zero.dtype).min, float)
        nothing = jnp.full(block, -jnp.inf, float)
        return cls(lowest, jnp.zeros((2, NETS)), zero, nothing, jnp.zeros(components), zero, jnp.int32(0))

    def add(self, log_weights: Array, drawn: Drawn) -> "Totals":
        """Take in a block's ``log_weights (2, n)``."""
        totals = self._with_largest(log_weights, drawn)
        weights = jnp.exp(log_weights - totals.tops[:, None])
        return totals._plus(
            _by_net(weights), jnp.sum(weights[0] ** 2), drawn.shared_out(weights[0]), weights.shape[1]
        )

    def add_screened(self, log_weights: Array, called: Drawn, screened: Screened) -> "Totals":
        """Take in all predictions of a block, and the ``log_weights (2, calls)`` of the chosen points.

        A correction counts as a weight for the diagnostics, since it can spoil the sum as a heavy weight can.
        """
        log_units = screened.log_units[:, None]
        exact = jnp.exp(jnp.minimum(log_weights - log_units, 40))
        corrections = (exact - screened.predicted[:, screened.chosen]) / screened.chances[None]
        totals = self._with_largest(jnp.log(jnp.maximum(exact, jnp.abs(corrections))) + log_units, called)
        units = jnp.exp(log_units - totals.tops[:, None])
        is_in_net = screened.chosen[:, None] % NETS == jnp.arange(NETS)[None]
        nets = _by_net(screened.predicted) + matmul(corrections, is_in_net.astype(float))
        by_component = screened.by_component + called.shared_out(corrections[0])
        squares = jnp.sum((units[0] * exact[0]) ** 2 / screened.chances)
        return totals._plus(units * nets, squares, units[0] * by_component, screened.predicted.shape[1])

    def _with_largest(self, log_weights: Array, drawn: Drawn) -> "Totals":
        tops = jnp.maximum(self.tops, jnp.max(log_weights, axis=1))
        decay = jnp.exp(self.tops - tops)
        hits = jnp.sum(jnp.where(log_weights[0] > -jnp.inf, drawn.exploring, 0))
        return self._replace(
            tops=tops,
            nets=decay[:, None] * self.nets,
            squares=decay[0] ** 2 * self.squares,
            largest=jnp.maximum(self.largest, log_weights[0]),
            by_component=decay[0] * self.by_component,
            exploring_hits=self.exploring_hits + hits,
        )

    def _plus(self, nets: Array, squares: Array, by_component: Array, count: int) -> "Totals":
        return self._replace(
            nets=self.nets + nets,
            squares=self.squares + squares,
            by_component=self.by_component + by_component,
            drawn=self.drawn + count,
        )


def _by_net(weights: Array) -> Array:
    return jnp.sum(weights.reshape(2, -1, NETS), axis=1)


def estimate_of(totals: Totals, goal: Goal, has_data: bool) -> Estimate:
    sums = jnp.sum(totals.nets, axis=1)
    log_failed, log_whole = totals.tops + jnp.log(sums)
    failed, whole = safe_divide(totals.nets, sums[:, None])
    log_count = jnp.log(totals.drawn.astype(float))
    # Where most points fail, dividing by the weights' own sum cancels most of the noise.
    as_ratio = has_data | (log_failed - log_count > math.log(0.9))
    heaviest_share = jnp.where(as_ratio, 1 - jnp.exp(log_failed - log_whole), 1) / jnp.maximum(sums[0], 1)
    contributions = failed - jnp.where(as_ratio, whole, 0)
    cov, freedom = _stratified_error(contributions, goal.replicates, tuning.ONE_POINT_ERROR * heaviest_share)
    # If every point failed, a safe region of about one point's weight may still exist.
    cov = jnp.where(log_failed >= log_whole, 1 / totals.drawn.astype(float), cov)
    size = safe_divide(sums[0] ** 2, totals.squares)
    tail_index = hill_index(totals.largest - totals.tops[0])
    one_point_matters = 1 / sums[0] > jnp.maximum(cov, goal.target_cov) / 2
    is_degenerate = ~(size >= tuning.FEWEST_EFFECTIVE) | (tail_index > tuning.HEAVY_TAIL) & one_point_matters
    is_degenerate |= goal.too_many_modes & (totals.exploring_hits < tuning.FEWEST_EFFECTIVE)
    cov = jnp.where(size > 0, cov, jnp.inf)
    return Estimate(
        log_pf=log_failed - jnp.where(as_ratio, log_whole, log_count),
        cov=cov,
        degrees_of_freedom=freedom,
        log_evidence=log_whole - log_count if has_data else jnp.zeros(()),
        effective_size=size,
        tail_index=tail_index,
        status=first_status(
            (is_degenerate, Status.DEGENERATE_WEIGHTS),
            (~(cov <= tuning.TOLERANCE * goal.target_cov), Status.TARGET_NOT_REACHED),
        ),
    )


def _stratified_error(nets: Array, replicates: Array, unseen: Array) -> tuple[Array, Array]:
    """The standard error of the nets' sum, with a known part ``unseen`` added, and its degrees of freedom.

    Those are Welch and Satterthwaite's. Each stratum is ``replicates`` nets in a row.
    """
    strata = jnp.arange(NETS, dtype=jnp.uint32) // replicates.astype(jnp.uint32)
    size = replicates.astype(float)

    def stratum_sums(terms: Array) -> Array:
        return jnp.sum(jnp.where(strata[:, None] == strata[None], terms[None], 0), axis=1)

    # Each net holds its stratum's variance, so the sums below meet every stratum ``size`` times.
    variances = stratum_sums((nets - stratum_sums(nets) / size) ** 2) * size / (size - 1)
    total = jnp.sum(variances) / size + unseen**2
    concentration = jnp.sum(safe_divide(variances, total) ** 2) / size
    return jnp.sqrt(total), (size - 1) / jnp.maximum(concentration, size / NETS)
