"""Fields that are measured at a few places, with a limit state at each: Straub's Gaussian process, and a deck."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax.catalog.entry import Entry
from ruq_jax.inputs.fields import RandomField
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.marginals.closed_form import LogNormal, Normal
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.observations import Measurement
from ruq_jax.problem.problem import Problem

_PLACES = np.arange(1.0, 101.0)
_LENGTH, _THRESHOLD, _NOISE = 20.0, 2.0, 0.5


def _below_threshold(x: Point) -> Array:
    return _THRESHOLD - x["X"]


def _exact(seen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The posterior is Gaussian, so kriging gives each place's probability."""
    prior = np.exp(-np.abs(_PLACES[seen, None] - _PLACES) / _LENGTH)
    gain = np.linalg.solve(prior[:, seen] + _NOISE**2 * np.eye(len(seen)), prior)
    return scipy.special.ndtr((values @ gain - _THRESHOLD) / np.sqrt(1 - np.sum(gain * prior, axis=0)))


def _measured(places: Sequence[int], values: Sequence[float]) -> Entry:
    seen = np.array(places) - 1
    inputs = Inputs({"X": RandomField(Normal(mean=0, std=1), places=_PLACES, length=_LENGTH)})
    readings = [
        Measurement(f"X[{i}]", value=value, std=_NOISE) for i, value in zip(seen, values, strict=True)
    ]
    return Entry(Problem(inputs, _below_threshold).observe(readings), _exact(seen, np.array(values)))


def gaussian_process_a() -> Entry:
    """A Gaussian process that may exceed 2 at each of 100 places, after two measurements."""
    return _measured([30, 70], [1.0, -1.0])


def gaussian_process_b() -> Entry:
    """The Gaussian process after five equal measurements."""
    return _measured(range(10, 91, 20), [0.5] * 5)


def gaussian_process_c() -> Entry:
    """The Gaussian process after ten measurements."""
    return _measured(range(5, 96, 10), [0.0, 0.5, 0.5, 0.0, -0.5, 0.5, 0.0, 0.5, 0.5, 0.0])


_LOG_VARIANCE = np.log1p(0.2**2)
_DECK_LENGTH, _DECK_NOISE, _DECK_READINGS = 4.0, 0.04, 30


def _log_cover(x: Point) -> dict[str, Array]:
    return {"log_cover": jnp.log(x["cover"])}


def _cover_left(x: Point) -> Array:
    return x["cover"] - x["k"] * jnp.sqrt(x["t"] / 30)


def deck() -> Entry:
    """A deck of 2,000 cells whose cover a front may have passed in year 30, after a survey of 30 cells."""
    places = 0.2 + np.mgrid[:100, :20].reshape(2, -1).T * [0.4, 0.5] + [0, 0.05]
    seen = 67 * np.arange(_DECK_READINGS)
    values = np.log(50) + 0.15 * np.sin(np.arange(1, _DECK_READINGS + 1))
    cover = RandomField(LogNormal(mean=50, cov=0.2), places=places, length=_DECK_LENGTH)
    inputs = Inputs({"cover": cover, "k": LogNormal(mean=18, cov=0.2), "t": 30.0})
    readings = [
        Measurement(f"log_cover[{i}]", value=value, std=_DECK_NOISE)
        for i, value in zip(seen, values, strict=True)
    ]
    # ln(cover / k) is normal, also after the readings.
    prior = _LOG_VARIANCE * np.exp(-scipy.spatial.distance.cdist(places[seen], places) / _DECK_LENGTH)
    gain = np.linalg.solve(prior[:, seen] + _DECK_NOISE**2 * np.eye(len(seen)), prior)
    mean = np.log(50 / 18) + (values - np.log(50) + _LOG_VARIANCE / 2) @ gain
    std = np.sqrt(2 * _LOG_VARIANCE - np.sum(gain * prior, axis=0))
    return Entry(Problem(inputs, _cover_left, _log_cover).observe(readings), scipy.special.ndtr(-mean / std))
