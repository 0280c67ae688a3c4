"""A site's devices and beacons as arrays: one row per node, one array per key."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pb_proto.arrays import Flags, Floats, Ints
from pb_proto.physics.battery import draw_w
from pb_proto.site.settings import Section


@dataclass(frozen=True, eq=False)
class Nodes:
    ids: tuple[str, ...]
    position_m: Floats  # (nodes, 3)

    @classmethod
    def build(cls, ids: Sequence[str], position_m: Floats, shared: Section, **columns: Any) -> Self:
        """Nodes with the `shared` settings, except where a column gives a key row by row."""
        keys = {key: np.full(len(ids), value) for key, value in shared} | columns
        position_m = np.asarray(position_m, dtype=float)
        return cls(tuple(ids), np.pad(position_m, ((0, 0), (0, 3 - position_m.shape[1]))), **keys)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def row_of(self) -> dict[str, int]:
        return {node_id: row for row, node_id in enumerate(self.ids)}

    def take(self, rows: Ints) -> Self:
        arrays = {f.name: getattr(self, f.name)[rows] for f in fields(self) if f.name != "ids"}
        return replace(self, ids=tuple(self.ids[row] for row in rows), **arrays)


@dataclass(frozen=True, eq=False)
class Devices(Nodes):
    capacity_j: Floats
    sleep_w: Floats
    active_w: Floats
    activity: Floats
    priority: Floats
    gauge_noise: Floats
    harvester: NDArray[np.str_]
    capacitance_f: Floats
    cutoff_v: Floats
    voltage_table: NDArray[np.str_]
    speed_m_s: Floats

    @cached_property
    def gauge_j(self) -> Floats:
        """The standard deviation of one reading."""
        return self.gauge_noise * self.capacity_j

    @cached_property
    def mean_draw_w(self) -> Floats:
        return draw_w(self.activity, self.sleep_w, self.active_w)


@dataclass(frozen=True, eq=False)
class Beacons(Nodes):
    max_power_w: Floats
    min_power_w: Floats
    step_w: Floats
    failsafe_w: Floats
    mobile: Flags
    speed_m_s: Floats
