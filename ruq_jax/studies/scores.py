"""Derivatives of ln Pf by the score function, which needs the samples but nothing of the model.

d ln Pf / dθ is the mean of ∂ ln p(x; θ) / ∂θ over the failure samples, less its mean over the posterior. That
holds for a parameter of the inputs' density p that leaves its support in place; all others get NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ruq_jax.compiling import compiled
from ruq_jax.inputs.discrete import Discrete
from ruq_jax.inputs.joint import Inputs, _given
from ruq_jax.inputs.marginal import Marginal
from ruq_jax.inputs.variable import Point
from ruq_jax.methods.derivatives import continuous_coordinates, log_mass_of
from ruq_jax.problem.problem import Problem
from ruq_jax.result import Result, Samples
from ruq_jax.studies.importance import fold_weights
from ruq_kernels.special import log_normal_density

_FOLDS = 32
_EDGE = 5.0  # in standard normal space


def _log_density(inputs: Inputs, x: Point) -> Array:
    """The log density of the marginals at one point of prepared inputs, without terms that are constant."""
    total, normals = jnp.zeros(()), jnp.zeros(inputs.dim)
    for name, where in inputs._slices().items():
        variable = _given(name, inputs._variables[name], x)
        if isinstance(variable, Discrete):
            total += log_mass_of(variable, x[name])
        elif isinstance(variable, Marginal):
            standard, stretch = jax.jvp(variable.to_standard, (x[name],), (jnp.ones_like(x[name]),))
            total, normals = total + jnp.sum(jnp.log(stretch)), normals.at[where].set(standard.ravel())
    if inputs._factor is not None:
        index = inputs._correlated_coordinates()
        whitened = jax.scipy.linalg.solve_triangular(inputs._factor, normals[index], lower=True)
        total, normals = (
            total - jnp.sum(jnp.log(jnp.diagonal(inputs._factor))),
            normals.at[index].set(whitened),
        )
    return total + jnp.sum(log_normal_density(normals))


def _keeps_support(marginal: Marginal, name: str) -> Array:
    """Whether changing the parameter carries no probability past the far quantiles."""
    if isinstance(marginal, Discrete):
        return jnp.asarray(name == "probabilities")

    def flow(u: Array) -> Array:
        def quantile(value: Array, u: Array) -> Array:
            return marginal._with(parameters=marginal.parameters | {name: value}).to_physical(u)

        value, place = jnp.asarray(marginal.parameters[name], float), jnp.full(marginal.shape, u)
        moved = jax.jvp(functools.partial(quantile, u=place), (value,), (jnp.ones_like(value),))[1]
        slope = jax.jvp(functools.partial(quantile, value), (place,), (jnp.ones_like(place),))[1]
        return jnp.abs(moved / slope) * jnp.exp(-(u**2) / 2)

    flows = jax.vmap(flow)(jnp.array([-_EDGE, _EDGE, -1.0, 1.0]))
    return jnp.all(jnp.maximum(flows[0], flows[1]) < 2e-4 * jnp.maximum(flows[2], flows[3]))


def _has_score(problem: Problem) -> Array:
    """For each number in the problem, whether the score function gives its derivative."""

    def filled(tree: Any, flag: Array | bool) -> Any:
        return jax.tree.map(lambda leaf: jnp.full(jnp.shape(leaf), flag, float), tree)

    inputs, marks = problem.inputs, filled(problem, False)
    for name, variable in inputs._variables.items():
        if isinstance(variable, Marginal):
            marks.inputs._variables[name].parameters.update(
                {
                    key: filled(value, _keeps_support(variable, key))
                    for key, value in variable.parameters.items()
                }
            )
    marks.inputs.correlation = filled(inputs.correlation, True)
    # The density of a correlated discrete input is not the product that _log_density forms.
    usable = (
        inputs.correlation is None or continuous_coordinates(problem)[inputs._correlated_coordinates()].all()
    )
    return (ravel_pytree(marks)[0] > 0) & usable


@compiled()
def _fold_means(problem: Problem, standard: Array, weights: Array) -> Array:
    """Each fold's weighted sum of the score: ``(folds, parameters)``."""
    flat, unflatten = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), problem))
    points = jax.vmap(problem.inputs._prepared()._physical_point)(standard)

    def log_densities(flat: Array) -> Array:
        return jax.vmap(functools.partial(_log_density, unflatten(flat).inputs._prepared()))(points)

    sums = jax.lax.map(jax.vjp(log_densities, flat)[1], weights)[0]
    return jnp.where(_has_score(problem)[None], sums, jnp.nan)


def _mean_and_variance(problem: Problem, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    weights, standard = fold_weights(samples.log_weights, _FOLDS), np.asarray(samples.standard)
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
        baseline, extra = _mean_and_variance(problem, result.posterior_samples)
        mean, variance = mean - baseline, variance + extra
    return mean, np.sqrt(variance)
