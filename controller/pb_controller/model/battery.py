"""What a device spends, what it keeps, and when it fails."""

import numpy as np

from pb_controller.model.arrays import Flags, Floats


def draw_w(activity: Floats, sleep_w: Floats, active_w: Floats) -> Floats:
    """Mean draw when active for the share `a` of the time: `(1 - a) sleep + a active`."""
    return sleep_w + activity * (active_w - sleep_w)


def next_energy_j(
    energy_j: Floats, harvested_j: Floats, consumed_j: Floats, capacity_j: Floats
) -> Floats:
    """The battery one slot on: `min(E + harvested - consumed, capacity)`, never below 0."""
    return np.minimum(np.maximum(energy_j + harvested_j - consumed_j, 0.0), capacity_j)


def in_outage(energy_j: Floats, consumed_j: Floats) -> Flags:
    """Whether the battery at a slot's start is below that slot's consumption."""
    return energy_j < consumed_j
