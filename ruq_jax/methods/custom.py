"""``CustomMethod``: the public way to add an estimator."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.checks.checked_method import CheckedMethod
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import repeat
from ruq_jax.driver.method import FEWEST_EFFECTIVE_FAILURES, Outcome, Request, first_status
from ruq_jax.importance.accumulator import degrees_of_freedom
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.results.status import Status
from ruq_jax.tree import require_count


@dataclasses.dataclass(frozen=True, kw_only=True)
class CustomMethod(CheckedMethod):
    """The base of your own estimator. Subclass it as a frozen dataclass, and write five pure JAX functions::

        state = start(dim)
        until is_done(state):
            points = propose(key, state)
            state = update(state, points, g, log_likelihood)
        finish(state)

    The state is any pytree of arrays whose shapes never change. Points are in standard normal space. The library
    evaluates the model between ``propose`` and ``update``, counts the calls, and builds the ``Result`` with a
    lognormal interval. The method then works with a ``BlackBox``, under ``jit`` and ``vmap``, and in ``replicate``.

    Args:
        max_steps: The most steps. A run that is not done by then ends with ``Status.LEVEL_LIMIT``.
        check_modes: Whether to search afterwards for failure modes, and give the status ``MISSED_MODE`` to an estimate
            that is too low for them. By default it does if there are no data. The search counts in ``calls``.

    Example:
        >>> class Counting(ruq.CustomMethod):
        ...     takes_data = False
        ...     def start(self, dim):
        ...         return {"mean": jnp.zeros(dim), "failed": 0, "drawn": 0}
        ...     def propose(self, key, state):
        ...         return state["mean"] + jax.random.normal(key, (10_000, state["mean"].size))
        ...     def update(self, state, points, g, log_likelihood):
        ...         return state | {"failed": state["failed"] + jnp.sum(g <= 0), "drawn": state["drawn"] + g.size}
        ...     def is_done(self, state):
        ...         return state["failed"] >= 400
        ...     def finish(self, state):
        ...         return {"log_pf": jnp.log(state["failed"] / state["drawn"]), "cov": state["failed"] ** -0.5}
        >>> result = ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem, Counting())
        >>> print(f"{result.pf:.0e}")
        3e-03
    """

    max_steps: int = 100

    gives_samples = False

    def start(self, dim: int) -> Any:
        """The first state, for ``dim`` standard normal variables."""
        raise NotImplementedError(f"{type(self).__name__} must define start(dim).")

    def propose(self, key: Array, state: Any) -> Array:
        """The points ``(n, dim)`` at which to evaluate the model next."""
        raise NotImplementedError(f"{type(self).__name__} must define propose(key, state).")

    def update(self, state: Any, points: Array, g: Array, log_likelihood: Array) -> Any:
        """The next state, from the limit state ``(n,)`` and the log likelihood ``(n,)``, which is 0 without data.

        The likelihood leaves out the constant factors of measurements, which the library adds to the evidence.
        The margins of a system come on one scale.
        Where the model gave NaN, g is infinite. Set the class variable ``takes_data = False`` to refuse data.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define update(state, points, g, log_likelihood)."
        )

    def is_done(self, state: Any) -> Array:
        """Whether to stop."""
        raise NotImplementedError(f"{type(self).__name__} must define is_done(state).")

    def finish(self, state: Any) -> Mapping[str, Any]:
        """A dict with ``log_pf``, its ``cov`` and, with data, ``log_evidence``. Other entries go into ``details``.

        The run ends with ``DEGENERATE_WEIGHTS`` if it rests on fewer than ten effective points, (Σ w)² / Σ w² for
        the weights w of the failed ones. That number is taken to be 1 / cov², unless ``effective_size`` gives it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define finish(state).")

    def run_unchecked(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        require_count(self.max_steps, "max_steps")

        def step(key: Array, state: _UserState, counts: CallCounts) -> tuple[_UserState, CallCounts, None]:
            points = _propose(self, key, state, integrand.dim)
            values, counts = integrand.evaluate(points, counts)
            return _call_update(self, state, points, values), counts, None

        first = _call_start(self, integrand.dim)
        name = type(self).__name__
        state, counts, _ = repeat(
            step, key, first, integrand.new_counts(), limit=self.max_steps, name=name, are_levels=True
        )
        return _finish(self, state, integrand.shapes.has_data), counts


class _UserState(NamedTuple):
    own: Any
    done: Array


@stage
def _call_start(method: CustomMethod, dim: int) -> _UserState:
    own = jax.tree.map(jnp.asarray, method.start(dim))
    return _UserState(own, jnp.asarray(method.is_done(own), bool))


@stage
def _propose(method: CustomMethod, key: Array, state: _UserState, dim: int) -> Array:
    points = jnp.asarray(method.propose(key, state.own), float)
    if points.ndim != 2 or points.shape[1] != dim:
        raise ValueError(
            f"propose must return one point a row, in the shape (n, {dim}), but gave {points.shape}."
        )
    return points.T


@stage
def _call_update(method: CustomMethod, state: _UserState, points: Array, values: Values) -> _UserState:
    own = jax.tree.map(jnp.asarray, method.update(state.own, points.T, values.g, values.log_data))
    before, after = (
        jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree) for tree in (state.own, own)
    )
    if before != after:
        raise TypeError(
            f"update must keep the types and shapes of the state, but changed {before} to {after}."
        )
    return _UserState(own, jnp.asarray(method.is_done(own), bool))


@stage
def _finish(method: CustomMethod, state: _UserState, has_data: bool) -> Outcome:
    found = method.finish(state.own)
    needed = ["log_pf", "cov", "log_evidence"][: 2 + has_data]
    if not (isinstance(found, Mapping) and all(name in found for name in needed)):
        raise TypeError(f"For this problem, finish must return a dict with {', '.join(needed)}.")
    effective_size = jnp.asarray(found.get("effective_size", 1 / jnp.square(found["cov"])), float)
    return Outcome(
        log_pf=found["log_pf"],
        cov=found["cov"],
        status=first_status(
            (~state.done, Status.LEVEL_LIMIT),
            (effective_size < FEWEST_EFFECTIVE_FAILURES, Status.DEGENERATE_WEIGHTS),
        ),
        count=degrees_of_freedom(effective_size),
        log_evidence=found["log_evidence"] if has_data else 0.0,
        details={
            name: value for name, value in found.items() if name not in ("log_pf", "cov", "log_evidence")
        },
    )
