"""Settings from their sources: flags, then `PB_*` variables, then the site file, then defaults."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_origin

from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from pb_controller.files.toml_file import (
    Key,
    TomlFile,
    absolute,
    dotted,
    key_types,
    leaves,
    suggestion,
    validate,
    with_paths,
)
from pb_controller.model.settings.site import SITE_VERSION, Settings
from pb_proto.errors import InputError

SITE_FILE_NAME = "site.toml"
# Paths that are held as text, because they are also columns of a table.
TEXT_PATHS = (("device", "voltage_table"), ("beacon", "pattern"))

VARIABLE_PREFIX = "PB_"
_KEY_TYPES = key_types(Settings)
# Text that may start with a bracket without being a list or a table.
_VERBATIM = ("name", "mqtt.host", "mqtt.username", "mqtt.password", "metrics.host")


class _Variables(BaseSettings, Settings):
    model_config = SettingsConfigDict(
        env_prefix=VARIABLE_PREFIX, env_nested_delimiter="__", env_ignore_empty=True
    )


@dataclass(frozen=True)
class _Source:
    """The settings from one place, and how to blame that place for a key."""

    values: dict[str, Any]
    folder: Path  # What its paths are relative to.
    error: Callable[[Key, str], InputError]

    def gives(self, key: Key) -> bool:
        values: Any = self.values
        for part in key:
            if not isinstance(values, dict):
                return isinstance(values, list)
            if part not in values:
                return False
            values = values[part]
        return True


def site_file(path: Path) -> Path:
    """The site file that a SITE argument means."""
    path = Path(path)
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        path /= SITE_FILE_NAME
    if not os.path.exists(path):  # noqa: PTH110
        raise InputError("no such file; `pbctl plan` makes a site from a table of devices", path)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".geojson"):
        raise InputError("is a table, not a site file; `pbctl plan` makes a site from it", path)
    return path


def load_settings(
    path: Path | None,
    overrides: Mapping[str, Any] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> Settings:
    """No table is read. `overrides` and `defaults` have dotted keys. Paths come back absolute."""
    here = Path()
    base = _Source({}, here, lambda _, cause: InputError(cause))
    if path is not None:
        file = TomlFile.read(site_file(path))
        base = _Source(file.values, file.path.parent, file.error)
        _check_version(base)
    flags = _Source(
        _from_flags(overrides or {}), here, lambda _, c: InputError(f"command line: {c}")
    )
    sources = [
        flags,
        _Source(_from_environment(), here, lambda k, c: InputError(f"{_variable(k)}: {c}")),
        base,
        _Source(nested(defaults or {}), here, lambda _, cause: InputError(cause)),
    ]

    def source_of(key: Key) -> _Source:
        return next((source for source in sources if source.gives(key)), base)

    values: dict[str, Any] = {}
    for source in reversed(sources):
        values = _merged(values, source.values)
    settings = validate(Settings, values, lambda key, cause: source_of(key).error(key, cause))
    for table, key in TEXT_PATHS:
        section = getattr(settings, table)
        if name := getattr(section, key):
            file_name = str(absolute(name, source_of((table, key)).folder))
            section = section.model_copy(update={key: file_name})
            settings = settings.model_copy(update={table: section})
    result: Settings = with_paths(settings, lambda key, to: absolute(to, source_of(key).folder))
    named = [
        to for key, to in leaves(result.model_dump()) if isinstance(to, Path) and flags.gives(key)
    ]
    if named:
        result = result.model_copy(update={"tables": result.tables.with_arguments(named)})
    return result


def _check_version(file: _Source) -> None:
    """Before anything else, since a newer file will also have keys that we do not know."""
    version = file.values.get("version", SITE_VERSION)
    if isinstance(version, str) and re.fullmatch("[0-9]{1,9}", version):
        version = int(version)
    if isinstance(version, int | float) and version != SITE_VERSION:
        advice = "upgrade pb-controller" if version > SITE_VERSION else "correct it"
        cause = f"the file has version {version}, and this release reads {SITE_VERSION}; {advice}"
        raise file.error(("version",), cause)


def _from_flags(overrides: Mapping[str, Any]) -> dict[str, Any]:
    for key in overrides:
        if not _is_known(key):
            raise InputError(f"--set {key}: no such setting{suggestion(key, list(_KEY_TYPES))}")
    return nested({key: _flag_value(key, value) for key, value in overrides.items()})


def _flag_value(key: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not value and type(None) in getattr(_KEY_TYPES.get(key), "__args__", ()):
        return None
    if key in _VERBATIM or not value.startswith(("[", "{")):
        return value
    for parse in (json.loads, lambda text: tomllib.loads(f"value = {text}")["value"]):
        try:
            return parse(value)
        except (ValueError, RecursionError):
            continue
    raise InputError(f"--set {key}: the value is neither TOML nor JSON")


def _from_environment() -> dict[str, Any]:
    # pydantic-settings passes over a variable that it does not know.
    for name in sorted(os.environ):
        key = variable_key(name)
        if name.upper().startswith(VARIABLE_PREFIX) and not _is_known(key):
            advice = re.sub(
                r"(?<=mean )[\w.]+",
                lambda near: _variable(tuple(near[0].split("."))),
                suggestion(key, list(_KEY_TYPES)),
            )
            raise InputError(f"the environment variable {name} is not a setting{advice}")
    try:
        return EnvSettingsSource(_Variables)()
    except SettingsError as error:
        section = "".join(re.findall(r'field "(\w+)"', str(error)))
        raise InputError(f"{_variable((section,))}: a list or a table must be JSON") from None


def _is_known(key: str) -> bool:
    return key in _KEY_TYPES or get_origin(_KEY_TYPES.get(key.rpartition(".")[0])) is dict


def variable_key(name: str) -> str:
    """The dotted key that an environment variable sets: `PB_MQTT__PORT` sets `mqtt.port`."""
    return name[len(VARIABLE_PREFIX) :].lower().replace("__", ".")


def _variable(key: Key) -> str:
    return VARIABLE_PREFIX + dotted(key).partition("[")[0].replace(".", "__").upper()


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys as tables within tables."""
    result: dict[str, Any] = {}
    for key, value in flat.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        result = _merged(result, value)
    return result


def _merged(low: dict[str, Any], high: dict[str, Any]) -> dict[str, Any]:
    result = dict(low)
    for key, value in high.items():
        both_tables = isinstance(value, dict) and isinstance(low.get(key), dict)
        result[key] = _merged(low[key], value) if both_tables else value
    return result
