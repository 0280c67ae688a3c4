"""What each device should get in this slot: the common form, and the paper's rule."""

from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.solvers.problem import ESSENTIAL_W


@dataclass(frozen=True, eq=False)
class Demand:
    need_w: Floats  # incident power, at most what the beacons can deliver
    worth_w: Floats  # the beacon power that meeting the whole need is worth
    due_j: Floats  # a device that harvests less than this is short


def threshold_demand(site: Site, energy_j: Floats, reach_w: Floats) -> Demand:
    """Back to the threshold within the slot, or as near as full power gets.

    A tag has no battery to fill, and gets what its packets take.
    """
    devices = site.devices
    control = site.settings.control
    due_j = np.maximum(np.minimum(control.threshold_j, devices.capacity_j) - energy_j, 0.0)
    due_j = np.where(devices.is_tag, control.slot_s * devices.mean_draw_w, due_j)
    need_w = np.minimum(site.harvesters.required_w(due_j / control.slot_s), reach_w)
    return Demand(need_w, ESSENTIAL_W * devices.priority, due_j)
