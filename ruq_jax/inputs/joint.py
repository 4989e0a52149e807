"""``Inputs``: named variables, and the map between them and standard normal space."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs import conversion
from ruq_jax.inputs.copulas.families import Copula
from ruq_jax.inputs.copulas.vine import Vine
from ruq_jax.inputs.explaining import explaining
from ruq_jax.inputs.fields import RandomField
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.closed_form import Normal
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.inputs.nataf import Correlation, check_correlation_type, element_labels
from ruq_jax.inputs.processes import SpectralProcess
from ruq_jax.inputs.variable import (
    Constant,
    Point,
    UnknownNameError,
    Variable,
    name_of,
    placeholders,
    unknown_name_message,
)
from ruq_jax.tree import Node, as_floats, as_leaf, require_count
from ruq_kernels.linalg import matmul


class Dependent(Variable):
    """A variable whose distribution is a function of the variables before it (the Rosenblatt transformation)."""

    static_fields = ("function", "_shape", "_standard_shape", "is_discrete", "is_field", "_may_have_gaps")

    def __init__(self, name: str, function: Callable[[Point], Any], earlier: Mapping[str, Variable]) -> None:
        self.function = function

        def probe(values: Point) -> None:
            with explaining(f"function for {name!r}", offer_black_box=False):
                variable = as_variable(name, function(values))
            self.is_discrete = isinstance(variable, Discrete)
            self.is_field = is_field(variable)
            self._may_have_gaps = variable.may_have_gaps
            self._shape = variable.shape
            self._standard_shape = variable.standard_shape

        try:
            jax.eval_shape(probe, placeholders({n: variable.shape for n, variable in earlier.items()}))
        except UnknownNameError as error:
            raise UnknownNameError(f"{name!r} can depend only on the variables before it. {error}") from None

    def __repr__(self) -> str:
        return "<function of the earlier variables>"

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def standard_shape(self) -> tuple[int, ...]:
        return self._standard_shape

    @property
    def may_have_gaps(self) -> bool:
        return self._may_have_gaps


def as_variable(name: str, value: Any) -> Variable:
    """A marginal, a distribution of NumPyro or SciPy, or a constant, as a variable."""
    if isinstance(value, Variable):
        return value
    if conversion.is_external(value):
        return conversion.convert(name, value)
    if isinstance(value, type):
        raise TypeError(f"The input {name!r} is the class {value.__name__}; call it with its parameters.")
    return Constant(as_leaf(value, f"The input {name!r}, if it is no marginal,"))


def is_field(variable: Variable) -> bool:
    """Whether it is a field or a process, whose places or times share their standard normals."""
    if isinstance(variable, Dependent):
        return variable.is_field
    return isinstance(variable, RandomField | SpectralProcess)


def _layout(variable: Variable) -> tuple[Any, ...]:
    """What the methods assume about a variable before they evaluate it."""
    is_discrete = variable.is_discrete if isinstance(variable, Dependent) else isinstance(variable, Discrete)
    return variable.shape, variable.standard_shape, is_discrete, is_field(variable), variable.may_have_gaps


def given_earlier(name: str, variable: Variable, earlier: Point) -> Variable:
    """The conditional distribution of a ``Dependent`` variable; any other variable is returned as it is."""
    if not isinstance(variable, Dependent):
        return variable
    conditional = as_variable(name, variable.function(Point(earlier)))
    # The function may read a global variable. New numbers are welcome, but the layout of u is fixed.
    if _layout(conditional) != _layout(variable):
        raise ValueError(
            f"The function for {name!r} now gives another shape or kind of variable (continuous, discrete, "
            "mixture or constant) than when the Inputs were made. Make the Inputs again."
        )
    return conditional


def _stacked(variables: Mapping[str, Variable]) -> dict[tuple[str, ...], Variable]:
    """Scalar marginals of one family as one prepared vector, by their names, so that each family is compiled once."""
    by_family: dict[Any, list[str]] = {}
    for name, variable in variables.items():
        # A normal is cheaper alone: it becomes part of whatever reads it.
        if (
            isinstance(variable, Marginal)
            and not isinstance(variable, Normal | Discrete)
            and not variable.shape
        ):
            by_family.setdefault(jax.tree.structure(variable), []).append(name)
    stacks = {}
    for names in by_family.values():
        if len(names) > 1:
            members = [variables[name] for name in names]
            stack = jax.tree.map(lambda *leaves: jnp.asarray(leaves, float), *members)
            stacks[tuple(names)] = stack.prepared()
    return stacks


class Inputs(Node):
    """Named random variables and constants, and their map from independent standard normal variables u.

    Correlated variables follow the Nataf model: z = L u, where L is the Cholesky factor of the Gaussian
    correlation matrix, and xᵢ = Fᵢ⁻¹(Φ(zᵢ)). A variable given as a function follows the Rosenblatt
    transformation, xᵢ = Fᵢ⁻¹(Φ(uᵢ) | x₁, …, xᵢ₋₁). So do variables with copulas. They are drawn in the order of
    ``variables``, except that each must come after the neighbour through which the tree reaches it.

    Args:
        variables: A dict by name. A value is a marginal (this library's, NumPyro's or a frozen one of SciPy),
            a number or array (a constant), a random field or process, or a function from the earlier variables
            to one of these.
        correlation: Correlations by pair of names. ``"P[0]"`` names an element of a vector, and a
            vector paired with itself takes one number or a matrix. Pairs left out are independent.
        correlation_type: What those numbers are: ``"pearson"`` (the linear correlation of the physical
            variables), or the rank correlation ``"spearman"`` or ``"kendall"``.
        copulas: Copulas such as ``GumbelCopula`` by pair of names or elements, for variables without a correlation.
            The pairs must form a tree, or several. Two variables are independent given any one between them.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=300, std=30), "area": 314.0})
        >>> inputs.dim, float(inputs.to_physical([1.0])["R"])
        (1, 330.0)
    """

    static_fields = ("names",)

    def __init__(
        self,
        variables: Mapping[str, Any],
        correlation: Mapping[tuple[str, str], ArrayLike] | None = None,
        *,
        correlation_type: str = "pearson",
        copulas: Mapping[tuple[str, str], Copula] | Vine | None = None,
    ) -> None:
        if not isinstance(variables, Mapping) or not all(isinstance(name, str) for name in variables):
            raise TypeError('Inputs takes a dict by name, as in {"R": LogNormal(mean=300, std=30)}.')
        self.names = tuple(variables)
        self.variables: dict[str, Variable] = {}
        for name, value in variables.items():
            is_function = (
                callable(value) and not isinstance(value, type) and not conversion.is_external(value)
            )
            self.variables[name] = (
                Dependent(name, value, self.variables) if is_function else as_variable(name, value)
            )
        if self.dim == 0:
            raise ValueError("Inputs needs at least one random variable.")
        uncorrelated = correlation is None or (isinstance(correlation, Mapping) and not correlation)
        check_correlation_type(correlation_type)
        self.correlation = (
            None if uncorrelated else Correlation(correlation, self.variables, correlation_type)
        )
        self.correlation_factor: Array | None = None
        self.copulas = self._checked_vine(copulas)
        self._stacks: dict[tuple[str, ...], Variable] = {}

    def _checked_vine(self, copulas: Any) -> Vine | None:
        if copulas is None:
            return None
        vine = copulas if isinstance(copulas, Vine) else Vine.of_pairs(copulas, self.labels)
        vine.check(self.variables, self.labels, self.correlated_names)
        return vine if vine.pairs else None

    @classmethod
    def standard_normal(cls, dim: int) -> Self:
        """One vector ``"u"`` of independent standard normal variables.

        Args:
            dim: The length of the vector.

        Example:
            >>> ruq.Inputs.standard_normal(2).labels
            ['u[0]', 'u[1]']
        """
        require_count(dim, "dim")
        return cls({"u": Normal(mean=np.zeros(dim), std=1.0)})

    def __getitem__(self, name: str) -> Any:
        """The marginal of that name, or a constant's value."""
        if name not in self.variables:
            raise UnknownNameError(unknown_name_message(name, self.names))
        variable = self.variables[name]
        return variable.value if isinstance(variable, Constant) else variable

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __repr__(self) -> str:
        copulas = "" if self.copulas is None else f", copulas={self.copulas}"
        return f"Inputs({ {name: self[name] for name in self.names} }{copulas})"

    def describe_dependence(self) -> list[str]:
        """A line of words for each correlation and each copula. Variables given as functions are not listed.

        Example:
            >>> loads = {"wind": ruq.Gumbel(mean=10, std=2), "wave": ruq.Gumbel(mean=6, std=1.5)}
            >>> ruq.Inputs(loads, copulas={("wind", "wave"): ruq.GumbelCopula(tau=0.5)}).describe_dependence()
            ["wind and wave: Gumbel copula with Kendall's τ = 0.5 (theta = 2)"]
        """
        parts = (self.correlation, self.copulas)
        return [line for part in parts if part is not None for line in part.describe()]

    @property
    def dim(self) -> int:
        """The dimension of standard normal space."""
        return sum(variable.dim for variable in self.variables.values())

    @property
    def labels(self) -> list[str]:
        """The name of each coordinate of standard normal space, such as ``"R"`` or ``"P[2]"``."""
        return [label for name in self.names for label in element_labels(name, self.variables[name])]

    def slices(self) -> dict[str, slice]:
        """Where each variable sits in a standard normal point."""
        ends = np.cumsum([0] + [self.variables[name].dim for name in self.names]).tolist()
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.names)}

    def correlated_coordinates(self) -> np.ndarray:
        """The indices of the coordinates that ``correlation_factor`` acts on."""
        assert self.correlation is not None
        slices = self.slices()
        return np.concatenate([np.arange(self.dim)[slices[name]] for name in self.correlation.names])

    @property
    def correlated_names(self) -> tuple[str, ...]:
        """The variables that have a correlation."""
        return () if self.correlation is None else self.correlation.names

    @property
    def copula_names(self) -> tuple[str, ...]:
        """The variables that the copulas join."""
        labels = () if self.copulas is None else self.copulas.labels
        return tuple(dict.fromkeys(name_of(label, self.variables) for label in labels))

    def copula_coordinates(self) -> np.ndarray:
        """The indices of the coordinates that ``copulas`` acts on, in its order."""
        assert self.copulas is not None
        indices = {label: index for index, label in enumerate(self.labels)}
        return np.array([indices[label] for label in self.copulas.labels], int)

    def copula_across(self, is_member: np.ndarray) -> tuple[str, str] | None:
        """A pair whose copula ties one of the marked coordinates to one that is not marked, if there is any."""
        if self.copulas is None:
            return None
        return self.copulas.pair_across({self.labels[i] for i in self.copula_coordinates() if is_member[i]})

    def prepared(self) -> Self:
        """The same inputs with native parameters and the Nataf factor solved, once for all points."""
        variables = {name: variable.prepared() for name, variable in self.variables.items()}
        factor = self.correlation_factor
        if factor is None and self.correlation is not None:
            factor = self.correlation.factor(variables)
        copulas = None if self.copulas is None else self.copulas.prepared()
        stacks = _stacked(self.variables)
        return self.replace(variables=variables, correlation_factor=factor, copulas=copulas, _stacks=stacks)

    def normal_scores(self, u: Array) -> Array:
        """z at one standard normal point ``(dim,)``. The inputs must be prepared.

        A marginal's score is Φ⁻¹(F(x)), which differs from its u if it has a correlation or a copula.
        """
        if self.correlation_factor is not None:
            index = self.correlated_coordinates()
            u = u.at[index].set(matmul(self.correlation_factor, u[index][:, None])[:, 0])
        if self.copulas is not None:
            index = self.copula_coordinates()
            u = u.at[index].set(self.copulas.to_scores(u[index]))
        return u

    def independent_normals(self, z: Array) -> Array:
        """The inverse of ``normal_scores``."""
        if self.correlation_factor is not None:
            index = self.correlated_coordinates()
            z = z.at[index].set(
                jax.scipy.linalg.solve_triangular(self.correlation_factor, z[index], lower=True)
            )
        if self.copulas is not None:
            index = self.copula_coordinates()
            z = z.at[index].set(self.copulas.to_independent(z[index]))
        return z

    def physical_point(self, u: Array) -> Point:
        """The values at one standard normal point ``(dim,)``. The inputs must be prepared."""
        return self.values_at_scores(self.normal_scores(u))

    def values_at_scores(self, z: Array) -> Point:
        """The values at one point's ``normal_scores``."""
        slices = self.slices()
        values = Point()
        stacked_values = Point()
        for names, stack in self._stacks.items():
            found = stack.to_physical(z[np.array([slices[name].start for name in names])])
            stacked_values.update(zip(names, jnp.unstack(found), strict=True))
        for name, where in slices.items():
            variable = given_earlier(name, self.variables[name], values)
            values[name] = (
                stacked_values[name]
                if name in stacked_values
                else variable.to_physical(z[where].reshape(variable.standard_shape))
            )
        return values

    def standard_point(self, x: Mapping[str, Array]) -> Array:
        """The inverse of ``physical_point``."""
        values = Point()
        parts = []
        for name in self.names:
            variable = given_earlier(name, self.variables[name], values)
            values[name] = jnp.asarray(variable.value, float) if isinstance(variable, Constant) else x[name]
            parts.append(variable.to_standard(values[name]).ravel())
        return self.independent_normals(jnp.concatenate(parts))

    def to_physical(self, u: ArrayLike) -> dict[str, Array]:
        """The values by name at points of standard normal space.

        Args:
            u: The points, of shape ``(..., dim)``.

        Example:
            >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=300, std=30)})
            >>> float(inputs.to_physical([-2.0])["R"])
            240.0
        """
        points = as_floats(u, "u")
        if points.shape[-1:] != (self.dim,):
            raise ValueError(
                f"u must have {self.dim} entries on its last axis, but has shape {points.shape}."
            )
        values = _over_leading_axes(self.prepared().physical_point, points.ndim - 1)(points)
        return dict(values)

    def to_standard(self, x: Mapping[str, ArrayLike]) -> Array:
        """The points ``(..., dim)`` of standard normal space at given values.

        Args:
            x: The values by name, all with the same leading axes. Constants may be left out.

        Example:
            >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=300, std=30)})
            >>> inputs.to_standard({"R": 240.0}).tolist()
            [-2.0]
        """
        random = [name for name in self.names if self.variables[name].dim]
        missing = [name for name in random if name not in x]
        if missing:
            raise ValueError(f"to_standard needs a value for {', '.join(map(repr, missing))}.")
        values = {name: as_floats(x[name], f"The values of {name!r}") for name in random}
        axes = values[random[0]].ndim - len(self.variables[random[0]].shape)
        return _over_leading_axes(self.prepared().standard_point, axes)(values)


def _over_leading_axes(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    for _ in range(axes):
        function = jax.vmap(function)
    return function
