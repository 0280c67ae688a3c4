"""A site's devices as arrays: one row per device, one array per key of `[device]`.

Users can state a store and a draw in several ways. `Devices.build` works them out into
`capacity_j`, `sleep_w`, `active_w` and `activity`, which are all that the physics reads. The
functions at the end say what store and reserve a device needs, and which voltages it can have.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.battery import activity_spread, capacitor_energy_j, cell_energy_j, draw_w
from pb_controller.model.nodes import Nodes
from pb_controller.model.settings.control import PAPER_THRESHOLD_J, ControlSettings
from pb_controller.model.settings.device import DeviceSettings
from pb_proto.errors import InputError
from pb_proto.section import Section

DEFAULT_RESERVE = 0.25  # of capacity: the paper's 0.25 J of 1 J
_LEAST_RESERVE = 0.1  # below this, a gauge with 1% noise can hardly tell the reserve from empty
_MOST_RESERVE = 0.8  # leaves room above it to absorb a quiet spell
# One slot's consumption exceeds its mean by this many standard deviations in under 1e-3 of slots,
# also for a skewed count of bursts.
_PEAK_SD = 4.5
# Standard deviations of one slot's consumption that a store must hold beyond the peak itself.
_LEAST_BUFFER_SD = 8.0
_LEAST_STEADY_SLOTS = 2.0  # one to draw on while the next is charged
# A charger or a fresh cell can exceed the stated top a little; no store goes a quarter beyond.
_MOST_OVER_FULL = 1.25
# No radio runs on a tenth of the voltage at which its store counts as empty.
_LEAST_OF_EMPTY = 0.1
_VOLTS_PER_MILLIVOLT = 1e-3


@dataclass(frozen=True, eq=False)
class Devices(Nodes):
    capacity_j: Floats
    capacity_mah: Floats
    nominal_v: Floats
    reserve: Floats
    draw_w: Floats  # as stated, or 0; `mean_draw_w` is every device's
    sleep_w: Floats
    active_w: Floats
    activity: Floats
    burst_s: Floats
    report_interval_s: Floats
    packet_j: Floats
    interval_s: Floats
    priority: Floats
    gauge_noise: Floats
    gain_dbi: Floats  # NaN for `radio.device_gain`
    epc: NDArray[np.str_]
    harvester: NDArray[np.str_]
    capacitance_f: Floats
    cutoff_v: Floats
    full_v: Floats
    voltage_table: NDArray[np.str_]
    speed_m_s: Floats

    @classmethod
    def build(cls, ids: Sequence[str], position_m: Floats, shared: Section, **columns: Any) -> Self:
        """What a row states, in whichever way, wins over what the `shared` section states."""
        stated = super().build(ids, position_m, shared, **columns)
        for row in np.flatnonzero(stated.is_tag & (stated.interval_s == 0)).tolist():
            raise InputError(f"{ids[row]}: packet_j needs interval_s, how often it should be heard")
        return stated._with_capacity(shared)._with_draw(shared)

    @cached_property
    def is_tag(self) -> Flags:
        """Devices with no battery and no gauge, which are known only by their packets."""
        return self.packet_j > 0

    @cached_property
    def gauge_j(self) -> Floats:
        """The standard deviation of one reading."""
        return self.gauge_noise * self.capacity_j

    @cached_property
    def mean_draw_w(self) -> Floats:
        """For a tag, what its packets take at the wanted rate."""
        return draw_w(self.activity, self.sleep_w, self.active_w)

    @cached_property
    def expected_gap_s(self) -> Floats:
        """The stated time from one report, or one packet of a tag, to the next; 0 for none."""
        by_interval = self.is_tag | (self.report_interval_s == 0)
        return np.where(by_interval, self.interval_s, self.report_interval_s)

    def _own(self, shared: Section, *keys: str) -> Flags:
        """The rows that differ from the section in any of these keys."""
        own: Flags = np.any([getattr(self, key) != getattr(shared, key) for key in keys], axis=0)
        return own

    def _with_capacity(self, shared: Section) -> Self:
        capacitor_j = capacitor_energy_j(self.capacitance_f, self.full_v, self.cutoff_v)
        cell_j = cell_energy_j(self.capacity_mah, self.nominal_v)
        # From the weakest claim to the strongest. A tag stores one packet's worth.
        statements = (
            (capacitor_j, True),
            (cell_j, True),
            (self.capacity_j, self._own(shared, "capacity_j")),
            (capacitor_j, self._own(shared, "capacitance_f", "full_v")),
            (cell_j, self._own(shared, "capacity_mah")),
            (self.packet_j, True),
        )
        capacity_j = self.capacity_j
        for stated_j, applies in statements:
            capacity_j = np.where(applies & (stated_j > 0), stated_j, capacity_j)
        return replace(self, capacity_j=capacity_j)

    def _with_draw(self, shared: Section) -> Self:
        outranked = self._own(shared, "activity", "active_w") & ~self._own(shared, "draw_w")
        tag_w = self.packet_j / np.where(self.is_tag, self.interval_s, 1.0)
        mean_w = np.where(self.is_tag, tag_w, self.draw_w * ~outranked)
        by_mean = mean_w > 0
        peak_stated = self.active_w != DeviceSettings.model_fields["active_w"].default
        between = (self.sleep_w < mean_w) & (mean_w < self.active_w)
        varies = by_mean & peak_stated & between & ~self.is_tag
        steady = by_mean & ~varies
        span_w = np.where(varies, self.active_w - self.sleep_w, 1.0)
        return replace(
            self,
            sleep_w=np.where(steady, mean_w, self.sleep_w),
            active_w=np.where(steady, mean_w, self.active_w),
            activity=np.where(varies, (mean_w - self.sleep_w) / span_w, self.activity),
        )


def consumption_sd_j(devices: Devices, slot_s: float) -> Floats:
    """The standard deviation of one slot's consumption."""
    spread = activity_spread(devices.activity, devices.burst_s, slot_s)
    return slot_s * spread * (devices.active_w - devices.sleep_w)


def peak_consumption_j(devices: Devices, slot_s: float) -> Floats:
    """What a busy slot takes: far more than the mean, but rarely a whole slot at `active_w`."""
    likely_j = slot_s * devices.mean_draw_w + _PEAK_SD * consumption_sd_j(devices, slot_s)
    one_burst_j = devices.burst_s * devices.active_w + slot_s * devices.mean_draw_w
    return np.minimum(np.maximum(likely_j, one_burst_j), slot_s * devices.active_w)


def reserve_j(devices: Devices, control: ControlSettings) -> Floats:
    """The stated `reserve`; else `threshold_j`, if that was changed; else a quarter. 0 for tags."""
    default = np.full(len(devices), DEFAULT_RESERVE)
    if control.threshold_j != PAPER_THRESHOLD_J:
        default = (control.threshold_j / devices.capacity_j).clip(_LEAST_RESERVE, _MOST_RESERVE)
    share = np.where(devices.reserve > 0, devices.reserve, default)
    return share * devices.capacity_j * ~devices.is_tag


def least_capacity_j(devices: Devices, slot_s: float) -> Floats:
    """The smallest store with which `predictive` keeps outage under 1e-3. 0 for tags."""
    peaks_j = _LEAST_STEADY_SLOTS * peak_consumption_j(devices, slot_s)
    return (peaks_j + _LEAST_BUFFER_SD * consumption_sd_j(devices, slot_s)) * ~devices.is_tag


def voltage_refusal(
    devices: Devices, voltage_tables: Mapping[str, Floats], row: int, voltage_v: float
) -> str | None:
    """Why device `row` cannot be at this voltage, with a hint at the unit. None if it can."""
    if devices.voltage_table[row]:
        table_v = voltage_tables[devices.voltage_table[row]][:, 0]
        empty_v = float(table_v[0])
        full_v = float(table_v[-1])
    elif devices.capacitance_f[row]:
        empty_v = float(devices.cutoff_v[row])
        full_v = (2 * devices.capacity_j[row] / devices.capacitance_f[row] + empty_v**2) ** 0.5
    else:
        return None

    def possible(volts: float) -> bool:
        return _LEAST_OF_EMPTY * empty_v <= volts <= _MOST_OVER_FULL * full_v

    if possible(voltage_v):
        return None
    hint = "is that the sensor's value for an error, or another unit?"
    if voltage_v * _VOLTS_PER_MILLIVOLT >= empty_v and possible(voltage_v * _VOLTS_PER_MILLIVOLT):
        hint = "is it in mV, and read as V?"
    elif voltage_v > 0 and possible(voltage_v / _VOLTS_PER_MILLIVOLT):
        hint = "is it in V, and read as mV?"
    return f"{voltage_v:g} V is far outside the device's {empty_v:.3g} to {full_v:.3g} V; {hint}"
