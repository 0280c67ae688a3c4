"""A process that hosts emulated beacons: it honours leases, acknowledges them, and radiates."""

import math
import secrets
import time
from contextlib import suppress
from functools import partial

import numpy as np
import structlog

from pb_controller.model.arrays import Ints
from pb_controller.process.mailbox import Mailbox
from pb_emulator.nodes.air import Radiation, air_topic
from pb_emulator.nodes.ledger import BeaconLedger
from pb_emulator.world.beacons import BeaconWorld
from pb_emulator.world.scenario import Truth
from pb_proto.lease import Answer, Lease
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import OFFLINE, ONLINE, BadMessage, Setpoint, StopFlag
from pb_proto.mqtt.topics import Topics, node_id

# A connection has one last will. More beacons than this share a connection and go without.
MAX_CONNECTIONS = 32
_AIR_S_PER_BEACON = 3e-5  # ten times what a message about the air takes to make and read
_LEAST_AIR_PAUSE_S = 0.002
_CLOSING_S = 3.0  # for all connections together

log = structlog.get_logger()


class BeaconHost:
    def __init__(self, truth: Truth, rows: Ints) -> None:
        settings = truth.site.settings
        self._site = truth.site
        self._rows = rows
        self._world = BeaconWorld(truth)
        self._mailbox = Mailbox()
        self._topics = Topics(settings.name)
        self._slot_s = settings.real_slot_s
        self._air_topic = air_topic(settings.name, secrets.token_hex(4))
        self._ids = [truth.site.beacons.ids[row] for row in rows]
        failsafe_w = truth.site.beacons.failsafe_w[rows].tolist()
        self._leases = dict(zip(self._ids, map(Lease, failsafe_w), strict=True))
        self._link_of: dict[str, Link] = {}
        own_links = len(rows) <= MAX_CONNECTIONS
        for names in [[name] for name in self._ids] if own_links else [self._ids]:
            will = (self._topics.beacon_status(names[0]), OFFLINE) if own_links else None
            link = Link(settings.mqtt, "beacon", will, self._slot_s / 4)
            link.on(self._topics.setpoint(names[0] if own_links else "+"), self._on_setpoint)
            link.on(self._topics.stop, partial(self._on_stop_flag, names))
            link.on_ready.append(partial(self._publish_status, link, names, ONLINE))
            self._link_of |= dict.fromkeys(names, link)
        self._ledger = BeaconLedger(truth, self._world, self._link_of, self._mailbox.post)
        self._slot = 0
        self._changed = False
        self._next_expiry = math.inf

    def run(self) -> None:
        links = set(self._link_of.values())
        for link in links:
            link.start()
        # The air is told after a change and is repeated. Both take longer with more beacons.
        fleet_s = len(self._ids) * _AIR_S_PER_BEACON
        pause_s = max(fleet_s, _LEAST_AIR_PAUSE_S)
        repeat_s = min(self._slot_s / 2, 1.0 + 3 * fleet_s)
        valid_s = min(2 * self._slot_s, 3.0) + 0.5 + 7 * fleet_s  # outlasts a missed repeat
        aired_at = time.monotonic()
        while not self._mailbox.quitting:
            self._mailbox.wait(aired_at + pause_s)
            self._mailbox.wait(min(aired_at + repeat_s, self._next_expiry), lambda: self._changed)
            now = time.monotonic()
            if now >= self._next_expiry:
                self._end_leases(now)
            self._world.travel((now - aired_at) * self._site.settings.speed)
            self._radiate(valid_s)
            aired_at = now
            self._changed = False
        self._radiate(valid_s=0.0)
        for name, link in self._link_of.items():
            self._publish_status(link, [name], OFFLINE)
        give_up_at = time.monotonic() + _CLOSING_S
        for link in links:
            link.close(max(give_up_at - time.monotonic(), 0.02))

    def _on_setpoint(self, topic: str, payload: bytes, retained: bool) -> None:
        name = node_id(topic)
        if retained or name not in self._leases:
            return
        try:
            self._mailbox.post(
                partial(self._obey, name, Setpoint.decode(payload), time.monotonic())
            )
        except BadMessage as error:
            log.warning("setpoint ignored", id=name, cause=str(error))

    def _obey(self, name: str, setpoint: Setpoint, received_at: float) -> None:
        lease = self._leases[name]
        row = self._site.beacons.row_of[name]
        answer = lease.renew(setpoint, received_at)
        if answer is not Answer.TAKEN:
            log.warning("setpoint ignored", id=name, cause=answer.value)
            if answer is Answer.OUTRANKED:
                self._apply(name)
            return
        if setpoint.slot != self._slot:
            self._slot = setpoint.slot
            self._world.enter(setpoint.slot)
        self._next_expiry = min(self._next_expiry, lease.ends_at)
        if setpoint.x is not None and setpoint.y is not None:
            height_m = self._world.position_m[row, 2] if setpoint.z is None else setpoint.z
            self._world.target_m[row] = setpoint.x, setpoint.y, height_m
        level_w = self._apply(name)
        self._ledger.applied(name, setpoint, level_w)

    def _on_stop_flag(self, names: list[str], _topic: str, payload: bytes, _retained: bool) -> None:
        """An operator's stop needs no controller. Only a setpoint lifts it."""
        with suppress(BadMessage):
            if StopFlag.decode(payload).stopped:
                self._mailbox.post(partial(self._stop, names))

    def _stop(self, names: list[str]) -> None:
        for name in names:
            self._leases[name].stop()
            self._halt(name)

    def _end_leases(self, now: float) -> None:
        for name, lease in self._leases.items():
            if lease.expire(now):
                log.info("lease ended", id=name, power_w=lease.power_w)
                self._halt(name)
        self._next_expiry = min(lease.ends_at for lease in self._leases.values())

    def _halt(self, name: str) -> None:
        """Without a lease, a mobile beacon stays where it is."""
        row = self._site.beacons.row_of[name]
        self._world.target_m[row] = self._world.position_m[row]
        self._apply(name)

    def _apply(self, name: str) -> float:
        """Radiate what the lease says, and publish that. Returns the level."""
        world = self._world
        lease = self._leases[name]
        row = self._site.beacons.row_of[name]
        world.apply(row, lease.power_w, 1.0 if lease.duty is None else lease.duty)
        self._changed = True
        level_w = world.own_level_w(row)
        if world.alive[row]:
            state = lease.state(level_w)
            if self._site.beacons.mobile[row]:
                position_m = dict(zip("xyz", world.position_m[row].tolist(), strict=True))
                state = state.model_copy(update=position_m)
            self._link_of[name].publish(self._topics.beacon_state(name), state.encode())
        return level_w

    def _radiate(self, valid_s: float) -> None:
        radiated = self._world.radiated()
        rows = self._rows
        position_m = self._world.position_m[rows].tolist() if self._site.moving else None
        message = Radiation(
            ids=self._ids,
            level_w=np.round(radiated.level_w[rows], 9).tolist(),
            duty=radiated.duty[rows].tolist(),
            position_m=position_m and [tuple(point) for point in position_m],
            valid_s=valid_s,
        )
        self._link_of[self._ids[0]].publish(self._air_topic, message.encode())

    def _publish_status(self, link: Link, names: list[str], status: bytes) -> None:
        for name in names:
            link.publish(self._topics.beacon_status(name), status, retain=True)
