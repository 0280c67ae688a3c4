"""A `Site` written as a folder that can be moved, without losing anything that was there."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from pb_controller.files.node_columns import FILE_KEYS, NEW_KEYS
from pb_controller.files.node_tables import read_beacons
from pb_controller.files.notes import warn
from pb_controller.files.output import back_up, free_name
from pb_controller.files.sources import SITE_FILE_NAME, TEXT_PATHS
from pb_controller.files.tables.coordinates import look_like_degrees
from pb_controller.files.tables.files import split_choice, write_bytes
from pb_controller.files.tables.units import words_of
from pb_controller.files.tables.writer import table_bytes
from pb_controller.files.toml_file import Key, with_paths
from pb_controller.model.arrays import Flags
from pb_controller.model.beacons import Beacons
from pb_controller.model.nodes import Nodes
from pb_controller.model.settings.places import TableSettings
from pb_controller.model.settings.site import SITE_VERSION, Settings
from pb_controller.model.site import Site
from pb_proto.errors import InputError
from pb_proto.section import Section

DEVICES_FILE_NAME = "devices.csv"
BEACONS_FILE_NAME = "beacons.csv"
MAX_COPIED_MB = 16

# Paths in other sections lead to secrets or to state, which stay where they are.
_SECTIONS_WITH_TABLES = ("harvester", "radio", "plan", "zone")

Columns = dict[str, list[Any]]


def write_site(site: Site, folder: Path) -> list[Path]:
    """Returns the backups made: one for each file that was there with other content."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be made a folder: {error.strerror}", folder) from None
    references = _References(folder.resolve())
    settings = site.settings
    devices = _node_columns(site.devices, settings.device, settings.tables, references)
    beacons = _node_columns(site.beacons, settings.beacon, settings.tables, references)
    contents = {
        DEVICES_FILE_NAME: _csv(devices),
        BEACONS_FILE_NAME: _csv(beacons),
        SITE_FILE_NAME: _site_toml(_for_headings(settings, [*devices, *beacons]), references),
    }
    backups = [back_up(folder / name, content) for name, content in contents.items()]
    for name, content in contents.items():
        if (folder / name).is_symlink():
            (folder / name).unlink()  # The file that it points to is not ours.
        write_bytes(folder / name, content)
    if settings.mqtt.password is not None:
        warn(folder / SITE_FILE_NAME, "mqtt.password is left out; set mqtt.password_file")
    return [backup for backup in backups if backup]


class _References:
    """How files are named from within the folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def in_place(self, path: Path) -> str:
        path = path.absolute()
        inside = path.is_relative_to(self._folder)
        return (path.relative_to(self._folder) if inside else path).as_posix()

    def table(self, path: Path) -> str:
        """Copied in, unless it is large or already has a lasting place in the folder."""
        file, choice = split_choice(path)
        if choice:
            return f"{self.table(file)}#{choice}"
        name = self.in_place(path)
        is_rewritten = name in (DEVICES_FILE_NAME, BEACONS_FILE_NAME)
        lasting = not Path(name).is_absolute() and not is_rewritten
        if lasting or not path.is_file() or path.stat().st_size > MAX_COPIED_MB << 20:
            return name
        content = path.read_bytes()
        tables = self._folder / "tables"
        tables.mkdir(exist_ok=True)
        copy = free_name(lambda number: tables / f"{path.stem}{number}{path.suffix}", content)
        write_bytes(copy, content)
        return self.in_place(copy)


def _for_headings(settings: Settings, headings: list[str]) -> Settings:
    """With `[tables]` such that the written columns are all read, and read strictly if new.

    `strict` also makes release 0.1 refuse the site, where it would ignore those columns.
    """
    tables = settings.tables
    written = [words_of(heading) for heading in headings]
    if tables.ignore:
        ignore = [heading for heading in tables.ignore if words_of(heading) not in written]
        tables = tables.model_copy(update={"ignore": ignore})
    lenient = settings.model_copy(update={"tables": tables})
    if NEW_KEYS.isdisjoint(headings):
        return lenient
    strict = settings.model_copy(update={"tables": tables.model_copy(update={"strict": True})})
    try:
        for path in filter(None, (settings.plan.candidates, settings.plan.installed)):
            read_beacons(path, strict)
    except InputError:
        return lenient
    return strict


def _site_toml(settings: Settings, references: _References) -> bytes:
    def name_of(key: Key, path: Path) -> str:
        is_table = key[0] in _SECTIONS_WITH_TABLES
        return references.table(path) if is_table else references.in_place(path)

    given = settings.model_dump(
        exclude_unset=True, exclude_none=True, exclude={"mqtt": {"password"}}
    )
    values = {key: value for key, value in with_paths(given, name_of).items() if value != {}}
    for section, key in TEXT_PATHS:
        if name := values.get(section, {}).get(key):
            values[section][key] = references.table(Path(name))
    first = {
        "version": SITE_VERSION,
        "name": settings.name,
        "devices": DEVICES_FILE_NAME,
        "beacons": BEACONS_FILE_NAME,
    }
    return tomli_w.dumps(first | values | first).encode()


def _node_columns(
    nodes: Nodes, shared: Section, options: TableSettings, references: _References
) -> Columns:
    # Bare coordinates could be read back in another unit.
    needs_unit = options.origin or options.xy_unit or look_like_degrees(*nodes.position_m.T[:2])
    axes = ("x_m", "y_m", "z_m") if needs_unit else ("x", "y", "z")
    columns: Columns = {"id": list(nodes.ids)}
    columns |= zip(axes, nodes.position_m.T.tolist(), strict=True)
    for key, stated in _stated_rows(nodes, shared).items():
        values = getattr(nodes, key).tolist()
        if key in FILE_KEYS:
            names = {file: references.table(Path(file)) for file in sorted(set(values)) if file}
            values = [names.get(file, "") for file in values]
        columns[key] = [v if given else "" for v, given in zip(values, stated, strict=True)]
    return columns


def _stated_rows(nodes: Nodes, shared: Section) -> dict[str, Flags]:
    """For each key that needs a column, the rows that need a cell.

    What follows from the section or from other cells is left out, so that it still follows when
    the user edits those: `capacity_j` from `full_v`, for example.
    """
    plain = type(nodes).build(nodes.ids[:1], nodes.position_m[:1], shared)
    stated: dict[str, Flags] = {}
    for key, value in shared:
        own = getattr(nodes, key)
        by_section = getattr(plain, key)
        differs = ~_same(own, by_section)
        if own.dtype == float and (value is None or np.isnan(own).any()):
            stated[key] = differs & ~np.isnan(own)
        elif (by_section != value).any():  # The section derives it from other keys.
            stated[key] = differs
        else:  # A column without gaps is easier to read.
            stated[key] = np.full(len(nodes), differs.any())
    if isinstance(nodes, Beacons):
        # Beside an EIRP it is derived. Elsewhere a cell is how a row declines the section's EIRP.
        stated["max_power_w"] |= getattr(shared, "eirp_w", None) is not None
        stated["max_power_w"] &= np.isnan(nodes.eirp_w)
    stated = {key: rows for key, rows in stated.items() if rows.any()}
    for key in [key for key in stated if key not in NEW_KEYS and key != "max_power_w"]:
        others = {name: rows for name, rows in stated.items() if name != key}
        if not NEW_KEYS.isdisjoint(others) and _gives_the_same(nodes, shared, others):
            stated = others
    return stated


def _gives_the_same(nodes: Nodes, shared: Section, stated: dict[str, Flags]) -> bool:
    unstated = {key: np.nan if value is None else value for key, value in shared}
    columns = {
        key: np.where(rows, getattr(nodes, key), unstated[key]) for key, rows in stated.items()
    }
    rebuilt = type(nodes).build(nodes.ids, nodes.position_m, shared, **columns)
    return all(_same(getattr(nodes, key), getattr(rebuilt, key)).all() for key in unstated)


def _same(first: Any, second: Any) -> Flags:
    """Row by row. NaN, which stands for "not stated", equals NaN."""
    same: Flags = (first == second) | ((first != first) & (second != second))
    return same


def _csv(columns: Columns) -> bytes:
    return table_bytes(list(columns), zip(*columns.values(), strict=True))
