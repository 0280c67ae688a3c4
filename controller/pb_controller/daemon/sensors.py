"""Occupancy sensors' topics, and events on the areas that they watch."""

from collections.abc import Callable

import numpy as np

from pb_controller.daemon.outbox import Outbox
from pb_controller.safety.guard import Guard
from pb_proto.mqtt.messages import Event


class Sensors:
    def __init__(self, out: Outbox, guard: Guard, tell: Callable[[Event], None]) -> None:
        self._out = out
        self._guard = guard
        self._tell = tell
        self.topics: set[str] = set()
        self.adopt()

    def adopt(self) -> None:
        """At the start, and after the guard has adopted a changed site."""
        topics = self._guard.presence.topics
        self._out.resubscribe(add=topics, drop=self.topics - topics)
        self.topics = topics
        self._vacant = self._guard.presence.vacant(self._out.now)

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if not self._guard.presence.hear(topic, payload, retained, self._out.now):
            reason = "it says neither occupied nor empty, so it counts as occupied; see sensor_key"
            self._tell(Event(kind="sensor_unreadable", id=topic, reason=reason))

    def any_filled(self) -> bool:
        """Whether an area has become occupied since the last call."""
        before = self._vacant
        self._vacant = self._guard.presence.vacant(self._out.now)
        areas = self._guard.site.settings.exposure.areas
        for index in np.flatnonzero(before != self._vacant):
            if self._vacant[index]:
                kind, reason = "area_vacant", "its sensor says that it is empty"
            else:
                kind, reason = "area_occupied", "its sensor says so, or is silent or unreadable"
            self._tell(Event(kind=kind, id=areas[index].sensor, reason=reason))
        return bool((before & ~self._vacant).any())
