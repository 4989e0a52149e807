"""``Problem``: inputs, a limit state, an optional model, and what has been observed."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.inputs.explaining import as_numbers, explaining
from ruq_jax.inputs.joint import Dependent, Inputs
from ruq_jax.inputs.variable import Constant, Point, Variable, placeholders
from ruq_jax.problem.between_places import with_coordinates_resolved
from ruq_jax.problem.margins import Layout, as_margins, element_names, layout_of
from ruq_jax.problem.observations import Observation, check_named_stds, listed
from ruq_jax.problem.repairs import repairs_among, without_repairs
from ruq_jax.problem.stacks import grouped
from ruq_jax.problem.systems import Elements, System, warning_of_lone_vectors
from ruq_jax.problem.truncation_check import warn_of_truncated_fields
from ruq_jax.solvers.black_box import BlackBox, OnFailure
from ruq_jax.tree import Node

_OTHER_NAMES_OF_TIME = {"time", "age", "year", "years"}


class Problem(Node):
    """The question: how likely is ``limit_state(x) ≤ 0``, given the observations?

    Functions take one point ``x``, a dict by name, and use ``jax.numpy``.

    Args:
        inputs: The random variables and the constants.
        limit_state: g(x), which is ≤ 0 at failure. A vector asks for one probability for each element.
            So does a dict of numbers or vectors, whose keys become the ``names`` of the result.
        model: A function or a ``BlackBox`` that returns a dict of named responses. They join ``x``, so that one
            solve serves the limit state and every observation.
        time: The name of the constant input that is the time, if that is not ``"t"``. An observation with a ``time``
            reads the structure as it is then.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=5, std=1), "S": ruq.Normal(mean=1, std=1)})
        >>> ruq.Problem(inputs, lambda x: x["R"] - x["stress"], model=lambda x: {"stress": 1.2 * x["S"]})
        Problem(R, S; 0 observations)
    """

    static_fields = ("limit_state", "model", "shape", "revision", "time")
    time: str | None = None

    def __init__(
        self,
        inputs: Inputs,
        limit_state: Callable[[Point], Any],
        model: Callable[[Point], Mapping[str, Any]] | None = None,
        *,
        time: str | None = None,
    ) -> None:
        if not isinstance(inputs, Inputs):
            raise TypeError(f"Problem needs ruq.Inputs({{...}}) first, not a {type(inputs).__name__}.")
        if isinstance(limit_state, BlackBox):
            raise TypeError(
                'A BlackBox is a model, not a limit state: Problem(inputs, lambda x: x["g"], model=box).'
            )
        if isinstance(limit_state, Elements):
            raise TypeError(
                "Say how the elements make a system: ruq.series(ruq.elements(g)) or ruq.parallel(ruq.elements(g))."
            )
        if isinstance(limit_state, Mapping):
            raise TypeError(
                'For named limit states give one function that returns a dict: lambda x: {"bending": ...}.'
            )
        if not callable(limit_state) or not (model is None or callable(model)):
            raise TypeError(
                'limit_state and model must be functions of one point, as lambda x: x["R"] - x["S"].'
            )
        if time is not None and (time not in inputs.names or inputs.variables[time].shape):
            raise ValueError(f"time must be the name of an input that is one number, not {time!r}.")
        self.inputs = inputs
        self.time = time
        self.limit_state = limit_state
        self.model = model
        self.observations: tuple[Observation, ...] = ()
        self.revision: Any = None
        shapes = self.point_shapes()
        with warning_of_lone_vectors():
            self.shape = jax.eval_shape(self.limit_state_at, shapes).shape
        if isinstance(limit_state, System):
            self.limit_state = limit_state.with_branches(shapes)
        self.limit_state_names()  # Refuses names that clash.

    def observe(self, *observations: Observation | Iterable[Observation]) -> Self:
        """A new problem that also has these observations.

        Args:
            observations: Each a ``Measurement``, ``Bound``, ``Detection``, ``Inequality``, ``LogLikelihood`` or
                ``Repair``, or a list of them.

        Example:
            >>> problem = ruq.catalog.get("parabola").problem
            >>> problem.observe(ruq.Measurement("u[0]", value=0.5, std=1), ruq.Bound("u[1]", at_most=4))
            Problem(u; 2 observations)
        """
        added = listed(observations, "observe")
        shapes = self.point_shapes()
        every = with_coordinates_resolved(self, (*self.observations, *added))
        for repair in repairs_among(added):
            repair.check_names(self.inputs)
        added = without_repairs(every[len(self.observations) :])
        jax.eval_shape(lambda x: _check_observations(added, x), shapes)
        check_named_stds(added, self.inputs.variables)
        warn_of_truncated_fields(self, added)
        return self.replace(observations=every)

    def time_input(self, observation: Observation) -> str:
        """The name of the input that is the time, which this observation needs."""
        if self.time is not None:
            return self.time
        constants = [name for name, one in self.inputs.variables.items() if _is_one_constant(one)]
        # A constant t beside an age is more likely a thickness.
        if "t" in constants and not _OTHER_NAMES_OF_TIME & {name.casefold() for name in constants}:
            return "t"
        raise ValueError(
            f"{observation.description} has a time, but it is not clear which input is the time. Name it, as in "
            'Problem(..., time="age"), or leave out time= if the quantity does not change.'
        )

    def __repr__(self) -> str:
        return f"Problem({', '.join(self.inputs.names)}; {len(self.observations)} observations)"

    @property
    def differentiable(self) -> bool:
        """Whether JAX can take the gradient of the model, the limit state and the observations."""
        return not isinstance(self.model, BlackBox) and (
            self.revision is None or self.revision.differentiable
        )

    @property
    def on_failure(self) -> OnFailure:
        """What it means if the model gives NaN."""
        return self.model.on_failure if isinstance(self.model, BlackBox) else "bounds"

    def without_functions(self) -> Self:
        """The inputs alone, so that stages which need no more are shared among the models that have them."""
        has_links = any(isinstance(variable, Dependent) for variable in self.inputs.variables.values())
        revision = self.revision if has_links else None
        return self.replace(
            limit_state=None, model=None, observations=(), shape=(), revision=revision, time=None
        )

    def point_shapes(self) -> Point:
        """The shape of each input and response at one point."""
        shapes = {name: self.inputs.variables[name].shape for name in self.inputs.names}
        return jax.eval_shape(lambda x: self.with_responses(x), placeholders(shapes))

    def with_responses(self, x: Point) -> Point:
        """The point, with the model's responses added."""
        return self.joined_with_responses(self.model, x)

    @classmethod
    def joined_with_responses(cls, model: Any, x: Point) -> Point:
        if model is None:
            return x
        if isinstance(model, BlackBox):
            return cls._joined(x, model.respond(x, jnp.asarray(True))[0])
        with explaining("model"):
            responses = model(Point(x))
        if not isinstance(responses, Mapping):
            raise TypeError('The model must return a dict of named responses, as in {"deflection": value}.')
        return cls._joined(x, responses)

    @staticmethod
    def _joined(x: Point, responses: Mapping[str, Any]) -> Point:
        for name in responses.keys() & x.keys():
            raise ValueError(
                f"The model returns {name!r}, which is the name of an input. Rename the response."
            )
        numbers = {n: as_numbers(v, f"The model's {n!r} must be a number") for n, v in responses.items()}
        for name in (name for name, value in numbers.items() if jnp.iscomplexobj(value)):
            raise TypeError(f"The model's {name!r} is complex. Return its modulus or its two parts.")
        return Point(x | {name: value.astype(float) for name, value in numbers.items()})

    def limit_state_at(self, x: Point, margin_scales: Array | None = None) -> Array:
        """g at a point that has its responses."""
        with explaining("limit state"):
            if isinstance(self.limit_state, System):
                returned = self.limit_state(Point(x), margin_scales)
            else:
                returned = self.limit_state(Point(x))
        return as_margins(returned)

    def limit_state_layout(self) -> Layout | None:
        """The names and shapes in the dict that the limit state now returns, or None if it returns no dict."""
        if not self.shape or isinstance(self.limit_state, System):
            return None
        # The dict is read inside the trace, because JAX would sort its keys on the way out.
        found = []
        jax.eval_shape(lambda x: found.append(layout_of(self.limit_state(Point(x)))), self.point_shapes())
        return found[0]

    def limit_state_names(self) -> tuple[str, ...] | None:
        """The name of each element of g, or None if the limit state returns no dict."""
        layout = self.limit_state_layout()
        return None if layout is None else element_names(layout)


def _is_one_constant(variable: Variable) -> bool:
    return isinstance(variable, Constant) and not variable.shape


def _check_observations(observations: list[Observation], x: Point) -> None:
    with explaining("observation"):
        for observation in grouped(observations):
            observation.term(x)
