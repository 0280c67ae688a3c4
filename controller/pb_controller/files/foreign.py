"""Reads reports and packets out of messages that were not written for this protocol.

There is no I/O here. The daemon subscribes to `ForeignReader.subscriptions()`, passes each message
to `read`, and once a slot tells the operator the new `hints`.
"""

import math
import re
from dataclasses import dataclass
from itertools import islice
from typing import Any

from pb_controller.files.foreign_hints import SourceCounts
from pb_controller.files.payloads import Found, find, number_and_unit, parse
from pb_controller.model.devices import voltage_refusal
from pb_controller.model.settings.foreign import ForeignSource
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import BadMessage, Packet, Report

# To name an id that is only spelt differently, we must hear its messages. Each other spelling
# costs a subscription, and such a mistake is mostly the same for all devices.
_MOST_OTHER_SPELLINGS = 200
# Gateways that heard the same packets may deliver them in another order.
_REORDERED_PACKETS = 8
# A counter that leaps further was replaced or misread.
_LONGEST_LEAP = 10_000

# The names that a payload may give each unit; the ones with % and / are SenML's (RFC 8428, 8798).
_UNIT_NAMES = {
    "J": ("J",),
    "V": ("V", "v"),
    "mV": ("mV", "mv"),
    "percent": ("%", "%EL", "/100", "percent"),
    "fraction": ("/", "%"),
    "packets": ("count",),
    "counter": ("count",),
    "dBm": ("dBm", "dbm"),
    "mW": ("mW",),
    "uW": ("uW", "\u00b5W", "\u03bcW"),
}


@dataclass(frozen=True)
class ForeignReading:
    """Exactly one of a report, a packet and a refusal."""

    device_id: str
    report: Report | None = None
    refusal: str = ""
    packet: Packet | None = None


class ForeignReader:
    """All of a site's `[[foreign]]` entries. It keeps counts, so keep it until a reload."""

    def __init__(self, site: Site) -> None:
        self._sources = [_Source(site, source) for source in site.settings.foreign]
        self._hinted: set[tuple[int, str]] = set()
        self.patterns = sorted({f for source in site.settings.foreign for f in source.filters})
        """Filters with wildcards, which together cover every subscription."""

    def subscriptions(self) -> dict[str, str | None]:
        """Each filter to subscribe to, with the device that it is for; None if it is for all."""
        return {
            source.filter_for(name): device_id
            for source in self._sources
            for name, device_id in source.subscribed.items()
        }

    def subscription_of(self, topic: str) -> str | None:
        """The filter that brought this topic."""
        for source in self._sources:
            if (name := source.name_in(topic)) in source.subscribed:
                return source.filter_for(name or "")
        return None

    def read(self, topic: str, payload: bytes) -> list[ForeignReading]:
        """Nothing for a message that is not a reading of one of our devices."""
        return [reading for source in self._sources for reading in source.read(topic, payload)]

    def hints(self) -> list[str]:
        """The problems that have not been returned by this method before."""
        new = []
        for number, source in enumerate(self._sources):
            for key, text in source.counts.problems().items():
                if (number, key) not in self._hinted:
                    self._hinted.add((number, key))
                    new.append(text)
        return new

    def problems(self, at_once: bool = False) -> list[str]:
        """What looks wrong now, with current counts. `at_once` judges by a single message."""
        counts = [source.counts for source in self._sources]
        each = [count.problems(1) if at_once else count.problems() for count in counts]
        return [text for found in each for text in found.values()]


def matches(source: ForeignSource, topic: str) -> bool:
    """Whether the topic has this entry's form, whichever name is in it."""
    return _topic_expression(source).fullmatch(topic) is not None


class _Source:
    """One `[[foreign]]` entry at work."""

    def __init__(self, site: Site, source: ForeignSource) -> None:
        self._site = site
        self._source = source
        self._expression = _topic_expression(source)
        self._last_total: dict[str, int] = {}
        self.counts = SourceCounts(source)
        devices = site.devices
        self._id_of = {device_id: device_id for device_id in devices.ids} | source.names
        if source.id is not None:  # An RFID reader names a tag by its EPC, in either case.
            for epc, device_id in zip(devices.epc.tolist(), devices.ids, strict=True):
                for spelling in (epc.upper(), epc.lower()) if epc else ():
                    self._id_of.setdefault(spelling, device_id)
        self._near_id = {_bare_name(name): name for name in self._id_of}
        # By the name in the topic, which is empty where the topic holds none.
        self.subscribed: dict[str, str | None] = {"": source.device}
        if "{id}" in source.topic:
            self.subscribed = {**self._other_spellings(), **self._id_of}

    def filter_for(self, name: str) -> str:
        return self._source.topic.replace("{id}", name)

    def name_in(self, topic: str) -> str | None:
        """None for a topic of another form."""
        found = self._expression.fullmatch(topic)
        return found.groupdict().get("id", "") if found else None

    def read(self, topic: str, payload: bytes) -> list[ForeignReading]:
        source = self._source
        name = self.name_in(topic)
        if name is None or not payload:  # An empty payload only clears a retained one.
            return []
        device_id = source.device or (self._device_named(name) if name else None)
        if device_id is None and source.id is None:
            return []
        try:
            # Where any message is one packet, its payload may be anything.
            is_opaque = source.unit == "packets" and not (source.value or source.id or source.each)
            document = None if is_opaque else parse(payload)
        except BadMessage as error:
            if device_id is None:
                self.counts.unreadable += 1
                return []
            return [ForeignReading(device_id, refusal=str(error))]
        readings = (self._read_entry(device_id, entry) for entry in self._entries(document))
        return [reading for reading in readings if reading is not None]

    def _other_spellings(self) -> dict[str, str]:
        pairs = (
            (spelling, device_id)
            for device_id in self._site.devices.ids
            for name in dict.fromkeys((device_id, device_id.replace(":", "")))
            for spelling in (name.lower(), name.upper())
            if spelling and spelling not in self._id_of
        )
        return dict(islice(pairs, _MOST_OTHER_SPELLINGS))

    def _device_named(self, name: str) -> str | None:
        device_id = self._id_of.get(name)
        if device_id is None:
            self.counts.count_stranger(name, self._near_id.get(_bare_name(name), ""))
        else:
            self.counts.of_our_devices += 1
        return device_id

    def _entries(self, document: Any) -> list[Any]:
        if self._source.each is None:
            return [document]
        found = find(document, self._source.each)
        entries = found.value if found else None
        self.counts.each.count(document, isinstance(entries, list))
        return entries if isinstance(entries, list) else []

    def _read_entry(self, device_id: str | None, entry: Any) -> ForeignReading | None:
        source = self._source
        if source.id is not None:
            named = find(entry, source.id)
            name = str(named.value) if named and type(named.value) in (str, int) else None
            self.counts.id.count(entry, name is not None)
            device_id = None if name is None else self._device_named(name)
        if device_id is None:
            return None
        if source.value is None and source.unit == "packets":
            return ForeignReading(device_id, packet=Packet())
        found = find(entry, source.value or ".")
        if source.value is not None:
            self.counts.value.count(entry, found is not None)
        if found is None:
            return None
        try:
            return self._reading(device_id, self._number(found))
        except BadMessage as error:
            return ForeignReading(device_id, refusal=str(error))

    def _number(self, found: Found) -> float:
        """In the entry's unit. Raises BadMessage."""
        source = self._source
        subject = source.value or "the payload"
        if found.record is not None and found.by_position:
            self.counts.by_position = found.record["name"]
        number, stated_unit = number_and_unit(found.value) or (math.nan, "")
        if not math.isfinite(number):
            raise BadMessage(f"{subject} is not a number")
        stated_unit = stated_unit or str((found.record or {}).get("u") or "")
        # A scale or offset is how the user converts from another unit.
        is_converted = source.scale != 1 or source.offset != 0
        if stated_unit and stated_unit not in _UNIT_NAMES[source.unit] and not is_converted:
            raise BadMessage(f"{subject} is in {stated_unit[:20]!r}, and not in {source.unit}")
        return number * source.scale + source.offset

    def _reading(self, device_id: str, number: float) -> ForeignReading | None:
        devices = self._site.devices
        row = devices.row_of[device_id]
        unit = self._source.unit
        if unit in ("V", "mV"):
            voltage_v = number / 1000 if unit == "mV" else number
            if cause := voltage_refusal(devices, self._site.voltage_tables, row, voltage_v):
                raise BadMessage(cause)
            return ForeignReading(device_id, Report.parse({"voltage_v": voltage_v}))
        if unit in ("J", "percent", "fraction"):
            if unit == "percent":
                self.counts.count_percent(number)
            capacity_j = float(devices.capacity_j[row])
            size_j = {"J": 1.0, "percent": capacity_j / 100, "fraction": capacity_j}[unit]
            return ForeignReading(device_id, Report.parse({"energy_j": number * size_j}))
        if unit in ("dBm", "mW", "uW"):
            # Capped so that it cannot overflow; `Packet` refuses far less.
            linear = 10 ** (min(number, 200) / 10) if unit == "dBm" else number
            received_w = linear * (1e-6 if unit == "uW" else 1e-3)
            packet = Packet.parse({"count": 0, "received_w": received_w})
            return ForeignReading(device_id, packet=packet)
        if number < 0 or not number.is_integer():
            raise BadMessage(f"{number:g} is not a count of packets")
        count = self._packets_since(device_id, int(number)) if unit == "counter" else int(number)
        if unit == "counter" and not count:
            return None
        return ForeignReading(device_id, packet=Packet.parse({"count": count}))

    def _packets_since(self, device_id: str, total: int) -> int:
        """From a running total. A first, wrapped or restarted one proves only this one packet."""
        last = self._last_total.get(device_id)
        if last is not None and (total == last or 1 < total < last <= total + _REORDERED_PACKETS):
            return 0
        self._last_total[device_id] = total
        return total - last if last is not None and 0 < total - last <= _LONGEST_LEAP else 1


def _topic_expression(source: ForeignSource) -> re.Pattern[str]:
    with_slashes = "".join(f"{re.escape(name)}|" for name in source.names if "/" in name)
    wildcards = {"{id}": f"(?P<id>{with_slashes}[^/]+)", "+": "[^/]*"}
    levels = source.topic.split("/")
    return re.compile("/".join(wildcards.get(level) or re.escape(level) for level in levels))


def _bare_name(name: str) -> str:
    """Without what bridges vary: letter case, separators, and a prefix `0x` or `eui-`."""
    return re.sub(r"^(?:0x|eui-)|[\W_]", "", name[:200].casefold())
