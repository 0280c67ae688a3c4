"""From a site file to a `Site`: its settings, its tables, and the checks that span them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pb_controller.files.curves import read_curve
from pb_controller.files.measurements import read_gains, read_voltage_table
from pb_controller.files.node_tables import (
    MAX_BEACONS,
    MAX_DEVICES,
    read_beacons,
    read_devices,
    read_site_devices,
    read_zone_map,
    unknown_harvester,
)
from pb_controller.files.notes import warn
from pb_controller.files.patterns import read_patterns
from pb_controller.files.scales import question_site
from pb_controller.files.sources import load_settings, site_file
from pb_controller.files.tables.numbers import CellError
from pb_controller.files.tables.reader import check_ids
from pb_controller.files.toml_file import read_toml_model
from pb_controller.files.walls import read_walls
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.harvester import Curve, Sigmoid
from pb_controller.model.nodes import Nodes
from pb_controller.model.settings.places import MAX_COORDINATE_M
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_proto.errors import InputError

__all__ = [
    "MAX_BEACONS",
    "MAX_DEVICES",
    "assemble_site",
    "check_failsafe",
    "load_settings",
    "load_site",
    "read_beacons",
    "read_devices",
    "read_site_devices",
    "read_toml_model",
    "site_file",
]


def load_site(path: Path, overrides: Mapping[str, Any] | None = None) -> Site:
    """`path` is a site file or its folder; `overrides` has dotted keys."""
    settings, devices = read_site_devices(load_settings(path, overrides))
    beacons = read_beacons(settings.beacons, settings)
    site = assemble_site(settings, devices, beacons, site_file(path))
    question_site(site, site_file(path))
    return site


def assemble_site(
    settings: Settings, devices: Devices, beacons: Beacons, path: Path | None = None
) -> Site:
    """Read the measured tables and check the whole; errors name `path`. Beacons may be empty."""
    _check_nodes(devices, "device", 1, MAX_DEVICES)
    _check_nodes(beacons, "beacon", 0, MAX_BEACONS)
    for name in sorted(set(devices.harvester.tolist()) - {"", *settings.harvester.types}):
        raise InputError(unknown_harvester(name, settings), path)
    voltage_files = sorted(set(devices.voltage_table.tolist()) - {""})
    gains = settings.radio.gains
    zones = read_zone_map(settings.zone.beacons, settings.name) if settings.zone else None
    pattern_files = [settings.beacon.pattern, *beacons.pattern.tolist()]
    if zones is not None and zones.pattern is not None:
        pattern_files += zones.pattern.tolist()
    site = Site(
        settings,
        devices,
        beacons,
        curves=_read_curves(settings, devices),
        voltage_tables={f: read_voltage_table(Path(f), settings.tables) for f in voltage_files},
        measured_gains=read_gains(gains, devices, beacons, settings.tables) if gains else {},
        zones=zones,
        walls=read_walls(settings),
        patterns=read_patterns(pattern_files, settings.radio.frequency_hz),
    )
    try:
        site = replace(site, beacons=site.rated(beacons))
        _ = site.channel  # Refuses an unknown `radio.channel` now, and not in the first slot.
    except InputError as error:
        raise InputError(str(error), path) from None
    check_failsafe(site, path)
    return site


def _check_nodes(nodes: Nodes, kind: str, least: int, most: int) -> None:
    """Tables are checked as they are read; this is for nodes that were made or joined since."""
    if not least <= len(nodes) <= most:
        raise InputError(f"a site has {least} to {most:,} {kind}s, not {len(nodes):,}")
    try:
        check_ids(nodes.ids, 2 + np.arange(len(nodes)))
    except CellError as error:
        raise InputError(f"{kind} id {nodes.ids[error.row]!r} {error}") from None
    for row in np.nonzero(~(np.abs(nodes.position_m) <= MAX_COORDINATE_M))[0]:
        raise InputError(f"{kind} {nodes.ids[row]} lies beyond {MAX_COORDINATE_M:,.0f} m")


def _read_curves(settings: Settings, devices: Devices) -> dict[str, Curve]:
    """By type; "" is the site's own curve. A fault in a curve that no device has is a warning."""
    harvester = settings.harvester
    in_use = set(devices.harvester.tolist())
    files = {**harvester.types, "": harvester.curve}
    curves: dict[str, Curve] = {}
    for name, file in files.items():
        if file is None:
            curves[name] = Sigmoid()
            continue
        try:
            curves[name] = read_curve(file, settings.radio.frequency_hz, settings.tables, name)
        except InputError as error:
            if name in in_use:
                raise
            warn(file, f"no device has this curve, so its fault is passed over: {error}")
    return curves


def check_failsafe(site: Site, path: Path | None) -> None:
    """Beacons fall to these powers on their own, where no guard can step in."""
    failsafe_w = site.beacons.failsafe_w
    budget_w = site.settings.control.budget_w
    if not failsafe_w.any():
        return
    if budget_w is not None and failsafe_w.sum() > budget_w * (1 + 1e-12):
        raise InputError(
            f"the beacons' failsafe_w add up to {failsafe_w.sum():g} W, "
            f"above control.budget_w ({budget_w:g} W); lower failsafe_w",
            path,
        )
    if site.exposure is None:
        return
    density_w_m2 = site.exposure.at_most(failsafe_w)
    limit_w_m2 = site.settings.exposure_limit_w_m2
    worst = int(density_w_m2.argmax())
    if density_w_m2[worst] > limit_w_m2:
        near = site.exposure.near_source[worst]
        culprit = near[np.argmax(site.exposure.near_gain[worst] * failsafe_w[near])]
        raise InputError(
            f"failsafe_w alone gives {density_w_m2[worst]:.3g} W/m2 in an occupied place, above "
            f"the exposure limit of {limit_w_m2:.3g}; lower it for {site.beacons.ids[culprit]}, "
            f"whose antenna counts as {10 * np.log10(site.antennas.gain[culprit]):.3g} dBi",
            path,
        )
