"""A site's devices as arrays: one row per device, one array per key of `[device]`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pb_controller.model.arrays import Floats
from pb_controller.model.battery import draw_w
from pb_controller.model.nodes import Nodes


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
