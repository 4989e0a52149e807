"""The reliability of a k-out-of-n system of independent components."""

import jax
import jax.numpy as jnp
from jax import Array


def failure_and_importance(failed: Array, needed: int) -> tuple[Array, Array]:
    """The probability that fewer than ``needed`` components work, and its derivative by each one's probability.

    ``failed`` has the components on its first axis. The derivative is the Birnbaum importance: the probability
    that exactly ``needed - 1`` of the others work. Both come from the recursion of Barlow and Heidtmann (1984),

        P(j events among i components) = (1 - pᵢ) P(j among i - 1) + pᵢ P(j - 1 among i - 1)

    It counts failures or survivors, whichever needs fewer terms. All sums have positive terms only, so small
    probabilities keep their digits.
    """
    tolerated = len(failed) - needed
    if len(failed) == 1:
        return failed[0], jnp.ones_like(failed)
    if tolerated < needed:
        _, before, importance = _counts(failed, 1 - failed, tolerated)
        # The system fails by the component that is the first one too many.
        return jnp.sum(failed * before[:, -1], axis=0), importance
    total, _, importance = _counts(1 - failed, failed, needed - 1)
    return jnp.sum(total, axis=0), importance


def _counts(happens: Array, does_not: Array, most: int) -> tuple[Array, Array, Array]:
    """P(0 … ``most`` events) among all components and among those before each; P(``most``) among the others."""

    def include(counts: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        one_fewer = jnp.concatenate([jnp.zeros_like(counts[:1]), counts[:-1]])
        return own[0][None] * one_fewer + own[1][None] * counts, counts

    none = jnp.zeros((most + 1, *happens.shape[1:]), happens.dtype).at[0].set(1)
    total, before = jax.lax.scan(include, none, (happens, does_not))
    _, after = jax.lax.scan(include, none, (happens, does_not), reverse=True)
    return total, before, jnp.sum(before * after[:, ::-1], axis=1)
