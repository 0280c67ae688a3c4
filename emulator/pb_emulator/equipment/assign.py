"""Copies of a site whose beacons are driven through emulated equipment.

`python -m pb_emulator.equipment.assign SITE FOLDER HOST` writes the one that the testbed uses.
"""

import itertools
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pb_controller.agent.drivers import BUILT_IN
from pb_controller.files.load import load_site
from pb_controller.files.write import write_site
from pb_controller.model.site import Site

_READER_MAX_W = 1.0
_GENERATOR_MAX_W = 0.01  # well inside its range
_FIRST_TESTBED_PORT = 15000


def with_every_kind(site: Site) -> Site:
    """Give the built-in drivers, in turn, to beacons that have none. Each keeps its top power."""
    beacons = site.beacons
    bare = ~np.isin(beacons.driver, list(BUILT_IN)) & ~beacons.mobile & (beacons.max_power_w > 0)
    kinds = np.array(list(BUILT_IN))[(np.cumsum(bare) - 1) % len(BUILT_IN)]
    reader = bare & (kinds == "llrp")
    generator = bare & (kinds == "scpi")
    stated_levels = (beacons.step_w > 0) | (beacons.levels_w != "")
    output_w = np.where(reader, _READER_MAX_W, _GENERATOR_MAX_W)
    amplifier_db = 10 * np.log10(np.where(bare, beacons.max_power_w / output_w, 1.0))
    stepped = (reader | generator) & ~stated_levels & (beacons.min_power_w == 0)
    equipped = replace(
        beacons,
        driver=np.where(bare, kinds, beacons.driver),
        address=np.where(bare, [f"box-{row + 1}" for row in range(len(bare))], beacons.address),
        amplifier_db=np.where(reader | generator, amplifier_db, beacons.amplifier_db),
        software_lease=beacons.software_lease | generator,
        # Both have every half decibel over a range of 20 dB.
        step_db=np.where(stepped, 0.5, beacons.step_db),
        min_power_w=np.where(stepped, beacons.max_power_w / 100, beacons.min_power_w),
    )
    return replace(site, beacons=equipped)


def readdressed(site: Site, host: str, free_port: Callable[[], int]) -> Site:
    """No address leads to real equipment, given a private broker.

    Readers and generators move to `host`. A driver that cannot be emulated is taken off.
    """
    beacons = site.beacons
    port_of: dict[str, int] = defaultdict(free_port)
    drivers = [name if name in BUILT_IN else "" for name in beacons.driver.tolist()]
    addresses = beacons.address.tolist()
    for row, driver in enumerate(drivers):
        if driver == "llrp":
            addresses[row] = f"{host}:{port_of[addresses[row]]}"
        elif driver == "scpi":
            addresses[row] = f"TCPIP::{host}::{port_of[addresses[row]]}::SOCKET"
    moved = replace(beacons, driver=np.array(drivers), address=np.array(addresses))
    return replace(site, beacons=moved)


if __name__ == "__main__":
    source, folder, equipment_host = sys.argv[1:]
    ports = itertools.count(_FIRST_TESTBED_PORT)
    testbed = readdressed(with_every_kind(load_site(Path(source))), equipment_host, ports.__next__)
    write_site(testbed, Path(folder))
