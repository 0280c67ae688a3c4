"""The daemon's side of `beacon/<id>/heard`: gather a slot's copies, merge them, hand them on."""

from collections.abc import Callable

from pb_controller.core.state import State
from pb_controller.daemon.flood import FloodGate
from pb_controller.daemon.intake import Intake
from pb_controller.daemon.outbox import Outbox
from pb_controller.ledger.authenticity import Authenticator
from pb_controller.ledger.merge import Merger
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.store.records import Relayed
from pb_proto.mqtt.messages import MAX_BATCH_BYTES, BadMessage, Event, Heard
from pb_proto.mqtt.topics import Topics

# From one beacon in one slot. Every message goes into the journal, and its digest back to it.
MAX_HEARD_MESSAGES = 400
MAX_HEARD_BYTES = MAX_BATCH_BYTES


class Relays:
    def __init__(
        self, site: Site, out: Outbox, intake: Intake, tell: Callable[[Event], None]
    ) -> None:
        self._site = site
        self._intake = intake
        self._tell = tell
        self._heard: dict[str, list[tuple[bytes, Heard]]] = {}
        self._merger: Merger | None = None  # until a beacon relays
        self._former: dict[str, Floats] = {}
        self._gate = FloodGate(out, Topics(site.settings.name).heard, self._on_heard, tell)
        self.open_slot(site)

    def resume(self, site: Site, suspicion: Floats | None) -> None:
        """Go on from the scores that the beacons of `site` had."""
        if suspicion is not None:
            self._former = dict(zip(site.beacons.ids, suspicion, strict=True))

    def adopt(self, site: Site, authenticator: Authenticator) -> None:
        """At the start, and after a reload."""
        if self._merger is not None:
            self.resume(self._site, self._merger.suspicion.score)
        self._site = site
        self._authenticator = authenticator
        self._merger = None

    def open_slot(self, site: Site) -> None:
        self._site = site
        self._gate.open_slot(site.beacons.row_of, site.settings.real_slot_s)

    def close_slot(self, state: State) -> Relayed:
        """Add the merged reports to the intake, and return what the journal keeps of them."""
        heard = self._heard
        self._heard = {}
        site = self._site
        row_of = self._site.beacons.row_of
        if self._merger is None:
            if not (heard or self._former):
                return Relayed()
            self._merger = Merger(site, self._authenticator)
            for name in self._former.keys() & row_of.keys():
                self._merger.suspicion.resume(row_of[name], self._former[name])
        taken = [(row_of[name], *one) for name in heard if name in row_of for one in heard[name]]
        messages = [(row, message) for row, _, message in taken]
        merged = self._merger.merge(site, messages, state.fleet.down, self._intake.senders())
        for report in merged.reports:
            self._intake.add(report.id, report)
        for device_id, reason in merged.refusals:
            self._intake.refuse(device_id, reason)
        for event in merged.events:
            self._tell(event)
        payloads = [payload.decode() for _, payload, _ in taken]
        return Relayed([row for row, _ in messages], payloads, self._merger.suspicion.score)

    def _on_heard(self, name: str, payload: bytes, retained: bool) -> None:
        if name not in self._site.beacons.row_of:
            return self._intake.refuse(name, "no beacon of this site has that id")
        if not self._intake.is_live(name, retained):
            return None
        try:
            heard = Heard.decode(payload, MAX_HEARD_BYTES)
        except BadMessage as error:
            return self._tell(Event(kind="beacon_unreadable", id=name, reason=f"heard: {error}"))
        own = self._heard.setdefault(name, [])
        used_bytes = sum(len(earlier) for earlier, _ in own)
        if len(own) < MAX_HEARD_MESSAGES and used_bytes + len(payload) <= MAX_HEARD_BYTES:
            return own.append((payload, heard))
        limits = f"{MAX_HEARD_MESSAGES} messages or {MAX_HEARD_BYTES} bytes"
        return self._intake.refuse(name, f"it relays over {limits} in a slot; the rest is dropped")
