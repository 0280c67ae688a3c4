"""The one reader of users' tables.

It gives the right values, or an InputError that names the file, the line and the cause.
"""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pb_controller.files.notes import warn
from pb_controller.files.tables.encoding import UNDECODED, UNDECODED_CAUSE, decode
from pb_controller.files.tables.files import read_bytes
from pb_controller.files.tables.grid import Grid, split_text
from pb_controller.files.tables.headings import Column
from pb_controller.files.tables.layout import Layout, find_layout
from pb_controller.files.tables.numbers import CellError, Notation, parse_numbers
from pb_controller.files.tables.workbook import read_sheets
from pb_controller.model.arrays import Flags, Floats
from pb_proto.errors import InputError
from pb_proto.mqtt.topics import MAX_LEVEL_BYTES, check_level

__all__ = ["Column", "Table", "check_ids", "read_table"]

MAX_TABLE_MB = 64

_FLAGS = (
    dict.fromkeys(("1", "true", "yes", "y", "on", "wahr", "vrai"), 1.0)
    | dict.fromkeys(("0", "false", "no", "n", "off", "falsch", "faux"), 0.0)
    | {"": math.nan}
)
# Spares the usual ids the slower, full check.
_PLAIN_ID = re.compile(rf"[\w:.-]{{0,{MAX_LEVEL_BYTES}}}", re.ASCII)
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt", "average", "mean")
# How exports stop a spreadsheet from dropping leading zeros.
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    lines: list[int]
    cells: Mapping[str, list[str]]
    values: Mapping[str, Floats]

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        return name in self.cells

    def numbers(self, name: str, default: float = math.nan) -> Floats:
        """In the unit of the name; flags are 0 or 1. An empty or absent cell gives `default`."""
        if not self.has(name):
            return np.full(len(self), float(default))
        return np.where(np.isnan(self.values[name]), default, self.values[name])

    def texts(self, name: str) -> list[str]:
        return list(self.cells[name]) if self.has(name) else [""] * len(self)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(cause, self.path, self.lines[row])

    def refuse(self, bad: Flags, cause: str) -> None:
        """Raise the error of the first row that has a flag set, in any of its columns."""
        if bad.any():
            raise self.error(int(bad.nonzero()[0][0]), cause)


def read_table(path: Path, columns: Sequence[Column]) -> Table:
    """Read `columns` and ignore the rest. The table has at least one row."""
    path = Path(path)
    grids, likely_code_page = _open(path)
    layout = find_layout(grids, columns, path)
    if not layout.rows:
        raise InputError("has a header but no rows", path)
    table = _convert(layout, path)
    if likely_code_page:
        texts = (cell for cells in table.cells.values() for cell in cells)
        if example := next((cell for cell in texts if not cell.isascii()), None):
            advice = f"if {example!r} is not right, save the file as UTF-8"
            warn(path, f"read as {likely_code_page}; {advice}")
    return table


def check_ids(ids: Sequence[str], lines: Sequence[int]) -> None:
    """Raises CellError for an id that is repeated, or that cannot be a topic level."""
    first_row: dict[str, int] = {}
    for row, node_id in enumerate(ids):
        if not _PLAIN_ID.fullmatch(node_id):
            try:
                check_level(node_id)
            except ValueError as error:
                raise CellError(row, str(error)) from None
        if node_id and first_row.setdefault(node_id, row) != row:
            raise CellError(row, f"is a duplicate of line {lines[first_row[node_id]]}")


def _open(path: Path) -> tuple[Sequence[Grid], str | None]:
    content = read_bytes(path, MAX_TABLE_MB)
    if content.startswith(b"PK\x03\x04"):
        return read_sheets(content, path), None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an .xls or a protected workbook; save it as .xlsx or CSV", path)
    decoded = decode(content, path)
    return split_text(decoded.text, path), decoded.likely_code_page


def _convert(layout: Layout, path: Path) -> Table:
    lines = [line for line, _ in layout.rows]
    cells = {column.name: _cells(layout, place.index) for column, place in layout.places.items()}
    numeric = (cells[column.name] for column in layout.places if column.kind == "number")
    notation = Notation.of(numeric, layout.separator)
    values = {}
    for column, place in layout.places.items():
        own = cells[column.name]
        try:
            if column.required and "" in own:
                raise CellError(own.index(""), "is empty")
            if column.kind == "number":
                unit = place.unit or column.unit
                values[column.name] = parse_numbers(own, notation, unit, column.unit)
            elif column.kind == "flag":
                values[column.name] = _parse_flags(own)
            else:
                _check_decoded(own)
                if column.kind == "id":
                    check_ids(own, lines)
                    _check_not_total(own)
        except CellError as error:
            cell = UNDECODED.sub("?", own[error.row][:60])
            subject = f"{place.heading} {cell!r}" if cell else place.heading
            raise InputError(f"{subject} {error}", path, lines[error.row]) from None
    return Table(path, lines, cells, values)


def _cells(layout: Layout, index: int) -> list[str]:
    cells = [row[index].strip() if index < len(row) else "" for _, row in layout.rows]
    text = "".join(cells)
    if '="' in text:
        cells = [m[1].strip() if (m := _TEXT_FORMULA.fullmatch(c)) else c for c in cells]
    # macOS stores "ü" as two characters, which no device would send as its id.
    return cells if text.isascii() else [unicodedata.normalize("NFC", cell) for cell in cells]


def _parse_flags(cells: list[str]) -> Floats:
    for row, cell in enumerate(cells):
        if cell.lower() not in _FLAGS:
            raise CellError(row, "should be true or false")
    return np.array([_FLAGS[cell.lower()] for cell in cells])


def _check_decoded(cells: list[str]) -> None:
    if UNDECODED.search("".join(cells)):
        row = next(row for row, cell in enumerate(cells) if UNDECODED.search(cell))
        raise CellError(row, UNDECODED_CAUSE)


def _check_not_total(ids: list[str]) -> None:
    if len(ids) > 1 and ids[-1].casefold().rstrip(":") in _TOTALS:
        raise CellError(len(ids) - 1, "looks like a row of totals; delete it, or rename it")
