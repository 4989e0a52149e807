"""The joint density of the marginals among some inputs, for derivatives by the score function."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.inputs.joint import Inputs, given_earlier
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.density import log_density
from ruq_jax.inputs.nataf import element_labels
from ruq_jax.inputs.variable import Point, Variable


def log_copula_density(inputs: Inputs, variables: Mapping[str, Variable], x: Point) -> Array:
    """What the correlation factor and the copulas of prepared inputs add to the log density at one point."""
    return _log_nataf_density(inputs, variables, x) + _log_vine_density(inputs, variables, x)


def labelled_scores(variables: Mapping[str, Variable], x: Mapping[str, Array]) -> dict[str, Array]:
    """The normal score of each element of these values, by its label."""
    return {
        label: score
        for name, value in x.items()
        for label, score in zip(
            element_labels(name, variables[name]), variables[name].to_standard(value).ravel(), strict=True
        )
    }


def _log_vine_density(inputs: Inputs, variables: Mapping[str, Variable], x: Point) -> Array:
    if inputs.copulas is None:
        return jnp.zeros(())
    scores = labelled_scores(variables, {name: x[name] for name in inputs.copula_names})
    return inputs.copulas.log_density(jnp.stack([scores[label] for label in inputs.copulas.labels]))


def _log_nataf_density(inputs: Inputs, variables: Mapping[str, Variable], x: Point) -> Array:
    if inputs.correlation is None or inputs.correlation_factor is None:
        return jnp.zeros(())
    normals = jnp.concatenate(
        [variables[name].to_standard(x[name]).ravel() for name in inputs.correlation.names]
    )
    whitened = jax.scipy.linalg.solve_triangular(inputs.correlation_factor, normals, lower=True)
    return jnp.sum((normals**2 - whitened**2) / 2 - jnp.log(jnp.diagonal(inputs.correlation_factor)))


def log_joint_density(inputs: Inputs, x: Point) -> Array:
    """At one point of prepared inputs."""
    variables = {name: given_earlier(name, inputs.variables[name], x) for name in inputs.names}
    terms = [log_density(v, x[name]) for name, v in variables.items() if isinstance(v, Marginal)]
    return sum(terms, log_copula_density(inputs, variables, x))
