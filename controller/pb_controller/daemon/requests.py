"""An operator's requests: stop, resume, override, release and describe. Each gets a reply."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pb_controller.daemon.beacons import BeaconReports
from pb_controller.daemon.events import Events
from pb_controller.daemon.interface import Describe, Described, HoldsSaved, SaveHolds
from pb_controller.daemon.outbox import Outbox
from pb_controller.daemon.stop import StopKeeper, read_request
from pb_controller.model.arrays import Floats
from pb_controller.safety.guard import Guard
from pb_controller.safety.holds import Override
from pb_controller.safety.limits import Limits
from pb_proto.mqtt.messages import BadMessage, Event, Reply, Request
from pb_proto.mqtt.topics import Topics

# How long beacons get to confirm a stop: this, and more for the time that a large fleet takes.
CONFIRMATION_S = 2.0
_CONFIRMATIONS_PER_S = 5000
# Each request may cost a write to disk, or a setpoint to every beacon. Further ones are dropped,
# except a stop of a site that is running.
MAX_REQUESTS_PER_S = 50
_MAX_NOTES = 200  # in one slot's journal record
STOPPED_DETAIL = "all beacons were sent to zero, and stay there until `pbctl resume`"


@dataclass
class _Pending:
    """A reply that waits for the holds to be saved and, for a stop, for the beacons."""

    request: Request
    detail: str
    give_up_at: float


class Requests:
    def __init__(
        self, out: Outbox, guard: Guard, stop: StopKeeper, beacons: BeaconReports, events: Events
    ) -> None:
        self._out = out
        self._guard = guard
        self._stop = stop
        self._holds = stop.holds
        self._beacons = beacons
        self._events = events
        self._topics = Topics(guard.site.settings.name)
        self._recent: deque[float] = deque(maxlen=MAX_REQUESTS_PER_S)  # when they came
        self._pending: list[_Pending] = []
        self._notes: deque[dict[str, Any]] = deque(maxlen=_MAX_NOTES)
        out.on(self._topics.request, self._on_request)

    def note(self, **what: Any) -> None:
        """For the journal's record of this slot."""
        self._notes.append(what)

    def take_notes(self) -> list[dict[str, Any]]:
        notes = list(self._notes)
        self._notes.clear()
        return notes

    def fixed_w(self, slot_began_at: float) -> Floats:
        """Each beacon's override in that slot, or NaN. It ends those whose time is up."""
        beacons = self._guard.site.beacons
        if ended := self._holds.expire(beacons, slot_began_at):
            self._save_overrides()
        for name in ended:
            self._events.tell(Event(kind="override_ended", id=name, reason="its time is up"))
        return self._holds.fixed_w(beacons, slot_began_at)

    @property
    def wake_at(self) -> float:
        return min((pending.give_up_at for pending in self._pending), default=math.inf)

    def described(self, answer: Described) -> None:
        self._reply(answer.request, answer.known, "refreshed" if answer.known else "no such node")

    def saved(self, answer: HoldsSaved) -> None:
        if answer.failure is not None:
            warning = f"; but that could not be saved, and a restart may undo it ({answer.failure})"
            self._out.log("error", "the holds could not be saved", cause=answer.failure)
            for pending in self._pending:
                pending.detail = pending.detail.removesuffix(warning) + warning
        self.answer()

    def answer(self) -> None:
        """Send the replies that have nothing left to wait for."""
        if not self._pending:
            return
        ids = self._guard.site.beacons.ids
        at_zero = self._beacons.at_zero
        saved = self._out.unsaved_holds == 0
        for pending in list(self._pending):
            is_stop = pending.request.action == "stop"
            complete = saved and (not is_stop or len(at_zero) >= len(ids))
            if complete or self._out.now >= pending.give_up_at:
                self._pending.remove(pending)
                lists = {}
                if is_stop:
                    lists["confirmed"] = [name for name in ids if name in at_zero]
                    lists["unconfirmed"] = [name for name in ids if name not in at_zero]
                self._reply(pending.request, True, pending.detail, **lists)

    def _on_request(self, _topic: str, payload: bytes, retained: bool) -> None:
        if retained or not payload:  # a retained request is of unknown age
            return
        now = self._out.now
        flooded = len(self._recent) == MAX_REQUESTS_PER_S and now - self._recent[0] < 1
        if not flooded:
            self._recent.append(now)
        request = None
        try:
            request = read_request(payload)
            if not flooded or (request.action == "stop" and not self._holds.stopped):
                self._carry_out(request)
        except BadMessage as error:
            if not flooded:
                self._reply(request, False, str(error))

    def _carry_out(self, request: Request) -> None:
        if request.action == "describe":
            self._out.do(Describe(request))
            return
        if request.action == "stop":
            self._stop.stop("a stop was requested")  # `Control` announces and notes every stop
            detail = STOPPED_DETAIL
        else:
            actions: dict[str, tuple[Callable[[Request], str], str]] = {
                "resume": (self._resume, "resumed"),
                "override": (self._override, "override_started"),
                "release": (self._release, "override_ended"),
            }
            action, kind = actions[request.action]
            detail = action(request)
            self.note(**request.model_dump(exclude_none=True, exclude={"v"}), at=self._out.now)
            self._events.announce(Event(kind=kind, id=request.id, reason=detail))
        wait_s = CONFIRMATION_S + len(self._guard.site.beacons) / _CONFIRMATIONS_PER_S
        self._pending.append(_Pending(request, detail, self._out.now + wait_s))

    def _resume(self, _: Request) -> str:
        was_stopped = self._holds.stopped
        self._stop.resume()
        return "control resumes with the next slot" if was_stopped else "the site was not stopped"

    def _override(self, request: Request) -> str:
        site = self._guard.site
        name = self._beacon(request)
        if request.power_w is None or request.duration_s is None:
            raise BadMessage("an override needs power_w and duration_s")
        row = site.beacons.row_of[name]
        if request.power_w > site.beacons.max_power_w[row]:
            raise BadMessage(f"{name} has max_power_w = {site.beacons.max_power_w[row]:g}")
        now = self._out.now
        asked_w = self._holds.fixed_w(site.beacons, float(np.nextafter(now, np.inf)))
        asked_w[row] = request.power_w
        limits = Limits.of(site, self._guard.presence.vacant(now))
        power_w = float(limits.granted_w(asked_w)[row])
        slots = math.ceil(request.duration_s / site.settings.real_slot_s)
        ends_at = now + slots * site.settings.real_slot_s
        self._holds.overrides[name] = Override(power_w, now, ends_at)
        self._save_overrides()

        detail = f"{name} is held at {power_w:.4g} W"
        if power_w < request.power_w:
            detail += ", the most that the site's limits allow,"
        detail += f" for the next {slots} slots" if slots > 1 else " for the next slot"
        if self._holds.stopped:
            detail += "; but the site is stopped, and that comes first"
        return detail

    def _release(self, request: Request) -> str:
        name = self._beacon(request)
        if self._holds.overrides.pop(name, None) is None:
            raise BadMessage(f"{name} is not overridden")
        self._save_overrides()
        return f"{name} is under control again from the next slot"

    def _beacon(self, request: Request) -> str:
        if request.id is None or request.id not in self._guard.site.beacons.row_of:
            raise BadMessage(f"the site has no beacon {request.id!r}")
        return request.id

    def _save_overrides(self) -> None:
        self._out.save_holds(SaveHolds(stopped=None, overrides=dict(self._holds.overrides)))

    def _reply(self, request: Request | None, ok: bool, detail: str, **more: list[str]) -> None:
        token = request and request.token
        reply = Reply.parse({"token": token, "ok": ok, "detail": detail, **more})
        self._out.publish(self._topics.reply, reply.encode(), monitoring=True)
