"""A site, with every file that it names already read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.field import Field
from pb_controller.model.harvester import Curve, Harvesters, Sigmoid
from pb_controller.model.occupied import Occupied, occupied_cells
from pb_controller.model.settings.site import Settings
from pb_controller.model.waveform import Levels
from pb_controller.model.zones import ZoneMap

# Near people, a mobile beacon is sent at most this far from where it last said it was.
MOBILE_HOP_M = 0.25


@dataclass(frozen=True, eq=False)
class Site:
    """Derived values are cached; `dataclasses.replace` gives a changed site with fresh ones."""

    settings: Settings
    devices: Devices
    beacons: Beacons
    # By the devices' `harvester` key; "" is the site's own curve.
    curves: Mapping[str, Curve] = field(default_factory=lambda: {"": Sigmoid()})
    # By the devices' `voltage_table` key: rows of (voltage_v, energy_j), voltage rising.
    voltage_tables: Mapping[str, Floats] = field(default_factory=dict)
    # By (device id, beacon id), as factors.
    measured_gains: Mapping[tuple[str, str], float] = field(default_factory=dict)
    zones: ZoneMap | None = None

    @cached_property
    def harvesters(self) -> Harvesters:
        names, curve_of_device = np.unique(self.devices.harvester, return_inverse=True)
        return Harvesters(tuple(self.curves[name] for name in names), curve_of_device)

    @cached_property
    def links(self) -> Field:
        """Beacon powers to incident power at devices: the model, or the measured gain."""
        law = self.settings.radio.link_law
        links = Field.between(self.devices.position_m, self.beacons.position_m, law)
        if not self.measured_gains:
            return links
        gain = links.near_gain.copy()
        for (device_id, beacon_id), measured in self.measured_gains.items():
            row, beacon = self.devices.row_of.get(device_id), self.beacons.row_of.get(beacon_id)
            if row is not None and beacon is not None:
                gain[row, links.near_source[row] == beacon] = measured
        return links.with_gains(gain)

    @cached_property
    def neighbour_rows(self) -> Ints:
        """The beacons in `zones` that other zones run near this one."""
        if self.zones is None:
            return np.zeros(0, dtype=np.int64)
        return self.zones.border(self.settings.name)[1].nonzero()[0]

    @cached_property
    def neighbour_links(self) -> Field | None:
        if self.zones is None or not len(self.neighbour_rows):
            return None
        neighbours_m = self.zones.position_m[self.neighbour_rows]
        return Field.between(self.devices.position_m, neighbours_m, self.settings.radio.link_law)

    @cached_property
    def coarse(self) -> bool:
        """Whether any beacon has a lowest level or steps."""
        return Levels.of(self.beacons).coarse

    @cached_property
    def moving(self) -> bool:
        return bool(self.beacons.mobile.any() or self.devices.speed_m_s.any())

    @cached_property
    def occupied(self) -> Occupied:
        return occupied_cells(self.settings.exposure)

    @cached_property
    def exposure(self) -> Field | None:
        """Beacon powers to W/m2 in the occupied cells that full power could put over the limit.

        In a zone the densities are divided by its share of the limit in each cell.
        """
        cells = self.occupied
        if not len(cells.centre_m):
            return None
        law = self.settings.radio.density_law
        # Wider cells cover the rest of a mobile beacon's last hop, and all of its next.
        half_extent_m = cells.half_extent_m + 2 * MOBILE_HOP_M * self.beacons.mobile.any()
        density = Field.between(cells.centre_m, self.beacons.position_m, law, half_extent_m)
        if self.zones is not None:
            factor = 1 / self.zones.exposure_share(self.settings.name, cells, law)
            density = density.with_gains(density.near_gain * factor[:, None], factor)
        at_risk = density.at_most(self.beacons.max_power_w) > self.settings.exposure_limit_w_m2
        return density.take(np.flatnonzero(at_risk)) if at_risk.any() else None

    def energy_from_voltage_j(self, row: int, voltage_v: float) -> float:
        """NaN where the device has neither a capacitance nor a voltage table."""
        devices = self.devices
        if devices.voltage_table[row]:
            table = self.voltage_tables[devices.voltage_table[row]]
            return float(np.interp(voltage_v, table[:, 0], table[:, 1]))
        if devices.capacitance_f[row]:
            usable_v2 = max(voltage_v * voltage_v - float(devices.cutoff_v[row]) ** 2, 0.0)
            return float(devices.capacitance_f[row]) * usable_v2 / 2
        return math.nan
