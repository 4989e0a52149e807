"""Oscillators that start at rest under white noise, and fail when their displacement first passes a level.

The linear one is Example 1 of Au and Beck (2001). The time steps are part of each problem's definition.
"""

import cmath
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.catalog.entry import Entry
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.marginals.closed_form import Normal
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.passage import first_passage
from ruq_jax.problem.problem import Problem

_STEP = 0.02
# In one step, white noise of two-sided intensity 1 changes the velocity by this times a standard normal.
_KICK = math.sqrt(2 * math.pi * _STEP)

_LINEAR_FREQUENCY, _LINEAR_DAMPING, _LINEAR_INSTANTS = 7.85, 0.02, 1501
_FREQUENCY, _DAMPING, _INSTANTS = 2 * math.pi, 0.05, 500
_YIELD_DISPLACEMENT = 0.5

# The restoring force over ω², from the new displacement, its last change, and the force before that.
_Spring = Callable[[Array, Array, Array], Array]


def _linear_response(x: Point) -> dict[str, Array]:
    """The convolution of the force with the impulse response h(t) = Im exp((-ζ ω + i ω_d) t) / ω_d.

    Since h is an exponential, the convolution is a recursion in one complex number.
    """
    damped_frequency = _LINEAR_FREQUENCY * math.sqrt(1 - _LINEAR_DAMPING**2)
    pole = cmath.exp(_STEP * complex(-_LINEAR_DAMPING * _LINEAR_FREQUENCY, damped_frequency))

    def step(state: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], Array]:
        real, imaginary = state[0] + _KICK / damped_frequency * noise, state[1]
        turned = (pole.real * real - pole.imag * imaginary, pole.imag * real + pole.real * imaginary)
        return turned, imaginary

    rest = jnp.zeros(())
    return {"displacement": jax.lax.scan(step, (rest, rest), x["u"])[1]}


def _nonlinear_response(spring: _Spring, x: Point) -> dict[str, Array]:
    """By semi-implicit Euler steps."""

    def step(state: tuple[Array, Array, Array], noise: Array) -> tuple[tuple[Array, Array, Array], Array]:
        displacement, velocity, force = state
        velocity += _KICK * noise - _STEP * (2 * _DAMPING * _FREQUENCY * velocity + _FREQUENCY**2 * force)
        displacement += _STEP * velocity
        return (displacement, velocity, spring(displacement, _STEP * velocity, force)), displacement

    rest = jnp.zeros(())
    return {"displacement": jax.lax.scan(step, (rest, rest, rest), x["u"])[1]}


def _hardening_spring(displacement: Array, change: Array, force: Array) -> Array:
    return displacement + displacement**3


def _yielding_spring(displacement: Array, change: Array, force: Array) -> Array:
    return jnp.clip(force + change, -_YIELD_DISPLACEMENT, _YIELD_DISPLACEMENT)


def _under_white_noise(model: Callable[[Point], dict[str, Array]], instants: int, level: float) -> Problem:
    noise = Normal(mean=np.zeros(instants), std=np.ones(instants))
    return Problem(Inputs({"u": noise, "level": level}), first_passage("displacement", "level"), model)


def oscillator() -> Entry:
    """A linear oscillator under white noise of 1,501 variables, whose displacement passes 1.8 within 30 s."""
    return Entry(_under_white_noise(_linear_response, _LINEAR_INSTANTS, 1.8), 1.1723e-3, 1.5e-3)


def hardening_oscillator() -> Entry:
    """A Duffing oscillator under white noise of 500 variables, whose displacement passes 1.25 within 10 s."""
    model = functools.partial(_nonlinear_response, _hardening_spring)
    return Entry(_under_white_noise(model, _INSTANTS, 1.25), 1.5963e-4, 3.5e-3)


def yielding_oscillator() -> Entry:
    """An elastoplastic oscillator under white noise of 500 variables, whose displacement passes 2.2 within 10 s."""
    model = functools.partial(_nonlinear_response, _yielding_spring)
    return Entry(_under_white_noise(model, _INSTANTS, 2.2), 2.0046e-4, 7e-3)
