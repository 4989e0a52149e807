"""Markov chains by adaptive conditional sampling, also called preconditioned Crank-Nicolson (pCN).

    v = √(1 - σ²) u + σ z,    z ~ N(0, I)

leaves the prior invariant. So a move is accepted by the ratio of target over prior alone, and the acceptance
rate does not fall with the dimension. After step i, ln σ moves by (acceptance rate - 0.44) / √i.

Source: Papaioannou, Papadimitriou and Straub (2016), "Sequential importance sampling for structural reliability
analysis", Structural Safety 62, 66-75.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import for_each
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Shapes, Values
from ruq_kernels import draws

FIRST_SCALE = 0.6
_BEST_ACCEPTANCE = 0.44
_NARROW = 0.7  # Seeds with a smaller standard deviation in a coordinate get shorter steps in it.
_STEP_SCATTER = 1.5  # With data, the standard deviation of ln σ among chains and coordinates.
_CHAINS_FOR_FULL_GAIN = 20


class Target(Protocol):
    """A pytree that gives ln(target / φ) up to a constant, or booleans for the prior restricted to a set."""

    def __call__(self, values: Values) -> Array: ...


class States(NamedTuple):
    """Columns ``(dim, n)`` in standard normal space, and the model's values at them."""

    points: Array
    values: Values

    @classmethod
    def placeholder(cls, shapes: Shapes, count: int) -> "States":
        """Seeds for chains that start ``from_prior``."""
        return cls(jnp.zeros((shapes.dim, count)), jax.tree.map(jnp.zeros_like, Values.unused(shapes, count)))


class Kernel(NamedTuple):
    """How the chains of one level move.

    Attributes:
        target: Their stationary density.
        from_prior: Makes every state a fresh draw from the prior, so that the first level needs no code of its own.
        log_ratio: An upper estimate of ln(φ / q) for the candidates, which bounds the probability of invalid points.
        centres: ``(dim, chains)``. The proposal leaves the prior shifted there invariant. It needs a log target.
    """

    target: Target
    from_prior: Array
    log_ratio: Array
    centres: Array | None = None


class Chains(NamedTuple):
    """The states after each step, on a first axis; the scale σ to go on with; the acceptance rate of each step."""

    states: States
    scale: Array
    acceptance: Array

    def sample(self) -> States:
        """The states as one sample, in which column ``step * chains + chain`` is that step of that chain."""
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), self.states
        )


def run_chains(
    key: Array,
    integrand: Integrand,
    kernel: Kernel,
    seeds: States,
    scale: Array,
    steps: int,
    counts: CallCounts,
) -> tuple[Chains, CallCounts]:
    """Take ``steps`` steps from each seed."""
    spread = _relative_steps(seeds.points)

    def step(carry: tuple[States, Array, CallCounts], index: Any) -> tuple[Any, tuple[States, Array]]:
        current, scale, counts = carry
        points = _propose(key, index, steps, kernel, current, scale, spread)
        values, counts = integrand.evaluate(points, counts)
        current, scale, rate = _metropolis_step(
            key, index, steps, kernel, current, States(points, values), scale, spread
        )
        return (current, scale, counts), (current, rate)

    (_, scale, spent), (states, rates) = for_each(steps, step, (seeds, scale, counts))
    candidates = steps * seeds.points.shape[1]
    return Chains(states, scale, rates), _with_invalid_mass(counts, spent, kernel.log_ratio, candidates)


@stage
def _relative_steps(seeds: Array) -> Array:
    """``(dim, 1)``: 1, unless the seeds are clearly narrower than the prior.

    Following the seeds' scatter everywhere would fit noise, and bias the chains in many dimensions.
    """
    deviation = jnp.std(seeds - seeds[:, :1], axis=1, keepdims=True)
    return jnp.where(deviation > 0, jnp.minimum(deviation / _NARROW, 1), 1)


@stage
def _propose(
    key: Array, index: Any, steps: int, kernel: Kernel, current: States, scale: Array, spread: Array
) -> Array:
    normal_key, _, scatter_key = jax.random.split(key, (steps, 3))[index]
    shape = current.points.shape
    sigma = scale * spread
    if current.values.has_data:
        # Posteriors are thin in places and curved, so no one step suits all chains or all coordinates.
        sigma = sigma * jnp.exp(_STEP_SCATTER * draws.normal(scatter_key, shape))
    sigma = jnp.where(kernel.from_prior, 1, jnp.minimum(sigma, 1))
    correlation = jnp.sqrt(1 - sigma**2)
    points = correlation * current.points + sigma * draws.normal(normal_key, shape)
    return points if kernel.centres is None else points + (1 - correlation) * kernel.centres


@stage
def _metropolis_step(
    key: Array,
    index: Any,
    steps: int,
    kernel: Kernel,
    current: States,
    candidates: States,
    scale: Array,
    spread: Array,
) -> tuple[States, Array, Array]:
    """The Metropolis test, and the adapted scale."""
    new = kernel.target(candidates.values)
    if kernel.centres is not None:
        new -= jnp.sum(kernel.centres * (candidates.points - current.points), axis=0)
    test_key = jax.random.split(key, (steps, 3))[index, 1]
    accepted = kernel.from_prior | _accepts(test_key, new, kernel.target(current.values))
    rate = jnp.mean(accepted, dtype=scale.dtype)
    # A few chains give a noisy rate, and a scale that follows their own luck would bias them.
    gain = min(1, accepted.size / _CHAINS_FOR_FULL_GAIN) / jnp.sqrt(index.astype(float) + 1)
    adapted = jnp.minimum(scale * jnp.exp(gain * (rate - _BEST_ACCEPTANCE)), 1 / jnp.min(spread))
    return _moved(accepted, candidates, current), jnp.where(kernel.from_prior, scale, adapted), rate


def _accepts(key: Array, new: Array, old: Array) -> Array:
    """A chain outside the target's support accepts any candidate inside."""
    if new.dtype == bool:
        return new
    return jnp.log(draws.uniform(key, new.shape)) + old < new


def _moved(accepted: Array, candidates: States, current: States) -> States:
    # Points are finite, so a blend is exact; unlike a selection by a broadcast mask, it vectorises.
    taken = accepted.astype(current.points.dtype)[None]
    values = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), candidates.values, current.values)
    return States(taken * candidates.points + (1 - taken) * current.points, values)


@stage
def _with_invalid_mass(
    before: CallCounts, after: CallCounts, log_ratio: Array, candidates: int
) -> CallCounts:
    share = (after.invalid_calls - before.invalid_calls).astype(float) / candidates
    return after._replace(log_invalid_mass=jnp.maximum(after.log_invalid_mass, log_ratio + jnp.log(share)))
