"""Directions in standard normal space that differ only by a shift of the load in time.

A structure that does not change with time responds at instant k to the load p(t) as it does at the last instant to the
same load moved later. So a few patterns of the load give the directions of all instants. Their products with a point
are a convolution, which the FFT takes without any matrix of instants by variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax.densities.whitening import Whitening
from ruq_jax.problem.problem import Problem
from ruq_jax.tree import Node
from ruq_kernels.linalg import matmul

_POSITIONS_AT_ONCE = 32


class Load(Node):
    """The inputs that have a value for each instant, as a linear function of the whitened coordinates z.

    Attributes:
        problem: It holds the inputs.
        names: Those that are loads. Together they have L rows of m values.
        instants: Those of the response, n. m may differ from it by one.
    """

    static_fields = ("names", "instants")

    def __init__(self, problem: Problem, frame: Whitening, names: tuple[str, ...], instants: int) -> None:
        self.problem = problem
        self.frame = frame
        self.names = names
        self.instants = instants

    def stacked(self, parts: list[Array]) -> Array:
        """The named inputs' arrays, each with a last axis of points, as one of shape ``(L, m, points)``."""
        return jnp.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])

    def _at(self, z: Array) -> Array:
        x = self.problem.inputs.physical_point(self.frame.place(z[:, None])[:, 0])
        return self.stacked([x[name][..., None] for name in self.names])[..., 0]

    def changes(self, points: Array) -> Array:
        """From columns to the changes ``(L, m, points)`` of the load."""
        linear: Callable[[Array], Array] = jax.linearize(self._at, jnp.zeros(len(points)))[1]
        return jax.vmap(linear, -1, -1)(points)

    def pull_back(self, patterns: Array) -> Array:
        """The transpose of ``changes``."""
        transposed = jax.vjp(self._at, jnp.zeros(self.problem.inputs.dim))[1]
        return jax.vmap(transposed, -1, -1)(patterns)[0]


def delayed(patterns: Array, steps: Array) -> Array:
    """``(L, m, points)``, with each point's pattern moved later by its steps, or earlier if they are negative."""
    length = patterns.shape[1]
    padded = jnp.pad(patterns, [(0, 0), (length, length), (0, 0)])
    return jax.vmap(lambda one, start: jax.lax.dynamic_slice_in_dim(one, start, length, axis=1), -1, -1)(
        padded, length - steps
    )


class Patterns(Node):
    """R directions for each of P positions. A position is an instant, and a side on which the response fails.

    Attributes:
        of_load: ``(R, L, m)``, the part that moves with the instant and changes its sign with the side. It is given
            for the last instant and the first side.
        of_rest: ``(R, d)``, the part that stays, as for uncertain stiffness or strength.
        sides: 1 or 2.
        stride: Every so many instants are used, up to the last.
    """

    static_fields = ("sides", "stride")

    def __init__(self, load: Load, of_load: Array, of_rest: Array, sides: int) -> None:
        self.load = load
        self.of_load = of_load
        self.of_rest = of_rest
        self.sides = sides
        self.stride = 1

    @property
    def instants(self) -> np.ndarray:
        return np.arange(self.load.instants - 1, -1, -self.stride, dtype=np.int32)[::-1]

    @property
    def count(self) -> int:
        return self.sides * len(self.instants)

    def products(self, points: Array) -> Array:
        """``(P, R, points)``."""
        changes = jnp.moveaxis(self.load.changes(points), 1, -1)
        length = changes.shape[-1]
        size = scipy.fft.next_fast_len(2 * length + 1, real=True)
        spectra = jnp.fft.rfft(self.of_load[..., ::-1], size)[:, :, None] * jnp.fft.rfft(changes, size)[None]
        convolved = jnp.fft.irfft(jnp.sum(spectra, axis=1), size)
        moving = jnp.moveaxis(convolved[..., (self.instants + length - self.load.instants) % size], -1, 0)
        rest = matmul(self.of_rest, points)[None]
        return jnp.concatenate([rest + moving, rest - moving][: self.sides])

    def combined(self, positions: Array, factors: Array) -> Array:
        """For each position, the column that adds up its directions with its row of ``factors (points, R)``."""
        side, index = jnp.divmod(positions, len(self.instants))
        signed = factors * (1 - 2 * side).astype(float)[:, None]
        of_load = matmul(self.of_load.reshape(len(self.of_load), -1).T, signed.T)
        steps = jnp.asarray(self.instants)[index] - (self.load.instants - 1)
        moved = delayed(of_load.reshape(*self.of_load.shape[1:], -1), steps)
        return self.load.pull_back(moved) + matmul(self.of_rest.T, factors.T)

    def grams(self) -> Array:
        """``(P, R, R)``, the scalar products among each position's directions."""
        rank = len(self.of_load)

        def gram(position: Array) -> Array:
            columns = self.combined(jnp.full(rank, position), jnp.eye(rank))
            return matmul(columns.T, columns)

        return jax.lax.map(gram, jnp.arange(self.count, dtype=jnp.int32), batch_size=_POSITIONS_AT_ONCE)


class ShiftedNormals(NamedTuple):
    """Normals for ``HalfSpaces``: J at each position, as the sums of its directions with ``factors (P, J, R)``."""

    patterns: Patterns
    factors: Array

    def along(self, points: Array) -> Array:
        return matmul(self.factors, self.patterns.products(points)).reshape(-1, points.shape[1])

    def at(self, indices: Array) -> Array:
        positions, own = jnp.divmod(indices, self.factors.shape[1])
        return self.patterns.combined(positions, self.factors[positions, own])
