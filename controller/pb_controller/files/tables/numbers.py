"""Cells to numbers, with a decimal point or a decimal comma.

`1.234` and `1,234` can each be a decimal or a thousand. The other numbers of the same table
decide; where they do not, the cell is refused.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pb_controller.files.tables.units import Unit, unit_named
from pb_controller.model.arrays import Floats

_SPACING = "[ '\u2019\xa0\u202f\u2009]"
_CELL = re.compile(
    rf"([-+\u2212\u2013]?)((?:[0-9]|[.,][0-9])(?:[0-9.,]|{_SPACING}(?=[0-9]{{3}}(?![0-9])))*)"
    r"([eE][-+]?[0-9]+)?\s*([^\W\d_]+(?:/[a-z])?|[%°])?"
)
_NOT_PLAIN = re.compile(r"[^-+0-9.eE\n]")
_UNIT_ENDING = re.compile(r"[0-9] ?(?:[^\W\d_]+(?:/[a-z])?|[%°])$", re.MULTILINE)
_DECIMAL = r"(\d{1,3}(?:\.\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([-NSEW]?) ?{_DECIMAL} ?(?:[°º] ?(?:{_DECIMAL}['\u2032\u2019] ?"
    rf"(?:{_DECIMAL}(?:[\"\u2033\u201d]|'') ?)?)?)?([NSEW]?)"
)
_OTHER = {".": ",", ",": "."}
_UNSURE = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


class CellError(ValueError):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def looks_numeric(cell: str) -> bool:
    match = _CELL.fullmatch(cell.strip())
    return match is not None and (not match[4] or unit_named(match[4]) is not None)


@dataclass(frozen=True)
class Notation:
    """What the numbers of one table show about its decimal mark."""

    text: str  # Every number cell, one a line.
    separator: str

    @staticmethod
    def of(columns: Iterable[Sequence[str]], separator: str) -> "Notation":
        return Notation("\n".join("\n".join(cells) for cells in columns), separator)

    @cached_property
    def meaning(self) -> dict[str, str]:
        """For each mark, what it is in `1?234`: "decimal", "thousands" or "unsure"."""
        return {mark: self._meaning(mark) for mark in ".,"}

    def _meaning(self, mark: str) -> str:
        other = _OTHER[mark]
        if mark not in self.text:
            return "decimal"
        is_decimal = self._shows_decimal(mark)
        if self._shows(rf"[{mark}][0-9]{{3}}(?:[{other}]|[{mark}][0-9]{{3}})"):
            return "unsure" if is_decimal else "thousands"
        if other in self.text and (self._shows_decimal(other) or not is_decimal):
            return "unsure"
        # Spreadsheets separate with semicolons where the comma is the decimal mark.
        if is_decimal or (mark == ",") == (self.separator == ";"):
            return "decimal"
        return "unsure" if mark == "," or self._shows(r"^-?[1-9][0-9]{0,2}$") else "decimal"

    def _shows_decimal(self, mark: str) -> bool:
        before = rf"(?:^[-+]?0?|[0-9]{{4}}|[{_OTHER[mark]}][0-9]{{3}})[{mark}]"
        return self._shows(rf"[{mark}](?![0-9]{{3}}(?![0-9eE]))|{before}")

    def _shows(self, pattern: str) -> bool:
        return re.search(pattern, self.text, re.MULTILINE) is not None


def parse_numbers(
    cells: Sequence[str], notation: Notation, given: Unit | None, wanted: Unit
) -> tuple[Floats, dict[int, str]]:
    """The numbers, and by row why a cell is none. Such cells and empty ones are NaN.

    A unit in a cell takes the place of `given`. If that is None, each cell needs its own.
    """
    causes: dict[int, str] = {}
    values = None if given is None else _parse_plain(cells, notation)
    if values is not None and given is not None:
        values = given.convert(values, wanted)
    else:
        values = np.full(len(cells), np.nan)
        rows_by_unit: dict[Unit, list[int]] = {}
        for row, cell in enumerate(cells):
            if not cell:
                continue
            try:
                values[row], own_unit = _parse_cell(cell, notation, wanted)
            except ValueError as error:
                causes[row] = str(error)
                continue
            if unit := own_unit or given:
                rows_by_unit.setdefault(unit, []).append(row)
            else:
                causes[row] = "has no unit"
        for unit, rows in rows_by_unit.items():
            values[rows] = unit.convert(values[rows], wanted)
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        if cells[row]:
            causes.setdefault(row, "is out of range")
    values[list(causes)] = np.nan
    return values, causes


def has_unit(text: str) -> bool:
    """Whether any number in the text, which has one a line, is followed by a unit."""
    return _NOT_PLAIN.search(text) is not None and _UNIT_ENDING.search(text) is not None


def decimal_degrees(cells: Sequence[str]) -> list[str]:
    """Latitudes or longitudes such as `50°07'24.4"N` or `8.5 W` as plain signed numbers."""
    plain = list(cells)
    for row, cell in enumerate(cells):
        parts = _SEXAGESIMAL.fullmatch(cell.replace(",", "."))
        if parts is None or not _NOT_PLAIN.search(cell.replace(",", ".").replace("E", "W")):
            continue
        before, degrees, minutes, seconds, after = parts.groups("")
        if max(float(minutes or 0), float(seconds or 0)) < 60:
            size = float(degrees) + float(minutes or 0) / 60 + float(seconds or 0) / 3600
            plain[row] = f"{-size if set(before + after) & set('-SW') else size:.10f}"
    return plain


def _parse_plain(cells: Sequence[str], notation: Notation) -> Floats | None:
    """The quick way, for a column of nothing but bare decimals."""
    text = "\n".join(cells)
    if any(mark in text and notation.meaning[mark] != "decimal" for mark in ".,"):
        return None
    if "," in text:
        text = text.replace(",", ".")
        cells = [cell.replace(",", ".") for cell in cells]
    if _NOT_PLAIN.search(text) or text.count("\n") != len(cells) - 1:
        return None
    try:
        return np.fromiter(map(float, [cell or "nan" for cell in cells]), float, len(cells))
    except ValueError:
        return None


def _parse_cell(cell: str, notation: Notation, wanted: Unit) -> tuple[float, Unit | None]:
    match = _CELL.fullmatch(cell)
    if not match:
        raise ValueError("is not a number")
    sign, digits, exponent, unit_name = match.groups("")
    unit = unit_named(unit_name) if unit_name else None
    if unit_name and (unit is None or unit.quantity != wanted.quantity):
        raise ValueError("is not a number in a unit that fits this column")
    if not exponent and _UNSURE.fullmatch(digits):
        mark = digits[-4]
        if notation.meaning[mark] == "unsure":
            whole = digits.replace(mark, "")
            raise ValueError(f"could be a decimal or thousands; write {digits}0 or {whole}")
        if notation.meaning[mark] == "thousands":
            digits = digits.replace(mark, "")
    size = float(_without_grouping(digits) + exponent)
    return (size if sign in "+" else -size), unit


def _without_grouping(digits: str) -> str:
    if re.fullmatch("[0-9]*[.,]?[0-9]*", digits):
        return digits.replace(",", ".")
    grouped = re.fullmatch(
        r"([1-9][0-9]{0,2}([^0-9])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]*))?", digits
    )
    if not grouped:
        raise ValueError("is not a number")
    return f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or ''}"
