"""When an importance sampler has drawn enough, and whether its interval can be trusted.

The COV of independent draws rests on all of them, and is checked after each block. Stopping so raises the mean estimate
by a share of only about the target COV squared. The COV of Sobol' points rests on a few dozen degrees of freedom, and
stopping as soon as it dips under the target would select lucky samples. So each size is then fixed beforehand from a
much smaller sample, and revised only after a miss.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.driver.method import first_status
from ruq_jax.importance.accumulator import Accumulator, Estimate
from ruq_jax.importance.scheme import Scheme
from ruq_jax.results.status import Status

MOST_DRAWS = 2**30
_MOST_PILOT_BLOCKS = 8
_LARGEST_GROWTH = (
    16  # A COV from fewer draws than this share of those needed is too rough to fix the last size.
)


class StoppingRule(NamedTuple):
    """What a sample is to reach, and within which limits. Arrays among these compile nothing when they change.

    Attributes:
        target_cov: For every limit state, or None to draw ``max_draws``.
        max_draws: The most draws. Only independent draws may end within a block.
        call_limit: The run's model calls at which sampling must end, if there is such a limit.
        tolerance: The factor by which a COV may exceed the target.
        min_draws: The fewest independent draws.
        min_growth: A sample of Sobol' points is at least this many times as large as the one that fixed its size.
        min_effective: The effective number of failures below which the weights count as degenerate.
        may_miss_modes: Whether only the exploring components can be trusted to reach every mode. They must then
            have found enough failures themselves.
        exempt: A pytree that tells from an ``Estimate`` which limit states need not reach the target.
        max_variance: Sampling gives up early if COV² times the draws exceeds this, or the weights are degenerate.
        max_tail_index: It also gives up above this tail index.
    """

    target_cov: Any
    max_draws: Any = MOST_DRAWS
    call_limit: Any = None
    tolerance: float = 1.0
    min_draws: int = 0
    min_growth: Any = 1
    min_effective: int = tuning.FEWEST_EFFECTIVE
    may_miss_modes: Any = np.False_
    exempt: Any = None
    max_variance: Any = None
    max_tail_index: Any = None

    def judged(self, scheme: Scheme, sums: Accumulator) -> Estimate:
        """The estimate, with its status."""
        estimate = scheme.estimate(sums)
        target = jnp.inf if self.target_cov is None else self.target_cov
        is_degenerate = ~(estimate.effective_size >= self.min_effective)
        if scheme.as_ratio:
            is_degenerate |= ~(sums.effective_sizes[1] >= tuning.FEWEST_EFFECTIVE)
        # A heavy tail does no harm while its heaviest draw is far too light to move the estimate.
        one_draw_matters = sums.heaviest_share > jnp.maximum(estimate.cov, target) / 2
        is_degenerate |= (estimate.tail_index > tuning.HEAVY_TAIL) & one_draw_matters
        is_degenerate |= self.may_miss_modes & (sums.exploring_hits < tuning.FEWEST_EFFECTIVE)
        status = first_status(
            (is_degenerate, Status.DEGENERATE_WEIGHTS),
            (~(estimate.cov <= self.tolerance * target), Status.TARGET_NOT_REACHED),
        )
        return estimate._replace(status=status)

    def is_met(self, estimate: Estimate, draws: Array) -> Array:
        is_ok = estimate.status == Status.OK.value
        is_ok = is_ok if self.exempt is None else is_ok | self.exempt(estimate)
        return (self.target_cov is not None) & jnp.all(is_ok) & (draws >= self.min_draws)

    def is_hopeless(self, estimate: Estimate, draws: Array) -> Array:
        """Whether the caller would rather try something else than go on."""
        if self.max_variance is None:
            return jnp.asarray(False)
        is_degenerate = estimate.status == Status.DEGENERATE_WEIGHTS.value
        variance = jnp.where(is_degenerate, jnp.inf, estimate.cov**2 * draws.astype(float))
        return (variance > self.max_variance) | (estimate.tail_index > self.max_tail_index)

    def pilot_size(self, block: int) -> Array:
        """The first size for Sobol' points: a small part of what a good density needs."""
        size = tuning.PILOT_VARIANCE * self.min_growth / 4 / jnp.min(self.target_cov) ** 2
        return jnp.clip(size, block, _MOST_PILOT_BLOCKS * block)

    def next_growth(self, scheme: Scheme, estimate: Estimate, has_missed: Array) -> tuple[Array, Array]:
        """The factor by which a sample of Sobol' points is to grow, and whether that should reach the target."""
        needed = jnp.max(estimate.cov / self.target_cov) ** (1 / convergence_rate(scheme.sobol_dim))
        is_last = needed <= _LARGEST_GROWTH
        # After a miss the size at least doubles, so that there are few looks at the COV.
        to_target = jnp.maximum(tuning.TOLERANCE * needed, jnp.where(has_missed, 2, self.min_growth))
        return jnp.where(is_last, to_target, jnp.clip(needed / 8, 4, _LARGEST_GROWTH)), is_last


def convergence_rate(dim: int) -> float:
    """The power r in COV ∝ n⁻ʳ, for Sobol' points and an integrand with a jump.

    In d dimensions the error falls as n^(-1/2 - 1/2d) in the limit (He and Wang 2015, "On the convergence rate of
    randomized quasi-Monte Carlo for discontinuous functions"). Half of that gain over independent draws is counted on.
    """
    return 1 / 2 + 1 / (4 * dim)
