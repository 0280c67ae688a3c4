"""The daemon's side of the beacons' topics: setpoints out, status and state in."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pb_controller.daemon.flood import FloodGate
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import BadMessage, BeaconState, Event, Setpoint, Status
from pb_proto.mqtt.topics import Topics


class BeaconDesk:
    def __init__(self, site: Site, link: Link, run: str, tell: Callable[[Event], None]) -> None:
        self._site, self._link, self._run, self._tell = site, link, run, tell
        self._topics = Topics(site.settings.name)
        self._status: dict[str, str] = {}
        self._acknowledged_w: dict[str, float] = {}
        self._position_m: dict[str, tuple[float, float, float]] = {}
        self._commanded_slot: int | None = None
        self.at_zero: set[str] = set()  # beacons whose newest state says so
        self._gates = [
            FloodGate(link, self._topics.beacon_state, self._on_state, tell),
            FloodGate(link, self._topics.beacon_status, self._on_status, tell),
        ]
        # Retained statuses come before the first slot; from strangers they would be a flood.
        self.open_slot(site)

    def open_slot(self, site: Site) -> None:
        before, self._site = self._site, site
        if site.beacons.ids != before.beacons.ids:
            for name in set(before.beacons.ids).difference(site.beacons.ids):
                self._status.pop(name, None)
                self.at_zero.discard(name)
        for gate in self._gates:
            gate.open_slot(site.beacons.row_of, site.settings.real_slot_s)

    def take(self) -> dict[str, Any]:
        """What the beacons have said, as fields of the core's `Inputs`."""
        acknowledged_w, self._acknowledged_w = self._acknowledged_w, {}
        position_m, self._position_m = self._position_m, {}
        ids = self._site.beacons.ids
        status = np.array([self._status.get(name, "") for name in ids])
        return {
            "acknowledged_w": np.array([acknowledged_w.get(name, math.nan) for name in ids]),
            "online": status == "online",
            "offline": status == "offline",
            "beacon_position_m": np.array([position_m.get(name, (math.nan,) * 3) for name in ids]),
        }

    def command(
        self, site: Site, slot: int, setpoints: Waveform, stop: bool, target_m: Floats | None = None
    ) -> None:
        """Publish a lease to every beacon of `site`."""
        slot_s, beacons = site.settings.real_slot_s, site.beacons
        if slot != self._commanded_slot:
            self._acknowledged_w = {}  # late answers to the last slot are not this one's power
        self._commanded_slot = slot
        lease: dict[str, Any] = {
            "slot": slot,
            "valid_s": site.settings.control.lease_slots * slot_s,
            "run": self._run,
            "stop": stop or None,
        }
        powers = zip(beacons.ids, setpoints.level_w.tolist(), setpoints.duty.tolist(), strict=True)
        for row, (name, level_w, duty) in enumerate(powers):
            more = {"duty": duty, "period_s": slot_s} if duty < 1 else {}
            if target_m is not None and beacons.mobile[row]:
                more |= dict(zip("xyz", target_m[row].tolist(), strict=True))
            setpoint = Setpoint(power_w=level_w, **lease, **more)
            self._link.publish(self._topics.setpoint(name), setpoint.encode())

    def _on_state(self, name: str, payload: bytes, retained: bool) -> None:
        beacons = self._site.beacons
        if retained or name not in beacons.row_of:
            return None
        try:
            state = BeaconState.decode(payload)
        except BadMessage as error:
            return self._tell(Event(kind="beacon_unreadable", id=name, reason=f"state: {error}"))
        (self.at_zero.discard if state.power_w else self.at_zero.add)(name)
        if state.x is not None and state.y is not None:
            height_m = beacons.position_m[beacons.row_of[name], 2] if state.z is None else state.z
            self._position_m[name] = (state.x, state.y, height_m)
        if not state.failsafe and state.slot in (None, self._commanded_slot):
            # A stop later in the slot is acknowledged too; the first answer is the slot's power.
            self._acknowledged_w.setdefault(name, state.power_w)
            # It is plainly alive, whatever will an old connection of its left behind.
            self._status[name] = "online"
        return None

    def _on_status(self, name: str, payload: bytes, _retained: bool) -> None:
        if name not in self._site.beacons.row_of:
            return
        try:
            self._status[name] = Status.decode(payload).state if payload else ""
        except BadMessage as error:
            self._tell(Event(kind="beacon_unreadable", id=name, reason=f"status: {error}"))
