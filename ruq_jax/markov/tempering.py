"""Tempering: the path of densities from the prior to the integrand, and how far to go along it.

    h(u) ∝ Φ(-s g(u)) Φ(-t v(u)) L(u)^λ φ(u)

The indicators of failure and of the inequality data v ≤ 0 are smoothed with the sharpnesses s and t, which the
papers write as 1/σ or 1/κ. The likelihood is raised to a power λ.

Source: Papaioannou, Papadimitriou and Straub (2016), "Sequential importance sampling for structural reliability
analysis", Structural Safety 62, 66-75.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.problem.values import Values
from ruq_kernels.bisection import bisect
from ruq_kernels.special import rough_log_ndtr
from ruq_kernels.weights import scaled

_STEPS = 11


class Temperature(NamedTuple):
    """A place on the path. It starts at zeros and ends at infinite sharpnesses and a power of one."""

    sharpness: Array
    data_sharpness: Array
    power: Array

    @classmethod
    def start(cls) -> "Temperature":
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))

    @classmethod
    def end(cls) -> "Temperature":
        return cls(jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float), jnp.ones(()))


def log_smoothed(margin: Array, sharpness: Array) -> Array:
    """ln Φ(-sharpness · margin): a constant at sharpness 0, and ln 1[margin ≤ 0] at infinity.

    Any smooth function serves, as long as it is this one, so five digits of Φ are enough.
    """
    product = jnp.where(sharpness > 0, -sharpness * margin, 0)
    smooth = rough_log_ndtr(jnp.clip(product, -1e15, 1e15)).astype(margin.dtype)
    smooth = jnp.where(product == -jnp.inf, -jnp.inf, smooth)
    return jnp.where(jnp.isinf(sharpness), jnp.where(margin <= 0, 0, -jnp.inf), smooth)


def _powered(values: Values, power: Array) -> Array:
    """ln L^λ. Data that a warm start has already absorbed keep their full power."""
    assert values.log_likelihood is not None
    earlier = 0 if values.earlier_log_likelihood is None else values.earlier_log_likelihood
    tempered = earlier + power * (values.log_likelihood - earlier)
    return jnp.where(jnp.isfinite(values.log_likelihood), tempered, jnp.where(power > 0, -jnp.inf, earlier))


def _factors(values: Values) -> dict[str, Callable[[Array], Array]]:
    """For each field of ``Temperature`` that matters to this problem, its factor of the density."""
    factors = {"sharpness": lambda sharpness: log_smoothed(values.g, sharpness)}
    if (violation := values.violation) is not None:
        factors["data_sharpness"] = lambda sharpness: log_smoothed(violation, sharpness)
    if values.log_likelihood is not None:
        factors["power"] = lambda power: _powered(values, power)
    return factors


def log_target(values: Values, temperature: Temperature) -> Array:
    """The path's log density over φ, up to a constant."""
    terms = [factor(getattr(temperature, name)) for name, factor in _factors(values).items()]
    return sum(terms[1:], terms[0])


def data_absorbed(values: Values, temperature: Temperature) -> Array:
    """Whether the likelihood has its full power."""
    return jnp.asarray(True) if values.log_likelihood is None else temperature.power >= 1


def at_end(values: Values, temperature: Temperature) -> Array:
    """Whether the path's density is the exact integrand."""
    ends = Temperature.end()
    return jnp.all(
        jnp.stack([getattr(temperature, name) >= getattr(ends, name) for name in _factors(values)])
    )


def without_failure(values: Values) -> Values:
    """The same values with every point failed, so that the path leads to the posterior."""
    return values._replace(g=jnp.full(values.invalid.shape, -1.0, float))


def _bracket(values: Values, name: str) -> tuple[Array, Array]:
    """Where a parameter starts and stops to matter, from the sample's own scale."""
    if name == "power":
        assert values.log_likelihood is not None
        finite = jnp.isfinite(values.log_likelihood)
        top = jnp.max(values.log_likelihood)
        spread = top - jnp.min(jnp.where(finite, values.log_likelihood, top))
        return 1e-2 / jnp.where(spread > 1, spread, 1), jnp.ones(())
    sizes = jnp.abs(values.g if name == "sharpness" else values.violation)  # type: ignore[arg-type]
    usable = jnp.isfinite(sizes) & (sizes > 0)
    largest = jnp.max(jnp.where(usable, sizes, 0))
    smallest = jnp.min(jnp.where(usable, sizes, jnp.inf))
    return jnp.where(largest > 0, 1e-2 / largest, 1), jnp.where(largest > 0, 1e2 / smallest, 1)


def advance(
    values: Values,
    temperature: Temperature,
    log_offset: Array,
    cov_limit: Array | float,
    log_base: Array | None = None,
) -> Temperature:
    """Go as far as keeps the COV of ``exp(log_target + log_offset)`` within the limit; never go back.

    The COV is taken under the weights ``log_base``, or equal ones. With the old ``-log_target`` as the offset it is
    the COV of the relative weight (RU-SAIS, SIS); with ln(φ / q) it is that of the importance weight (improved
    cross entropy, Auto). The parameters move in turn, each up to its share of the limit.
    """
    factors = _factors(values)
    terms = {name: factor(getattr(temperature, name)) for name, factor in factors.items()}
    ends = Temperature.end()
    moving = [getattr(temperature, name) < getattr(ends, name) for name in factors]
    base = jnp.ones(values.invalid.shape) if log_base is None else scaled(log_base)[0]
    log_offset = jnp.where((base > 0) & (log_offset < jnp.inf), log_offset, -jnp.inf)
    spent = _cov(base, sum(terms.values(), log_offset)) if len(factors) > 1 else 0.0
    for turn, (name, factor) in enumerate(factors.items()):
        share = sum(moving[: turn + 1], 0.0) / jnp.maximum(sum(moving, 0.0), 1)
        limit = jnp.minimum(spent, cov_limit) + share * jnp.maximum(cov_limit - spent, 0)
        rest = sum((term for other, term in terms.items() if other != name), log_offset)
        value = _furthest(
            lambda trial, factor=factor, rest=rest, limit=limit: _cov(base, rest + factor(trial)) <= limit,  # type: ignore[misc]
            getattr(temperature, name),
            _bracket(values, name),
            getattr(ends, name),
        )
        temperature = temperature._replace(**{name: value})
        terms[name] = factor(value)
    return temperature


def _cov(base: Array, log_ratios: Array) -> Array:
    """The COV of the ratios under the base weights; infinite if all ratios vanish."""
    ratios, _ = scaled(log_ratios)
    first = jnp.sum(base * ratios)
    second = jnp.sum(base * ratios**2)
    squared = (second / first) * (jnp.sum(base) / first) - 1
    return jnp.where(first > 0, jnp.sqrt(jnp.maximum(squared, 0)), jnp.inf)


def _furthest(
    acceptable: Callable[[Array], Array], current: Array, bracket: tuple[Array, Array], end: Array
) -> Array:
    """The largest acceptable value from ``current`` on: the path's end, or else by bisection of the logarithm."""
    ceiling = jnp.finfo(current.dtype).max / 1e3
    low = jnp.minimum(jnp.maximum(current, bracket[0]), ceiling)
    high = jnp.clip(bracket[1], low, ceiling)
    span = jnp.log(high) - jnp.log(low)

    def at(position: Array) -> Array:
        # The square spends the few steps near the current value, where a late level's answer lies.
        within = jnp.maximum(jnp.exp(jnp.log(low) + span * position**2), current)
        return jnp.where(position >= 1, end, within)

    # The first trial is at position 1, the end. A parameter that is there already takes no step.
    start = (current >= end).astype(current.dtype)
    position, _ = bisect(lambda position: acceptable(at(position)), start, 2.0, _STEPS + 1, enough=1.0)
    return jax.lax.stop_gradient(at(position))
