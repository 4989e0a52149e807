"""Where in a file an observation came from, for the report."""

from typing import NamedTuple


class DataFile(NamedTuple):
    """A table of measurements as it was when it was read.

    Attributes:
        path: Its path as it was given.
        sha256: The checksum of its content.
        options: The arguments of ``read_measurements`` that it was read with, as Python text.
        heading: The text above its header.
    """

    path: str
    sha256: str
    options: str
    heading: str


class FileRow(NamedTuple):
    """The row from which an observation was read.

    Attributes:
        file: The table.
        number: The row's number, as an editor or a spreadsheet shows it.
        unit: The unit that the table gives for the value, or an empty string. Nothing is converted.
        other_columns: By title, the cells that play no part in the analysis, such as the date and the inspector.
    """

    file: DataFile
    number: int
    unit: str
    other_columns: dict[str, str]
