"""The Nataf model: correlations by pair of names, as the Cholesky factor of a Gaussian correlation matrix.

The steps are those of J. Song's lecture notes on simulation ("Generate random numbers from Nataf
distribution"): find the Gaussian correlation matrix R₀ = L Lᵀ, set z = L u, and map each zᵢ to its marginal.

An entry ρ₀ of R₀ depends on the marginals if a Pearson correlation is given; see ``mehler``. Ranks do not
depend on continuous marginals, so ρ₀ = 2 sin(π ρ / 6) for Spearman's ρ, and ρ₀ = sin(π τ / 2) for Kendall's τ.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.inputs import mehler
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.inputs.variable import Variable, name_of, unknown_name_message
from ruq_jax.tree import Node, as_leaf, is_traced

_GAUSSIAN_FROM_RANK = {
    "spearman": lambda rho: 2 * jnp.sin(jnp.pi / 6 * rho),
    "kendall": lambda tau: jnp.sin(jnp.pi / 2 * tau),
}


def check_correlation_type(kind: Any) -> None:
    """Refuse a ``correlation_type`` that is unknown."""
    if kind not in ("pearson", *_GAUSSIAN_FROM_RANK):
        raise ValueError(f'correlation_type must be "pearson", "spearman" or "kendall", not {kind!r}.')


def element_labels(name: str, variable: Variable) -> list[str]:
    """The names of a variable's standard normal coordinates."""
    return [f"{name}[{index}]" for index in range(variable.dim)] if variable.standard_shape else [name]


class Correlation(Node):
    """Correlations between elements of marginals, by pair of names. ``kind`` is their ``correlation_type``."""

    static_fields = ("names", "kind", "_pairs")

    def __init__(self, given: Any, variables: Mapping[str, Variable], kind: str) -> None:
        if not isinstance(given, Mapping) or any(not isinstance(p, tuple) or len(p) != 2 for p in given):
            raise TypeError('correlation must map pairs of names to numbers, as in {("R", "F"): 0.2}.')
        self.kind = kind
        self.values = {pair: as_leaf(value, f"The correlation of {pair}") for pair, value in given.items()}
        mentioned = {name_of(label, variables) for pair in given for label in pair}
        for name in mentioned:
            _check_correlatable(name, variables, kind)
        self.names = tuple(name for name in variables if name in mentioned)
        labels = self.labels(variables)
        self._pairs = tuple((pair, *self._locate(pair, variables, labels)) for pair in given)
        _check_distinct([ends for _, *indices in self._pairs for ends in zip(*indices, strict=True)], labels)
        if not is_traced(self.values, [variables[name] for name in self.names]):
            self._check_attainable(variables)

    def __getitem__(self, pair: tuple[str, str]) -> Array:
        return self.values[pair if pair in self.values else (pair[1], pair[0])]

    def describe(self) -> list[str]:
        """A line of words for each entry."""
        lines = []
        for (first, second), value in self.values.items():
            which = f"the elements of {first}" if first == second else f"{first} and {second}"
            number = "matrix" if np.ndim(value) else f"of {float(value):.4g}"
            lines.append(f"{which}: {self.kind.capitalize()} correlation {number}")
        return lines

    def labels(self, variables: Mapping[str, Variable]) -> list[str]:
        """The names of the coordinates that ``factor`` acts on."""
        return [label for name in self.names for label in element_labels(name, variables[name])]

    def _locate(
        self, pair: tuple[str, str], variables: Mapping[str, Variable], labels: list[str]
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The elements that one entry correlates: two, or all of a vector that is paired with itself."""
        value = self.values[pair]
        if pair[0] == pair[1] and pair[0] in variables and variables[pair[0]].dim > 1:
            size = variables[pair[0]].dim
            start = labels.index(f"{pair[0]}[0]")
            _check_matrix(pair[0], value, size)
            rows, columns = np.triu_indices(size, 1)
            return tuple((start + rows).tolist()), tuple((start + columns).tolist())
        for name in pair:
            if name not in labels:
                raise ValueError(f"Cannot correlate {pair}. {unknown_name_message(name, labels)}")
        if jnp.ndim(value):
            raise ValueError(
                f"The correlation of {pair} must be one number, but has shape {jnp.shape(value)}."
            )
        return (labels.index(pair[0]),), (labels.index(pair[1]),)

    def _element_pairs(self, variables: Mapping[str, Variable]) -> tuple[np.ndarray, np.ndarray, Array]:
        """For each pair of elements its two indices into ``labels`` and its correlation, as three vectors."""
        targets = []
        for pair, first, _ in self._pairs:
            value = jnp.asarray(self.values[pair], float)
            upper = value[np.triu_indices(len(value), 1)] if value.ndim else value
            targets.append(jnp.broadcast_to(upper, (len(first),)))
        firsts, seconds = (np.concatenate([entry[side] for entry in self._pairs]) for side in (1, 2))
        return firsts, seconds, jnp.concatenate(targets)

    def _solve(
        self, variables: Mapping[str, Variable], first: Any, second: Any, targets: Array
    ) -> mehler.Solution:
        marginals = tuple(variables[name] for name in self.names)
        if self.kind == "pearson":
            return mehler.solve(marginals, first, second, targets)
        gaussian = jnp.where(jnp.abs(targets) < 1, _GAUSSIAN_FROM_RANK[self.kind](targets), jnp.nan)
        ones = jnp.ones_like(targets)
        # A rank correlation needs no variance.
        has_variance = jnp.ones(sum(marginal.dim for marginal in marginals), bool)
        return mehler.Solution(gaussian, -ones, ones, has_variance)

    def factor(self, variables: Mapping[str, Variable]) -> Array:
        """The lower Cholesky factor of the Gaussian correlation matrix; NaN if there is none."""
        first, second, targets = self._element_pairs(variables)
        gaussian = self._solve(variables, first, second, targets).gaussian
        matrix = jnp.eye(len(self.labels(variables))).at[first, second].set(gaussian)
        return jnp.linalg.cholesky(matrix.at[second, first].set(gaussian))

    def _check_attainable(self, variables: Mapping[str, Variable]) -> None:
        labels = self.labels(variables)
        first, second, targets = self._element_pairs(variables)
        with jax.debug_nans(False):  # A NaN marks a fault, which is explained below.
            solved = self._solve(variables, first, second, targets)
        if is_traced(solved):  # Inside jit even concrete numbers give traced answers.
            return
        gaussian, lowest, highest, has_variance = map(np.asarray, solved)
        for element in np.intersect1d(np.flatnonzero(~has_variance), [first, second]):
            raise ValueError(
                f"Cannot correlate {labels[element]!r}: its variance is zero, or infinite or nearly so, "
                "and a Pearson correlation needs one. Give a rank correlation with correlation_type=, or "
                "make it a function of the variable that it depends on."
            )
        for pair in np.flatnonzero(~(np.abs(gaussian) < 1)):
            raise ValueError(
                f"{labels[first[pair]]!r} and {labels[second[pair]]!r} cannot have a correlation of "
                f"{float(np.asarray(targets)[pair]):g}: their marginals attain only values strictly between "
                f"{lowest[pair]:.4f} and {highest[pair]:.4f}."
            )
        matrix = np.eye(len(labels))
        matrix[first, second] = matrix[second, first] = gaussian
        if np.linalg.eigvalsh(matrix)[0] < 10 * np.finfo(gaussian.dtype).eps:
            raise ValueError(
                f"The correlations among {', '.join(self.names)} contradict each other: their matrix is not "
                "positive definite. Weaken them, and remember that a pair left out has a correlation of 0."
            )


def _check_correlatable(name: str, variables: Mapping[str, Variable], kind: str) -> None:
    if name not in variables:
        raise ValueError(f"Cannot correlate {name!r}. {unknown_name_message(name, variables)}")
    if not isinstance(variables[name], Marginal):
        raise ValueError(
            f"Cannot correlate {name!r}: only marginals can be, not constants, fields or functions."
        )
    if kind != "pearson" and isinstance(variables[name], Discrete):
        raise ValueError(
            f"Cannot give {name!r} a rank correlation: it is discrete, so its ranks are tied. "
            'Use correlation_type="pearson".'
        )


def _check_distinct(pairs: list[tuple[int, ...]], labels: list[str]) -> None:
    seen = set()
    for first, second in pairs:
        if first == second:
            raise ValueError(f"{labels[first]!r} cannot be given a correlation with itself.")
        if frozenset((first, second)) in seen:
            raise ValueError(f"The correlation of {labels[first]!r} and {labels[second]!r} is given twice.")
        seen.add(frozenset((first, second)))


def _check_matrix(name: str, value: Array, size: int) -> None:
    if jnp.shape(value) not in ((), (size, size)):
        raise ValueError(f"The correlation within {name!r} must be one number or a {size} × {size} matrix.")
    concrete_matrix = jnp.ndim(value) and not is_traced(value)
    if concrete_matrix and not (np.allclose(value, value.T) and np.allclose(np.diagonal(value), 1)):
        raise ValueError(f"The correlation matrix of {name!r} must be symmetric, with ones on its diagonal.")
