"""Split a site into zones, each an ordinary site for a controller of its own."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pb_controller.files.load import check_failsafe
from pb_controller.files.tables.writer import write_table
from pb_controller.files.write import write_site
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.settings.site import ZoneSettings
from pb_controller.model.site import Site
from pb_controller.model.zones import ZoneMap
from pb_controller.planning.steady import peak_power_w
from pb_proto.errors import InputError
from pb_proto.mqtt.topics import check_level

# A beacon that the long run leaves off still gets some share of the limits.
_LEAST_WEIGHT_W = 1e-3


def split(site: Site, count: int) -> list[Site]:
    """Compact zones with about as many devices each. A device follows its nearest beacon."""
    settings = site.settings
    nearest = site.links.near_source[:, 0]
    if site.zones is not None:
        raise InputError(f"{settings.name} is a zone already; split the whole site again")
    load = np.bincount(nearest, minlength=len(site.beacons))
    if count > np.count_nonzero(load):
        raise InputError(f"this site splits into at most {np.count_nonzero(load)} zones")
    number = np.zeros(len(load), dtype=np.int64)
    for index, rows in enumerate(
        _bisect(np.arange(len(load)), site.beacons.position_m, load, count)
    ):
        number[rows] = index
    names = [f"{settings.name}-{index + 1}" for index in range(count)]
    try:
        check_level(names[-1])
    except ValueError as error:
        raise InputError(f"the zone name {names[-1]} {error}") from None

    weight_w = _weights_w(site)
    zone_map = ZoneMap.of(site.beacons, np.array(names)[number], weight_w)

    zones = []
    for index, name in enumerate(names):
        own = number == index
        changes: dict[str, object] = {"name": name}
        if (budget_w := settings.control.budget_w) is not None:
            share_w = math.floor(1e6 * budget_w * weight_w[own].sum() / weight_w.sum()) / 1e6
            changes["control"] = settings.control.model_copy(update={"budget_w": share_w})
        if (port := settings.metrics.port) is not None:
            changes["metrics"] = settings.metrics.model_copy(update={"port": port + index})
        zone = replace(
            site,
            settings=settings.model_copy(update=changes),
            devices=site.devices.take(own[nearest].nonzero()[0]),
            beacons=site.beacons.take(own.nonzero()[0]),
            zones=zone_map,
        )
        check_failsafe(zone, Path(name))
        zones.append(zone)
    return zones


def write_zone(zone: Site, folder: Path) -> list[Path]:
    """Returns the backups made, as `write_site` does."""
    assert zone.zones is not None
    folder.mkdir(parents=True, exist_ok=True)
    beacons = zone.zones
    table = folder / "zones.csv"
    columns: dict[str, NDArray[Any]] = {"id": beacons.ids, "zone": beacons.zone}
    columns |= dict(zip("xyz", beacons.position_m.T, strict=True))
    columns |= {"weight_w": beacons.weight_w}
    cells = {key: values.tolist() for key, values in columns.items()}
    for key, values in beacons.antenna_columns.items():
        stated = ["" if value != value else value for value in values.tolist()]  # NaN is empty
        if any(value != "" for value in stated):
            cells[key] = stated
    write_table(table, list(cells), zip(*cells.values(), strict=True))
    gains = [
        (device, beacon, 10 * math.log10(gain))
        for (device, beacon), gain in zone.measured_gains.items()
        if device in zone.devices.row_of and beacon in zone.beacons.row_of
    ]
    gains_file = folder / "zone-gains.csv" if gains else None
    if gains_file:
        write_table(gains_file, ("device", "beacon", "gain_db"), gains)
    changes = {
        "zone": ZoneSettings(beacons=table),
        "radio": zone.settings.radio.model_copy(update={"gains": gains_file}),
        "state_dir": folder / "state",
    }
    return write_site(replace(zone, settings=zone.settings.model_copy(update=changes)), folder)


def _weights_w(site: Site) -> Floats:
    """Within the limits and above the failsafe powers, so that each zone's share holds those."""
    failsafe_w = site.beacons.failsafe_w
    budget_w = site.settings.control.budget_w
    extra_w = np.maximum(peak_power_w(site) - failsafe_w, _LEAST_WEIGHT_W) * ~site.barred
    room = 1.0
    if budget_w is not None:
        room = min(room, (budget_w - failsafe_w.sum()) / extra_w.sum())
    if site.exposure is not None:
        free_w_m2 = site.settings.exposure_limit_w_m2 - site.exposure.at_most(failsafe_w)
        room = min(room, (free_w_m2 / site.exposure.at_most(extra_w)).min())
    weight_w: Floats = np.maximum(failsafe_w + room * extra_w, 1e-6).round(6)
    return weight_w


def _bisect(rows: Ints, position_m: Floats, load: Ints, count: int) -> list[Ints]:
    """Across the longer side, again and again; every part keeps a beacon with devices."""
    if count == 1:
        return [rows]
    axis = np.ptp(position_m[rows], axis=0).argmax()
    rows = rows[np.argsort(position_m[rows, axis], kind="stable")]
    first = count // 2
    loaded = load[rows].nonzero()[0]
    summed = load[rows].cumsum()
    even = np.abs(summed - summed[-1] * first / count).argmin() + 1
    at = int(np.clip(even, loaded[first - 1] + 1, loaded[first - count]))
    return _bisect(rows[:at], position_m, load, first) + _bisect(
        rows[at:], position_m, load, count - first
    )
