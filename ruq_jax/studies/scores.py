"""Derivatives of ln Pf by the score function, which needs the samples but nothing of the model.

    d ln Pf / dθ = E[∂ ln p(x; θ) / ∂θ | failure, data] - E[∂ ln p(x; θ) / ∂θ | data]

That holds for a parameter of the inputs' density p that leaves its support in place. All others get NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ruq_jax.compilation.stages import stage
from ruq_jax.derivatives.model import has_tied_discrete
from ruq_jax.inputs.joint_density import log_joint_density
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.derived import Derived
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.inputs.marginals.mixture import Mixture
from ruq_jax.problem.problem import Problem
from ruq_jax.results.result import Result, Samples
from ruq_jax.studies.importance import fold_weights

_FOLDS = 32
_FAR_QUANTILE = 5.0  # in standard normal space


def _keeps_support(marginal: Marginal, name: str) -> Array:
    """Whether changing the parameter carries no probability past the far quantiles."""
    if isinstance(marginal, Discrete):
        return jnp.asarray(name == "probabilities")
    if isinstance(marginal, Mixture | Derived):
        return jnp.asarray(name in ("weights", "n"))

    def flow(u: Array) -> Array:
        """|∂F(x; θ) / ∂θ| at the quantile of u, up to a constant."""

        def quantile(value: Array, u: Array) -> Array:
            return marginal.replace(parameters=marginal.parameters | {name: value}).to_physical(u)

        value = jnp.asarray(marginal.parameters[name], float)
        place = jnp.full(marginal.shape, u)
        moved = jax.jvp(functools.partial(quantile, u=place), (value,), (jnp.ones_like(value),))[1]
        slope = jax.jvp(functools.partial(quantile, value), (place,), (jnp.ones_like(place),))[1]
        return jnp.abs(moved / slope) * jnp.exp(-(u**2) / 2)

    flows = jax.vmap(flow)(jnp.array([-_FAR_QUANTILE, _FAR_QUANTILE, -1.0, 1.0]))
    return jnp.all(jnp.maximum(flows[0], flows[1]) < 2e-4 * jnp.maximum(flows[2], flows[3]))


def _filled(tree: Any, flag: Array | bool) -> Any:
    return jax.tree.map(lambda leaf: jnp.full(jnp.shape(leaf), flag, float), tree)


def _marked(marginal: Marginal) -> Marginal:
    """The marginal with 1 in place of each parameter that has a score, and 0 in place of the others."""
    own = {key: _filled(value, _keeps_support(marginal, key)) for key, value in marginal.parameters.items()}
    marks = _filled(marginal, False).replace(parameters=own)
    if isinstance(marginal, Mixture):
        return marks.replace(components=tuple(map(_marked, marginal.components)))
    if isinstance(marginal, Derived):
        # A power n < 1 of the distribution function can turn a density that vanishes at a bound into a pole.
        keeps_tails = jnp.all(marginal.parameters.get("n", 1) >= 1)
        return marks.replace(parent=jax.tree.map(lambda mark: mark * keeps_tails, _marked(marginal.parent)))
    return marks


def _has_score(problem: Problem) -> Array:
    """For each number in the problem, whether the score function gives its derivative."""
    inputs = problem.inputs
    marks = _filled(problem, False)
    for name, variable in inputs.variables.items():
        if isinstance(variable, Marginal):
            marks.inputs.variables[name] = _marked(variable)
    marks.inputs.correlation = _filled(inputs.correlation, True)
    marks.inputs.copulas = _filled(inputs.copulas, True)
    return (ravel_pytree(marks)[0] > 0) & (not has_tied_discrete(problem))


@stage
def _fold_means(problem: Problem, standard: Any, weights: Any) -> Array:
    """Each fold's weighted sum of the score: ``(folds, parameters)``."""
    flat, unflatten = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), problem))
    points = jax.vmap(problem.inputs.prepared().physical_point)(standard)

    def log_densities(flat: Array) -> Array:
        inputs = unflatten(flat).inputs.prepared()
        return jax.vmap(functools.partial(log_joint_density, inputs))(points)

    sums = jax.lax.map(jax.vjp(log_densities, flat)[1], weights)[0]
    return jnp.where(_has_score(problem)[None], sums, jnp.nan)


def _mean_and_variance(problem: Problem, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    weights = fold_weights(samples.log_weights, _FOLDS)
    standard = np.asarray(samples.standard)
    used = weights.sum(axis=0)
    standard = np.where(used[:, None] > 0, standard, standard[np.argmax(used)])
    sums = np.asarray(_fold_means(problem, standard, weights), np.float64)
    mean = sums.sum(axis=0)
    return mean, np.sum((sums - weights.sum(axis=1)[:, None] * mean) ** 2, axis=0) * _FOLDS / (_FOLDS - 1)


def score_slopes(problem: Problem, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives and their standard errors, in the order of the problem's leaves."""
    assert result.failure_samples is not None
    mean, variance = _mean_and_variance(problem, result.failure_samples)
    if problem.observations:
        assert result.posterior_samples is not None
        posterior_mean, posterior_variance = _mean_and_variance(problem, result.posterior_samples)
        mean -= posterior_mean
        variance += posterior_variance
    return mean, np.sqrt(variance)
