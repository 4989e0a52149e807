"""Derivatives of a curve by the numbers θ in its problem.

Those of a probability are the ones of ``estimate`` at its level. A quantile q keeps P(q(θ), θ) = p, so that

    dq/dθ = -(∂P/∂θ) / (∂P/∂q).

Both parts come from the same points on the surface Y = q, and much of their error cancels.
"""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.options import library_settings
from ruq_jax.derivatives.rule import refusing, with_derivatives
from ruq_jax.estimate import run
from ruq_jax.methods.auto import Auto
from ruq_jax.results.status import EstimateWarning
from ruq_jax.studies.tails.level_problem import LevelProblem
from ruq_jax.tree import frozen
from ruq_kernels.draws import fast_key


@dataclasses.dataclass(frozen=True)
class Derivatives:
    """What a curve keeps under ``grad``: the problem with its traced numbers, and how to estimate at a level."""

    key: Array
    problem: LevelProblem
    method: Auto

    def of_quantiles(self, levels: np.ndarray) -> Array:
        """The same levels, with their derivatives."""
        return jnp.asarray(levels, float) + self._zeros(levels, of_level=True)

    def of_probabilities(self, levels: np.ndarray, probabilities: np.ndarray) -> Array:
        """The same probabilities, with their derivatives."""
        return jnp.asarray(probabilities, float) * (1 + self._zeros(levels, of_level=False))

    def refused(self, name: str, values: Any) -> Any:
        """The same values, which raise if they are differentiated."""
        message = f"A curve's {name} has no derivative; its quantile and its probability have. Call it outside grad."
        traced = (self.problem, self.problem.revision.tracers)
        return refusing(message, lambda _: jax.tree.map(jnp.asarray, values))(traced)

    def _zeros(self, levels: np.ndarray, of_level: bool) -> Array:
        return jnp.array([self._zero(level, of_level) for level in levels.flat]).reshape(levels.shape)

    def _zero(self, level: float, of_level: bool) -> Array:
        """Adding this changes no value, and attaches the derivatives of ln P, or those of the level."""
        problem = self.problem.at(level)
        keeps = self.method.derivatives_need_samples(problem)
        result = run(
            self.key, problem, self.method, keep_samples=keeps, checks_data=False, differentiable=False
        )
        if not frozen(result.ok):
            message = f"The derivative at the level {level:.6g} rests on an estimate that is not ok. {result.message}"
            warnings.warn(message, EstimateWarning, stacklevel=2)
        with library_settings():
            return with_derivatives(fast_key(self.key), problem, result.replace(log_pf=0.0), of_level).log_pf
