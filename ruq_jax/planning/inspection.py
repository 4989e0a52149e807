"""``Inspection``: a technique, and the outcomes among which a policy tells."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ruq_jax.inputs.variable import Point
from ruq_jax.problem.observations import Detection, Measurement, Observation, Quantity, read_quantity

_READING_CLASSES = 24
_QUANTILE_LIVES = 2048
# No outcome is quite impossible, so that every history has a posterior.
_LEAST_LIKELIHOOD = 1e-30


def checked_amount(value: Any, label: str) -> float:
    """A cost or a rate: one finite number that is not negative."""
    if isinstance(value, np.ndarray | Array) and not value.shape:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{label} must be one number, not {value!r}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{label} must be finite and not negative, but is {value}.")
    return float(value)


class Inspection:
    """A technique of inspection, for ``plan_inspections``. It either detects a defect or measures a quantity.

    The errors of different inspections are independent.

    Args:
        quantity: What it looks at: the name of an input or a response, an element such as ``"a[0]"``, or a
            function of the point. It is one number.
        cost: The cost of inspecting one component once.
        pod: The probability of detection, as a ``jax.numpy`` function of the quantity.
        std: In place of ``pod``, the standard deviation of a reading's normal error.

    Example:
        >>> ruq.Inspection("depth", cost=1.0, pod=lambda depth: 1 - jnp.exp(-depth / 8))
        Inspection('depth', cost=1, pod=<function>)
        >>> ruq.Inspection("thickness", cost=0.5, std=0.2)
        Inspection('thickness', cost=0.5, std=0.2)
    """

    def __init__(
        self,
        quantity: Quantity,
        *,
        cost: float,
        pod: Callable[[Array], Any] | None = None,
        std: float | None = None,
    ) -> None:
        if not (isinstance(quantity, str) or callable(quantity)):
            raise TypeError(
                f"Inspection takes the name of a quantity or a function of the point, not {quantity!r}."
            )
        if (pod is None) == (std is None):
            raise TypeError("Give exactly one of pod=, for a detection, and std=, for a measurement.")
        if pod is not None:
            Detection(quantity, pod=pod, found=True)  # It checks pod.
        self.quantity = quantity
        self.cost = checked_amount(cost, "The cost of an inspection")
        self.pod = pod
        self.std = None if std is None else checked_amount(std, "The std of an inspection")
        if self.std == 0:
            raise ValueError("The std of an inspection must be positive, but is 0.")

    def __repr__(self) -> str:
        name = repr(self.quantity) if isinstance(self.quantity, str) else "<function>"
        kind = "pod=<function>" if self.std is None else f"std={self.std:g}"
        return f"Inspection({name}, cost={self.cost:g}, {kind})"


def as_observation(inspection: Inspection) -> Observation:
    """Some outcome of the inspection, by which a problem can check and trace what it reads."""
    if inspection.pod is None:
        return Measurement(inspection.quantity, value=0.0, std=inspection.std)
    return Detection(inspection.quantity, pod=inspection.pod, found=True)


def signal(observation: Observation, x: Point) -> Array:
    """What decides the outcome at a point: the probability of detection, or else the true value."""
    value = read_quantity(observation.quantity, x)
    if value.size != 1:
        raise ValueError(
            f"An inspection looks at one number, but its quantity has the shape {value.shape}. "
            'Name one element, as in "a[0]", or give a function that returns the largest.'
        )
    return jnp.exp(observation.term(x)) if isinstance(observation, Detection) else value.reshape(())


class Outcomes(NamedTuple):
    """The O outcomes of an inspection: nothing or something found, or the classes into which readings fall.

    Attributes:
        edges: ``(O - 1,)``, the limits between the classes. A detection counts as a reading of 0 or 1.
        std: The error of a reading, or None for a detection.
    """

    edges: np.ndarray
    std: float | None

    @classmethod
    def of(
        cls, rng: np.random.Generator, std: float | None, signals: np.ndarray, weights: np.ndarray
    ) -> "Outcomes":
        """Classes that are equally likely among the true values ``signals``, under ``weights`` of the same shape."""
        if std is None:
            return cls(np.array([0.5]), None)
        count = _QUANTILE_LIVES * _READING_CLASSES
        chosen = rng.choice(signals.size, count, p=weights.ravel() / np.sum(weights))
        readings = signals.ravel()[chosen] + std * rng.standard_normal(count)
        edges = np.quantile(readings, np.arange(1, _READING_CLASSES) / _READING_CLASSES)
        # An owner reads the limits, so they get no more digits than tell them apart.
        return cls(np.round(edges, -math.floor(math.log10(np.min(np.diff(edges)) / 2))), std)

    @property
    def size(self) -> int:
        return len(self.edges) + 1

    def likelihoods(self, signals: np.ndarray) -> np.ndarray:
        """The probability of each outcome, on a new first axis."""
        if self.std is None:
            return np.maximum(np.stack([1 - signals, signals]), _LEAST_LIKELIHOOD)
        below = scipy.special.ndtr(np.subtract.outer(self.edges, signals) / self.std)
        return np.maximum(np.diff(below, axis=0, prepend=0, append=1), _LEAST_LIKELIHOOD)
