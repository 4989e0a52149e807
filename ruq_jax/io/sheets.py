"""The rows of a table in a text file or workbook, however it was saved."""

import codecs
import csv
import hashlib
import io
import itertools
import pathlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from ruq_jax.io import workbooks
from ruq_jax.io.rows import INVISIBLE, Cell, Row

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000
_HEADER_WITHIN = 200  # rows that are not empty
_DELIMITERS = ("\t", ";", ",", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Windows-1252 with its five gaps filled, so that any bytes decode, and can be recovered.
_WESTERN: Any = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_CODE_PAGES = (
    *(f"cp{number}" for number in (*range(1250, 1259), 437, 850, 852, 866, 874, 932, 936, 949, 950)),
    *("mac_roman", "iso8859_2", "iso8859_7", "iso8859_15", "koi8_r", "utf-8"),
)


class Sheet(NamedTuple):
    """``delimiter`` is None for a workbook, and ``legacy`` says that the code page had to be assumed."""

    above: list[Row]
    header: Row
    rows: list[Row]
    delimiter: str | None = None
    legacy: bool = False
    sha256: str = ""


IsHeader = Callable[[list[Cell]], bool]


def read_sheet(
    path: pathlib.Path, is_header: IsHeader, encoding: str | None, sheet: str | None
) -> Sheet | None:
    """The table under the first row that ``is_header``, or None. The content decides the format."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"The file is larger than the limit of {MAX_BYTES // 10**6} MB.")
    table = _from_content(content, is_header, encoding, sheet)
    return None if table is None else table._replace(sha256=hashlib.sha256(content).hexdigest())


def _from_content(
    content: bytes, is_header: IsHeader, encoding: str | None, sheet: str | None
) -> Sheet | None:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old or password-protected workbook. Save it as plain .xlsx or as CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, is_header, sheet)
    text, legacy = _decode(content, encoding)
    if not text.strip():
        raise ValueError("The file is empty.")
    for delimiter in _DELIMITERS:
        start = itertools.islice(_text_rows(text, delimiter, strict=False), _HEADER_WITHIN)
        if any(is_header(row.cells) for row in start):
            return _split(_checked_text_rows(text, delimiter), is_header, delimiter, legacy)
    return None


def other_readings(text: str) -> set[str]:
    """What text from a file of unknown code page reads as in the other common ones."""
    content = bytes(_WESTERN.index(character) for character in text)
    return {content.decode(code_page, "replace") for code_page in _CODE_PAGES}


def _decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    declared = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if declared is None and content[:400].count(0) > len(content[:400]) // 4:
        declared = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    legacy = False
    try:
        text = content.decode(declared or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding named {encoding!r}.") from None
    except UnicodeError as error:
        if declared:
            raise ValueError(
                f"The file is not valid {declared} text: {error}. Save it again as UTF-8."
            ) from None
        text = codecs.charmap_decode(content, "strict", _WESTERN)[0]
        legacy = True
    text = text.rstrip("\0")
    if "\0" in text:
        raise ValueError("The file is neither text nor an xlsx workbook. Save it as CSV or xlsx.")
    return text.translate(INVISIBLE), legacy


def _text_rows(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield Row(number, [cell.strip() for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Row {number}: a quotation mark is not closed, or a cell is huge ({error})."
        ) from None


def _checked_text_rows(text: str, delimiter: str) -> list[Row]:
    """Forgive stray quotation marks, unless one may have swallowed the rows after it."""
    try:
        return list(itertools.islice(_text_rows(text, delimiter, strict=True), MAX_ROWS + _HEADER_WITHIN + 1))
    except ValueError:
        rows = list(
            itertools.islice(_text_rows(text, delimiter, strict=False), MAX_ROWS + _HEADER_WITHIN + 1)
        )
        if any("\n" in str(cell) for row in rows for cell in row.cells):
            raise
        return rows


def _split(
    rows: Iterable[Row], is_header: IsHeader, delimiter: str | None = None, legacy: bool = False
) -> Sheet | None:
    remaining = iter(rows)
    above: list[Row] = []
    for row in itertools.islice(remaining, _HEADER_WITHIN):
        if is_header(row.cells):
            below = list(itertools.islice(remaining, MAX_ROWS + 1))
            if len(below) > MAX_ROWS:
                raise ValueError(f"The table has more rows than the limit of {MAX_ROWS:,}.")
            return Sheet(above, row, below, delimiter, legacy)
        above.append(row)
    return None


def _from_workbook(content: bytes, is_header: IsHeader, wanted: str | None) -> Sheet | None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles and extensions.
        pages = workbooks.open_pages(content)
        if wanted is not None and wanted not in pages:
            raise ValueError(f"There is no sheet named {wanted!r}. The sheets are: {', '.join(pages)}.")
        tables = {name: _split(pages[name].rows(), is_header) for name in ([wanted] if wanted else pages)}
    found = [name for name, table in tables.items() if table is not None]
    if len(found) > 1:
        raise ValueError(
            f"The sheets {', '.join(map(repr, found))} each hold a table. Choose one with sheet=, or put all "
            "rows on one sheet."
        )
    return tables[found[0]] if found else None
