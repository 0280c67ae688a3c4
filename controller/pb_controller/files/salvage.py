"""What an emergency stop needs from a site file, however broken the rest of the file is.

Every other command refuses a site file with a fault. A stop must not: it reads the few settings
that lead to the broker and the state folder one by one, repairs what it plainly can, and returns a
note for everything that it skipped or assumed. No note shows a value, which may be a secret.
"""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pb_controller.files.sources import (
    VARIABLE_PREFIX,
    load_settings,
    nested,
    site_file,
    variable_key,
)
from pb_controller.files.tables.encoding import decode
from pb_controller.files.tables.files import read_bytes
from pb_controller.files.tables.reader import Column, read_table
from pb_controller.files.toml_file import MAX_TOML_MB, absolute, key_types, with_paths
from pb_controller.model.settings.site import Settings
from pb_proto.errors import InputError

_KNOWN_KEYS = key_types(Settings)
_NEEDED_KEYS = (
    *("name", "beacons", "state_dir", "speed", "control.slot_s", "control.lease_slots"),
    *(key for key in _KNOWN_KEYS if key.startswith("mqtt.")),
)
_TLS_KEYS = ("mqtt.tls", "mqtt.ca_file", "mqtt.cert_file", "mqtt.key_file")
# Stand-ins for the keys that have no default.
_REQUIRED = {"name": "site", "devices": "devices.csv", "beacons": "beacons.csv"}
# A header that may lack its closing bracket, and an assignment that may use a colon.
_HEADER = re.compile(r"\s*\[+\s*([^\W\d][\w.\s-]*?)\s*\]*\s*(?:#.*)?")
_ASSIGNMENT = re.compile(r"""\s*["']?([\w.-]+)["']?\s*[=:]\s*(.*)""")
_QUOTES = "\"'\u201c\u201d\u201e\u2018\u2019"
# How alike a misspelt name and the right one must be. "prot" and "port" score 0.75.
_LEAST_LIKENESS = 0.75


@dataclass(frozen=True)
class Salvaged:
    settings: Settings
    """If there are notes, every setting that a stop does not need has its default."""
    notes: list[str]
    """What was wrong, skipped or assumed. Empty for a sound site file."""


@dataclass(frozen=True)
class _Entry:
    key: str  # Dotted, and as the user spelt it.
    value: Any
    source: str
    folder: Path  # What a path in the value is relative to.


def salvage_settings(path: Path, overrides: Mapping[str, Any] | None = None) -> Salvaged:
    """As `load_settings`, but raises InputError only if nothing gives the site's name."""
    try:
        return Salvaged(load_settings(path, overrides), [])
    except InputError as error:
        fault = str(error)
    notes = [fault, "only the settings that a stop needs are read"]
    folder = Path(path) if os.path.isdir(path) else Path(path).parent  # noqa: PTH112
    entries = [
        *(_Entry(key, value, "command line", Path()) for key, value in (overrides or {}).items()),
        *_from_environment(),
        *_from_file(Path(path), notes),
    ]
    chosen = _choose(entries, notes)
    if "name" not in chosen:
        raise InputError(f"{fault}\nthe site's name is unknown; give it with --set name=NAME")
    for key in ("mqtt.host", "mqtt.port", "state_dir", "beacons"):
        if key not in chosen:
            notes.append(f"{key} was not found, so its default is assumed")

    def in_its_folder(key: tuple[str | int, ...], value: Path) -> Path:
        entry = chosen.get(".".join(map(str, key)))
        return absolute(value, entry.folder if entry else folder)

    return Salvaged(with_paths(_settings_from(chosen), in_its_folder), notes)


def salvage_beacon_ids(path: Path) -> tuple[str, ...]:
    """The ids of a beacon table whose other columns may be faulty. Empty if it cannot be read."""
    # A table without a header is recognised by its coordinates.
    for columns in ([Column("id", "id")], [Column("id", "id"), Column("x"), Column("y")]):
        with suppress(InputError, ModuleNotFoundError):
            return tuple(read_table(path, columns).texts("id"))
    return ()


def _choose(entries: list[_Entry], notes: list[str]) -> dict[str, _Entry]:
    """For each needed key, the first entry with a valid value. Misspelt keys come last."""
    chosen: dict[str, _Entry] = {}
    tls_is_in_doubt = False
    for entry in sorted(entries, key=lambda entry: entry.key not in _KNOWN_KEYS):
        key = _meant_key(entry.key)
        if key is None or key in chosen:
            continue
        if not _are_valid(chosen | {key: entry}):
            notes.append(f"{entry.source}: the value of {key} is not valid, and is skipped")
            tls_is_in_doubt |= key in _TLS_KEYS
            continue
        if key != entry.key:
            notes.append(f"{entry.source}: {entry.key} is taken to mean {key}")
        chosen[key] = entry
    if tls_is_in_doubt and "mqtt.tls" not in chosen:
        notes.append("TLS is assumed, so that no password is sent in the clear")
        chosen["mqtt.tls"] = _Entry("mqtt.tls", True, "", Path())
    return chosen


def _meant_key(key: str) -> str | None:
    """The needed key that `key` is, or is a misspelling of."""
    if key in _KNOWN_KEYS:
        return key if key in _NEEDED_KEYS else None
    by_spelling = {known.replace(".", "_"): known for known in _KNOWN_KEYS}
    meant = by_spelling.get(key.lower().replace(".", "_").replace("-", "_"))
    if meant is None:
        table, _, name = key.lower().rpartition(".")
        tables = {known.rpartition(".")[0] for known in _KNOWN_KEYS}
        table = _nearest(table, tables) or table
        siblings = {k.rpartition(".")[2]: k for k in _KNOWN_KEYS if k.rpartition(".")[0] == table}
        meant = siblings.get(_nearest(name, set(siblings)))
    return meant if meant in _NEEDED_KEYS else None


def _nearest(word: str, known: set[str]) -> str:
    return "".join(difflib.get_close_matches(word[:100], sorted(known), 1, _LEAST_LIKENESS))


def _settings_from(entries: Mapping[str, _Entry]) -> Settings:
    return Settings.model_validate(nested(_REQUIRED | {k: e.value for k, e in entries.items()}))


def _are_valid(entries: Mapping[str, _Entry]) -> bool:
    try:
        with_paths(_settings_from(entries), lambda _, value: absolute(value, Path()))
    except (ValidationError, InputError):
        return False
    return True


def _from_environment() -> Iterator[_Entry]:
    for name, value in sorted(os.environ.items()):
        if value and name.upper().startswith(VARIABLE_PREFIX):
            key = variable_key(name)
            if key == "mqtt":
                yield from _from_json_variable(name, value)
            else:
                yield _Entry(key, value, name, Path())


def _from_json_variable(name: str, text: str) -> Iterator[_Entry]:
    with suppress(ValueError, RecursionError):
        for key, value in _flattened("mqtt", json.loads(text)):
            yield _Entry(key, value, name, Path())


def _from_file(path: Path, notes: list[str]) -> list[_Entry]:
    try:
        path = site_file(path)
        content = read_bytes(path, MAX_TOML_MB)
    except InputError:
        return []
    try:
        text = decode(content, path).text
    except InputError:  # Such as the NUL bytes that a power cut leaves in a file.
        text = content.replace(b"\0", b"").decode("utf-8-sig", "replace").replace("\r", "")
    try:
        pairs = list(_flattened("", tomllib.loads(text)))
    except (ValueError, RecursionError):
        pairs = list(_line_by_line(text, path, notes))
    return [_Entry(key, value, str(path), path.parent) for key, value in pairs]


def _line_by_line(text: str, path: Path, notes: list[str]) -> Iterator[tuple[str, Any]]:
    """The assignments of a file that is not valid TOML. No needed value spans several lines."""
    table = ""
    for number, line in enumerate(text.replace("\xa0", " ").split("\n"), 1):
        if header := _HEADER.fullmatch(line[:200]):
            table = header[1] + "."
        elif assignment := _ASSIGNMENT.fullmatch(line):
            key = table + assignment[1]
            try:
                value = tomllib.loads(f"value = {assignment[2]}")["value"]
            except (ValueError, RecursionError):
                value = re.split(r"\s#", assignment[2])[0].strip().strip(_QUOTES)
                if _meant_key(key):
                    notes.append(f"{path}:{number}: the value of {key} is taken as plain text")
            yield from _flattened(key, value)


def _flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flattened(f"{key}.{name}".removeprefix("."), inner)
    else:
        yield key, value
