"""What any MQTT client can know of a site, and how far that can still be believed."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Literal

from pb_controller.model.settings.site import Settings
from pb_controller.monitor.console.story import alarm, census_of, duration, headline, site_notes
from pb_controller.monitor.listening import listen, listen_whole_or_in_parts
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import BadMessage, Event, Status, StopFlag, Summary
from pb_proto.mqtt.telemetry import BeaconInfo, DeviceInfo, NodeKind, Snapshot, TelemetryTopics

State = Literal["live", "stopped", "starting", "stale", "offline", "unreachable"]

# The keys of a snapshot that only a map has a use for.
COLUMNS = {
    *("layout", "device_charge", "device_flags", "device_trouble", "device_xy"),
    *("beacon_load", "beacon_trouble", "beacon_xy"),
}
# A site is stale after this many slots without one; at high speed, only after this long.
_STALE_SLOTS = 3.0
_LEAST_STALE_S = 3.0
_KEPT_EVENTS = 50
_FOLLOWED_NODES = 64


def is_all_well(report: dict[str, Any]) -> bool:
    """Whether `SiteView.report` shows a live site with no trouble, and every device heard."""
    if report["state"] != "live" or "census" not in report:
        return False
    return not (report["troubled_count"] or report["census"]["devices_assumed"])


class SiteView:
    """It only listens, to a few topics whatever the site's size. Make it before `link` starts."""

    def __init__(self, settings: Settings, link: Link) -> None:
        self.settings = settings
        self.topics = TelemetryTopics(settings.name)
        self.online = False
        self.stopped = False
        self.summary: Summary | None = None
        self.snapshot: Snapshot | None = None
        self.events: deque[tuple[float, Event]] = deque(maxlen=_KEPT_EVENTS)  # with Unix times
        self.on_slot: Callable[[Summary], None] = lambda _: None
        self.on_snapshot: Callable[[Snapshot], None] = lambda _: None
        self._link = link
        self._slot_done_at: float | None = None
        self._seen_live = False
        self._followed: dict[str, bytes] = {}  # by topic; the least recently wanted first
        self._following = threading.Lock()
        listen(link, self.topics.controller_status, Status, self._on_status)
        listen(link, self.topics.stop, StopFlag, self._on_flag)
        listen(link, self.topics.summary, Summary, self._on_summary)
        listen_whole_or_in_parts(link, self.topics.snapshot, Snapshot, self._on_snapshot)
        listen(link, self.topics.event, Event, lambda e, _: self.events.append((time.time(), e)))
        link.on(f"{self.topics.root}/+/+/info", self._on_info, subscribe=False)

    @property
    def age_s(self) -> float | None:
        """Since the last slot was completed."""
        return None if self._slot_done_at is None else time.monotonic() - self._slot_done_at

    def report(self) -> dict[str, Any]:
        """Everything but the columns, as one JSON object, from one look at the messages."""
        snapshot = self.snapshot
        summary = self.summary
        stopped = self.stopped
        age_s = self.age_s
        state, detail = self._condition(snapshot, summary, stopped)
        report = {
            "v": 1,
            "site": self.settings.name,
            "state": state,
            "healthy": state in ("live", "stopped"),
            "detail": detail,
            "age_s": age_s and round(age_s, 3),
            **(snapshot.model_dump(exclude=COLUMNS) if snapshot else {}),
            **(summary.model_dump() if summary else {}),
            "stopped": int(stopped),  # the flag does not wait for a slot
        }
        if snapshot and summary:
            census = census_of(snapshot, summary)
            power_w = summary.total_power_w if snapshot.power_w is None else snapshot.power_w
            power_w = report["power_w"] = 0.0 if stopped else power_w
            report["supply_w"] = snapshot.supply_w  # this too follows a cut in mid-slot
            report["census"] = census.model_dump()
            report["notes"] = site_notes(snapshot, census, power_w, stopped)
        return report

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

    def _condition(
        self, snapshot: Snapshot | None, summary: Summary | None, stopped: bool
    ) -> tuple[State, str]:
        """The site's state, and a sentence on it."""
        link = self._link
        age_s = self.age_s
        if not link.ready.is_set():
            return "unreachable", f"No connection to the broker at {link.address}: {link.problem}."
        if not self.online:
            beacons = "A stop is in force" if stopped else "Beacons fall to their failsafe"
            if summary is None and not stopped:
                beacons = "`pbctl run` starts one"
            return "offline", f"No controller is running this site. {beacons}."
        if summary is None or age_s is None:
            return "starting", (
                "The controller is online, and has completed no slot yet. It first waits for "
                "the devices' reports."
            )
        if age_s > max(_STALE_SLOTS * summary.slot_real_s, _LEAST_STALE_S):
            doubt = "" if self._seen_live else ", or its clock and ours disagree"
            return "stale", (
                f"The controller has completed no slot for {duration(age_s)}, "
                f"or the broker refuses its telemetry{doubt}."
            )
        warning = alarm(snapshot) if snapshot else ""
        if stopped:
            held = "told to stay" if warning else "held"
            detail = f"Emergency stop: beacons are {held} at zero until `pbctl resume`."
        elif snapshot is None:
            detail = "Slots complete, but the broker passes no snapshot on."
        else:
            detail = headline(census_of(snapshot, summary))
        return "stopped" if stopped else "live", f"{warning} {detail}".lstrip()

    def _on_status(self, status: Status, _retained: bool) -> None:
        self.online = status.state == "online"

    def _on_flag(self, flag: StopFlag, _retained: bool) -> None:
        self.stopped = flag.stopped

    def _on_summary(self, summary: Summary, retained: bool) -> None:
        before = self.summary
        self.summary = summary
        # After a reconnection the controller repeats its last summary, which proves nothing.
        if before is None or before.slot != summary.slot:
            if before is not None and not retained:
                self._slot_done_at = time.monotonic()
                self._seen_live = True
            self.on_slot(summary)

    def _on_snapshot(self, snapshot: Snapshot, retained: bool) -> None:
        self.snapshot = snapshot
        if retained or not self._seen_live:  # else we need not trust two clocks to agree
            self._slot_done_at = time.monotonic() - max(time.time() - snapshot.unix_s, 0.0)
        self.on_snapshot(snapshot)

    def _on_info(self, topic: str, payload: bytes, _retained: bool) -> None:
        with self._following:
            if topic in self._followed:
                self._followed[topic] = payload
