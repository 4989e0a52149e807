"""A plan is all that a strategy chooses: coordinates, a density in them, and what is known of its faults."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.proposal import Proposal
from ruq_jax.importance.at_points import at_points
from ruq_jax.importance.records import no_points_yet
from ruq_jax.importance.sampling import Sampled, Sampler, importance_sample
from ruq_jax.importance.scheme import Scheme
from ruq_jax.importance.screening import sample_with_screening
from ruq_jax.importance.stopping import StoppingRule
from ruq_jax.methods.auto.solution import Task
from ruq_jax.problem.counts import CallCounts


class Diagnostics(NamedTuple):
    """What the sampler is to make of a density's faults. ``StoppingRule`` explains the fields.

    ``may_screen`` is false where the density may have missed something, since the model must then see every point.
    """

    min_growth: Any
    may_miss_modes: Any
    max_variance: Any
    max_tail_index: Any
    may_screen: Any

    @classmethod
    def of_sound_density(cls, min_growth: int = 4) -> "Diagnostics":
        no_limit = jnp.full((), jnp.inf, float)
        no = jnp.asarray(False)
        return cls(jnp.int32(min_growth), no, no_limit, no_limit, ~no)


class Plan(NamedTuple):
    """What to sample.

    Attributes:
        coordinates: The integrand in the coordinates of the proposal.
        proposal: The frozen density.
        components: How many of them its draws report.
        diagnostics: What is known of its faults.
        branches: See ``sample_with_screening``. None if the plan is never screened.
        sampler: Makes the sampler for the coordinates, the proposal and a scheme.
    """

    coordinates: Transformed
    proposal: Proposal
    components: int
    diagnostics: Diagnostics
    branches: int | None = None
    sampler: Callable[[Transformed, Any, Scheme], Sampler] = at_points


def sample_plan(key: Array, task: Task, plan: Plan, counts: CallCounts) -> tuple[Sampled, CallCounts]:
    """The estimate from fresh Sobol' points. The one record holds the first of them, if the task keeps samples."""
    sizes = task.sizes
    diagnostics = plan.diagnostics
    scheme = Scheme(
        block=sizes.block,
        as_ratio=True if sizes.has_data else None,
        sobol_dim=sizes.sobol_dim,
        replicates=tuning.REPLICATES,
        per_stratum=sizes.per_stratum,
        components=plan.components,
    )
    rule = StoppingRule(
        target_cov=task.target_cov,
        call_limit=task.call_limit,
        tolerance=tuning.TOLERANCE,
        min_growth=diagnostics.min_growth,
        may_miss_modes=diagnostics.may_miss_modes,
        max_variance=diagnostics.max_variance,
        max_tail_index=diagnostics.max_tail_index,
    )
    sampler = plan.sampler(plan.coordinates, plan.proposal, scheme)
    records = (no_points_yet(sizes.dim, tuning.KEPT_POINTS, sizes.block) if task.keep_samples else None,)
    if plan.branches is None or not sizes.allow_screening:
        return importance_sample(key, sampler, rule, counts, records)
    return sample_with_screening(
        key,
        plan.coordinates,
        plan.proposal,
        sampler,
        rule,
        counts,
        records,
        diagnostics.may_screen,
        plan.branches,
    )
