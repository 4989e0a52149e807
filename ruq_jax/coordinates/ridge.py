"""Coordinates that follow a thin, curved ridge of the posterior, such as precise readings make.

Whitened coordinates z are split into w, along the few stiff directions that the readings fix, and the rest v. Let
ρ(v, w) be the residuals' components that belong to those directions. For each point, Newton's method finds the
ridge, ρ(v, w*) = 0, and the point becomes

    (v, w* + K⁻¹ w),    K = ∂ρ/∂w at the ridge.

Both w* and K depend on v alone. So this is a change of variables with the Jacobian 1 / |det K|, and the integral stays
exact however well Newton's method has converged.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.laplace import PosteriorModes
from ruq_jax.coordinates.misfit import terms_at
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import repeat, unused_key
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_kernels.differences import Stencil
from ruq_kernels.linalg import matmul, squared_norm

MOST_STIFF = 4
NEWTON_STEPS = 6
LONGEST_STEP = 2.0  # In standard normal space.
# In posterior standard deviations: Newton's method converges quadratically, so it leaves far less than its last step.
_LAST_STEP = 4.0


class Ridge(NamedTuple):
    """The stiffest ``directions (d, k)`` of z, of which ``count`` are followed. ρ = ``projection``ᵀ r - ``offset``."""

    directions: Array
    projection: Array
    offset: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def none(cls, rows: int, dim: int) -> "Ridge":
        size = min(MOST_STIFF, dim)
        return cls(jnp.zeros((dim, size)), jnp.zeros((rows, size)), jnp.zeros(size), jnp.int32(0))

    @property
    def is_stiff(self) -> Array:
        return jnp.arange(len(self.offset)) < self.count

    @property
    def stencil(self) -> Stencil:
        """Its step is one standard deviation of the posterior, which is tiny along a stiff direction."""
        return Stencil(len(self.offset), "forward", 1.0)

    @property
    def most_calls(self) -> Array:
        """For one point, beside its own."""
        return jnp.where(self.count > 0, NEWTON_STEPS * (self.count + 1), 0)


class OnRidge(NamedTuple):
    """For each of n points: v as whitened columns, w* ``(k, n)``, and K ``(n, k, k)``."""

    rest: Array
    positions: Array
    slopes: Array


class _Newton(NamedTuple):
    """The ridge as found so far, and the points whose iteration still runs."""

    found: OnRidge
    running: Array
    done: Array


@stage
def ridge_at(modes: PosteriorModes) -> Ridge:
    """The singular values of R are the prior's standard deviation over the posterior's, along its principal axes."""
    mode = modes.best
    count = min(MOST_STIFF, len(mode.point))
    axes, stiffnesses, _ = jnp.linalg.svd(mode.root)
    directions = axes[:, :count]
    projection = matmul(mode.projection, directions)
    # A direction that only a general likelihood makes stiff has no residual to follow.
    is_stiff = (stiffnesses[:count] > tuning.STIFF) & (squared_norm(projection) > 0.5)
    offset = matmul(projection.T, mode.residuals[:, None])[:, 0]
    return Ridge(directions, projection, offset, jnp.sum(jnp.cumprod(is_stiff), dtype=jnp.int32))


def locate(
    integrand: Integrand,
    whitening: Whitening,
    ridge: Ridge,
    columns: Array,
    counts: CallCounts,
    active: Array | None = None,
) -> tuple[OnRidge, CallCounts]:
    """The ridge beside each of the whitened ``columns``."""

    def step(_: Array, state: _Newton, counts: CallCounts) -> tuple[_Newton, CallCounts, None]:
        points, wanted = _stencil_points(whitening, ridge, state)
        terms, counts = terms_at(integrand, len(ridge.projection), points, counts, wanted)
        return _newton_step(whitening, ridge, state, terms), counts, None

    first = _begin_projection(ridge, columns, active)
    state, counts, _ = repeat(
        step, unused_key(), first, counts, limit=NEWTON_STEPS, name="following the ridge"
    )
    return state.found, counts


def _stiff_part(ridge: Ridge, columns: Array) -> Array:
    return matmul(ridge.directions.T, columns) * ridge.is_stiff[:, None]


@stage
def _begin_projection(ridge: Ridge, columns: Array, active: Array | None) -> _Newton:
    size = len(ridge.offset)
    count = columns.shape[1]
    rest = columns - matmul(ridge.directions, _stiff_part(ridge, columns))
    found = OnRidge(rest, jnp.zeros((size, count)), jnp.broadcast_to(jnp.eye(size), (count, size, size)))
    running = jnp.ones(count, bool) if active is None else active
    return _Newton(found, running, ridge.count == 0)


@stage
def _stencil_points(whitening: Whitening, ridge: Ridge, state: _Newton) -> tuple[Array, Array]:
    """The points for ρ and K, and which are wanted: none along a direction that is not followed."""
    stencil = ridge.stencil
    rest = jnp.tile(state.found.rest, stencil.size)
    points = whitening.place(rest + matmul(ridge.directions, stencil.around(state.found.positions)))
    return points, ((jnp.arange(stencil.size) <= ridge.count)[:, None] & state.running[None]).ravel()


@stage
def _newton_step(whitening: Whitening, ridge: Ridge, state: _Newton, terms: Array) -> _Newton:
    components = (matmul(ridge.projection.T, terms[:-1]) - ridge.offset[:, None]) * ridge.is_stiff[:, None]
    residuals = ridge.stencil.centre(components)
    slopes = jnp.moveaxis(ridge.stencil.slopes(components), -1, 0)
    slopes = jnp.where(ridge.is_stiff, slopes, jnp.eye(len(ridge.offset)))
    steps = -jnp.linalg.solve(slopes, residuals.T[..., None])[..., 0].T
    lengths = jnp.sqrt(squared_norm(matmul(matmul(whitening.factor, ridge.directions), steps)))
    moves = state.running & jnp.isfinite(lengths)
    shortened = steps * jnp.minimum(1, LONGEST_STEP / lengths)
    found = state.found._replace(
        positions=state.found.positions + jnp.where(moves & (lengths > 0), shortened, 0),
        slopes=jnp.where(moves[:, None, None], slopes, state.found.slopes),
    )
    running = moves & (squared_norm(residuals) > _LAST_STEP**2)
    return _Newton(found, running, ~jnp.any(running))


def bent(ridge: Ridge, found: OnRidge, columns: Array) -> tuple[Array, Array]:
    """The whitened columns after the change of variables, and the logarithm of its Jacobian."""
    across = jnp.linalg.solve(found.slopes, _stiff_part(ridge, columns).T[..., None])[..., 0].T
    moved = found.rest + matmul(ridge.directions, found.positions + across)
    return moved, -jnp.linalg.slogdet(found.slopes)[1]


def holds_all_iterates(
    integrand: Integrand, whitening: Whitening, ridge: Ridge, modes: PosteriorModes, counts: CallCounts
) -> tuple[Any, CallCounts]:
    """Whether each probable point that the search for modes has met lies on the ridge that ``locate`` finds.

    A ridge that turns back, or has a second branch, is more than one w* for each v, and would be sampled in part.
    """
    columns, is_probable = _probable_iterates(modes)
    found, counts = locate(integrand, whitening, ridge, columns, counts, is_probable)
    return _are_near(ridge, found, columns, is_probable), counts


@stage
def _probable_iterates(modes: PosteriorModes) -> tuple[Array, Array]:
    """The first two of each start, which lie the furthest along the ridge, and its end."""
    is_probable = modes.objectives < modes.best.objective + tuning.NEGLIGIBLE_LOG_MASS
    first = jnp.argmax(is_probable, axis=1)
    last = jnp.argmin(modes.objectives, axis=1)
    steps = jnp.stack([first, jnp.minimum(first + 1, last), last], axis=1)
    points = jnp.take_along_axis(modes.iterates, steps[None], axis=2).reshape(len(modes.ends), -1)
    columns = matmul(modes.best.root, points - modes.best.point[:, None])
    return columns, jnp.take_along_axis(is_probable, steps, axis=1).ravel()


@stage
def _are_near(ridge: Ridge, found: OnRidge, columns: Array, is_probable: Array) -> Array:
    offsets = matmul(found.slopes, (_stiff_part(ridge, columns) - found.positions).T[..., None])[..., 0]
    return jnp.all(~is_probable | (jnp.sum(offsets**2, axis=1) < 4 * tuning.NEGLIGIBLE_LOG_MASS))
