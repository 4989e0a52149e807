"""The rows of an xlsx workbook as its user sees them: with merged cells, formulas and hidden rows."""

import collections
import dataclasses
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ruq_jax.io.rows import INVISIBLE, Cell, Row

MAX_UNPACKED_BYTES = 100_000_000
# In a number format, a per cent sign scales the number unless it is quoted, escaped, padding or in brackets.
_LITERAL_TEXT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


class _Merge(NamedTuple):
    """A merged range. Rows count from 1 and columns from 0."""

    name: str
    rows: range
    columns: range


class _Markup(NamedTuple):
    """What openpyxl leaves out when it streams a sheet's values."""

    merges: list[_Merge]
    hidden_rows: set[int]
    formulas_without_result: dict[int, dict[int, str]]


@dataclasses.dataclass(frozen=True)
class Page:
    """One sheet. ``awaits_calculation`` marks a workbook that a program wrote and no spreadsheet has saved."""

    sheet: Any
    awaits_calculation: bool

    def rows(self) -> Iterator[Row]:
        """The rows that hold anything of their own. So one entry that is merged over two rows counts once."""
        self.sheet.reset_dimensions()  # Some programs state them wrongly, which would cut rows off.
        try:
            markup = self._markup()
            waiting = collections.deque(sorted(markup.merges, key=lambda merge: merge.rows.start))
            active: dict[_Merge, tuple[Cell, str | None]] = {}
            for number, stored in enumerate(self.sheet.iter_rows(), 1):
                cells = dict(enumerate(map(_cell, stored)))
                unreadable = dict(markup.formulas_without_result.get(number, {}))
                while waiting and waiting[0].rows.start <= number:
                    merge = waiting.popleft()
                    active[merge] = cells.get(merge.columns.start, ""), unreadable.get(merge.columns.start)
                active = {merge: content for merge, content in active.items() if number in merge.rows}
                if unreadable or any(cell != "" for cell in cells.values()):
                    yield _merged(number, cells, unreadable, active, number in markup.hidden_rows)
        except Exception as error:
            raise ValueError(f"The sheet {self.sheet.title!r} is damaged ({error}). Save it again.") from None

    def _markup(self) -> _Markup:
        from openpyxl.utils.cell import coordinate_to_tuple, get_column_letter, range_boundaries

        markup = _Markup([], set(), collections.defaultdict(dict))
        number = 0
        with self.sheet._get_source() as source:
            for _, element in ElementTree.iterparse(source):
                if element.tag.endswith("}mergeCell"):
                    left, top, right, bottom = range_boundaries(element.attrib["ref"])
                    merge = _Merge(element.attrib["ref"], range(top, bottom + 1), range(left - 1, right))
                    markup.merges.append(merge)
                if not element.tag.endswith("}row"):
                    continue
                number = int(float(element.get("r", number + 1)))
                if element.get("hidden") in ("1", "true"):
                    markup.hidden_rows.add(number)
                column = 0
                for cell in element:
                    column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                    if self._lacks_result(cell):
                        markup.formulas_without_result[number][column - 1] = (
                            f"the formula in cell {get_column_letter(column)}{number} has no stored result. "
                            "Open the file in a spreadsheet program, recalculate, and save it."
                        )
                element.clear()
        return markup

    def _lacks_result(self, cell: ElementTree.Element) -> bool:
        if cell.find("{*}f") is None:
            return False
        result = cell.findtext("{*}v")
        if self.awaits_calculation and result == "0":  # XlsxWriter stores this for every formula.
            return True
        is_empty_text = result == "" and cell.get("t") == "str"
        return not result and not is_empty_text and cell.find("{*}is") is None


def _merged(
    number: int,
    cells: dict[int, Cell],
    unreadable: dict[int, str],
    merges: dict[_Merge, tuple[Cell, str | None]],
    hidden: bool,
) -> Row:
    """The row with each merged range's content in that range's first column."""
    for merge, (content, fault) in merges.items():
        first, *others = merge.columns
        cells[first] = content
        if fault is not None:
            unreadable[first] = fault
        # Copying sideways would turn a value into its own standard deviation.
        for column in others if content != "" or fault else ():
            cells[column] = ""
            unreadable[column] = f"the cells {merge.name} are merged across columns. Unmerge them."
    width = max(cells, default=-1) + 1
    shown = ["" if column in unreadable else cells.get(column, "") for column in range(width)]
    return Row(number, shown, hidden, unreadable)


def open_pages(content: bytes) -> dict[str, Page]:
    """The sheets of a workbook by name."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) <= MAX_UNPACKED_BYTES:
                book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
                return {sheet.title: Page(sheet, _awaits_calculation(archive)) for sheet in book.worksheets}
    except Exception as error:  # A damaged workbook fails in any of zipfile, zlib, XML and openpyxl.
        raise ValueError(
            f"The file is damaged or no xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    raise ValueError(f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB.")


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """openpyxl reports this flag as set when the file lacks it, so the file itself is searched."""
    name = "xl/workbook.xml"
    return name in archive.namelist() and bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)))


def _cell(cell: Any) -> Cell:
    """A number, or the text that the user sees."""
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        is_percentage = "%" in _LITERAL_TEXT.sub("", cell.number_format or "")
        return f"{100 * value:g}%" if is_percentage else float(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).translate(INVISIBLE).strip()
