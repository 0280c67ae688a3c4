"""What the tables of devices and of beacons have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pb_controller.model.arrays import Floats, Ints
from pb_proto.section import Section


@dataclass(frozen=True, eq=False)
class Nodes:
    ids: tuple[str, ...]
    position_m: Floats  # (nodes, 3)

    @classmethod
    def build(cls, ids: Sequence[str], position_m: Floats, shared: Section, **columns: Any) -> Self:
        """Nodes with the `shared` settings, except where a column gives a key row by row.

        A setting that is None becomes NaN.
        """
        keys = {key: _filled(len(ids), value) for key, value in shared if key not in columns}
        keys |= columns
        position_m = np.asarray(position_m, dtype=float)
        return cls(tuple(ids), np.pad(position_m, ((0, 0), (0, 3 - position_m.shape[1]))), **keys)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def row_of(self) -> dict[str, int]:
        return {node_id: row for row, node_id in enumerate(self.ids)}

    def named(self, rows: Ints | Sequence[int], most: int) -> str:
        """For a message: "b0, b1 and 12 more"."""
        names = ", ".join(self.ids[row] for row in rows[:most])
        return f"{names} and {len(rows) - most:,} more" if len(rows) > most else names

    def take(self, rows: Ints) -> Self:
        arrays = {f.name: getattr(self, f.name)[rows] for f in fields(self) if f.name != "ids"}
        return replace(self, ids=tuple(self.ids[row] for row in rows), **arrays)

    def joined(self, others: Self) -> Self:
        """These nodes, and then the others."""
        arrays = {
            f.name: np.concatenate([getattr(self, f.name), getattr(others, f.name)])
            for f in fields(self)
            if f.name != "ids"
        }
        return replace(self, ids=self.ids + others.ids, **arrays)


def _filled(count: int, value: float | str | None) -> NDArray[Any]:
    if value is None or value:
        return np.full(count, np.nan if value is None else value)
    return np.zeros(count, dtype=type(value))  # These take no memory until they are written.
