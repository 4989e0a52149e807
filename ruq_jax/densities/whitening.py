"""The posterior's frame: coordinates z in which a normal approximation to it is standard normal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax.densities.proposal import Drawn, Proposal
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, squared_norm


def within_basis(basis: Array | None, change: Callable[[Array], Array], columns: Array) -> Array:
    """The columns, with their coordinates along an orthonormal basis changed. None stands for the whole space."""
    if basis is None:
        return change(columns)
    inside = matmul(basis.T, columns)
    return columns + matmul(basis, change(inside) - inside)


class Whitening(NamedTuple):
    """The change of variables u = ``mean`` + ``factor`` z, for columns.

    Attributes:
        mean: ``(r,)``, or None if u = z.
        factor: ``(r, r)``, any square root of the covariance.
        log_volume: ln |det ``factor``|.
        inverse: The inverse of ``factor``. Only ``whiten`` needs it, so results leave it out.
        basis: Orthonormal columns ``(d, r)`` within whose span the change acts, or None if r = d.
    """

    mean: Any
    factor: Any
    log_volume: Any
    inverse: Any = None
    basis: Array | None = None

    @classmethod
    def identity(cls, dim: int) -> "Whitening":
        """u = z, in the shapes of any other whitening."""
        return cls(jnp.zeros(dim), jnp.eye(dim), jnp.zeros(()))

    @classmethod
    def of_normal(cls, mean: Array, covariance: Array, basis: Array | None = None) -> "Whitening":
        normal = mixtures.from_moments(jnp.zeros(1), mean[None], covariance[None])
        factor = normal.factors[0]
        return cls(mean, factor, jnp.sum(jnp.log(jnp.diagonal(factor))), normal.inverse_factors[0], basis)

    @classmethod
    def of_points(cls, points: Array, effective_size: Any) -> "Whitening":
        """That of equally weighted columns. Unless they count for many more than their rows, correlations shrink."""
        dim, count = points.shape
        mean = jnp.mean(points, axis=1)
        centred = points - mean[:, None]
        covariance = matmul(centred, centred.T) / count
        shrinkage = jnp.minimum(dim / jnp.minimum(effective_size, count), 1) ** 2
        return cls.of_normal(
            mean, (1 - shrinkage) * covariance + shrinkage * jnp.diag(jnp.diagonal(covariance))
        )

    def place(self, columns: Array) -> Array:
        """From z to u."""
        return self._within_basis(lambda z: self.mean[:, None] + matmul(self.factor, z), columns)

    def whiten(self, points: Array) -> Array:
        """From u to z."""
        return self._within_basis(lambda u: matmul(self.inverse, u - self.mean[:, None]), points)

    def pull_back(self, gradients: Array) -> Array:
        """From gradients by u to gradients by z."""
        return self._within_basis(lambda slopes: matmul(self.factor.T, slopes), gradients)

    def invertible(self) -> "Whitening":
        return self._replace(inverse=jnp.linalg.inv(self.factor))

    def symmetric(self) -> "Whitening":
        """The same normal, by the one root of its covariance that moves no variable which the data leave alone."""
        axes, spreads, _ = jnp.linalg.svd(self.factor)
        return self._replace(factor=matmul(axes * spreads, axes.T), inverse=matmul(axes / spreads, axes.T))

    def leading(self, dim: int) -> "Whitening":
        """That of the first variables, if it leaves the others alone."""
        if self.basis is not None:
            return self._replace(basis=self.basis[:dim])
        return Whitening(self.mean[:dim], self.factor[:dim, :dim], self.log_volume).invertible()

    def as_in_prior(self, gradients: Array) -> Array:
        """For gradients by z, the directions of z in which the same functions rise fastest with the distance in u."""
        return self._within_basis(
            lambda slopes: matmul(self.inverse, matmul(self.inverse.T, slopes)), gradients
        )

    def log_prior_ratio(self, columns: Array, points: Array) -> Array:
        """ln of the prior of z over φ(z), for the ``columns`` z and their ``points`` u."""
        if self.mean is None:
            return jnp.zeros(columns.shape[1])
        return self.log_volume + (squared_norm(columns) - squared_norm(points)) / 2

    def _within_basis(self, change: Callable[[Array], Array], columns: Array) -> Array:
        return columns if self.mean is None else within_basis(self.basis, change, columns)


class InFrame(NamedTuple):
    """A proposal for z, as one for u."""

    frame: Whitening
    proposal: Proposal

    def draw(self, key: Array, bits: Array) -> Drawn:
        drawn = self.proposal.draw(key, bits)
        return self._placed(drawn, self.frame.place(drawn.points))

    def weigh(self, points: Array) -> Drawn:
        return self._placed(self.proposal.weigh(self.frame.whiten(points)), points)

    def _placed(self, drawn: Drawn, points: Array) -> Drawn:
        log_ratio = drawn.log_ratio + self.frame.log_prior_ratio(drawn.points, points)
        return drawn._replace(points=points, log_ratio=log_ratio)


NO_WHITENING = Whitening(None, None, None)
"""The prior's own frame, which needs no matrix."""
