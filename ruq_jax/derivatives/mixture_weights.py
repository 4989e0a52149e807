"""Derivatives by the weights of a ``Mixture``, by the score function.

Between two components a mixture's quantile jumps, or rises so steeply that no sample lands there. The weights move
that gap in standard normal space, and the surface and volume integrals would miss what it sweeps over. So the weights
are held fixed in the map from u to x, and act through the density of x instead:

    ∂I/∂w = ∫ 1[m ≤ 0] (∂ ln p(x; w) / ∂w) L φ du

The same goes for whatever else moves a gap: the n of a ``Maximum``, the part of each component that a truncation
leaves, a correlation and a copula. The components' own parameters leave the gaps in place, and may move a bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.joint_density import log_copula_density
from ruq_jax.inputs.marginals.base import clipped_standard
from ruq_jax.inputs.marginals.mixture import Mixture, log_component_densities
from ruq_jax.inputs.marginals.order_statistics import Maximum, Minimum
from ruq_jax.inputs.marginals.truncated import Truncated
from ruq_jax.inputs.variable import Point, Variable
from ruq_kernels.special import log_ndtr


def can_separate(variable: Variable) -> bool:
    """Whether it is known what moves the variable's gaps, if it has any."""
    if isinstance(variable, Mixture):
        return all(map(can_separate, variable.components))
    if isinstance(variable, Maximum | Minimum):
        return can_separate(variable.parent)
    if isinstance(variable, Truncated) and isinstance(variable.parent, Mixture):
        return not any(component.may_have_gaps for component in variable.parent.components)
    return not variable.may_have_gaps


def _masses_between_bounds(mixture: Mixture, truncated: Truncated) -> Array:
    """Each component's probability between the bounds, on a last axis, from its nearer tail. No mass counts as 1."""

    def mass(component: Any) -> Array:
        low, high = (
            jnp.broadcast_to(
                clipped_standard(component.prepared(), jnp.asarray(bound, float)), truncated.shape
            )
            if (bound := truncated.parameters.get(name)) is not None
            else jnp.full(truncated.shape, end, float)
            for name, end in (("low", -jnp.inf), ("high", jnp.inf))
        )
        ndtr = jax.scipy.special.ndtr
        return jnp.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))

    masses = jnp.stack(list(map(mass, mixture.components)), axis=-1)
    return jnp.where(masses > 0, masses, 1)


def _separated(marginal: Any, masses: Any = 1.0) -> tuple[Any, Any]:
    """Two equal marginals. Derivatives reach what moves a gap only in the second, and all else only in the first."""
    frozen = stop_gradient(marginal)
    if not marginal.may_have_gaps:
        return marginal, frozen
    if isinstance(marginal, Mixture):
        in_map, in_density = zip(*map(_separated, marginal.components), strict=True)
        shares = marginal.weights * masses
        return (
            marginal.replace(components=in_map, parameters={"weights": stop_gradient(shares) / masses}),
            frozen.replace(components=in_density, parameters={"weights": shares / stop_gradient(masses)}),
        )
    if isinstance(marginal, Truncated):
        parent: Any = marginal.parent
        in_map, in_density = _separated(parent, _masses_between_bounds(parent, marginal))
        return marginal.replace(parent=in_map), frozen.replace(parent=in_density)
    in_map, in_density = _separated(marginal.parent)
    return frozen.replace(parent=in_map), marginal.replace(parent=in_density)


def _score(marginal: Any, x: Array, masses: Any = 1.0) -> Any:
    """For each element, a number with the derivatives of ln p(x) by what moves the gaps.

    Differentiating the density itself would take second derivatives of the quantiles, which compile for minutes.
    """
    if not marginal.may_have_gaps:
        return jnp.zeros_like(x)
    if isinstance(marginal, Mixture):
        responsibilities = jax.nn.softmax(log_component_densities(stop_gradient(marginal), x), axis=-1)
        own = jnp.stack([_score(component, x) for component in marginal.components], axis=-1)
        log_weights = jnp.broadcast_to(jnp.log(marginal.weights), own.shape)
        total = jnp.sum(jnp.exp(log_weights) * jnp.broadcast_to(masses, own.shape), axis=-1)
        return jnp.sum(jnp.nan_to_num(responsibilities) * (log_weights + own), axis=-1) - jnp.log(total)
    if isinstance(marginal, Truncated):
        parent: Any = marginal.parent
        return _score(parent, x, stop_gradient(_masses_between_bounds(parent, marginal)))
    # The largest of n values has the density n Fⁿ⁻¹ f, and the smallest likewise with 1 - F.
    log_tail = log_ndtr((1 if isinstance(marginal, Maximum) else -1) * clipped_standard(marginal.parent, x))
    return jnp.log(marginal.n) + (marginal.n - 1) * log_tail + _score(marginal.parent, x)


class Separated(NamedTuple):
    """The inputs twice over.

    Attributes:
        in_map: Those that map u to x.
        in_density: Those, prepared, whose density has the other derivatives.
        names: The mixtures.
    """

    in_map: Inputs
    in_density: Inputs
    names: tuple[str, ...]

    @classmethod
    def of(cls, inputs: Inputs) -> "Separated":
        names, weighed = _names(inputs)
        if not names:
            return cls(inputs, inputs, ())
        pairs = {name: _separated(inputs.variables[name]) for name in weighed}
        in_map = inputs.replace(variables=inputs.variables | {name: pair[0] for name, pair in pairs.items()})
        variables = inputs.variables | {name: pair[1].prepared() for name, pair in pairs.items()}
        factor = None
        if inputs.correlation is not None and inputs.correlation.names[0] in weighed:
            factor = inputs.prepared().correlation_factor
            in_map = in_map.replace(correlation_factor=stop_gradient(factor))
        copulas = None
        if inputs.copulas is not None and inputs.copula_names[0] in weighed:
            copulas = inputs.copulas.prepared()
            in_map = in_map.replace(copulas=stop_gradient(copulas))
        in_density = inputs.replace(variables=variables, correlation_factor=factor, copulas=copulas)
        return cls(in_map, in_density, names)

    def log_density(self, x: Point) -> Array:
        """It has the derivatives of ln p(x). Its value means nothing."""
        x = stop_gradient(x)
        scores = [jnp.sum(_score(self.in_density.variables[name], x[name])) for name in self.names]
        return sum(scores, log_copula_density(self.in_density, self.in_density.variables, x))

    def components(self, x: Point) -> list[Array]:
        """For each mixture, the component that each element most likely comes from. It changes across a gap."""
        found = []
        for name in self.names:
            marginal: Any = self.in_density.variables[name]
            while not isinstance(marginal, Mixture):
                marginal = marginal.parent
            found.append(
                jnp.argmax(log_component_densities(*stop_gradient((marginal, x[name]))), axis=-1).ravel()
            )
        return found


def _names(inputs: Inputs) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The mixtures; and the same with all correlated variables, or all with copulas, if a mixture is among those."""
    variables = inputs.variables
    names = tuple(
        name for name in inputs.names if variables[name].may_have_gaps and can_separate(variables[name])
    )
    groups = (inputs.correlated_names, inputs.copula_names)
    tied = [name for group in groups if set(names) & set(group) for name in group]
    return names, tuple(dict.fromkeys((*names, *tied)))


def coordinates_with_gaps(inputs: Inputs) -> np.ndarray:
    """For each coordinate, whether a step along it may cross the gap of a separated mixture."""
    has_gaps = np.zeros(inputs.dim, bool)
    for name in _names(inputs)[1]:
        has_gaps[inputs.slices()[name]] = True
    return has_gaps
