"""The device and beacon tables: `id,x,y`, then `z` and any key of their section, row by row."""

from pathlib import Path

import numpy as np

from pb_controller.files.beacon_rows import (
    check_patterns,
    erp_to_eirp,
    reconcile_beams,
    reconcile_powers,
    without_impossible_eirp,
)
from pb_controller.files.node_columns import BEACON_COLUMNS, DEVICE_COLUMNS
from pb_controller.files.node_rows import check_rows, key_columns
from pb_controller.files.scales import question_coordinates, reject_altitudes
from pb_controller.files.tables.coordinates import WIDEST_SITE_DEG, SetsOrigin, look_like_degrees
from pb_controller.files.tables.reader import Column, Table, read_table
from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.beacon import BeaconSettings
from pb_controller.model.settings.places import MAX_COORDINATE_M, TableSettings
from pb_controller.model.settings.site import Settings
from pb_controller.model.zones import ANTENNA_KEYS, ZoneMap
from pb_proto.errors import InputError
from pb_proto.mqtt.topics import check_level

# Of a site that is planned or split. One controller runs less: see `daemon/reloading.py`.
MAX_DEVICES = 1_000_000
MAX_BEACONS = 400_000

# Words in the name of a workbook's sheet.
DEVICE_SHEETS = ("devices", "sensors", "nodes", "tags")
BEACON_SHEETS = ("beacons", "transmitters", "installed")
CANDIDATE_SHEETS = ("candidates", "mounts")

_ZONE_COLUMNS = (
    *(Column("id", "id"), Column("x"), Column("y"), Column("z", required=False)),
    *(Column("zone", "text"), Column("weight_w")),
    *(column for column in BEACON_COLUMNS if column.name in ANTENNA_KEYS),
)


def read_devices(path: Path, settings: Settings) -> Devices:
    return _read_devices(path, settings)[0]


def read_site_devices(settings: Settings) -> tuple[Settings, Devices]:
    """The site's device table, and the settings with which to read and write its other tables.

    These differ from `settings` if the table is in degrees and so gives the site its origin.
    """
    devices, origin = _read_devices(settings.devices, settings)
    if origin is None or settings.tables.origin is not None:
        return settings, devices
    if settings.exposure.has_places:
        # An origin that follows the devices would move them against the occupied places.
        raise InputError(
            "is in degrees, but the occupied places are in metres. Say where x = 0, y = 0 is, such "
            f"as at the devices' south-west corner: origin = {list(origin)} under [tables]",
            settings.devices,
        )
    tables = settings.tables.model_copy(update={"origin": origin})
    return settings.model_copy(update={"tables": tables}), devices


def read_beacons(path: Path, settings: Settings) -> Beacons:
    """Also for the tables of candidate mounts and of installed beacons."""

    def check(table: Table) -> None:
        _check_size(table, MAX_BEACONS)
        reject_altitudes(table)
        erp_to_eirp(table)
        check_rows(table, settings.beacon)
        check_patterns(table, settings.radio.frequency_hz)

    sheets = CANDIDATE_SHEETS if path == settings.plan.candidates else BEACON_SHEETS
    table = read_table(path, BEACON_COLUMNS, settings.tables, sheet_names=sheets, check=check)
    columns = key_columns(table, settings.beacon)
    columns |= reconcile_powers(table, settings.beacon)
    columns |= reconcile_beams(table, settings.beacon)
    beacons = Beacons.build(table.texts("id"), _positions_m(table), settings.beacon, **columns)
    return without_impossible_eirp(table, beacons, settings.radio)


def read_zone_map(path: Path, own_name: str) -> ZoneMap:
    table = read_table(path, _ZONE_COLUMNS, TableSettings(strict=True))
    zone = np.array(table.texts("zone"))
    weight_w = table.numbers("weight_w")
    table.refuse((weight_w <= 0) | (weight_w > 1e4), "weight_w should be above 0, up to 10,000")
    for name, row in zip(*np.unique(zone, return_index=True), strict=True):
        try:
            check_level(str(name))
        except ValueError as error:
            raise table.error(int(row), f"zone {error}") from None
    if own_name not in zone:
        raise InputError(f"has no beacon of zone {own_name!r}, which is this site's name", path)
    check_rows(table, BeaconSettings())
    antennas = key_columns(table, BeaconSettings())
    return ZoneMap(np.array(table.texts("id")), zone, _positions_m(table), weight_w, **antennas)


def unknown_harvester(name: str, settings: Settings) -> str:
    known = ", ".join(settings.harvester.types) or "none"
    return f"harvester {name!r} is not in [harvester.types], which has {known}"


def _read_devices(path: Path, settings: Settings) -> tuple[Devices, tuple[float, float] | None]:
    def check(table: Table) -> None:
        _check_size(table, MAX_DEVICES)
        reject_altitudes(table)
        check_rows(table, settings.device)
        known = {"", *settings.harvester.types}
        names = enumerate(table.cells.get("harvester", ()))
        unknown = {row: name for row, name in names if name not in known}
        table.reject("harvester", {r: unknown_harvester(n, settings) for r, n in unknown.items()})

    # Occupied places are in metres, so a guess of degrees would end in a refusal.
    no_guess = settings.exposure.has_places and settings.tables.must_open(path)
    sets_origin = (
        SetsOrigin.IF_IT_NAMES_DEGREES if no_guess else SetsOrigin.IF_IT_LOOKS_LIKE_DEGREES
    )
    table = read_table(
        path,
        DEVICE_COLUMNS,
        settings.tables,
        sheet_names=DEVICE_SHEETS,
        sets_origin=sets_origin,
        check=check,
    )
    position_m = _positions_m(table)
    if no_guess and "x" in table.without_unit and look_like_degrees(*position_m.T[:2]):
        _refuse_beacons_in_degrees(position_m, settings)
    question_coordinates(table, position_m)
    columns = key_columns(table, settings.device)
    return Devices.build(table.texts("id"), position_m, settings.device, **columns), table.origin


def _refuse_beacons_in_degrees(devices_m: Floats, settings: Settings) -> None:
    """Read as metres they would be far from the occupied places, and no limit would bind them."""
    beacons_m = read_beacons(settings.beacons, settings).position_m
    if (np.abs(beacons_m - devices_m[0])[:, :2] < WIDEST_SITE_DEG).all(axis=1).any():
        raise InputError(
            "x and y look like degrees, as the devices' do, but the occupied places are in metres. "
            "Under [tables], set origin to the [latitude, longitude] of x = 0, y = 0; "
            'or, if they are metres, xy_unit = "m"',
            settings.beacons,
        )


def _check_size(table: Table, limit: int) -> None:
    if len(table) > limit:
        raise InputError(f"has {len(table):,} rows, more than the limit of {limit:,}", table.path)


def _positions_m(table: Table) -> Floats:
    position_m = np.column_stack([table.numbers(axis, 0.0) for axis in "xyz"])
    too_far = np.abs(position_m) > MAX_COORDINATE_M
    table.refuse(too_far, f"a coordinate is beyond the limit of {MAX_COORDINATE_M:,.0f} m")
    if any(cells := table.texts("z")) and "" in cells:
        cause = f"{table.headings['z']} is empty in {cells.count(''):,} of {len(table):,} rows"
        table.warn(cells.index(""), f"{cause}; those are put at a height of 0")
    return position_m
