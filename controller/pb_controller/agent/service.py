"""The agent's process: it takes part in the protocol for each of its beacons, as firmware would."""

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import structlog

from pb_controller.agent.equipment import by_transmitter, make_driver, make_schedule, refusals
from pb_controller.agent.schedule import Port
from pb_controller.agent.tags import TagCounts
from pb_controller.agent.transmitter import Transmitter
from pb_controller.model.site import Site
from pb_controller.process.mailbox import Mailbox
from pb_controller.process.systemd import Supervisor
from pb_proto.errors import InputError, RunError
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import (
    OFFLINE,
    ONLINE,
    BadMessage,
    BeaconState,
    Packet,
    Setpoint,
    StopFlag,
)
from pb_proto.mqtt.topics import Topics

# Each beacon has a connection, for its last will. paho opens three files for each, of 1,024.
MAX_BEACONS = 200
_STUCK_S = 25.0  # a round of a transmitter's loop is at most a handful of time-outs
_CLOSING_S = 6.0  # within the unit's TimeoutStopSec
_MAX_COUNT = 1_000_000  # what a `packet` may hold

log = structlog.get_logger()


class Agent:
    def __init__(self, site: Site, rows: Sequence[int]) -> None:
        if len(rows) > MAX_BEACONS:
            raise InputError(f"one agent drives at most {MAX_BEACONS} beacons; choose with --id")
        if causes := list(refusals(site, rows)):
            raise InputError("\n".join(causes))
        settings = site.settings
        self._topics = Topics(settings.name)
        self._tick_s = min(settings.real_slot_s / 4, 1.0)
        self._tags = TagCounts(site)
        self._links: dict[str, Link] = {}
        for row in rows:
            name = site.beacons.ids[row]
            will = (self._topics.beacon_status(name), OFFLINE)
            self._links[name] = Link(settings.mqtt, f"agent-{row}", will, self._tick_s)
        self.transmitters = [self._transmitter(site, its) for its in by_transmitter(site, rows)]

    def start(self) -> None:
        for link in self._links.values():
            link.start()
        for transmitter in self.transmitters:
            transmitter.start()

    def run(self) -> None:
        """Until SIGTERM or Ctrl-C."""
        mailbox = Mailbox()
        supervisor = Supervisor()
        self.start()
        supervisor.notify("READY=1")
        try:
            while not mailbox.quitting:
                mailbox.wait(time.monotonic() + min(self._tick_s, supervisor.feed_every_s))
                self.publish_packets()
                supervisor.status(self._status_line())
                # Only a restart frees a driver that hangs.
                if all(time.monotonic() - each.alive_at < _STUCK_S for each in self.transmitters):
                    supervisor.feed()
        finally:
            supervisor.notify("STOPPING=1")
            unconfirmed = self.close()
        if unconfirmed:
            raise RunError(f"not known to be switched off: {', '.join(unconfirmed)}")

    def close(self) -> list[str]:
        """Switch everything off. Returns the beacons whose equipment did not confirm that."""
        give_up_at = time.monotonic() + _CLOSING_S
        for transmitter in self.transmitters:
            transmitter.close()
        unconfirmed = [
            port.id
            for transmitter in self.transmitters
            if not transmitter.join(max(give_up_at - time.monotonic(), 0.0))
            for port in transmitter.ports
        ]
        give_up_at = time.monotonic() + _CLOSING_S / 3
        for name, link in self._links.items():
            self.status(name, online=False)
            link.close(max(give_up_at - time.monotonic(), 0.02))
        return unconfirmed

    def state(self, beacon_id: str, state: BeaconState) -> None:
        self._links[beacon_id].publish(self._topics.beacon_state(beacon_id), state.encode())

    def status(self, beacon_id: str, online: bool) -> None:
        topic = self._topics.beacon_status(beacon_id)
        self._links[beacon_id].publish(topic, ONLINE if online else OFFLINE, retain=True)

    def publish_packets(self) -> None:
        link = next(iter(self._links.values()))
        for device_id, count in self._tags.take().items():
            packet = Packet(count=min(count, _MAX_COUNT))
            link.publish(self._topics.packet(device_id), packet.encode())

    def _transmitter(self, site: Site, rows: list[int]) -> Transmitter:
        first_link = self._links[site.beacons.ids[rows[0]]]
        driver = partial(make_driver, site, rows, first_link, self._tags.add)
        transmitter = Transmitter(make_schedule(site, rows), driver, self)
        for port in transmitter.ports:
            link = self._links[port.id]
            link.on(self._topics.setpoint(port.id), partial(_on_setpoint, transmitter, port))
            link.on(self._topics.stop, partial(_on_stop_flag, transmitter, port))
            link.on_ready.append(partial(self._announce, transmitter, port))
        return transmitter

    def _announce(self, transmitter: Transmitter, port: Port) -> None:
        """After each connection, since the will or a broker's restart has replaced the status."""
        online = transmitter.online
        self.status(port.id, online)
        if transmitter.online != online:  # its thread published in between
            self.status(port.id, transmitter.online)

    def _status_line(self) -> str:
        for link in self._links.values():
            if link.problem:
                return f"waiting for the broker: {link.problem}"
        for transmitter in self.transmitters:
            if transmitter.problem:
                return f"{transmitter.ports[0].id}: {transmitter.problem}"
        return f"driving {len(self._links)} beacons"


def _on_setpoint(
    transmitter: Transmitter, port: Port, _topic: str, payload: bytes, retained: bool
) -> None:
    if not retained:
        try:
            transmitter.obey(port, Setpoint.decode(payload))
        except BadMessage as error:
            log.warning("setpoint ignored", id=port.id, cause=str(error))


def _on_stop_flag(
    transmitter: Transmitter, port: Port, _topic: str, payload: bytes, _retained: bool
) -> None:
    with suppress(BadMessage):
        if StopFlag.decode(payload).stopped:
            transmitter.stop(port)
