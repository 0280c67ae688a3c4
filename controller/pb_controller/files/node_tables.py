"""The device and beacon tables: `id,x,y`, then `z` and any key of their section, row by row."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from pb_controller.files.node_columns import BEACON_COLUMNS, DEVICE_COLUMNS, FILE_KEYS
from pb_controller.files.notes import inform, warn
from pb_controller.files.patterns import MAX_PATTERNS, read_pattern
from pb_controller.files.scales import question_coordinates, reject_altitudes
from pb_controller.files.tables.files import split_choice
from pb_controller.files.tables.reader import Column, Table, read_table
from pb_controller.files.tables.units import DIPOLE_GAIN
from pb_controller.files.toml_file import absolute, dotted, plain_cause
from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.beacon import BeaconSettings
from pb_controller.model.settings.places import MAX_COORDINATE_M, TableSettings
from pb_controller.model.settings.site import Settings
from pb_controller.model.zones import ANTENNA_KEYS, ZoneMap
from pb_proto.errors import InputError
from pb_proto.mqtt.topics import check_level
from pb_proto.section import Section

MAX_DEVICES = 250_000
MAX_BEACONS = 100_000

# Words in the name of a workbook's sheet.
DEVICE_SHEETS = ("devices", "sensors", "nodes", "tags")
BEACON_SHEETS = ("beacons", "transmitters", "installed")
CANDIDATE_SHEETS = ("candidates", "mounts")

_ZONE_COLUMNS = (
    *(Column("id", "id"), Column("x"), Column("y"), Column("z", required=False)),
    *(Column("zone", "text"), Column("weight_w")),
    *(column for column in BEACON_COLUMNS if column.name in ANTENNA_KEYS),
)
# Two statements of a beacon's power may differ by this share, since people round.
_ROUNDING = 0.05
_HIGHEST_GAIN_DBI = 40  # as the key `gain_dbi` allows


def read_devices(path: Path, settings: Settings) -> Devices:
    return _read_devices(path, settings)[0]


def read_site_devices(settings: Settings) -> tuple[Settings, Devices]:
    """The site's device table, and the settings with which to read and write its other tables.

    These differ from `settings` if the table is in degrees and so gives the site its origin.
    """
    devices, origin = _read_devices(settings.devices, settings)
    if origin is None or settings.tables.origin is not None:
        return settings, devices
    if settings.exposure.points or settings.exposure.areas:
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
        _erp_to_eirp(table)
        _check_rows(table, settings.beacon)
        _check_patterns(table, settings.radio.frequency_hz)

    sheets = CANDIDATE_SHEETS if path == settings.plan.candidates else BEACON_SHEETS
    table = read_table(path, BEACON_COLUMNS, settings.tables, sheet_names=sheets, check=check)
    columns = _key_columns(table, settings.beacon)
    _reconcile_powers(table, settings.beacon, columns)
    return Beacons.build(table.texts("id"), _positions_m(table), settings.beacon, **columns)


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
    _check_rows(table, BeaconSettings())
    antennas = _key_columns(table, BeaconSettings())
    return ZoneMap(np.array(table.texts("id")), zone, _positions_m(table), weight_w, **antennas)


def unknown_harvester(name: str, settings: Settings) -> str:
    known = ", ".join(settings.harvester.types) or "none"
    return f"harvester {name!r} is not in [harvester.types], which has {known}"


def _read_devices(path: Path, settings: Settings) -> tuple[Devices, tuple[float, float] | None]:
    def check(table: Table) -> None:
        _check_size(table, MAX_DEVICES)
        reject_altitudes(table)
        _check_rows(table, settings.device)
        names = enumerate(table.texts("harvester"))
        unknown = {row: name for row, name in names if name not in ("", *settings.harvester.types)}
        table.reject("harvester", {r: unknown_harvester(n, settings) for r, n in unknown.items()})

    table = read_table(
        path,
        DEVICE_COLUMNS,
        settings.tables,
        sheet_names=DEVICE_SHEETS,
        sets_origin=True,
        check=check,
    )
    position_m = _positions_m(table)
    question_coordinates(table, position_m)
    columns = _key_columns(table, settings.device)
    return Devices.build(table.texts("id"), position_m, settings.device, **columns), table.origin


def _check_size(table: Table, limit: int) -> None:
    if len(table) > limit:
        raise InputError(f"has {len(table):,} rows, more than the limit of {limit:,}", table.path)


def _positions_m(table: Table) -> Floats:
    position_m = np.column_stack([table.numbers(axis, 0.0) for axis in "xyz"])
    too_far = np.abs(position_m) > MAX_COORDINATE_M
    table.refuse(too_far, f"a coordinate is beyond the limit of {MAX_COORDINATE_M:,.0f} m")
    if any(cells := table.texts("z")) and "" in cells:
        cause = f"{table.headings['z']} is empty in {cells.count(''):,} of {len(table):,} rows"
        warn(table.path, f"{cause}; those are put at a height of 0", table.lines[cells.index("")])
    return position_m


def _key_columns(table: Table, shared: Section) -> dict[str, Any]:
    """An array for each column that is a key of `shared`. An empty cell has the shared value."""
    columns: dict[str, Any] = {}
    for key, value in shared:
        if not table.has(key):
            continue
        if isinstance(value, str):
            columns[key] = np.array([cell or value for cell in table.texts(key)])
        elif value is None:
            columns[key] = table.numbers(key)
        else:
            columns[key] = table.numbers(key, value).astype(type(value))
    return columns


def _check_rows(table: Table, shared: Section) -> None:
    """By the section's own model, so that a row and the site file obey the same rules."""
    for key in FILE_KEYS:
        _locate_files(table, key)
    # Dropping a lenient cell or column can leave another without what it needs.
    while causes := _faulty_cells(table, shared):
        key = next(iter(causes))
        table.reject(key, causes[key])


def _locate_files(table: Table, key: str) -> None:
    """Make the paths in a column absolute. They are relative to the table."""
    if not table.has(key):
        return
    cells = table.texts(key)
    files = {name: str(absolute(name, table.path.parent)) for name in set(cells) if name}
    table.cells[key] = [files.get(name, "") for name in cells]
    absent = {name for name, file in files.items() if not _exists(file)}
    rows = ((row, name) for row, name in enumerate(cells) if name in absent)
    table.reject(key, {row: f"{key} {name[:60]!r} is not a file" for row, name in rows})


def _exists(file: str) -> bool:
    return os.path.isfile(split_choice(Path(file))[0])  # noqa: PTH113 (no error for a long name)


def _faulty_cells(table: Table, shared: Section) -> dict[str, dict[int, str]]:
    """By lenient key and row, why a cell does not fit. Raises for a fault in another column."""
    keys = [key for key, _ in shared if table.has(key)]
    texts = [key for key in keys if key not in table.values]
    given = shared.model_dump(exclude_defaults=True)
    ids = table.texts("id")
    causes: dict[str, dict[int, str]] = {}
    verdicts: dict[tuple[Any, ...], Section | tuple[str, str]] = {}
    for row, values in enumerate(zip(*(_stated(table, key) for key in keys), strict=True)):
        if values not in verdicts:
            cells = {k: value for k, value in zip(keys, values, strict=True) if value is not None}
            verdicts[values] = _judge_row(type(shared), given, cells, table.lenient)
        verdict = verdicts[values]
        if isinstance(verdict, Section):
            for key in texts:  # The model may have put a text into its standard form.
                table.cells[key][row] = table.cells[key][row] and getattr(verdict, key)
            continue
        key, cause = verdict
        if key not in table.lenient:
            raise table.error(row, f"{ids[row]}: {cause}")
        causes.setdefault(key, {})[row] = f"{ids[row]}: {cause}"
    return causes


def _stated(table: Table, key: str) -> list[Any]:
    """A column's values, with None for its empty cells."""
    values = table.values[key].tolist() if key in table.values else table.cells[key]
    return [value if cell else None for value, cell in zip(values, table.cells[key], strict=True)]


def _judge_row(
    model: type[Section], given: dict[str, Any], cells: dict[str, Any], lenient: set[str]
) -> Section | tuple[str, str]:
    """The row's settings; or the key to blame, empty if none is, and the cause."""

    def fits_without(keys: list[str]) -> bool:
        kept = {key: value for key, value in cells.items() if key not in keys}
        try:
            model.model_validate(given | kept, context={"row": True})
        except ValidationError:
            return False
        return True

    try:
        return model.model_validate(given | cells, context={"row": True})
    except ValidationError as failure:
        problem = failure.errors()[0]
    cause = f"{dotted(problem['loc'])} {plain_cause(problem['msg'])}".strip()
    if problem["loc"] and problem["loc"][0] in cells:
        return str(problem["loc"][0]), cause
    # A rule between keys is broken.
    suspects = [key for key in cells if key in lenient]
    if not suspects or not fits_without(suspects):
        return "", cause
    return next((key for key in suspects if fits_without([key])), suspects[0]), cause


def _check_patterns(table: Table, frequency_hz: float) -> None:
    """A lenient column `pattern` may name files that are no antenna patterns."""
    if "pattern" not in table.lenient:
        return
    files = table.texts("pattern")
    faults = {}
    for file in sorted(set(files) - {""})[:MAX_PATTERNS]:
        try:
            read_pattern(Path(file), frequency_hz)
        except InputError as error:
            faults[file] = str(error)
    table.reject("pattern", {row: faults[file] for row, file in enumerate(files) if file in faults})


def _erp_to_eirp(table: Table) -> None:
    if not table.has("erp_w"):
        return
    cells = table.cells.pop("erp_w")
    heading = table.headings["erp_w"]
    if table.has("eirp_w"):
        table.unused[heading] = cells
        return
    table.cells["eirp_w"] = cells
    table.values["eirp_w"] = table.values["erp_w"] * DIPOLE_GAIN
    table.headings["eirp_w"] = heading
    if "erp_w" in table.lenient:
        table.lenient.add("eirp_w")


def _reconcile_powers(table: Table, shared: BeaconSettings, columns: dict[str, Any]) -> None:
    """Leave each row with one statement of its highest power, and one of its beam.

    A row beats the section. A row with both powers implies its antenna's gain; if that is stated
    too, the lower power holds.
    """

    def filled(key: str) -> Any:
        return np.array([bool(cell) for cell in table.texts(key)])

    def of(key: str) -> Floats:
        value = getattr(shared, key)
        return table.numbers(key, np.nan if value is None else value)

    pattern = columns.get("pattern", np.full(len(table), shared.pattern))
    columns["pattern"] = np.where(filled("beamwidth_deg") & ~filled("pattern"), "", pattern)
    by_pattern = filled("pattern") & ~filled("beamwidth_deg")
    columns["beamwidth_deg"] = np.where(by_pattern, np.nan, of("beamwidth_deg"))

    max_power_w = of("max_power_w")
    eirp_w = of("eirp_w")
    gain_dbi = of("gain_dbi")
    both = filled("max_power_w") & filled("eirp_w") & (max_power_w > 0) & (eirp_w > 0)
    implies_gain = both & np.isnan(gain_dbi)
    if implies_gain.any():
        implied_dbi = 10 * np.log10(eirp_w[implies_gain] / max_power_w[implies_gain])
        gain_dbi[implies_gain] = implied_dbi.clip(-_HIGHEST_GAIN_DBI, _HIGHEST_GAIN_DBI)
        inform(table.path, "the antenna's gain is taken as eirp_w / max_power_w")
    by_eirp_w = eirp_w / 10 ** (gain_dbi / 10)
    at_odds = both & ~np.isclose(by_eirp_w, max_power_w, rtol=_ROUNDING, atol=0)
    if at_odds.any():
        cause = "eirp_w is not max_power_w times the antenna's gain; the lower of the two holds"
        warn(table.path, cause, table.lines[int(at_odds.argmax())])
        least_w = np.maximum(of("min_power_w"), of("failsafe_w"))
        # No lower than the row's other powers, which were checked against `max_power_w`.
        columns["max_power_w"] = np.where(
            at_odds, by_eirp_w.clip(least_w, max_power_w), max_power_w
        )
    columns["eirp_w"] = np.where(filled("max_power_w"), np.nan, eirp_w)
    columns["gain_dbi"] = gain_dbi
