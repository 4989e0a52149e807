"""The copulas of a pair of variables, as users give them. Their formulas are in ``ruq_kernels.copulas``."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.tree import Node, as_leaf, require
from ruq_kernels import copulas

# The factors on the normal scores of the first and the second variable. The angles are those of vinecopulib.
_SIGNS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}


class Copula(Node):
    """The dependence of two variables, apart from their marginals.

    The leaves are the parameters as the user gave them, so that a gradient is taken with respect to those. A family's
    own parameter is that of its unrotated form, while τ is that of the pair, after the rotation. The family defines
    ``_is_valid``, ``_from_tau`` and ``_to_tau`` for its unrotated form.

    Attributes:
        parameters: By name, as they were given.
        rotation: In degrees.
    """

    static_fields = ("rotation",)
    _title: ClassVar[str]
    _kernel: ClassVar[Any]
    _own: ClassVar[str] = "theta"
    _valid_range: ClassVar[str]
    _has_negative_tau: ClassVar[bool] = True
    parameters: dict[str, Array]
    rotation: int

    def _store(self, tau: Any, own: Any, rotation: Any, **others: Any) -> None:
        family = type(self).__name__
        if (tau is None) == (own is None):
            raise TypeError(f"{family} needs exactly one of tau= and {self._own}=.")
        if not isinstance(rotation, int | np.integer) or rotation not in _SIGNS:
            raise ValueError(f"{family}'s rotation must be 0, 90, 180 or 270 degrees, not {rotation!r}.")
        self.rotation = int(rotation)
        given = ({self._own: own} if tau is None else {"tau": tau}) | others
        self.parameters = {name: as_leaf(value, f"{family}'s {name}") for name, value in given.items()}
        for name, value in self.parameters.items():
            if jnp.ndim(value):
                raise ValueError(f"{family}'s {name} must be one number, but has shape {jnp.shape(value)}.")
        if tau is None:
            message = f"{family}'s {self._own} must be {self._valid_range}, but is {{}}."
            require(self._is_valid, self.parameters[self._own], message=message)
        else:
            self._check_tau(self.parameters["tau"])

    def _check_tau(self, tau: Array) -> None:
        family = type(self).__name__
        message = f"{family}'s tau must lie strictly between -1 and 1, but is {{}}."
        require(lambda tau: np.abs(tau) < 1, tau, message=message)
        if not self._has_negative_tau:
            others = "90 or 270" if self._tau_sign > 0 else "0 or 180"
            message = f"{family} with rotation={self.rotation} cannot have tau={{}}. That sign needs rotation={others}."
            require(lambda tau: self._tau_sign * tau >= 0, tau, message=message)

    def __repr__(self) -> str:
        listed = self.parameters | ({"rotation": self.rotation} if self.rotation else {})
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in listed.items())})"

    @property
    def signs(self) -> tuple[int, int]:
        """The factors on the two normal scores that undo the rotation."""
        return _SIGNS[self.rotation]

    @property
    def _tau_sign(self) -> int:
        return self.signs[0] * self.signs[1]

    @property
    def tau(self) -> Array:
        """Kendall's rank correlation of the pair."""
        if "tau" in self.parameters:
            return self.parameters["tau"]
        return self._tau_sign * self._to_tau(jnp.asarray(self.parameters[self._own], float))

    def prepared(self) -> Self:
        """The same copula by its own parameter. That is NaN if it is invalid, as a traced one may be."""
        parameters = {name: jnp.asarray(value, float) for name, value in self.parameters.items()}
        if "tau" in parameters:
            tau = self._tau_sign * parameters.pop("tau")
            parameters[self._own] = jnp.where(jnp.abs(tau) < 1, self._from_tau(tau), jnp.nan)
        own = parameters[self._own]
        return self.replace(parameters=parameters | {self._own: jnp.where(self._is_valid(own), own, jnp.nan)})

    def unrotated(self) -> copulas.Family:
        """The formulas of a prepared copula, before its rotation."""
        return self._kernel(**self.parameters)

    def describe(self) -> str:
        """The family and its parameters in words."""
        rotation = f" rotated by {self.rotation}°" if self.rotation else ""
        numbers = [
            f"{name} = {float(value):.4g}" for name, value in sorted(self.prepared().parameters.items())
        ]
        return (
            f"{self._title} copula{rotation} with Kendall's τ = {float(self.tau):.4g} ({', '.join(numbers)})"
        )

    _is_valid: Any
    _from_tau: Any
    _to_tau: Any


class GumbelCopula(Copula):
    """The Gumbel copula, under which large values come together.

        C(u, v) = exp(-((-ln u)^θ + (-ln v)^θ)^(1/θ)),    τ = 1 - 1 / θ

    Args:
        tau: Kendall's rank correlation of the pair. It is negative with a rotation of 90 or 270.
        theta: θ ≥ 1, in place of ``tau``.
        rotation: 90 mirrors the first variable, 270 the second, and 180 both, so that small values come together.

    Example:
        >>> float(ruq.GumbelCopula(theta=2).tau)
        0.5
    """

    _title = "Gumbel"
    _kernel = copulas.Gumbel
    _valid_range = "at least 1"
    _has_negative_tau = False

    def __init__(
        self, *, tau: ArrayLike | None = None, theta: ArrayLike | None = None, rotation: int = 0
    ) -> None:
        self._store(tau, theta, rotation)

    @staticmethod
    def _is_valid(theta: Array) -> Array:
        return theta >= 1

    @staticmethod
    def _from_tau(tau: Array) -> Array:
        return 1 / (1 - tau)

    @staticmethod
    def _to_tau(theta: Array) -> Array:
        return 1 - 1 / theta


class ClaytonCopula(Copula):
    """The Clayton copula, under which small values come together.

        C(u, v) = (u^-θ + v^-θ - 1)^(-1/θ),    τ = θ / (θ + 2)

    Args:
        tau: Kendall's rank correlation of the pair. It is negative with a rotation of 90 or 270.
        theta: θ ≥ 0, in place of ``tau``.
        rotation: 90 mirrors the first variable, 270 the second, and 180 both, so that large values come together.

    Example:
        >>> float(ruq.ClaytonCopula(theta=2, rotation=90).tau)
        -0.5
    """

    _title = "Clayton"
    _kernel = copulas.Clayton
    _valid_range = "at least 0"
    _has_negative_tau = False

    def __init__(
        self, *, tau: ArrayLike | None = None, theta: ArrayLike | None = None, rotation: int = 0
    ) -> None:
        self._store(tau, theta, rotation)

    @staticmethod
    def _is_valid(theta: Array) -> Array:
        return theta >= 0

    @staticmethod
    def _from_tau(tau: Array) -> Array:
        return 2 * tau / (1 - tau)

    @staticmethod
    def _to_tau(theta: Array) -> Array:
        return theta / (theta + 2)


class FrankCopula(Copula):
    """The Frank copula, whose dependence fades in both tails.

        C(u, v) = -ln(1 + (exp(-θ u) - 1) (exp(-θ v) - 1) / (exp(-θ) - 1)) / θ

    Args:
        tau: Kendall's rank correlation of the pair.
        theta: θ, of either sign, in place of ``tau``.
        rotation: 90 mirrors the first variable, 270 the second, and 180 both. Here that at most changes the sign of θ.

    Example:
        >>> print(f"{ruq.FrankCopula(theta=5).tau:.4f}")
        0.4567
    """

    _title = "Frank"
    _kernel = copulas.Frank
    _valid_range = "finite"
    _from_tau = staticmethod(copulas.frank_theta)
    _to_tau = staticmethod(copulas.frank_tau)

    def __init__(
        self, *, tau: ArrayLike | None = None, theta: ArrayLike | None = None, rotation: int = 0
    ) -> None:
        self._store(tau, theta, rotation)

    @staticmethod
    def _is_valid(theta: Array) -> Array:
        return abs(theta) < np.inf


class _Elliptical(Copula):
    """A copula with a correlation parameter ρ = sin(π τ / 2)."""

    _own = "rho"
    _valid_range = "strictly between -1 and 1"

    @staticmethod
    def _is_valid(rho: Array) -> Array:
        return abs(rho) < 1

    @staticmethod
    def _from_tau(tau: Array) -> Array:
        return jnp.sin(jnp.pi / 2 * tau)

    @staticmethod
    def _to_tau(rho: Array) -> Array:
        return 2 / jnp.pi * jnp.arcsin(rho)


class GaussianCopula(_Elliptical):
    """The copula of two normal variables, as ``correlation=`` gives it, for a pair in a tree of other copulas.

    Args:
        tau: Kendall's rank correlation of the pair.
        rho: The correlation of the normal scores, sin(π τ / 2), in place of ``tau``.
        rotation: 90 mirrors the first variable, 270 the second, and 180 both. Here that at most changes the sign of ρ.

    Example:
        >>> print(f"{ruq.GaussianCopula(rho=0.5).tau:.4f}")
        0.3333
    """

    _title = "Gaussian"
    _kernel = copulas.Gaussian

    def __init__(
        self, *, tau: ArrayLike | None = None, rho: ArrayLike | None = None, rotation: int = 0
    ) -> None:
        self._store(tau, rho, rotation)


class StudentTCopula(_Elliptical):
    """The copula of a bivariate t distribution, under which extreme values come together in both tails.

    Args:
        dof: The degrees of freedom, at least 1. Many give the Gaussian copula.
        tau: Kendall's rank correlation of the pair. Even at 0 the variables are dependent.
        rho: The correlation parameter, sin(π τ / 2), in place of ``tau``.
        rotation: 90 mirrors the first variable, 270 the second, and 180 both. Here that at most changes the sign of ρ.

    Example:
        >>> ruq.StudentTCopula(tau=0.5, dof=4)
        StudentTCopula(tau=0.5, dof=4.0)
    """

    _title = "Student-t"
    _kernel = copulas.Student

    def __init__(
        self, *, dof: ArrayLike, tau: ArrayLike | None = None, rho: ArrayLike | None = None, rotation: int = 0
    ) -> None:
        self._store(tau, rho, rotation, dof=dof)
        # With fewer, the quantiles of t overflow float32 at scores that a sampler reaches.
        message = "StudentTCopula's dof must be at least 1, but is {}."
        require(lambda dof: dof >= 1, self.parameters["dof"], message=message)
