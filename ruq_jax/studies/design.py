"""``design``: the cheapest design whose reliability index reaches a target."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from ruq_jax.compilation.jaxprs import digest
from ruq_jax.compilation.options import library_settings
from ruq_jax.driver.method import Method
from ruq_jax.estimate import DEFAULT_METHOD, warn_of_conflicts
from ruq_jax.inputs.variable import point_text
from ruq_jax.methods.form import FORM
from ruq_jax.problem.problem import Problem
from ruq_jax.request_checks import check_request
from ruq_jax.results.conflicts import with_conflicts
from ruq_jax.results.printout import OUTSIDE_SHARE, SURROGATE_NOTE
from ruq_jax.results.result import Result
from ruq_jax.results.status import EstimateWarning
from ruq_jax.results.text import table
from ruq_jax.studies.design_constraints import Builder, Constraints, Reliability, lowest_beta
from ruq_jax.studies.projection import FeasibleSteps
from ruq_jax.tree import Node, as_leaf, leaves_by_name, require_count

# Lengths are in units of each parameter's own size.
_LONGEST_STEP = 0.25
_ACTIVE_DISTANCE = 0.1  # A constraint that lies this far downhill counts as active.
_GRADIENT_STEP = 0.02
_DIFFERENCE = 0.005
_RESTORING_STEPS = 3
_TOLERANCE = 0.1  # The share of the cost's gradient that the constraints may leave unbalanced at an optimum.


class Design(Node):
    """What ``design`` found.

    Attributes:
        parameters: The design, with the structure of the start.
        cost: Its cost.
        result: A fresh estimate there.
        target_beta: The target.
        meets_target: Whether that estimate is ``ok``, and the upper end of its 95 % interval for Pf meets the target.
            For ``FORM`` and ``SORM``, which have no interval, their own β must meet it.
        converged: Whether no cheaper design lies nearby.
        history: The ``parameters``, ``cost`` and ``beta`` of every step.
        calls: The model calls of the whole search.
        gradient_calls: Its gradients.

    Example:
        >>> def build(capacity):
        ...     return ruq.Problem(ruq.Inputs.standard_normal(1), lambda x: capacity - x["u"][0])
        >>> method = ruq.MonteCarlo(samples=8192)
        >>> found = ruq.design(jax.random.key(0), build, lambda capacity: capacity, 2.0, method, target_beta=1.0)
        >>> found.ok, found.history["cost"].shape
        (True, (40,))
    """

    parameters: Any
    cost: Any
    result: Result
    target_beta: Any
    meets_target: Any
    converged: Any
    history: dict[str, Any]
    calls: Any
    gradient_calls: Any

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    @property
    def ok(self) -> bool:
        """Whether the design meets the target and has converged."""
        return bool(self.meets_target and self.converged)

    @property
    def message(self) -> str:
        """How the search ended, and the remedy."""
        if not np.all(self.result.ok):
            return f"The design could not be verified. {self.result.message}"
        lines = [self._outcome()]
        if self.result.interval_kind == "none":
            name = type(self.result.method).__name__
            lines.append(
                f"{name} is an approximation of unknown error. Confirm the design by sampling, as with Auto."
            )
        return with_conflicts("\n".join(lines), self.result.conflicts)

    def _outcome(self) -> str:
        if not self.meets_target:
            return "The design misses the target. Widen the bounds, start nearer, or take more steps."
        if not self.converged:
            return (
                "The design meets the target, but a cheaper one may. Take more steps, or start from this one."
            )
        return "The design meets the target."

    def __repr__(self) -> str:
        betas = (self.result.beta, lowest_beta(self.result), self.target_beta)
        beta, lowest, target = (np.round(np.asarray(one, np.float64), 3) for one in betas)
        source = f"a fresh estimate, at least {lowest} by its interval"
        if self.result.interval_kind == "none":
            source = type(self.result.method).__name__
        rows = [
            ("design", point_text(leaves_by_name(self.parameters))),
            ("cost", f"{float(self.cost):.5g}"),
            ("beta", f"{beta} by {source}, for a target of {target}"),
            ("model calls", f"{int(self.calls):,} and {int(self.gradient_calls):,} gradients"),
        ]
        note = f"\n{SURROGATE_NOTE}" if OUTSIDE_SHARE in self.result.details else ""
        return f"{table(rows)}\n{self.message}{note}"


@dataclasses.dataclass
class _Descent:
    """Steps of an Optax optimizer, projected on the linearised constraints, and what each step has seen."""

    reliability: Reliability
    cost: Callable[[np.ndarray], tuple[Any, Any]]
    target: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    least_size: np.ndarray
    history: list[tuple[np.ndarray, Any, np.ndarray]] = dataclasses.field(default_factory=list)
    projected_gradients: list[np.ndarray] = dataclasses.field(default_factory=list)

    def run(self, keys: Array, flat: np.ndarray, optimizer: Any) -> np.ndarray:
        """One step for each key, from the parameters ``flat (p,)``. A step without a derivative is halved."""
        state = optimizer.init(jnp.zeros(len(flat)))
        update = jax.jit(optimizer.update)
        last_good = None
        for key in keys:
            size = self._size(flat)
            constraints = self._linearise(key, flat)
            reason = constraints.reason
            value, cost_slope = jax.device_get(self.cost(flat))
            self.history.append((flat, value, constraints.beta))
            if not np.all(np.isfinite(cost_slope)):
                reason = "The cost's derivative is not finite."
            if reason and last_good is None:
                raise ValueError(f"The start has no derivative to follow. {reason}")
            if reason:
                flat = (flat + last_good) / 2
                continue
            downhill = -cost_slope * size / max(np.linalg.norm(cost_slope * size), 1e-300)
            feasible = self._feasible_steps(flat, constraints).with_active_set(_ACTIVE_DISTANCE * downhill)
            restoring = feasible.nearest(np.zeros(len(flat)))
            gradient = feasible.projected_gradient(restoring, downhill, _GRADIENT_STEP)
            # Convergence is tested with a longer step, so that a design very near a bound counts as on it.
            self.projected_gradients.append(
                feasible.projected_gradient(restoring, downhill, _ACTIVE_DISTANCE)
            )
            change, state = update(jnp.asarray(gradient), state, jnp.asarray(flat / size))
            last_good = flat
            flat = flat + size * feasible.nearest(restoring + np.asarray(change))
        return flat

    def restored(self, key: Array, flat: np.ndarray) -> np.ndarray:
        """The nearest design that keeps the constraints, which a mean of designs on a curved one need not."""
        for _ in range(_RESTORING_STEPS):
            constraints = self._linearise(key, flat)
            if constraints.reason or np.all(constraints.beta >= self.target + constraints.margin / 2):
                break
            step = self._feasible_steps(flat, constraints).nearest(np.zeros(len(flat)))
            flat = np.clip(flat + self._size(flat) * step, *self.bounds)
        return flat

    def _size(self, flat: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(np.abs(flat), self.least_size), self.bounds[1] - self.bounds[0])

    def _linearise(self, key: Array, flat: np.ndarray) -> Constraints:
        step = _DIFFERENCE * self._size(flat)
        nearby = np.maximum(flat - step, self.bounds[0]), np.minimum(flat + step, self.bounds[1])
        return self.reliability.linearise(key, flat, nearby)

    def _feasible_steps(self, flat: np.ndarray, constraints: Constraints) -> FeasibleSteps:
        size = self._size(flat)
        low, high = (np.clip((end - flat) / size, -_LONGEST_STEP, _LONGEST_STEP) for end in self.bounds)
        shortfall = self.target + constraints.margin - constraints.beta
        return FeasibleSteps(constraints.slopes * size, shortfall, low, high)

    def converged(self, tail: int) -> bool:
        enough = len(self.projected_gradients) > len(self.history) / 2
        return enough and bool(np.linalg.norm(np.mean(self.projected_gradients[-tail:], axis=0)) < _TOLERANCE)


def _flat_bound(bound: Any, start: Any, default: float) -> np.ndarray:
    """A bound for each parameter, from None, one number, or a tree like the start."""

    def spread(limit: Any, branch: Any) -> Any:
        value = default if limit is None else as_leaf(limit, "A bound", allow_infinite=True)
        return jax.tree.map(lambda leaf: np.broadcast_to(value, np.shape(leaf)).ravel(), branch)

    try:
        filled = jax.tree.map(spread, bound, start, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError("low and high must each be one number, or have the structure of start.") from error
    return np.concatenate(jax.tree.leaves(filled))


def _checked(key: Array, build: Any, cost: Any, start: Any, method: Method, target: np.ndarray) -> Builder:
    if not (callable(build) and callable(cost)):
        raise TypeError(
            "design takes two functions of the parameters: one that builds a Problem, and the cost."
        )
    problem = check_request(key, build(start), method)
    if not problem.differentiable:
        raise ValueError(
            "design needs the model's derivatives, which a BlackBox lacks, as does a callback or a while_loop. "
            "Write the model in differentiable JAX."
        )
    if np.shape(target) not in ((), problem.shape):
        raise ValueError("target_beta must be one number, or one for each element of the limit state.")
    if jnp.shape(cost(start)) != ():
        raise ValueError("The cost must be one number.")
    return Builder(build, digest([problem.revision.digest, *jax.tree.leaves(problem)]))


def design(
    key: Array,
    build: Callable[[Any], Problem],
    cost: Callable[[Any], Any],
    start: Any,
    method: Method = DEFAULT_METHOD,
    *,
    target_beta: ArrayLike,
    low: Any = None,
    high: Any = None,
    steps: int = 40,
    optimizer: Any = None,
) -> Design:
    """Minimise ``cost(parameters)`` while the reliability index of ``build(parameters)`` is ``target_beta`` or more.

    This is a projected stochastic gradient descent. Every step estimates β and its gradient, gives the optimizer the
    cost's projected gradient, and projects its update onto the linearised constraints. The last quarter of the steps
    is averaged, and a fresh estimate verifies that design: the upper end of its 95 % interval for Pf must meet the
    target. The search aims beyond the target by what that takes, so a less precise method gives a dearer design.

    Args:
        key: A JAX random key.
        build: A JAX function from the parameters to a ``Problem``. A vector of limit states makes one constraint
            for each.
        cost: A JAX function from the parameters to one number.
        start: The first design, any pytree of numbers.
        method: The estimator's settings. It must have derivatives, as ``Auto``, ``RUSAIS`` and ``MonteCarlo`` do,
            or be ``FORM`` or ``SORM``. Their own β then reaches the target, with no margin for their error.
        target_beta: One number, or one for each limit state.
        low: The lower bounds: one number, or a pytree like ``start`` in which None means no bound.
        high: The upper bounds, likewise.
        steps: The number of steps.
        optimizer: An Optax optimizer. It sees each parameter in units of its own size, or of the room between its
            bounds if that is less. The default is Adam with a rate that falls from 0.15.

    Example:
        >>> def build(capacity):
        ...     return ruq.Problem(ruq.Inputs.standard_normal(1), lambda x: capacity - x["u"][0])
        >>> method = ruq.MonteCarlo(samples=8192)
        >>> found = ruq.design(jax.random.key(0), build, lambda capacity: capacity, 2.0, method, target_beta=1.0)
        >>> round(float(found.parameters), 1)
        1.1
    """
    import optax

    require_count(steps, "steps", 4)
    start = jax.tree.map(lambda leaf: as_leaf(leaf, "A design parameter"), start)
    target = np.asarray(as_leaf(target_beta, "target_beta"))
    builder = _checked(key, build, cost, start, method, target)
    _, unflatten = ravel_pytree(start)
    flat = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(start)])
    lowest = _flat_bound(low, start, -np.inf)
    highest = _flat_bound(high, start, np.inf)
    if not np.all((lowest < highest) & (lowest <= flat) & (flat <= highest)):
        raise ValueError("design needs low < high, and a start between them.")
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.03), b1=0.5, b2=0.9, eps=0.03)
    cost_and_slope = jax.jit(jax.value_and_grad(lambda flat: jnp.asarray(cost(unflatten(flat)), float)))
    keys = jax.random.split(key, steps + 1)
    reliability = Reliability(builder, method, unflatten, method.derivatives_need_samples(build(start)))
    least_size = np.where(flat == 0, 1, np.abs(flat) / 20)
    descent = _Descent(reliability, cost_and_slope, target, (lowest, highest), least_size)
    with library_settings():
        last = descent.run(keys[1:], flat, optimizer)
    tail = max(steps // 4, 2)
    points, values, betas = map(np.array, zip(*descent.history, strict=True))
    best = np.clip(np.mean([*points[1 - tail :], last], axis=0), lowest, highest)
    if isinstance(method, FORM):  # A sampling method's margin is wide enough without this.
        with library_settings():
            best = descent.restored(keys[0], best)
    result = reliability.estimate(keys[0], best)
    found = Design(
        parameters=jax.device_get(reliability.unflatten(best)),
        cost=np.asarray(cost_and_slope(best)[0]),
        result=result,
        target_beta=target,
        meets_target=np.all(np.asarray(result.ok) & (lowest_beta(result) >= target)),
        converged=np.asarray(descent.converged(tail)),
        history={
            "parameters": jax.device_get(jax.vmap(unflatten)(jnp.asarray(points))),
            "cost": values,
            "beta": betas.reshape(steps, *np.shape(result.log_pf)),
        },
        calls=np.asarray(reliability.calls),
        gradient_calls=np.asarray(reliability.gradient_calls),
    )
    warn_of_conflicts(result)
    if not found.ok:
        warnings.warn(found.message, EstimateWarning, stacklevel=2)
    return found
