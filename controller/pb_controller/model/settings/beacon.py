"""The `[beacon]` settings."""

from typing import Self

from pydantic import (
    Field,
    model_validator,
)

from pb_proto.section import Number, Section


class BeaconSettings(Section):
    max_power_w: Number = Field(4.0, ge=0, le=1e4)
    """The highest power."""
    min_power_w: Number = Field(0.0, ge=0)
    """The lowest power other than off. Equal to `max_power_w` for an on/off beacon."""
    step_w: Number = Field(0.0, ge=0)
    """Levels are `min_power_w` plus whole steps; 0 for any level."""
    failsafe_w: Number = Field(0.0, ge=0)
    """What it radiates once a lease has ended."""
    mobile: bool = False
    """Whether it can be sent to another position."""
    speed_m_s: Number = Field(0.05, gt=0, le=100)
    """How fast a mobile beacon travels."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for key in ("min_power_w", "failsafe_w"):
            if getattr(self, key) > self.max_power_w:
                raise ValueError(f"{key} is above max_power_w")
        if 0 < self.failsafe_w < self.min_power_w:
            raise ValueError("failsafe_w is below min_power_w; use 0 for off")
        return self
