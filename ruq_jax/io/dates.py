"""Dates as people write them, and the ages in years that they stand for."""

import calendar
import datetime
import numbers
import re
from typing import Any

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_YEAR = r"(?P<year>(1[5-9]|2[01])\d\d)"
_MONTH = r"(?P<month>\d\d?)"
_MONTH_NAME = r"(?P<month>[a-z]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)"
# No two of these forms match the same text.
_FORMS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        _YEAR,
        rf"{_YEAR}[-/]{_MONTH}",
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_MONTH}[-/.]{_YEAR}",
        rf"{_DAY}\. ?{_MONTH}\. ?{_YEAR}\.?",
        rf"({_DAY}\.?[ -]?)?{_MONTH_NAME},?[ -]?{_YEAR}",
        rf"{_MONTH_NAME} {_DAY},? {_YEAR}",
    )
]
_DAY_OR_MONTH_FIRST = re.compile(rf"(\d\d?)[-/](\d\d?)[-/]{_YEAR}", re.ASCII)
_DECIMAL_YEAR = re.compile(rf"{_YEAR}[.,](?P<decimals>\d+)", re.ASCII)
_TIME_OF_DAY = re.compile(r"(t|,? )\d\d?:\d\d(:\d\d([.,]\d+)?)? ?(am|pm|z|utc|[+-]\d\d(:?\d\d)?)?$")


def read_date(text: str) -> datetime.date:
    """The day that the text names, or the first day of its month or year. A time of day is ignored.

    A ``ValueError`` says why there is none, in words that follow the text, as in "is no date."
    """
    text = _TIME_OF_DAY.sub("", " ".join(text.casefold().split()))
    if match := _DAY_OR_MONTH_FIRST.fullmatch(text):
        return _in_either_order(int(match["year"]), int(match[1]), int(match[2]))
    if match := _DECIMAL_YEAR.fullmatch(text):
        return _from_decimal_year(int(match["year"]), match["decimals"])
    for form in _FORMS:
        if match := form.fullmatch(text):
            parts = match.groupdict()
            return _date(int(parts["year"]), _month(parts.get("month", "1")), int(parts.get("day") or 1))
    raise ValueError(
        "is no date or calendar year. Write it with all four digits of the year, as in 2019-05-12."
    )


def _month(text: str) -> int:
    """The number of a month, or 0 for an unknown name. Python's own names would depend on the locale."""
    if text.isdigit():
        return int(text)
    return next((number for number, name in enumerate(_MONTHS, 1) if name.startswith(text)), 0)


def _date(year: int, month: int, day: int) -> datetime.date:
    try:
        return datetime.date(year, month, day)
    except ValueError:
        raise ValueError("is no day of the calendar. Write the year first, as in 2019-05-12.") from None


def _in_either_order(year: int, first: int, second: int) -> datetime.date:
    """With slashes or hyphens, some countries put the day first and others the month."""
    month, day = sorted([first, second])
    date = _date(year, month, day)
    if month != day and day <= 12:
        raise ValueError(f"is ambiguous. Write {date} or {_date(year, day, month)}, whichever is meant.")
    return date


def _from_decimal_year(year: int, decimals: str) -> datetime.date:
    share = float(f"0.{decimals}")
    date = datetime.date(year, 1, 1) + datetime.timedelta(round(share * (365 + calendar.isleap(year))))
    if len(decimals) == 2 and 1 <= int(decimals) <= 12:
        raise ValueError(
            f"is ambiguous. Write {year}-{decimals} for the month, or {date} for that share of the year."
        )
    return date


def is_date(text: str) -> bool:
    """Whether ``read_date`` reads the text."""
    try:
        read_date(text)
    except ValueError:
        return False
    return True


def as_time_zero(given: Any) -> datetime.date:
    """The argument ``time_zero`` as a date."""
    if not isinstance(given, str | datetime.date | numbers.Real):
        raise TypeError(f'time_zero must be a date such as "1990-07-01", or a year, not {given!r}.')
    try:
        return read_date(str(given))
    except ValueError as error:
        raise ValueError(f"The time zero {str(given)!r} {error}") from None


def age(date: datetime.date, time_zero: datetime.date) -> float:
    """The years from ``time_zero`` to the date. An anniversary gives a whole number, whatever the leap years."""
    years = date.year - time_zero.year
    if date < _anniversary(time_zero, years):
        years -= 1
    previous = _anniversary(time_zero, years)
    following = _anniversary(time_zero, years + 1)
    return years + (date - previous) / (following - previous)


def _anniversary(date: datetime.date, years: int) -> datetime.date:
    _, days_in_month = calendar.monthrange(date.year + years, date.month)
    return datetime.date(date.year + years, date.month, min(date.day, days_in_month))
