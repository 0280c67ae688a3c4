"""What a battery gauge can read, where its ends are, and how precise it is."""

import numpy as np

from pb_controller.core.per_site import per_site
from pb_controller.core.state import Record
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.devices import Devices

GAUGE_TOLERANCE_SD = 6.0  # of one reading; a little over four of the difference between two
_GAUGE_END_SD = 2.5  # a reading this close to empty or full only says "at most" or "at least"
_GAUGE_SCALE_ERROR = 0.1  # a capacitor's or a cell's usual tolerance
_COARSEST_STEP = 0.1  # of capacity: a larger change is no evidence of a gauge's resolution
_ROUNDING_SD: float = 12**-0.5  # of a step: that of a uniform distribution


def in_range(devices: Devices, rows: Ints, energy_j: Floats) -> Flags:
    """Whether a gauge can read this. A little outside the battery's range means empty or full."""
    lowest_j, highest_j = _gauge_range_j(devices)
    return (energy_j >= lowest_j[rows]) & (energy_j <= highest_j[rows])


@per_site
def _gauge_range_j(devices: Devices) -> tuple[Floats, Floats]:
    tolerance_j = GAUGE_TOLERANCE_SD * devices.gauge_j
    return -tolerance_j, (1 + _GAUGE_SCALE_ERROR) * devices.capacity_j + tolerance_j


@per_site
def gauge_ends_j(devices: Devices) -> tuple[Floats, Floats]:
    """The highest reading that means empty, and the lowest that means full."""
    margin_j = _GAUGE_END_SD * devices.gauge_j
    return margin_j, devices.capacity_j - margin_j


def is_full(devices: Devices, energy_j: Floats) -> Flags:
    return energy_j >= gauge_ends_j(devices)[1]


def gauge_error_j(devices: Devices, record: Record) -> Floats:
    """The standard error of a reading: as stated, or that of rounding to the steps it moves in."""
    stepped = record.least_step_j <= _COARSEST_STEP * (1 + 1e-6) * devices.capacity_j
    return np.maximum(devices.gauge_j, _ROUNDING_SD * np.where(stepped, record.least_step_j, 0.0))
