"""Read a scenario file, and the files it names, into the truth about a site."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from pb_controller.files.load import assemble_site, read_toml_model
from pb_controller.files.measurements import read_gains
from pb_controller.files.notes import inform
from pb_controller.files.tables.reader import Column, read_table
from pb_controller.model.arrays import Floats
from pb_controller.model.settings.radio import RadioSettings
from pb_controller.model.site import Site
from pb_emulator.world.scenario import Scenario, Truth
from pb_proto.errors import InputError

ScenarioOption = Annotated[
    Path | None, typer.Option(help="A scenario file: how the truth differs from the site file.")
]


def load_truth(site: Site, source: Path | Scenario | None, seed: int) -> Truth:
    """From a scenario or its file, checked against the site. With neither, the site is true."""
    path = source if isinstance(source, Path) else None
    scenario = (
        read_toml_model(source, Scenario) if isinstance(source, Path) else source or Scenario()
    )
    for number, fault in enumerate(scenario.faults, 1):
        for name, nodes in ((fault.device, site.devices), (fault.beacon, site.beacons)):
            if name is not None and name not in nodes.row_of:
                raise InputError(f"fault {number} names {name!r}, which the site lacks", path)
    if scenario.presence and not any(area.sensor for area in site.settings.exposure.areas):
        raise InputError("[presence] needs an area with a `sensor` in the site's [exposure]", path)
    return make_truth(site, scenario, seed)


def make_truth(site: Site, scenario: Scenario, seed: int) -> Truth:
    settings = site.settings
    real: dict[str, object] = {}
    radio = {"path_loss_exponent": scenario.radio.path_loss_exponent, "walls": scenario.radio.walls}
    if real_radio := {key: value for key, value in radio.items() if value is not None}:
        stated = settings.radio.model_dump(exclude_unset=True)
        real["radio"] = RadioSettings.model_validate(stated | real_radio)
    if (curve := scenario.devices.harvester_curve) is not None:
        curves = {"curve": curve, "types": dict.fromkeys(settings.harvester.types, curve)}
        real["harvester"] = settings.harvester.model_copy(update=curves)
    if real:
        site = assemble_site(settings.model_copy(update=real), site.devices, site.beacons)
    if scenario.radio.gains is not None:
        site = _with_real_gains(site, scenario.radio.gains)
    trace = scenario.devices.trace
    activity = None if trace is None else _read_trace(trace)
    occupancy = None if scenario.presence is None else _read_trace(scenario.presence.trace)
    return Truth(site, scenario, seed, activity, occupancy)


def with_neighbours(truth: Truth) -> Truth:
    """For devices in a zone: the other zones' beacons come after its own, since they reach too."""
    site = truth.site
    zones = truth.site.zones
    if zones is None:
        return truth
    others = zones.beacons(site.settings.beacon)
    others = others.take(np.flatnonzero(zones.zone != site.settings.name))
    return replace(truth, site=replace(site, beacons=site.beacons.joined(others)))


def _with_real_gains(site: Site, path: Path) -> Site:
    """The table may also list beacons that the site lacks, such as mounts that were not chosen."""
    listed = read_gains(path, site.devices, site.beacons.take(np.arange(0)))
    gains = {link: gain for link, gain in listed.items() if link[1] in site.beacons.row_of}
    if not gains:
        raise InputError(f"names none of the site's beacons, such as {site.beacons.ids[0]}", path)
    links = len(site.devices) * len(site.beacons)
    if len(gains) < links:
        inform(path, f"gives {len(gains)} of the site's {links} links; the others are as modelled")
    return replace(site, measured_gains={**site.measured_gains, **gains})


def _read_trace(path: Path) -> Floats:
    table = read_table(path, [Column("activity", aliases=("occupancy", "active"))])
    activity = table.numbers("activity")
    for row in np.flatnonzero((activity < 0) | (activity > 1))[:1]:
        raise table.error(int(row), "activity should be a share, from 0 to 1")
    return activity
