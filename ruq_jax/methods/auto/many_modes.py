"""The plan for more failure modes than the mixtures hold: one unit normal at each design point.

    q = ½ Σₖ wₖ N(zₖ, I) + ½ q_fitted,    wₖ ∝ Φ(-βₖ)^p

The design points zₖ are in the posterior's frame. The fitted density stays in q for the posterior, and for failure that
no design point explains. With equal halves, q is at least half as good as either part alone.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.proposal import Blend
from ruq_jax.densities.unit_normals import UnitNormals
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import split_key
from ruq_jax.methods.auto import mixture
from ruq_jax.methods.auto.adaptation import Adaptation
from ruq_jax.methods.auto.modes import failure_modes
from ruq_jax.methods.auto.new_modes import known_from
from ruq_jax.methods.auto.plan import Diagnostics, Plan, sample_plan
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import Solution, Task, remaining
from ruq_jax.problem.counts import CallCounts
from ruq_jax.results.strategy import Strategy
from ruq_jax.search.hlrf import Iterations
from ruq_jax.search.mode_search import FoundModes, SearchBudget, find_modes
from ruq_kernels.linalg import matmul
from ruq_kernels.weights import safe_divide

# When a draw of so many points finds nothing, a mode like the known ones would have been met 512 / modes times.
_POINTS = 1024
_ITERATIONS = 32
_DRAWS = 16


def is_possible(task: Task) -> bool:
    """With few variables the mixtures have room for every mode, or else the exploring points reach the rest."""
    return task.sizes.dim > tuning.COMPONENTS and task.max_calls >= tuning.FALLBACK_CALLS


@stage
def fit_holds_all(adaptation: Adaptation) -> Array:
    """False if modes were left out, or are so many that one component may stand for several."""
    failure = adaptation.fit.parts()[0]
    distinct = jnp.sum(failure_modes(failure, failure.masses)[0] > 0)
    return ~adaptation.too_many_modes & (distinct < tuning.COMPONENTS)


def solve(
    key: Array, task: Task, integrand: Transformed, adaptation: Adaptation, counts: CallCounts
) -> tuple[Solution, CallCounts]:
    """Find all design points with up to half of the remaining calls, and sample from them."""
    search_key, sample_key = split_key(key, 2)
    iterations = Iterations(integrand.dim, _ITERATIONS, task.has_gradients)
    budget = SearchBudget(iterations, _POINTS, draws=_DRAWS, rounds=1, capacity=_DRAWS * _ITERATIONS)
    # Every mode is wanted, also those that the fit has.
    known = known_from(adaptation)._replace(points=None, density=None, is_reliable=False)
    calls = remaining(task.call_limit, counts.calls, integrand.most_calls(2), _POINTS)
    found, counts = find_modes(search_key, integrand, budget, known, calls, counts)
    density, diagnostics = _blend(adaptation, task.may_give_up, known.frame, found)
    sampled, counts = sample_plan(
        sample_key, task, Plan(integrand, density, budget.capacity, diagnostics), counts
    )
    modes = _largest_modes(task.sizes, adaptation, known.frame, found, sampled.sample.sums.by_component)
    return mixture.solution_of(
        task.sizes, integrand, adaptation, sampled, modes, Strategy.DESIGN_POINTS, counts
    )


@stage
def _blend(
    adaptation: Adaptation, may_give_up: Array, frame: Whitening, found: FoundModes
) -> tuple[Blend, Diagnostics]:
    fitted, diagnostics = mixture.frozen_density(adaptation, may_give_up)
    modes = found.modes
    has_any = jnp.any(modes.present)
    normals = UnitNormals(modes.points, jnp.where(has_any, tuning.FINAL_POWER * modes.log_masses, 0), frame)
    share = jnp.where(has_any, 0.5, 0.0)
    # Without a design point, a complete search shows only that no failure lies far out.
    may_miss_modes = ~found.is_complete | ~has_any & ~adaptation.reached_target
    return Blend((normals, fitted), jnp.stack([share, 1 - share])), diagnostics._replace(
        may_miss_modes=may_miss_modes
    )


@stage
def _largest_modes(
    sizes: Sizes, adaptation: Adaptation, frame: Whitening, found: FoundModes, by_component: Array
) -> mixture.ModeColumns:
    """Without a design point, failure is reported as one mode, at the mean of the fit."""
    # Among many equal modes, the largest sampled shares would all be too high. So their β selects them.
    shares = safe_divide(by_component, jnp.sum(by_component))[: sizes.components]
    shares, index = jax.lax.top_k(shares, sizes.components)
    at_design_points = frame.place(found.modes.points[:, index])
    failure = adaptation.fit.parts()[0]
    mean = matmul(failure.means.T, failure.masses[:, None])
    mean = mean if adaptation.fit.basis is None else matmul(adaptation.fit.basis, mean)
    has_any = jnp.any(found.modes.present)
    shares = jnp.where(has_any, shares, jnp.eye(sizes.components)[0])
    return mixture.ModeColumns(shares, jnp.where(has_any, at_design_points, mean), shares > 0)
