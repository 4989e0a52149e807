"""How a template computes with vectors, and how it writes numbers."""

import math
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ruq_jax.tree import require_count

_DIGITS_OF_A_DOUBLE = 17
_LONGEST_NUMBER = 20  # CalculiX drops further characters in silence, and with them the exponent.


def as_template_value(value: Any) -> Any:
    """An input as Python's numbers, which print without NumPy's decoration."""
    array = np.asarray(value)
    return Vector(map(as_template_value, array)) if array.ndim else array.item()


def _elementwise(operation: Callable[[Any, Any], Any], *, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Vector", other: Any) -> Any:
        if operation is operator.add and type(other) is list:
            raise TypeError(
                "The sum of a vector and a list could add their elements or join them. Write P + (1, 2) to "
                "add, and (P | list) + [1, 2] to join."
            )
        left, right = np.asarray(self), np.asarray(other)
        with np.errstate(divide="raise", invalid="raise"):
            return as_template_value(operation(right, left) if is_reflected else operation(left, right))

    return method


class Vector(list[Any]):
    """A list with the arithmetic of a NumPy array. As a list, it suits Jinja2's loops and filters."""

    __add__, __radd__ = _elementwise(operator.add), _elementwise(operator.add, is_reflected=True)
    __sub__, __rsub__ = _elementwise(operator.sub), _elementwise(operator.sub, is_reflected=True)
    __mul__, __rmul__ = _elementwise(operator.mul), _elementwise(operator.mul, is_reflected=True)
    __mod__, __rmod__ = _elementwise(operator.mod), _elementwise(operator.mod, is_reflected=True)
    __pow__, __rpow__ = _elementwise(operator.pow), _elementwise(operator.pow, is_reflected=True)
    __truediv__ = _elementwise(operator.truediv)
    __rtruediv__ = _elementwise(operator.truediv, is_reflected=True)
    __floordiv__ = _elementwise(operator.floordiv)
    __rfloordiv__ = _elementwise(operator.floordiv, is_reflected=True)

    def __neg__(self) -> "Vector":
        return Vector(-element for element in self)

    def __pos__(self) -> "Vector":
        return self

    def __abs__(self) -> "Vector":
        return Vector(map(abs, self))

    def __round__(self, digits: int = 0) -> "Vector":
        return Vector(round(element, digits) for element in self)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple | slice):
            return as_template_value(np.asarray(self)[index])
        return super().__getitem__(index)

    def _refuse_comparison(self, other: Any) -> NoReturn:
        raise TypeError("A template cannot compare a whole vector. Compare its elements, as in P[0] > 0.")

    __lt__ = __le__ = __gt__ = __ge__ = _refuse_comparison

    def __eq__(self, other: Any) -> bool:
        return self._refuse_comparison(other) if isinstance(other, int | float) else super().__eq__(other)

    def __ne__(self, other: Any) -> bool:
        return not self == other


def for_each_element(function: Callable[..., Any]) -> Callable[..., Any]:
    """A filter of one number as one that also takes a vector, for which Jinja2's ``int`` would give 0."""

    def apply(value: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(value, list):
            return Vector(apply(element, *arguments, **keywords) for element in value)
        return function(value, *arguments, **keywords)

    return apply


def as_text(value: Any) -> str:
    """What a placeholder writes. A number has all its digits, or as many as fit into 20 characters."""
    if isinstance(value, list | tuple):
        items = ", ".join(repr(item) if isinstance(item, str) else as_text(item) for item in value)
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    if isinstance(value, complex):
        raise ValueError(
            f"A placeholder has the complex value {value}, as from the root of a negative number."
        )
    if isinstance(value, float) and len(str(value)) > _LONGEST_NUMBER:
        return _closest(value, _scientific_spellings(value), _LONGEST_NUMBER).lower()
    return str(value)


def field(value: float, width: int) -> str:
    """The number in exactly ``width`` characters, right-aligned, with as many digits as fit.

    It always has a decimal point. Without one, Fortran's fixed formats would imply one.
    """
    require_count(width, "The width of a field")
    if isinstance(value, list):
        raise TypeError(f'field takes one number. For a vector, write P | map("field", {width}) | join.')
    number = float(value)
    spellings = [*_plain_spellings(number), *_scientific_spellings(number)] if math.isfinite(number) else []
    return _closest(number, spellings, width).rjust(width)


def _closest(number: float, spellings: list[str], width: int) -> str:
    fitting = [text for text in spellings if len(text) <= width and math.isfinite(float(text))]
    if not fitting:
        raise ValueError(f"{number!r} does not fit into a field of {width} characters.")
    return min(fitting, key=lambda text: abs(float(text) - number))


def _plain_spellings(number: float) -> list[str]:
    """The number rounded to each count of significant digits, also without the zero before the point."""
    plain = [
        np.format_float_positional(number, precision=digits, fractional=False)
        for digits in range(1, _DIGITS_OF_A_DOUBLE + 1)
    ]
    return plain + [text.replace("0.", ".", 1) for text in plain if 0 < abs(float(text)) < 1]


def _scientific_spellings(number: float) -> list[str]:
    """The number rounded to each count of digits, with the shortest exponent."""
    parts = (f"{number:#.{decimals}e}".split("e") for decimals in range(_DIGITS_OF_A_DOUBLE))
    return [f"{mantissa}E{int(exponent)}" for mantissa, exponent in parts]
