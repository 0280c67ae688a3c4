"""The defaults that a verdict rests on: what the site does not state, and why that matters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.harvester import Sigmoid
from pb_controller.model.site import Site
from pb_controller.model.walls import MATERIALS
from pb_controller.planning.assess import Assessment
from pb_controller.planning.steady import can_be_helped, incident_need_w
from pb_controller.planning.wording import counted, watts
from pb_proto.section import Section

# A dipole's 2.15 dBi is about the most that an antenna has all round.
_DIPOLE_GAIN = 1.65


@dataclass(frozen=True)
class Assumption:
    setting: str  # the key with which a user states the truth
    value: str
    note: str = ""
    from_paper: bool = True  # the default is from Rosabal et al., arXiv 2106.12968
    optimistic: bool = False  # real equipment is usually worse


def assumptions(found: Assessment) -> list[Assumption]:
    site = found.site
    listed = [*_harvester(site), *_devices(site), *_beacons(site)]
    if len(site.measured_links[0]) < len(site.devices) * len(site.beacons):
        listed += [*_device_antenna(found), *_propagation(site)]
    if site.sensed.any():
        note = "while one is occupied, batteries must make up for the lower power"
        listed.append(Assumption("exposure.areas", "those with a sensor are vacant", note, False))
    return listed


def _harvester(site: Site) -> Iterator[Assumption]:
    sigmoid = np.array([isinstance(curve, Sigmoid) for curve in site.harvesters.curves])
    need_w = incident_need_w(site)
    rows = sigmoid[site.harvesters.curve_of_device] & can_be_helped(need_w)
    if rows.any():
        efficiency = np.median(site.devices.mean_draw_w[rows] / need_w[rows])
        level_dbm = 10 * math.log10(np.median(need_w[rows]) / 1e-3)
        yield Assumption(
            "harvester.curve",
            f"a sigmoid, {efficiency:.0%} efficient at {level_dbm:.0f} dBm",
            "a real rectifier gives less, and nothing below its threshold",
            optimistic=True,
        )


def _devices(site: Site) -> Iterator[Assumption]:
    devices = site.devices
    shared = site.settings.device
    drawing = ~devices.is_tag & (devices.draw_w == 0)
    unstated = {
        key: drawing & at_default(shared, key, getattr(devices, key))
        for key in ("sleep_w", "active_w", "activity")
    }
    # The share of time active does not matter to a device that draws the same either way.
    unstated["activity"] &= devices.sleep_w != devices.active_w
    if keys := [key for key, rows in unstated.items() if rows.any()]:
        rows = np.logical_or.reduce(list(unstated.values()))
        mean_uw = 1e6 * np.median(devices.mean_draw_w[rows])
        basis = ", ".join(f"{key} = {getattr(shared, key):g}" for key in keys)
        value = f"{mean_uw:,.4g} uW{_for(rows, 'device')}"
        yield Assumption("device.draw_w", value, f"from the defaults {basis}")
    rows = at_default(shared, "capacity_j", devices.capacity_j) & ~devices.is_tag
    if rows.any():
        yield Assumption("device.capacity_j", f"{shared.capacity_j:g} J{_for(rows, 'device')}")


def _beacons(site: Site) -> Iterator[Assumption]:
    beacons = site.beacons
    radio = site.settings.radio
    rows = at_default(site.settings.beacon, "max_power_w", beacons.max_power_w)
    rows &= np.isnan(beacons.eirp_w)
    if rows.any():
        value = watts(beacons.max_power_w[rows][0]) + _for(rows, "beacon")
        note = "radio rules usually allow 1 W at most"
        yield Assumption("beacon.max_power_w", value, note, optimistic=True)
    # Where the EIRP is stated, the antenna's gain cancels out of every link.
    rows = np.isnan(beacons.gain_dbi) & (beacons.pattern == "") & np.isnan(beacons.eirp_w)
    if rows.any() and "beacon_gain" not in radio.model_fields_set:
        value = f"{_decibels(radio.beacon_gain):.1f} dBi{_for(rows, 'beacon')}"
        yield Assumption("beacon.gain_dbi", value, optimistic=True)
    rows = ~site.antennas.has_beam & (site.antennas.gain > _DIPOLE_GAIN)
    if rows.any():
        value = f"full gain in all directions{_for(rows, 'beacon')}"
        note = "a real antenna has this much only in its beam"
        yield Assumption("beacon.beamwidth_deg", value, note, optimistic=True)


def _device_antenna(found: Assessment) -> Iterator[Assumption]:
    site = found.site
    radio = site.settings.radio
    rows = np.isnan(site.devices.gain_dbi)
    if radio.reference_gain_db is not None:  # a measurement, which includes the antenna
        return
    if rows.any() and "device_gain" not in radio.model_fields_set:
        margin = ((1 + found.steady.margin) / np.where(rows, radio.device_gain, 1.0)).min() - 1
        value = f"{_decibels(radio.device_gain):.1f} dBi{_for(rows, 'device')}"
        note = "a small antenna has about 0 dBi"
        if np.isfinite(margin) and not site.measured_gains:
            note += f", which would leave a margin of {margin:.0%}"
        yield Assumption("device.gain_dbi", value, note, optimistic=True)
    if "polarisation_loss_db" not in radio.model_fields_set:
        note = "a circular and a linear antenna lose 3 dB"
        yield Assumption("radio.polarisation_loss_db", "0", note, optimistic=True)


def _propagation(site: Site) -> Iterator[Assumption]:
    radio = site.settings.radio
    stated = radio.model_fields_set
    if "frequency_hz" not in stated:
        yield Assumption("radio.frequency_hz", f"{radio.frequency_hz / 1e9:g} GHz")
    if "path_loss_exponent" not in stated:
        walls = bool(len(site.walls))
        value = f"{radio.path_loss_exponent:g}" + (", between the walls" if walls else "")
        note = "`pbctl calibrate` fits it to a survey"
        yield Assumption("radio.path_loss_exponent", value, note, from_paper=not walls)
    losses_db = dict(zip(site.walls.material.tolist(), site.walls.loss_db.tolist(), strict=True))
    typical = [
        f"{name} {loss_db:.1f} dB"
        for name, loss_db in losses_db.items()
        if name in MATERIALS and name not in radio.wall_loss_db
    ]
    if typical:
        yield Assumption("radio.wall_loss_db", ", ".join(typical), "typical figures", False)


def at_default(shared: Section, key: str, values: Floats) -> Flags:
    """The rows that have a setting's default although the site file does not state it."""
    default: Flags = values == type(shared).model_fields[key].default
    return default & (key not in shared.model_fields_set)


def _for(rows: Flags, noun: str) -> str:
    return "" if rows.all() else f" for {counted(int(rows.sum()), noun)}"


def _decibels(factor: float) -> float:
    return 10 * math.log10(factor)
