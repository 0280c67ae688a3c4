"""A process that hosts emulated devices on one connection.

Their time starts with the first announced slot. From then on they live one slot per announcement,
or by their own clock while no controller speaks.
"""

import json
import secrets
import time
from collections import deque
from contextlib import suppress

from pb_controller.files.keys import read_secrets
from pb_controller.model.arrays import Ints
from pb_controller.process.mailbox import Mailbox
from pb_emulator.nodes.air import Air, Lived, truth_topic, uplink_topic
from pb_emulator.world.devices import DeviceWorld
from pb_emulator.world.reporting import Reporter, as_entries
from pb_emulator.world.scenario import Truth
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import BadMessage, Packet, SlotStart
from pb_proto.mqtt.topics import Topics

_PATIENCE_SLOTS = 1.5
_LEAST_PATIENCE_S = 0.5
_compact = json.JSONEncoder(separators=(",", ":")).encode


class DeviceHost:
    def __init__(self, truth: Truth, rows: Ints, gateway: str | None, batch_size: int) -> None:
        """With a `gateway` id, reports go out in its batches."""
        self._site = truth.site
        self._batch_size = batch_size
        settings = truth.site.settings
        self._mailbox = Mailbox()
        self._world = DeviceWorld(truth, rows)
        _ = self._world.site.links  # slow on a large site, so not left to the first slot
        self._reporter = Reporter(self._world)
        self._topics = Topics(settings.name)
        self._truth_topic = truth_topic(settings.name, secrets.token_hex(4))
        self._keys = read_secrets(settings.ledger.keys, "devices")
        self._batch_topic = gateway and self._topics.batteries(gateway)
        if truth.scenario.uplink is not None:
            self._batch_topic = uplink_topic(settings.name, secrets.token_hex(4))
        self._link = Link(settings.mqtt, "device", retry_s=settings.real_slot_s / 4)
        self._air = Air(truth.site, self._link)
        self._announced: deque[int] = deque(maxlen=8)
        self._link.on(self._topics.slot, self._on_slot)

    def run(self) -> None:
        slot_s = self._site.settings.real_slot_s
        slot: int | None = None  # the last one announced
        unannounced = 0
        due_at = time.monotonic() + slot_s
        self._link.start()
        while not self._mailbox.quitting:
            self._mailbox.wait(due_at, lambda: bool(self._announced))
            if self._announced:
                due_at = time.monotonic() + max(_PATIENCE_SLOTS * slot_s, _LEAST_PATIENCE_S)
                self._live(slot and slot + unannounced)
                slot = self._announced.popleft()
                unannounced = 0
                self._send(slot, tagged=True)
            elif not self._mailbox.quitting:
                self._live(slot and slot + unannounced)
                unannounced = unannounced + 1
                due_at = time.monotonic() + slot_s
                self._send((slot or 0) + unannounced, tagged=False)
        self._link.close()

    def _on_slot(self, _topic: str, payload: bytes, retained: bool) -> None:
        if not retained:
            with suppress(BadMessage):
                self._announced.append(SlotStart.decode(payload).slot)
                self._mailbox.post()

    def _live(self, slot: int | None) -> None:
        phases = self._air.take()
        world = self._world
        if slot is None:
            return
        world.live(slot, phases, self._air.position_m)
        lived = Lived(
            slot=slot,
            radiated_w=float(sum(share * power_w.sum() for share, power_w in phases)),
            devices=len(world.rows),
            outages=int(world.in_outage.sum()),
            min_energy_j=float(world.energy_j.min()),
        )
        self._link.publish(self._truth_topic, lived.encode())

    def _send(self, slot: int, tagged: bool) -> None:
        self._send_packets(slot)
        self._send_occupancy(slot)
        entries = as_entries(self._site, self._reporter.arrivals(slot), self._keys, tagged)
        if self._batch_topic is None:
            for entry in entries:
                topic = self._topics.battery(entry.pop("id"))
                self._link.publish(topic, _compact(entry).encode())
            return
        by_radio = {"slot": slot} if self._world.truth.scenario.uplink else {}
        for start in range(0, len(entries), self._batch_size):
            batch = {"reports": entries[start : start + self._batch_size], **by_radio}
            self._link.publish(self._batch_topic, _compact(batch).encode())

    def _send_packets(self, slot: int) -> None:
        counts, received_w = self._reporter.packets(slot)
        for row in counts.nonzero()[0]:
            told_w = float(received_w[row]) if received_w[row] >= 0 else None
            packet = Packet(count=int(counts[row]), received_w=told_w)
            self._link.publish(
                self._topics.packet(self._world.site.devices.ids[row]), packet.encode()
            )

    def _send_occupancy(self, slot: int) -> None:
        """The process that hosts the first device also plays the occupancy sensors."""
        truth = self._world.truth
        if truth.occupancy is None or self._world.rows[0] != 0:
            return
        for area, vacant in zip(
            truth.site.settings.exposure.areas, truth.vacant(slot), strict=True
        ):
            if area.sensor is not None:
                self._link.publish(area.sensor, _compact({"occupancy": not vacant}).encode())
