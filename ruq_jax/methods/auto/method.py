"""``Auto``: its settings, and the run for one limit state or a vector of them."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.checks.memory_check import is_surface
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities.layered import Layered
from ruq_jax.densities.subspace import FULL_RANK
from ruq_jax.driver.loops import either, fold_key, for_each
from ruq_jax.driver.method import Method, Outcome, Request
from ruq_jax.methods.auto import shared, strategies
from ruq_jax.methods.auto.fit import Fit, from_proposals, unfitted
from ruq_jax.methods.auto.plan import Diagnostics, Plan, sample_plan
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.solution import Solution, Task, as_outcome, as_vector_outcome
from ruq_jax.methods.auto.whitening import choose_coordinates
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.results.proposals import Proposals
from ruq_jax.tree import require_count, require_fraction

_WHITENING_STREAM = 2**31 - 1  # Apart from the limit states' indices.
_SHARED_STREAM = 2**31 - 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Reach a target COV with as few model calls as possible. This is the default method.

    Where tangent planes at the design points explain failure, it integrates along their normals. Otherwise
    it fits mixtures to the failure region and the posterior, searches for modes that they miss, freezes them, and
    estimates from fresh randomised Sobol' points, with a Student-t interval. Many or precise measurements, and many
    failure modes, lead to other strategies, which ``Result.strategy`` names. ``details`` has ``effective_size``,
    ``tail_index``, ``mode_shares`` and ``mode_points``. A long vector of limit states shares its points.

    Args:
        target_cov: The coefficient of variation to reach, of Pf or, if that is smaller, of 1 - Pf.
        max_calls: The most model calls, for each limit state of a vector.
        gradients: Whether it may use the model's gradients. It does beyond 16 variables, and for difficult data.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.Auto(target_cov=0.01))
        >>> print(f"{result.pf:.1e}")
        3.0e-03
    """

    target_cov: float = 0.02
    max_calls: int = 200_000
    gradients: bool = True

    takes_vectors = True
    takes_warm_start = True

    def __post_init__(self) -> None:
        require_fraction(self.target_cov, "target_cov")
        require_count(self.max_calls, "max_calls", 20)
        if self.max_calls > 2**30:
            raise ValueError(f"max_calls must be at most {2**30:,}, but is {self.max_calls:,}.")

    def derivatives_need_samples(self, problem: Problem) -> bool:
        dim, has_data = problem.inputs.dim, bool(problem.observations)
        if self.gradients and math.prod(problem.shape) > tuning.FEWEST_SHARING:
            return not is_surface(problem)
        if (
            self.max_calls < tuning.FALLBACK_CALLS
        ):  # Only a whitening may then be lost, if there is a subspace.
            return has_data and dim > FULL_RANK
        return has_data or dim > tuning.COMPONENTS

    def shares_points(self, problem: Problem) -> bool:
        return bool(self.gradients) and problem.differentiable and is_surface(problem)

    def run(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        counts = integrand.new_counts()._replace(deferred=np.False_ if request.may_defer else None)
        task = self.task(integrand, request, counts)
        found, later_calls = None, np.int32(self.max_calls)
        if shared.is_possible(task, integrand):
            found, counts = shared.solve(fold_key(key, np.int32(_SHARED_STREAM)), task, integrand, counts)
            if is_surface(integrand.problem):
                return shared.surface_outcome(integrand.shapes, found), counts
            first_limit, later_calls = _limits_after_sharing(  # type: ignore[assignment]
                task.call_limit, counts.calls, integrand.shapes.elements[0]
            )
            task = task._replace(call_limit=first_limit)
        integrand = integrand.in_batches_of(task.sizes.block)
        warm_start = request.warm_start
        coordinates = None
        if strategies.whitens_first(task, integrand):
            whitening_key = fold_key(key, np.int32(_WHITENING_STREAM))
            coordinates, counts = choose_coordinates(whitening_key, task, integrand, warm_start, counts)
            # The whitened posterior is close to the standard normal, where a run starts anyway.
            warm_start = None
        start = _first_fit(task.sizes, warm_start)
        if not integrand.shapes.elements:
            solution, counts = strategies.solve(key, task, integrand, coordinates, start, counts)
            outcome = as_outcome(solution._replace(history=None))._replace(history=solution.history)
        else:
            (count,) = integrand.shapes.elements

            def solve(carry: tuple[Fit, CallCounts], index: Any) -> tuple[tuple[Fit, CallCounts], Solution]:
                """Each limit state starts from the posterior of the one before."""
                start, counts = carry
                call_limit = _element_limit(task.call_limit, counts.calls, index, later_calls)
                own = task._replace(call_limit=call_limit, earlier_gradients=counts.gradient_calls)
                part = integrand.element(index)
                alone = functools.partial(
                    strategies.solve, fold_key(key, index), own, part, coordinates, start
                )
                if found is None:
                    solution, counts = alone(counts)
                else:
                    from_shared = functools.partial(shared.solution_of, own, found, index, start)
                    solution, counts = either(shared.is_ok(found.estimate, index), from_shared, alone, counts)
                return (solution.next_start, counts), solution

            (_, counts), solutions = for_each(count, solve, (start, counts))
            outcome = as_vector_outcome(solutions)
        assert outcome.proposals is not None
        proposals = outcome.proposals._replace(whitening=coordinates and coordinates.whitening)
        return outcome._replace(proposals=proposals), counts

    def task(self, integrand: Integrand, request: Request, counts: CallCounts) -> Task:
        has_gradients = bool(self.gradients and integrand.problem.differentiable)
        return Task(
            sizes=Sizes.of(integrand, self.max_calls, has_gradients),
            asked_cov=self.target_cov,
            max_calls=self.max_calls,
            call_limit=np.asarray(request.call_limit(self.max_calls), jnp.result_type(int)),
            earlier_gradients=counts.gradient_calls,
            has_gradients=has_gradients,
            keep_samples=request.keep_samples,
            keep_history=request.keep_history,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class FromProposals(Method):
    """Auto's sampling alone, from the warm start's mixtures as they are. Poor ones cost calls, not accuracy."""

    target_cov: float
    max_calls: int

    scales_margins = False

    def run(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        assert request.warm_start is not None
        sizes = dataclasses.replace(
            Sizes.of(integrand, self.max_calls, use_gradients=False),
            block=tuning.REPLICATES,
            components=len(request.warm_start.failure.means),
        )
        counts = integrand.new_counts()
        task = Task(sizes, self.target_cov, self.max_calls, np.int32(self.max_calls), counts.gradient_calls)
        density, diagnostics = _density_of(sizes, request.warm_start)
        sampled, counts = sample_plan(
            key, task, Plan(Transformed(integrand), density, 0, diagnostics), counts
        )
        return sampled.estimate.as_outcome(sizes.has_data), counts


@stage
def _density_of(sizes: Sizes, proposals: Proposals) -> tuple[Layered, Diagnostics]:
    return from_proposals(proposals, sizes).final_density(), Diagnostics.of_sound_density()


@stage
def _first_fit(sizes: Sizes, warm_start: Proposals | None) -> Fit:
    if warm_start is None:
        return unfitted(sizes)
    return from_proposals(warm_start.in_standard_space(sizes.components), sizes).posterior_only(sizes)


@stage
def _element_limit(first_limit: Array, calls: Array, index: Array, max_calls: Any) -> Array:
    """The first limit state also pays for what all of them share."""
    return jnp.where(index == 0, first_limit, calls + max_calls)


@stage
def _limits_after_sharing(call_limit: Array, calls: Array, count: int) -> tuple[Array, Array]:
    """The first limit state's limit, and the calls for each later one, if all pay alike for the shared points."""
    each = call_limit - (calls + count - 1) // count
    return calls + each, each
