"""A table's rows in one flat array, since a list for each of a million rows is slow and large."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pb_controller.model.arrays import Ints

Row = tuple[int, list[str]]  # The line, and its cells.


@dataclass(frozen=True, eq=False)
class Rows:
    cells: NDArray[np.object_]  # Row after row, and then an empty one to stand for absent cells.
    lines: Ints
    starts: Ints  # Each row's first cell, as an index into `cells`.
    widths: Ints

    @staticmethod
    def of(rows: Iterable[Row]) -> "Rows":
        cells: list[str] = []
        lines = []
        widths = []
        for line, row in rows:
            cells += row
            lines.append(line)
            widths.append(len(row))
        return Rows.of_cells(cells, np.array(lines, np.int64), np.array(widths, np.int64))

    @staticmethod
    def of_cells(cells: list[str], lines: Ints, widths: Ints) -> "Rows":
        flat = np.empty(len(cells) + 1, dtype=object)
        flat[:-1] = cells
        flat[-1] = ""
        return Rows(flat, lines, widths.cumsum() - widths, widths)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, row: int) -> Row:
        start = self.starts[row]
        return int(self.lines[row]), self.cells[start : start + self.widths[row]].tolist()

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    @property
    def widest(self) -> int:
        return int(self.widths.max(initial=0))

    def column(self, index: int) -> list[str]:
        """With an empty cell for each row that is too short."""
        cells: list[str] = self.cells[
            np.where(index < self.widths, self.starts + index, -1)
        ].tolist()
        return cells

    def without(self, rows: Sequence[int]) -> "Rows":
        if not rows:
            return self
        kept = np.delete(np.arange(len(self)), rows)
        return Rows(self.cells, self.lines[kept], self.starts[kept], self.widths[kept])

    def without_first_column(self) -> "Rows":
        return replace(self, starts=self.starts + 1, widths=self.widths - 1)
