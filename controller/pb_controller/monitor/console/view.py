"""What any MQTT client can know of a site, and how far that can still be believed."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, TypeVar

from pb_controller.model.settings.site import Settings
from pb_proto.mqtt.link import MAX_PACKET_BYTES, Link
from pb_proto.mqtt.messages import BadMessage, Event, Payload, Status, StopFlag, Summary
from pb_proto.mqtt.telemetry import BeaconInfo, DeviceInfo, NodeKind, Snapshot, TelemetryTopics

State = Literal["live", "stopped", "starting", "stale", "offline", "unreachable"]
Heard = TypeVar("Heard", bound=Payload)

COLUMNS = {
    *("layout", "device_charge", "device_trouble", "device_xy"),
    *("beacon_load", "beacon_trouble", "beacon_xy"),
}
_STALE_SLOTS, _LEAST_STALE_S = 3.0, 3.0
_KEPT_EVENTS, _FOLLOWED_NODES = 50, 64


def listen(
    link: Link, topic: str, kind: type[Heard], handler: Callable[[Heard, bool], object]
) -> None:
    """`handler` gets each sound payload, and whether it was retained."""

    def decode(_topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            handler(kind.decode(payload, MAX_PACKET_BYTES), retained)

    link.on(topic, decode)


def duration(seconds: float) -> str:
    for unit, length_s in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:.0f} {unit}"
    return f"{seconds:.0f} s"


class SiteView:
    """It only listens, to a few topics whatever the site's size. Make it before `link` starts."""

    def __init__(self, settings: Settings, link: Link) -> None:
        self.settings, self.topics, self._link = settings, TelemetryTopics(settings.name), link
        self.online, self.stopped = False, False
        self.summary: Summary | None = None
        self.snapshot: Snapshot | None = None
        self.events: deque[tuple[float, Event]] = deque(maxlen=_KEPT_EVENTS)  # with Unix times
        self.on_slot: Callable[[Summary], None] = lambda _: None
        self._slot_done_at: float | None = None
        self._seen_live = False
        self._followed: dict[str, bytes] = {}  # by topic; the least recently wanted first
        self._following = threading.Lock()
        listen(link, self.topics.controller_status, Status, self._on_status)
        listen(link, self.topics.stop, StopFlag, self._on_flag)
        listen(link, self.topics.summary, Summary, self._on_summary)
        listen(link, self.topics.snapshot, Snapshot, self._on_snapshot)
        listen(link, self.topics.event, Event, lambda e, _: self.events.append((time.time(), e)))
        link.on(f"{self.topics.root}/+/+/info", self._on_info, subscribe=False)

    @property
    def age_s(self) -> float | None:
        """Since the last slot was completed."""
        return None if self._slot_done_at is None else time.monotonic() - self._slot_done_at

    def condition(self) -> tuple[State, str]:
        """The site's state, and a sentence on it."""
        age_s, link = self.age_s, self._link
        if not link.ready.is_set():
            return "unreachable", f"No connection to the broker at {link.address}: {link.problem}."
        if not self.online:
            beacons = "A stop is in force" if self.stopped else "Beacons fall to their failsafe"
            if self.summary is None and not self.stopped:
                beacons = "`pbctl run` starts one"
            return "offline", f"No controller is running this site. {beacons}."
        if self.summary is None or age_s is None:
            return "starting", "The controller is online, and has not completed a slot yet."
        if age_s > max(_STALE_SLOTS * self.summary.slot_real_s, _LEAST_STALE_S):
            doubt = "" if self._seen_live else ", or its clock and ours disagree"
            return "stale", f"The controller has completed no slot for {duration(age_s)}{doubt}."
        if self.stopped:
            return "stopped", "Emergency stop: beacons are held at zero until `pbctl resume`."
        counts = (
            (self.summary.beacons_down, "beacon", "down"),
            (self.summary.devices_short, "device", "short"),
            (self.summary.devices_silent, "device", "silent"),
            (self.summary.devices_distrusted, "device", "distrusted"),
        )
        troubles = [f"{n:,} {kind}{'s' * (n > 1)} {what}" for n, kind, what in counts if n]
        return "live", f"{', '.join(troubles) or 'Every device is served'}."

    def report(self) -> dict[str, Any]:
        """Everything but the columns, as one JSON object."""
        (state, detail), age_s = self.condition(), self.age_s
        return {
            "v": 1,
            "site": self.settings.name,
            "state": state,
            "healthy": state in ("live", "stopped"),
            "detail": detail,
            "age_s": age_s and round(age_s, 3),
            **(self.snapshot.model_dump(exclude=COLUMNS) if self.snapshot else {}),
            **(self.summary.model_dump() if self.summary else {}),
            "stopped": int(self.stopped),  # the flag does not wait for a slot
        }

    def node(self, kind: NodeKind, node_id: str) -> DeviceInfo | BeaconInfo | None:
        """Its newest `info`. The first call subscribes to that, and so finds none."""
        topic = self.topics.info(kind, node_id)
        with self._following:
            if topic not in self._followed:
                dropped = list(self._followed)[:-_FOLLOWED_NODES]
                self._followed = {t: p for t, p in self._followed.items() if t not in dropped}
                self._link.resubscribe(add=[topic], drop=dropped)
            payload = self._followed[topic] = self._followed.pop(topic, b"")
        try:
            return (DeviceInfo if kind == "device" else BeaconInfo).decode(payload)
        except BadMessage:
            return None

    def _on_status(self, status: Status, _retained: bool) -> None:
        self.online = status.state == "online"

    def _on_flag(self, flag: StopFlag, _retained: bool) -> None:
        self.stopped = flag.stopped

    def _on_summary(self, summary: Summary, retained: bool) -> None:
        before, self.summary = self.summary, summary
        # After a reconnection the controller repeats its last summary, which proves nothing.
        if before is None or before.slot != summary.slot:
            if before is not None and not retained:
                self._slot_done_at, self._seen_live = time.monotonic(), True
            self.on_slot(summary)

    def _on_snapshot(self, snapshot: Snapshot, retained: bool) -> None:
        self.snapshot = snapshot
        if retained or not self._seen_live:  # else we need not trust two clocks to agree
            self._slot_done_at = time.monotonic() - max(time.time() - snapshot.unix_s, 0.0)

    def _on_info(self, topic: str, payload: bytes, _retained: bool) -> None:
        with self._following:
            if topic in self._followed:
                self._followed[topic] = payload
