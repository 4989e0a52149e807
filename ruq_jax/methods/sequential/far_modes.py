"""The posterior's modes that lie outside the normal from which the populations start.

Particles lose a mode that holds less of the posterior than one of them does, and a narrow mode that gains its mass late
in the tempering. Yet a light mode can hold most of the failures. So the mode check gets a region around each.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.checks.mode_regions import Regions
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates import laplace
from ruq_jax.coordinates.misfit import Misfit
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.method import Outcome
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.status import Status
from ruq_jax.search.mode_search import Modes
from ruq_kernels.duplicates import is_distinct, squared_distances
from ruq_kernels.linalg import squared_norm
from ruq_kernels.weights import log_sum

_FAR = 4.0  # Standard deviations. The thousand particles that start from the normal all but never lie beyond.


def find_far_modes(
    key: Array, integrand: Integrand, frame: Whitening, has_gradients: bool, calls: int, counts: CallCounts
) -> tuple[Modes | None, CallCounts]:
    """The modes, each with its Laplace mass, which its failure integral cannot exceed. None without a likelihood."""
    misfit = Misfit.of(integrand, has_gradients, calls // 8)
    if not integrand.shapes.has_likelihood or laplace.most_calls_per_step(misfit) > calls:
        return None, counts
    found, counts = laplace.find_posterior_modes(key, integrand, misfit, None, np.int32(calls), counts)
    return _far_ones(found, frame), counts


@stage
def _far_ones(found: laplace.PosteriorModes, frame: Whitening) -> Modes:
    points = frame.whiten(found.ends)
    log_masses = jnp.where(squared_norm(points) > _FAR**2, found.log_masses, -jnp.inf)
    is_kept = is_distinct(squared_distances(points) < tuning.SAME_MODE**2, log_masses)
    return Modes(points * is_kept[None], jnp.where(is_kept, log_masses, -jnp.inf), jnp.zeros_like(log_masses))


@stage
def status_given(modes: Modes, frame: Whitening, outcome: Outcome) -> Any:
    """``MISSED_MODE`` if a part of the posterior is missing that would move the evidence by the estimate's error.

    The mode check corrects only the failure integral. A Laplace mass is rough, so a mode with a tenth of it is no loss.
    """
    samples = outcome.posterior_samples
    assert samples is not None
    within = Regions(frame, modes.points, modes.present).log_weights_within(samples)
    log_sampled = log_sum(within) - log_sum(samples.log_weights)
    log_shares = modes.log_masses - outcome.log_evidence
    lost = jnp.sum(jnp.where(log_sampled < log_shares - math.log(10), jnp.exp(log_shares), 0))
    return jnp.where(lost > outcome.cov, jnp.int32(Status.MISSED_MODE), outcome.status)
