"""``Density``: the library's sampling densities, with one point a row."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.defensive import Shares
from ruq_jax.densities.fitting import fit_mixture
from ruq_jax.densities.proposal import Blend, Proposal
from ruq_jax.densities.subspace import FULL_RANK
from ruq_jax.densities.unit_normals import UnitNormals
from ruq_jax.tree import Node, require, require_count, require_positive
from ruq_kernels.mixture import log_standard_normal


class Density(Node):
    """A sampling density q in standard normal space. It is a pytree, and comes from ``normals`` or ``fit``.

    Example:
        >>> at_mode = ruq.parts.Density.normals([[3.0, 0.0]])
        >>> density = at_mode.mixed_with(ruq.parts.Density.normals([[0.0, 0.0]], scale=2.0), 0.1)
        >>> density.sample(jax.random.key(0), 100).shape
        (100, 2)
    """

    static_fields = ("_dim",)

    def __init__(self, proposal: Proposal, dim: int) -> None:
        self._proposal = proposal
        self._dim = dim

    @classmethod
    def normals(
        cls, means: ArrayLike, log_weights: ArrayLike | None = None, scale: ArrayLike = 1.0
    ) -> "Density":
        """q = Σₖ πₖ N(μₖ, s² I).

        Args:
            means: The rows μₖ, ``(K, dim)``.
            log_weights: ln πₖ up to a constant, where ``-inf`` leaves a row out. If there are none, or all are
                ``-inf``, the rows count alike.
            scale: s.
        """
        rows = checked_rows(means, "means")
        require_positive(scale, "scale")
        log_weights = _one_each(np.zeros(len(rows)) if log_weights is None else log_weights, rows)
        return cls(_unit_normals(rows, log_weights, jnp.asarray(scale, float)), rows.shape[1])

    @classmethod
    def fit(cls, key: Array, points: ArrayLike, log_weights: ArrayLike, components: int = 8) -> "Density":
        """A Gaussian mixture by weighted EM, with the defensive and exploring components that ``Auto`` adds.

        Beyond 16 variables it lives in the 16 directions in which the points differ most from the prior. If no point
        has any weight, only the exploring components remain.

        Args:
            key: For the seeds of the components.
            points: ``(n, dim)``.
            log_weights: ``(n,)``, the logarithms of the target density over that of the points, up to a constant.
            components: How many to fit.
        """
        rows = checked_rows(points, "points")
        require_count(components, "components")
        return cls(_defensive_fit(key, rows, _one_each(log_weights, rows), components), rows.shape[1])

    def mixed_with(self, other: "Density", share: ArrayLike) -> "Density":
        """(1 - share) q + share · ``other``. No weight then exceeds that under ``other`` by more than 1 / share."""
        if not isinstance(other, Density) or other._dim != self._dim:
            raise ValueError(f"other must be a Density in {self._dim} variables, as this one is.")
        require(
            lambda share: (share >= 0) & (share <= 1), share, message="share must be from 0 to 1, but is {}."
        )
        share = jnp.asarray(share, float)
        return Density(Blend((self._proposal, other._proposal), jnp.stack([1 - share, share])), self._dim)

    def sample(self, key: Array, count: int) -> Array:
        """``count`` independent points, ``(count, dim)``."""
        require_count(count, "count")
        return _independent_rows(key, self._proposal, count)

    def log_density(self, points: ArrayLike) -> Array:
        """ln q at each row of ``points``."""
        rows = checked_rows(points, "points", self._dim)
        return log_standard_normal(rows.T) - self.log_weights(rows)

    def log_weights(self, points: ArrayLike) -> Array:
        """ln(φ / q) at each row of ``points``, for the standard normal density φ."""
        return _log_ratio(self._proposal, checked_rows(points, "points", self._dim))


def proposal_of(density: Any, dim: int) -> Proposal:
    if not isinstance(density, Density) or density._dim != dim:
        raise TypeError(
            f"choose_density must return a ruq.parts.Density in {dim} variables, not {density!r}."
        )
    return density._proposal


def checked_rows(points: Any, label: str, dim: int | None = None) -> Array:
    rows = jnp.asarray(points, float)
    if rows.ndim != 2 or not rows.size or rows.shape[1] != (dim or rows.shape[1]):
        raise ValueError(
            f"{label} must have one point a row, in the shape (n, {dim or 'dim'}), not {rows.shape}."
        )
    require(np.isfinite, rows, message=f"{label} must be finite.")
    return rows


def _one_each(log_weights: Any, rows: Array) -> Array:
    log_weights = jnp.asarray(log_weights, float)
    if log_weights.shape != rows.shape[:1]:
        raise ValueError(
            f"log_weights must have the shape ({len(rows)},), one for each row, not {log_weights.shape}."
        )
    require(lambda values: values < np.inf, log_weights, message="log_weights must not be NaN or +inf.")
    return log_weights


@stage
def _unit_normals(rows: Array, log_weights: Array, scale: Array) -> UnitNormals:
    return UnitNormals(rows.T, jnp.where(jnp.any(log_weights > -jnp.inf), log_weights, 0), scale=scale)


@stage
def _defensive_fit(key: Array, rows: Array, log_weights: Array, components: int) -> Proposal:
    found = fit_mixture(key, rows.T, log_weights, components, min(rows.shape[1], FULL_RANK))
    found = found._replace(components=found.components.flattened(tuning.FINAL_POWER))
    return found.defensive(Shares(tuning.FINAL_DEFENSIVE_SHARE, tuning.FINAL_EXPLORING_SHARE))


@stage
def _independent_rows(key: Array, proposal: Any, count: int) -> Array:
    return proposal.draw(key, jnp.zeros((0, count), jnp.uint32)).points.T


@stage
def _log_ratio(proposal: Any, rows: Array) -> Array:
    return proposal.weigh(rows.T).log_ratio
