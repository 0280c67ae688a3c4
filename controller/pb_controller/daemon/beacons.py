"""What beacons say: their status, and the state that answers each setpoint."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pb_controller.daemon.flood import FloodGate
from pb_controller.daemon.outbox import Outbox
from pb_controller.model.site import Site
from pb_proto.mqtt.messages import BadMessage, BeaconState, Event, Status
from pb_proto.mqtt.topics import Topics

_NOWHERE_M = (math.nan, math.nan, math.nan)


class BeaconReports:
    def __init__(
        self,
        site: Site,
        out: Outbox,
        tell: Callable[[Event], None],
        on_state: Callable[[str, BeaconState], None],
    ) -> None:
        """`on_state` gets every live state, also from beacons that the site no longer has."""
        self._site = site
        self._tell = tell
        self._pass_on = on_state
        self._status: dict[str, str] = {}
        self._acknowledged_w: dict[str, float] = {}
        self._position_m: dict[str, tuple[float, float, float]] = {}
        self._commanded: tuple[str, int] | None = None  # the run and the slot
        self.at_zero: set[str] = set()  # beacons whose newest state says so
        topics = Topics(site.settings.name)
        self._gates = [
            FloodGate(out, topics.beacon_state, self._on_state, tell),
            FloodGate(out, topics.beacon_status, self._on_status, tell),
        ]
        # Retained statuses come before the first slot; from strangers they would be a flood.
        self.open_slot(site)

    def open_slot(self, site: Site) -> None:
        if site.beacons.ids != self._site.beacons.ids:
            for name in set(self._site.beacons.ids).difference(site.beacons.ids):
                self._status.pop(name, None)
                self.at_zero.discard(name)
        self._site = site
        for gate in self._gates:
            gate.open_slot(site.beacons.row_of, site.settings.real_slot_s)

    def commanded(self, run: str, slot: int) -> None:
        """From now on, only answers to this slot's setpoints say what power aired."""
        self._commanded = (run, slot)
        self._acknowledged_w = {}

    def take(self) -> dict[str, Any]:
        """What the beacons have said, as fields of the core's `Inputs`."""
        ids = self._site.beacons.ids
        status = np.array([self._status.get(name, "") for name in ids])
        said = {
            "acknowledged_w": np.array([self._acknowledged_w.get(name, math.nan) for name in ids]),
            "online": status == "online",
            "offline": status == "offline",
            "beacon_position_m": np.array([self._position_m.get(name, _NOWHERE_M) for name in ids]),
        }
        self._position_m = {}
        return said

    def _on_state(self, name: str, payload: bytes, retained: bool) -> None:
        if retained:
            return
        row = self._site.beacons.row_of.get(name)
        try:
            state = BeaconState.decode(payload)
        except BadMessage as error:
            if row is not None:
                self._tell(Event(kind="beacon_unreadable", id=name, reason=f"state: {error}"))
            return
        if row is not None:
            self._remember(name, row, state)
        self._pass_on(name, state)

    def _remember(self, name: str, row: int, state: BeaconState) -> None:
        if state.power_w:
            self.at_zero.discard(name)
        else:
            self.at_zero.add(name)
        if state.x is not None and state.y is not None:
            height_m = self._site.beacons.position_m[row, 2] if state.z is None else state.z
            self._position_m[name] = (state.x, state.y, height_m)
        if state.failsafe:
            return
        # It is plainly alive, whatever last will an old connection of its left behind.
        self._status[name] = "online"
        run, slot = self._commanded or (None, None)
        if state.run in (None, run) and state.slot in (None, slot):
            # Later setpoints of a slot only ever cut its power, and `Airtime` accounts for that.
            self._acknowledged_w[name] = max(state.power_w, self._acknowledged_w.get(name, 0.0))

    def _on_status(self, name: str, payload: bytes, _retained: bool) -> None:
        if name not in self._site.beacons.row_of:
            return
        try:
            self._status[name] = Status.decode(payload).state if payload else ""
        except BadMessage as error:
            self._tell(Event(kind="beacon_unreadable", id=name, reason=f"status: {error}"))
