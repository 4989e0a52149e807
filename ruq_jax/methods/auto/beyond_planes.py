"""The estimate from tangent planes that have passed their pilot, and what the result says of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.importance.sampling import Sampled
from ruq_jax.methods.auto.along_normals import Planes, with_first_calls
from ruq_jax.methods.auto.fit import unfitted
from ruq_jax.methods.auto.new_modes import with_room_for_modes
from ruq_jax.methods.auto.plan import Diagnostics, Plan, sample_plan
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import FailureModes, Solution, Task, empty_history, samples_of
from ruq_jax.methods.auto.tangent_planes import Trial
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Level
from ruq_jax.results.strategy import Strategy
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, orthonormal
from ruq_kernels.special import log_normal_density, ndtr


def solve(
    key: Array, task: Task, integrand: Integrand, trial: Trial, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    """The estimate. The pilot counts as the run's one level."""
    diagnostics, counts = _after_pilot(counts)
    planes = len(trial.density.planes.shares)
    coordinates = Transformed(integrand)
    plan = Plan(
        coordinates, trial.density, planes + 1, diagnostics, branches=planes, sampler=with_first_calls
    )
    sampled, counts = sample_plan(key, task, plan, counts)
    return _solution(task.sizes, trial, sampled, task.keep_history), counts


@stage
def _after_pilot(counts: CallCounts) -> tuple[Diagnostics, CallCounts]:
    """The weights have passed one pilot already, so the sample may be only twice as large as its own."""
    return Diagnostics.of_sound_density(min_growth=2), counts._replace(levels=counts.levels + counts.active)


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
    return with_room_for_modes(sizes, Proposals(mixture, None, basis, is_partial=jnp.asarray(False)))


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
    return jax.tree.map(lambda rows, row: rows.at[0].set(row), empty_history(sizes), level)


@stage
def _solution(sizes: Sizes, trial: Trial, sampled: Sampled, keep_history: bool) -> Solution:
    planes = trial.density.planes
    # A correction of screening can leave a plane with a small negative sum.
    shares = jnp.maximum(sampled.sample.sums.by_component[:-1], 0)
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
        next_start=unfitted(sizes),
        samples=samples_of(sampled),
        history=_history(sizes, trial, proposals) if keep_history else None,
    )
