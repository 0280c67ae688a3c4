"""A scenario: how the emulated truth differs from what the site file tells the controller."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from pb_controller.model.arrays import Flags, Floats, Ints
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
    "device_unheard": (("device",), 0.0),
    "device_activity": (("device",), 0.0),
}
_DISHONESTY = ("beacon_alters", "beacon_invents", "beacon_withholds")
_MOST_SLOTS = 10**9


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
    gauge_scale: Number = Field(1.0, gt=0, le=10)
    """Readings are this many times the true energy."""
    draw_scale: Number = Field(1.0, ge=0, le=1000)
    """Devices draw this many times what the site says."""
    solar_w: Number = Field(0.0, ge=0, le=1e3)
    """What a solar cell adds at noon. A run starts at sunrise; a night lasts 12 hours."""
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
    gains: Path | None = None
    """A `device,beacon,gain_db` table of the real links. Other beacons in it are skipped."""
    walls: Path | None = None
    """The real walls, in place of the site's."""


class ReportTruth(Section):
    activity: bool = True
    """Whether reports carry `active`."""
    numbered: bool = True
    """Whether they carry `seq` and `slot`."""
    received_power: bool = False
    """Whether tags also say what RF power they receive."""
    every_slots: Whole = Field(1, ge=1, le=_MOST_SLOTS)
    """Each device reports in every so many slots, or at its `report_interval_s` if that is more."""
    refresh_slots: Whole = Field(1, ge=1, le=_MOST_SLOTS)
    """A bridge repeats each reading for so many slots, and then takes a new one."""
    lost: Number = Field(0.0, ge=0, le=1)
    """The share of reports, and of tags' packets, that never arrive."""
    late: Number = Field(0.0, ge=0, le=1)
    """The share that arrive a slot late."""
    duplicated: Number = Field(0.0, ge=0, le=1)
    """The share that arrive twice."""


class UplinkTruth(Section):
    loss: Number = Field(0.4, ge=0, le=1)
    """The share of reports that even a beacon close by misses, drawn per link and slot."""
    range_m: Number = Field(10.0, gt=0)
    """The distance at which a beacon misses half of the rest too."""


class PresenceTruth(Section):
    trace: Path
    """A table with an `occupancy` column, played in a loop, for every area that has a sensor."""
    trace_step_s: Number = Field(60.0, gt=0)
    """The time between its rows."""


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
        "device_unheard",
        "device_activity",
    ]
    """What goes wrong."""
    slot: Whole = Field(1, ge=1, le=_MOST_SLOTS)
    """The slot in which it starts."""
    until_slot: Whole | None = Field(None, le=_MOST_SLOTS)
    """The slot in which it is mended; never, when absent."""
    device: str | None = None
    """The device's id."""
    beacon: str | None = None
    """The beacon's id."""
    value: Number | None = Field(None, ge=0)
    """A share: of gain or power left; of reports; of time active; or of capacity."""

    @field_validator("until_slot")
    @classmethod
    def _after_the_start(cls, until_slot: int | None, info: ValidationInfo) -> int | None:
        if until_slot is not None and until_slot <= (slot := info.data.get("slot", 0)):
            raise ValueError(f"should be after slot {slot}, in which the fault starts")
        return until_slot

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
    presence: PresenceTruth | None = None
    """When people are present. Without it they always are."""
    faults: list[Fault] = []

    @model_validator(mode="after")
    def _relayed(self) -> Self:
        for fault in self.faults:
            if fault.kind in _DISHONESTY and self.uplink is None:
                raise ValueError(f"{fault.kind} needs an [uplink] section, so that beacons relay")
        if self.uplink is not None and not self.reports.numbered:
            raise ValueError("reports that beacons relay must be numbered")
        return self

    def faults_in(self, slot: int) -> list[Fault]:
        return [f for f in self.faults if f.slot <= slot < (f.until_slot or slot + 1)]


@dataclass(frozen=True, eq=False)
class Truth:
    """A scenario with its files read."""

    site: Site  # with the real exponent, gains and harvester
    scenario: Scenario
    seed: int
    trace: Floats | None = None  # of the devices' activity
    occupancy: Floats | None = None

    def vacant(self, slot: int) -> Flags:
        """Per occupied area, whether it has a sensor and is empty throughout this slot."""
        areas = self.site.settings.exposure.areas
        sensed: Flags = np.array([area.sensor is not None for area in areas], dtype=bool)
        if self.occupancy is None or self.scenario.presence is None:
            return np.zeros_like(sensed)
        rows_per_slot = self.site.settings.control.slot_s / self.scenario.presence.trace_step_s
        rows = trace_rows(slot, rows_per_slot, len(self.occupancy))
        occupied = self.occupancy[rows % len(self.occupancy)].any()
        return np.zeros_like(sensed) if occupied else sensed


def trace_rows(slot: int, rows_per_slot: float, length: int) -> Ints:
    """The rows of a trace that a slot covers. The caller wraps them round."""
    return int((slot - 1) * rows_per_slot) + np.arange(min(max(round(rows_per_slot), 1), length))
