"""The controller's core and the emulated world, joined directly: no broker, and no waiting."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pb_controller.core.inputs import Inputs
from pb_controller.core.policies.base import Policy
from pb_controller.core.slot import Outcome, run_slot
from pb_controller.core.state import initial_state
from pb_controller.files.keys import read_secrets
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_emulator.relaying import Delivery, Relaying
from pb_emulator.world.beacons import BeaconWorld
from pb_emulator.world.devices import DeviceWorld
from pb_emulator.world.reporting import Reporter
from pb_emulator.world.scenario import Truth
from pb_proto.mqtt.messages import Event

SLOTS, WARM_UP_SLOTS = 720, 100


@dataclass(frozen=True, eq=False)
class Step:
    """One slot: what the controller decided, and what really came of it."""

    slot: int
    outcome: Outcome
    power_w: float
    energy_j: Floats  # at the slot's end
    in_outage: Flags
    refused: int = 0  # relayed reports that never reached the core
    namings: Sequence[Event] = ()  # of beacons, for what they relayed


@dataclass
class Result:
    """Means over the slots after the warm-up; report counts and events cover every slot."""

    mean_power_w: float = 0.0
    outages: int = 0
    device_slots: int = 0
    reports: int = 0
    reports_rejected: int = 0
    events: list[Event] = field(default_factory=list)

    @property
    def outage(self) -> float:
        return self.outages / self.device_slots


def steps(site: Site, truth: Truth, slots: int, policy: Policy | None = None) -> Iterator[Step]:
    """`site` is what the controller believes."""
    devices, beacons = DeviceWorld(truth, np.arange(len(site.devices))), BeaconWorld(truth)
    reporter, state = Reporter(devices), initial_state(site)
    acknowledged_w = np.full(len(site.beacons), np.nan)
    uplink, keys = truth.scenario.uplink, site.settings.ledger.keys
    relaying = uplink and Relaying(truth, uplink, state, read_secrets(keys, "devices"))
    for slot in range(1, slots + 1):
        made = reporter.arrivals(slot)
        came = relaying.deliver(site, state, slot, made, beacons) if relaying else Delivery(made)
        inputs = Inputs.plain(
            site,
            slot,
            came.reports,
            acknowledged_w=acknowledged_w,
            beacon_position_m=np.where(beacons.alive[:, None], beacons.position_m, np.nan),
        )
        outcome = run_slot(site, state, inputs, policy=policy)
        site, state = outcome.site, outcome.state
        beacons.enter(slot)
        beacons.apply(slice(None), outcome.setpoints.level_w, outcome.setpoints.duty)
        acknowledged_w = np.where(beacons.alive, beacons.level_w(), np.nan)
        if site.moving:
            beacons.target_m = state.fleet.target_m
            beacons.travel(site.settings.control.slot_s)
        radiated = beacons.radiated()
        devices.live(slot, radiated.phases(), beacons.position_m)
        power_w = float(radiated.mean_w.sum())
        yield Step(
            slot, outcome, power_w, devices.energy_j, devices.in_outage, came.refused, came.events
        )


def tally(run: Iterable[Step], warm_up_slots: int = WARM_UP_SLOTS) -> Result:
    result, powers_w = Result(), []
    for step in run:
        result.reports += len(step.outcome.seen.verdict) + step.refused
        result.reports_rejected += int(np.count_nonzero(step.outcome.seen.verdict)) + step.refused
        events = [*step.namings, *step.outcome.events]
        result.events += [event.model_copy(update={"slot": step.slot}) for event in events]
        if step.slot > warm_up_slots:
            powers_w.append(step.power_w)
            result.outages += int(step.in_outage.sum())
            result.device_slots += len(step.in_outage)
    result.mean_power_w = float(np.mean(powers_w))
    return result


def simulate(
    site: Site, truth: Truth, slots: int = SLOTS, warm_up_slots: int = WARM_UP_SLOTS
) -> Result:
    return tally(steps(site, truth, slots), warm_up_slots)
