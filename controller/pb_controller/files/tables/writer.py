"""Writing tables: UTF-8 CSV, with numbers that read back exactly."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from pb_controller.files.output import write_output

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(
    target: Path | TextIO,
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    *,
    spreadsheet_safe: bool = False,
) -> None:
    """A path is replaced atomically, and a file that was there is kept as a backup.

    `spreadsheet_safe` puts an apostrophe before text that a spreadsheet would run as a formula.
    That changes ids, so it is for reports and not for tables that are read again.
    """
    if isinstance(target, Path):
        write_output(target, table_bytes(header, rows, spreadsheet_safe=spreadsheet_safe))
        return
    writer = csv.writer(target, lineterminator="\n")
    writer.writerow([_cell(heading, spreadsheet_safe) for heading in header])
    unchanged = {int, float} if spreadsheet_safe else {int, float, str}
    writer.writerows(
        row if unchanged.issuperset(map(type, row)) else [_cell(v, spreadsheet_safe) for v in row]
        for row in rows
    )


def table_bytes(
    header: Sequence[str], rows: Iterable[Sequence[Any]], *, spreadsheet_safe: bool = False
) -> bytes:
    text = io.StringIO()
    write_table(text, header, rows, spreadsheet_safe=spreadsheet_safe)
    return text.getvalue().encode()


def _cell(value: Any, spreadsheet_safe: bool) -> Any:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if (
        spreadsheet_safe
        and isinstance(value, str)
        and value.lstrip(" ").startswith(_FORMULA_STARTS)
    ):
        return f"'{value}"
    return value
