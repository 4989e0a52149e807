"""Derivatives of an estimate with respect to the numbers in its problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.methods.driver import Method, Outcome
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem


def with_derivatives(key: Array, problem: Problem, method: Method, outcome: Outcome) -> Outcome:
    """The same outcome, which raises when differentiated rather than give a silent zero."""

    @jax.custom_jvp
    def refuse(anything: Any) -> Array:
        return jnp.zeros(())

    @refuse.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(f"{type(method).__name__} cannot give a derivative.")

    integrand = Integrand(problem)
    probe = integrand.at(jnp.zeros(integrand.dim)).g if integrand.differentiable else None
    return outcome._replace(log_pf=outcome.log_pf + refuse((problem, probe)))
