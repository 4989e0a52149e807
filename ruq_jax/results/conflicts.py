"""The record of data that conflict with the model, as a result keeps it."""

from collections.abc import Iterable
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
        is_confirmed: False if the check ran out of calls while this value was still unexplained.
    """

    quantity: str
    value: float
    deviations: float
    is_reading: bool = True
    is_confirmed: bool = True

    @property
    def message(self) -> str:
        """The finding in words."""
        if not self.is_confirmed:
            return (
                f"The value {self.value:.6g} for {self.quantity} seems to be in conflict with the model, but the "
                "check ran out of calls. Check its digits, its unit and its std, or raise max_calls."
            )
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


def with_conflicts(message: str, conflicts: Iterable[Conflict]) -> str:
    """A status's message, and then each conflict, which is often its cause."""
    return "\n".join([message, *(conflict.message for conflict in conflicts)])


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
    """The conflicts of a run in arrays of one fixed length. A ``row`` of -1 is an unused place.

    ``unconfirmed_row`` is the row that the check still doubted when it had to stop, or -1.
    """

    static_fields = ("quantities",)

    quantities: tuple[Quantity, ...]
    rows: Array
    values: Array
    deviations: Array
    unconfirmed_row: Any = -1

    def __init__(
        self, quantities: tuple[Quantity, ...], rows: Any, values: Any, deviations: Any, unconfirmed_row: Any
    ) -> None:
        self.quantities = quantities
        self.rows = rows
        self.values = values
        self.deviations = deviations
        self.unconfirmed_row = unconfirmed_row

    def listed(self) -> list[Conflict]:
        """Each conflict once, also where several runs have found it."""
        rows = np.ravel(self.rows)
        _, firsts = np.unique(rows, return_index=True)
        return [self._conflict(int(place)) for place in sorted(firsts) if rows[place] >= 0]

    def _conflict(self, place: int) -> Conflict:
        row = int(np.ravel(self.rows)[place])
        is_confirmed = bool(
            np.count_nonzero(self.rows == row) > np.count_nonzero(self.unconfirmed_row == row)
        )
        for quantity in self.quantities:
            if row < quantity.count:
                break
            row -= quantity.count
        elements = quantity.elements or range(quantity.size)
        name = f"{quantity.name}[{elements[row % len(elements)]}]" if quantity.size > 1 else quantity.name
        value = float(np.ravel(self.values)[place])
        return Conflict(
            name, value, float(np.ravel(self.deviations)[place]), quantity.is_reading, is_confirmed
        )
