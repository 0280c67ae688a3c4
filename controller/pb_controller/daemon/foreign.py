"""Subscribes to the topics of devices that were not built for us, and takes in their readings.

`files/foreign.py` reads the messages. Where the topic names the device we subscribe to our own
devices only, so a flood costs just the subscription that it came by.
"""

from collections.abc import Callable

from pb_controller.daemon.flood import FloodMeter, flood_event
from pb_controller.daemon.intake import Intake
from pb_controller.daemon.outbox import Outbox
from pb_controller.files.foreign import ForeignReader
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import Event

_SHARED_MESSAGES_PER_DEVICE = 4  # a slot, on a subscription that all devices share


class ForeignReports:
    def __init__(self, site: Site, out: Outbox, intake: Intake, tell: Callable[[Event], None]):
        self._out = out
        self._intake = intake
        self._tell = tell
        self._routed: set[str] = set()
        self._device_of: dict[str, str | None] = {}  # by subscription; None where it is shared
        self._meter = FloodMeter(self._mute)
        self._adopt(site)

    def open_slot(self, site: Site) -> None:
        for hint in self.reader.hints():
            self._tell(Event(kind="foreign_unmatched", reason=hint))
        if site.settings is not self._site.settings:
            self._adopt(site)
        if released := self._meter.open_slot(site.settings.real_slot_s):
            self._out.resubscribe(add=released & self._device_of.keys())

    def _adopt(self, site: Site) -> None:
        self._site = site
        self.reader = ForeignReader(site)
        for pattern in set(self.reader.patterns) - self._routed:
            self._routed.add(pattern)
            self._out.on(pattern, self._received, subscribe=False)
        before = self._device_of.keys()
        self._device_of = self.reader.subscriptions()
        wanted = self._device_of.keys()
        # An occupancy sensor may be one of these devices too, and must stay subscribed to.
        self._sensors = {area.sensor for area in site.settings.exposure.areas}
        unwanted = {topic for topic in before - wanted if topic not in self._sensors}
        self._out.resubscribe(add=wanted - self._meter.muted.keys(), drop=unwanted)

    def _received(self, topic: str, payload: bytes, retained: bool) -> None:
        subscription = self.reader.subscription_of(topic)
        if subscription is None or subscription not in self._device_of or not payload:
            return
        shared = self._device_of[subscription] is None
        extra_messages = _SHARED_MESSAGES_PER_DEVICE * len(self._site.devices) if shared else 0
        if not self._meter.admits(subscription, payload, extra_messages):
            return
        for reading in self.reader.read(topic, payload):
            if reading.refusal:
                self._intake.refuse(reading.device_id, reading.refusal)
            elif self._intake.is_live(reading.device_id, retained):
                if reading.report is not None:
                    self._intake.add(reading.device_id, reading.report)
                if reading.packet is not None:
                    self._intake.add_packet(reading.device_id, reading.packet)

    def _mute(self, subscription: str, limit: int) -> None:
        if subscription not in self._sensors:
            self._out.resubscribe(drop=[subscription])
        self._tell(flood_event(self._device_of[subscription], subscription, limit))
