"""Finding the table in a file: its separator or sheet, its header if any, and its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pb_controller.files.notes import inform, warn
from pb_controller.files.tables.columns import Column
from pb_controller.files.tables.grid import MAX_COLUMNS, Grid, Sheet, is_comment
from pb_controller.files.tables.headings import Header, Place, candidates, interpret
from pb_controller.files.tables.numbers import looks_numeric
from pb_controller.files.tables.rows import Rows
from pb_controller.files.tables.units import unit_named, words_of
from pb_controller.model.settings.places import TableSettings
from pb_proto.errors import InputError

# For telling `x y z` from `id x y` in a file without a header.
_HIGHEST_LIKELY_Z_M = 10
_LARGEST_LIKELY_ASPECT = 20


@dataclass(frozen=True)
class FoundTable:
    separator: str
    headings: list[str]  # Empty if the file has no header.
    header: Header
    rows: Rows
    ignored: frozenset[int] = frozenset()  # The columns that the user asked us not to read.


@dataclass(frozen=True)
class _HeaderRow:
    """A row that may be the header."""

    grid: Grid
    line: int
    headings: list[str]
    known: frozenset[Column]
    fits_next_row: bool

    @property
    def merit(self) -> tuple[int, int, bool]:
        return sum(column.required for column in self.known), len(self.known), self.fits_next_row


def find_table(
    grids: Sequence[Grid],
    columns: Sequence[Column],
    path: Path,
    options: TableSettings,
    sheet_names: Sequence[str],
) -> FoundTable:
    """Of several sheets that fit, the one with a word from `sheet_names` in its name is taken."""
    headers = [header for grid in grids if (header := _best_header(grid, columns))]
    required = {column for column in columns if column.required}
    without_id = {column for column in required if not column.id_prefix}
    complete = [header for header in headers if required <= header.known] or [
        header for header in headers if without_id <= header.known
    ]
    if complete and isinstance(complete[0].grid, Sheet):
        complete = [_chosen_sheet(complete, sheet_names, len(grids), path)]
    if not complete:
        for grid in grids:
            if found := _without_header(grid, columns, path, options):
                return found
    if headers:
        best = max(complete or headers, key=lambda header: header.merit)
        return _under_header(best, columns, path, options)
    heads = [head for grid in grids if (head := grid.head())]
    if not heads:
        raise InputError("is empty", path)
    line, cells = heads[0][0]
    wanted = [column.name for column in columns if column.required or not required]
    cause = f"{' '.join(cells)[:60]!r} is not a header that names {', '.join(wanted)}"
    raise InputError(cause + (", nor a row of those" if required else ""), path, line)


def _chosen_sheet(
    headers: list[_HeaderRow], sheet_names: Sequence[str], sheet_count: int, path: Path
) -> _HeaderRow:
    by_name = {header.grid.name: header for header in headers if isinstance(header.grid, Sheet)}
    wanted = {name.removesuffix("s") for name in sheet_names}
    named = [name for name in by_name if wanted & {w.removesuffix("s") for w in words_of(name)}]
    names = named or list(by_name)
    if len(names) > 1:
        advice = f"choose one by writing {path.name}#{names[0]}"
        sheets = ", ".join(map(repr, names))
        raise InputError(f"the sheets {sheets} could each be meant; {advice}", path)
    if sheet_count > 1:
        inform(path, f"of its {sheet_count} sheets, {names[0]!r} is read")
    return by_name[names[0]]


def _best_header(grid: Grid, columns: Sequence[Column]) -> _HeaderRow | None:
    head = grid.head()
    headers = []
    for (line, cells), (_, below) in zip(head, [*head[1:], (0, [])], strict=False):
        # numpy writes its header as a comment.
        headings = cells[1:] if grid.separator == " " and cells[0] == "#" else cells
        if known := frozenset(candidates(headings, columns)):
            stripped = [heading.strip() for heading in headings]
            headers.append(_HeaderRow(grid, line, stripped, known, len(below) == len(headings)))
    return max(headers, key=lambda header: header.merit, default=None)


def _under_header(
    row: _HeaderRow, columns: Sequence[Column], path: Path, options: TableSettings
) -> FoundTable:
    grid = row.grid
    headings = row.headings
    unwanted = [words_of(heading) for heading in options.ignore]
    ignored = frozenset(n for n, heading in enumerate(headings) if words_of(heading) in unwanted)
    rows = grid.rows_from(row.line + 1)
    # Files that were joined repeat their header.
    suspects = [n for n, cell in enumerate(rows.column(0)) if cell == headings[0]]
    rows = rows.without([n for n in suspects if rows[n][1] == headings])
    if rows and _is_units_row(rows[0][1]):
        units = [cell.strip(" -()[]") for cell in rows[0][1]] + [""] * len(headings)
        rows = rows.without([0])
        headings = [
            f"{heading} ({unit})" if unit and f"({unit})" not in heading else heading
            for heading, unit in zip(headings, units, strict=False)
        ]
    try:
        wanted = ["" if n in ignored else heading for n, heading in enumerate(headings)]
        header = interpret(wanted, columns, options.strict)
    except ValueError as error:
        raise InputError(str(error), path, row.line) from None
    for line, cells in grid.head():
        if line < row.line and len(cells) == len(headings) > 1 and _is_data(cells, header.places):
            raise InputError(f"this row is above the header on line {row.line}", path, line)
    # R writes a quoted row name before each row, and no heading for it.
    if rows and (rows.widths == len(headings) + 1).all():
        quoted = grid.is_quoted(row.line) and grid.is_quoted(rows[0][0])
        if quoted and all(map(str.isdecimal, rows.column(0))) and all(rows.column(len(headings))):
            rows = rows.without_first_column()
    _check_widths(rows, len(headings), grid.separator, path)
    return FoundTable(grid.separator, headings, header, rows, ignored)


def _without_header(
    grid: Grid, columns: Sequence[Column], path: Path, options: TableSettings
) -> FoundTable | None:
    """The required columns in their order, and then perhaps the first optional one."""
    required = [column for column in columns if column.required]
    head = grid.head()
    widest = max((len(cells) for _, cells in head), default=0)
    if required and required[0].id_prefix and widest == len(required) - 1:
        required = required[1:]  # There is no room for ids.
    places = {
        column: Place(index, column.name, column.unit) for index, column in enumerate(required)
    }
    data = (row for row in head if not is_comment(row[1]) and _is_data(row[1], places))
    line, cells = next(data, (0, []))
    above = (other for number, other in head if number < line)
    if not cells or not all(_is_title(other, len(cells), columns) for other in above):
        return None
    rows = grid.rows_from(line)
    _check_widths(rows, len(cells), grid.separator, path)
    further = range(len(required), min(rows.widest, MAX_COLUMNS))
    numeric = [index for index in further if any(map(looks_numeric, rows.column(index)))]
    optional = [column for column in columns if not column.required]
    if numeric == [len(required)] and optional:
        places[optional[0]] = Place(len(required), optional[0].name, optional[0].unit)
    elif numeric or (required[0].kind == "id" and _may_lack_ids(rows)):
        names = ",".join(column.name for column in required)
        cause = f"the columns cannot be told apart; add a header, such as {names}"
        cause += " or x,y,z" if required[0].id_prefix else ""
        if numeric or any(map(_is_decimal, rows.column(0))) or not options.must_open(path):
            raise InputError(cause, path, line)
        # A site that has run has these numbers as the ids in its topics.
        warn(path, cause, line)
    inform(path, f"has no header, and is read as {','.join(column.name for column in places)}")
    return FoundTable(grid.separator, [], Header(places), rows)


def _may_lack_ids(rows: Rows) -> bool:
    """Whether rows that start with three numbers could be x, y, z as well as id, x, y."""
    names = rows.column(0)
    if any(map(_is_decimal, names)):
        return True
    try:
        first = [int(cell) for cell in names]
        second = [float(cell.replace(",", ".")) for cell in rows.column(1)]
        third = [float(cell.replace(",", ".")) for cell in rows.column(2)]
    except ValueError:
        return False
    padded = any(name.strip() != str(n) for name, n in zip(names, first, strict=True))
    # Ids that count the rows, also after a few were deleted.
    counted = max(first) - min(first) < 1.5 * len(set(first)) and len(set(first)) == len(first)
    like_heights = all(0 <= value <= _HIGHEST_LIKELY_Z_M for value in third)
    like_x = max(first) <= _LARGEST_LIKELY_ASPECT * max(1.0, *map(abs, second))
    return like_heights and like_x and not (padded or counted)


def _is_title(cells: list[str], width: int, columns: Sequence[Column]) -> bool:
    """A header that we do not understand, or a faulty row, must not pass for one."""
    filled = [cell for cell in cells if cell.strip("# ")]
    if len(filled) == width > 1 or len(candidates(filled, columns)) > 1:
        return False
    return is_comment(cells) or len(filled) > width or not any(map(looks_numeric, filled[1:]))


def _is_data(cells: list[str], places: dict[Column, Place]) -> bool:
    needed = {column: place.index for column, place in places.items() if column.required}
    numbers = [index for column, index in needed.items() if column.kind == "number"]
    if not numbers or max(needed.values()) >= len(cells):
        return False
    return all(looks_numeric(cells[index]) for index in numbers)


def _is_units_row(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip(" -")]
    return len(cells) > 1 and all(unit_named(cell) and not looks_numeric(cell) for cell in filled)


def _is_decimal(cell: str) -> bool:
    return cell.count(".") + cell.count(",") == 1 and looks_numeric(cell)


def _check_widths(rows: Rows, width: int, separator: str, path: Path) -> None:
    """In a text file, a cell too many means that the others may have shifted."""
    hints = {",": "; with decimal commas, separate by semicolons", " ": "; quote names with spaces"}
    for row in np.flatnonzero(rows.widths != width).tolist() if separator else ():
        line, cells = rows[row]
        if separator == " " or "".join(cells[width:]).strip():
            cause = f"has {len(cells)} cells where {width} are expected{hints.get(separator, '')}"
            raise InputError(cause, path, line)
