"""The largest and the smallest of n independent values of one marginal."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.marginals.derived import Derived, continuous_marginal
from ruq_jax.tree import as_floats
from ruq_kernels.extremes import gumbel_quantile, gumbel_standard_normal


class _Extreme(Derived):
    """The largest (``_sign`` 1) or smallest (-1) of n independent values.

    In the reduced Gumbel variate y = -ln(-ln F), raising F to the power n subtracts ln n. Unlike F itself, y
    neither rounds to one nor underflows.
    """

    _sign: ClassVar[int]

    def __init__(self, marginal: Any, *, n: ArrayLike) -> None:
        self.parent = continuous_marginal(marginal, type(self).__name__)
        self._store(False, ("n",), n=n)

    def _shifted(self, standard: Array, direction: int) -> Array:
        """The parent's standard normal from this marginal's (``direction`` 1), or the reverse (-1)."""
        shift = direction * jnp.log(jnp.asarray(self.n, float))
        return self._sign * gumbel_standard_normal(gumbel_quantile(self._sign * standard) + shift)

    def to_physical(self, u: ArrayLike) -> Array:
        return self.parent.to_physical(self._shifted(as_floats(u, "u"), 1))

    def to_standard(self, x: ArrayLike) -> Array:
        return self._shifted(self.parent.to_standard(x), -1)


class Maximum(_Extreme):
    """The largest of n independent values: F(x) = G(x)ⁿ.

    Args:
        marginal: The continuous distribution G of one value. It becomes the attribute ``parent``.
        n: Any positive number. A fraction shortens the reference period: 1 / 50 gives the annual maximum
            from the 50-year maximum.

    Example:
        >>> in_50_years = ruq.Maximum(ruq.Gumbel.from_location_scale(location=20, scale=2), n=50)
        >>> print(f"{in_50_years.quantile(0.5):.2f}")
        28.56
    """

    _sign = 1


class Minimum(_Extreme):
    """The smallest of n independent values, such as the weakest link of a chain: F(x) = 1 - (1 - G(x))ⁿ.

    Args:
        marginal: The continuous distribution G of one value. It becomes the attribute ``parent``.
        n: Any positive number.

    Example:
        >>> ruq.Minimum(ruq.Normal(mean=300, std=30), n=12)
        Minimum(Normal(mean=300.0, std=30.0), n=12.0)
    """

    _sign = -1
