"""The emergency stop, from the operator's side. It does not count on any one part being alive.

1. The retained flag: beacons obey it by themselves, and so does a controller that connects later.
2. The request: the controller sends every beacon to zero, saves that, and says who confirmed.
3. If it does not react at once, a stop setpoint straight to each beacon, where the ACL allows.
4. If it never answers, a stop in its state folder, where that is on this machine.
"""

import time
from contextlib import suppress

from pb_controller.model.settings.site import Settings
from pb_controller.monitor.console.session import Session, wait_until
from pb_controller.monitor.console.view import duration, listen
from pb_controller.store.holds import load_holds, save_holds
from pb_proto.errors import InputError
from pb_proto.mqtt.messages import (
    BadMessage,
    BeaconState,
    Event,
    Reply,
    Request,
    Setpoint,
    Status,
    StopFlag,
    Summary,
)
from pb_proto.mqtt.topics import node_id

_REACTION_S = 1.0
_BEACONS_PER_S = 2500  # half the rate at which the controller expects confirmations
_LONGEST_LEASE_S = 7 * 86400.0  # for beacons that know neither the flag nor `stop`


class EmergencyStop:
    def __init__(self, settings: Settings, timeout_s: float) -> None:
        self._settings, self._session = settings, Session(settings, timeout_s)
        self._online, self._reacted, self._flagged, self._slot = False, False, False, 0
        self._beacon_count = 0
        self._at_zero: set[str] = set()
        link, topics = self._session.link, self._session.topics
        listen(link, topics.controller_status, Status, self._on_status)
        listen(link, topics.stop, StopFlag, self._on_flag)
        listen(link, topics.summary, Summary, self._on_summary)
        listen(link, topics.event, Event, self._on_event)
        link.on(topics.beacon_state("+"), self._on_state, subscribe=False)

    def run(self) -> Reply:
        """The controller's reply; or else our own account, with `ok` false."""
        with self._session as session:
            if not session.link.ready.is_set():
                lease_s = self._settings.control.lease_slots * self._settings.real_slot_s
                detail = (
                    f"{session.no_broker}. NOTHING WAS SENT. Beacons that have lost the broker too "
                    f"fall to their failsafe within {duration(lease_s)}"
                )
                return Reply(ok=False, detail=detail + self._hold_locally())
            # In this order, a controller that is just connecting cannot miss both.
            session.link.publish(session.topics.stop, StopFlag(stopped=True).encode(), retain=True)
            session.send(Request(action="stop"))
            # Its event comes after its setpoints.
            reaction_s = _REACTION_S + self._beacon_count / _BEACONS_PER_S
            reacted = wait_until(lambda: self._reacted, reaction_s * self._online)
            ids = () if reacted else self._command_beacons()
            alone = not (self._online or reacted)
            wait_until(
                lambda: session.reply or (alone and ids and self._at_zero.issuperset(ids)),
                session.timeout_s + max(self._beacon_count, len(ids)) / _BEACONS_PER_S,
            )
            if session.reply is not None:
                return session.reply
            ids = ids or self._command_beacons()
        detail = "no controller answered. The broker holds the stop for beacons and controllers"
        if not self._flagged:
            detail = "no controller answered, and the broker's ACL refuses a stop from this login"
        return Reply(
            ok=False,
            detail=detail + self._hold_locally(),
            confirmed=[name for name in ids if name in self._at_zero],
            unconfirmed=[name for name in ids if name not in self._at_zero],
        )

    def _command_beacons(self) -> tuple[str, ...]:
        from pb_controller.files.node_tables import read_beacons

        link, topics = self._session.link, self._session.topics
        link.resubscribe(add=[topics.beacon_state("+")])
        # Again, now that we listen: beacons answer the flag too.
        link.publish(topics.stop, StopFlag(stopped=True).encode(), retain=True)
        try:
            ids = read_beacons(self._settings.beacons, self._settings).ids
        except InputError:
            ids = self._beacons_on_broker()
        # The controller may have commanded one slot more than it has summed up.
        off = Setpoint(slot=self._slot + 1, power_w=0.0, valid_s=_LONGEST_LEASE_S, stop=True)
        for name in ids:
            link.publish(topics.setpoint(name), off.encode())
        return ids

    def _beacons_on_broker(self) -> tuple[str, ...]:
        found: list[str] = []
        for pattern in (self._session.topics.beacon_status, self._session.topics.beacon_info):
            self._session.link.on(pattern("+"), lambda topic, *_: found.append(node_id(topic)))
        time.sleep(_REACTION_S)
        return tuple(sorted(set(found)))

    def _hold_locally(self) -> str:
        state_dir = self._settings.state_dir
        with suppress(OSError, ValueError):
            if state_dir.is_dir():
                save_holds(state_dir, load_holds(state_dir).model_copy(update={"stopped": True}))
                return f". The stop is saved in {state_dir} for the controller"
        return ""

    def _on_status(self, status: Status, _retained: bool) -> None:
        self._online = status.state == "online"

    def _on_flag(self, flag: StopFlag, _retained: bool) -> None:
        self._flagged = flag.stopped

    def _on_summary(self, summary: Summary, _retained: bool) -> None:
        self._slot, self._beacon_count = summary.slot, summary.beacons

    def _on_event(self, event: Event, retained: bool) -> None:
        self._reacted |= event.kind == "stopped" and not retained

    def _on_state(self, topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            if not retained:
                radiates = BeaconState.decode(payload).power_w > 0
                (self._at_zero.discard if radiates else self._at_zero.add)(node_id(topic))
