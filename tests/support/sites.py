"""Sites for tests, built in memory."""

from pathlib import Path

import numpy as np
import pytest

from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data sets are absent")


def make_site(devices_m, beacons_m, **settings):
    """Devices d0, d1, ... and beacons b0, b1, ...; sections go in as dicts."""
    parsed = Settings(name="lab", devices="devices.csv", beacons="beacons.csv", **settings)
    return Site(
        parsed,
        Devices.build([f"d{n}" for n in range(len(devices_m))], devices_m, parsed.device),
        Beacons.build([f"b{n}" for n in range(len(beacons_m))], beacons_m, parsed.beacon),
    )


def reference_layout_m(seed):
    return (np.random.default_rng(seed).random((64, 2)) * [30, 15]).round(3)
