"""Warnings about numbers that are allowed, but far more likely to be in the wrong unit."""

import math
from pathlib import Path

import numpy as np

from pb_controller.files.notes import warn
from pb_controller.files.tables.table import Table
from pb_controller.model.arrays import Floats
from pb_controller.model.nodes import Nodes
from pb_controller.model.site import Site

# RF power reaches some ten metres, so devices of one site are rarely five times as far apart.
_WIDEST_SPACING_M = 50
_NARROWEST_SITE_M = 0.2
_HIGHEST_M = 50

# By key: the most that is plausible, and what a larger number probably is.
_DEVICE_CEILINGS = {
    "mean_draw_w": (0.1, "W is more than RF power can supply; is it in mW or uW?"),
    "capacitance_f": (100, "F is a very large capacitor; is it in mF or uF?"),
    "cutoff_v": (60, "V is not a sensor's voltage; is it in mV?"),
    "full_v": (60, "V is not a sensor's voltage; is it in mV?"),
    "nominal_v": (60, "V is not a sensor's voltage; is it in mV?"),
}
# Powers in dBm start at about 20. The paper's beacon has 4 W, and an RFID reader 1 or 2 W.
_BEACON_CEILINGS = {
    "max_power_w": (19.9, "W is a very strong transmitter; is it in dBm or mW, or an EIRP?"),
}


def question_coordinates(table: Table, position_m: Floats) -> None:
    """For a device table that states no unit. Stating one, such as `x_m`, ends the question."""
    width_m = float(np.ptp(position_m[:, :2], axis=0).max())
    advice = "Name the unit in the headings, as in x_m or x_mm, or set tables.xy_unit"
    if "x" in table.without_unit:
        if width_m / math.sqrt(len(table)) > _WIDEST_SPACING_M:
            spread = f"its {len(table):,} devices are spread over {width_m:,.0f} m"
            warn(table.path, f"{spread}; are x and y in mm or cm? {advice}")
        elif 0 < width_m < _NARROWEST_SITE_M:
            spread = f"all its devices are within {width_m:.2g} m"
            warn(table.path, f"{spread}; are x and y in degrees or km? {advice}")
    height_m = float(np.ptp(position_m[:, 2]))
    if "z" in table.without_unit and height_m > _HIGHEST_M:
        warn(table.path, f"its heights differ by {height_m:,.0f} m; are they in mm or cm? {advice}")


def reject_altitudes(table: Table) -> None:
    """Reject a column such as `altitude` if none of its numbers is a height above the floor.

    Read as `z`, altitudes would lift the beacons far from the occupied places, which are on the
    floor, and so switch the exposure limit off.
    """
    height_m = table.numbers("z")
    rows = np.flatnonzero(~np.isnan(height_m)).tolist()
    if "z" in table.new and rows and np.abs(height_m[rows]).min() > _HIGHEST_M:
        cause = (
            f"every {table.headings['z']!r} is over {_HIGHEST_M} m; is it in mm or cm, or above "
            "sea level? Give heights above the floor, with their unit"
        )
        table.reject("z", dict.fromkeys(rows, cause))


def question_site(site: Site, path: Path) -> None:
    """Compare the tables with each other, and their values with real equipment."""
    settings = site.settings
    _question_values(site.devices, _DEVICE_CEILINGS, path)
    if not len(site.beacons):
        return
    _question_values(site.beacons, _BEACON_CEILINGS, path)
    devices_m = site.devices.position_m
    beacons_m = site.beacons.position_m
    # Between the boxes around the devices and around the beacons, along each axis.
    gap_m = np.maximum(
        devices_m.min(axis=0) - beacons_m.max(axis=0), beacons_m.min(axis=0) - devices_m.max(axis=0)
    )
    if gap_m[:2].max() > _WIDEST_SPACING_M:
        cause = f"every beacon is at least {gap_m[:2].max():,.0f} m from every device"
        warn(settings.beacons, f"{cause}; do both tables have the same unit and origin?")
    if gap_m[2] > _HIGHEST_M:
        cause = f"beacons and devices differ in height by at least {gap_m[2]:,.0f} m"
        warn(settings.beacons, f"{cause}; is one table in mm or cm, or above sea level?")
    stated_w = settings.beacon.max_power_w
    raised = ~np.isnan(site.beacons.eirp_w) & (site.beacons.max_power_w > stated_w * 1.01)
    if "max_power_w" in settings.beacon.model_fields_set and raised.any():
        row = int(raised.argmax())
        cause = f"eirp_w gives {site.beacons.ids[row]} {site.beacons.max_power_w[row]:.3g} W"
        warn(settings.beacons, f"{cause}, and overrides beacon.max_power_w ({stated_w:g} W)")


def _question_values(nodes: Nodes, ceilings: dict[str, tuple[float, str]], path: Path) -> None:
    for key, (ceiling, question) in ceilings.items():
        values = getattr(nodes, key)
        row = int(values.argmax())
        if values[row] > ceiling:
            warn(path, f"{nodes.ids[row]}: {key} = {values[row]:g} {question}")
