"""``ImportanceSampler``: the library's sampling, intervals and checks around a density of the user's choice."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.checks.checked_method import CheckedMethod
from ruq_jax.compilation.stages import stage
from ruq_jax.densities import subspace
from ruq_jax.densities.family import condensed
from ruq_jax.densities.fitting import FITTED_POINTS, fit_components
from ruq_jax.driver.loops import split_key
from ruq_jax.driver.method import Outcome, Request
from ruq_jax.importance.at_points import at_points
from ruq_jax.importance.records import WeightedPoints, no_points_yet
from ruq_jax.importance.sampling import Sampled, importance_sample
from ruq_jax.importance.scheme import Scheme
from ruq_jax.importance.stopping import MOST_DRAWS, StoppingRule
from ruq_jax.methods.assembled.density import Density, proposal_of
from ruq_jax.methods.assembled.integrand import Integrand, counts_of
from ruq_jax.problem import integrand as inner
from ruq_jax.problem.counts import CallCounts
from ruq_jax.results.proposals import Proposals
from ruq_jax.tree import require_count, require_fraction
from ruq_kernels import sobol
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import normalised


@dataclasses.dataclass(frozen=True, kw_only=True)
class ImportanceSampler(CheckedMethod):
    """The base of your own importance sampler. Subclass it as a frozen dataclass, and write ``choose_density``.

        Pf = mean(1[g ≤ 0] L φ / q) / mean(L φ / q)

    The library then draws fresh Sobol' points from that density q until the COV reaches its target, as ``Auto`` does.
    The result has a Student-t interval and the usual statuses. The method works with a ``BlackBox``, under ``jit``,
    ``vmap`` and ``grad``, and in studies. With data, q must cover the posterior as well as failure.

    Args:
        target_cov: The coefficient of variation to reach.
        max_calls: Sampling ends when the run has made so many calls, those of ``choose_density`` included.
        check_modes: As for ``CrossEntropy``. Its calls come on top of ``max_calls``.

    Example:
        >>> class Widened(ruq.parts.ImportanceSampler):
        ...     def choose_density(self, key, integrand):
        ...         return ruq.parts.Density.normals(jnp.zeros((1, integrand.dim)), scale=2.0)
        >>> print(f"{ruq.estimate(jax.random.key(0), ruq.catalog.get('parabola').problem, Widened()).pf:.0e}")
        3e-03
    """

    target_cov: float = 0.02
    max_calls: int = 200_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_fraction(self.target_cov, "target_cov")
        require_count(self.max_calls, "max_calls", tuning.BLOCK)
        if self.max_calls > MOST_DRAWS:
            raise ValueError(f"max_calls must be at most {MOST_DRAWS:,}, but is {self.max_calls:,}.")

    def choose_density(self, key: Array, integrand: Integrand) -> Density:
        """The sampling density, from pure JAX code and any calls of the ``integrand``."""
        raise NotImplementedError(f"{type(self).__name__} must define choose_density(key, integrand).")

    def run_unchecked(
        self, key: Array, integrand: inner.Integrand, request: Request
    ) -> tuple[Outcome, CallCounts]:
        choice_key, sample_key, fit_key = split_key(key, 3)
        seen = Integrand(integrand, integrand.new_counts(), self.max_calls)
        proposal = proposal_of(self.choose_density(choice_key, seen), integrand.dim)
        has_data = integrand.shapes.has_data
        scheme = Scheme(
            block=tuning.BLOCK,
            as_ratio=True if has_data else None,
            sobol_dim=min(integrand.dim, sobol.MAX_DIMENSION),
            replicates=tuning.REPLICATES,
        )
        rule = StoppingRule(
            target_cov=np.asarray(self.target_cov, jnp.result_type(float)),
            call_limit=np.asarray(request.call_limit(self.max_calls), jnp.result_type(int)),
            min_growth=4,
        )
        kept = no_points_yet(integrand.dim, tuning.KEPT_POINTS, tuning.BLOCK)
        sampler = at_points(integrand, proposal, scheme)
        sampled, counts = importance_sample(sample_key, sampler, rule, counts_of(seen), (kept,))
        return _outcome(fit_key, sampled, has_data), counts


@stage
def _outcome(key: Array, sampled: Sampled, has_data: bool) -> Outcome:
    estimate = sampled.estimate
    kept = sampled.sample.records[0].first(tuning.KEPT_POINTS)
    return estimate.as_outcome(has_data)._replace(
        evidence_cov=sampled.sample.sums.independent_covs[1] if has_data else 0.0,
        proposals=_fitted_proposals(key, kept, has_data),
        failure_samples=kept.failure,
        posterior_samples=kept.posterior if has_data else None,
        details={"effective_size": estimate.effective_size, "tail_index": estimate.tail_index},
    )


def _fitted_proposals(key: Array, kept: WeightedPoints, has_data: bool) -> Proposals:
    """Derivatives and warm starts need Gaussian mixtures, so those are fitted to the sample, whatever its density."""
    space_key, thin_key, fit_key = jax.random.split(key, 3)
    log_weights = jnp.stack([kept.log_failure, kept.log_whole][: 1 + has_data])
    space = subspace.whole(kept.points)
    if len(kept.points) > subspace.FULL_RANK:
        weights = jnp.mean(normalised(log_weights), axis=0)
        space = subspace.find(space_key, kept.points, weights, subspace.FULL_RANK, None, FITTED_POINTS)

    def fit(own: Array) -> Mixture:
        coordinates, own = condensed(thin_key, space.coordinates, own, FITTED_POINTS)
        return fit_components(
            fit_key, own, tuning.COMPONENTS, space._replace(coordinates=coordinates)
        ).as_mixture()

    both = jax.vmap(fit)(log_weights)
    failure, posterior = (jax.tree.map(lambda leaf, row=row: leaf[row], both) for row in (0, -1))
    return Proposals(failure, posterior if has_data else None, space.basis)
