"""The emergency stop, from the operator's side. It does not count on any one part being alive.

It tries these routes, in this order:

1. The retained flag: beacons obey it by themselves, and so does a controller that connects later.
2. The request: the controller sends every beacon to zero, saves that, and says who confirmed.
3. If it does not react at once, a stop setpoint straight to each beacon, where the ACL allows.
4. If it never answers, a stop in its state folder, where that is on this machine.
"""

import os
import time
from contextlib import suppress

from pb_controller.files.salvage import salvage_beacon_ids
from pb_controller.model.settings.site import Settings
from pb_controller.monitor.console.session import Session, wait_until
from pb_controller.monitor.console.story import duration
from pb_controller.monitor.listening import listen
from pb_controller.safety.guard import unattended_stop
from pb_controller.store.holds import HoldsFile
from pb_proto.errors import InputError
from pb_proto.mqtt.messages import (
    BadMessage,
    BeaconState,
    Event,
    Reply,
    Request,
    Status,
    StopFlag,
    Summary,
)
from pb_proto.mqtt.topics import node_id

_REACTION_S = 1.0
_BEACONS_PER_S = 2500  # half the rate at which the controller expects confirmations


def emergency_stop(settings: Settings, timeout_s: float) -> Reply:
    """The controller's reply; or else our own account, with `ok` false."""
    try:
        stop = EmergencyStop(settings, timeout_s)
    except InputError as error:  # such as a password file that cannot be read
        return Reply(ok=False, detail=f"{error}. NOTHING WAS SENT{_hold_locally(settings)}")
    return stop.run()


def _hold_locally(settings: Settings) -> str:
    state_dir = settings.state_dir
    if not os.path.isdir(state_dir):  # noqa: PTH112 (Path.is_dir raises where we may not look)
        return ""
    failure = HoldsFile(state_dir, settings.real_slot_s).save(True, None)
    if failure is not None:
        return f". The stop could not be saved in {state_dir}: {failure}"
    return f". The stop is saved in {state_dir}, where a controller finds it at once"


class EmergencyStop:
    def __init__(self, settings: Settings, timeout_s: float) -> None:
        self._settings = settings
        self._session = Session(settings, timeout_s)
        self._online = False
        self._reacted = False
        self._flagged = False
        self._slot = 0
        self._beacon_count = 0
        self._at_zero: set[str] = set()
        link = self._session.link
        topics = self._session.topics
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
                return Reply(ok=False, detail=detail + _hold_locally(self._settings))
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
            detail=detail + _hold_locally(self._settings),
            confirmed=[name for name in ids if name in self._at_zero],
            unconfirmed=[name for name in ids if name not in self._at_zero],
        )

    def _command_beacons(self) -> tuple[str, ...]:
        link = self._session.link
        topics = self._session.topics
        link.resubscribe(add=[topics.beacon_state("+")])
        # Again, now that we listen: beacons answer the flag too.
        link.publish(topics.stop, StopFlag(stopped=True).encode(), retain=True)
        ids = salvage_beacon_ids(self._settings.beacons) or self._beacons_on_broker()
        # The controller may have commanded one slot more than it has summed up.
        off = unattended_stop(self._slot + 1)
        for name in ids:
            link.publish(topics.setpoint(name), off.encode())
        return ids

    def _beacons_on_broker(self) -> tuple[str, ...]:
        found: list[str] = []
        for pattern in (self._session.topics.beacon_status, self._session.topics.beacon_info):
            self._session.link.on(pattern("+"), lambda topic, *_: found.append(node_id(topic)))
        time.sleep(_REACTION_S)
        return tuple(sorted(set(found)))

    def _on_status(self, status: Status, _retained: bool) -> None:
        self._online = status.state == "online"

    def _on_flag(self, flag: StopFlag, _retained: bool) -> None:
        self._flagged = flag.stopped

    def _on_summary(self, summary: Summary, _retained: bool) -> None:
        self._slot = summary.slot
        self._beacon_count = summary.beacons

    def _on_event(self, event: Event, retained: bool) -> None:
        self._reacted |= event.kind == "stopped" and not retained

    def _on_state(self, topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            if not retained:
                radiates = BeaconState.decode(payload).power_w > 0
                (self._at_zero.discard if radiates else self._at_zero.add)(node_id(topic))
