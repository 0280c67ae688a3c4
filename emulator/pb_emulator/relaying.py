"""A simulation's reports, sent by way of the beacons and merged just as the daemon merges them."""

from dataclasses import dataclass, field

import numpy as np

from pb_controller.core.inputs import Reports
from pb_controller.core.state import State
from pb_controller.ledger.authenticity import Authenticator
from pb_controller.ledger.merge import Merger
from pb_controller.model.site import Site
from pb_emulator.world.beacons import BeaconWorld
from pb_emulator.world.reporting import as_entries
from pb_emulator.world.scenario import Truth, UplinkTruth
from pb_emulator.world.witness import Witnesses
from pb_proto.mqtt.messages import Event, HeardReport


@dataclass(frozen=True, eq=False)
class Delivery:
    reports: Reports
    refused: int = 0
    events: list[Event] = field(default_factory=list)


class Relaying:
    def __init__(self, truth: Truth, uplink: UplinkTruth, state: State, keys: dict[str, str]):
        self._witnesses = Witnesses(truth, uplink)
        self._authenticator = Authenticator(truth.site, keys, state)
        self._merger = Merger(truth.site, self._authenticator)

    def deliver(
        self, site: Site, state: State, slot: int, made: Reports, beacons: BeaconWorld
    ) -> Delivery:
        sent = [HeardReport(**entry) for entry in as_entries(site, made, self._authenticator.keys)]
        listening = np.flatnonzero(beacons.alive).tolist()
        messages = self._witnesses.relay(slot, sent, listening, beacons.position_m)
        merged = self._merger.merge(site, messages, state.fleet.down)
        kept = [one for one in merged.reports if not self._authenticator.refusal(one.id, one, slot)]
        table = np.array(
            [(r.energy_j, r.seq, r.slot, r.active, 0.0, r.x, r.y, r.z) for r in kept], dtype=float
        ).reshape(-1, 8)
        rows = np.array([site.devices.row_of[report.id] for report in kept], dtype=np.int64)
        energy_j, seq, stated_slot, active, age_slots = table[:, :5].T
        reports = Reports(rows, energy_j, seq, stated_slot, active, age_slots, table[:, 5:])
        return Delivery(
            reports, len(merged.refusals) + len(merged.reports) - len(kept), merged.events
        )
