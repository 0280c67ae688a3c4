"""Sums over slots: a `Summary` for the site, and a `Detail` for each of its nodes.

Names that end in `unix_s` are the wall clock. All other times, and all energies, are the site's
own, which run `speed` times as fast. A slot belongs to the hour in which it was recorded, and holds
the energy since the slot before.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.store.history.events import PastEvent
from pb_controller.store.records import Condition, SlotRecord
from pb_controller.store.times import HOUR_S, calendar_key, show_duration

# Beyond a lease, the time between two slots may be off by this much through load alone.
_JITTER_S = 2.0


# Plain numbers, since an enum as an array's index would double the time of a year's query.
class Device:
    """The rows of `Detail.devices`. They are stored: a change takes a new format."""

    WATCHED_S = 0  # the time under control, of which it was:
    SILENT_S = 1
    EMPTY_S = 2  # and not silent
    SHORT_S = 3
    DISTRUSTED_S = 4
    METERED_S = 5  # the time that the energy is summed over, with gaps in control
    DELIVERED_J = 6
    PACKETS = 7  # of a batteryless tag
    REJECTED = 8
    READINGS = 9  # accepted ones, and of those:
    READINGS_J = 10  # the sum
    LOWEST_J = 11  # NaN if there were none
    HIGHEST_J = 12
    ROWS = 13


class Beacon:
    """The rows of `Detail.beacons`. They are stored: a change takes a new format."""

    WATCHED_S = 0
    DOWN_S = 1
    METERED_S = 2
    ON_S = 3
    RADIATED_J = 4
    ROWS = 5


@dataclass(frozen=True)
class Roster:
    device_ids: tuple[str, ...]
    beacon_ids: tuple[str, ...]

    @cached_property
    def device_column(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.device_ids)}

    @cached_property
    def beacon_column(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.beacon_ids)}


class Summary(NamedTuple):
    """Its fields are the columns of the table `summary`."""

    start_unix_s: float
    first_unix_s: float  # when its first slot was recorded
    end_unix_s: float  # and its last
    gap_real_s: float  # the time without control that ended at its start
    last_slot: int
    slots: int
    watched_s: float
    stopped_s: float
    metered_s: float
    radiated_j: float
    device_s: float  # the watched time of all devices together
    unavailable_s: float  # the part of that in which they were silent or empty
    readings: int
    readings_j: float
    lowest_j: float | None

    def plus(self, later: "Summary") -> "Summary":
        lowest_j = [each for each in (self.lowest_j, later.lowest_j) if each is not None]
        return Summary(
            start_unix_s=self.start_unix_s,
            first_unix_s=self.first_unix_s,
            end_unix_s=later.end_unix_s,
            gap_real_s=self.gap_real_s,
            last_slot=later.last_slot,
            slots=self.slots + later.slots,
            watched_s=self.watched_s + later.watched_s,
            stopped_s=self.stopped_s + later.stopped_s,
            metered_s=self.metered_s + later.metered_s,
            radiated_j=self.radiated_j + later.radiated_j,
            device_s=self.device_s + later.device_s,
            unavailable_s=self.unavailable_s + later.unavailable_s,
            readings=self.readings + later.readings,
            readings_j=self.readings_j + later.readings_j,
            lowest_j=min(lowest_j, default=None),
        )


class Detail(NamedTuple):
    start_unix_s: float
    end_unix_s: float
    roster: Roster
    devices: Floats  # (Device.ROWS, devices)
    beacons: Floats  # (Beacon.ROWS, beacons)

    def plus(self, later: "Detail") -> "Detail":
        """With the nodes of both, if a reload changed them in between."""
        if later.roster is not self.roster and later.roster != self.roster:
            both = Roster(
                tuple(self.roster.device_column | later.roster.device_column),
                tuple(self.roster.beacon_column | later.roster.beacon_column),
            )
            return self._widened(both).plus(later._widened(both))
        devices = self.devices + later.devices
        for row, extreme in ((Device.LOWEST_J, np.fmin), (Device.HIGHEST_J, np.fmax)):
            devices[row] = extreme(self.devices[row], later.devices[row])
        beacons = self.beacons + later.beacons
        # The later roster is likely the very object that the next detail has.
        return Detail(self.start_unix_s, later.end_unix_s, later.roster, devices, beacons)

    def _widened(self, roster: Roster) -> "Detail":
        devices = _blank_devices(len(roster.device_ids))
        devices[:, [roster.device_column[name] for name in self.roster.device_ids]] = self.devices
        beacons = np.zeros((Beacon.ROWS, len(roster.beacon_ids)))
        beacons[:, [roster.beacon_column[name] for name in self.roster.beacon_ids]] = self.beacons
        return self._replace(roster=roster, devices=devices, beacons=beacons)


@dataclass(frozen=True, eq=False)
class Rollup:
    summary: Summary
    detail: Detail


@dataclass(frozen=True, eq=False)
class Slot:
    site: Site
    record: SlotRecord
    unix_s: float
    condition: Condition
    events: Iterable[PastEvent] = ()  # worked out from a record whose events nobody kept


class Roller:
    """Sums slots, in the order of recording, into roll-ups of at most an hour.

    A roll-up also ends at a gap in control and at a step of the clock, so that each is one
    unbroken stretch of time.
    """

    def __init__(self, last: Summary | None = None) -> None:
        """`last` is the roll-up before the first slot to come."""
        self.last = last
        self.open: Rollup | None = None
        self.closed: list[Rollup] = []
        self.events: list[PastEvent] = []
        self._roster = Roster((), ())

    def add(self, slot: Slot, *, apart: bool = False) -> None:
        """With `apart`, the slot begins a new roll-up."""
        roster = Roster(slot.site.devices.ids, slot.site.beacons.ids)
        if roster != self._roster:
            self._roster = roster
        detail = _detail_of(slot, self._roster)
        gap_real_s, clock_step_s = self._break_before(slot)
        rollup = Rollup(_summary_of(slot, detail, gap_real_s), detail)
        self.events += slot.events
        if clock_step_s:
            self.events.append(_clock_event(slot, clock_step_s))
        if self.open is not None:
            if apart or gap_real_s or clock_step_s or _is_full(self.open.summary, slot):
                self.closed.append(self.open)
            else:
                summary = self.open.summary.plus(rollup.summary)
                rollup = Rollup(summary, self.open.detail.plus(detail))
        self.open = rollup
        self.last = rollup.summary

    def _break_before(self, slot: Slot) -> tuple[float, float]:
        """The real seconds without control before this slot, and those by which the clock stepped.

        `elapsed_slots` is from the monotonic clock, and a restart skips a slot number.
        """
        if self.last is None:
            return 0.0, 0.0
        settings = slot.site.settings
        inputs = slot.record.inputs
        lease_slots = settings.control.lease_slots
        wall_s = slot.unix_s - self.last.end_unix_s
        if -_JITTER_S <= wall_s <= lease_slots * settings.real_slot_s + _JITTER_S:
            return 0.0, 0.0
        unbroken = inputs.slot == self.last.last_slot + 1 and inputs.elapsed_slots <= lease_slots
        if unbroken or wall_s < 0:
            return 0.0, wall_s - inputs.elapsed_slots * settings.real_slot_s
        return wall_s - _watched_slots(slot) * settings.real_slot_s, 0.0


def _is_full(summary: Summary, slot: Slot) -> bool:
    new_hour = calendar_key(summary.end_unix_s, "hour") != calendar_key(slot.unix_s, "hour")
    return new_hour or (slot.site.settings.speed > 1 and summary.watched_s >= HOUR_S)


def _clock_event(slot: Slot, step_s: float) -> PastEvent:
    way = "forward, or the machine slept," if step_s > 0 else "back"
    reason = f"the clock was set {way} by {show_duration(abs(step_s))}; earlier times are as it was"
    return PastEvent(slot.unix_s, slot.record.inputs.slot, "clock_stepped", None, reason)


def _watched_slots(slot: Slot) -> float:
    """A slot that comes after the leases have ended says nothing of the time before it."""
    elapsed_slots = slot.record.inputs.elapsed_slots
    return elapsed_slots if elapsed_slots <= slot.site.settings.control.lease_slots else 1.0


def _blank_devices(count: int) -> Floats:
    devices = np.zeros((Device.ROWS, count))
    devices[Device.LOWEST_J :] = np.nan
    return devices


def _detail_of(slot: Slot, roster: Roster) -> Detail:
    settings = slot.site.settings
    watched_slots = _watched_slots(slot)
    watched_s = watched_slots * settings.control.slot_s
    metered_s = slot.record.inputs.elapsed_slots * settings.control.slot_s
    return Detail(
        start_unix_s=slot.unix_s - watched_slots * settings.real_slot_s,
        end_unix_s=slot.unix_s,
        roster=roster,
        devices=_device_rows(slot, watched_s, metered_s),
        beacons=_beacon_rows(slot, watched_s, metered_s),
    )


def _device_rows(slot: Slot, watched_s: float, metered_s: float) -> Floats:
    record = slot.record
    condition = slot.condition
    count = len(slot.site.devices)
    devices = _blank_devices(count)
    devices[Device.WATCHED_S] = watched_s
    devices[Device.SILENT_S] = watched_s * condition.silent
    devices[Device.EMPTY_S] = watched_s * (condition.empty & ~condition.silent)
    devices[Device.SHORT_S] = watched_s * condition.short
    devices[Device.DISTRUSTED_S] = watched_s * condition.distrusted
    devices[Device.METERED_S] = metered_s
    devices[Device.DELIVERED_J] = record.delivered_j
    if len(record.inputs.packets):
        devices[Device.PACKETS] = np.nan_to_num(record.inputs.packets)

    reports = record.inputs.reports
    accepted = (record.verdict == 0) & np.isfinite(reports.energy_j)
    reporter = reports.device[accepted]
    reading_j = reports.energy_j[accepted]
    devices[Device.REJECTED] = np.bincount(reports.device[record.verdict > 0], minlength=count)
    devices[Device.READINGS] = np.bincount(reporter, minlength=count)
    devices[Device.READINGS_J] = np.bincount(reporter, reading_j, minlength=count)
    np.fmin.at(devices[Device.LOWEST_J], reporter, reading_j)
    np.fmax.at(devices[Device.HIGHEST_J], reporter, reading_j)
    return devices


def _beacon_rows(slot: Slot, watched_s: float, metered_s: float) -> Floats:
    record = slot.record
    inputs = record.inputs
    down = slot.condition.down
    # The part of a setpoint's time that reaches into the next slot is counted with this one.
    leased_s = (inputs.held_slots + inputs.carried_slots) * slot.site.settings.control.slot_s
    on_s = leased_s * record.applied.duty * (record.applied.level_w > 0)
    if not inputs.stopped:
        on_failsafe = (slot.site.beacons.failsafe_w > 0) & ~down
        on_s = on_s + max(metered_s - leased_s, 0.0) * on_failsafe
    beacons = np.empty((Beacon.ROWS, len(slot.site.beacons)))
    beacons[Beacon.WATCHED_S] = watched_s
    beacons[Beacon.DOWN_S] = watched_s * down
    beacons[Beacon.METERED_S] = metered_s
    beacons[Beacon.ON_S] = on_s
    beacons[Beacon.RADIATED_J] = record.radiated_j
    return beacons


def _summary_of(slot: Slot, detail: Detail, gap_real_s: float) -> Summary:
    inputs = slot.record.inputs
    slot_s = slot.site.settings.control.slot_s
    watched_s = _watched_slots(slot) * slot_s
    sums = detail.devices.sum(axis=1).tolist()
    readings = int(sums[Device.READINGS])
    return Summary(
        start_unix_s=detail.start_unix_s,
        first_unix_s=slot.unix_s,
        end_unix_s=slot.unix_s,
        gap_real_s=gap_real_s,
        last_slot=int(inputs.slot),
        slots=1,
        watched_s=watched_s,
        stopped_s=watched_s if inputs.stopped else 0.0,
        metered_s=inputs.elapsed_slots * slot_s,
        radiated_j=float(slot.record.radiated_j.sum()),
        device_s=sums[Device.WATCHED_S],
        unavailable_s=sums[Device.SILENT_S] + sums[Device.EMPTY_S],
        readings=readings,
        readings_j=sums[Device.READINGS_J],
        lowest_j=float(np.fmin.reduce(detail.devices[Device.LOWEST_J])) if readings else None,
    )
