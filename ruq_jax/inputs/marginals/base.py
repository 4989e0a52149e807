"""The base of all marginal distributions."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.compilation.stages import stage
from ruq_jax.gaps import require_no_gaps
from ruq_jax.inputs.variable import Variable
from ruq_jax.tree import as_floats, as_leaf, is_traced, require, require_positive
from ruq_kernels.special import ndtr, ndtri_from_tails

Parameters = dict[str, Array]

# A standard normal value that stands for infinity. It is so far out because ``Maximum`` with a small n takes a
# high root of its parent's tail.
STANDARD_LIMIT = 1e3


class Marginal(Variable):
    """The distribution of one variable, or of independent ones if the parameters are arrays.

    The leaves are the parameters as the user gave them, so that a gradient is taken with respect to those.
    They are in ``parameters``, and are attributes too, except that ``shape`` is the shape of the value.
    A family defines ``_forward`` (u → x) and ``_inverse`` on its native parameters, and ``_from_moments``
    if it can be given by mean and standard deviation.
    """

    static_fields: ClassVar[tuple[str, ...]] = ("_by_moments",)
    _optional: ClassVar[tuple[str, ...]] = ()
    parameters: Parameters
    _by_moments: bool

    def __getattr__(self, name: str) -> Array:
        parameters = vars(self).get("parameters", {})
        if name not in parameters:
            raise AttributeError(f"This {type(self).__name__} has {', '.join(parameters)}, but no {name!r}.")
        return parameters[name]

    def __repr__(self) -> str:
        listing = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({listing})"

    def _store(self, by_moments: bool, positive: tuple[str, ...] = (), **parameters: Any) -> Self:
        """Check and keep the parameters. ``positive`` names those that must be positive."""
        family = type(self).__name__
        self._by_moments = by_moments
        self.parameters = {
            name: as_leaf(value, f"{family}'s {name}")
            for name, value in parameters.items()
            if not (value is None and name in self._optional)
        }
        for name in positive:
            require_positive(self.parameters[name], f"{family}'s {name}")
        try:
            _ = self.shape
        except ValueError:
            raise ValueError(
                f"{family}'s parameters must broadcast together, but have shapes {self._shapes()}."
            ) from None
        if "low" in self.parameters and "high" in self.parameters:
            require(
                np.less, self.low, self.high, message=f"{family} needs low < high, but has {{}} and {{}}."
            )
        return self

    def _store_moments(
        self, mean: Any, std: Any, cov: Any, positive: tuple[str, ...] = (), **others: Any
    ) -> None:
        """Keep the mean and either the standard deviation or the coefficient of variation."""
        family = type(self).__name__
        if (std is None) == (cov is None):
            raise TypeError(f"{family} needs exactly one of std= and cov= beside mean=.")
        spread = {"std": std} if cov is None else {"cov": cov}
        self._store(True, (*spread, *positive), mean=mean, **spread, **others)
        if cov is not None:
            require(lambda m: m != 0, self.mean, message=f"{family} with a mean of 0 needs std=, not cov=.")
        self._check_mean_within_bounds()

    def _check_mean_within_bounds(self) -> None:
        for bound, holds, side in (("low", np.greater, "above"), ("high", np.less, "below")):
            if bound in self.parameters:
                message = f"{type(self).__name__}'s mean must lie {side} {bound}, but they are {{}} and {{}}."
                require(holds, self.mean, self.parameters[bound], message=message)

    def _given_std(self) -> Any:
        """The standard deviation of a marginal given by moments."""
        return self.std if "std" in self.parameters else self.cov * abs(self.mean)

    @classmethod
    def _native(cls, positive: tuple[str, ...] = (), **parameters: Any) -> Self:
        """An instance from native parameters, for the named constructors."""
        return object.__new__(cls)._store(False, positive, **parameters)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes that broadcast to the shape of the value, by name."""
        return {name: jnp.shape(value) for name, value in self.parameters.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*self._shapes().values())

    def prepared(self) -> Self:
        parameters = {name: jnp.asarray(value, float) for name, value in self.parameters.items()}
        if self._by_moments:
            if "cov" in parameters:
                parameters["std"] = parameters.pop("cov") * jnp.abs(parameters["mean"])
            parameters = self._native_parameters(parameters)
        return self.replace(parameters=parameters, _by_moments=False)

    def _native_parameters(self, parameters: Parameters) -> Parameters:
        return self._from_moments(**parameters)

    def to_physical(self, u: ArrayLike) -> Array:
        """x = F⁻¹(Φ(u)), accurate in both tails.

        Args:
            u: Standard normal values, which broadcast against the parameters.

        Example:
            >>> float(ruq.Normal(mean=300, std=30).to_physical(-2.0))
            240.0
        """
        return self._forward(as_floats(u, "u"), **self.prepared().parameters)

    def to_standard(self, x: ArrayLike) -> Array:
        """u = Φ⁻¹(F(x)), accurate in both tails, and infinite outside the support.

        For a ``Discrete`` variable it is the median of the standard normals that give ``x``.

        Args:
            x: Values of the variable, which broadcast against the parameters.

        Example:
            >>> float(ruq.Normal(mean=300, std=30).to_standard(240.0))
            -2.0
        """
        return self._inverse(as_floats(x, "x"), **self.prepared().parameters)

    def cdf(self, x: ArrayLike) -> Array:
        """The distribution function, P(X ≤ x).

        A probability near 1 has few digits of its complement. That is Φ(-u), with u = ``to_standard(x)``.

        Args:
            x: Values of the variable, which broadcast against the parameters.

        Example:
            >>> print(f"{ruq.Normal(mean=300, std=30).cdf(240.0):.4f}")
            0.0228
        """
        return _cdf(self, as_floats(x, "x"))

    def quantile(self, probability: ArrayLike) -> Array:
        """The smallest value x with P(X ≤ x) ≥ ``probability``.

        Args:
            probability: Values strictly between 0 and 1, which broadcast against the parameters.

        Example:
            >>> print(f"{ruq.Normal(mean=300, std=30).quantile(0.05):.1f}")
            250.7
        """
        below = checked_probability(probability)
        # A known probability is still in float64 here, so its complement keeps its digits in float32 too.
        return _quantile(self, below, 1 - below)

    _from_moments: Any
    _forward: Any
    _inverse: Any


def checked_probability(probability: ArrayLike) -> Array:
    """The argument of ``quantile`` as a leaf."""
    leaf = as_leaf(probability, "A quantile's probability")
    message = "A quantile's probability must lie strictly between 0 and 1, but is {}."
    require(lambda p: (p > 0) & (p < 1), leaf, message=message)
    return leaf


def finite_bound(value: Any, unbounded: float) -> Any:
    """The bound, or None if it is infinite throughout."""
    require_no_gaps(value, "A marginal's bound")
    is_infinite = not is_traced(value) and np.all(np.asarray(value) == unbounded)
    return None if is_infinite else value


@stage
def _cdf(marginal: Marginal, x: Array) -> Array:
    x = jnp.broadcast_to(x, np.broadcast_shapes(x.shape, marginal.shape))
    return ndtr(clipped_standard(marginal.prepared(), x))


@stage
def _quantile(marginal: Marginal, below: Array, above: Array) -> Array:
    u = ndtri_from_tails(below, above)
    return marginal.to_physical(jnp.broadcast_to(u, np.broadcast_shapes(u.shape, marginal.shape)))


@jax.custom_jvp
def clipped_standard(marginal: Marginal, x: Array) -> Array:
    """``to_standard`` of a prepared marginal, clipped to ±``STANDARD_LIMIT``. ``x`` has the result's shape.

    Outside the support its derivatives are zero, where those of ``to_standard`` are NaN.
    """
    u = marginal.to_standard(jnp.where(jnp.isinf(x), 0, x))
    return jnp.clip(jnp.where(jnp.isinf(x), x, u), -STANDARD_LIMIT, STANDARD_LIMIT)


@clipped_standard.defjvp
def _clipped_standard_jvp(primals: tuple[Marginal, Array], tangents: Any) -> tuple[Array, Array]:
    marginal, x = primals
    u = clipped_standard(marginal, x)
    is_clipped = jnp.abs(u) >= STANDARD_LIMIT
    # Discarding a NaN afterwards would not keep it out of a gradient, so differentiate at the median instead.
    median = jax.lax.stop_gradient(marginal).to_physical(jnp.zeros(marginal.shape))
    safe_x = jnp.where(is_clipped, median, x)
    _, change = jax.jvp(type(marginal).to_standard, (marginal, safe_x), tangents)
    return u, jnp.where(is_clipped, 0, change)


class BoundedBelow(Marginal):
    """A family on the positive numbers, which ``low=`` shifts to start elsewhere.

    Its ``_forward``, ``_inverse`` and ``_from_moments`` see the excess over ``low``.
    """

    _optional = ("low",)

    def __init__(
        self,
        *,
        mean: ArrayLike,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        low: ArrayLike | None = None,
    ) -> None:
        self._store_moments(mean, std, cov, ("mean",) if low is None else (), low=low)

    def _native_parameters(self, parameters: Parameters) -> Parameters:
        if "low" not in parameters:
            return self._from_moments(**parameters)
        low = parameters.pop("low")
        return self._from_moments(**parameters | {"mean": parameters["mean"] - low}) | {"low": low}

    def to_physical(self, u: ArrayLike) -> Array:
        parameters = dict(self.prepared().parameters)
        return parameters.pop("low", 0) + self._forward(as_floats(u, "u"), **parameters)

    def to_standard(self, x: ArrayLike) -> Array:
        parameters = dict(self.prepared().parameters)
        excess = as_floats(x, "x") - parameters.pop("low", 0)
        return self._inverse(jnp.maximum(excess, 0), **parameters)
