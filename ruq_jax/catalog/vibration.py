"""A hysteretic shear building under random ground motion, after Example 2 of Song's lectures.

The lectures give the form of the ground motion but no parameters, so these are our own. The three equal storeys
have a first period of 0.7 s and 5 % damping, and follow the Bouc-Wen law. The ground acceleration is a sum of 100
waves under a Kanai-Tajimi spectrum, with 200 standard normal amplitudes, and shakes the building from rest for
4 s. The semi-implicit Euler steps of 0.025 s are part of the problem's definition.
"""

import functools
from collections.abc import Callable
from typing import Any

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

_STOREYS, _STEP, _STEPS = 3, 0.025, 160
_STIFFNESS, _DAMPING, _YIELD_DRIFT = 400.0, 4.5, 0.015  # 1/s² and 1/s for a floor of unit mass, and m
_WAVES, _SPACING = 100, 0.3  # rad/s
_INTENSITY, _GROUND_FREQUENCY, _GROUND_DAMPING = 0.01, 5 * np.pi, 0.6  # m²/s³ (two-sided), rad/s

_Storeys = list[Array]
_State = tuple[_Storeys, _Storeys, _Storeys]


@functools.cache
def _waves() -> np.ndarray:
    """The ground acceleration at each step, for a unit value of each variable: cosines, then sines."""
    frequencies = _SPACING * np.arange(1, _WAVES + 1)
    squared = (frequencies / _GROUND_FREQUENCY) ** 2
    damped = 4 * _GROUND_DAMPING**2 * squared
    amplitudes = np.sqrt(2 * _SPACING * _INTENSITY * (1 + damped) / ((1 - squared) ** 2 + damped))
    phases = _STEP * np.arange(_STEPS)[:, None] * frequencies
    return np.hstack([amplitudes * np.cos(phases), amplitudes * np.sin(phases)])


def _shake(x: Point) -> dict[str, Array]:
    """The first storey's drift after each step, the last of those, and the largest in size."""
    hardening = x["hardening"]

    # Storeys are kept in lists, so that under vmap each is a contiguous row of points.
    def step(state: _State, ground: Array) -> tuple[_State, Array]:
        drifts, rates, hysteretic = state
        shears = [
            _STIFFNESS * (hardening * drift + (1 - hardening) * z) + _DAMPING * rate
            for drift, rate, z in zip(drifts, rates, hysteretic, strict=True)
        ]
        # The absolute accelerations of the ground and the floors.
        floors = [
            ground,
            *(above - below for below, above in zip(shears, [*shears[1:], jnp.zeros(())], strict=True)),
        ]
        rates = [rate + _STEP * (floors[storey + 1] - floors[storey]) for storey, rate in enumerate(rates)]
        drifts = [drift + _STEP * rate for drift, rate in zip(drifts, rates, strict=True)]
        hysteretic = [_bouc_wen(z, _STEP * rate) for z, rate in zip(hysteretic, rates, strict=True)]
        return (drifts, rates, hysteretic), drifts[0]

    rest = [jnp.zeros(())] * _STOREYS
    _, drift = jax.lax.scan(step, (rest, rest, rest), x["ground"] if "ground" in x else _ground(x))
    return {"drift": drift, "last_drift": drift[-1], "peak_drift": jnp.max(jnp.abs(drift))}


def _ground(x: Point) -> Array:
    return jnp.asarray(_waves(), float) @ x["u"]


def _bouc_wen(z: Array, change: Array) -> Array:
    """The hysteretic drift after a step, for an exponent of one and equal shape factors."""
    softening = (jnp.abs(change) * z + change * jnp.abs(z)) / (2 * _YIELD_DRIFT)
    return jnp.clip(z + change - softening, -_YIELD_DRIFT, _YIELD_DRIFT)


def _instantaneous(x: Point) -> Array:
    return x["limit"] - x["last_drift"]


def _building(
    limit_state: Callable[[Point], Array], limit: float, hardening: float = 0.2, **more: Any
) -> Problem:
    amplitudes = Normal(mean=np.zeros(2 * _WAVES), std=np.ones(2 * _WAVES))
    return Problem(
        Inputs({"u": amplitudes, "limit": limit, "hardening": hardening, **more}), limit_state, _shake
    )


def vibration() -> Entry:
    """A hysteretic building whose first storey drifts 5 cm at any time in an earthquake of 200 variables."""
    # As an input, the ground motion can be shifted in time.
    return Entry(_building(first_passage("drift", "limit"), 0.05, ground=_ground), 4.157e-3, 1.5e-3)


def vibration_instantaneous() -> Entry:
    """The hysteretic building, whose first storey has drifted 3.5 cm at the earthquake's end."""
    return Entry(_building(_instantaneous, 0.035), 2.138e-3, 1.5e-3)


def vibration_linear() -> Entry:
    """The building without hysteresis, whose drift at the earthquake's end is normal, and exceeds 5 cm."""
    return Entry(_building(_instantaneous, 0.05, hardening=1.0), 2.082311e-4)
