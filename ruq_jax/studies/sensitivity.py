"""``sensitivity``: how Pf depends on each number in a problem, and which variable is worth measuring."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ruq_jax.derivatives.model import obstacle
from ruq_jax.derivatives.sampler import Sampler, ellipse_count
from ruq_jax.derivatives.slopes import REASONS, Slopes, sampled_slopes
from ruq_jax.derivatives.surface_integral import DerivativeStatus
from ruq_jax.driver.method import Method
from ruq_jax.estimate import DEFAULT_METHOD, estimate
from ruq_jax.inputs.joint import Inputs
from ruq_jax.problem.problem import Problem
from ruq_jax.request_checks import check_request
from ruq_jax.results.result import Result
from ruq_jax.results.status import EstimateWarning
from ruq_jax.results.text import table
from ruq_jax.solvers.black_box import interruptible
from ruq_jax.studies.importance import importance, unused_inputs
from ruq_jax.studies.scores import score_slopes
from ruq_jax.studies.total_effects import Effects, effects, group_coordinates
from ruq_jax.surrogates.model import Surrogate
from ruq_jax.tree import Node, is_traced, require_count, require_fraction
from ruq_kernels.threefry import fast_key

_ROWS_SHOWN = 40
_BY_SCORE = (
    "The derivatives are by the score function, from the estimate's samples. That gives none for constants, "
    "data, fields, or parameters that move a bound: those are NaN."
)


class Sensitivity(Node):
    """What ``sensitivity`` found. It prints as tables.

    Parameters have names such as ``"R.mean"``, ``"area"``, ``"correlation(R, F)"``, ``"copula(wind, wave).tau"`` and
    ``"observations[0].value"``. Each entry of a dict has the shape of its parameter or variable.

    Attributes:
        result: The estimate.
        parameters: The value of each parameter.
        derivatives: d ln Pf / dθ for each parameter.
        standard_errors: Those of the derivatives.
        sobol: For each variable and group, the first-order Sobol' index of the failure indicator.
        sobol_errors: Their standard errors.
        total_effects: If they were asked for, each variable's and group's total-effect index of the failure indicator.
        total_effect_errors: Their standard errors.
        information: For each variable, the expected value of learning it before deciding on a repair, as a share
            of the value of learning all.
        information_errors: Their standard errors.
        calls: The model calls that the derivatives and the total effects cost on top of the estimate.
        gradient_calls: Likewise the gradients.
        message: Empty, or why some numbers are NaN.

    Example:
        >>> inputs = ruq.Inputs({"load": ruq.Normal(mean=0, std=1), "capacity": 1.0})
        >>> problem = ruq.Problem(inputs, lambda x: x["capacity"] - x["load"])
        >>> found = ruq.sensitivity(jax.random.key(0), problem, ruq.MonteCarlo(samples=4096))
        >>> sorted(found.elasticities)
        ['capacity', 'load.mean', 'load.std']
    """

    static_fields = ("message",)

    result: Result
    parameters: dict[str, np.ndarray]
    derivatives: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    sobol: dict[str, np.ndarray]
    sobol_errors: dict[str, np.ndarray]
    information: dict[str, np.ndarray]
    information_errors: dict[str, np.ndarray]
    total_effects: dict[str, np.ndarray] | None = None
    total_effect_errors: dict[str, np.ndarray] | None = None
    calls: Any
    gradient_calls: Any
    message: str

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    @property
    def elasticities(self) -> dict[str, np.ndarray]:
        """d ln Pf / d ln θ: the per cent by which Pf grows when the parameter grows by one per cent."""
        return {name: slope * self.parameters[name] for name, slope in self.derivatives.items()}

    def __repr__(self) -> str:
        parts = self.elasticities, self.parameters, self.derivatives, self.standard_errors
        slopes = [
            (name, f"{value:.4g}", f"{slope:.4g}", f"{error:.2g}", f"{elasticity + 0:.3g}")
            for name, elasticity, value, slope, error in _ranked(*parts)
        ]
        parts = self.information, self.information_errors, self.sobol, self.sobol_errors
        variables = [
            (name, f"{index:.3g}", f"{index_error:.2g}", f"{share:.3f}", f"{share_error:.3f}")
            for name, share, share_error, index, index_error in _ranked(*parts)
        ]
        spenders = "derivatives" if self.total_effects is None else "derivatives and the total effects"
        cost = f"The {spenders} took {int(self.calls):,} more model calls and {int(self.gradient_calls):,} gradients."
        blocks = (
            repr(self.result),
            _abridged(("parameter", "value", "d ln Pf", "error", "elasticity"), slopes),
            _abridged(("variable", "Sobol' index", "error", "information", "error"), variables),
            *self._total_effect_table(),
            f"{cost}\n{self.message}".strip(),
        )
        return "\n\n".join(blocks)

    def _total_effect_table(self) -> list[str]:
        if self.total_effects is None or self.total_effect_errors is None:
            return []
        rows = []
        for name, total, error in _ranked(self.total_effects, self.total_effect_errors):
            is_group = name in self.sobol and name not in self.information
            first_order = (
                (f"{self.sobol[name]:.3f}", f"{self.sobol_errors[name]:.3f}") if is_group else ("", "")
            )
            rows.append((name, f"{total:.3f}", f"{error:.3f}", *first_order))
        has_groups = len(self.sobol) > len(self.information)
        header = ("variable or group", "total effect", "error", "Sobol' index", "error")[
            : 5 if has_groups else 3
        ]
        return [_abridged(header, [row[: len(header)] for row in rows])]


def element_rows(first: Mapping[str, np.ndarray], *others: Mapping[str, np.ndarray]) -> list[tuple[Any, ...]]:
    """For each element of each entry, its label and its value in every one of the dicts."""
    return [
        (
            f"{name}{list(index) if index else ''}",
            *(float(column[name][index]) for column in (first, *others)),
        )
        for name in first
        for index in np.ndindex(np.shape(first[name]))
    ]


def _ranked(*columns: Mapping[str, np.ndarray]) -> list[tuple[Any, ...]]:
    """The rows, with the largest in the first column on top."""
    return sorted(element_rows(*columns), key=lambda row: -np.nan_to_num(abs(row[1]), nan=-1))


def _abridged(header: tuple[str, ...], rows: list[Any]) -> str:
    more = f"\n... {len(rows) - _ROWS_SHOWN:,} more" if len(rows) > _ROWS_SHOWN else ""
    return table([header, *rows[:_ROWS_SHOWN]]) + more


def _label(path: tuple[Any, ...]) -> str | None:
    """A leaf's name for users, or None if it is internal."""
    steps = [
        next(getattr(step, field) for field in ("name", "key", "idx") if hasattr(step, field))
        for step in path
    ]
    if steps[0] == "observations":
        name = f"observations[{steps[1]}]"
        rest = steps[2:]
    elif steps[:2] == ["inputs", "correlation"]:
        name = "correlation({}, {})".format(*steps[3])
        rest = []
    elif steps[:3] == ["inputs", "copulas", "pairs"]:
        name = "copula({}, {})".format(*steps[3])
        rest = steps[4:]
    elif steps[:2] == ["inputs", "variables"]:
        name = steps[2]
        rest = [] if steps[3:] == ["value"] else steps[3:]
    else:
        return None
    rest = [str(step) for step in rest if step not in ("parameters", "marginal")]
    if any(step.startswith("_") for step in rest):
        return None
    return name + re.sub(r"\.components\.(\d+)", r".components[\1]", "".join(f".{step}" for step in rest))


def _by_label(problem: Problem, flat: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    start = 0
    for path, leaf in jax.tree.leaves_with_path(problem):
        if label := _label(path):
            yield label, np.asarray(flat[start : start + np.size(leaf)], np.float64).reshape(np.shape(leaf))
        start += np.size(leaf)


def _itself(problem: Problem) -> Problem:
    return problem


def _slopes(key: Array, problem: Problem, result: Result, count: int) -> tuple[Slopes, str]:
    """The derivatives from the surface integral, or else by the score function, and a message."""
    found = Slopes(None, None, DerivativeStatus.OK, 0, 0)  # type: ignore[arg-type]
    reason = ""
    if obstacle(problem, result.method, result.proposals) is None:
        sampler = Sampler.of(result, result.method.derivatives_need_samples(problem))
        found = jax.device_get(sampled_slopes(fast_key(key), _itself, problem, sampler, count))
        if found.status == DerivativeStatus.OK:
            message = (
                "" if np.isfinite(found.values).all() else "The model's own derivative is NaN at some points."
            )
            return found._replace(values=found.values[0], errors=found.errors[0]), message
        reason = REASONS[DerivativeStatus(int(found.status))] + " "
    values, errors = score_slopes(problem, result)
    return found._replace(values=values, errors=errors), reason + _BY_SCORE  # type: ignore[arg-type]


def _require_whole_copulas(inputs: Inputs, groups: Mapping[str, np.ndarray]) -> None:
    for name, is_member in groups.items():
        if pair := inputs.copula_across(is_member):
            raise ValueError(
                f"The group {name!r} holds only one of {pair[0]!r} and {pair[1]!r}, which have a copula. "
                "Put both in it, or neither."
            )


def _total_effects(
    key: Array, problem: Problem, result: Result, groups: Mapping[str, np.ndarray]
) -> tuple[Effects, str]:
    """The effects and a message. A variable with a copula is not drawn again alone, so it has none of its own."""
    tied = problem.inputs.copula_names
    with interruptible(problem.model):
        found = effects(key, problem, result, groups, unused_inputs(problem) | set(tied))
    for name in tied:
        found.total[name] = found.total_errors[name] = np.full_like(found.total[name], np.nan)
    note = f"The total effects of {', '.join(tied)} are NaN, since copulas join them. Give them as one of groups=."
    return found, note if tied else ""


def sensitivity(
    key: Array,
    problem: Problem,
    method: Method = DEFAULT_METHOD,
    *,
    warm_start: Result | None = None,
    samples: int | None = None,
    cost_ratio: float | None = None,
    total_effects: bool = False,
    groups: Mapping[str, str | Sequence[str]] | None = None,
) -> Sensitivity:
    """Estimate Pf, its derivative by every number in the problem, and each variable's importance.

    The derivatives are those of ``jax.grad(lambda p: estimate(key, p, method).log_pf)``, with standard errors.
    Where the model has no usable derivative, as with a ``BlackBox``, the score function gives those by the
    marginals' parameters, and the others are NaN.

    Args:
        key: A JAX random key.
        problem: A problem with one limit state.
        method: The estimator's settings. It must keep samples.
        warm_start: An earlier result, from whose proposals the method goes on.
        samples: The derivatives' sample size. Each sample costs about 25 model calls and gradients, or 45 with
            data. The default follows the method's ``target_cov``.
        cost_ratio: For the value of information, the cost of a repair over that of a failure. It defaults to Pf,
            at which both decisions have the same expected cost.
        total_effects: Whether to give each variable's total-effect index too. Each costs 1,024 model calls, or twice
            as many with data. A random field counts as one variable. Variables with copulas have one only as a group.
        groups: By name, lists of variables or of elements such as ``"P[2]"``. Each group gets a first-order and a
            total-effect index, at the cost of two variables. Giving groups implies ``total_effects``.

    Example:
        >>> inputs = ruq.Inputs({"load": ruq.Normal(mean=0, std=1), "capacity": 1.0})
        >>> problem = ruq.Problem(inputs, lambda x: x["capacity"] - x["load"])
        >>> found = ruq.sensitivity(jax.random.key(0), problem, ruq.MonteCarlo(samples=4096))
        >>> bool(found.derivatives["capacity"] < 0)
        True
    """
    problem = check_request(key, problem, method, warm_start)
    if is_traced(key, problem):
        raise TypeError("sensitivity cannot run inside jit, vmap or grad. There, use jax.grad of estimate.")
    if problem.shape:
        raise ValueError(
            "sensitivity takes one limit state. Select an element of the vector, or use jax.jacrev of estimate."
        )
    if samples is not None:
        require_count(samples, "samples", 64)
    if cost_ratio is not None:
        require_fraction(cost_ratio, "cost_ratio")
    members = {} if groups is None else group_coordinates(problem.inputs, groups)
    _require_whole_copulas(problem.inputs, members)
    result = estimate(key, problem, method, warm_start, keep_samples=True)
    if result.failure_samples is None or (problem.observations and result.posterior_samples is None):
        raise ValueError(f"{type(method).__name__} keeps no samples, which sensitivity needs. Use Auto.")
    if not np.isfinite(np.asarray(result.log_pf)):
        raise ValueError(f"There is no estimate to take the sensitivity of. {result.message}")
    count = samples or ellipse_count(method)
    slopes, message = _slopes(key, problem, result, count)
    if message and message != _BY_SCORE:
        warnings.warn(message, EstimateWarning, stacklevel=2)
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(problem)])
    derivatives_by_label = dict(_by_label(problem, np.asarray(slopes.values)))
    errors = dict(_by_label(problem, np.where(np.isnan(np.asarray(slopes.values)), np.nan, slopes.errors)))
    if isinstance(problem.model, Surrogate) and (unknown := sorted(errors.keys() & problem.model.constants)):
        for name in unknown:
            derivatives_by_label[name] = errors[name] = np.full_like(errors[name], np.nan)
        message = f"{message} The surrogate does not know the effect of {', '.join(unknown)}.".strip()
    measures = importance(jax.random.fold_in(key, 1), problem, result, cost_ratio)
    further = Effects(None, None, {}, {}, 0)  # type: ignore[arg-type]
    if total_effects or groups is not None:
        further, note = _total_effects(jax.random.fold_in(key, 2), problem, result, members)
        message = f"{message} {note}".strip()
    measures.sobol.update(further.first_order)
    measures.sobol_errors.update(further.first_order_errors)
    return Sensitivity(
        result=result,
        parameters=dict(_by_label(problem, values)),
        derivatives=derivatives_by_label,
        standard_errors=errors,
        **measures._asdict(),
        total_effects=further.total,
        total_effect_errors=further.total_errors,
        calls=np.asarray(int(slopes.calls) + further.calls, np.int64),
        gradient_calls=np.asarray(slopes.gradient_calls, np.int64),
        message=message,
    )
