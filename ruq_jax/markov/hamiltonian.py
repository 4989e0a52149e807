"""Markov moves around a normal that approximates the target: split Hamiltonian Monte Carlo, or pCN without gradients.

In coordinates y in which that normal is standard, the target is π(y) ∝ exp(r(y)) φ(y). The Hamiltonian
-r(y) + |y|²/2 + |p|²/2 is integrated by kicks p ← p + ε ∇r / 2 around an exact rotation of (y, p) by the angle ε, so
a normal target is sampled without error in any dimension. One rotation without kicks is the pCN proposal.

A failure region has a heavier tail than the normal. Without kicks a particle there would never leave, and its
descendants would make the estimate so skewed that most runs were too low. So pCN scales p by √((ν + |y|²) / χ²), with
d + ν degrees of freedom, and then keeps Student's t in place of the normal.

Sources: Shahbaba, Lan, Johnson and Neal (2014), "Split Hamiltonian Monte Carlo", Statistics and Computing 24, 339-349;
Grumitt, Karamanis and Seljak (2024), "Sequential Kalman tuning of the t-preconditioned Crank-Nicolson algorithm".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.densities.whitening import Whitening
from ruq_jax.driver.loops import repeat
from ruq_jax.markov import tempering
from ruq_jax.markov.tempering import Temperature
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.tree import select
from ruq_kernels import draws
from ruq_kernels.linalg import matmul, squared_norm

_FREEDOM = 4  # ν.


class Particles(NamedTuple):
    """Columns ``(d, n)`` with their values and, if there are gradients, the values' ``slopes``."""

    points: Array
    values: Values
    slopes: Values | None


class Move(NamedTuple):
    """The settings of one Metropolis step.

    Attributes:
        temperature: The place on the tempering path whose density the step leaves unchanged.
        metric: The frame of the normal that approximates that density.
        angle: ε.
        steps: The rotations in a trajectory.
        active: Which particles move.
    """

    temperature: Temperature
    metric: Whitening
    angle: Array
    steps: Array
    active: Array


class _Trajectory(NamedTuple):
    """The particles within a move, with their y and p."""

    particles: Particles
    positions: Array
    momenta: Array
    step: Array
    done: Array


def evaluate(
    integrand: Integrand, points: Array, has_gradients: bool, counts: CallCounts, active: Array | None = None
) -> tuple[Particles, CallCounts]:
    if has_gradients:
        values, slopes, counts = integrand.gradients(points, counts, active=active)
        return Particles(points, values, _differentiable(slopes)), counts
    values, counts = integrand.evaluate(points, counts, active=active)
    return Particles(points, values, None), counts


def _differentiable(values: Any) -> Values:
    return values._replace(invalid=None)


def scores(particles: Particles, temperature: Temperature) -> Array:
    """The gradient of the log density on the path, the prior's part included."""
    assert particles.slopes is not None
    invalid = particles.values.invalid

    def total(values: Values) -> Array:
        return jnp.sum(tempering.log_target(values._replace(invalid=invalid), temperature))

    factors = jax.grad(total)(_differentiable(particles.values))
    parts = jax.tree.map(lambda factor, slope: factor[None] * slope, factors, particles.slopes)
    return sum((jnp.where(jnp.isfinite(part), part, 0) for part in jax.tree.leaves(parts)), -particles.points)


def move(
    key: Array, integrand: Integrand, particles: Particles, plan: Move, counts: CallCounts
) -> tuple[Particles, Array, CallCounts]:
    """One Metropolis step of each column, and its probability of acceptance."""
    first, angles, uniforms = _begin_trajectories(key, particles, plan)

    def step(_: Array, state: _Trajectory, counts: CallCounts) -> tuple[_Trajectory, CallCounts, None]:
        state, points = _kick_and_rotate(state, plan, angles)
        reached, counts = evaluate(integrand, points, particles.slopes is not None, counts, plan.active)
        return _arrive(state, reached, plan, angles), counts, None

    last, counts, _ = repeat(step, key, first, counts, limit=2**10, name="moving particles")
    return *_accept(first, last, plan, uniforms), counts


@stage
def _begin_trajectories(key: Array, particles: Particles, plan: Move) -> tuple[_Trajectory, Array, Array]:
    momentum_key, scale_key, uniform_key = jax.random.split(key, 3)
    positions = plan.metric.whiten(particles.points)
    momenta = draws.normal(momentum_key, positions.shape)
    if particles.slopes is None:
        chi_squares = squared_norm(draws.normal(scale_key, (len(positions) + _FREEDOM, positions.shape[1])))
        momenta *= jnp.sqrt((_FREEDOM + squared_norm(positions)) / chi_squares)[None]
    jitter, uniforms = draws.uniform(uniform_key, (2, positions.shape[1]))
    # Angles that vary let a particle leave a place where the usual one is always rejected.
    angles = plan.angle * (0.6 + 0.8 * jitter)
    return _Trajectory(particles, positions, momenta, jnp.int32(0), ~jnp.any(plan.active)), angles, uniforms


def _kicked(state: _Trajectory, plan: Move, angles: Array) -> Any:
    if state.particles.slopes is None:
        return state.momenta
    force = plan.metric.pull_back(scores(state.particles, plan.temperature)) + state.positions
    return state.momenta + angles[None] / 2 * force


@stage
def _kick_and_rotate(state: _Trajectory, plan: Move, angles: Array) -> tuple[_Trajectory, Array]:
    momenta = _kicked(state, plan, angles)
    cosines = jnp.cos(angles)[None]
    sines = jnp.sin(angles)[None]
    positions = cosines * state.positions + sines * momenta
    state = state._replace(positions=positions, momenta=cosines * momenta - sines * state.positions)
    return state, plan.metric.place(positions)


@stage
def _arrive(state: _Trajectory, reached: Particles, plan: Move, angles: Array) -> _Trajectory:
    state = state._replace(particles=reached, step=state.step + 1)
    return state._replace(momenta=_kicked(state, plan, angles), done=state.step >= plan.steps)


@stage
def _accept(first: _Trajectory, last: _Trajectory, plan: Move, uniforms: Array) -> tuple[Particles, Array]:
    def energy(state: _Trajectory) -> Array:
        particles = state.particles
        potential = squared_norm(particles.points) / 2 - tempering.log_target(
            particles.values, plan.temperature
        )
        if particles.slopes is not None:
            return potential + squared_norm(state.momenta) / 2
        positions = state.positions
        return potential - (len(positions) + _FREEDOM) / 2 * jnp.log1p(squared_norm(positions) / _FREEDOM)

    log_ratio = energy(first) - energy(last)
    is_possible = plan.active & ~last.particles.values.invalid & ~jnp.isnan(log_ratio)
    probabilities = jnp.where(is_possible, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    return select(uniforms < probabilities, last.particles, first.particles), probabilities


def fitted_metric(particles: Particles, temperature: Temperature, old: Whitening) -> Whitening:
    """The normal that fits equally weighted particles, with ``old`` for what they leave open.

    With gradients its covariance Σ solves Σ G Σ = S, for the covariances S of the points and G of their scores.
    For a normal target that is exact from any d + 1 points, where S alone would be far off.
    """
    dim, count = particles.points.shape
    positions = old.whiten(particles.points)
    mean = jnp.mean(positions, axis=1, keepdims=True)

    def covariance(columns: Array, prior_points: float) -> Array:
        centred = columns - jnp.mean(columns, axis=1, keepdims=True)
        return (matmul(centred, centred.T) + prior_points * jnp.eye(dim)) / (count + prior_points)

    if particles.slopes is None:
        fitted = covariance(positions, dim)
    else:
        whitened_scores = old.pull_back(scores(particles, temperature))
        root, inverse_root = _roots(covariance(whitened_scores, 1 + dim / 4))
        middle, _ = _roots(matmul(matmul(root, covariance(positions, 1 + dim / 4)), root))
        fitted = matmul(matmul(inverse_root, middle), inverse_root)
    root, inverse_root = _roots(fitted)
    log_volume = old.log_volume + jnp.linalg.slogdet(root)[1]
    return Whitening(
        old.place(mean)[:, 0], matmul(old.factor, root), log_volume, matmul(inverse_root, old.inverse)
    )


def _roots(matrix: Array) -> tuple[Array, Array]:
    """The symmetric square root, and its inverse."""
    values, vectors = jnp.linalg.eigh(matrix)
    roots = jnp.sqrt(jnp.maximum(values, 10 * jnp.finfo(values.dtype).eps * values[-1]))
    return matmul(vectors * roots[None], vectors.T), matmul(vectors / roots[None], vectors.T)
