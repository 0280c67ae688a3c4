"""A site's beacons as arrays: one row per beacon, one array per key of `[beacon]`."""

from dataclasses import dataclass

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.nodes import Nodes


@dataclass(frozen=True, eq=False)
class Beacons(Nodes):
    max_power_w: Floats
    min_power_w: Floats
    step_w: Floats
    failsafe_w: Floats
    mobile: Flags
    speed_m_s: Floats
