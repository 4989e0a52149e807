"""The strategy for more failure modes than the mixtures hold: one unit normal at each design point.

    q = α q_fitted + (1 - α) Σₖ wₖ N(zₖ, I),    wₖ ∝ Φ(-βₖ)^p

The design points zₖ are in whitened coordinates. A component costs one scalar product for each point, so there can
be hundreds. The fitted density stays in q for the posterior, and for failure that no design point explains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.layered import Layered
from ruq_jax.driver.loops import split_key
from ruq_jax.methods.auto.adaptation import Adaptation
from ruq_jax.methods.auto.blocks import FittedDensity
from ruq_jax.methods.auto.estimation import Sampled, estimate_from
from ruq_jax.methods.auto.modes import failure_modes
from ruq_jax.methods.auto.new_modes import known_from
from ruq_jax.methods.auto.solution import FailureModes, Task, remaining
from ruq_jax.methods.auto.totals import Drawn, Goal
from ruq_jax.problem.counts import CallCounts
from ruq_jax.search.all_modes import find_all_modes
from ruq_jax.search.hlrf import Frame
from ruq_jax.search.mode_search import Modes
from ruq_kernels import draws, resampling
from ruq_kernels.em import responsibilities
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.weights import normalised, safe_divide

_FITTED_SHARE = 0.5  # Neither part of the density can then be less than half as good as it is alone.


class _Blend(NamedTuple):
    """The density q. ``centres (d, K)`` are whitened, and unused ones have no weight."""

    fitted: FittedDensity
    fitted_share: Array
    frame: Frame
    centres: Array
    log_weights: Array

    def draw(self, key: Array, bits: Array) -> Drawn:
        fitted_key, part_key, choice_key, normal_key = jax.random.split(key, 4)
        count = bits.shape[1]
        chosen = self.centres[:, resampling.multinomial(choice_key, self.log_weights, count)]
        own = self.frame.place(chosen + draws.normal(normal_key, chosen.shape))
        is_fitted = draws.uniform(part_key, (count,)) < self.fitted_share
        return self.weigh(jnp.where(is_fitted[None], self.fitted.draw(fitted_key, bits).points, own))

    def weigh(self, points: Array) -> Drawn:
        """The shares are those among the design points' components, and so tell the modes apart."""
        columns = self.frame.whiten(points)
        constants = self.log_weights - squared_norm(self.centres) / 2
        shares, log_sum = responsibilities(constants[:, None] + matmul(self.centres.T, columns))
        log_own = log_sum + (squared_norm(points) - squared_norm(columns)) / 2 - self.frame.log_volume
        fitted = self.fitted.weigh(points)
        log_fitted = jnp.log(self.fitted_share) - fitted.log_ratio
        log_excess = jnp.logaddexp(log_fitted, jnp.log1p(-self.fitted_share) + log_own)
        return Drawn(points, -log_excess, shares, fitted.exploring * jnp.exp(log_fitted - log_excess))


def is_possible(task: Task) -> bool:
    """With few variables the mixtures have room for every mode, or else the exploring points reach the rest."""
    return task.sizes.dim > tuning.COMPONENTS and task.max_calls >= tuning.FALLBACK_CALLS


@stage
def are_many(adaptation: Adaptation, is_possible: bool) -> Array:
    """Whether modes were left out, or are so many that one component may stand for several."""
    failure = adaptation.fit.parts()[0]
    distinct = jnp.sum(failure_modes(failure, failure.masses)[0] > 0)
    return is_possible & (adaptation.too_many_modes | (distinct >= tuning.COMPONENTS))


def estimate(
    key: Array,
    task: Task,
    integrand: Transformed,
    adaptation: Adaptation,
    fitted: Layered,
    goal: Goal,
    counts: CallCounts,
) -> tuple[tuple[Sampled, FailureModes], CallCounts]:
    search_key, estimate_key = split_key(key, 2)
    known = known_from(adaptation)
    calls = remaining(task.call_limit, counts.calls, 2)
    modes, is_complete, counts = find_all_modes(
        search_key, integrand, task.has_gradients, known, calls, counts
    )
    density, goal = _blend(adaptation, fitted, known.frame, modes, is_complete, goal)
    sampled, counts = estimate_from(
        estimate_key, integrand, task.sizes, density, goal, task.keep_samples, counts
    )
    largest = _largest_modes(task.sizes.components, adaptation, density, sampled.shares)
    return (sampled._replace(shares=None), largest), counts


@stage
def _blend(
    adaptation: Adaptation,
    fitted: Layered,
    frame: Frame,
    modes: Modes,
    is_complete: Array,
    goal: Goal,
) -> tuple[_Blend, Goal]:
    has_any = jnp.any(modes.log_shares > -jnp.inf)
    log_weights = jnp.log(normalised(jnp.where(has_any, tuning.FINAL_POWER * modes.log_shares, 0)))
    blend = _Blend(
        FittedDensity(fitted), jnp.where(has_any, _FITTED_SHARE, 1), frame, modes.points, log_weights
    )
    # Without a design point, a complete search shows only that no failure lies far out.
    may_miss_modes = ~is_complete | ~has_any & ~adaptation.reached_target
    return blend, goal._replace(too_many_modes=may_miss_modes)


@stage
def _largest_modes(count: int, adaptation: Adaptation, density: _Blend, shares: Array) -> FailureModes:
    """Without a design point, failure is reported as one mode, at the mean of the fit."""
    # Among many equal modes, the largest sampled shares would all be too high. So their β selects them.
    index = jax.lax.top_k(density.log_weights, count)[1]
    index = index[jnp.argsort(-shares[index])]
    found = FailureModes(
        safe_divide(shares, jnp.sum(shares))[index], density.frame.place(density.centres[:, index]).T
    )
    fit = adaptation.fit
    failure = fit.parts()[0]
    mean = matmul(failure.masses[None], failure.means)
    mean = mean if fit.basis is None else matmul(mean, fit.basis.T)
    one = FailureModes(jnp.eye(count)[0], jnp.broadcast_to(mean, found.points.shape))
    return jax.tree.map(lambda *both: jnp.where(density.fitted_share < 1, *both), found, one)
