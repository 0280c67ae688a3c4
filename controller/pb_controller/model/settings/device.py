"""The `[device]` and `[harvester]` settings."""

from pathlib import Path
from typing import Self

from pydantic import Field, ValidationInfo, model_validator

from pb_controller.model.battery import capacitor_energy_j, cell_energy_j, draw_w
from pb_proto.section import Number, Section

# Two statements of one quantity may differ by this share, since people round.
_ROUNDING = 0.05


class DeviceSettings(Section):
    """Where a key's default is 0, that stands for "not stated". See model/devices.py."""

    capacity_j: Number = Field(1.0, gt=0, le=1e7)
    """What the battery holds."""
    capacity_mah: Number = Field(0.0, ge=0, le=1e6)
    """The same as a cell's label gives it, with `nominal_v`."""
    nominal_v: Number = Field(0.0, ge=0, le=1e3)
    """The cell's nominal voltage."""
    reserve: Number = Field(0.0, ge=0, le=1)
    """The share of capacity that `predictive` keeps it above; 0 for the default, a quarter."""
    draw_w: Number = Field(0.0, ge=0, le=1e3)
    """The mean draw, in place of `activity`. It is taken as steady unless `active_w` is given."""
    sleep_w: Number = Field(1e-5, ge=0, le=1e3)
    """The draw while asleep."""
    active_w: Number = Field(1e-3, ge=0, le=1e3)
    """The draw while active."""
    activity: Number = Field(0.5, ge=0, le=1)
    """The expected share of time active; reports refine it."""
    burst_s: Number = Field(0.0, ge=0, le=86400)
    """How long each wake-up lasts. The longer, the more its draw varies from slot to slot."""
    report_interval_s: Number = Field(0.0, ge=0, le=1e7)
    """How often it measures and reports its battery; 0 to learn that."""
    packet_j: Number = Field(0.0, ge=0, le=1e3)
    """Makes it a tag with no battery or gauge, which sends whenever it has gathered this."""
    interval_s: Number = Field(0.0, ge=0, le=1e7)
    """How often a tag should be heard. For a device with a battery, as `report_interval_s`."""
    priority: Number = Field(1.0, gt=0, le=1000)
    """How many ordinary devices this one counts for when not all can be served."""
    gauge_noise: Number = Field(0.01, ge=1e-6, le=0.2)
    """The standard error of a reading, as a share of capacity."""
    gain_dbi: Number | None = Field(None, ge=-40, le=40)
    """Its antenna's gain, in place of `radio.device_gain`."""
    epc: str = ""
    """An RFID tag's EPC in hex, where that is not its id."""
    harvester: str = ""
    """A name from `[harvester.types]`; empty for the site's own curve."""
    capacitance_f: Number = Field(0.0, ge=0)
    """Turns `voltage_v` into energy: `C (V^2 - cutoff^2) / 2`."""
    cutoff_v: Number = Field(0.0, ge=0)
    """The voltage at which a capacitor counts as empty."""
    full_v: Number = Field(0.0, ge=0, le=1e4)
    """The voltage at which it is full. With `capacitance_f`, this gives `capacity_j`."""
    voltage_table: str = ""
    """A `voltage_v,energy_j` table that turns a battery's voltage into energy."""
    speed_m_s: Number = Field(0.0, ge=0, le=100)
    """The fastest it moves. At 0 it is fixed, and positions that it reports are refused."""

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        """With the context `{"row": True}`, these are a table's row on top of the section."""
        is_row = bool(info.context and info.context.get("row"))
        if self.sleep_w > self.active_w:
            raise ValueError("sleep_w is above active_w")
        if 0 < self.full_v <= self.cutoff_v:
            raise ValueError("full_v should be above cutoff_v")
        if self.capacity_mah and not self.nominal_v:
            raise ValueError("capacity_mah needs nominal_v, the cell's voltage")
        if is_row and self.packet_j and not self.interval_s:
            raise ValueError("packet_j needs interval_s, how often the tag should be heard")
        if not is_row:  # A row may well override what the section states in another way.
            self._refuse_contradictions()
        return self

    def _refuse_contradictions(self) -> None:
        capacities_j = {
            "capacity_j": self.capacity_j * self._changed("capacity_j"),
            "full_v": float(capacitor_energy_j(self.capacitance_f, self.full_v, self.cutoff_v)),
            "capacity_mah": float(cell_energy_j(self.capacity_mah, self.nominal_v)),
        }
        by_activity_w = float(draw_w(self.activity, self.sleep_w, self.active_w))
        draws_w = {"draw_w": self.draw_w, "activity": by_activity_w * self._changed("activity")}
        for unit, statements in (("J", capacities_j), ("W", draws_w)):
            stated = {key: value for key, value in statements.items() if value}
            if stated and max(stated.values()) > (1 + _ROUNDING) * min(stated.values()):
                each = ", but ".join(f"{key} gives {v:.3g} {unit}" for key, v in stated.items())
                raise ValueError(f"{each}; state only one")

    def _changed(self, key: str) -> bool:
        return bool(getattr(self, key) != DeviceSettings.model_fields[key].default)


class HarvesterSettings(Section):
    curve: Path | None = None
    """A measured table; the paper's sigmoid when absent."""
    types: dict[str, Path] = {}
    """More tables by name, for the `harvester` key of devices."""
