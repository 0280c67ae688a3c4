"""Occupied areas that have a sensor: their limits hold only while people may be there."""

import numpy as np

from pb_controller.core.allocate import Supply
from pb_controller.core.inputs import Inputs
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_controller.safety.limits import Limits


def sensors_vacant(site: Site, inputs: Inputs) -> Flags:
    """For each area that has a sensor, whether that says that nobody is there."""
    sensed = np.array([area.sensor is not None for area in site.settings.exposure.areas], bool)
    return inputs.vacant[sensed] if len(inputs.vacant) else np.zeros(sensed.sum(), dtype=bool)


def short_when_occupied(site: Site, supply: Supply, draw_w: Floats) -> Flags:
    """Devices that the beacons cannot be relied on to sustain while every area is occupied."""
    allowed_w = Limits.of(site).granted_w(site.beacons.max_power_w)
    return site.harvesters.required_w(draw_w) > supply.incident_w(allowed_w)
