"""From a finished run to its outcome: the status, the details, and what a sampler would have left."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.fitting import Fitted
from ruq_jax.driver.method import Outcome, Weighted
from ruq_jax.methods.active_learning import proposal
from ruq_jax.methods.active_learning.audit import Audit
from ruq_jax.methods.active_learning.learner import Learner, Purpose
from ruq_jax.methods.active_learning.prediction import log_integrands, values_at
from ruq_jax.methods.auto.modes import failure_modes
from ruq_jax.problem.counts import CallCounts
from ruq_jax.results.proposals import Proposals, in_whole_space
from ruq_jax.results.result import Level
from ruq_jax.results.status import Status
from ruq_jax.surrogates import training
from ruq_kernels.linalg import matmul
from ruq_kernels.mixture import Mixture

_CALLS_PER_VARIABLE = 10
_WIDE_COV = 0.1
# Beyond this the surrogate knows next to nothing, and the interval is (0, 1).
_LARGEST_COV = 1.5
_LEVELS = 4


def outcome_of(learner: Learner, found: Audit, target_cov: float, capacity: int) -> Outcome:
    """Arrays over the calls have ``capacity`` rows, so that the runs of a study can be stacked."""
    integrand = learner.integrand
    shapes = integrand.shapes
    elements = shapes.elements
    history = np.reshape(learner.log_pf_history, (-1, *elements))
    rows = found.log_weights if shapes.has_data else found.log_weights[:-1]
    fits = [_fit(learner.generator, found.points, row) for row in rows]
    count = math.prod(elements)
    modes = [_modes(*fit) for fit in fits[:count]]
    shares, centres = jax.tree.map(lambda *leaves: np.reshape(leaves, elements + leaves[0].shape), *modes)
    weights = np.exp(found.log_weights[:-1] - proposal.log_sum(found.log_weights[:-1])[:, None])
    details = training.as_details(integrand.problem, learner.columns, learner.calls, capacity) | {
        "training_purposes": training.padded(np.array(learner.purposes, np.int32), capacity, -1),
        "training_log_pf": training.padded(history, capacity),
        "surrogate_log_pf": found.surrogate_log_pf.reshape(elements),
        "audit_calls": np.asarray(found.size, np.int32),
        "mode_shares": shares,
        "mode_points": centres,
        "effective_size": _floats(np.nan_to_num(1 / np.sum(weights**2, axis=1)).reshape(elements)),
    }
    points = _floats(found.points.T)
    log_weights = _floats(found.log_weights)
    return Outcome(
        log_pf=_floats(found.log_pf.reshape(elements)),
        cov=_floats(np.where(found.cov <= _LARGEST_COV, found.cov, np.inf).reshape(elements)),
        status=_statuses(learner, found.cov, target_cov).reshape(elements),
        log_evidence=_floats(found.log_evidence),
        count=_floats(found.degrees_of_freedom),
        proposals=Proposals(_mixture(fits[0][0]), _mixture(fits[-1][0]) if shapes.has_data else None),
        failure_samples=Weighted(points, log_weights[:-1].reshape(*elements, -1)),
        posterior_samples=Weighted(points, log_weights[-1]) if shapes.has_data else None,
        details=details,
    )


def _floats(value: Any) -> Any:
    return np.asarray(value, jnp.result_type(float))


def _statuses(learner: Learner, cov: np.ndarray, target_cov: float) -> np.ndarray:
    """For each limit state: OK, or the likeliest reason why the target was missed."""
    values = [learner.calls.of_column(column)[1] for column in learner.read]
    has_few_calls = learner.fewest_known < _CALLS_PER_VARIABLE * len(learner.axes)
    cause = Status.TOO_MANY_VARIABLES if has_few_calls else Status.SURROGATE_INACCURATE
    missed = np.where(cov <= _WIDE_COV, Status.TARGET_NOT_REACHED, cause)
    if any(1 < len(np.unique(one)) <= len(one) / 4 for one in values):
        missed[:] = Status.DISCRETE_RESPONSE
    return np.where(cov <= target_cov, Status.OK, missed).astype(np.int32)


def _fit(generator: np.random.Generator, points: np.ndarray, log_weights: np.ndarray) -> tuple[Fitted, Any]:
    """A mixture for weighted points, and whether they have any weight. If not, they all count alike."""
    has_weight = np.isfinite(log_weights).any()
    weights = np.exp(log_weights - log_weights.max()) if has_weight else np.ones(len(points))
    return proposal.fit(generator, points, weights), has_weight


@stage
def _modes(found: Fitted, has_weight: Array) -> tuple[Array, Array]:
    shares, centres = failure_modes(found.components, found.components.masses * has_weight)
    return shares, centres if found.basis is None else matmul(centres, found.basis.T)


@stage
def _mixture(found: Fitted) -> Mixture:
    return in_whole_space(found.components.as_mixture(), found.basis)


def history_of(learner: Learner, capacity: int) -> Level:
    """The calls after each quarter of the run, as levels. They are repeated to fill arrays of a fixed size."""
    calls = learner.calls
    g = np.asarray(values_at(learner.integrand, learner.columns, calls.points, calls.responses[None]).g)[0, 0]
    ends = np.ceil(np.linspace(0, len(g), _LEVELS + 1)[1:]).astype(int)
    index = np.arange(capacity) * ends[:, None] // capacity
    return Level(
        points=_floats(np.swapaxes(calls.points[index], 1, 2)),
        g=_floats(g[index]),
        threshold=_floats(np.zeros(_LEVELS)),
        likelihood_power=_floats(np.ones(_LEVELS)),
        used=np.ones(_LEVELS, bool),  # type: ignore[arg-type]
    )


def counts_of(learner: Learner) -> CallCounts:
    """The run's counts, with its invalid calls and with the best fit to the data, where their check starts."""
    calls = learner.calls
    counts = learner.caller.counts
    values = values_at(learner.integrand, learner.columns, calls.points, calls.responses[None])
    # A reused call may lack a response without having failed.
    is_invalid = np.asarray(values.invalid)[0] & (np.array(learner.purposes) != Purpose.REUSED)
    if is_invalid.any():
        counts = counts._replace(
            invalid_calls=np.asarray(is_invalid.sum(), jnp.result_type(int)),
            invalid_point=_floats(calls.points[is_invalid][0]),
            log_invalid_mass=_floats(learner.log_invalid_mass()),
        )
    if counts.best_point is None:
        return counts
    log_densities = log_integrands(values)[-1] - np.sum(calls.points**2, axis=1) / 2
    best = np.argmax(log_densities)
    return counts._replace(
        best_point=_floats(calls.points[best]), best_log_density=_floats(log_densities[best])
    )
