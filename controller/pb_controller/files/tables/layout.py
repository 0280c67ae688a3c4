"""Finding the table in a file: its separator or sheet, its header if any, and its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pb_controller.files.tables.grid import Grid, Row, Sheet, is_comment
from pb_controller.files.tables.headings import Column, Place, candidates, is_geographic, locate
from pb_controller.files.tables.numbers import looks_numeric
from pb_controller.files.tables.units import unit_named
from pb_proto.errors import InputError


@dataclass(frozen=True)
class Layout:
    separator: str
    places: dict[Column, Place]
    rows: list[Row]


@dataclass(frozen=True)
class _Header:
    grid: Grid
    line: int
    headings: list[str]
    known: int
    fits_next_row: bool


def find_layout(grids: Sequence[Grid], columns: Sequence[Column], path: Path) -> Layout:
    headers = [header for grid in grids if (header := _best_header(grid, columns))]
    required = sum(column.required for column in columns)
    complete = [header for header in headers if header.known >= max(required, 1)]
    sheets = [repr(header.grid.name) for header in complete if isinstance(header.grid, Sheet)]
    if len(sheets) > 1:
        raise InputError(f"the sheets {', '.join(sheets)} could each be meant; keep one", path)
    if not complete:
        for grid in grids:
            if layout := _without_header(grid, columns, path):
                return layout
    if headers:
        return _under_header(max(headers, key=_merit), columns, path)
    heads = [head for grid in grids if (head := grid.head())]
    if not heads:
        raise InputError("is empty", path)
    line, cells = heads[0][0]
    wanted = [column.name for column in columns if column.required or not required]
    cause = f"{' '.join(cells)[:60]!r} is not a header that names {', '.join(wanted)}"
    raise InputError(cause + (", nor a row of those" if required else ""), path, line)


def _merit(header: _Header) -> tuple[int, bool]:
    return header.known, header.fits_next_row


def _best_header(grid: Grid, columns: Sequence[Column]) -> _Header | None:
    head, headers = grid.head(), []
    for (line, cells), (_, below) in zip(head, [*head[1:], (0, [])], strict=False):
        # numpy writes its header as a comment.
        headings = cells[1:] if grid.separator == " " and cells[0] == "#" else cells
        if known := len(candidates(headings, columns)):
            stripped = [heading.strip() for heading in headings]
            headers.append(_Header(grid, line, stripped, known, len(below) == len(headings)))
    return max(headers, key=_merit, default=None)


def _under_header(header: _Header, columns: Sequence[Column], path: Path) -> Layout:
    grid, headings = header.grid, header.headings
    # Files that were joined repeat their header.
    rows = [row for row in grid.rows_from(header.line + 1) if row[1] != headings]
    if rows and _is_units_row(rows[0][1]):
        units = [cell.strip(" -()[]") for cell in rows.pop(0)[1]] + [""] * len(headings)
        headings = [
            f"{h} ({unit})" if unit else h for h, unit in zip(headings, units, strict=False)
        ]
    try:
        places = locate(headings, columns)
    except ValueError as error:
        raise InputError(str(error), path, header.line) from None
    for line, cells in grid.head():
        if line < header.line and len(cells) == len(headings) > 1 and _is_data(cells, places):
            raise InputError(f"this row is above the header on line {header.line}", path, line)
    # R writes a quoted row name before each row, and no heading for it.
    if rows and grid.is_quoted(header.line) and grid.is_quoted(rows[0][0]):
        named = all(len(cells) == len(headings) + 1 for _, cells in rows)
        if named and all(cells[0].isdecimal() and cells[-1] for _, cells in rows):
            rows = [(line, cells[1:]) for line, cells in rows]
    _check_widths(rows, len(headings), grid.separator, path)
    return Layout(grid.separator, places, rows)


def _without_header(grid: Grid, columns: Sequence[Column], path: Path) -> Layout | None:
    """The required columns in their order, and then perhaps the first optional one."""
    required = [column for column in columns if column.required]
    places = {
        column: Place(index, column.name, column.unit) for index, column in enumerate(required)
    }
    head = grid.head()
    data = (row for row in head if not is_comment(row[1]) and _is_data(row[1], places))
    line, cells = next(data, (0, []))
    above = (other for number, other in head if number < line)
    if not cells or not all(_is_title(other, len(cells), columns) for other in above):
        return None
    rows = grid.rows_from(line)
    _check_widths(rows, len(cells), grid.separator, path)
    width = max((len(row) for _, row in rows), default=0)
    numeric = [
        index
        for index in range(len(required), width)
        if any(looks_numeric(row[index]) for _, row in rows if index < len(row))
    ]
    optional = [column for column in columns if not column.required]
    if numeric == [len(required)] and optional:
        places[optional[0]] = Place(len(required), optional[0].name, optional[0].unit)
    elif numeric or (required[0].kind == "id" and any(_is_decimal(row[0]) for _, row in rows)):
        names = ",".join(column.name for column in required)
        cause = f"the columns cannot be told apart; add a header, which needs {names}"
        raise InputError(cause, path, line)
    return Layout(grid.separator, places, rows)


def _is_title(cells: list[str], width: int, columns: Sequence[Column]) -> bool:
    """A header that we do not understand, or a faulty row, must not pass for one."""
    filled = [cell for cell in cells if cell.strip("# ")]
    if len(filled) == width > 1 or is_geographic(filled) or len(candidates(filled, columns)) > 1:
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
    return len(filled) > 1 and all(unit_named(cell) and not looks_numeric(cell) for cell in filled)


def _is_decimal(cell: str) -> bool:
    return cell.count(".") + cell.count(",") == 1 and looks_numeric(cell)


def _check_widths(rows: list[Row], width: int, separator: str, path: Path) -> None:
    """In a text file, a cell too many means that the others may have shifted."""
    hints = {",": "; with decimal commas, separate by semicolons", " ": "; quote names with spaces"}
    for line, cells in rows if separator else ():
        if len(cells) != width and (separator == " " or "".join(cells[width:]).strip()):
            cause = f"has {len(cells)} cells where {width} are expected{hints.get(separator, '')}"
            raise InputError(cause, path, line)
