"""Straub's transformation of measurements into one equivalent inequality."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.marginals.closed_form import Uniform
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.observations import Inequality, Observation, Quantity
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.stacks import Readings, grouped
from ruq_jax.problem.timed import at_own_times
from ruq_jax.tree import as_leaf, require_positive


class Acceptance(Inequality):
    """p - c L(x) ≤ 0, in logarithms. Without ``log_c``, c is one over the likelihood of a perfect fit."""

    static_fields = ("auxiliary",)

    def __init__(self, auxiliary: str, observations: tuple[Observation, ...], log_c: Array | None) -> None:
        self.auxiliary = auxiliary
        self.observations = observations
        self.log_c = log_c

    @property
    def quantity(self) -> Quantity:  # type: ignore[override]
        return self.term

    def __repr__(self) -> str:
        return f"Inequality({self.auxiliary} ≤ c L, for {len(self.observations)} observations)"

    def term(self, x: Point) -> Array:
        groups = grouped(self.observations)
        log_ceiling = sum((group.term(x) for group in groups), jnp.zeros(()))
        if self.log_c is not None:
            log_ceiling += self.log_c + sum(
                group.log_peak() for group in groups if isinstance(group, Readings)
            )
        return jnp.log(x[self.auxiliary]) - log_ceiling


def as_inequality(
    problem: Problem, *, c: ArrayLike | None = None, log_c: ArrayLike | None = None, auxiliary: str = "p"
) -> Problem:
    """The same question, with the likelihood turned into the event p ≤ c L(x) for a new uniform input p.

    Pf is unchanged as long as c L ≤ 1, and the evidence becomes the event's probability, Pr(Zₑ).

    Source: Straub, "Reliability updating with measurements in spatially distributed systems using stochastic
    simulation", Eq. 12. ``MonteCarlo`` on the result is its Eq. 16.

    Args:
        problem: A problem with measurements, noisy bounds or a likelihood. Its inequalities stay as they are.
        c: The constant. The default is one over the likelihood of a perfect fit, which is always valid. A
            ``LogLikelihood`` has no default.
        log_c: In place of ``c``, its logarithm, such as ``details["log_c"]`` of an earlier run (Eq. 18).
        auxiliary: The name of p among the inputs.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=5, std=1), "S": ruq.Normal(mean=1, std=1)})
        >>> problem = ruq.Problem(inputs, lambda x: x["R"] - x["S"])
        >>> ruq.as_inequality(problem.observe(ruq.Measurement("R", value=4.6, std=0.5)))
        Problem(R, S, p; 1 observations)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a ruq.Problem, not a {type(problem).__name__}.")
    problem = at_own_times(problem)
    is_hard = [isinstance(grouped([item])[0], Inequality) for item in problem.observations]
    soft = tuple(item for item, hard in zip(problem.observations, is_hard, strict=True) if not hard)
    if not soft:
        raise ValueError("This problem has no measurement or likelihood to turn into an inequality.")
    if auxiliary in problem.point_shapes():
        raise ValueError(
            f"The name {auxiliary!r} is taken. Give the uniform variable another with auxiliary=."
        )
    acceptance = Acceptance(auxiliary, soft, _log_constant(c, log_c, soft))
    inputs = problem.inputs.replace(
        names=(*problem.inputs.names, auxiliary),
        variables=problem.inputs.variables | {auxiliary: Uniform(low=0, high=1)},
    )
    kept = [item for item, hard in zip(problem.observations, is_hard, strict=True) if hard]
    return problem.replace(inputs=inputs, observations=(*kept, acceptance))


def _log_constant(
    c: ArrayLike | None, log_c: ArrayLike | None, soft: tuple[Observation, ...]
) -> Array | None:
    if c is None and log_c is None:
        if not all(group.is_bounded for group in grouped(soft)):
            raise ValueError(
                "A LogLikelihood, or a Measurement with an uncertain std, has no known maximum. "
                'Give c= or log_c=, such as the details["log_c"] of a run of MonteCarlo or BUS.'
            )
        return None
    if (c is not None and log_c is not None) or any(
        np.ndim(given) for given in (c, log_c) if given is not None
    ):
        raise TypeError("Give one number, as either c= or log_c=.")
    if c is None:
        return as_leaf(log_c, "log_c")
    constant = as_leaf(c, "c")
    require_positive(constant, "c")
    return as_leaf(math.log(constant), "c") if isinstance(constant, np.ndarray) else jnp.log(constant)
