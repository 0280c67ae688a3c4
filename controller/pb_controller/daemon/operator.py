"""An operator's requests: stop, resume, override and release. Each gets a reply and is recorded."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np

from pb_controller.daemon.beacons import BeaconDesk
from pb_controller.daemon.events import Events
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.process.mailbox import Mailbox
from pb_controller.safety.limits import Limits
from pb_controller.store.holds import Holds, Override, load_holds, save_holds
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import BadMessage, Event, Reply, Request, StopFlag
from pb_proto.mqtt.topics import Topics

CONFIRMATION_S = 2.0
_MAX_BACKLOG, _MAX_NOTES = 50, 200


class Controlled(Protocol):
    site: Site
    slot: int
    link: Link
    events: Events
    beacons: BeaconDesk

    def silence(self) -> None:
        """Send every beacon to zero now."""

    def describe(self, node_id: str) -> bool:
        """Refresh a node's retained topic; False if there is no such node."""


class Operator:
    def __init__(self, controlled: Controlled, mailbox: Mailbox) -> None:
        self._it, self._mailbox = controlled, mailbox
        settings = controlled.site.settings
        self._topics, self._state_dir = Topics(settings.name), settings.state_dir
        self.stop_coming = False  # set on the network thread, so that a long solve ends early
        self._last_action = ""
        self.notes: list[dict[str, Any]] = []
        self._unconfirmed: list[tuple[Request, float, str]] = []
        try:
            self.holds = load_holds(self._state_dir)
        except (OSError, ValueError):
            self.holds = Holds(stopped=True)
            reason = f"the holds in {self._state_dir} cannot be read; `pbctl resume` ends the stop"
            controlled.events.tell(Event(kind="stopped", reason=reason))
        controlled.link.on(self._topics.request, self._on_request)
        controlled.link.on(self._topics.stop, self._on_stop_flag)
        controlled.link.on_ready.append(self._look_for_local_stop)

    @property
    def awaits_beacons(self) -> bool:
        return bool(self._unconfirmed)

    def fixed_w(self, slot: int) -> Floats:
        """Each beacon's override in `slot`, or NaN."""
        beacons = self._it.site.beacons
        fixed_w = np.full(len(beacons), np.nan)
        for name, override in list(self.holds.overrides.items()):
            if name in beacons.row_of and 0 <= override.last_slot - slot < override.slots:
                fixed_w[beacons.row_of[name]] = override.power_w
            elif override.last_slot - slot != override.slots:  # else it starts with the next slot
                del self.holds.overrides[name]
                self._save()
                self._it.events.tell(Event(kind="override_ended", id=name, reason="its time is up"))
        return fixed_w

    def publish_flag(self) -> None:
        flag = StopFlag(stopped=self.holds.stopped)
        self._it.link.publish(self._topics.stop, flag.encode(), retain=True)

    def answer_stops(self) -> None:
        """Reply to a stop once every beacon has confirmed it, or the time for that is up."""
        ids, at_zero = self._it.site.beacons.ids, self._it.beacons.at_zero
        while self._unconfirmed and (
            len(at_zero) >= len(ids) or time.monotonic() > self._unconfirmed[0][1]
        ):
            request, _, detail = self._unconfirmed.pop(0)
            confirmed = [name for name in ids if name in at_zero]
            unconfirmed = [name for name in ids if name not in at_zero]
            self._reply(request, True, detail, confirmed=confirmed, unconfirmed=unconfirmed)

    def _on_request(self, _topic: str, payload: bytes, retained: bool) -> None:
        if retained or not payload:
            return None
        try:
            request = Request.decode(payload)
        except BadMessage as error:
            return self._reply(None, False, str(error))
        # A flood of requests may cost a stop its reply, but only right after another stop.
        if request.action == "stop" != self._last_action or self._mailbox.backlog < _MAX_BACKLOG:
            self._queue(request)
        return None

    def _on_stop_flag(self, _topic: str, payload: bytes, retained: bool) -> None:
        with suppress(BadMessage):
            if retained and StopFlag.decode(payload).stopped and not self.holds.stopped:
                self._queue(Request(action="stop"))

    def _look_for_local_stop(self) -> None:
        """`pbctl stop` leaves one in the state folder when it cannot reach the broker."""
        with suppress(OSError, ValueError):
            if load_holds(self._state_dir).stopped and not self.holds.stopped:
                self._queue(Request(action="stop"))

    def _queue(self, request: Request) -> None:
        self._last_action = request.action
        if request.action == "stop":
            self.stop_coming = True
        self._mailbox.post(partial(self._carry_out, request))

    def _carry_out(self, request: Request) -> None:
        if request.action == "describe":
            known = self._it.describe(request.id or "")
            return self._reply(request, known, "refreshed" if known else "no such node")
        actions: dict[str, tuple[Callable[[Request], str], str]] = {
            "stop": (self._stop, "stopped"),
            "resume": (self._resume, "resumed"),
            "override": (self._override, "override_started"),
            "release": (self._release, "override_ended"),
        }
        action, kind = actions[request.action]
        try:
            detail = action(request) + self._save()
        except BadMessage as error:
            return self._reply(request, False, str(error))
        self.publish_flag()
        note = request.model_dump(exclude_none=True, exclude={"v"}) | {"unix_s": time.time()}
        self.notes = [*self.notes[-_MAX_NOTES:], note]
        self._it.events.announce(Event(kind=kind, id=request.id, reason=detail), self._it.slot)
        if request.action != "stop":
            self._reply(request, True, detail)
        elif len(self._unconfirmed) < _MAX_BACKLOG:
            wait_s = CONFIRMATION_S + len(self._it.site.beacons) / 5000
            self._unconfirmed.append((request, time.monotonic() + wait_s, detail))
        return None

    def _stop(self, _: Request) -> str:
        self.holds.stopped, self.stop_coming = True, False
        self._it.beacons.at_zero.clear()
        self._it.silence()
        return "all beacons were sent to zero, and stay there until `pbctl resume`"

    def _resume(self, _: Request) -> str:
        was_stopped, self.holds.stopped = self.holds.stopped, False
        return "control resumes with the next slot" if was_stopped else "the site was not stopped"

    def _override(self, request: Request) -> str:
        site, name = self._it.site, self._beacon(request)
        if request.power_w is None or request.duration_s is None:
            raise BadMessage("an override needs power_w and duration_s")
        row, fixed_w = site.beacons.row_of[name], self.fixed_w(self._it.slot + 1)
        if request.power_w > site.beacons.max_power_w[row]:
            raise BadMessage(f"{name} has max_power_w = {site.beacons.max_power_w[row]:g}")
        fixed_w[row] = request.power_w
        power_w = float(Limits.of(site).granted_w(fixed_w)[row])
        slots = math.ceil(request.duration_s / site.settings.real_slot_s)
        self.holds.overrides[name] = Override(
            power_w=power_w, last_slot=self._it.slot + slots, slots=slots
        )
        held_back = ", the most that the site's limits allow," * (power_w < request.power_w)
        in_stop = "; but the site is stopped, and that comes first" * self.holds.stopped
        span = f"{slots} slots" if slots > 1 else "slot"
        return f"{name} is held at {power_w:.4g} W{held_back} for the next {span}{in_stop}"

    def _release(self, request: Request) -> str:
        if self.holds.overrides.pop(name := self._beacon(request), None) is None:
            raise BadMessage(f"{name} is not overridden")
        return f"{name} is under control again from the next slot"

    def _beacon(self, request: Request) -> str:
        if request.id is None or request.id not in self._it.site.beacons.row_of:
            raise BadMessage(f"the site has no beacon {request.id!r}")
        return request.id

    def _save(self) -> str:
        """Nothing, or a warning to add to the reply."""
        try:
            save_holds(self._state_dir, self.holds)
        except OSError as error:
            return f"; but that could not be saved, and a restart may undo it ({error.strerror})"
        return ""

    def _reply(self, request: Request | None, ok: bool, detail: str, **more: list[str]) -> None:
        reply = Reply.parse(
            {"token": request and request.token, "ok": ok, "detail": detail, **more}
        )
        self._it.link.publish(self._topics.reply, reply.encode())
