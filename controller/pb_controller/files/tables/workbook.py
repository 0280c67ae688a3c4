"""An .xlsx workbook's visible sheets, with each cell as the text that its user sees."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from pb_controller.files.tables.grid import MAX_CELLS, MAX_COLUMNS, Sheet
from pb_controller.files.tables.rows import Row
from pb_proto.errors import InputError

MAX_UNPACKED_MB = 128
_LAST_ROW = 1 << 20  # Excel's own limit
_FORMULA_WITHOUT_RESULT = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def read_sheets(content: bytes, path: Path, chosen: str = "") -> list[Sheet]:
    """The sheet named `chosen`, in any letter case; or else all that are visible."""
    import openpyxl

    try:
        _check_archive(content, path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            if chosen:
                sheets = [s for s in book.worksheets if s.title.casefold() == chosen.casefold()]
            if chosen and not sheets:
                present = ", ".join(map(repr, book.sheetnames))
                raise InputError(f"has no sheet {chosen!r}, only {present}", path)
            return [Sheet(sheet.title, _rows(sheet, path)) for sheet in sheets]
    except InputError:
        raise
    except Exception:  # A damaged workbook makes openpyxl raise almost anything.
        cause = "is not a readable .xlsx workbook; save it as .xlsx or CSV"
        raise InputError(cause, path) from None


def _check_archive(content: bytes, path: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never unpacks more than the sizes that are declared here.
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_MB << 20:
            raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_MB} MB", path)
        for name in archive.namelist():
            if "worksheets/" in name and (f := _FORMULA_WITHOUT_RESULT.search(archive.read(name))):
                cause = "has a formula but no result; open the file in a spreadsheet and save it"
                raise InputError(f"cell {f[1].decode()} {cause}", path)


def _rows(sheet: Any, path: Path) -> list[Row]:
    sheet.reset_dimensions()  # Some programs declare a wrong size.
    rows = []
    cell_count = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        cell_count += len(cells)
        if line > _LAST_ROW or cell_count > MAX_CELLS:
            raise InputError(f"has more than the limit of {MAX_CELLS:,} cells", path)
        texts = [_text(cell) for cell in cells[:MAX_COLUMNS]]
        if "".join(texts).strip():
            rows.append((line, texts))
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if cell.number_format.endswith("%"):
        return f"{value * 100:.15g}%"
    if value == int(value):
        zeros = len(cell.number_format) if set(cell.number_format) == {"0"} else 0
        return str(int(value)).zfill(zeros)
    return str(value)
