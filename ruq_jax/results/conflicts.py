"""The record of data that conflict with the model, as a result keeps it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ruq_jax.tree import Node


class Conflict(NamedTuple):
    """One value that the model and the other data cannot explain.

    Attributes:
        quantity: The name of what was measured or bounded.
        value: The measured value or the bound.
        deviations: Its distance from what the prior and the other readings predict, in standard deviations.
        is_reading: False if data without a value of their own, such as a ``LogLikelihood``, have moved the
            input ``quantity`` far from its prior. ``value`` is then where that input ends up.
    """

    quantity: str
    value: float
    deviations: float
    is_reading: bool = True

    @property
    def message(self) -> str:
        """The finding in words."""
        if self.is_reading:
            return (
                f"The value {self.value:.6g} for {self.quantity} is in conflict with the model: it is about "
                f"{self.deviations:,.1f} standard deviations from what the prior and the other readings predict. "
                "Check its digits, its unit and its std."
            )
        return (
            f"The data are in conflict with the model: they move {self.quantity} to {self.value:.6g}, about "
            f"{self.deviations:,.1f} standard deviations from its prior. Check their digits and units."
        )


class Quantity(NamedTuple):
    """A name for ``count`` consecutive rows, which run through the quantity's ``size`` elements again and again.

    If masked values were left out, ``elements`` lists those that remain.
    """

    name: str
    size: int
    count: int  # type: ignore[assignment]
    is_reading: bool = True
    elements: tuple[int, ...] = ()


class ConflictTable(Node):
    """The conflicts of a run in arrays of one fixed length. A ``row`` of -1 is an unused place."""

    static_fields = ("quantities",)

    quantities: tuple[Quantity, ...]
    rows: Array
    values: Array
    deviations: Array

    def __init__(self, quantities: tuple[Quantity, ...], rows: Any, values: Any, deviations: Any) -> None:
        self.quantities = quantities
        self.rows = rows
        self.values = values
        self.deviations = deviations

    def listed(self) -> list[Conflict]:
        """Each conflict once, also where several runs have found it."""
        rows = np.ravel(self.rows)
        _, firsts = np.unique(rows, return_index=True)
        return [self._conflict(place) for place in sorted(firsts) if rows[place] >= 0]

    def _conflict(self, place: int) -> Conflict:
        row = int(np.ravel(self.rows)[place])
        for quantity in self.quantities:
            if row < quantity.count:
                break
            row -= quantity.count
        elements = quantity.elements or range(quantity.size)
        name = f"{quantity.name}[{elements[row % len(elements)]}]" if quantity.size > 1 else quantity.name
        value = float(np.ravel(self.values)[place])
        return Conflict(name, value, float(np.ravel(self.deviations)[place]), quantity.is_reading)
