"""The coordinates of ``coordinates.ridge`` for one point at a time, so that JAX can differentiate through them.

Precise readings confine the posterior to a thin ridge, and an ellipse leaves a curved one at once. Let the columns of V
be the stiffest directions, S their stiffnesses, and ρ the residuals' components that belong to them. Then

    u = v + V S⁻¹ (w* + K⁻¹ y),    z = v + V y,    v ⊥ V,

where w*(v) solves ρ = 0 and K = ∂ρ/∂w there. In z the ridge is straight and has unit width. It also stays in place when
a parameter changes, which takes the large terms of the likelihood out of the derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.coordinates.ridge import LONGEST_STEP, MOST_STIFF, NEWTON_STEPS
from ruq_kernels.differences import Stencil
from ruq_kernels.linalg import matmul

Residuals = Callable[[Array], Array]


class StraightRidge(NamedTuple):
    """V ``(d, k)``, S, the ``projection`` of the residuals on ρ, and the w at which Newton's method starts.

    The columns of the directions that are not stiff are zero.
    """

    directions: Array
    stiffnesses: Array
    projection: Array
    start: Array

    @classmethod
    def at(cls, residuals: Residuals, point: Array, continuous: np.ndarray) -> "StraightRidge":
        """From the Jacobian at a point of the posterior."""
        jacobian = jnp.nan_to_num(jax.jacrev(residuals)(point)) * continuous[None]
        left, values, right = jnp.linalg.svd(jacobian, full_matrices=False)
        is_stiff = values[:MOST_STIFF] > tuning.STIFF
        directions = right[:MOST_STIFF].T * is_stiff[None]
        stiffnesses = jnp.where(is_stiff, values[:MOST_STIFF], 1)
        start = stiffnesses * matmul(directions.T, point[:, None])[:, 0]
        return cls(directions, stiffnesses, left[:, :MOST_STIFF] * is_stiff[None], start)

    @property
    def is_stiff(self) -> Array:
        return jnp.any(self.directions != 0, axis=0)

    @property
    def calls_per_point(self) -> Array:
        return 1 + jnp.any(self.is_stiff) * NEWTON_STEPS * (len(self.start) + 1)

    def _split(self, point: Array) -> tuple[Array, Array]:
        along = matmul(self.directions.T, point[:, None])
        return point - matmul(self.directions, along)[:, 0], along[:, 0]

    def _locate(self, residuals: Residuals, rest: Array) -> tuple[Array, Array]:
        """w* and K. The change of variables is exact however well they have converged."""
        size = len(self.start)
        stencil = Stencil(size, "forward", 1.0)

        def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            points = rest[:, None] + matmul(
                self.directions, stencil.around(state[0][:, None]) / self.stiffnesses[:, None]
            )
            components = matmul(self.projection.T, jax.vmap(residuals, 1, 1)(points))
            slopes = jnp.where(self.is_stiff[None], stencil.slopes(components)[..., 0], jnp.eye(size))
            change = jnp.linalg.solve(slopes, stencil.centre(components))[:, 0]
            longest = LONGEST_STEP * self.stiffnesses
            return (state[0] - jnp.clip(change, -longest, longest), slopes), None

        first = (self.start, jnp.eye(size))
        return jax.lax.cond(
            jnp.any(self.is_stiff), lambda: jax.lax.scan(step, first, length=NEWTON_STEPS)[0], lambda: first
        )

    def place(self, residuals: Residuals, z: Array) -> tuple[Array, Array]:
        """u, and the logarithm of the Jacobian up to a constant."""
        rest, across = self._split(z)
        position, slopes = self._locate(residuals, rest)
        moved = (position + jnp.linalg.solve(slopes, across)) / self.stiffnesses
        return rest + matmul(self.directions, moved[:, None])[:, 0], -jnp.linalg.slogdet(slopes)[1]

    def straighten(self, residuals: Residuals, u: Array) -> Array:
        """The inverse of ``place``."""
        rest, along = self._split(u)
        position, slopes = self._locate(residuals, rest)
        across = matmul(slopes, (along * self.stiffnesses - position)[:, None])
        return rest + matmul(self.directions, across)[:, 0]
