"""Giving components of their own to the failure modes that only the scouts have found."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.families import layered
from ruq_jax.methods.auto import fitting, scouts
from ruq_jax.methods.auto.adaptation import Adapted
from ruq_jax.methods.auto.fitting import Components, Fit
from ruq_jax.methods.auto.scouts import Frame, Sighting
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.problem.integrand import Integrand, Ledger
from ruq_kernels import mixture as mixtures
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.mixture import Mixture
from ruq_kernels.special import rough_log_ndtr
from ruq_kernels.weights import safe_divide

_LEAST_SHARE = 1e-3  # Of Pf, by the first-order estimate, for a mode to matter.
_UNCOVERED = 20.0  # A weight this many times the mean shows that the density all but misses a point.
_FEWEST_POINTS = 0.03  # The mass of a new component, beside a total of one for the fitted ones.
_SAME_MODE = 2.0  # A whitened distance.
_NARROWING = 0.6  # The share of the variance that a new component loses across the failure surface.


def _posterior_normal(components: Components) -> Mixture:
    """One normal with the posterior's mean and covariance."""
    masses, means, axes, variances = jax.tree.map(lambda leaf: leaf[1], components)
    mean = jnp.sum(masses[:, None] * means, axis=0, keepdims=True)
    roots = jnp.concatenate([jnp.sqrt(variances)[..., None] * axes, (means - mean)[:, None]], axis=1)
    roots = (jnp.sqrt(masses)[:, None, None] * roots).reshape(-1, means.shape[1])
    return mixtures.from_moments(jnp.zeros(1), mean, matmul(roots.T, roots)[None])


def _known_planes(fit: Fit, normal: Mixture | None, beta: Array) -> Array:
    """For each failure component of any weight, the whitened plane through its mean, and no nearer than ``beta``."""
    means = fit.components.means[0].T
    means = means if normal is None else matmul(normal.inverse_factors[0], means - normal.means.T)
    lengths = jnp.sqrt(squared_norm(means))
    planes = safe_divide(
        means * (fit.components.masses[:1] > 0.01), (lengths * jnp.maximum(lengths, beta))[None]
    )
    return (planes if fit.basis is None else matmul(fit.basis, planes)).T


def _log_shares(seen: Sighting, points: Array, normal: Mixture | None, log_integral: Array) -> Array:
    """Each mode's integral over the one so far, as if it were a half-space under the posterior's normal."""
    squares = squared_norm(seen.points)
    log_mass = rough_log_ndtr(scouts.OVERSHOOT - jnp.sqrt(squares)).astype(float)
    if normal is not None:
        log_volume = jnp.sum(jnp.log(jnp.diagonal(normal.factors[0])))
        log_mass += seen.log_data + (squares - squared_norm(points)) / 2 + log_volume
    return log_mass - log_integral


def _distinct(columns: Array, needs: Array, count: int) -> tuple[Array, Array]:
    """Which ``count`` modes are neediest, each once, as ones in ``(columns, count)``; and which are left over."""
    near = squared_norm(columns[None] - columns.T[..., None]) < _SAME_MODE**2
    order = jnp.arange(len(needs))
    ahead = (needs[None] > needs[:, None]) | (needs[None] == needs[:, None]) & (order[None] < order[:, None])
    leads = (needs > -jnp.inf) & ~jnp.any(near & ahead, axis=1)
    ranks = jnp.where(leads, jnp.sum(ahead & leads[None], axis=1), -1)
    return (ranks[:, None] == jnp.arange(count)[None]).astype(float), ranks >= count


def _widened(fit: Fit, directions: Array) -> Fit:
    """The same density, in a basis that also spans the columns."""
    if fit.basis is None:
        return fit
    rank = fit.basis.shape[1]
    added = jnp.linalg.qr(jnp.concatenate([fit.basis, directions], axis=1))[0][:, rank:]
    masses, means, axes, variances = fit.components
    last, extra = ((0, 0), (0, 0), (0, added.shape[1])), jnp.arange(rank + added.shape[1]) >= rank
    axes = jnp.pad(axes, (*last, last[-1])) + jnp.diag(extra.astype(float))[None, None]
    variances = jnp.pad(variances, last, constant_values=fit.rest_variance)
    components = Components(masses, jnp.pad(means, last), axes, variances)
    return fit._replace(components=components, basis=jnp.concatenate([fit.basis, added], axis=1))


def _with_modes(fit: Fit, frame: Frame | None, columns: Array, shares: Array) -> Fit:
    """Add a failure component at each whitened column. The posterior gets as many, without mass."""
    points = columns if frame is None else frame.place(columns)
    wide = _widened(fit, points)
    means = points if wide.basis is None else matmul(wide.basis.T, points)
    rank, covariance, offsets = len(means), jnp.eye(len(means)), means
    if frame is not None:
        extra = rank - len(frame.centre)
        covariance = jax.scipy.linalg.block_diag(matmul(frame.factor, frame.factor.T), jnp.eye(extra))
        offsets = means - jnp.pad(frame.centre, (0, extra))[:, None]
    across = safe_divide(offsets, jnp.sqrt(squared_norm(columns))[None]).T
    new = fitting.principal(
        shares, means.T, covariance[None] - _NARROWING * across[:, None] * across[..., None]
    )

    def joined(old: Array, added: Array) -> Array:
        return jnp.concatenate([old, jnp.broadcast_to(added, (len(old), *added.shape))], axis=1)

    both = jax.tree.map(joined, wide.components, new)
    is_kept = (jnp.arange(len(both.masses))[:, None] == 0) | (
        jnp.arange(both.masses.shape[1]) < len(fit.components.masses[0])
    )[None]
    masses = both.masses * is_kept
    return wide._replace(
        components=both._replace(masses=safe_divide(masses, jnp.sum(masses, 1, keepdims=True)))
    )


def complete(
    key: Array, integrand: Integrand, sizes: Sizes, adapted: Adapted, ledger: Ledger
) -> tuple[Adapted, Ledger]:
    """Send out scouts, and add the modes that matter and that the fit does not cover."""
    # If nothing has failed so far, whatever the scouts find matters.
    fit, log_integral = adapted.fit, jnp.maximum(adapted.log_integrals[0], -1e30)
    normal = _posterior_normal(fit.components) if integrand.has_data else None
    frame = None if normal is None else Frame(normal.means[0], normal.factors[0], fit.basis)
    log_pf = jnp.nan_to_num(
        log_integral - (adapted.log_integrals[1] if integrand.has_data else 0), nan=-jnp.inf
    )
    # From Φ(-β) ≈ φ(β) / β, which is close enough for choosing how far to look.
    depth = jnp.clip(-2 * log_pf, 8, 72)
    beta = jnp.sqrt(depth - jnp.log(2 * math.pi * depth))
    # A fit that is in doubt may hold a mode in name only, so it neither explains nor covers a scout.
    sound = adapted.learnt & adapted.covered
    known = _known_planes(fit, normal, beta) * sound
    search = scouts.Search(integrand, sizes, frame, known)
    seen, is_new, ledger = search.run(key, beta, ledger)

    points = seen.points if frame is None else frame.place(seen.points)
    density = fitting.as_density(fit, fitting.ESTIMATING, sizes.dim)
    _, log_excess = layered.weigh(density, layered.coordinates(density, points), squared_norm(points))
    log_shares = _log_shares(seen, points, normal, log_integral)
    log_weights = seen.log_data - log_excess - log_integral
    uncovered = log_weights > math.log(_UNCOVERED)
    matters = is_new & (uncovered | ~sound) & (log_shares > math.log(_LEAST_SHARE))
    picks, left_over = _distinct(
        seen.points, jnp.where(matters, log_shares + log_weights, -jnp.inf), sizes.adopted
    )
    shares = jnp.clip(jnp.exp(log_shares), _FEWEST_POINTS, 1)
    chosen = matmul(jnp.where(matters[None], jnp.concatenate([shares[None], seen.points]), 0), picks)
    fit = _with_modes(fit, frame, chosen[1:], chosen[0])
    return adapted._replace(fit=fit, crowded=adapted.crowded | jnp.any(left_over & uncovered)), ledger
