"""A site, with every file that it names already read, and what follows from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pb_controller.model.antennas import Antennas, Pattern
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.battery import capacitor_energy_j
from pb_controller.model.beacons import Beacons
from pb_controller.model.channel import CHANNELS, Channel, Propagation
from pb_controller.model.density import CONTACT_M, Density
from pb_controller.model.devices import Devices
from pb_controller.model.exposure import limit_w_m2
from pb_controller.model.field import Field
from pb_controller.model.geometry import Geometry
from pb_controller.model.harvester import Curve, Harvesters, Sigmoid
from pb_controller.model.occupied import Occupied, occupied_cells, occupied_places
from pb_controller.model.radio import PowerLaw, link_law
from pb_controller.model.rules import capped
from pb_controller.model.settings.site import Settings
from pb_controller.model.walls import Walls
from pb_controller.model.waveform import Levels
from pb_controller.model.zones import ZoneMap
from pb_proto.errors import InputError

# Near people, a mobile beacon is sent at most this far from where it last said it was.
MOBILE_HOP_M = 0.25
# An area's limit counts as at least this share of the site's, since densities are divided by it.
_LEAST_LIMIT_SHARE = 1e-12
_REMEMBERED_VACANCIES = 4
_PAIRS_AT_ONCE = 1_000_000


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
    walls: Walls = field(default_factory=Walls)
    # By the beacons' `pattern` key.
    patterns: Mapping[str, Pattern] = field(default_factory=dict)

    @cached_property
    def harvesters(self) -> Harvesters:
        names, curve_of_device = np.unique(self.devices.harvester, return_inverse=True)
        return Harvesters(tuple(self.curves[name] for name in names), curve_of_device)

    # Antennas

    def antennas_of(self, beacons: Beacons) -> Antennas:
        return Antennas.of(beacons, self.settings.radio.beacon_gain, self.patterns)

    def rated(self, beacons: Beacons) -> Beacons:
        """These beacons as a site's own have to be: `eirp_w` applied, and within `radio.rules`."""
        gain = self.antennas_of(beacons).gain
        return capped(beacons.rated(gain), gain, self.settings.radio.caps)

    @cached_property
    def antennas(self) -> Antennas:
        return self.antennas_of(self.beacons)

    @cached_property
    def standard_beacon_gain(self) -> float:
        """The peak gain of a beacon that has only the settings of `[beacon]`."""
        beacon = Beacons.build([""], np.zeros((1, 3)), self.settings.beacon)
        return float(self.antennas_of(beacon).gain[0])

    @cached_property
    def standard_device_gain(self) -> float:
        """The gain of a device that has only the settings of `[device]`."""
        gain_dbi = self.settings.device.gain_dbi
        return self.settings.radio.device_gain if gain_dbi is None else 10 ** (gain_dbi / 10)

    @cached_property
    def device_factor(self) -> Floats:
        """Each device's antenna gain over the standard one, which the channel assumes."""
        factor = 10 ** (self.devices.gain_dbi / 10) / self.standard_device_gain
        return np.where(np.isnan(factor), 1.0, factor)

    @cached_property
    def eirp_w(self) -> Floats:
        """Each beacon's, at full power."""
        return self.beacons.max_power_w * self.antennas.gain

    # Links

    @cached_property
    def propagation(self) -> Propagation:
        radio = self.settings.radio
        if radio.reference_gain_db is None:
            received = self.standard_device_gain * 10 ** (-radio.polarisation_loss_db / 10)
            law = link_law(radio.frequency_hz, radio.path_loss_exponent, received)
        else:
            at_1m = 10 ** (radio.reference_gain_db / 10) / self.standard_beacon_gain
            law = PowerLaw(at_1m, radio.path_loss_exponent)
        return Propagation(law, self.walls, radio.reflection_gain)

    @cached_property
    def channel(self) -> Channel:
        name = self.settings.radio.channel
        if name not in CHANNELS:
            raise InputError(f"radio.channel is {name!r}; it should be {' or '.join(CHANNELS)}")
        return CHANNELS[name](self.propagation)

    @cached_property
    def channel_without_walls(self) -> Channel:
        return replace(self, walls=Walls()).channel

    @cached_property
    def modelled_links(self) -> Field:
        """Beacon powers to incident power at devices, by the channel alone."""
        return self._to_devices(self.antennas)

    @cached_property
    def measured_links(self) -> tuple[Ints, Ints, Floats]:
        """The device rows, beacon rows and gains of the measured links within this site."""
        device_row = self.devices.row_of
        beacon_row = self.beacons.row_of
        found = [
            (device_row[device], beacon_row[beacon], gain)
            for (device, beacon), gain in self.measured_gains.items()
            if device in device_row and beacon in beacon_row
        ]
        devices, beacons, gains = np.array(found).reshape(-1, 3).T
        return devices.astype(np.int64), beacons.astype(np.int64), gains

    @cached_property
    def links(self) -> Field:
        """The same, with measured gains in place of the model's for the links that it keeps."""
        links = self.modelled_links
        if not self.measured_gains:
            return links
        devices, beacons, measured = self.measured_links
        gain = links.near_gain.copy()
        entry, link = np.nonzero(links.near_source[devices] == beacons[:, None])
        gain[devices[entry], link] = measured[entry]
        links = links.with_gains(gain)
        # Stored states of plain sites have their learned gains in order of distance.
        return links if self.channel.distance_law(self.antennas) else links.strongest_first()

    def _to_devices(self, antennas: Antennas) -> Field:
        links = self.channel.field(self.devices.position_m, antennas)
        return links.times_targets(self.device_factor) if (self.device_factor != 1).any() else links

    # Zones

    @cached_property
    def _zone_antennas(self) -> Antennas:
        assert self.zones is not None
        return self.antennas_of(self.zones.beacons(self.settings.beacon))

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
        return self._to_devices(self._zone_antennas.take(self.neighbour_rows))

    # Beacons and devices

    @cached_property
    def coarse(self) -> bool:
        """Whether any beacon has a lowest level or steps."""
        return Levels.of(self.beacons).coarse

    @cached_property
    def moving(self) -> bool:
        return bool(self.beacons.mobile.any() or self.devices.speed_m_s.any())

    def energy_from_voltage_j(self, row: int, voltage_v: float) -> float:
        """NaN where the device has neither a capacitance nor a voltage table."""
        devices = self.devices
        if devices.voltage_table[row]:
            table = self.voltage_tables[devices.voltage_table[row]]
            return float(np.interp(voltage_v, table[:, 0], table[:, 1]))
        if devices.capacitance_f[row]:
            cutoff_v = float(devices.cutoff_v[row])
            return capacitor_energy_j(float(devices.capacitance_f[row]), voltage_v, cutoff_v)
        return math.nan

    # Exposure

    @cached_property
    def density(self) -> Density:
        settings = self.settings
        return Density(settings.exposure.ground_reflection, settings.radio.reflection_gain)

    @cached_property
    def keep_out_m(self) -> Floats:
        """How far each beacon, alone and at full power, is over the limit along its boresight."""
        return self.density.keep_out_m(self.eirp_w, self.settings.exposure_limit_w_m2)

    @cached_property
    def occupied(self) -> Occupied:
        return occupied_cells(self.settings.exposure)

    @cached_property
    def exposure(self) -> Field | None:
        """`exposure_when` every area that has a sensor is vacant, as planning assumes."""
        return self.exposure_when(self.sensed)

    @cached_property
    def barred(self) -> Flags:
        """`barred_when` every area that has a sensor is vacant."""
        return self.barred_when(self.sensed)

    def exposure_when(self, vacant: Flags) -> Field | None:
        """Beacon powers to W/m2 in the occupied cells that full power could put over the limit.

        `vacant` has a flag for each of `exposure.areas`, and leaves it out. A cell whose own limit
        is a share of the site's, by its area or by the zone's share, has its density divided by
        that share. So `at_most(power_w) <= settings.exposure_limit_w_m2` is the one test.
        """
        known = self._exposure_by_vacancy
        key = tuple(np.flatnonzero(vacant).tolist())
        if key in known:
            return known[key]
        density, area = self._cells_at_risk
        rows = np.flatnonzero(~np.isin(area, key))
        if density is None or not len(rows):
            return None
        if len(known) >= _REMEMBERED_VACANCIES:
            known.clear()
        return known.setdefault(key, density if len(rows) == len(area) else density.take(rows))

    def barred_when(self, vacant: Flags) -> Flags:
        """The beacons that must be off, since no power at all is within the limit.

        These are the ones inside an occupied place, and all while an area with a limit of 0 is
        occupied. `exposure_when` leaves them a few microwatts, to keep its numbers finite.
        """
        area, beacon = self._contacts
        barred = np.full(len(self.beacons), (self.limit_share[:-1][~vacant] == 0).any())
        barred[beacon[~np.isin(area, np.flatnonzero(vacant))]] = True
        return barred

    @cached_property
    def sensed(self) -> Flags:
        """Which of `exposure.areas` have an occupancy sensor."""
        return np.array([area.sensor is not None for area in self.settings.exposure.areas], bool)

    @cached_property
    def limit_share(self) -> Floats:
        """Each area's limit over the site's; and last, as the entry for NO_AREA, 1."""
        settings = self.settings
        limits = [area.limit for area in settings.exposure.areas] + [None]
        limits_w_m2 = [
            limit_w_m2(settings.exposure.limit if own is None else own, settings.radio.frequency_hz)
            for own in limits
        ]
        share: Floats = np.array(limits_w_m2) / settings.exposure_limit_w_m2
        return share

    @cached_property
    def _widening_m(self) -> float:
        """Wider cells cover the rest of a mobile beacon's last hop, and all of its next."""
        return 2 * MOBILE_HOP_M if self.beacons.mobile.any() else 0.0

    @cached_property
    def _exposure_by_vacancy(self) -> dict[tuple[int, ...], Field | None]:
        return {}

    @cached_property
    def _cells_at_risk(self) -> tuple[Field | None, Ints]:
        """The density in the cells that full power could put over the limit, and their areas."""
        cells = self.occupied
        if not (len(cells.centre_m) and len(self.beacons)):
            return None, np.zeros(0, dtype=np.int64)
        half_extent_m = cells.half_extent_m + self._widening_m
        density = self.density.field(cells.centre_m, half_extent_m, self.antennas)
        share = np.maximum(self.limit_share[cells.area], _LEAST_LIMIT_SHARE)
        if self.zones is not None:
            of_all = self.density.field(cells.centre_m, cells.half_extent_m, self._zone_antennas)
            share *= self.zones.exposure_share(self.settings.name, of_all)
        if (share != 1).any():
            density = density.times_targets(1 / share)
        at_risk = density.at_most(self.beacons.max_power_w) > self.settings.exposure_limit_w_m2
        return density.take(np.flatnonzero(at_risk)), cells.area[at_risk]

    @cached_property
    def _contacts(self) -> tuple[Ints, Ints]:
        """For each beacon that is in an occupied place: the place's area, and the beacon's row."""
        places = occupied_places(self.settings.exposure)
        half_extent_m = places.half_extent_m + self._widening_m
        geometry = Geometry(places.centre_m, self.beacons.position_m, half_extent_m)
        beacons = np.arange(len(self.beacons))
        batches = 1 + len(places.area) * len(beacons) // _PAIRS_AT_ONCE
        areas = []
        rows = []
        for batch in np.array_split(np.arange(len(places.area)), batches):
            place, beacon = np.nonzero(geometry.distance_m(batch[:, None], beacons) <= CONTACT_M)
            areas.append(places.area[batch[place]])
            rows.append(beacon)
        return np.concatenate(areas), np.concatenate(rows)
