"""The plan for a long vector of limit states: one posterior, one search, and points that serve every element.

Neighbouring places fail together, so a point that is drawn for one of them tells about many. The density has a
component at each element's design point, in the posterior's frame, and shares that serve every element about alike.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.checks.memory_check import is_surface
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.half_spaces import HalfSpaces, Rows, balanced_shares
from ruq_jax.densities.whitening import NO_WHITENING, Whitening
from ruq_jax.driver.loops import split_key
from ruq_jax.driver.method import Outcome, Weighted, first_status
from ruq_jax.importance.accumulator import Estimate
from ruq_jax.importance.at_points import at_points
from ruq_jax.importance.records import Reservoirs
from ruq_jax.importance.sampling import Sampled, importance_sample
from ruq_jax.importance.scheme import Scheme
from ruq_jax.importance.stopping import StoppingRule
from ruq_jax.methods.auto import last_resort, whitening
from ruq_jax.methods.auto.fit import Fit
from ruq_jax.methods.auto.solution import FailureModes, Solution, Task
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Shapes
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.status import Status
from ruq_jax.results.strategy import Strategy
from ruq_jax.search.margin_planes import Planes, with_all_planes
from ruq_kernels import mixture as mixtures
from ruq_kernels.weights import normalised

_SAMPLES_OF_A_SURFACE = 1024  # Each has a value for every variable and a weight for every place.


class Shared(NamedTuple):
    """What the shared points have shown.

    Attributes:
        estimate: Of each element.
        modes: ``(m, 2)`` shares and ``(m, 2, d)`` points, or None for a surface, where they would fill the memory.
        samples: Of failure, with a row of weights for each element, and of the posterior.
    """

    estimate: Estimate
    modes: FailureModes | None
    samples: tuple[Weighted, Weighted | None] | None


class _Exempt(NamedTuple):
    """For the stopping rule: the elements that no further point would make ok."""

    flags: Array

    def __call__(self, estimate: Estimate) -> Array:
        return self.flags


def is_possible(task: Task, integrand: Integrand) -> bool:
    """For a few limit states, each one's own plan takes fewer calls."""
    is_long = math.prod(integrand.shapes.elements) > tuning.FEWEST_SHARING
    wants_history = task.keep_history and not is_surface(integrand.problem)
    return is_long and has_frame(task, integrand) and not wants_history


def has_frame(task: Task, integrand: Integrand) -> bool:
    """Whether there are gradients to find planes with, and any posterior can be whitened."""
    return task.has_gradients and (
        not integrand.shapes.has_likelihood or whitening.can_whiten(task, integrand)
    )


def posterior_frame(
    key: Array, task: Task, integrand: Integrand, counts: CallCounts
) -> tuple[Whitening, Any, CallCounts]:
    """The whitening, and whether the posterior is nearly normal in it."""
    if not integrand.shapes.has_likelihood:
        return NO_WHITENING, np.True_, counts
    coordinates, counts = whitening.choose_coordinates(
        key, task, integrand, None, counts, may_be_low_rank=True
    )
    return *without_ridge(coordinates), counts


@stage
def without_ridge(coordinates: whitening.Coordinates) -> tuple[Whitening, Array]:
    frame, ridge, is_normal = coordinates
    return frame.invertible(), is_normal if ridge is None else is_normal & (ridge.count == 0)


def solve(key: Array, task: Task, integrand: Integrand, counts: CallCounts) -> tuple[Shared, CallCounts]:
    """Draw up to ``max_calls`` points, until every element that has a design point has reached the target."""
    frame_key, search_key, sample_key = split_key(key, 3)
    frame, is_normal, counts = posterior_frame(frame_key, task, integrand, counts)
    shapes = integrand.shapes
    has_modes = not is_surface(integrand.problem)
    scheme = Scheme(task.sizes.block, as_ratio=True if shapes.has_data else None, elements=shapes.elements)
    whitened = Transformed(integrand, whitening=frame)

    def sample(
        planes: tuple[Planes, ...], is_incomplete: Array, counts: CallCounts
    ) -> tuple[Shared, CallCounts]:
        rows = Rows(tuple(one.normals for one in planes))
        # A stage would copy the normals.
        outline = tuple(one._replace(normals=None) for one in planes)  # type: ignore[arg-type]
        betas, log_shares, faults, exempt = _components(outline, is_incomplete, is_normal)
        log_shares = balanced_shares(rows, betas, log_shares)
        density = HalfSpaces(rows, betas, log_shares, tuning.TRUNCATED_SHARE, tuning.PRIOR_SHARE)
        rule = StoppingRule(
            target_cov=task.target_cov,
            max_draws=np.asarray(task.max_calls // scheme.block * scheme.block, jnp.result_type(int)),
            tolerance=tuning.TOLERANCE,
            min_draws=tuning.KEPT_POINTS // 2,
            exempt=_Exempt(exempt),
        )
        kept = tuning.KEPT_POINTS if has_modes else _SAMPLES_OF_A_SURFACE
        records = (_no_samples(shapes, kept) if task.keep_samples else None,)
        sampler = at_points(whitened, density, scheme)._replace(may_compile=False)
        sampled, counts = importance_sample(sample_key, sampler, rule, counts, records)
        estimate, samples = _judged(sampled, faults)
        return Shared(estimate, _modes(frame, planes) if has_modes else None, samples), counts

    return with_all_planes(search_key, integrand, frame, sample, counts)


@stage
def _no_samples(shapes: Shapes, size: int) -> Reservoirs:
    return Reservoirs.empty(shapes, size)


def _log_masses(planes: tuple[Planes, ...]) -> Array:
    """``(m, modes)``."""
    return jnp.stack([one.log_masses for one in planes], axis=1)


@stage
def _components(
    planes: tuple[Planes, ...], is_incomplete: Array, is_normal: Array
) -> tuple[Array, Array, Array, Array]:
    """β and the log share of each plane, and for each element the status of its search and whether that has failed."""
    log_masses = _log_masses(planes)
    shares = jnp.where(log_masses > -jnp.inf, normalised(tuning.FINAL_POWER * log_masses), 0)
    faults = first_status(
        (~is_normal, Status.DEGENERATE_WEIGHTS),
        (~jnp.any(shares > 0, axis=1), Status.SEARCH_FAILED),
        (is_incomplete, Status.MISSED_MODE),
    )
    betas = jnp.concatenate([one.betas for one in planes])
    return betas, jnp.log(shares.T.ravel()), faults, faults != Status.OK.value


@stage
def _judged(sampled: Sampled, faults: Array) -> tuple[Estimate, Any]:
    estimate = sampled.estimate
    (kept,) = sampled.sample.records
    samples = kept and (kept.failure.weighted(), kept.posterior and kept.posterior.weighted())
    return estimate._replace(status=jnp.where(faults == Status.OK.value, estimate.status, faults)), samples


@stage
def _modes(frame: Whitening, planes: tuple[Planes, ...]) -> FailureModes:
    """With two modes for each element, of which the second may be empty."""
    planes = (*planes, planes[0]._replace(found=jnp.zeros_like(planes[0].found)))[:2]
    points = jnp.stack([frame.place(one.normals.T * one.betas[None]).T for one in planes], axis=1)
    shares = normalised(_log_masses(planes))
    order = jnp.argsort(-shares, axis=1)
    shares = jnp.take_along_axis(shares, order, axis=1)
    points = jnp.take_along_axis(points, order[..., None], axis=1)
    return FailureModes(shares, jnp.where(shares[..., None] > 0, points, jnp.nan))


@stage
def is_ok(estimate: Estimate, index: Array) -> Array:
    """The target is for 1 - Pf where that is the smaller, which the shared points do not aim at."""
    return (estimate.status[index] == Status.OK.value) & (estimate.log_pf[index] < math.log(0.5))


def solution_of(
    task: Task, found: Shared, index: Any, start: Fit, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    """One element's answer, in the shapes that its own plan would give."""
    return _filled(last_resort.unsolved(task, start, counts)[0], found, index), counts


@stage
def _filled(empty: Solution, found: Shared, index: Array) -> Solution:
    estimate, modes = jax.tree.map(lambda leaf: leaf[index], (found.estimate, found.modes))
    samples = empty.samples
    if samples is not None and found.samples is not None:
        failure, posterior = found.samples
        samples = (failure._replace(log_weights=failure.log_weights[index]), posterior or samples[1])
    unused = len(empty.modes.shares) - len(modes.shares)
    return empty._replace(
        estimate=estimate,
        strategy=jnp.int32(Strategy.SHARED_POINTS),
        gave_up=jnp.asarray(False),
        modes=FailureModes(
            jnp.pad(modes.shares, (0, unused)),
            jnp.pad(modes.points, ((0, unused), (0, 0)), constant_values=jnp.nan),
        ),
        samples=samples,
    )


@stage
def surface_outcome(shapes: Shapes, found: Shared) -> Outcome:
    """Its proposals are the prior. They let a later stage take it as a warm start, which a surface does not need."""
    estimate = found.estimate
    failure, posterior = found.samples or (None, None)
    prior = mixtures.centred(1)
    outcome = estimate._replace(log_evidence=jnp.max(estimate.log_evidence)).as_outcome(shapes.has_data)
    return outcome._replace(
        failure_samples=failure,
        posterior_samples=posterior,
        proposals=Proposals(
            prior, prior if shapes.has_data else None, jnp.eye(shapes.dim, 1), is_partial=jnp.asarray(True)
        ),
        details={
            "strategy": jnp.full(shapes.elements, Strategy.SHARED_POINTS, jnp.int32),
            "effective_size": estimate.effective_size,
            "tail_index": estimate.tail_index,
        },
    )
