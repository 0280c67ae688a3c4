"""From the rows of a found table to checked columns: numbers, flags, text and ids."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pb_controller.files.notes import inform, warn
from pb_controller.files.tables.columns import Column
from pb_controller.files.tables.encoding import UNDECODED, UNDECODED_CAUSE
from pb_controller.files.tables.grid import MAX_COLUMNS
from pb_controller.files.tables.headings import Place
from pb_controller.files.tables.numbers import (
    CellError,
    Notation,
    decimal_degrees,
    has_unit,
    parse_numbers,
)
from pb_controller.files.tables.structure import FoundTable
from pb_controller.files.tables.table import Table
from pb_controller.files.tables.units import UNITS, unit_named, words_of
from pb_controller.model.arrays import Floats, Ints
from pb_proto.errors import InputError
from pb_proto.mqtt.topics import MAX_LEVEL_BYTES, check_level

_FLAGS = (
    dict.fromkeys(("1", "true", "yes", "y", "on", "wahr", "vrai"), 1.0)
    | dict.fromkeys(("0", "false", "no", "n", "off", "falsch", "faux"), 0.0)
    | {"": math.nan}
)
# Spares the usual ids the slower, full check.
_PLAIN_IDS = re.compile(r"[\w:.-]*", re.ASCII)
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt", "average", "mean")
# How exports stop a spreadsheet from dropping leading zeros.
_TEXT_FORMULA = re.compile(r'="([^"]*)"')
_UNIT_WORDS = {"unit", "units", "uom"}
_POSITION_WORDS = {"xy", "xyz", "length", "position", "pos", "coord", "coordinate", "coordinates"}


def convert(found: FoundTable, columns: Sequence[Column], path: Path, strict: bool) -> Table:
    table = Table(path, found.rows.lines)
    places = found.header.places
    for column, place in places.items():
        table.cells[column.name] = _cells(found, place.index)
        table.headings[column.name] = place.heading
        if place.is_new and not column.required:
            table.new.add(column.name)
    table.lenient = set() if strict else set(table.new)
    table.unused = _unused_columns(found)
    # Text in a lenient column must not change how the other columns' numbers are read.
    numeric = [column.name for column in places if column.kind == "number"]
    certain = [table.cells[name] for name in numeric if name not in table.lenient]
    notation = Notation.of(certain, found.separator)
    _apply_unit_columns(table, places)
    for column, place in places.items():
        cells = table.cells[column.name]
        if column.required and "" in cells:
            raise table.error(cells.index(""), f"{place.heading} is empty")
        if column.kind != "number":
            _convert_text(table, column)
        elif column.name in table.lenient:
            _convert_numbers(table, column, place, Notation.of([*certain, cells], found.separator))
        else:
            _convert_numbers(table, column, place, notation)
    for column in found.header.repeats:
        if table.has(column.name):
            _convert_repeats(table, column, found)
    for column in columns:
        if column.id_prefix and not table.has(column.name):
            _number_rows(table, column)
    return table


def check_ids(ids: Sequence[str], lines: Ints) -> None:
    """Raises CellError for an id that is repeated, or that cannot be a topic level."""
    are_plain = (
        _PLAIN_IDS.fullmatch("".join(ids)) and max(map(len, ids), default=0) <= MAX_LEVEL_BYTES
    )
    if are_plain and len(set(ids)) == len(ids):
        return
    first_row: dict[str, int] = {}
    for row, node_id in enumerate(ids):
        if node_id and not are_plain:
            try:
                check_level(node_id)
            except ValueError as error:
                raise CellError(row, str(error)) from None
        if node_id and first_row.setdefault(node_id, row) != row:
            raise CellError(row, f"is a duplicate of line {lines[first_row[node_id]]}")


def _cells(found: FoundTable, index: int) -> list[str]:
    cells = list(map(str.strip, found.rows.column(index)))
    text = "".join(cells)
    if '="' in text:
        cells = [m[1].strip() if (m := _TEXT_FORMULA.fullmatch(c)) else c for c in cells]
    # macOS stores "ü" as two characters, which no device would send as its id.
    return cells if text.isascii() else [unicodedata.normalize("NFC", cell) for cell in cells]


def _unused_columns(found: FoundTable) -> dict[str, list[str]]:
    """Those that hold anything. One without a heading of its own is named by its position."""
    header = found.header
    repeats = [place for places in header.repeats.values() for place in places]
    taken = {place.index for place in (*header.places.values(), *repeats)} | found.ignored
    unused: dict[str, list[str]] = {}
    for index in range(min(found.rows.widest, MAX_COLUMNS)):
        if index not in taken and any(cells := _cells(found, index)):
            heading = "".join(found.headings[index : index + 1])
            unused[heading if heading and heading not in unused else f"column {index + 1}"] = cells
    return unused


def _apply_unit_columns(table: Table, places: dict[Column, Place]) -> None:
    """Move each row's unit, from a column such as `unit` or `draw_unit`, into its number cells."""
    # "z unit" comes before "unit", which then finds those cells done.
    for heading in sorted(table.unused, key=len, reverse=True):
        words = words_of(heading)
        if _UNIT_WORDS.isdisjoint(words):
            continue
        unit_cells = table.unused[heading]
        units = [unit_named(cell) for cell in set(unit_cells) if cell]
        subject = set(words) - _UNIT_WORDS
        targets = [
            column
            for column, place in places.items()
            if column.kind == "number"
            and not place.names_unit
            and all(unit and unit.quantity == column.unit.quantity for unit in units)
            and (subject <= set(words_of(place.heading)) or subject <= _POSITION_WORDS)
        ]
        for column in targets:
            table.cells[column.name] = [
                f"{cell} {unit}" if cell and unit and not has_unit(cell) else cell
                for cell, unit in zip(table.cells[column.name], unit_cells, strict=True)
            ]
        if targets:
            del table.unused[heading]
            names = ", ".join(repr(places[column].heading) for column in targets)
            inform(table.path, f"{heading!r} gives the unit of {names}")


def _convert_numbers(table: Table, column: Column, place: Place, notation: Notation) -> None:
    cells = table.cells[column.name]
    if not place.names_unit and not has_unit("\n".join(cells)):
        table.without_unit.add(column.name)
    table.values[column.name], causes = _parse(cells, column, place, notation)
    if column.tolerant:
        table.faults[column.name] = causes
    else:
        table.reject(column.name, causes)


def _parse(
    cells: list[str], column: Column, place: Place, notation: Notation
) -> tuple[Floats, dict[int, str]]:
    """The numbers, and by row why a cell has none. Latitudes and longitudes stay in degrees."""
    if column.axis and place.unit == UNITS["deg"]:
        values, causes = parse_numbers(decimal_degrees(cells), notation, place.unit, place.unit)
    else:
        values, causes = parse_numbers(cells, notation, place.unit, column.unit)
    ending = ""
    if place.needs_cell_units:
        ending = f"; if the column is meant to be {column.name}, call it so or add its unit"
    return values, {
        row: _about(place.heading, cells[row], cause) + ending for row, cause in causes.items()
    }


def _convert_repeats(table: Table, column: Column, found: FoundTable) -> None:
    places = [found.header.places[column], *found.header.repeats[column]]
    cells = {place: _cells(found, place.index) for place in sorted(places, key=lambda p: p.index)}
    notation = Notation.of(cells.values(), found.separator)
    table.repeats[column.name] = {}
    for place, own in cells.items():
        values, causes = _parse(own, column, place, notation)
        if causes and not column.tolerant:
            raise table.error(min(causes), causes[min(causes)])
        table.faults[place.heading] = causes
        if place.heading in table.repeats[column.name]:
            raise InputError(f"the heading {place.heading!r} comes twice", table.path)
        table.repeats[column.name][place.heading] = values


def _convert_text(table: Table, column: Column) -> None:
    cells = table.cells[column.name]
    causes: dict[int, str] = {}
    if column.kind == "flag":
        flags = [_FLAGS.get(cell.lower()) for cell in cells]
        causes = {row: "should be true or false" for row, flag in enumerate(flags) if flag is None}
        table.values[column.name] = np.array(flags, dtype=float)
    elif UNDECODED.search("".join(cells)):
        causes = {row: UNDECODED_CAUSE for row, cell in enumerate(cells) if UNDECODED.search(cell)}
    elif column.kind == "id":
        try:
            check_ids(cells, table.lines)
        except CellError as error:
            causes = {error.row: str(error)}
        if len(cells) > 1 and cells[-1].casefold().rstrip(":") in _TOTALS:
            causes[len(cells) - 1] = "looks like a row of totals; delete it, or rename it"
    heading = table.headings[column.name]
    table.reject(column.name, {row: _about(heading, cells[row], c) for row, c in causes.items()})


def _number_rows(table: Table, column: Column) -> None:
    digits = max(len(str(len(table) - 1)), 2)
    ids = [f"{column.id_prefix}{row:0{digits}}" for row in range(len(table))]
    table.cells[column.name] = ids
    warn(table.path, f"has no column {column.name}, so its rows are named {ids[0]} to {ids[-1]}")


def _about(heading: str, cell: str, cause: str) -> str:
    return f"{heading} {UNDECODED.sub('?', cell[:60])!r} {cause}"
