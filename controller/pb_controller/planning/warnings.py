"""Doubts about a site that do not make it invalid.

To add a warning, write a function from a site to sentences, and list it in `site_warnings`.
"""

import math
from collections.abc import Iterator

import numpy as np

from pb_controller.model.arrays import Flags
from pb_controller.model.rules import rules_warnings
from pb_controller.model.site import Site
from pb_controller.model.warnings import radio_warnings
from pb_controller.planning.assumptions import at_default


def site_warnings(site: Site) -> list[str]:
    sources = (
        nobody_protected,
        radio_warnings,
        rules_warnings,
        doubtful_stores,
    )
    return [warning for source in sources for warning in source(site)]


def nobody_protected(site: Site) -> Iterator[str]:
    if not len(site.occupied.centre_m):
        yield (
            "No occupied places are declared, so nobody is protected from exposure. "
            "State where people are, as exposure.areas or exposure.points."
        )


def doubtful_stores(site: Site) -> Iterator[str]:
    devices = site.devices
    control = site.settings.control
    has_store = ~devices.is_tag
    stated = "threshold_j" in control.model_fields_set
    too_high = has_store & (control.threshold_j > devices.capacity_j) & stated
    if too_high.any():
        yield (
            f"control.threshold_j asks for a reserve of {control.threshold_j:g} J, which is above "
            f"the capacity of {_devices(site, too_high)}. Is either in the wrong unit?"
        )
    crowded = has_store & (devices.reserve > 0)
    room_j = (1 - devices.reserve) * devices.capacity_j
    crowded &= room_j < control.slot_s * devices.mean_draw_w
    if crowded.any():
        yield (
            f"The reserve of {_devices(site, crowded)} leaves less than one slot's draw above it. "
            "device.reserve is a share of the capacity, such as 0.3."
        )
    unsized = has_store & (devices.capacitance_f > 0) & (devices.full_v == 0)
    unsized &= at_default(site.settings.device, "capacity_j", devices.capacity_j)
    if unsized.any():
        row = int(unsized.argmax())
        capacity_j = devices.capacity_j[row]
        full_v = math.sqrt(2 * capacity_j / devices.capacitance_f[row] + devices.cutoff_v[row] ** 2)
        yield (
            f"The capacitors of {_devices(site, unsized)} have no full_v, so they are taken to "
            f"hold {capacity_j:g} J. That would be {full_v:.1f} V. State device.full_v."
        )


def _devices(site: Site, flags: Flags) -> str:
    return site.devices.named(np.flatnonzero(flags), 3)
