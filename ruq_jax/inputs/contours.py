"""``contour``: the environmental contour of two or three inputs."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax.compilation import jaxprs
from ruq_jax.inputs.joint import Dependent, Inputs, given_earlier
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.inputs.nataf import element_labels
from ruq_jax.inputs.variable import name_of, placeholders, unknown_name_message
from ruq_jax.tree import require_count, require_fraction


def contour(
    inputs: Inputs, names: Sequence[str], probability: float, kind: str = "iform", *, points: int = 360
) -> dict[str, Array]:
    """The environmental contour of some inputs: a circle of radius β in their own standard normal space.

        "iform":  Φ(-β) = p,          so that each tangent of the circle has the probability p beyond it
        "isorm":  P(χ²ₙ > β²) = p,    so that the whole outside has it, for n variables

    The other inputs are integrated out, and it is an error if that has no closed form. Under a copula the contour
    depends on the order of the Rosenblatt transformation, which is that of ``names`` where the vine allows it.

    Sources: Winterstein, Ude, Cornell, Bjerager and Haver (1993), "Environmental parameters for extreme response:
    inverse FORM with omission factors"; Chai and Leira (2018), "Environmental contours based on inverse SORM".

    Args:
        inputs: The inputs.
        names: Two or three continuous variables, or elements such as ``"P[2]"``.
        probability: p, for one draw of the inputs. For states of three hours and a return period of 25 years it is
            3 / (25 · 365.25 · 24).
        kind: ``"iform"`` or ``"isorm"``.
        points: The number of steps around the circle.

    Returns:
        By name, the ``points + 1`` values along a closed curve. For three names they are grids over a closed surface,
        of shape ``(points // 2 + 1, points + 1)``.

    Example:
        >>> sea = ruq.catalog.get("sea_state").problem.inputs
        >>> found = ruq.contour(sea, ["H", "T"], 3 / (25 * 365.25 * 24))
        >>> print(f"{found['H'].max():.2f}")
        15.23
    """
    if not isinstance(inputs, Inputs):
        raise TypeError(f"contour takes ruq.Inputs, such as problem.inputs, not a {type(inputs).__name__}.")
    labels = _checked_labels(inputs, names)
    require_count(points, "points", 4)
    sphere = _radius(probability, kind, len(labels)) * _unit_sphere(len(labels), points)
    prepared = inputs.prepared()
    scores = _scores(prepared, labels, jnp.asarray(sphere.reshape(-1, len(labels)), float))
    values = jax.vmap(prepared.values_at_scores)(scores)

    def column(label: str) -> Array:
        name = name_of(label, inputs.variables)
        element = element_labels(name, inputs.variables[name]).index(label)
        return values[name].reshape(*sphere.shape[:-1], -1)[..., element]

    return {label: column(label) for label in labels}


def _radius(probability: Any, kind: str, dim: int) -> float:
    if kind not in ("iform", "isorm"):
        raise ValueError(f'kind must be "iform" or "isorm", not {kind!r}.')
    require_fraction(probability, "probability")
    if probability >= 0.5:
        raise ValueError(
            f"probability is that of exceeding the contour, so it must be below 0.5, not {probability}."
        )
    if kind == "iform":
        return -float(scipy.special.ndtri(probability))
    return math.sqrt(scipy.special.chdtri(dim, probability))


def _unit_sphere(dim: int, points: int) -> np.ndarray:
    """Points on a last axis, which start on the first coordinate's axis."""
    around = np.linspace(0, 2 * np.pi, points + 1)
    if dim == 2:
        return np.stack([np.cos(around), np.sin(around)], axis=-1)
    polar, around = np.meshgrid(np.linspace(0, np.pi, points // 2 + 1), around, indexing="ij")
    return np.stack([np.cos(polar), np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around)], axis=-1)


def _scores(inputs: Inputs, labels: list[str], u: Array) -> Array:
    """Rows of normal scores in which the named variables follow their own joint distribution, from their normals ``u``.

    The scores of the other variables mean nothing.
    """
    index = np.array([inputs.labels.index(label) for label in labels])
    if inputs.copulas is not None:
        tied = [label for label in labels if label in inputs.copulas.labels]
        if (reordered := inputs.copulas.starting_with(tied)) is None:
            raise ValueError(
                f"The copulas join {' and '.join(map(repr, tied))} only through other variables, so their joint "
                "distribution has no closed form. Name those too, or give these a copula of their own."
            )
        inputs = inputs.replace(copulas=reordered)
    scores = jax.vmap(inputs.normal_scores)(jnp.zeros((len(u), inputs.dim)).at[:, index].set(u))
    if inputs.correlation_factor is None:
        return scores
    # Some of the correlated normals alone have their part of the correlation matrix, which needs its own factor.
    correlated = inputs.correlated_coordinates()
    own = np.isin(index, correlated)
    rows = inputs.correlation_factor[np.searchsorted(correlated, index[own])]
    factor = jnp.linalg.cholesky(jnp.matmul(rows, rows.T, precision="highest"))
    return scores.at[:, index[own]].set(jnp.matmul(u[:, own], factor.T, precision="highest"))


def _checked_labels(inputs: Inputs, names: Any) -> list[str]:
    if (
        isinstance(names, str)
        or not isinstance(names, Sequence)
        or not all(isinstance(n, str) for n in names)
    ):
        raise TypeError(f'names must be a list such as ["H", "T"], not {names!r}.')
    labels = list(names)
    if len(labels) not in (2, 3) or len(set(labels)) < len(labels):
        raise ValueError(f"A contour needs two or three different names, not {labels}.")
    for label in labels:
        name = name_of(label, inputs.variables)
        if name in inputs.variables and not _is_continuous_marginal(inputs, name):
            raise ValueError(
                f"A contour needs continuous variables with a distribution of their own, but {name!r} is discrete, "
                "a constant, a field, a vector that depends on others, or follows from others without scatter."
            )
        if label not in inputs.labels:
            raise ValueError(f"No contour of {label!r}. {unknown_name_message(label, inputs.labels)}")
        for parent in (one for one in _random_parents(inputs, name) if one not in labels):
            raise ValueError(
                f"{name!r} depends on {parent!r}, so without that its distribution has no closed form. "
                f"Name {parent!r} too, or make it a constant."
            )
    return labels


def _is_continuous_marginal(inputs: Inputs, name: str) -> bool:
    variable = inputs.variables[name]
    if isinstance(variable, Dependent):
        return variable.standard_shape == () and not variable.is_discrete
    return isinstance(variable, Marginal) and not isinstance(variable, Discrete)


def _random_parents(inputs: Inputs, name: str) -> list[str]:
    """The labels of the random variables that a variable's distribution reads, also through plain functions of them."""
    variable = inputs.variables[name]
    if not isinstance(variable, Dependent):
        return []
    earlier = inputs.names[: inputs.names.index(name)]
    point = placeholders({one: inputs.variables[one].shape for one in earlier})
    jaxpr = jax.make_jaxpr(lambda x: given_earlier(name, variable, x))(point).jaxpr
    parents = []
    for position, one in enumerate(earlier):
        if any(jaxprs.dependent_outputs(jaxpr, [position])):
            parents += element_labels(one, inputs.variables[one]) or _random_parents(inputs, one)
    return parents
