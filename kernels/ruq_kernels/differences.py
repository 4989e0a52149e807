"""Finite differences: the points around a centre, and the derivatives that follow from a function's values there.

    forward   ∂y/∂xᵢ ≈ (y(x + h eᵢ) - y(x)) / h
    central   ∂y/∂xᵢ ≈ (y(x + h eᵢ) - y(x - h eᵢ)) / 2h,    ∂²y/∂xᵢ² ≈ (y(x + h eᵢ) - 2 y(x) + y(x - h eᵢ)) / h²
    full      also the second differences along eᵢ + eⱼ, which are Hᵢᵢ + 2 Hᵢⱼ + Hⱼⱼ

The usual step is long, since x is in standard deviations and y may come from a solver's printed output. Six digits
are off by up to 5e-6 y. If y has a COV of 5 %, that is an error of δ = 1e-4 standard deviations, and of δ / h = 1e-3 in
a slope. The truncation error h² y‴ / 6 y′ is no larger, unless y more than doubles for each standard deviation.
"""

import dataclasses
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

STEP = 0.1


@dataclasses.dataclass(frozen=True)
class Stencil:
    """The centre and its neighbours in ``dim`` variables.

    For n centres, points and values have ``size`` groups of n on their last axis. A derivative that is not finite
    becomes zero.
    """

    dim: int
    kind: Literal["forward", "central", "full"] = "forward"
    step: float = STEP

    @property
    def size(self) -> int:
        """The points for one centre."""
        return 1 + self.dim * {"forward": 1, "central": 2, "full": self.dim + 1}[self.kind]

    def around(self, centres: Array) -> Array:
        """Columns for the ``centres (dim, n)``: these, the forward steps, and any backward steps."""
        steps = jnp.eye(self.dim)
        if self.kind == "full":
            first, second = np.triu_indices(self.dim, 1)
            steps = jnp.concatenate([steps, steps[:, first] + steps[:, second]], axis=1)
        sides = [steps] if self.kind == "forward" else [steps, -steps]
        offsets = self.step * jnp.concatenate([jnp.zeros((self.dim, 1)), *sides], axis=1)
        return (centres[:, None] + offsets[..., None]).reshape(self.dim, -1)

    def repeated(self, flags: Array) -> Array:
        """Each centre's flag, at all of its points."""
        return jnp.tile(flags, self.size)

    def centre(self, values: Array) -> Array:
        """The values ``(..., n)`` at the centres."""
        return values[..., : values.shape[-1] // self.size]

    def slopes(self, values: Array, forward_only: bool = False) -> Array:
        """``(..., dim, n)``. Where the function has failed on one side, the other side serves alone."""
        forward, backward = (side[..., : self.dim, :] for side in self._one_sided(values))
        forward = jnp.where(jnp.isfinite(forward), forward, backward)
        backward = jnp.where(jnp.isfinite(backward), backward, forward)
        return _finite(forward if forward_only else (forward + backward) / 2)

    def hessians(self, values: Array) -> Array:
        """``(..., dim, dim, n)``. A central stencil gives only the diagonal."""
        forward, backward = self._one_sided(values)
        along = (forward - backward) / self.step
        own = along[..., : self.dim, :]
        if self.kind != "full":
            return jnp.where(np.eye(self.dim, dtype=bool)[..., None], _finite(own)[..., None, :], 0)
        first, second = np.triu_indices(self.dim, 1)
        mixed = (along[..., self.dim :, :] - own[..., first, :] - own[..., second, :]) / 2
        place = np.diag(np.arange(self.dim))
        place[first, second] = place[second, first] = self.dim + np.arange(len(first))
        return _finite(jnp.concatenate([own, mixed], axis=-2))[..., place, :]

    def _one_sided(self, values: Array) -> tuple[Array, Array]:
        """The forward and the backward differences, which are the same array for a forward stencil."""
        values = values.reshape(*values.shape[:-1], self.size, -1)
        changes = (values[..., 1:, :] - values[..., :1, :]) / self.step
        if self.kind == "forward":
            return changes, changes
        ahead, behind = jnp.split(changes, 2, axis=-2)
        return ahead, -behind


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
