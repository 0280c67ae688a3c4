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
    r"([eE][-+]?[0-9]+)?\s*([^\W\d_]+(?:/[a-z])?|%)?"
)
_NOT_PLAIN = re.compile(r"[^-+0-9.eE\n]")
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


def parse_numbers(cells: Sequence[str], notation: Notation, given: Unit, wanted: Unit) -> Floats:
    """NaN for empty cells. A unit in a cell takes the place of `given`."""
    values = _parse_plain(cells, notation)
    if values is not None:
        values = given.convert(values, wanted)
    else:
        values = np.full(len(cells), np.nan)
        units: dict[Unit | None, list[int]] = {}
        for row, cell in enumerate(cells):
            if cell:
                try:
                    values[row], unit = _parse_cell(cell, notation, wanted)
                except ValueError as error:
                    raise CellError(row, str(error)) from None
                units.setdefault(unit, []).append(row)
        for unit, rows in units.items():
            values[rows] = (unit or given).convert(values[rows], wanted)
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        if cells[row]:
            raise CellError(row, "is out of range")
    return values


def _parse_plain(cells: Sequence[str], notation: Notation) -> Floats | None:
    """The quick way, for a column of nothing but bare decimals."""
    text = "\n".join(cells)
    if any(mark in text and notation.meaning[mark] != "decimal" for mark in ".,"):
        return None
    text = text.replace(",", ".")
    if _NOT_PLAIN.search(text) or text.count("\n") != len(cells) - 1:
        return None
    try:
        return np.array([float(cell or "nan") for cell in text.split("\n")])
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
