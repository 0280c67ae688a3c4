"""A table once it is read: its cells and numbers by column name, and the line of each row."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pb_controller.files.notes import warn
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_proto.errors import InputError

_NAMED_LINES = 8


@dataclass(eq=False)
class Table:
    path: Path
    lines: Ints
    cells: dict[str, list[str]] = field(default_factory=dict)
    values: dict[str, Floats] = field(default_factory=dict)
    # Each column's heading in the file.
    headings: dict[str, str] = field(default_factory=dict)
    # The numbers of a repeated column, by heading.
    repeats: dict[str, dict[str, Floats]] = field(default_factory=dict)
    # For a tolerant column, why a row has no number. A repeated one's are by heading.
    faults: dict[str, dict[int, str]] = field(default_factory=dict)
    # The columns whose unit the file does not state.
    without_unit: set[str] = field(default_factory=set)
    # The columns that release 0.1 ignored, and those of them that are read leniently.
    new: set[str] = field(default_factory=set)
    lenient: set[str] = field(default_factory=set)
    # The cells of the columns that nobody asked for, by heading.
    unused: dict[str, list[str]] = field(default_factory=dict)
    # The latitude and longitude of x = 0, y = 0, if the file is in degrees.
    origin: tuple[float, float] | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        return name in self.cells

    def numbers(self, name: str, default: float = math.nan) -> Floats:
        """In the unit of the name; flags are 0 or 1. An empty or absent cell gives `default`."""
        if not self.has(name):
            return np.full(len(self), float(default))
        return np.where(np.isnan(self.values[name]), default, self.values[name])

    def matrix(self, name: str) -> Floats:
        """A repeated column as (rows, repeats), in the file's order. NaN for empty cells."""
        repeats = self.repeats.get(name) if self.has(name) else None
        return np.column_stack(list(repeats.values()) if repeats else [self.numbers(name)])

    def texts(self, name: str) -> list[str]:
        return list(self.cells[name]) if self.has(name) else [""] * len(self)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(cause, self.path, int(self.lines[row]))

    def warn(self, row: int, cause: str) -> None:
        warn(self.path, cause, int(self.lines[row]))

    def refuse(self, bad: Flags, cause: str) -> None:
        """Raise the error of the first row that has a flag set, in any of its columns."""
        if bad.any():
            raise self.error(int(bad.nonzero()[0][0]), cause)

    def reject(self, name: str, causes: Mapping[int, str]) -> None:
        """Deal with cells that do not fit, given by row. Unless the column is lenient, raise.

        A lenient column loses those cells, with a warning. If they are half of it or more, the
        column probably means something else, and all of it is dropped.
        """
        if not causes:
            return
        first = min(causes)
        if name not in self.lenient:
            raise self.error(first, causes[first])
        heading = self.headings[name]
        if 2 * len(causes) >= sum(map(bool, self.cells[name])):
            outcome = f"the whole column {heading!r} is ignored"
            del self.cells[name]
        else:
            lines = ", ".join(str(self.lines[row]) for row in sorted(causes)[:_NAMED_LINES])
            more = f" and {len(causes) - _NAMED_LINES:,} more" * (len(causes) > _NAMED_LINES)
            outcome = f"{heading!r} is ignored on line{'s' * (len(causes) > 1)} {lines}{more}"
            for row in causes:
                self.cells[name][row] = ""
                if name in self.values:
                    self.values[name][row] = math.nan
        self.warn(first, f"{causes[first]}. So {outcome}")
