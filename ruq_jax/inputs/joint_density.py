"""The joint density of the marginals among some inputs, for derivatives by the score function."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.inputs.joint import Inputs, given_earlier
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.density import log_density
from ruq_jax.inputs.variable import Point, Variable


def log_copula_density(inputs: Inputs, variables: Mapping[str, Variable], x: Point) -> Array:
    """What the correlation adds to the log density at one point. It is 0 for inputs without a correlation factor."""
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
