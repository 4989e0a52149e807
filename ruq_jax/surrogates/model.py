"""``surrogate``: a problem whose model is the Gaussian processes, as differentiable JAX code."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.inputs.variable import Point
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.results.printout import TRAINING_COUNT
from ruq_jax.results.result import Result
from ruq_jax.solvers.black_box import BlackBox, solver_setup
from ruq_jax.surrogates import gaussian_process, training
from ruq_jax.surrogates.gaussian_process import GaussianProcess, matern
from ruq_jax.surrogates.responses import Columns, inputs_read, with_limit_state_as_model

# With less noise the weights of the training points grow so large that their sum cancels in float32.
_SMALLEST_NUGGET_IN_FLOAT32 = 1e-4
_FARTHEST_COORDINATE = 12.0
_SAME_CONSTANT = 1e-6


class Provenance:
    """What a surrogate stands for, for a report.

    This is a plain class, because a checkpoint would take the fields of a record for a part of the model.

    Attributes:
        model: The true model, or for a ``BlackBox`` its ``SolverSetup``. It is None if the limit state was replaced.
        limit_state: The true limit state.
        result: The run whose calls the surrogate has learnt.
    """

    def __init__(self, problem: Problem, result: Result) -> None:
        self.model = solver_setup(problem.model) if isinstance(problem.model, BlackBox) else problem.model
        self.limit_state = problem.limit_state
        self.result = result


class Surrogate:
    """A model that predicts each response by the mean of its Gaussian process.

    Attributes:
        constants: The values, during training, of the constants that the true model may read. The surrogate knows
            nothing of their effect.
        provenance: The true model, and the run that it was learnt from.
    """

    def __init__(
        self,
        problem: Problem,
        columns: Columns,
        calls: training.Calls,
        constants: Mapping[str, Any],
        provenance: Provenance,
    ) -> None:
        self.constants = dict(constants)
        self.provenance = provenance
        self._inputs = problem.inputs
        self._columns = columns
        self._count = len(calls.points)
        x = training.physical_values(problem, calls.points)
        names = set(training.random_names(problem.inputs)) & set(inputs_read(problem))
        self._ranges = {name: (x[name].min(axis=0), x[name].max(axis=0)) for name in names}
        is_double = jnp.result_type(float) == np.float64
        nugget = gaussian_process.SMALLEST_NUGGET if is_double else _SMALLEST_NUGGET_IN_FLOAT32
        self._axes = training.axes_read(problem)
        calls = calls._replace(points=calls.points[:, self._axes])
        self._processes = [_fitted(*calls.of_column(column), nugget) for column in range(columns.width)]

    def __repr__(self) -> str:
        return f"Surrogate({', '.join(name for name, _ in self._columns.shapes)}; {self._count} calls)"

    def __call__(self, x: Point) -> dict[str, Array]:
        u = self._standard(x)
        means = [one.warp.inverse(_covariances(one, u) @ one.weights, jnp) for one in self._processes]
        return self._columns.split(jnp.stack(means))

    def _standard(self, x: Point) -> Array:
        """The point in the standard normal space of the training, whatever distributions the problem has now."""
        u = self._inputs.standard_point(x)[self._axes]
        return jnp.clip(u, -_FARTHEST_COORDINATE, _FARTHEST_COORDINATE)

    def moved(self, x: Point, deviations: float) -> dict[str, Array]:
        """The responses with one after another moved down, and then up, by this many standard deviations.

        Each has a first axis of twice as many entries as there are processes.
        """
        u = self._standard(x)
        identity = np.eye(len(self._processes))
        columns = []
        for one, steps in zip(self._processes, np.hstack([-identity, identity]), strict=True):
            covariances = _covariances(one, u)
            remaining = 1 + one.kernel.trend(u @ u) - jnp.sum((one.whitener @ covariances) ** 2)
            std = jnp.sqrt(one.variance * (jnp.maximum(remaining, 0) + one.kernel.nugget))
            columns.append(one.warp.inverse(covariances @ one.weights + deviations * steps * std, jnp))
        return self._columns.split(jnp.stack(columns, axis=1))

    def is_beyond_training(self, x: Mapping[str, Any]) -> Array:
        """Whether any of these inputs lies outside the range of the calls, or is a constant that has changed."""
        beyond = jnp.asarray(False)
        for name in sorted(self._ranges.keys() & x.keys()):
            low, high = self._ranges[name]
            beyond |= jnp.any((x[name] < low) | (x[name] > high))
        for name in sorted(self.constants.keys() & x.keys()):
            beyond |= ~jnp.allclose(x[name], self.constants[name], rtol=_SAME_CONSTANT, atol=0)
        return beyond


def _fitted(points: np.ndarray, values: np.ndarray, smallest_nugget: float) -> GaussianProcess:
    """Two searches, since a run reaches its hyperparameters over many."""
    first = gaussian_process.fit(points, values, None, smallest_nugget)
    return gaussian_process.fit(points, values, first.kernel, smallest_nugget)


def _covariances(process: GaussianProcess, u: Array) -> Array:
    kernel = process.kernel
    known = kernel.features(process.points)
    (own,) = kernel.features(u[None], jnp)
    squares = np.sum(known**2, axis=1) - 2 * (known @ own) + own @ own
    # The floor keeps the derivative of the square root finite at a training point.
    return matern(jnp.sqrt(jnp.maximum(squares, 1e-12)), jnp) + kernel.trend(process.points @ u)


def surrogate(problem: Problem, result: Result) -> Problem:
    """The problem with its model replaced by Gaussian processes of all the calls that ``ActiveLearning`` made.

    The new problem is differentiable JAX code, for ``conditional``, ``sensitivity`` and ``design``. If the problem
    has no model, its limit state is replaced. Estimates from it say that they rest on a surrogate, and their
    intervals leave out the surrogate's error. Their status is ``OUTSIDE_TRAINING`` if failure has moved to where
    the surrogate is unsure, or if a constant that the model may read has changed.

    Args:
        problem: The problem of the result. Its distributions and observations may have changed since.
        result: One run of ``ActiveLearning``, or of ``Auto`` with a small budget, fresh or loaded from a file.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.ActiveLearning())
        >>> ruq.surrogate(problem, result).differentiable
        True
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise TypeError("surrogate takes a ruq.Problem, and then the Result of ActiveLearning on it.")
    training.check_training_points(result, "result")
    modelled = with_limit_state_as_model(problem)
    columns = Columns.of_responses(modelled)
    prepared = Integrand(modelled).problem
    calls = training.from_details(prepared, columns, result.details)
    if calls.failed.any():
        raise ValueError(
            'With on_failure="failure" a crashed call counts as collapse, which a surrogate of the responses would '
            "leave out. Catch the crash in the solver's function, and return outputs that describe the collapse."
        )
    for name, known in columns.split(np.sum(~np.isnan(calls.responses), axis=0)).items():
        if known.min() < training.FEWEST_POINTS:
            raise ValueError(
                f"The result has too few values of the response {name!r} to fit a surrogate. It is from another "
                "problem, or its calls failed."
            )
    stored = result.details[training.INPUTS]
    # The last call is one of the run's own, and so has the constants of its problem.
    last = int(result.details[TRAINING_COUNT]) - 1
    names = set(inputs_read(modelled)) - set(training.random_names(problem.inputs))
    constants = {name: np.asarray(stored[name])[last] for name in sorted(names & stored.keys())}
    model = Surrogate(prepared, columns, calls, constants, Provenance(problem, result))
    return modelled.replace(model=model, revision=None)
