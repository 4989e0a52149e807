"""The column of times in a table of measurements: numbers as they stand, or dates as ages."""

import datetime
import re
from collections.abc import Iterable

from ruq_jax.io.dates import age, is_date, read_date
from ruq_jax.io.numerals import Numerals, readings
from ruq_jax.io.rows import Cell, as_text
from ruq_jax.problem.observations import TIME_ZERO_ADVICE

_DATE_OR_CLOCK = re.compile(r"\d+([-/.]) ?\d+\1 ?\d+|\d+[-/:]\d+")
_MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.(19|20)\d\d")
_FOUR_DECIMALS = re.compile(r"\d+\.\d{4,}")


class Times:
    """Reads one table's times. With ``time_zero`` they are all dates, and without it all numbers."""

    def __init__(self, cells: Iterable[Cell], numerals: Numerals, time_zero: datetime.date | None) -> None:
        self._texts = {as_text(cell) for cell in cells if cell != ""}
        self._numerals = numerals
        self._time_zero = time_zero
        # 10.2019 is a month, unless other times show that ages are written with so many decimals.
        self._has_long_decimals = any(
            _FOUR_DECIMALS.fullmatch(text) and not _MONTH_AND_YEAR.fullmatch(text) for text in self._texts
        )

    @property
    def may_be_dates(self) -> bool:
        """Whether all times were read as numbers, such as cycles, that are also dates like 20190512."""
        are_dates = [text.isdigit() and len(text) == 8 and is_date(text) for text in self._texts]
        return self._time_zero is None and bool(are_dates) and all(are_dates)

    def read(self, cell: Cell, quantity: str) -> float | None:
        """An empty cell is for a quantity that does not change, which ``lifetime`` checks."""
        if cell == "":
            return None
        text = as_text(cell)
        subject = f"the time of {quantity}, {text!r},"
        if self._time_zero is not None:
            return _age(text, subject, self._time_zero)
        if _MONTH_AND_YEAR.fullmatch(text) and (text.startswith("0") or not self._has_long_decimals):
            raise ValueError(
                f"{subject} looks like a month and a year. {TIME_ZERO_ADVICE} If it is a number, round it to "
                "three decimals."
            )
        if not readings(text) and (_DATE_OR_CLOCK.match(text) or is_date(text)):
            raise ValueError(
                f"{subject} is a date or a clock time. {TIME_ZERO_ADVICE} Or write a number on the model's own "
                "scale of time."
            )
        return self._numerals.read(cell, f"time of {quantity}")


def _age(text: str, subject: str, time_zero: datetime.date) -> float:
    try:
        date = read_date(text)
    except ValueError as error:
        raise ValueError(f"{subject} {error}") from None
    if date < time_zero:
        raise ValueError(
            f"{subject} stands for {date}, which is before time zero, {time_zero}. Check both, or leave the time "
            "empty if the quantity does not change."
        )
    return age(date, time_zero)
