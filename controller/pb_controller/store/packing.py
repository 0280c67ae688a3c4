"""Named arrays and JSON values as compact bytes, exact to the bit, with nothing executable.

Deflated: one line of JSON, `{"values": {...}, "arrays": [[name, dtype, shape], ...]}`, and then
each array's bytes in that order.
"""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

Part = TypeVar("Part")


class Damaged(Exception):
    """Stored bytes are not what was written."""


def pack(items: Mapping[str, Any]) -> bytes:
    arrays = {name: item for name, item in items.items() if isinstance(item, np.ndarray)}
    head = {
        "values": {name: item for name, item in items.items() if name not in arrays},
        "arrays": [[name, array.dtype.str, array.shape] for name, array in arrays.items()],
    }
    parts = [json.dumps(head, separators=(",", ":")).encode(), b"\n"]
    return zlib.compress(b"".join(parts + [array.tobytes() for array in arrays.values()]), 1)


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


def flatten(part: Any, prefix: str) -> dict[str, Any]:
    """A dataclass, with those inside it, as items named `prefix.field.field`."""
    items: dict[str, Any] = {}
    for entry in fields(part):
        name, value = f"{prefix}.{entry.name}", getattr(part, entry.name)
        items |= flatten(value, name) if is_dataclass(value) else {name: value}
    return items


def rebuild(kind: type[Part], items: Mapping[str, Any], prefix: str, **given: Any) -> Part:
    """The reverse of `flatten`. A field that is newer than the record takes its default."""
    values = dict(given)
    for entry in fields(kind):  # type: ignore[arg-type]
        name = f"{prefix}.{entry.name}"
        if entry.name in given:
            continue
        nested = any(key.startswith(f"{name}.") for key in items)
        if nested and isinstance(entry.type, type):
            values[entry.name] = rebuild(entry.type, items, name)
        elif name in items:
            values[entry.name] = items[name]
        elif entry.default is MISSING and entry.default_factory is MISSING:
            raise Damaged(f"a stored record lacks {name}")
    return kind(**values)
