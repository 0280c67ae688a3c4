"""A `Site` written as a folder that can be moved, without losing anything that was there."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from pb_controller.files.notes import warn
from pb_controller.files.output import back_up, free_name
from pb_controller.files.sources import SITE_FILE_NAME
from pb_controller.files.tables.files import write_bytes
from pb_controller.files.tables.writer import write_table
from pb_controller.files.toml_file import Key, with_paths
from pb_controller.model.nodes import Nodes
from pb_controller.model.settings.site import SITE_VERSION, Settings
from pb_controller.model.site import Site
from pb_proto.errors import InputError
from pb_proto.section import Section

DEVICES_FILE_NAME = "devices.csv"
BEACONS_FILE_NAME = "beacons.csv"
MAX_COPIED_MB = 16

# Paths in other sections lead to secrets or to state, which stay where they are.
_SECTIONS_WITH_TABLES = ("harvester", "radio", "plan", "zone")


def write_site(site: Site, folder: Path) -> list[Path]:
    """Returns the backups made: one for each file that was there with other content."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be made a folder: {error.strerror}", folder) from None
    references = _References(folder.resolve())
    settings = site.settings
    contents = {
        DEVICES_FILE_NAME: _node_table(site.devices, settings.device, references.table),
        BEACONS_FILE_NAME: _node_table(site.beacons, settings.beacon, references.table),
        SITE_FILE_NAME: _site_toml(settings, references),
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
        name = self.in_place(path)
        lasting = not Path(name).is_absolute() and name not in (
            DEVICES_FILE_NAME,
            BEACONS_FILE_NAME,
        )
        if lasting or not path.is_file() or path.stat().st_size > MAX_COPIED_MB << 20:
            return name
        content = path.read_bytes()
        (self._folder / "tables").mkdir(exist_ok=True)
        copy = free_name(
            lambda n: self._folder / "tables" / f"{path.stem}{n}{path.suffix}", content
        )
        write_bytes(copy, content)
        return self.in_place(copy)


def _site_toml(settings: Settings, references: _References) -> bytes:
    def name_of(key: Key, path: Path) -> str:
        is_table = key[0] in _SECTIONS_WITH_TABLES
        return references.table(path) if is_table else references.in_place(path)

    given = settings.model_dump(
        exclude_unset=True, exclude_none=True, exclude={"mqtt": {"password"}}
    )
    values = {key: value for key, value in with_paths(given, name_of).items() if value != {}}
    if settings.device.voltage_table:
        values["device"]["voltage_table"] = references.table(Path(settings.device.voltage_table))
    first = {
        "version": SITE_VERSION,
        "name": settings.name,
        "devices": DEVICES_FILE_NAME,
        "beacons": BEACONS_FILE_NAME,
    }
    return tomli_w.dumps(first | values | first).encode()


def _node_table(nodes: Nodes, shared: Section, name_of_table: Callable[[Path], str]) -> bytes:
    columns: dict[str, Any] = {"id": nodes.ids}
    columns |= zip("xyz", nodes.position_m.T.tolist(), strict=True)
    for key, value in shared:
        if np.any(getattr(nodes, key) != value):
            columns[key] = getattr(nodes, key).tolist()
    if files := columns.get("voltage_table"):
        names = {file: name_of_table(Path(file)) for file in sorted(set(files)) if file}
        columns["voltage_table"] = [names.get(file, "") for file in files]
    text = io.StringIO()
    write_table(text, list(columns), zip(*columns.values(), strict=True))
    return text.getvalue().encode()
