"""The `[device]` and `[harvester]` settings."""

from pathlib import Path
from typing import Self

from pydantic import (
    Field,
    model_validator,
)

from pb_proto.section import Number, Section


class DeviceSettings(Section):
    capacity_j: Number = Field(1.0, gt=0, le=1e7)
    """What the battery holds."""
    sleep_w: Number = Field(1e-5, ge=0, le=1e3)
    """The draw while asleep."""
    active_w: Number = Field(1e-3, ge=0, le=1e3)
    """The draw while active."""
    activity: Number = Field(0.5, ge=0, le=1)
    """The expected share of time active; reports refine it."""
    priority: Number = Field(1.0, gt=0, le=1000)
    """How many ordinary devices this one counts for when not all can be served."""
    gauge_noise: Number = Field(0.01, ge=1e-6, le=0.2)
    """The standard error of a reading, as a share of capacity."""
    harvester: str = ""
    """A name from `[harvester.types]`; empty for the site's own curve."""
    capacitance_f: Number = Field(0.0, ge=0)
    """Turns `voltage_v` into energy: `C (V^2 - cutoff^2) / 2`."""
    cutoff_v: Number = Field(0.0, ge=0)
    """The voltage at which a capacitor counts as empty."""
    voltage_table: str = ""
    """A `voltage_v,energy_j` table that does the same for a battery."""
    speed_m_s: Number = Field(0.0, ge=0, le=100)
    """The fastest it moves. At 0 it is fixed, and positions that it reports are refused."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.sleep_w > self.active_w:
            raise ValueError("sleep_w is above active_w")
        return self


class HarvesterSettings(Section):
    curve: Path | None = None
    """A measured table; the paper's sigmoid when absent."""
    types: dict[str, Path] = {}
    """More tables by name, for the `harvester` key of devices."""
