"""Connects the guard to the broker: sends its setpoints, and tells it what beacons and sensors say.

Whatever needs an answer between slots gets it here: a stop, an area that fills, a beacon that
radiates more than it was told, a short lease that is due for renewal.
"""

import numpy as np

from pb_controller.daemon import interface as io
from pb_controller.daemon.airtime import Airtime
from pb_controller.daemon.events import Events
from pb_controller.daemon.outbox import Outbox
from pb_controller.safety.guard import Guard, Orders
from pb_proto.mqtt.messages import BeaconState, Event
from pb_proto.mqtt.topics import Topics


class Commander:
    def __init__(self, out: Outbox, guard: Guard, airtime: Airtime, events: Events) -> None:
        self.guard = guard
        self.airtime = airtime  # of the last completed slot
        self._out = out
        self._events = events
        self._topics = Topics(guard.site.settings.name)
        self._excess_w: dict[str, float] = {}  # the most that each alarmed beacon has reported
        self.sensor_topics: set[str] = set()
        self.follow_site()

    def follow_site(self) -> None:
        """At the start, and after the guard has adopted a changed site."""
        topics = self.guard.presence.topics
        self._out.resubscribe(add=topics, drop=self.sensor_topics - topics)
        self.sensor_topics = topics
        self._vacant = self.guard.presence.vacant(self._out.now)
        row_of = self.guard.site.beacons.row_of
        self._excess_w = {name: watts for name, watts in self._excess_w.items() if name in row_of}

    @property
    def wake_at(self) -> float:
        if not self.sensor_topics:
            return self.guard.renew_at
        return min(self.guard.renew_at, self.guard.presence.next_timeout_at(self._out.now))

    def send(self, orders: Orders) -> None:
        for name, setpoint in orders.setpoints.items():
            topic = self._topics.setpoint(name)
            self._out.do(io.Publish(topic, setpoint.encode(), send_by=orders.send_by))
        if orders.setpoints:
            self.airtime.sent(self._out.now, self.guard.newest)

    def review(self) -> None:
        now = self._out.now
        filled = bool(self.sensor_topics) and self._any_area_filled()
        if filled or now >= self.guard.renew_at:
            self.send(self.guard.review(now))
        if filled:
            self.show()

    def show(self) -> None:
        occupied = ~self.guard.presence.vacant(self._out.now)
        self._out.do(
            io.ShowSafety(dict(self._excess_w), tuple(occupied.tolist()), self.guard.newest)
        )

    def hear_sensor(self, topic: str, payload: bytes, retained: bool) -> None:
        if not self.guard.presence.hear(topic, payload, retained, self._out.now):
            reason = "it says neither occupied nor empty, so it counts as occupied; see sensor_key"
            self._events.tell(Event(kind="sensor_unreadable", id=topic, reason=reason))
        self.review()

    def hear_beacon(self, name: str, state: BeaconState) -> None:
        if self.guard.hear(self._out.now, name, state):
            self._raise_alarm(name, state.power_w)
        elif self._excess_w.pop(name, None) is not None:
            reason = "it reports no more than it was told"
            self._events.tell(Event(kind="beacon_obeys", id=name, reason=reason))

    def _raise_alarm(self, name: str, reported_w: float) -> None:
        if name not in self._excess_w:
            reason = (
                f"it reports {reported_w:.4g} W, more than it was told. It is sent zero, and the "
                "others leave room for what it reports. Check it, or unplug it"
            )
            self._events.tell(Event(kind="beacon_overpower", id=name, reason=reason))
        if reported_w > self._excess_w.get(name, 0.0):
            self._excess_w[name] = reported_w
            self.send(self.guard.review(self._out.now))
            self.show()

    def _any_area_filled(self) -> bool:
        """Since the last call. Every change is told as an event."""
        before = self._vacant
        self._vacant = self.guard.presence.vacant(self._out.now)
        changed = np.flatnonzero(before != self._vacant).tolist()
        for index in changed:
            sensor = self.guard.site.settings.exposure.areas[index].sensor
            if self._vacant[index]:
                event = Event(kind="area_vacant", id=sensor, reason="its sensor says it is empty")
            else:
                reason = "its sensor says so, or is silent or unreadable"
                event = Event(kind="area_occupied", id=sensor, reason=reason)
            self._events.tell(event)
        return any(before[index] for index in changed)
