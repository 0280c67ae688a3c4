"""Payloads as bridges and small firmware really send them, and paths into them.

A path is keys and list indices between dots: `object.battery`, `rxInfo.0.rssi`. A key may hold
dots itself. `[n=battery]` picks from a list the entry whose `n` is `battery`, wherever it stands.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json

from pb_proto.mqtt.messages import BadMessage

MAX_FOREIGN_BYTES = 32 * 1024  # an uplink lists every gateway that heard it

# What C's printf and Arduino's print write for a failed sensor. Strings are matched to skip them.
_NOT_A_NUMBER = re.compile(r'("(?:[^"\\]|\\.)*+"?)|[-+]?\b(?:nan|inf|ovf)\b', re.IGNORECASE)
_LIST_STEP = re.compile(r"(?:(-?\d{1,9})(?![^.\[])|\[(-?\d{1,9})\]|\[([^=\]]+)=([^\]]*)\])\.?")
_KEY_END = re.compile(r"[.\[]|$")
# A number that is sent as text, perhaps with a decimal comma or a unit. "2,900" is left unread.
_NUMBER_TEXT = re.compile(
    r"\s*([-+]?(?:\d+(?:\.\d*|,\d{1,2})?|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]{1,7}|%)?\s*"
)
_SENML_VALUES = ("v", "vs", "vb", "vd", "s")
_DEEPEST_LISTED = 6


@dataclass(frozen=True)
class Found:
    value: Any
    record: dict[str, Any] | None = None
    """The SenML record that holds the value, if one does."""
    by_position: bool = False
    """Whether that record was picked by its index, and not by its name."""


class _Record(dict[str, Any]):
    """A SenML record with the pack's base fields applied."""


def parse(payload: bytes) -> Any:
    """The JSON value; or the text itself if that is a number with a unit. Raises BadMessage."""
    if len(payload) > MAX_FOREIGN_BYTES:
        raise BadMessage(f"the payload has {len(payload)} bytes; the limit is {MAX_FOREIGN_BYTES}")
    # Firmware often sends a C string with its terminator, or the whole buffer.
    text = payload.partition(b"\0")[0].decode("utf-8-sig", "replace")
    try:
        return _json(text)
    except ValueError:
        if _NUMBER_TEXT.fullmatch(text[:100]) and len(text) <= 100:
            return text
        raise BadMessage("the payload is neither JSON nor a number, or nests too deep") from None


def find(document: Any, path: str) -> Found | None:
    """What is at the path. None if nothing is, or `null`. The path "." is the whole document."""
    return _follow(Found(document), "" if path == "." else path)


def number_and_unit(value: Any) -> tuple[float, str] | None:
    """Some codecs quote their numbers, and some add the unit: `"2.9 V"`."""
    if type(value) is str and (parts := _NUMBER_TEXT.fullmatch(value[:100])) and len(value) <= 100:
        return float(parts[1].replace(",", ".")), parts[2] or ""
    if type(value) is float or (type(value) is int and abs(value) < 2**63):
        return float(value), ""
    return None


def paths_in(document: Any, prefix: str = "", depth: int = 0) -> Iterator[str]:
    """A path to each number and text, for suggestions. Of a plain list, only its first entry's."""
    dot = "." if prefix else ""
    if depth > _DEEPEST_LISTED:
        return
    if isinstance(document, dict):
        for key, value in document.items():
            yield from paths_in(value, f"{prefix}{dot}{key}", depth + 1)
    elif isinstance(document, list) and _is_senml(document):
        yield from (f"{prefix}[n={record['n']}].v" for record in document if "n" in record)
    elif isinstance(document, list):
        yield from paths_in(document[0], f"{prefix}{dot}0", depth + 1) if document else ()
    elif prefix and document is not None:
        yield prefix


def _json(text: str) -> Any:
    try:
        return from_json(text)  # It takes NaN and Infinity, and refuses deep nesting.
    except ValueError:
        return from_json(_NOT_A_NUMBER.sub(lambda found: found[1] or "NaN", text))


def _follow(here: Found, path: str) -> Found | None:
    value = here.value
    if not path:
        return None if value is None else here
    if isinstance(value, str) and value.startswith(("{", "[")):
        try:  # JSON within a string, as in ChirpStack 3's `objectJSON`.
            value = _json(value)
        except ValueError:
            return None
    if isinstance(value, list):
        return _follow_list(value, path)
    if isinstance(value, dict):
        # The key may end at any dot; the shortest that leads somewhere is meant.
        for end in _KEY_END.finditer(path):
            key = path[: end.start()]
            if key in value:
                inner = Found(value[key], here.record, here.by_position)
                if found := _follow(inner, path[end.start() :].removeprefix(".")):
                    return found
    return None


def _follow_list(entries: list[Any], path: str) -> Found | None:
    step = _LIST_STEP.match(path)
    if step is None:
        return None
    if _is_senml(entries):
        entries = _resolved(entries)
    bare_index, index, key, wanted = step.groups()
    if key is None:
        position = int(bare_index or index)
        chosen = [entries[position]] if -len(entries) <= position < len(entries) else []
    else:
        chosen = [entry for entry in entries if _has(entry, key.strip(), wanted.strip(" '\""))]
    if not chosen:
        return None
    if not isinstance(chosen[0], _Record):
        return _follow(Found(chosen[-1]), path[step.end() :])
    # A pack may hold a series of one quantity.
    newest = max(reversed(chosen), key=lambda record: record["t"])
    return _follow(Found(newest, newest, by_position=key is None), path[step.end() :])


def _has(entry: Any, key: str, wanted: str) -> bool:
    if isinstance(entry, _Record) and key == "n" and entry["name"] == wanted:
        return True
    return isinstance(entry, dict) and key in entry and str(entry[key]) == wanted


def _is_senml(entries: list[Any]) -> bool:
    if not all(isinstance(entry, dict) for entry in entries):
        return False
    named = any("n" in entry or "bn" in entry for entry in entries)
    return named and any(key in entry for entry in entries for key in _SENML_VALUES)


def _resolved(pack: list[dict[str, Any]]) -> list[Any]:
    """RFC 8428, section 4: a base field holds for its record and those after it, until replaced."""
    base: dict[str, Any] = {}
    records = []
    for given in pack:
        base |= {key: given[key] for key in ("bn", "bt", "bu", "bv") if key in given}
        record = _Record(base | given)
        record["name"] = f"{base.get('bn', '')}{given.get('n', '')}"
        record["t"] = _plain(base.get("bt")) + _plain(given.get("t"))
        record.setdefault("u", base.get("bu"))
        if "bv" in base and type(given.get("v")) in (int, float):
            record["v"] = _plain(given["v"], float("nan")) + _plain(base["bv"])
        records.append(record)
    return records


def _plain(value: Any, otherwise: float = 0.0) -> float:
    parsed = number_and_unit(value)
    return parsed[0] if parsed else otherwise
