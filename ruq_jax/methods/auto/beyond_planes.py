"""The estimate from tangent planes that have passed their pilot, and what the result says of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.methods.auto import fitting
from ruq_jax.methods.auto.along_normals import Planes
from ruq_jax.methods.auto.estimation import Sampled, estimate_from
from ruq_jax.methods.auto.new_modes import added_components
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import FailureModes, Solution, Task
from ruq_jax.methods.auto.tangent_planes import Trial
from ruq_jax.methods.auto.totals import Goal
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Level
from ruq_jax.results.strategy import Strategy
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, orthonormal
from ruq_kernels.special import log_normal_density, ndtr


def sample_beyond(
    key: Array, task: Task, integrand: Integrand, trial: Trial, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    """The estimate. The pilot counts as the run's one level."""
    integrand = Transformed(integrand, for_survival=np.False_)
    goal, counts = _goal_and_level(task.sizes, task.target_cov, task.call_limit, counts)
    sampled, counts = estimate_from(
        key, integrand, task.sizes, trial.density, goal, task.keep_samples, counts, may_screen=True
    )
    return _solution(task.sizes, trial, sampled, task.keep_history), counts


@stage
def _goal_and_level(
    sizes: Sizes, target_cov: Array, call_limit: Array, counts: CallCounts
) -> tuple[Goal, CallCounts]:
    """The weights have passed one pilot already, so the sample may be only twice as large as its own."""
    no = jnp.asarray(False)
    goal = Goal(target_cov, call_limit, jnp.int32(sizes.replicates), no, no, no, jnp.int32(2))
    return goal, counts._replace(levels=counts.levels + counts.active)


def _proposals(sizes: Sizes, planes: Planes, shares: Array) -> Proposals:
    """A normal for each half-space, in the shapes that the mixtures have. Too narrow would cost more than too wide."""
    basis = (
        orthonormal(jnp.pad(planes.normals, ((0, 0), (0, sizes.rank - sizes.components))))
        if sizes.reduced
        else None
    )
    normals = (planes.normals if basis is None else matmul(basis.T, planes.normals)).T
    centres = _centres(planes)
    variances = jnp.minimum(2 * (1 + centres * (planes.distances - centres)), 1)
    narrowing = (1 - variances)[:, None, None] * normals[:, None] * normals[..., None]
    mixture = mixtures.from_moments(
        jnp.log(shares), centres[:, None] * normals, jnp.eye(sizes.rank)[None] - narrowing
    )
    index = np.minimum(np.arange(sizes.components + added_components(sizes.dim)), sizes.components - 1)
    padded = jax.tree.map(lambda leaf: leaf[index], mixture)
    log_weights = jnp.where(np.arange(len(index)) < sizes.components, padded.log_weights, -jnp.inf)
    return Proposals(padded._replace(log_weights=log_weights), None, basis, is_partial=jnp.asarray(False))


def _centres(planes: Planes) -> Array:
    """The mean distance beyond each plane, φ(β) / Φ(-β)."""
    return jnp.exp(log_normal_density(planes.distances)) / ndtr(-planes.distances)


def _history(sizes: Sizes, trial: Trial, proposals: Proposals) -> Level:
    mixture = (
        None if sizes.reduced else jax.tree.map(lambda leaf: leaf[: sizes.components], proposals.failure)
    )
    index = np.arange(sizes.batch) % len(trial.g)  # The pilot is repeated to fill a level.
    level = Level(
        trial.points[:, index], trial.g[index], jnp.zeros(()), jnp.ones(()), mixture, jnp.asarray(True)
    )
    return jax.tree.map(
        lambda row: jnp.zeros((tuning.MOST_LEVELS, *row.shape), row.dtype).at[0].set(row), level
    )


@stage
def _solution(sizes: Sizes, trial: Trial, sampled: Sampled, keep_history: bool) -> Solution:
    planes = trial.density.planes
    shares = sampled.shares[:-1]
    shares = jnp.where(jnp.sum(shares) > 0, shares / jnp.sum(shares), planes.shares)
    order = jnp.argsort(-shares)
    centres = jnp.where(shares[None] > 0, _centres(planes)[None] * planes.normals, jnp.nan)
    proposals = _proposals(sizes, planes, shares)
    return Solution(
        estimate=sampled.estimate,
        strategy=jnp.int32(Strategy.TANGENT_PLANES),
        gave_up=sampled.gave_up,
        modes=FailureModes(shares[order], centres.T[order]),
        proposals=proposals,
        next_start=fitting.unfitted(sizes),
        kept=sampled.kept,
        history=_history(sizes, trial, proposals) if keep_history else None,
    )
