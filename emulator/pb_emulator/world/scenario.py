"""A scenario: how the emulated truth differs from what the site file tells the controller."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_proto.section import Number, Section, Whole

# What each kind of fault must name, and its `value` when none is given.
FAULT_KINDS = {
    "link_blocked": (("device", "beacon"), 0.01),
    "beacon_dead": (("beacon",), 0.0),
    "beacon_weak": (("beacon",), 0.3),
    "beacon_alters": (("beacon",), 1.0),
    "beacon_invents": (("beacon",), 0.5),
    "beacon_withholds": (("beacon",), 1.0),
    "battery_swapped": (("device",), 1.0),
    "device_stuck": (("device",), 0.0),
    "device_claims": (("device",), 0.0),
    "device_fakes_drain": (("device",), 0.01),
}
_DISHONESTY = ("beacon_alters", "beacon_invents", "beacon_withholds")


class DeviceTruth(Section):
    start_charge: Number = Field(0.5, ge=0, le=1)
    """The share of capacity held at the start."""
    activity: Literal["fresh", "persistent", "trace"] = "fresh"
    """`fresh`: a Beta draw per slot. `persistent`: one draw, as the chance of an active slot."""
    trace: Path | None = None
    """For `trace`: a table with an `activity` or `occupancy` column, played in a loop."""
    trace_step_s: Number = Field(60.0, gt=0)
    """The time between its rows."""
    trace_shifted: bool = False
    """Start each device at its own point of the trace."""
    gauge_noise: Number = Field(0.0, ge=0, le=1)
    """The standard error of a reading, as a share of capacity."""
    gauge_step: Number = Field(0.0, ge=0, le=1)
    """Readings are rounded to this share of capacity."""
    self_discharge_w: Number = Field(0.0, ge=0)
    """A leak that the device does not know of."""
    harvester_curve: Path | None = None
    """The real harvester of every device."""
    drift_m_s: tuple[Number, Number] = (0.0, 0.0)
    """The common velocity of devices that have a `speed_m_s`."""
    wander_m_s: Number = Field(0.0, ge=0)
    """A random velocity on top, drawn per device and slot."""

    @model_validator(mode="after")
    def _traced(self) -> Self:
        if (self.activity == "trace") != (self.trace is not None):
            raise ValueError('activity = "trace" and a trace file go together')
        return self


class RadioTruth(Section):
    shadowing_db: Number = Field(0.0, ge=0, le=30)
    """A lasting log-normal error on every link."""
    fading_db: Number = Field(0.0, ge=0, le=30)
    """A further one, drawn anew each slot, that leaves the mean gain as it is."""
    path_loss_exponent: Number | None = Field(None, ge=1, le=8)
    """The real exponent."""


class ReportTruth(Section):
    activity: bool = True
    """Whether reports carry `active`."""
    every_slots: Whole = Field(1, ge=1)
    """Each device reports in every so many slots."""
    lost: Number = Field(0.0, ge=0, le=1)
    """The share of reports that never arrive."""
    late: Number = Field(0.0, ge=0, le=1)
    """The share that arrive a slot late."""
    duplicated: Number = Field(0.0, ge=0, le=1)
    """The share that arrive twice."""


class UplinkTruth(Section):
    loss: Number = Field(0.4, ge=0, le=1)
    """The share of reports that even a beacon close by misses, drawn per link and slot."""
    range_m: Number = Field(10.0, gt=0)
    """The distance at which a beacon misses half of the rest too."""


class Fault(Section):
    kind: Literal[
        "link_blocked",
        "beacon_dead",
        "beacon_weak",
        "beacon_alters",
        "beacon_invents",
        "beacon_withholds",
        "battery_swapped",
        "device_stuck",
        "device_claims",
        "device_fakes_drain",
    ]
    """What goes wrong."""
    slot: Whole = Field(1, ge=1)
    """The slot in which it starts."""
    until_slot: Whole | None = None
    """The slot in which it is mended; never, when absent."""
    device: str | None = None
    """The device's id."""
    beacon: str | None = None
    """The beacon's id."""
    value: Number | None = Field(None, ge=0)
    """A share: of gain or power left; of reports; or of capacity held, claimed or lost a slot."""

    @model_validator(mode="after")
    def _named(self) -> Self:
        for key in FAULT_KINDS[self.kind][0]:
            if getattr(self, key) is None:
                raise ValueError(f"{self.kind} needs a {key}")
        return self

    @property
    def size(self) -> float:
        return FAULT_KINDS[self.kind][1] if self.value is None else self.value


class Scenario(Section):
    version: Whole = Field(1, ge=1, le=1)
    """The format of this file."""
    devices: DeviceTruth = DeviceTruth()
    radio: RadioTruth = RadioTruth()
    reports: ReportTruth = ReportTruth()
    uplink: UplinkTruth | None = None
    """With this section, devices send by radio, and the beacons that hear them relay."""
    faults: list[Fault] = []

    @model_validator(mode="after")
    def _relayed(self) -> Self:
        for fault in self.faults:
            if fault.kind in _DISHONESTY and self.uplink is None:
                raise ValueError(f"{fault.kind} needs an [uplink] section, so that beacons relay")
        return self

    def faults_in(self, slot: int) -> list[Fault]:
        return [f for f in self.faults if f.slot <= slot < (f.until_slot or slot + 1)]


@dataclass(frozen=True, eq=False)
class Truth:
    """A scenario with its files read."""

    site: Site  # with the real exponent and harvester
    scenario: Scenario
    seed: int
    trace: Floats | None = None
