"""The families that a characteristic value and a coefficient of variation, or test results, determine."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.gaps import NAN_ADVICE, as_masked, has_gaps
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.predictive import Predictive
from ruq_jax.tree import as_leaf, is_traced, require, require_positive

_MIN_DATA = 3  # More values than parameters.


class TwoParameterFamily(Marginal):
    """A family with two parameters that contains every positive multiple of its members.

    A family defines ``_maximum_likelihood``, from data ``(..., n)`` to its native parameters, and
    ``_predictive_scores`` as ``predictive.Scores``. A positive family takes logarithms for those.
    """

    _is_positive: ClassVar[bool] = False
    _maximum_likelihood: Any
    _predictive_scores: Any

    @classmethod
    def from_quantile(cls, *, value: ArrayLike, probability: ArrayLike, cov: ArrayLike) -> Self:
        """From a characteristic value and a coefficient of variation. The result has ``mean`` and ``cov``.

        At a fixed ``cov`` every quantile is proportional to the mean. So mean = value / q, where q is the
        quantile of the member with a mean of 1. A negative value gives a negative mean in the same way.

        Args:
            value: The characteristic value.
            probability: The probability of not exceeding it, such as 0.05 for a strength or 0.98 for a load.
            cov: The coefficient of variation, std / |mean|.

        Example:
            >>> strength = ruq.Normal.from_quantile(value=30, probability=0.05, cov=0.15)
            >>> print(f"{strength.mean:.2f}")
            39.83
        """
        label = f"{cls.__name__}.from_quantile"
        value = as_leaf(value, f"{label}'s value")
        probability = as_leaf(probability, f"{label}'s probability")
        cov = as_leaf(cov, f"{label}'s cov")
        _check_broadcast(label, value=value, probability=probability, cov=cov)
        if cls._is_positive:
            require_positive(value, f"{label}'s value")
        require(lambda v: v != 0, value, message=f"{label} cannot find a mean from a value of 0 and a cov.")

        sign = 1.0 - 2.0 * (value < 0).astype(value.dtype)
        ratio = sign * cls._with_moments(sign, cov).quantile(probability)
        message = (
            f"{label}: with a cov of {{1}}, the quantile at the probability {{2}} is zero or has the opposite "
            "sign to the mean. Lower cov, or choose a family that stays positive, such as LogNormal."
        )
        require(lambda ratio, *_: ratio > 0, ratio, cov, probability, message=message)
        return cls._with_moments(value / jnp.where(ratio > 0, ratio, jnp.nan), cov)

    @classmethod
    def _with_moments(cls, mean: ArrayLike, cov: ArrayLike) -> Self:
        marginal = object.__new__(cls)
        marginal._store_moments(mean, None, cov)
        return marginal

    @classmethod
    def fit(cls, data: ArrayLike | Sequence[float], *, predictive: bool = False) -> Marginal:
        """The distribution of independent test results.

        The default is the maximum-likelihood fit, with the family's native parameters. It takes them as known, which
        is on the unsafe side for few results. The predictive distribution averages over their uncertainty, and has
        heavier tails. For ``Normal`` it is Student's t with n - 1 degrees of freedom and the scale s √(1 + 1 / n), as
        in Annex D of EN 1990. ``ruq_kernels.predictive`` has the other formulas.

        Args:
            data: At least three results along the last axis. Further axes make a vector variable.
                Entries that are masked, or pandas' NA, are left out.
            predictive: Whether to include the uncertainty of the parameters, of which nothing else is known.

        Example:
            >>> cores = [31.2, 36.5, 28.9, 34.1, 38.4]
            >>> print(f"{ruq.LogNormal.fit(cores).quantile(0.05):.1f}")
            28.4
            >>> print(f"{ruq.LogNormal.fit(cores, predictive=True).quantile(0.05):.1f}")
            25.7
        """
        label = f"{cls.__name__}.fit"
        if not isinstance(predictive, bool | np.bool_):
            raise TypeError(f"{label}'s predictive must be True or False, not {predictive!r}.")
        if has_gaps(data):
            return cls._fit_with_gaps(np.ma.atleast_1d(as_masked(data)), predictive)
        data = as_leaf(data, f"The data of {label}", advice=NAN_ADVICE)
        count = data.shape[-1] if data.ndim else 1
        if count < _MIN_DATA:
            where = f" along the last axis of the shape {data.shape}" if data.ndim > 1 else ""
            raise ValueError(f"{label} needs at least {_MIN_DATA} values, but has {count}{where}.")
        if not is_traced(data):
            _check_data(label, np.asarray(data), cls._is_positive)
        if predictive:
            return Predictive.of(
                cls.__name__, cls._predictive_scores, jnp.asarray(data, float), cls._is_positive
            )
        return cls._native(**cls._maximum_likelihood(jnp.asarray(data, float)))

    @classmethod
    def _fit_with_gaps(cls, data: np.ma.MaskedArray, predictive: bool) -> Marginal:
        """Each element of a vector is fitted alone, since each may have another number of results."""
        fits = [cls.fit(row.compressed(), predictive=predictive) for row in data.reshape(-1, data.shape[-1])]
        return jax.tree.map(lambda *rows: np.reshape(rows, data.shape[:-1] + np.shape(rows[0])), *fits)


def _check_broadcast(label: str, **arguments: Array) -> None:
    shapes = {name: argument.shape for name, argument in arguments.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"{label}'s arguments must broadcast together, but have shapes {shapes}.") from None


def _check_data(label: str, data: np.ndarray, must_be_positive: bool) -> None:
    if must_be_positive and np.any(data <= 0):
        raise ValueError(f"{label} needs positive data, but the smallest value is {data.min():g}.")
    rounding = 16 * float(jnp.finfo(jnp.result_type(float)).eps) * np.max(np.abs(data), axis=-1)
    if np.any(np.ptp(data, axis=-1) <= rounding):
        raise ValueError(f"{label} needs data that vary, but the values are all equal, up to rounding.")
