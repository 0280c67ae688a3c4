"""Readings that a user hands to a command, judged as the controller would judge them."""

import math

import numpy as np

from pb_controller.core.gauge import in_range
from pb_controller.model.devices import voltage_refusal
from pb_controller.model.site import Site


def usable_energy_j(site: Site, row: int, energy_j: float, voltage_v: float) -> float:
    """Device `row`'s energy, from either number; the other is NaN. Raises ValueError with why."""
    if math.isnan(energy_j):
        if cause := voltage_refusal(site.devices, site.voltage_tables, row, voltage_v):
            raise ValueError(cause)
        energy_j = site.energy_from_voltage_j(row, voltage_v)
    if math.isnan(energy_j):
        raise ValueError("a voltage needs the device's capacitance_f or voltage_table")
    if not in_range(site.devices, np.array([row]), np.array([energy_j]))[0]:
        raise ValueError(f"{energy_j:g} J is outside 0 to {site.devices.capacity_j[row]:g} J")
    return energy_j
