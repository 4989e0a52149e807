"""The constraints of ``design``: each reliability index, the margin that its error calls for, and its gradient."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from ruq_jax.derivatives.model import obstacle
from ruq_jax.derivatives.sampler import Sampler, ellipse_count
from ruq_jax.derivatives.slopes import REASONS, sampled_slopes
from ruq_jax.derivatives.surface_integral import DerivativeStatus
from ruq_jax.driver.method import Method
from ruq_jax.estimate import run
from ruq_jax.methods.form import FORM
from ruq_jax.problem import revision
from ruq_jax.problem.problem import Problem
from ruq_jax.results.result import Result
from ruq_kernels.threefry import fast_key

# The search aims this many half-widths of the 95 % interval beyond the target: one for the interval itself, and
# the rest so that the verifying estimate, with its own error, passes 99 times in 100.
_MARGIN = 2.25
_LARGEST_MARGIN = 1.0  # In β, for an estimate far from the optimum that says little.
_FORM_MARGIN = 1e-4  # In β. FORM has no sampling error, so this only keeps rounding from missing the target.


def lowest_beta(result: Result) -> np.ndarray:
    """β at the upper end of the 95 % interval for Pf. ``FORM`` and ``SORM`` have none, and give their own β."""
    return _beta(result.log_pf if result.interval_kind == "none" else result.log_interval()[1])


def mills_ratio(beta: np.ndarray) -> np.ndarray:
    """Φ(-β) / φ(β), which turns a change in ln Pf into one in β."""
    return np.sqrt(np.pi / 2) * scipy.special.erfcx(beta / np.sqrt(2))


def _beta(log_pf: Any) -> np.ndarray:
    return -scipy.special.ndtri_exp(np.asarray(log_pf, np.float64))


@dataclasses.dataclass(frozen=True)
class Builder:
    """The user's ``build``, as an argument of the stage that samples the derivative.

    ``mark`` is a hash of the problem at the start. It changes with the data that ``build`` reads.
    """

    build: Callable[[Any], Problem]
    mark: str

    def __call__(self, parameters: Any) -> Problem:
        return self.build(parameters)


def _estimate(key: Array, build: Builder, parameters: Any, method: Method, keep_samples: bool) -> Result:
    """Under ``jvp`` the parameters are traced, so they are arguments of the model even where it closes over them."""

    def estimate(parameters: Any) -> tuple[tuple[()], Result]:
        problem = revision.current(build(parameters))
        return (), run(key, problem, method, keep_samples=keep_samples, differentiable=False)

    return jax.jvp(estimate, (parameters,), (parameters,), has_aux=True)[2]


class Constraints(NamedTuple):
    """Each β, the margin that its error calls for, and its gradient, or else the reason why there is none."""

    beta: np.ndarray
    margin: np.ndarray
    slopes: np.ndarray
    reason: str


@dataclasses.dataclass
class Reliability:
    """The problem as a function of a flat vector, and the count of its calls. Its derivative may need samples."""

    build: Builder
    method: Method
    unflatten: Callable[[Any], Any]
    needs_samples: bool
    calls: int = 0
    gradient_calls: int = 0

    def _counted(self, found: Any) -> Any:
        self.calls += int(found.calls)
        self.gradient_calls += int(found.gradient_calls)
        return found

    def estimate(self, key: Array, flat: np.ndarray, keep_samples: bool = False) -> Result:
        return self._counted(
            _estimate(fast_key(key), self.build, self.unflatten(flat), self.method, keep_samples)
        )

    def linearise(self, key: Array, flat: np.ndarray, nearby: tuple[np.ndarray, np.ndarray]) -> Constraints:
        """At ``flat``. For differences, ``nearby`` holds a slightly lower and a higher value of each parameter."""
        result = self.estimate(key, flat, self.needs_samples)
        beta = _beta(result.log_pf).ravel()
        if not np.all(np.isfinite(beta)):
            return Constraints(
                beta, beta, beta, "Failure is certain there." if np.all(result.ok) else result.message
            )
        if isinstance(self.method, FORM):
            slopes = self._differences(key, flat, *nearby)
            reason = (
                "" if np.all(np.isfinite(slopes)) else "The search for a design point failed close to it."
            )
            return Constraints(beta, np.full_like(beta, _FORM_MARGIN), slopes, reason)
        return self._sampled(key, flat, result)

    def _differences(self, key: Array, flat: np.ndarray, lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
        """∂β/∂θ by central differences. Unlike the formula at a design point, they suit SORM, systems and data."""

        def beta_with(index: int, values: np.ndarray) -> np.ndarray:
            moved = np.where(np.arange(len(flat)) == index, values, flat)
            return _beta(self.estimate(key, moved).log_pf).ravel()

        rises = [beta_with(index, higher) - beta_with(index, lower) for index in range(len(flat))]
        return np.column_stack(rises) / (higher - lower)

    def _sampled(self, key: Array, flat: np.ndarray, result: Result) -> Constraints:
        """∂β/∂θ = -(Φ(-β) / φ(β)) ∂ ln Pf / ∂θ."""
        parameters = self.unflatten(flat)
        beta = _beta(result.log_pf).ravel()
        margin = np.minimum(_MARGIN * (beta - lowest_beta(result).ravel()), _LARGEST_MARGIN)
        if result.proposals is None and (reason := obstacle(self.build(parameters), self.method, None)):
            raise ValueError(reason)
        count = ellipse_count(self.method)
        sampler = Sampler.of(result, self.needs_samples)
        found = self._counted(sampled_slopes(fast_key(key), self.build, parameters, sampler, count))
        slopes = -mills_ratio(beta)[:, None] * np.asarray(found.values, np.float64)
        reason = REASONS.get(DerivativeStatus(int(found.status)), "The model's own derivative is NaN.")
        return Constraints(beta, margin, slopes, "" if np.all(np.isfinite(slopes)) else reason)
