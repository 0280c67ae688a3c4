"""Turns the messages of devices that were not built for us into reports.

A foreign topic tree is shared with other devices and other kinds of message. So whatever names no
device of ours, or holds no reading, is passed over in silence. Where the topic names the device we
subscribe to our own devices only, and a flood costs just the subscription that it came by.
"""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json

from pb_controller.daemon.flood import BURST_MESSAGES, MESSAGES_PER_S, MUTE_SLOTS
from pb_controller.daemon.intake import Intake
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import BadMessage, Event, Report
from pb_proto.site.settings import ForeignSource, Settings
from pb_proto.site.site import Site

MAX_FOREIGN_BYTES = 32 * 1024  # an uplink lists every gateway that heard it
_SHARED_MESSAGES_PER_DEVICE = 4  # a slot, on a subscription that all devices share


@dataclass(frozen=True)
class Mapping:
    source: ForeignSource
    pattern: str  # with + for {id}
    expression: re.Pattern[str]

    def subscription(self, device_id: str | None) -> str:
        return self.source.topic.replace("{id}", device_id or "+")


def _compile_mappings(settings: Settings) -> list[Mapping]:
    mappings = []
    for source in settings.foreign:
        levels = source.topic.split("/")
        wildcards = {"{id}": "(?P<id>[^/]+)", "+": "[^/]*"}
        expression = "/".join(wildcards.get(level) or re.escape(level) for level in levels)
        mappings.append(Mapping(source, source.topic.replace("{id}", "+"), re.compile(expression)))
    return mappings


class ForeignReports:
    def __init__(self, site: Site, link: Link, intake: Intake, tell: Callable[[Event], None]):
        self._site, self._link, self._intake, self._tell = site, link, intake, tell
        self._mappings: list[Mapping] = []
        self._routed: set[str] = set()
        self._subscriptions: set[str] = set()
        self._counts: Counter[str] = Counter()
        self._muted_slots: dict[str, int] = {}
        self._adopt(site)

    def slot_done(self, site: Site) -> None:
        if site.settings is not self._site.settings:
            self._adopt(site)
        self._counts = Counter()
        for subscription, slots in list(self._muted_slots.items()):
            self._muted_slots[subscription] = slots + 1
            if slots >= MUTE_SLOTS:
                del self._muted_slots[subscription]
                self._link.resubscribe(add={subscription} & self._subscriptions)

    def _adopt(self, site: Site) -> None:
        self._site = site
        self._mappings = _compile_mappings(site.settings)
        wanted: set[str] = set()
        for mapping in self._mappings:
            by_topic = mapping.source.id is None
            wanted.update(map(mapping.subscription, site.devices.ids if by_topic else [None]))
            if mapping.pattern not in self._routed:
                self._routed.add(mapping.pattern)
                self._link.on(mapping.pattern, self._received, subscribe=False)
        self._link.resubscribe(wanted - set(self._muted_slots), drop=self._subscriptions - wanted)
        self._subscriptions = wanted

    def _received(self, topic: str, payload: bytes, retained: bool) -> None:
        for mapping in self._mappings:
            if found := mapping.expression.fullmatch(topic):
                device_id = found.groupdict().get("id")
                if payload and self._admits(mapping.subscription(device_id), device_id):
                    self._read(mapping.source, device_id, payload, retained)

    def _admits(self, subscription: str, device_id: str | None) -> bool:
        if subscription not in self._subscriptions or subscription in self._muted_slots:
            return False
        limit = int(BURST_MESSAGES + MESSAGES_PER_S * self._site.settings.real_slot_s)
        if device_id is None:
            limit += _SHARED_MESSAGES_PER_DEVICE * len(self._site.devices)
        self._counts[subscription] += 1
        if self._counts[subscription] <= limit:
            return True
        self._muted_slots[subscription] = 0
        self._link.resubscribe(drop=[subscription])
        reason = (
            f"over {limit} messages in a slot on {subscription}; "
            f"it is not listened to for {MUTE_SLOTS} slots"
        )
        self._tell(Event(kind="node_flooding", id=device_id, reason=reason))
        return False

    def _read(
        self, source: ForeignSource, device_id: str | None, payload: bytes, retained: bool
    ) -> None:
        devices = self._site.devices
        try:
            document = _parsed(payload)
            if source.id is not None and type(named := _at(document, source.id)) in (str, int):
                device_id = str(named)
            reading = document if source.value is None else _at(document, source.value)
            if device_id not in devices.row_of or reading is None:
                return
            if self._intake.is_live(device_id, retained):
                capacity_j = float(devices.capacity_j[devices.row_of[device_id]])
                self._intake.add(device_id, _report(reading, source, capacity_j))
        except BadMessage as error:
            if device_id is not None:
                self._intake.refuse(device_id, str(error))


def _parsed(payload: bytes) -> Any:
    if len(payload) > MAX_FOREIGN_BYTES:
        raise BadMessage(f"the payload has {len(payload)} bytes; the limit is {MAX_FOREIGN_BYTES}")
    try:
        return from_json(payload, allow_inf_nan=False)  # it refuses deep nesting by itself
    except ValueError:
        raise BadMessage("the payload is neither JSON nor a number, or nests too deep") from None


def _at(document: Any, path: str) -> Any:
    """What is at a dotted path of keys and list indices, or None."""
    for step in path.split("."):
        if isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        elif isinstance(document, dict):
            document = document.get(step)
        else:
            return None
    return document


def _report(reading: Any, source: ForeignSource, capacity_j: float) -> Report:
    key, factor = {
        "J": ("energy_j", 1.0),
        "percent": ("energy_j", capacity_j / 100),
        "V": ("voltage_v", 1.0),
        "mV": ("voltage_v", 1e-3),
    }[source.unit]
    number = None
    if type(reading) in (int, float, str):  # some codecs quote their numbers
        with suppress(ValueError, OverflowError):
            number = float(reading)
    if number is None:
        raise BadMessage(f"{source.value or 'the payload'} is not a number")
    return Report.parse({key: number * factor})
