"""What the author of a report states, and no result can know: names, notes, units and the reference period."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from ruq_jax.inputs.variable import split_element, unknown_name_message
from ruq_jax.problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class Particulars:
    """The arguments of ``save_report`` that have the same names."""

    title: str = ""
    author: str = ""
    checker: str = ""
    notes: str = ""
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    renewed: tuple[str, ...] = ()
    reference_period: float | None = None

    @classmethod
    def of(
        cls, problem: Problem, title: Any, units: Any, renewed: Any, reference_period: Any, **texts: Any
    ) -> "Particulars":
        """Checked against the problem. ``texts`` are the author, the checker and the notes, or None for each."""
        for name, text in texts.items():
            if not isinstance(text, str | None):
                raise TypeError(f"{name} must be text, not {text!r}.")
        return cls(
            title=str(title),
            **{name: (text or "").strip() for name, text in texts.items()},
            units=checked_units(units, problem),
            renewed=_checked_renewed(renewed, problem),
            reference_period=_checked_period(reference_period),
        )

    def unit(self, label: Any) -> str:
        """That of a name, or of an element such as ``"P[0]"``. It is empty if none was given."""
        if not isinstance(label, str):
            return ""
        return self.units.get(label) or self.units.get(split_element(label)[0], "")

    def with_unit(self, label: str) -> str:
        """The title of a column or an axis."""
        return f"{label} [{self.unit(label)}]" if self.unit(label) else label


def checked_units(units: Any, problem: Problem) -> dict[str, str]:
    if units is None:
        return {}
    if not isinstance(units, Mapping) or not all(
        isinstance(text, str) for pair in units.items() for text in pair
    ):
        raise TypeError(f'units must be a dict of text by name, as in {{"R": "MPa"}}, not {units!r}.')
    shapes = problem.point_shapes()
    for name in units:
        if name not in shapes and split_element(name)[0] not in shapes:
            raise ValueError(f"In units: {unknown_name_message(name, shapes)}")
    return dict(units)


def _checked_renewed(renewed: Any, problem: Problem) -> tuple[str, ...]:
    if not isinstance(renewed, Iterable):
        raise TypeError(f"renewed must be the name of a variable or a list of names, not {renewed!r}.")
    names = (renewed,) if isinstance(renewed, str) else tuple(renewed)
    random = [name for name in problem.inputs.names if problem.inputs.variables[name].dim]
    for name in names:
        if name not in random:
            raise ValueError(f"renewed takes random variables. {unknown_name_message(name, random)}")
    return tuple(dict.fromkeys(names))


def _checked_period(years: Any) -> float | None:
    if years is None:
        return None
    if isinstance(years, bool) or not isinstance(years, numbers.Real) or not 0 < float(years) < math.inf:
        raise ValueError(
            f"The reference period must be a positive number of years, such as 50, not {years!r}."
        )
    return float(years)
