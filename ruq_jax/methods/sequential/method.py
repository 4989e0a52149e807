"""``SequentialMonteCarlo``: its settings."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.driver.method import Method, Outcome, Request
from ruq_jax.methods.sequential.estimator import Budget, sequential_monte_carlo
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.tree import require_count, require_fraction

_FEWEST_CALLS = 20_000  # Less would not move the pilot's particles through a few levels.
_MOST_CALLS = 2**30


@dataclasses.dataclass(frozen=True, kw_only=True)
class SequentialMonteCarlo(Method):
    """Temper particles from the prior to the posterior and on to failure, with Hamiltonian moves.

        Pf = Σᵣ Aᵣ / Σᵣ Bᵣ

    Population r of 16 independent ones gives unbiased estimates Aᵣ of the failure integral and Bᵣ of the evidence, and
    their scatter gives the interval. The method fits no sampling density, so it suits posteriors that are far from
    normal, as with an unknown spread or outliers. It takes about a hundred times the calls of ``Auto`` elsewhere.

    A small pilot population goes first. If that shows the budget to be far too small, the run ends there, with the
    pilot's rough estimate and a message that names a budget. A search for missed failure modes follows the estimate.

    Source: Del Moral, Doucet and Jasra (2006), "Sequential Monte Carlo samplers", Journal of the Royal Statistical
    Society B 68, 411-436.

    Args:
        target_cov: The coefficient of variation to reach, of Pf or, if that is smaller, of 1 - Pf.
        max_calls: The most model calls. A gradient counts as three more.
        gradients: Whether the moves use the model's gradients, where it has any. Otherwise they are pCN steps.

    Example:
        >>> problem = ruq.catalog.get("bimodal_update").problem
        >>> bool(ruq.estimate(jax.random.key(0), problem, ruq.SequentialMonteCarlo(target_cov=0.1)).ok)
        True
    """

    target_cov: float = 0.05
    max_calls: int = 2_000_000
    gradients: bool = True

    def __post_init__(self) -> None:
        require_fraction(self.target_cov, "target_cov")
        require_count(self.max_calls, "max_calls", _FEWEST_CALLS)
        if self.max_calls > _MOST_CALLS:
            raise ValueError(f"max_calls must be at most {_MOST_CALLS:,}, but is {self.max_calls:,}.")

    def derivatives_need_samples(self, problem: Problem) -> bool:
        return True

    def run(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        counts = integrand.new_counts()
        budget = Budget(
            target_cov=self.target_cov,
            max_calls=self.max_calls,
            call_limit=np.asarray(request.call_limit(self.max_calls), jnp.result_type(int)),
            earlier_gradients=counts.gradient_calls,
            has_gradients=bool(self.gradients and integrand.problem.differentiable),
        )
        outcome, _, counts = sequential_monte_carlo(key, integrand, budget, counts)
        return outcome, counts
