"""From a site file to a `Site`: its settings, its tables, and the checks that span them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pb_proto.errors import InputError
from pb_proto.physics.harvester import Curve, Sigmoid
from pb_proto.site.measurements import read_curve, read_gains, read_voltage_table
from pb_proto.site.node_tables import (
    MAX_BEACONS,
    MAX_DEVICES,
    read_beacons,
    read_devices,
    unknown_harvester,
)
from pb_proto.site.nodes import Beacons, Devices
from pb_proto.site.settings import Settings
from pb_proto.site.site import Site
from pb_proto.site.sources import load_settings, site_file
from pb_proto.site.toml_file import read_toml_model

__all__ = [
    "MAX_BEACONS",
    "MAX_DEVICES",
    "assemble_site",
    "load_settings",
    "load_site",
    "read_beacons",
    "read_devices",
    "read_toml_model",
    "site_file",
]


def load_site(path: Path, overrides: Mapping[str, Any] | None = None) -> Site:
    """`path` is a site file or its folder; `overrides` has dotted keys."""
    settings = load_settings(path, overrides)
    if settings.devices == settings.beacons:
        raise InputError("devices and beacons name the same table", site_file(path))
    devices = read_devices(settings.devices, settings)
    return assemble_site(settings, devices, read_beacons(settings.beacons, settings))


def assemble_site(settings: Settings, devices: Devices, beacons: Beacons) -> Site:
    """Read the measured tables and check the whole. There may be no beacons yet."""
    if not 1 <= len(devices) <= MAX_DEVICES or len(beacons) > MAX_BEACONS:
        raise InputError(
            f"a site has 1 to {MAX_DEVICES:,} devices and up to {MAX_BEACONS:,} beacons"
        )
    voltage_files = set(devices.voltage_table.tolist()) - {""}
    site = Site(
        settings,
        devices,
        beacons,
        _read_curves(settings, devices),
        {name: read_voltage_table(Path(name)) for name in sorted(voltage_files)},
        read_gains(settings.radio.gains, devices, beacons) if settings.radio.gains else {},
    )
    _check_failsafe(site)
    return site


def _read_curves(settings: Settings, devices: Devices) -> dict[str, Curve]:
    harvester, frequency_hz = settings.harvester, settings.radio.frequency_hz
    for name in sorted(set(devices.harvester.tolist()) - {"", *harvester.types}):
        raise InputError(unknown_harvester(name, settings))
    own = read_curve(harvester.curve, frequency_hz) if harvester.curve else Sigmoid()
    types = {name: read_curve(path, frequency_hz) for name, path in harvester.types.items()}
    return {**types, "": own}


def _check_failsafe(site: Site) -> None:
    """Beacons fall to these powers on their own, where no guard can step in."""
    failsafe_w, budget_w = site.beacons.failsafe_w, site.settings.control.budget_w
    if not failsafe_w.any():
        return
    if budget_w is not None and failsafe_w.sum() > budget_w * (1 + 1e-12):
        raise InputError(
            f"the beacons' failsafe_w add up to {failsafe_w.sum():g} W, "
            f"above control.budget_w ({budget_w:g} W); lower failsafe_w"
        )
    if site.exposure is None:
        return
    density_w_m2, limit_w_m2 = site.exposure.at_most(failsafe_w), site.settings.exposure_limit_w_m2
    worst = int(density_w_m2.argmax())
    if density_w_m2[worst] > limit_w_m2:
        near = site.exposure.near_source[worst]
        culprit = near[np.argmax(site.exposure.near_gain[worst] * failsafe_w[near])]
        raise InputError(
            f"failsafe_w alone gives {density_w_m2[worst]:.3g} W/m2 in an occupied place, above "
            f"the exposure limit of {limit_w_m2:.3g}; lower it for {site.beacons.ids[culprit]}"
        )
