"""Named arrays and JSON values as compact bytes, exact to the bit, with nothing executable.

Deflated: one line of JSON, `{"values": {...}, "arrays": [[name, dtype, shape], ...]}`, and then
each array's bytes in that order.
"""

import io
import json
import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

Part = TypeVar("Part")

_CHUNK_BYTES = 1 << 20  # deflated at once, so that a large site's state is never copied whole


class Damaged(Exception):
    """Stored bytes are not what was written."""


def pack(items: Mapping[str, Any]) -> bytes:
    arrays = {name: item for name, item in items.items() if isinstance(item, np.ndarray)}
    head = {
        "values": {name: item for name, item in items.items() if name not in arrays},
        "arrays": [[name, array.dtype.str, array.shape] for name, array in arrays.items()],
    }
    line = json.dumps(head, separators=(",", ":"), default=np.generic.item) + "\n"
    deflater = zlib.compressobj(level=1)
    packed = io.BytesIO()
    packed.write(deflater.compress(line.encode()))
    for array in arrays.values():
        raw = array.ravel().view(np.uint8).data
        for start in range(0, len(raw), _CHUNK_BYTES):
            packed.write(deflater.compress(raw[start : start + _CHUNK_BYTES]))
    packed.write(deflater.flush())
    return packed.getvalue()


def unpack(packed: bytes) -> dict[str, Any]:
    try:
        raw = zlib.decompress(packed)
        offset = raw.index(b"\n") + 1
        head = json.loads(raw[:offset])
        items: dict[str, Any] = head["values"]
        for name, dtype, shape in head["arrays"]:
            items[name] = np.frombuffer(raw, dtype, math.prod(shape), offset).reshape(shape).copy()
            offset += items[name].nbytes
    except (zlib.error, ValueError, KeyError, TypeError) as error:
        raise Damaged(f"a stored record cannot be read: {error}") from None
    return items


def flatten(value: Any, name: str) -> dict[str, Any]:
    """Items for `pack`. A dataclass's fields are named `name.field`, to any depth.

    A mapping or sequence that holds arrays or dataclasses becomes `name.0`, `name.1` and so on,
    with its keys or indices in `name.keys`.
    """
    parts: dict[Any, Any]
    if is_dataclass(value):
        items = {}
        parts = {entry.name: getattr(value, entry.name) for entry in fields(value)}
    elif members := _members_beyond_json(value):
        items = {f"{name}.keys": list(members)}
        parts = dict(enumerate(members.values()))
    else:
        return {name: dict(value) if isinstance(value, Mapping) else value}
    for key, part in parts.items():
        items |= flatten(part, f"{name}.{key}")
    return items


def rebuild(kind: type[Part], items: Mapping[str, Any], prefix: str, **given: Any) -> Part:
    """The reverse of `flatten`. A field that is newer than the record takes its default."""
    values = dict(given)
    for entry in fields(kind):  # type: ignore[arg-type]
        name = f"{prefix}.{entry.name}"
        if entry.name in given:
            continue
        if name in items or any(key.startswith(f"{name}.") for key in items):
            values[entry.name] = _rebuild_value(_field_types(kind)[entry.name], items, name)
        elif entry.default is MISSING and entry.default_factory is MISSING:
            raise Damaged(f"a stored record lacks {name}")
    return kind(**values)


def named(items: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The items whose names start with `prefix`, by the rest of their names."""
    return {
        name.removeprefix(prefix): item for name, item in items.items() if name.startswith(prefix)
    }


_field_types: Callable[[type], dict[str, Any]] = cache(get_type_hints)


def _members_beyond_json(value: Any) -> dict[Any, Any]:
    """By key or index; empty unless they are arrays or dataclasses. The first speaks for all."""
    if isinstance(value, Mapping) and _beyond_json(next(iter(value.values()), None)):
        return dict(value)
    if isinstance(value, tuple | list) and value and _beyond_json(value[0]):
        return dict(enumerate(value))
    return {}


def _beyond_json(value: Any) -> bool:
    return isinstance(value, np.ndarray) or is_dataclass(value)


def _rebuild_value(hint: Any, items: Mapping[str, Any], name: str) -> Any:
    if get_origin(hint) in (Union, UnionType):
        hint = next(option for option in get_args(hint) if option is not NoneType)
    container = get_origin(hint)
    if name in items:
        is_tuple = container is tuple and isinstance(items[name], list)
        return tuple(items[name]) if is_tuple else items[name]
    if isinstance(hint, type) and is_dataclass(hint):
        return rebuild(hint, items, name)
    keys = items[f"{name}.keys"]
    is_sequence = container in (tuple, list)
    member_type = get_args(hint)[0 if is_sequence else 1]
    members = [_rebuild_value(member_type, items, f"{name}.{index}") for index in range(len(keys))]
    return container(members) if is_sequence else dict(zip(keys, members, strict=True))
