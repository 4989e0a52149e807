"""Problems on which a method can say ok while it has missed a part of failure. Each comes with its reference."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import ruq_jax as ruq
from experiments.invented.references import any_of, rotated_axes

RESISTANCE = ruq.Normal(mean=120, std=10)
USUAL_LOAD = ruq.Normal(mean=50, std=10)


def absent_load(presence=1e-4):
    """An accidental load that is mostly absent, and causes nearly all failures."""
    inputs = ruq.Inputs(
        {
            "R": RESISTANCE,
            "G": USUAL_LOAD,
            "A": ruq.Normal(mean=60, std=15),
            "switch": ruq.Discrete(values=[0, 1], probabilities=[1 - presence, presence]),
        }
    )
    reference = (1 - presence) * ndtr(-70 / math.sqrt(200)) + presence * ndtr(-10 / math.sqrt(425))
    return ruq.Problem(inputs, lambda x: x["R"] - x["G"] - x["switch"] * x["A"]), reference


def rare_component(weight=1e-5, mean=110.0, std=18.0):
    """A load from two populations, of which the rare one causes most failures."""
    load = ruq.Mixture([USUAL_LOAD, ruq.Normal(mean=mean, std=std)], weights=[1 - weight, weight])
    reference = (1 - weight) * ndtr(-70 / math.sqrt(200)) + weight * ndtr((mean - 120) / math.hypot(10, std))
    return ruq.Problem(ruq.Inputs({"R": RESISTANCE, "L": load}), lambda x: x["R"] - x["L"]), reference


def hundred_modes():
    problem = ruq.Problem(ruq.Inputs.standard_normal(100), lambda x: 5 - jnp.max(x["u"]))
    return problem, -math.expm1(100 * math.log1p(-ndtr(-5)))


def oscillator(level=1.8):
    """First passage of a linear oscillator under white noise, in 1,501 variables (Au and Beck, 2001).

    The reference comes from their mixture of elementary events, and has a COV of 0.6 %.
    """
    frequency, damping, step, count = 7.85, 0.02, 0.02, 1501
    times = step * np.arange(count)
    damped = frequency * math.sqrt(1 - damping**2)
    impulse = np.exp(-damping * frequency * times) * np.sin(damped * times) / damped
    length = 3072  # At least twice the count, so that the convolution does not wrap around.
    transfer = np.fft.rfft(impulse * math.sqrt(2 * math.pi * step), length)

    def margin(x):
        displacement = jnp.fft.irfft(jnp.fft.rfft(x["u"], length) * transfer, length)[:count]
        return level - jnp.max(jnp.abs(displacement))

    return ruq.Problem(ruq.Inputs.standard_normal(count), margin), {1.8: 1.17e-3, 2.4: 6.10e-7}[level]


def two_scales():
    system = ruq.series(lambda x: 30 * (3.6 - x["u"][0]), lambda x: 5 - x["u"][1])
    return ruq.Problem(ruq.Inputs.standard_normal(2), system), any_of(ndtr(-3.6), ndtr(-5))


def three_modes():
    """Ten variables, scales from 1e-6 to 1e6, and a lognormal load in the largest mode."""
    a, b, c = rotated_axes(10, 3)
    system = ruq.series(
        lambda x: 1e6 * (math.exp(0.5 * 3.8) - jnp.exp(0.5 * a @ x["u"])),
        lambda x: 4.0 - b @ x["u"],
        lambda x: 1e-6 * (4.2 - c @ x["u"]),
    )
    return ruq.Problem(ruq.Inputs.standard_normal(10), system), any_of(ndtr(-3.8), ndtr(-4.0), ndtr(-4.2))


def measured():
    """A precise reading leaves one margin small and nearly certain, while the other holds most of Pf."""
    system = ruq.series(lambda x: 1e-3 * (2.9 - x["u"][0]), lambda x: 1e3 * (3.6 - x["u"][1]))
    reading = ruq.Measurement("u[0]", value=2, std=0.25)
    reference = any_of(ndtr(-(2.9 - 32 / 17) * math.sqrt(17)), ndtr(-3.6))
    return ruq.Problem(ruq.Inputs.standard_normal(4), system).observe(reading), reference


CASES = {
    **{build.__name__: build for build in (absent_load, rare_component, hundred_modes)},
    **{f"oscillator_{level}": functools.partial(oscillator, level) for level in (1.8, 2.4)},
    **{build.__name__: build for build in (two_scales, three_modes, measured)},
}
