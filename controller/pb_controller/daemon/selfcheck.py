"""Notices what brokers do in silence: deny by ACL, and drop from full queues."""

from collections.abc import Callable

from pb_controller.daemon.outbox import Outbox
from pb_controller.files.foreign import ForeignReader
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import Event
from pb_proto.mqtt.topics import DROPPED_TOPIC, Topics

_PATIENCE_SLOTS = 3
_ACL_HINT = "the broker's ACL denies it without a word; `pbctl acl` writes one that works"


class SelfCheck:
    """We listen to our own slots and to one of our own setpoints; both should come back."""

    def __init__(self, site: Site, out: Outbox, tell: Callable[[Event], None]) -> None:
        self._out = out
        self._tell = tell
        self._topics = Topics(site.settings.name)
        self._failing_slots = {"slot": 0, "setpoint": 0, "reports": 0}
        self._probe = ""
        self._probe_echoed = False
        self._dropped: int | None = None
        out.on(self._topics.setpoint("+"), self._on_setpoint, subscribe=False)
        out.on(DROPPED_TOPIC, self._on_dropped)
        self._follow(site)

    @property
    def denied(self) -> bool:
        return self._failing_slots["setpoint"] >= _PATIENCE_SLOTS

    def slot_done(
        self, site: Site, slot_echoed: bool, heard_devices: bool, foreign: ForeignReader
    ) -> None:
        stale = (
            "no reports are arriving: the devices are off, or use another site name, or "
            f"{_ACL_HINT}. Devices are given their expected consumption meanwhile"
        )
        if not heard_devices and (problems := foreign.problems()):
            stale = f"no reports are usable: {'; '.join(problems)}"
        for what, fine, kind, reason in (
            ("slot", slot_echoed, "acl_denied", f"{self._topics.slot} is lost: {_ACL_HINT}"),
            ("setpoint", self._probe_echoed, "acl_denied", f"{self._probe} is lost: {_ACL_HINT}"),
            ("reports", heard_devices, "reports_stale", stale),
        ):
            self._failing_slots[what] = 0 if fine else self._failing_slots[what] + 1
            if self._failing_slots[what] == _PATIENCE_SLOTS:
                self._tell(Event(kind=kind, reason=reason))
        self._probe_echoed = False
        self._follow(site)

    def _follow(self, site: Site) -> None:
        if (probe := self._topics.setpoint(site.beacons.ids[0])) != self._probe:
            self._out.resubscribe(add=[probe], drop=[self._probe])
            self._probe = probe

    def _on_setpoint(self, *_: object) -> None:
        self._probe_echoed = True

    def _on_dropped(self, _topic: str, payload: bytes, _retained: bool) -> None:
        if not (payload.isdigit() and len(payload) < 20):
            return
        before = self._dropped
        self._dropped = int(payload)
        if before is not None and self._dropped > before:
            reason = (
                f"the broker dropped {self._dropped - before} messages for slow subscribers; "
                "if reports go missing, raise its max_queued_messages"
            )
            self._tell(Event(kind="broker_dropped", reason=reason))
