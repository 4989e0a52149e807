"""Random fields: one marginal at many places, tied by a correlated Gaussian field."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.variable import Variable
from ruq_jax.tree import as_floats, as_leaf, is_traced, require, require_count, require_positive
from ruq_kernels.linalg import matmul

# Matérn correlations are these polynomials in r = √(2ν) · distance / length, times exp(-r).
_MATERN = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1 / 3, 1.0, 1.0)}


class RandomField(Variable):
    """A random vector with one value for each place, X = F⁻¹(Φ(Z)), for a standard Gaussian field Z.

    Z = A u, where A has shape ``(n, dim)`` and A Aᵀ is the correlation matrix, or its best approximation with
    ``terms`` columns. The correlation is a Matérn function of r, the distance over ``length``.

    Args:
        marginal: The distribution F at each place. Its parameters may vary from place to place.
        places: Coordinates of shape ``(n,)`` or ``(n, axes)``.
        length: The correlation length, as one number or one for each axis.
        smoothness: The Matérn ν: 0.5 for exp(-r), 1.5, 2.5, or ``math.inf`` for exp(-r² / 2).
        terms: The number of Karhunen-Loève terms; the expansion is rescaled so that every place keeps its
            marginal. By default the field is exact, by Cholesky, and takes n standard normals.

    Example:
        >>> field = ruq.RandomField(ruq.LogNormal(mean=30, std=6), places=range(50), length=10, terms=8)
        >>> field.shape, field.dim
        ((50,), 8)
    """

    static_fields = ("smoothness", "terms", "_origin")

    def __init__(
        self,
        marginal: Marginal,
        *,
        places: ArrayLike,
        length: ArrayLike,
        smoothness: float = 0.5,
        terms: int | None = None,
    ) -> None:
        given = as_leaf(places, "A field's places")
        self.length = as_leaf(length, "A field's length")
        require_positive(self.length, "A field's length")
        if given.ndim not in (1, 2) or given.size == 0:
            raise ValueError(f"A field's places must have shape (n,) or (n, axes), not {given.shape}.")
        if self.length.shape not in ((), given.shape[1:]):
            raise ValueError("A field's length must be one number, or one for each axis of its places.")
        if smoothness not in (*_MATERN, math.inf):
            raise ValueError(
                f"A field's smoothness must be 0.5, 1.5, 2.5 or math.inf, not {smoothness!r}. "
                "For any other correlation use RandomField.from_correlation."
            )
        # Map coordinates are large and their differences small, so subtract before any rounding to float32.
        self._offsets = (given - given[:1]).reshape(len(given), -1)
        self._origin = None if is_traced(given) else tuple(np.ravel(given[0]).tolist())
        self.smoothness: float | None = smoothness
        self.matrix: Array | None = None
        self._store(marginal, terms)

    @classmethod
    def from_correlation(cls, marginal: Marginal, matrix: ArrayLike, *, terms: int | None = None) -> Self:
        """A field with any correlation.

        Args:
            marginal: The distribution at each place.
            matrix: The correlation matrix ``(n, n)`` of the Gaussian field.
            terms: The number of Karhunen-Loève terms. By default the field is exact.

        Example:
            >>> ruq.RandomField.from_correlation(ruq.Normal(mean=30, std=6), [[1, 0.5], [0.5, 1]])
            RandomField(Normal(mean=30.0, std=6.0), 2 places, 2 terms)
        """
        given = as_leaf(matrix, "A field's correlation matrix")
        if given.ndim != 2 or given.shape[0] != given.shape[1] or given.size == 0:
            raise ValueError(f"A field's correlation matrix must be square, but has shape {given.shape}.")
        require(
            lambda m: np.allclose(m, m.T, atol=1e-6) and np.allclose(np.diagonal(m), 1),
            given,
            message="A field's correlation matrix must be symmetric, with ones on its diagonal.",
        )
        require(
            lambda m: np.linalg.eigvalsh(m)[0] > -4 * len(m) * jnp.finfo(float).eps,
            given,
            message="A field's correlation matrix must be positive semi-definite, and this one is not.",
        )
        field = object.__new__(cls)
        vars(field).update(_offsets=None, _origin=None, length=None, smoothness=None, matrix=given)
        field._store(marginal, terms)
        return field

    def _store(self, marginal: Any, terms: int | None) -> None:
        (size,) = self.shape
        if not isinstance(marginal, Marginal):
            raise TypeError(
                f"A field needs a marginal first, such as Normal(mean=0, std=1), not {marginal!r}."
            )
        if marginal.shape not in ((), (size,)):
            raise ValueError(
                f"A field's marginal must have single parameters or one for each of the {size} places, "
                f"but has shape {marginal.shape}."
            )
        if terms is not None:
            require_count(terms, "A field's terms")
            if terms > size:
                raise ValueError(f"A field of {size} places has at most {size} terms, not {terms}.")
        self.marginal = marginal
        self.terms = terms
        self._factor: Array | None = None

    def __repr__(self) -> str:
        return f"RandomField({self.marginal!r}, {self.shape[0]} places, {self.dim} terms)"

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self._offsets if self.matrix is None else self.matrix)[:1]

    @property
    def standard_shape(self) -> tuple[int, ...]:
        return self.shape if self.terms is None else (self.terms,)

    @property
    def may_have_gaps(self) -> bool:
        return self.marginal.may_have_gaps

    @property
    def places(self) -> np.ndarray | None:
        """The coordinates ``(n, axes)``, or None if the field was made from a correlation matrix."""
        if self._origin is None or is_traced(self._offsets):
            return None
        return np.asarray(self._offsets, np.float64) + self._origin

    @property
    def explained_variance(self) -> Array:
        """The share of the Gaussian field's variance that the terms hold at each place, before rescaling."""
        if self.terms is None:
            return jnp.ones(self.shape)
        return jnp.sum(_leading_modes(self._correlation(), self.terms) ** 2, axis=1)

    def _correlation(self) -> Array:
        if self.matrix is not None:
            return jnp.asarray(self.matrix, float)
        scaled = jnp.asarray(self._offsets) / jnp.reshape(self.length, (1, -1))
        gaps = scaled[:, None] - scaled[None]
        squared = jnp.sum(gaps**2, axis=-1)
        return matern(squared, self.smoothness)

    def left_out_variance(self, slopes: Array) -> Array:
        """The variance of aᵀ Z that the terms leave out, for each row a of ``slopes (k, n)``."""
        correlation = self._correlation()
        kept = matmul(slopes, _leading_modes(correlation, self.terms or self.shape[0]))
        return jnp.sum(matmul(slopes, correlation) * slopes, axis=1) - jnp.sum(kept**2, axis=1)

    def structure(self) -> Self:
        """All that the factor depends on."""
        return self.replace(marginal=None, _origin=None, _factor=None)

    @property
    def is_factored(self) -> bool:
        return self._factor is not None

    def with_factor(self, factor: Any) -> Self:
        return self.replace(_factor=factor)

    def factor(self) -> Array:
        """A."""
        if self._factor is not None:
            return self._factor
        correlation = self._correlation()
        factor = _cholesky(correlation) if self.terms is None else _leading_modes(correlation, self.terms)
        variance = jnp.sum(factor**2, axis=1, keepdims=True)
        return factor / jnp.sqrt(jnp.where(variance > 0, variance, 1))

    def prepared(self) -> Self:
        return self.replace(marginal=self.marginal.prepared(), _factor=self.factor())

    def to_physical(self, u: ArrayLike) -> Array:
        """The field's values ``(..., n)`` at standard normals ``(..., dim)``.

        Args:
            u: The standard normals.

        Example:
            >>> field = ruq.RandomField(ruq.Normal(mean=30, std=6), places=[0, 5], length=10)
            >>> jax.jit(field.to_physical)(jnp.zeros(2)).tolist()
            [30.0, 30.0]
        """
        field = self if self.is_factored else self.prepared()
        gaussian = jnp.matmul(as_floats(u, "u"), field.factor().T, precision="highest")
        return field.marginal.to_physical(gaussian)

    def to_standard(self, x: ArrayLike) -> Array:
        """The standard normals behind these values; for a truncated field, by least squares.

        Args:
            x: The field's values, of shape ``(..., n)``.

        Example:
            >>> field = ruq.RandomField(ruq.Normal(mean=30, std=6), places=[0, 5], length=10)
            >>> jax.jit(field.to_standard)(jnp.full(2, 30.0)).tolist()
            [0.0, 0.0]
        """
        field = self.prepared()
        assert field._factor is not None
        gaussian = field.marginal.to_standard(x)
        columns = gaussian.reshape(-1, self.shape[0]).T
        if self.terms is None:
            u = jax.scipy.linalg.solve_triangular(field._factor, columns, lower=True)
        else:
            u = matmul(jnp.linalg.pinv(field._factor), columns)
        return u.T.reshape(*gaussian.shape[:-1], self.dim)


def matern(squared: Any, smoothness: float | None, library: Any = jnp) -> Any:
    """The correlation at these squared distances, in units of the correlation length."""
    if smoothness not in _MATERN:
        return library.exp(-squared / 2)
    r = library.where(squared > 0, library.sqrt(2 * smoothness * library.where(squared > 0, squared, 1)), 0)
    return library.polyval(library.array(_MATERN[smoothness]), r) * library.exp(-r)


def _cholesky(correlation: Array) -> Array:
    """The factor, with the least nugget that keeps it clear of rounding.

    Smooth fields are singular to rounding and need one. A nugget that is safe for every field would be too large
    in float32: precise measurements leave little variance, and a rare failure feels any addition to it.
    """

    def factor(matrix: Array, nugget: Array) -> Array:
        return jnp.linalg.cholesky(matrix + nugget * jnp.eye(len(matrix)))

    def too_small(nugget: Array) -> Array:
        # Without rounding no squared pivot would lie below the nugget.
        pivots = jnp.diagonal(factor(jax.lax.stop_gradient(correlation), nugget))
        return ~jnp.all(pivots**2 >= nugget / 2) & (nugget < 1)

    least = jnp.asarray(jnp.finfo(correlation.dtype).eps)
    # The factor of two is a margin, since the compiler may round the last factorisation differently.
    return factor(correlation, 2 * jax.lax.while_loop(too_small, lambda nugget: 2 * nugget, least))


def _leading_modes(correlation: Array, terms: int) -> Array:
    """The leading eigenvectors times the roots of their eigenvalues, with a finite first derivative.

    Symmetric grids have equal eigenvalues, at which the derivative of ``eigh`` is NaN. Rotating such a pair
    leaves the field's distribution unchanged, so within it the derivative of the symmetric square root is used.
    """
    frozen = jax.lax.stop_gradient(correlation)
    values, vectors = (part[..., ::-1] for part in jnp.linalg.eigh(frozen))
    rounding = jnp.finfo(values.dtype).eps * values[0]
    values = jnp.maximum(values, rounding)
    # The signs of eigenvectors are arbitrary; fixing them keeps a realisation continuous in the parameters.
    reference = jnp.exp(-jnp.linspace(0, 3, len(values)))[None]
    vectors = vectors * jnp.where(matmul(reference, vectors) < 0, -1, 1)
    roots = jnp.sqrt(values)
    gaps = values[None, :terms] - values[:, None]
    distinct = jnp.abs(gaps) > 100 * rounding
    rates = jnp.where(
        distinct,
        roots[None, :terms] / jnp.where(distinct, gaps, 1),
        1 / (roots[None, :terms] + roots[:, None]),
    )
    change = matmul(vectors.T, matmul(correlation - frozen, vectors[:, :terms]))
    return vectors[:, :terms] * roots[None, :terms] + matmul(vectors, rates * change)
