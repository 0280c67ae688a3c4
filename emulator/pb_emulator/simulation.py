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
from pb_controller.model.waveform import Levels, Waveform
from pb_emulator.relaying import Relaying
from pb_emulator.world.beacons import BeaconWorld
from pb_emulator.world.devices import DeviceWorld
from pb_emulator.world.reporting import Reporter
from pb_emulator.world.scenario import Truth
from pb_proto.mqtt.messages import Event

SLOTS = 720
WARM_UP_SLOTS = 100


@dataclass(frozen=True, eq=False)
class Step:
    """One slot: what the controller decided, and what really came of it."""

    slot: int
    outcome: Outcome
    radiated: Waveform  # what was really on air
    energy_j: Floats  # at the slot's end
    in_outage: Flags
    packets: Floats  # that each tag sent
    refused: int = 0  # relayed reports that never reached the core
    namings: Sequence[Event] = ()  # of beacons, for what they relayed

    @property
    def beacon_power_w(self) -> Floats:
        return self.radiated.mean_w

    @property
    def power_w(self) -> float:
        return float(self.beacon_power_w.sum())


@dataclass
class Result:
    """Means over the slots after the warm-up; report counts and events cover every slot."""

    mean_power_w: float = 0.0
    outages: int = 0
    device_slots: int = 0
    reports: int = 0
    reports_rejected: int = 0
    events: list[Event] = field(default_factory=list)
    # The lowest rate at which any tag sent, over its wanted rate. None on a site without tags.
    least_tag_rate: float | None = None

    @property
    def outage(self) -> float:
        return self.outages / self.device_slots


class Simulation:
    """A run, in half slots, so that a caller can see each slot's inputs before it is decided."""

    def __init__(self, site: Site, truth: Truth) -> None:
        """`site` is what the controller believes."""
        self.site = site
        self.state = initial_state(site)
        self._truth = truth
        self._slot = 0
        self._devices = DeviceWorld(truth, np.arange(len(site.devices)))
        self._beacons = BeaconWorld(truth)
        self._reporter = Reporter(self._devices)
        self._acknowledged_w = np.full(len(site.beacons), np.nan)
        self._relaying = None
        if (uplink := truth.scenario.uplink) is not None:
            keys = read_secrets(site.settings.ledger.keys, "devices")
            self._relaying = Relaying(truth, uplink, self.state, keys)
        self._refused = 0
        self._namings: Sequence[Event] = ()

    def begin_slot(self) -> Inputs:
        """Collect the next slot's reports."""
        self._slot += 1
        beacons = self._beacons
        reports = self._reporter.arrivals(self._slot)
        if self._relaying is not None:
            came = self._relaying.deliver(self.site, self.state, self._slot, reports, beacons)
            reports = came.reports
            self._refused = came.refused
            self._namings = came.events
        packets, received_w = self._reporter.packets(self._slot)
        return Inputs.plain(
            self.site,
            self._slot,
            reports,
            acknowledged_w=self._acknowledged_w,
            beacon_position_m=np.where(beacons.alive[:, None], beacons.position_m, np.nan),
            vacant=self._truth.vacant(self._slot),
            packets=packets,
            received_w=received_w,
        )

    def end_slot(self, inputs: Inputs, policy: Policy | None = None) -> Step:
        """Decide the slot, and let the world live through it."""
        outcome = run_slot(self.site, self.state, inputs, policy=policy)
        self.site = outcome.site
        self.state = outcome.state
        beacons = self._beacons
        devices = self._devices
        beacons.enter(self._slot)
        beacons.apply(slice(None), outcome.setpoints.level_w, outcome.setpoints.duty)
        self._acknowledged_w = np.where(beacons.alive, beacons.level_w(), np.nan)
        if self.site.moving:
            beacons.target_m = self.state.fleet.target_m
            beacons.travel(self.site.settings.control.slot_s)
        radiated = beacons.radiated()
        phases = Levels.of(self._truth.site.beacons).phases(radiated)
        devices.live(self._slot, phases, beacons.position_m)
        return Step(
            slot=self._slot,
            outcome=outcome,
            radiated=radiated,
            energy_j=devices.energy_j,
            in_outage=devices.in_outage,
            packets=devices.packets,
            refused=self._refused,
            namings=self._namings,
        )


def default_warm_up(slots: int) -> int:
    return min(WARM_UP_SLOTS, slots // 2)


def policy_failures(events: Iterable[Event]) -> list[Event]:
    return [event for event in events if event.kind == "policy_failed"]


def steps(site: Site, truth: Truth, slots: int, policy: Policy | None = None) -> Iterator[Step]:
    simulation = Simulation(site, truth)
    for _ in range(slots):
        yield simulation.end_slot(simulation.begin_slot(), policy)


def tally(run: Iterable[Step], warm_up_slots: int = WARM_UP_SLOTS) -> Result:
    result = Result()
    powers_w = []
    packets: Floats | float = 0.0
    for step in run:
        result.reports += len(step.outcome.seen.verdict) + step.refused
        result.reports_rejected += int(np.count_nonzero(step.outcome.seen.verdict)) + step.refused
        events = [*step.namings, *step.outcome.events]
        result.events += [event.model_copy(update={"slot": step.slot}) for event in events]
        if step.slot > warm_up_slots:
            powers_w.append(step.power_w)
            packets = packets + step.packets
            result.outages += int(step.in_outage.sum())
            result.device_slots += len(step.in_outage)
    result.mean_power_w = float(np.mean(powers_w))
    site = step.outcome.site
    if site.devices.is_tag.any():
        rate = packets * site.devices.interval_s / (len(powers_w) * site.settings.control.slot_s)
        result.least_tag_rate = float(rate[site.devices.is_tag].min())
    return result


def simulate(
    site: Site, truth: Truth, slots: int = SLOTS, warm_up_slots: int = WARM_UP_SLOTS
) -> Result:
    return tally(steps(site, truth, slots), warm_up_slots)
