"""Turns the messages of devices that were not built for us into reports.

A foreign topic tree is shared with other devices and other kinds of message. So whatever names no
device of ours, or holds no reading, is passed over in silence. Where the topic names the device we
subscribe to our own devices only, and a flood costs just the subscription that it came by.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from pb_controller.daemon.flood import FloodMeter, flood_event
from pb_controller.daemon.intake import Intake
from pb_controller.daemon.outbox import Outbox
from pb_controller.files.foreign import read_foreign
from pb_controller.model.settings.foreign import ForeignSource
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import Event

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
    def __init__(self, site: Site, out: Outbox, intake: Intake, tell: Callable[[Event], None]):
        self._site = site
        self._out = out
        self._intake = intake
        self._tell = tell
        self._mappings: list[Mapping] = []
        self._routed: set[str] = set()
        self._subscriptions: set[str] = set()
        self._sender: str | None = None  # of the message being counted
        self._meter = FloodMeter(self._mute)
        self._adopt(site)

    def open_slot(self, site: Site) -> None:
        if site.settings is not self._site.settings:
            self._adopt(site)
        if released := self._meter.open_slot(site.settings.real_slot_s):
            self._out.resubscribe(add=released & self._subscriptions)

    def _adopt(self, site: Site) -> None:
        self._site = site
        self._mappings = _compile_mappings(site.settings)
        wanted: set[str] = set()
        for mapping in self._mappings:
            by_topic = mapping.source.id is None
            wanted.update(map(mapping.subscription, site.devices.ids if by_topic else [None]))
            if mapping.pattern not in self._routed:
                self._routed.add(mapping.pattern)
                self._out.on(mapping.pattern, self._received, subscribe=False)
        self._out.resubscribe(wanted - set(self._meter.muted), drop=self._subscriptions - wanted)
        self._subscriptions = wanted

    def _received(self, topic: str, payload: bytes, retained: bool) -> None:
        for mapping in self._mappings:
            if found := mapping.expression.fullmatch(topic):
                device_id = found.groupdict().get("id")
                if payload and self._admits(mapping.subscription(device_id), device_id, payload):
                    self._read(mapping.source, device_id, payload, retained)

    def _admits(self, subscription: str, device_id: str | None, payload: bytes) -> bool:
        shared = _SHARED_MESSAGES_PER_DEVICE * len(self._site.devices) * (device_id is None)
        self._sender = device_id
        return subscription in self._subscriptions and self._meter.admits(
            subscription, payload, shared
        )

    def _mute(self, subscription: str, limit: int) -> None:
        self._out.resubscribe(drop=[subscription])
        self._tell(flood_event(self._sender, subscription, limit))

    def _read(
        self, source: ForeignSource, device_id: str | None, payload: bytes, retained: bool
    ) -> None:
        found = read_foreign(self._site, source, device_id, payload)
        if found is None:
            return
        if found.report is None:
            self._intake.refuse(found.device_id, found.refusal)
        elif self._intake.is_live(found.device_id, retained):
            self._intake.add(found.device_id, found.report)
