"""What an adaptive method asks of a family of sampling densities."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from ruq_jax.densities.defensive import Shares
from ruq_kernels import resampling
from ruq_kernels.mixture import Mixture


class Purpose(NamedTuple):
    """What a method tells a family about the fit that it wants. All fields are static.

    Attributes:
        support: About how many of the points have any weight.
        shares: Those of a safeguarded density's defensive and exploring components.
        follows_shape: Whether spare components should follow the shape of the modes.
    """

    support: int
    shares: Shares = Shares(defensive=0.3, exploring=0.1)
    follows_shape: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family:
    """Frozen settings of a kind of density in standard normal space. A density is a pytree of fixed shapes.

    ``safeguarded`` regularises the fit and blends it with wider densities, which keeps the importance weights
    bounded and the levels moving. Without it the density is the plain maximum-likelihood fit of the papers.
    """

    safeguarded: bool = True

    @property
    def covers_space(self) -> bool:
        """Whether every point can be drawn, without which importance sampling is biased."""
        return True

    def prior(self, dim: int) -> Any:
        """The standard normal density, in the shapes that ``fit`` returns."""
        raise NotImplementedError

    def sample(self, key: Array, density: Any, count: int) -> Array:
        """Independent points ``(dim, count)``."""
        raise NotImplementedError

    def log_ratio(self, density: Any, points: Array) -> Array:
        """ln(φ / q) at each column."""
        raise NotImplementedError

    def fit(self, key: Array, previous: Any, points: Array, log_weights: Array, purpose: Purpose) -> Any:
        """The density q that maximises Σᵢ wᵢ ln q(uᵢ) for ``points (dim, n)``, with any safeguards added."""
        raise NotImplementedError

    def component_count(self, density: Any) -> Array:
        """How many fitted components have any weight."""
        raise NotImplementedError

    def as_mixture(self, density: Any) -> Mixture | None:
        """The density as a Gaussian mixture, if it is one."""
        return None


def require_family(value: Any, label: str) -> None:
    if not isinstance(value, Family):
        raise TypeError(
            f"{label} must be ruq.Gaussian(), ruq.GaussianMixture() or ruq.VonMisesFisherMixture(), "
            f"with the brackets, not {value!r}."
        )


def condensed(key: Array, points: Array, log_weights: Array, count: int) -> tuple[Array, Array]:
    """At most ``count`` distinct weighted points that stand for the sample, so that a fit costs less."""
    if count >= log_weights.size:
        return points, log_weights
    index, thinned = resampling.thin(key, log_weights, count)
    return points[:, index], thinned
