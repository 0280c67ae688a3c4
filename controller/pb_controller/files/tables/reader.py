"""The one reader of users' tables.

It gives the right values, or an InputError that names the file, the line and the cause. Whatever
it leaves unread or has to assume, it says. The steps, one module each:

    bytes -> text (encoding) -> cells (grid, workbook, geojson) -> header and rows (structure,
    headings) -> checked columns (cells, numbers) -> metres (coordinates)
"""

from collections.abc import Callable, Sequence
from pathlib import Path

from pb_controller.files.notes import inform, warn
from pb_controller.files.tables.cells import check_ids, convert
from pb_controller.files.tables.columns import Column
from pb_controller.files.tables.coordinates import SetsOrigin, to_metres
from pb_controller.files.tables.encoding import UNDECODED, decode
from pb_controller.files.tables.files import read_bytes, split_choice
from pb_controller.files.tables.geojson import read_points
from pb_controller.files.tables.grid import Grid, split_text
from pb_controller.files.tables.structure import FoundTable, find_table
from pb_controller.files.tables.table import Table
from pb_controller.files.tables.units import UNITS
from pb_controller.files.tables.workbook import read_sheets
from pb_controller.model.settings.places import TableSettings
from pb_proto.errors import InputError

__all__ = ["Column", "Table", "check_ids", "read_table"]

MAX_TABLE_MB = 64


def read_table(
    path: Path,
    columns: Sequence[Column],
    options: TableSettings | None = None,
    *,
    sheet_names: Sequence[str] = (),
    sets_origin: SetsOrigin = SetsOrigin.NEVER,
    check: Callable[[Table], None] | None = None,
) -> Table:
    """Read `columns`, and name the rest in a warning. The table has at least one row.

    `path` may end in `#SHEET`. Otherwise, of several sheets that fit, the one is read whose name
    has a word from `sheet_names`. `check` may reject cells or take unused columns, before any
    note is given.
    """
    options = options or TableSettings()
    path, sheet = split_choice(Path(path))
    grids, likely_code_page = _open(path, sheet, options)
    found = find_table(grids, columns, path, options, sheet_names)
    if not found.rows:
        raise InputError("has a header but no rows", path)
    table = convert(found, columns, path, options.strict)
    to_metres(table, found.header.places, options, sets_origin)
    if check is not None:
        check(table)
    _tell_what_was_read(table, found)
    if likely_code_page:
        texts = (cell for cells in table.cells.values() for cell in cells)
        if example := next((cell for cell in texts if not cell.isascii()), None):
            advice = f"if {example!r} is not right, save the file as UTF-8"
            warn(path, f"read as {likely_code_page}; {advice}")
    return table


def _open(path: Path, sheet: str, options: TableSettings) -> tuple[Sequence[Grid], str | None]:
    """The ways to see the file as cells, and its code page if that is only likely."""
    content = read_bytes(path, MAX_TABLE_MB)
    if content.startswith(b"PK\x03\x04"):
        return read_sheets(content, path, sheet), None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an .xls or a protected workbook; save it as .xlsx or CSV", path)
    if sheet:
        raise InputError(f"is not a workbook, so it has no sheet {sheet!r}", path)
    decoded = decode(content, path)
    if decoded.text.lstrip().startswith("{"):
        in_degrees = options.xy_unit in (None, "degrees")
        return [read_points(decoded.text, path, in_degrees)], decoded.likely_code_page
    return split_text(decoded.text, path), decoded.likely_code_page


def _tell_what_was_read(table: Table, found: FoundTable) -> None:
    factors = {c.name for c, place in found.header.places.items() if place.unit == UNITS["linear"]}
    newly_read = [
        _quoted(heading)
        + " (a factor, not dB)" * (name in factors)
        + f" as {name}" * (heading != name)
        for name, heading in table.headings.items()
        if name in table.lenient and table.has(name) and name not in table.repeats
    ]
    if newly_read:
        why = "which release 0.1 ignored; tables.strict = true ends this note"
        inform(table.path, f"reads {', '.join(newly_read)}, {why}")
    doubts = {found.headings[index]: doubt for index, doubt in found.header.doubts.items()}
    for heading in table.unused:
        if heading in doubts:
            warn(table.path, f"the column {_quoted(heading)} is not used: {doubts[heading]}")
    if plain := [_quoted(heading) for heading in table.unused if heading not in doubts]:
        subject = "the column {} is" if len(plain) == 1 else "the columns {} are"
        warn(table.path, f"{subject.format(', '.join(plain))} not used")


def _quoted(heading: str) -> str:
    return repr(UNDECODED.sub("?", heading[:60]))
