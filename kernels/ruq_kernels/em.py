"""Expectation-maximisation (EM) of mixtures on weighted points.

For points xᵢ ``(d, n)`` with weights wᵢ, and K components with densities fₖ and weights πₖ:

    E-step   γₖᵢ = πₖ fₖ(xᵢ) / Σⱼ πⱼ fⱼ(xᵢ)
    M-step   πₖ = Σᵢ wᵢ γₖᵢ, and μₖ and Σₖ are the mean and covariance under the weights wᵢ γₖᵢ / πₖ

``shares (K, n)`` are the products wᵢ γₖᵢ. The source is Geyer, Papaioannou and Straub (2019), "Cross
entropy-based importance sampling using Gaussian densities revisited", Eqs. 33 to 41.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import normalised, safe_divide

Model = TypeVar("Model")


class Moments(NamedTuple):
    """Each component's weighted moments.

    Attributes:
        masses: ``(K,)``, its share of the total weight.
        means: ``(K, d)``.
        covariances: ``(K, d, d)``.
        counts: ``(K,)``, its effective sample size.
    """

    masses: Array
    means: Array
    covariances: Array
    counts: Array


class _EMState(NamedTuple):
    model: Any
    shares: Array
    log_likelihood: Array
    steps_left: Array


def responsibilities(joint: Array) -> tuple[Array, Array]:
    """The E-step for any mixture: from ``(K, n)`` weighted log densities, γ and the mixture's log density."""
    top = jnp.maximum(jnp.max(joint, axis=0), jnp.finfo(joint.dtype).min)
    relative = jnp.exp(joint - top[None])
    total = jnp.sum(relative, axis=0)
    return safe_divide(relative, total[None]), top + jnp.log(total)


def moments(points: Array, shares: Array) -> Moments:
    """Moments under ``shares (K, n)``: normalised weights times responsibilities."""
    masses = jnp.sum(shares, axis=1)
    within = safe_divide(shares, masses[:, None])
    means = matmul(within, points.T)
    centred = points[None] - means[..., None]
    covariances = matmul(centred * within[:, None], jnp.swapaxes(centred, -1, -2))
    return Moments(masses, means, covariances, safe_divide(jnp.sum(within, 1), jnp.sum(within**2, 1)))


def maximum_likelihood(found: Moments) -> Mixture:
    """The plain M-step. A component without weight stays masked, as a unit normal."""
    identity = jnp.eye(found.means.shape[-1])[None]
    covariances = jnp.where(found.masses[:, None, None] > 0, found.covariances, identity)
    return mixtures.from_moments(jnp.log(found.masses), found.means, covariances)


def shrunk(found: Moments, dim: Array | int | None = None) -> Moments:
    """Shrink covariances that rest on few points towards the pooled one, and that towards a sphere.

    The shrinkage is one half at as many points as the component has parameters, and then falls with their
    square or faster, so that a thin ridge stays thin.
    ``dim`` is the number of coordinates that vary, if some are masked to zero.
    """
    identity = jnp.eye(found.means.shape[-1])
    size = jnp.maximum(len(identity) if dim is None else dim, 1).astype(identity.dtype)
    pooled = jnp.sum(found.masses[:, None, None] * found.covariances, axis=0)
    dof = jnp.maximum(found.counts - 1, 0)  # The mean takes one degree of freedom.
    total = jnp.sum(dof)
    # Single points carry no information on the scale; a variance of 0.1 is then used.
    sphere = jnp.maximum(jnp.trace(pooled) / size, 0.1 * jnp.exp(-total / 4)) * identity
    pooled = pooled + (sphere - pooled) * jnp.exp(-((total / (10 * size)) ** 2)) / (1 + (total / size) ** 2)
    shrinkage = 1 / (1 + (dof / (size * (size + 3) / 2)) ** 2)[:, None, None]
    return found._replace(covariances=found.covariances + shrinkage * (pooled[None] - found.covariances))


def iterate(
    weights: Array,
    memberships: Array,
    maximise: Callable[[Array], Model],
    joint_log_densities: Callable[[Model], Array],
    steps: int,
    tolerance: float = 0.0,
) -> Model:
    """EM for any mixture, from normalised ``weights`` and a first ``(K, n)`` assignment of the points.

    ``maximise`` maps weighted responsibilities to a model. There are ``steps`` M-steps, or fewer once the
    mean log likelihood changes by no more than ``tolerance``.
    """
    shares = memberships.astype(weights.dtype) * weights[None]
    if steps == 1:
        return maximise(shares)

    # The M-step stands only inside the loop, so that it is compiled once; jit lets its shapes share that trace.
    maximise = jax.jit(maximise)

    def step(old: _EMState) -> _EMState:
        model = maximise(old.shares)
        assignment, log_density = responsibilities(joint_log_densities(model))
        shares = jnp.where(weights[None] > 0, assignment * weights[None], 0)
        if not tolerance:
            return old._replace(model=model, shares=shares, steps_left=old.steps_left - 1)
        log_likelihood = jnp.sum(jnp.where(weights > 0, weights * log_density, 0))
        is_changing = jnp.abs(log_likelihood - old.log_likelihood) > tolerance
        steps_left = jnp.where(is_changing, old.steps_left - 1, jnp.minimum(old.steps_left - 1, 1))
        return _EMState(model, shares, log_likelihood, steps_left)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(maximise, shares))
    start = _EMState(blank, shares, jnp.asarray(-jnp.inf, weights.dtype), jnp.int32(steps))
    return jax.lax.while_loop(lambda state: state.steps_left > 0, step, start).model


def fit(
    points: Array,
    log_weights: Array,
    memberships: Array,
    steps: int,
    tolerance: float = 0.0,
    to_mixture: Callable[[Moments], Mixture] = maximum_likelihood,
) -> Mixture:
    """Weighted EM for a Gaussian mixture; ``to_mixture`` may regularise the M-step."""
    return iterate(
        normalised(log_weights),
        memberships,
        lambda shares: to_mixture(moments(points, shares)),
        lambda mixture: mixtures.component_log_densities(mixture, points),
        steps,
        tolerance,
    )
