"""The joint density of the marginals among some inputs, for derivatives by the score function."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.inputs.joint import Inputs, given_earlier
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.density import log_density
from ruq_jax.inputs.variable import Point


def log_joint_density(inputs: Inputs, x: Point, names: Sequence[str]) -> Array:
    """At one point of prepared inputs. If those have a correlation factor, ``names`` must include its variables."""
    variables = {name: given_earlier(name, inputs.variables[name], x) for name in names}
    terms = [log_density(v, x[name]) for name, v in variables.items() if isinstance(v, Marginal)]
    if inputs.correlation is not None and inputs.correlation_factor is not None:
        normals = jnp.concatenate([variables[n].to_standard(x[n]).ravel() for n in inputs.correlation.names])
        whitened = jax.scipy.linalg.solve_triangular(inputs.correlation_factor, normals, lower=True)
        terms.append(
            jnp.sum((normals**2 - whitened**2) / 2 - jnp.log(jnp.diagonal(inputs.correlation_factor)))
        )
    return sum(terms, jnp.zeros(()))
