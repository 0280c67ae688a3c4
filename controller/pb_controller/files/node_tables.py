"""The device and beacon tables: `id,x,y`, then `z` and any key of their section, row by row."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from pb_controller.files.tables.reader import Column, Table, read_table
from pb_controller.files.toml_file import absolute, dotted, plain_cause
from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.places import MAX_COORDINATE_M
from pb_controller.model.settings.site import Settings
from pb_controller.model.zones import ZoneMap
from pb_proto.errors import InputError
from pb_proto.mqtt.topics import check_level
from pb_proto.section import Section

MAX_DEVICES = 250_000
MAX_BEACONS = 100_000

_PLACE_COLUMNS = (Column("id", "id"), Column("x"), Column("y"), Column("z", required=False))


def read_devices(path: Path, settings: Settings) -> Devices:
    table = _read(path, settings.device, MAX_DEVICES)
    columns = _overrides(table, settings.device)
    types = settings.harvester.types
    for row, name in enumerate(table.texts("harvester")):
        if name and name not in types:
            raise table.error(row, unknown_harvester(name, settings))
    if table.has("voltage_table"):
        names = columns["voltage_table"].tolist()
        files = {name: str(absolute(name, table.path.parent)) for name in set(names) if name}
        columns["voltage_table"] = np.array([files.get(name, "") for name in names])
    return Devices.build(table.texts("id"), _positions_m(table), settings.device, **columns)


def read_beacons(path: Path, settings: Settings) -> Beacons:
    table = _read(path, settings.beacon, MAX_BEACONS)
    columns = _overrides(table, settings.beacon)
    return Beacons.build(table.texts("id"), _positions_m(table), settings.beacon, **columns)


def read_zone_map(path: Path, own_name: str) -> ZoneMap:
    table = read_table(path, [*_PLACE_COLUMNS, Column("zone", "text"), Column("weight_w")])
    zone, weight_w = np.array(table.texts("zone")), table.numbers("weight_w")
    table.refuse((weight_w <= 0) | (weight_w > 1e4), "weight_w should be above 0, up to 10,000")
    for name, row in zip(*np.unique(zone, return_index=True), strict=True):
        try:
            check_level(str(name))
        except ValueError as error:
            raise table.error(int(row), f"zone {error}") from None
    if own_name not in zone:
        raise InputError(f"has no beacon of zone {own_name!r}, which is this site's name", path)
    return ZoneMap(np.array(table.texts("id")), zone, _positions_m(table), weight_w)


def unknown_harvester(name: str, settings: Settings) -> str:
    known = ", ".join(settings.harvester.types) or "none"
    return f"harvester {name!r} is not in [harvester.types], which has {known}"


def _read(path: Path, shared: Section, limit: int) -> Table:
    keys = [
        Column(key, "flag" if type(v) is bool else "text" if type(v) is str else "number", False)
        for key, v in shared
    ]
    table = read_table(path, [*_PLACE_COLUMNS, *keys])
    if len(table) > limit:
        raise InputError(f"has {len(table):,} rows, more than the limit of {limit:,}", path)
    return table


def _positions_m(table: Table) -> Floats:
    position_m = np.column_stack([table.numbers(axis, 0.0) for axis in "xyz"])
    too_far = np.abs(position_m) > MAX_COORDINATE_M
    table.refuse(too_far, f"a coordinate is beyond the limit of {MAX_COORDINATE_M:,.0f} m")
    return position_m


def _overrides(table: Table, shared: Section) -> dict[str, Any]:
    """The columns named like keys of `shared`; an empty cell has the shared value."""
    columns: dict[str, Any] = {}
    for key, value in shared:
        if not table.has(key):
            continue
        if isinstance(value, str):
            columns[key] = np.array([cell or value for cell in table.texts(key)])
        else:
            columns[key] = table.numbers(key, value).astype(type(value))
    _check_rows(table, shared, columns)
    return columns


def _check_rows(table: Table, shared: Section, columns: dict[str, Any]) -> None:
    """By the section's own model, so that a row and the site file obey the same rules."""
    given, checked = shared.model_dump(exclude_defaults=True), set()
    for row, values in enumerate(zip(*(c.tolist() for c in columns.values()), strict=True)):
        if values in checked:
            continue
        checked.add(values)
        given.update(zip(columns, values, strict=True))
        try:
            shared.model_validate(given)
        except ValidationError as failure:
            problem = failure.errors()[0]
            cause = f"{dotted(problem['loc'])} {plain_cause(problem['msg'])}".strip()
            raise table.error(row, f"{table.texts('id')[row]}: {cause}") from None
