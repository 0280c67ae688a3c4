"""The rows of a device or beacon table as settings: checked by their section, then as arrays."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from pb_controller.files.node_columns import FILE_KEYS
from pb_controller.files.tables.files import split_choice
from pb_controller.files.tables.reader import Table
from pb_controller.files.toml_file import absolute, dotted, plain_cause
from pb_proto.section import Section


def key_columns(table: Table, shared: Section) -> dict[str, Any]:
    """An array for each column that is a key of `shared`. An empty cell has the shared value."""
    columns: dict[str, Any] = {}
    for key, value in shared:
        if not table.has(key):
            continue
        if isinstance(value, str):
            columns[key] = np.array([cell or value for cell in table.texts(key)])
        elif value is None:
            columns[key] = table.numbers(key)
        else:
            columns[key] = table.numbers(key, value).astype(type(value))
    return columns


def check_rows(table: Table, shared: Section) -> None:
    """By the section's own model, so that a row and the site file obey the same rules."""
    for key in FILE_KEYS:
        _locate_files(table, key)
    # Dropping a lenient cell or column can leave another without what it needs.
    while causes := _faulty_cells(table, shared):
        key = next(iter(causes))
        table.reject(key, causes[key])


def _locate_files(table: Table, key: str) -> None:
    """Make the paths in a column absolute. They are relative to the table."""
    if not table.has(key):
        return
    cells = table.texts(key)
    files = {name: str(absolute(name, table.path.parent)) for name in set(cells) if name}
    table.cells[key] = [files.get(name, "") for name in cells]
    absent = {name for name, file in files.items() if not _exists(file)}
    rows = ((row, name) for row, name in enumerate(cells) if name in absent)
    table.reject(key, {row: f"{key} {name[:60]!r} is not a file" for row, name in rows})


def _exists(file: str) -> bool:
    return os.path.isfile(split_choice(Path(file))[0])  # noqa: PTH113 (no error for a long name)


def _faulty_cells(table: Table, shared: Section) -> dict[str, dict[int, str]]:
    """By lenient key and row, why a cell does not fit. Raises for a fault in another column."""
    keys = [key for key, _ in shared if table.has(key)]
    stated = [_stated(table, key) for key in keys]
    given = shared.model_dump(exclude_defaults=True)
    texts = [key for key in keys if key not in table.values]
    ids = table.cells["id"]
    causes: dict[str, dict[int, str]] = {}
    # For each distinct row: its texts in their standard form, or else the fault.
    verdicts: dict[tuple[Any, ...], dict[str, str] | tuple[str, str]] = {}
    for row, values in enumerate(zip(*stated, strict=True)):
        if values not in verdicts:
            cells = {k: value for k, value in zip(keys, values, strict=True) if value is not None}
            judged = _judge_row(type(shared), given, cells, table.lenient)
            if isinstance(judged, Section):
                verdicts[values] = {key: getattr(judged, key) for key in texts if key in cells}
            else:
                verdicts[values] = judged
        verdict = verdicts[values]
        if isinstance(verdict, dict):
            for key, text in verdict.items():
                table.cells[key][row] = text
            continue
        key, cause = verdict
        if key not in table.lenient:
            raise table.error(row, f"{ids[row]}: {cause}")
        causes.setdefault(key, {})[row] = f"{ids[row]}: {cause}"
    return causes


def _stated(table: Table, key: str) -> list[Any]:
    """A column's values, with None for its empty cells."""
    values = table.values[key].tolist() if key in table.values else table.cells[key]
    return [value if cell else None for value, cell in zip(values, table.cells[key], strict=True)]


def _judge_row(
    model: type[Section], given: dict[str, Any], cells: dict[str, Any], lenient: set[str]
) -> Section | tuple[str, str]:
    """The row's settings; or the key to blame, empty if none is, and the cause."""

    def fits_without(keys: list[str]) -> bool:
        kept = {key: value for key, value in cells.items() if key not in keys}
        try:
            model.model_validate(given | kept, context={"row": True})
        except ValidationError:
            return False
        return True

    try:
        return model.model_validate(given | cells, context={"row": True})
    except ValidationError as failure:
        problem = failure.errors()[0]
    cause = f"{dotted(problem['loc'])} {plain_cause(problem['msg'])}".strip()
    if problem["loc"] and problem["loc"][0] in cells:
        return str(problem["loc"][0]), cause
    # A rule between keys is broken.
    suspects = [key for key in cells if key in lenient]
    if not suspects or not fits_without(suspects):
        return "", cause
    return next((key for key in suspects if fits_without([key])), suspects[0]), cause
