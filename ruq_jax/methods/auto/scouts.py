"""A search for failure modes that the tempering has passed by.

Tempering follows g downhill, so it misses the branch of a series system whose margin is on a larger scale than the
others, and a mode that new data made the larger one. Far enough out, though, every mode fails for a fair share of
the points, whatever the scale of g. So scouts are drawn there, and those that no known mode explains walk back to
the nearest point of their own mode, by the steps of Hasofer, Lind, Rackwitz and Fiessler.

Everything here is in whitened coordinates, in which a normal fitted to the posterior, or the prior, is standard.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.driver import drive
from ruq_jax.problem.integrand import Integrand, Ledger
from ruq_jax.tree import select
from ruq_kernels import draws
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.weights import safe_divide

OVERSHOOT = (
    0.25  # A step aims this far into the failure region, where the branch that it follows still rules g.
)
_NEAREST, _FARTHEST = 0.45, 0.85  # The scouts' standard deviations, over the reliability index.
_EXPLAINED = 0.9
_DIFFERENCE = 0.1
_MOST_STEPS = 10
_SETTLED = 0.3
_SAME_BRANCH = 0.7  # The cosine between two gradients.


class Frame(NamedTuple):
    """The map from whitened columns z to ``basis (centre + factor basisᵀ z)``, and the identity outside the basis."""

    centre: Array
    factor: Array
    basis: Array | None

    def _apply(self, matrix: Array, columns: Array, shift: Array) -> Array:
        if self.basis is None:
            return matmul(matrix, columns) + shift[:, None]
        inside = matmul(self.basis.T, columns)
        return columns + matmul(self.basis, matmul(matrix, inside) - inside + shift[:, None])

    def place(self, columns: Array) -> Array:
        return self._apply(self.factor, columns, self.centre)

    def pull_back(self, gradients: Array) -> Array:
        return self._apply(self.factor.T, gradients, jnp.zeros_like(self.centre))


class Sighting(NamedTuple):
    """Whitened columns, and at each of them g, its gradient and the log likelihood."""

    points: Array
    g: Array
    slopes: Array
    log_data: Array


class _Walk(NamedTuple):
    """The last accepted place of each walker, the point to try next, and the share of a full step that leads there."""

    accepted: Sighting
    trials: Array
    strides: Array
    walking: Array
    spent: Array


def _aims(seen: Sighting) -> Array:
    """The nearest point just beyond each tangent plane; where g tells nothing, a point nearer to the centre."""
    steepness = jnp.sqrt(squared_norm(seen.slopes))
    downhill = -safe_divide(seen.slopes, steepness[None])
    distances = jnp.sum(downhill * seen.points, axis=0) + safe_divide(seen.g, steepness) + OVERSHOOT
    informed = (steepness > 0) & jnp.isfinite(distances) & (distances > OVERSHOOT)
    return jnp.where(informed[None], distances[None] * downhill, 0.6 * seen.points)


@dataclasses.dataclass(frozen=True)
class Search:
    """``known (K, d)`` has a row for each known mode, whose product with a point beyond that mode exceeds one."""

    integrand: Integrand
    sizes: Sizes
    frame: Frame | None
    known: Array

    def _place(self, columns: Array) -> Array:
        return columns if self.frame is None else self.frame.place(columns)

    def _is_new(self, columns: Array) -> Array:
        return jnp.max(matmul(self.known, columns), axis=0) < _EXPLAINED

    def _look(self, columns: Array, active: Array, ledger: Ledger) -> tuple[Sighting, Ledger]:
        dim, count = columns.shape
        if self.sizes.gradients:
            values, slopes, ledger = self.integrand.gradients(self._place(columns), ledger, active=active)
            whitened = slopes.g if self.frame is None else self.frame.pull_back(slopes.g)
            return Sighting(columns, values.g, whitened, values.log_data), ledger
        probes = columns[:, None] + _DIFFERENCE * jnp.eye(dim, dim + 1, 1)[..., None]
        values, ledger = self.integrand.evaluate(
            self._place(probes.reshape(dim, -1)), ledger, active=jnp.tile(active, dim + 1)
        )
        g = values.g.reshape(dim + 1, count)
        return Sighting(columns, g[0], (g[1:] - g[:1]) / _DIFFERENCE, values.log_data[:count]), ledger

    def _step(self, _: Array, walk: _Walk, ledger: Ledger) -> tuple[_Walk, Ledger, None]:
        seen, after = self._look(walk.trials, walk.walking, ledger)
        old = walk.accepted
        alignment = jnp.sum(seen.slopes * old.slopes, axis=0)
        # A safe point is a good place to go on from only if its gradient belongs to the same branch.
        same = alignment > _SAME_BRANCH * jnp.sqrt(squared_norm(seen.slopes) * squared_norm(old.slopes))
        good = walk.walking & ((seen.g <= 0) | same & jnp.isfinite(seen.g))
        accepted = select(good, seen, old)
        strides, aims = jnp.where(good, 1.0, walk.strides / 2), _aims(accepted)
        steps = strides[None] * (aims - accepted.points)
        walking = (
            walk.walking & (accepted.g < jnp.inf) & (squared_norm(steps) > _SETTLED**2) & self._is_new(aims)
        )
        spent = walk.spent + after.calls - ledger.calls
        return _Walk(accepted, accepted.points + steps, strides, walking, spent), after, None

    def _starts(self, key: Array, beta: Array, ledger: Ledger) -> tuple[Array, Array, Ledger]:
        """The nearest failed scouts that are new, and which of these places are taken."""
        count, walkers = self.sizes.scouts, self.sizes.walkers
        spreads = beta * jnp.linspace(_NEAREST, _FARTHEST, count)
        scouts = jnp.clip(spreads[None] * draws.normal(key, (self.sizes.dim, count)), -beta - 2, beta + 2)
        values, ledger = self.integrand.evaluate(self._place(scouts), ledger)
        new = (values.g <= 0) & self._is_new(scouts)
        # Where g has no slope, the mean of the scouts is the best sign of where their mode lies.
        shares = safe_divide(new.astype(float), jnp.sum(new.astype(float)))
        ranks = jnp.where(new, jnp.cumsum(new.astype(jnp.int32)), -1)
        places = jnp.arange(walkers, dtype=jnp.int32)[None]
        picks = jnp.where(places == 0, shares[:, None], (ranks[:, None] == places).astype(float))
        return matmul(scouts, picks), jnp.max(ranks) >= places[0], ledger

    def run(self, key: Array, beta: Array, ledger: Ledger) -> tuple[Sighting, Array, Ledger]:
        """Where the walkers ended, and which are new and at their mode. ``beta`` is the reliability index so far."""
        starts, taken, spent = self._starts(key, beta, ledger)
        nothing = jnp.full(taken.shape, jnp.inf, float)
        unseen = Sighting(starts, nothing, jnp.zeros_like(starts), -nothing)
        walk = _Walk(unseen, starts, jnp.ones(taken.shape), taken, jnp.zeros_like(ledger.calls))
        allowed = self.sizes.walking_calls - self.sizes.calls_a_step

        def is_done(walk: _Walk) -> Array:
            return ~jnp.any(walk.walking) | (walk.spent > allowed)

        walk, spent, _ = drive(key, self._step, is_done, walk, spent, _MOST_STEPS)
        end = walk.accepted
        close = end.g <= 2 * OVERSHOOT * jnp.sqrt(squared_norm(end.slopes))
        # Scouts go where no model need be valid, and enter no estimate, so they leave nothing but their cost.
        ledger = ledger._replace(calls=spent.calls, reused=spent.reused, gradient_calls=spent.gradient_calls)
        return end, close & (end.g < jnp.inf) & self._is_new(end.points), ledger
