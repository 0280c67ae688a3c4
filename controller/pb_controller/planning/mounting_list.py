"""The table that an installer works from: each beacon's place, height, direction and power."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pb_controller.files.tables.writer import write_table
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.planning.assess import Assessment
from pb_controller.planning.floor import SAME_PLACE_M
from pb_controller.planning.new_beacons import read_candidates

# The directions of the map, counter-clockwise from +x.
_ON_THE_MAP = ("right", "up right", "up", "up left", "left", "down left", "down", "down right")


def write_mounting_list(found: Assessment, path: Path) -> None:
    """Columns that would be empty are left out."""
    site = found.site
    beacons = site.beacons
    antennas = site.antennas
    azimuth_deg = np.where(antennas.has_beam, np.nan_to_num(beacons.azimuth_deg) % 360, np.nan)
    with np.errstate(divide="ignore"):
        power_dbm = 10 * np.log10(beacons.max_power_w / 1e-3)
    columns: dict[str, list[Any]] = {
        "id": list(beacons.ids),
        "candidate": _candidate_ids(site),
        "x_m": _cells(beacons.position_m[:, 0], 2),
        "y_m": _cells(beacons.position_m[:, 1], 2),
        "height_m": _cells(beacons.position_m[:, 2], 2),
        "azimuth_deg": _cells(azimuth_deg, 1),
        "faces_on_map": ["" if np.isnan(each) else _on_the_map(each) for each in azimuth_deg],
        "tilt_down_deg": _cells(np.where(antennas.has_beam, antennas.tilt_deg, np.nan), 1),
        "max_power_w": _cells(beacons.max_power_w, 4),
        "max_power_dbm": _cells(power_dbm, 1),
        "eirp_w": _cells(site.eirp_w, 2),
        "expected_power_w": _cells(found.steady.power_w, 4),
        "keep_out_m": _cells(np.ceil(100 * site.keep_out_m) / 100, 2),
        "nearest_device": _nearest_device_ids(site),
    }
    filled = {name: cells for name, cells in columns.items() if any(cell != "" for cell in cells)}
    write_table(path, list(filled), zip(*filled.values(), strict=True))


def _cells(values: Floats, decimals: int) -> list[float | str]:
    rounded = (values.round(decimals) + 0.0).tolist()
    return [value if np.isfinite(value) else "" for value in rounded]


def _on_the_map(azimuth_deg: float) -> str:
    return _ON_THE_MAP[round(azimuth_deg / 45) % len(_ON_THE_MAP)]


def _candidate_ids(site: Site) -> list[str]:
    """The row of `plan.candidates` that each beacon stands on, and points along."""
    beacons = site.beacons
    if site.settings.plan.candidates is None:
        return [""] * len(beacons)
    candidates = read_candidates(site)
    at_place = KDTree(candidates.position_m).query_ball_point(beacons.position_m, SAME_PLACE_M)
    ids = []
    for azimuth_deg, rows in zip(beacons.azimuth_deg, at_place, strict=True):
        along = [row for row in rows if candidates.azimuth_deg[row] == azimuth_deg] or rows
        ids.append(candidates.ids[min(along)] if along else "")
    return ids


def _nearest_device_ids(site: Site) -> list[str]:
    nearest = KDTree(site.devices.position_m).query(site.beacons.position_m)[1]
    return [site.devices.ids[row] for row in nearest]
