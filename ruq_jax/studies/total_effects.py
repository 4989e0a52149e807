"""Total-effect indices of the failure event, and first-order ones for groups of variables.

Let F' be failure after the variables A have been drawn again, given all the others and the data. Then

    total effect of A = E[Var(1_F | the others)] / (Pf (1 - Pf)) = (1 - P(F' | F)) / (1 - Pf).

The first-order index of a group is one less the total effect of all the other variables. So both start from the failure
samples, and cost model calls however rare failure is. A is drawn from a conditional normal, which without data is
exact. With data that normal is fitted to the posterior, and several draws are weighted by the posterior over it.

Sources: Homma and Saltelli (1996), "Importance measures in global sensitivity analysis of nonlinear models"; Wei, Lu,
Hao, Feng and Wang (2012), "Efficient sampling methods for global reliability sensitivity analysis".
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.whitening import Whitening
from ruq_jax.inputs.joint import Inputs, is_field
from ruq_jax.inputs.variable import unknown_name_message
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.results.result import Result, Samples

# The calls for each index. Without data they give it a standard error of at most 0.016.
_CALLS = 1024
_DRAWS_WITH_DATA = 8


class Effects(NamedTuple):
    """By variable, in its shape, and by group. ``first_order`` has the groups alone."""

    total: dict[str, np.ndarray]
    total_errors: dict[str, np.ndarray]
    first_order: dict[str, np.ndarray]
    first_order_errors: dict[str, np.ndarray]
    calls: int


def group_coordinates(inputs: Inputs, groups: Any) -> dict[str, np.ndarray]:
    """For each group, whether each coordinate belongs to it."""
    if not isinstance(groups, Mapping) or not all(isinstance(name, str) for name in groups):
        raise TypeError('groups must be a dict by name, as in {"loads": ["wind", "snow"]}.')
    if clashes := sorted(groups.keys() & set(inputs.names)):
        raise ValueError(f"The group {clashes[0]!r} has the name of an input. Give it another.")
    return {name: _members(inputs, name, members) for name, members in groups.items()}


def _members(inputs: Inputs, group: str, members: Any) -> np.ndarray:
    if not isinstance(members, Iterable):
        raise TypeError(f"The group {group!r} must list names of inputs, not be {members!r}.")
    is_member = np.zeros(inputs.dim, bool)
    labels = inputs.labels
    for name in [members] if isinstance(members, str) else members:
        if name in inputs.names:
            is_member[inputs.slices()[name]] = True
        elif name in labels and _has_elements(inputs.variables[name.rpartition("[")[0]]):
            is_member[labels.index(name)] = True
        elif name in labels:
            raise ValueError(
                f"The group {group!r} has {name!r}, but a field or a process can be in a group only as a whole."
            )
        else:
            raise ValueError(f"In the group {group!r}: {unknown_name_message(name, inputs.names)}")
    if not is_member.any():
        raise ValueError(f"The group {group!r} holds no random variable.")
    return is_member


def _has_elements(variable: Any) -> bool:
    """Whether each element has a coordinate of its own. A field's places share theirs, as do a process's times."""
    return not is_field(variable) and variable.standard_shape == variable.shape


def resampled(generator: np.random.Generator, samples: Samples, count: int) -> tuple[np.ndarray, float]:
    """Columns by systematic resampling, and the effective size of the samples."""
    weights = scipy.special.softmax(np.asarray(samples.log_weights, np.float64))
    sums = np.cumsum(weights)
    index = np.searchsorted(sums, sums[-1] * (np.arange(count) + generator.random()) / count, side="right")
    return np.asarray(samples.standard, np.float64)[index].T, 1 / np.sum(weights**2)


@stage
def _correlation_factor(inputs: Inputs) -> Any:
    return inputs.prepared().correlation_factor


@stage
def _fitted(points: Any, effective_size: Any) -> Whitening:
    return Whitening.of_points(points, effective_size)


class _Redraws:
    """Failure samples, and a normal from whose conditionals some of their coordinates are drawn again.

    It is a normal of z = L u, the inputs' own correlated normals, so that the other inputs keep their values.
    """

    def __init__(self, key: Array, problem: Problem, result: Result) -> None:
        assert result.failure_samples is not None
        inputs = problem.inputs
        self.integrand = Integrand(problem)
        self.generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.draws = _DRAWS_WITH_DATA if problem.observations else 1
        self.count = _CALLS // 4 if problem.observations else _CALLS
        self.starts, size = resampled(self.generator, result.failure_samples, self.count)
        # Markov chains give correlated samples, which the error of their estimate shows and their weights do not.
        self.inflation = 1 + self.count / min(size, float(result.cov) ** -2 if result.cov else np.inf)
        self.to_standard = np.eye(inputs.dim)
        if inputs.correlation is not None:
            index = inputs.correlated_coordinates()
            factor = np.asarray(_correlation_factor(problem.without_functions().inputs), np.float64)
            self.to_standard[np.ix_(index, index)] = np.linalg.inv(factor)
        self.root, self.whitened = self.to_standard, self.starts
        self.calls = 0
        self.log_own = np.zeros(self.count)
        if result.posterior_samples is not None and problem.observations:
            points, size = resampled(
                self.generator, result.posterior_samples, len(result.posterior_samples.standard)
            )
            frame = _fitted(points, np.asarray(size))
            inverse = np.asarray(frame.inverse, np.float64)
            self.root = inverse @ self.to_standard
            self.whitened = inverse @ (self.starts - np.asarray(frame.mean)[:, None])
            self.log_own = self._evaluate(self.starts, self.whitened)[1]

    def _evaluate(self, points: np.ndarray, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each column fails, and ln of the posterior over the normal there."""
        columns: Any = points.astype(jax.numpy.result_type(float))
        values, counts = jax.device_get(self.integrand.evaluate(columns, self.integrand.new_counts()))
        self.calls += int(counts.calls - counts.reused)
        log_weights = np.sum(whitened**2 - points**2, axis=0) / 2
        if values.log_likelihood is not None:
            log_weights += values.log_likelihood
        is_possible = ~values.invalid if values.violation is None else values.violation <= 0
        return values.g <= 0, np.where(is_possible, log_weights, -np.inf)

    def fails_again(self, is_redrawn: np.ndarray) -> tuple[float, float]:
        """P(F' | F), and its error."""
        if not is_redrawn.any():
            return 1.0, 0.0
        # In whitened coordinates these z span a subspace, within which the conditional is standard normal.
        basis, triangle = np.linalg.qr(self.root[:, is_redrawn])
        moves = self.to_standard[:, is_redrawn] @ np.linalg.inv(triangle)
        found = []
        for _ in range(self.draws):
            steps = self.generator.normal(size=(len(triangle), self.count)) - basis.T @ self.whitened
            found.append(self._evaluate(self.starts + moves @ steps, self.whitened + basis @ steps))
        fails, log_weights = map(np.array, zip(*found, strict=True))
        # Where no draw is possible, the sample itself is all that is known of its conditional.
        has_any = np.isfinite(log_weights).any(axis=0)
        shares = scipy.special.softmax(np.where(has_any, log_weights, 0), axis=0)
        chances = np.where(has_any, np.sum(shares * fails, axis=0), 1)
        error = np.sqrt(self.inflation * max(np.var(chances), 1 / self.count) / self.count)
        return np.mean(chances), np.hypot(error, self._misfit(log_weights))

    def _misfit(self, log_weights: np.ndarray) -> float:
        """How much more weight than its due the sample itself would get among the draws, which bounds their bias."""
        shares = scipy.special.softmax(np.vstack([np.maximum(self.log_own, -1e300), log_weights]), axis=0)
        return max(np.mean(shares[0]) - 1 / len(shares), 0)


def effects(
    key: Array, problem: Problem, result: Result, groups: Mapping[str, np.ndarray], unused: set[str]
) -> Effects:
    """For every input and group. The ``unused`` inputs are known to have none."""
    inputs = problem.inputs
    redraws = _Redraws(key, problem, result)
    pf = min(np.exp(float(result.log_pf)), 1 - 1e-12)
    pf_error = pf * float(result.cov)

    def total(is_member: np.ndarray) -> tuple[float, float]:
        again, error = redraws.fails_again(is_member)
        index = (1 - again) / (1 - pf)
        return min(index, 1), np.hypot(error, index * pf_error) / (1 - pf)

    found = Effects({}, {}, {}, {}, 0)
    coordinates = np.arange(inputs.dim)
    for name, where in inputs.slices().items():
        variable = inputs.variables[name]
        if not variable.dim:
            found.total[name], found.total_errors[name] = np.zeros(variable.shape), np.zeros(variable.shape)
            continue
        parts = coordinates[where][:, None] if _has_elements(variable) else coordinates[where][None]
        rows = np.array([total(np.isin(coordinates, part) & (name not in unused)) for part in parts])
        shape = variable.shape if _has_elements(variable) else ()
        found.total[name], found.total_errors[name] = (column.reshape(shape) for column in rows.T)
    for name, is_member in groups.items():
        found.total[name], found.total_errors[name] = map(np.asarray, total(is_member))
        of_others, error = total(~is_member)
        found.first_order[name], found.first_order_errors[name] = np.asarray(1 - of_others), np.asarray(error)
    return found._replace(calls=redraws.calls)
