"""``calibrate``: the partial factors that bring a set of designs closest to a target reliability index."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from ruq_jax.driver.method import Method
from ruq_jax.estimate import DEFAULT_METHOD, estimate
from ruq_jax.problem.problem import Problem
from ruq_jax.request_checks import check_request
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.studies.calibration import Calibration
from ruq_jax.studies.cases import CaseBatch, batches_of
from ruq_jax.studies.design_constraints import mills_ratio
from ruq_jax.tree import as_leaf, is_traced

# Lengths are in units of each factor's own size.
_LONGEST_STEP = 0.25
_NEGLIGIBLE_STEP = 1e-4
_MOST_STEPS = 40
_AVERAGED_STEPS = 8
_LEAST_SINGULAR_VALUE = 1e-4  # Of the largest. It is well above the rounding of a gradient in float32.


class _Indices(NamedTuple):
    """For each case: β, its standard error, its gradient by the factors, and the status of its estimate."""

    beta: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray
    statuses: np.ndarray

    @property
    def are_finite(self) -> np.ndarray:
        return np.isfinite(self.beta) & np.all(np.isfinite(self.slopes), axis=1)


@dataclasses.dataclass(frozen=True)
class _Cases:
    """The reliability of all cases, as a function of a flat vector of factors."""

    build: Callable[[Any, Any], Problem]
    unflatten: Callable[[Any], Any]
    batches: list[CaseBatch]
    method: Method

    def at(self, key: Array, flat: np.ndarray) -> _Indices:
        order = np.concatenate([batch.indices for batch in self.batches])
        keys = jax.random.split(key, len(order))
        parts = [self._of_batch(keys[batch.indices], flat, batch) for batch in self.batches]
        slopes, (beta, cov, statuses) = jax.tree.map(
            lambda *rows: np.concatenate(rows)[np.argsort(order)], *parts
        )
        beta = beta.astype(np.float64)
        with np.errstate(invalid="ignore"):  # An infinite β is reported by the caller.
            errors = np.where(np.isfinite(cov), cov * mills_ratio(beta), 0)  # FORM has no COV.
        return _Indices(beta, errors, slopes.astype(np.float64), statuses)

    def _of_batch(self, keys: Array, flat: np.ndarray, batch: CaseBatch) -> Any:
        def beta(flat: Array, key: Array, row: list[Array]) -> tuple[Array, tuple[Any, ...]]:
            problem = self.build(self.unflatten(flat), batch.case(row))
            result = estimate(key, problem, self.method, progress=False)
            return result.beta, (result.beta, result.cov, result.status)

        try:
            return jax.vmap(jax.grad(beta, has_aux=True), (None, 0, 0))(
                jnp.asarray(flat, float), keys, batch.columns
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "build gets the factors and the numbers of a case as JAX arrays, so it must use jax.numpy on them, "
                "and no if. To choose between models, put a text or a bool into the case."
            ) from error


class _Step(NamedTuple):
    """The factors after a step, whether it was within its sampling error, and what it has seen."""

    factors: np.ndarray
    is_settled: bool
    indices: _Indices


def _gauss_newton(
    key: Array, cases: _Cases, flat: np.ndarray, target: np.ndarray, weights: np.ndarray
) -> Iterator[_Step]:
    """Steps without end, each from fresh estimates. One that leads to no finite β or gradient is halved."""
    least_size = np.where(flat == 0, 1, np.abs(flat) / 20)
    roots, last_good = np.sqrt(weights), None
    while True:
        key, own_key = jax.random.split(key)
        found = cases.at(own_key, flat)
        size = np.maximum(np.abs(flat), least_size)
        jacobian = roots[:, None] * found.slopes * size
        if last_good is None:
            _check_start(found, jacobian)
        elif not np.all(found.are_finite):
            flat = (flat + last_good) / 2
            yield _Step(flat, False, found)
            continue
        gains = np.linalg.pinv(jacobian) * roots
        step, noise = gains @ (target - found.beta), np.linalg.norm(gains * found.errors, axis=1)
        longest = np.max(np.abs(step))
        last_good, flat = flat, flat + size * step * _LONGEST_STEP / max(longest, _LONGEST_STEP)
        is_noise = np.all(np.abs(step) < 3 * noise + _NEGLIGIBLE_STEP)
        yield _Step(flat, bool(is_noise and longest < _LONGEST_STEP), found)


def _check_start(found: _Indices, jacobian: np.ndarray) -> None:
    if not np.all(found.are_finite):
        case = int(np.argmin(found.are_finite))
        status = Status(int(found.statuses[case]))
        cause = "ruq.sensitivity of its problem names the cause." if status == Status.OK else status.message
        raise ValueError(
            f"At the start, case {case}, counted from 0, has no finite β or no gradient. {cause}"
        )
    rank, count = np.linalg.matrix_rank(jacobian, rtol=_LEAST_SINGULAR_VALUE), jacobian.shape[1]
    if rank < count:
        raise ValueError(
            f"There are {count} factors, but the cases determine only {rank}: other values would give every case the "
            "same β. That happens if only products of factors matter, or if one has no effect. Fix a factor at its "
            "usual value inside build, or add cases that differ more."
        )


def _for_each_case(values: ArrayLike, label: str, count: int) -> np.ndarray:
    array = np.asarray(as_leaf(values, label))
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{label} must be one number or one for each of the {count} cases, but has the shape {array.shape}."
        )
    return np.broadcast_to(array, (count,))


def _checked_weights(weights: ArrayLike | None, count: int) -> np.ndarray:
    array = _for_each_case(1.0 if weights is None else weights, "weights", count)
    if np.any(array < 0) or not np.any(array > 0):
        raise ValueError(
            f"weights must not be negative, and one at least must be positive, but they are {array}."
        )
    return array / array.sum()


def _check_problems(key: Array, build: Any, start: Any, batches: list[CaseBatch], method: Method) -> None:
    if not callable(build):
        raise TypeError("calibrate takes a function build(factors, case) that returns a Problem.")
    if is_traced(key, start):
        raise TypeError("calibrate cannot run inside jit, vmap or grad.")
    if not jax.tree.leaves(start):
        raise ValueError("start holds no factor.")
    for batch in batches:
        problem = check_request(key, build(start, batch.example), method)
        if not problem.differentiable:
            raise ValueError(
                "calibrate needs the model's derivatives, which a BlackBox lacks, as does a callback or a while_loop. "
                "Write the model in differentiable JAX."
            )
        if problem.shape:
            raise ValueError(
                "Each case must have one limit state. Make a case of each, or join them with ruq.series."
            )


def calibrate(
    key: Array,
    build: Callable[[Any, Any], Problem],
    start: Any,
    cases: Any,
    *,
    target_beta: ArrayLike,
    weights: ArrayLike | None = None,
    method: Method = DEFAULT_METHOD,
) -> Calibration:
    """Find the factors γ that minimise Σ wᵢ (βᵢ(γ) - target)² over the cases of a design code.

    Each step of the Gauss-Newton method estimates every β and its gradient, with the cases in one batch. Once a step
    is no longer than its sampling error, eight more are averaged, and their scatter gives the standard errors.

    Source: Ravindra and Lind (1973), "Theory of structural code optimization", Journal of the Structural Division 99,
    1541-1553, for the objective.

    Args:
        key: A JAX random key.
        build: ``build(factors, case)`` designs a structure by the code's rule, in JAX, and returns its ``Problem``.
        start: The first factors, any pytree of numbers.
        cases: A list of numbers, or of dicts or tuples. Cases that differ in a text or a bool get separate batches.
        target_beta: One number, or one for each case.
        weights: How often each case occurs. By default they are equal.
        method: The estimator's settings. It must have derivatives, as ``Auto``, ``MonteCarlo`` and ``FORM`` do.

    Example:
        >>> def build(factor, load):
        ...     inputs = ruq.Inputs({"S": ruq.Normal(mean=load, std=1), "R": factor * load})
        ...     return ruq.Problem(inputs, lambda x: x["R"] - x["S"])
        >>> method = ruq.MonteCarlo(samples=8192)
        >>> found = ruq.calibrate(jax.random.key(0), build, 1.5, [1.0, 2.0], target_beta=1.0, method=method)
        >>> round(float(found.factors), 1)
        1.6
    """
    start = jax.tree.map(functools.partial(as_leaf, label="A factor"), start)
    batches = batches_of(cases)
    target = _for_each_case(target_beta, "target_beta", len(cases))
    shares = _checked_weights(weights, len(cases))
    _check_problems(key, build, start, batches, method)
    first, unflatten = ravel_pytree(start)
    reliability = _Cases(build, unflatten, batches, method)
    search_key, check_key = jax.random.split(key)
    steps = _gauss_newton(search_key, reliability, np.asarray(first, np.float64), target, shares)
    approach = [next(steps)]
    while not approach[-1].is_settled and len(approach) < _MOST_STEPS:
        approach.append(next(steps))
    averaged = [next(steps) for _ in range(_AVERAGED_STEPS)]
    points = np.array([step.factors for step in averaged])
    best, errors = np.mean(points, axis=0), scipy.stats.sem(points)
    last = reliability.at(check_key, best)
    statuses = np.array([last.statuses, *(step.indices.statuses for step in averaged)])
    found = Calibration(
        factors=jax.device_get(unflatten(jnp.asarray(best, float))),
        standard_errors=jax.device_get(unflatten(jnp.asarray(errors, float))),
        beta=last.beta,
        beta_errors=last.errors,
        start_beta=approach[0].indices.beta,
        target_beta=target,
        weights=shares,
        statuses=statuses[np.argmax(statuses != Status.OK, axis=0), np.arange(len(cases))],
        converged=np.asarray(
            approach[-1].is_settled and all(step.indices.are_finite.all() for step in averaged)
        ),
    )
    if not found.ok:
        warnings.warn(found.message, EstimateWarning, stacklevel=2)
    return found
