"""A problem given the values of some inputs, Θ_B, as an ordinary problem in the others, Θ_A."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation import jaxprs
from ruq_jax.compilation.stages import stage
from ruq_jax.inputs.copulas.vine import Vine
from ruq_jax.inputs.joint import Dependent, Inputs, as_variable, given_earlier
from ruq_jax.inputs.joint_density import labelled_scores
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.density import log_density
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.inputs.variable import Constant, Point, name_of, unknown_name_message
from ruq_jax.problem.observations import LogLikelihood, read_quantity
from ruq_jax.problem.problem import Problem


class _OffsetInputs(Inputs):
    """Inputs whose correlated normals have a mean, because they are correlated with known ones."""

    _offset: Array

    def physical_point(self, u: Array) -> Point:
        return super().physical_point(u + self._offset)

    def standard_point(self, x: Mapping[str, Array]) -> Array:
        return super().standard_point(x) - self._offset


def _copulas_given(inputs: Inputs, values: Mapping[str, Array]) -> Vine | None:
    """The copulas conditioned on these values, or None if they join no other variable."""
    if inputs.copulas is None or set(inputs.copula_names) <= values.keys():
        return None
    known = {name: values[name] for name in inputs.copula_names if name in values}
    scores = labelled_scores(inputs.variables, known)
    return inputs.copulas.given({label: scores[label] for label in inputs.copulas.labels if label in scores})


@stage
def _inputs_given(inputs: Inputs, values: Mapping[str, Array]) -> Inputs:
    """The inputs with these values as constants, and their copulas and correlated normals conditioned on them.

    With the known normals z_B first, let the Cholesky factor of the correlation have the blocks L_BB, L_AB, L_AA:

        z_A = L_AA (u + offset),    offset = L_AA⁻¹ L_AB L_BB⁻¹ z_B
    """
    fixed = {name: Constant(value) for name, value in values.items()}
    inputs = inputs.replace(copulas=_copulas_given(inputs, values))
    names = inputs.correlated_names
    if not values.keys() & set(names):
        return inputs.replace(variables=inputs.variables | fixed)
    prepared = inputs.prepared()
    rest = prepared.replace(variables=prepared.variables | fixed)
    is_known = np.concatenate([np.full(inputs.variables[name].dim, name in values) for name in names])
    if is_known.all():
        return rest.replace(correlation=None, correlation_factor=None)
    assert prepared.correlation_factor is not None
    count = is_known.sum()
    reordered = prepared.correlation_factor[np.argsort(~is_known, kind="stable")]
    factor = jnp.linalg.cholesky(reordered @ reordered.T)
    known = [prepared.variables[name].to_standard(values[name]).ravel() for name in names if name in values]
    solve = functools.partial(jax.scipy.linalg.solve_triangular, lower=True)
    mean = factor[count:, :count] @ solve(factor[:count, :count], jnp.concatenate(known))
    offset = jnp.zeros(rest.dim).at[rest.correlated_coordinates()].set(solve(factor[count:, count:], mean))
    given = object.__new__(_OffsetInputs)
    vars(given).update(vars(rest), correlation_factor=factor[count:, count:], _offset=offset)
    return given


@dataclasses.dataclass(frozen=True)
class _LogLinkDensity:
    """ln p(x[name] | earlier variables). It compares by value, so that all draws share the compiled model."""

    name: str
    function: Callable[[Point], Any]

    def __call__(self, x: Point) -> Array:
        marginal = as_variable(self.name, self.function(Point(x)))
        if not isinstance(marginal, Marginal):
            raise ValueError(
                f"Cannot condition on {self.name!r} alone: it follows from other random variables and has no "
                "density of its own. Condition on those as well, or observe it with a Measurement."
            )
        return log_density(marginal, x[self.name])


def _varying_outputs(function: Callable[[Array, Any], list[Any]], dim: int, values: Any) -> list[bool]:
    """For each output, which may be a pytree, whether it may depend on the first argument."""
    point = jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(point, values)
    flags = jax.tree.unflatten(jax.tree.structure(shapes), jaxprs.dependent_outputs(traced.jaxpr, [0]))
    return [any(jax.tree.leaves(flag)) for flag in flags]


@dataclasses.dataclass(frozen=True)
class Condition:
    """What remains once the inputs ``on`` are known; it is the same for all their values.

    ``links`` are the known inputs whose distribution depends on Θ_A, so that their values are data on it.
    """

    on: tuple[str, ...]
    links: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem, on: Sequence[str]) -> tuple[Self, Problem]:
        """The condition, and the problem without the observations that say nothing more about Θ_A."""
        inputs = problem.inputs
        _check_names(inputs, on)
        links = [name for name in on if isinstance(inputs.variables[name], Dependent)]
        quantities = list(dict.fromkeys(one for item in problem.observations for one in item.quantities))

        def readings(u: Array, values: Mapping[str, Array]) -> list[Any]:
            x = _inputs_given(inputs, values).prepared().physical_point(u)
            responses = problem.with_responses(x) if quantities else x
            distributions = [given_earlier(name, inputs.variables[name], x) for name in links]
            return [*distributions, *(read_quantity(quantity, responses) for quantity in quantities)]

        shapes = {
            name: jax.ShapeDtypeStruct(inputs.variables[name].shape, jnp.result_type(float)) for name in on
        }
        varying = _varying_outputs(
            readings, inputs.dim - sum(inputs.variables[name].dim for name in on), shapes
        )
        is_informative = dict(zip(quantities, varying[len(links) :], strict=True))
        kept = tuple(
            item for item in problem.observations if any(is_informative[one] for one in item.quantities)
        )
        informative = tuple(name for name, flag in zip(links, varying, strict=False) if flag)
        return cls(tuple(on), informative), problem.replace(observations=kept)

    def apply(self, problem: Problem, values: Mapping[str, Any]) -> Problem:
        """The problem at one value of Θ_B."""
        variables: Mapping[str, Any] = problem.inputs.variables
        links = [_LogLinkDensity(name, variables[name].function) for name in self.links]
        data = (*problem.observations, *map(LogLikelihood, links))
        return problem.replace(inputs=_inputs_given(problem.inputs, values), observations=data)


def _check_names(inputs: Inputs, on: Sequence[str]) -> None:
    for name in on:
        if name not in inputs.names:
            hint = " Condition on a whole vector, or make its element a variable." if "[" in str(name) else ""
            raise ValueError(
                f"Cannot condition on {name!r}. {unknown_name_message(name, inputs.names)}{hint}"
            )
        if name in inputs.correlated_names and isinstance(inputs.variables[name], Discrete):
            raise ValueError(
                f"Cannot condition on {name!r}, which is discrete and correlated. "
                "Write the other variables as functions of it instead."
            )
    if not on or len(set(on)) < len(on):
        raise ValueError(f"on must name at least one input, and each only once, but is {list(on)}.")
    if sum(inputs.variables[name].dim for name in on) == inputs.dim:
        raise ValueError("on names every random variable, so nothing is left to make failure uncertain.")
    if inputs.copulas is not None:
        known = [label for label in inputs.copulas.labels if name_of(label, inputs.variables) in on]
        if inputs.copulas.starting_with(known) is None:
            raise ValueError(
                f"Cannot condition on {' and '.join(map(repr, known))}: the copulas join them only through other "
                "variables, whose distribution given them has no closed form. Condition on those as well, or observe "
                "the values with a Measurement."
            )
