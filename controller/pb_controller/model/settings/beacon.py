"""The `[beacon]` settings. Each key is also a column of the beacon and candidate tables."""

from typing import Self

from pydantic import (
    Field,
    model_validator,
)

from pb_proto.section import Number, Section

MAX_POWER_W = 1e4


class BeaconSettings(Section):
    max_power_w: Number = Field(4.0, ge=0, le=MAX_POWER_W)
    """The highest power into the antenna."""
    eirp_w: Number | None = Field(None, ge=0, le=1e6)
    """The highest power times the antenna's gain, in place of `max_power_w`."""
    min_power_w: Number = Field(0.0, ge=0)
    """The lowest power other than off. Equal to `max_power_w` for an on/off beacon."""
    step_w: Number = Field(0.0, ge=0)
    """Levels are `min_power_w` plus whole steps, and `max_power_w`; 0 for any level."""
    failsafe_w: Number = Field(0.0, ge=0)
    """What it radiates once a lease has ended."""
    mobile: bool = False
    """Whether it can be sent to another position."""
    speed_m_s: Number = Field(0.05, gt=0, le=100)
    """How fast a mobile beacon travels."""
    gain_dbi: Number | None = Field(None, ge=-40, le=40)
    """The antenna's peak gain; the pattern file's, or else `radio.beacon_gain`, when absent."""
    azimuth_deg: Number | None = Field(None, ge=-360, le=360)
    """Where the beam points, counter-clockwise from +x."""
    tilt_deg: Number | None = Field(None, ge=-90, le=90)
    """How far the beam points below the horizontal: 90 is straight down, -90 straight up."""
    beamwidth_deg: Number | None = Field(None, ge=1, le=360)
    """The beam's width between its half-power points; isotropic without this or `pattern`."""
    pattern: str = ""
    """An antenna pattern file in MSI Planet format, in place of `beamwidth_deg`."""
    idle_w: Number = Field(0.0, ge=0, le=1e5)
    """The supply draw while on is `idle_w + power / efficiency`."""
    efficiency: Number = Field(1.0, gt=0, le=1)
    """The share of the supply draw above `idle_w` that becomes RF power."""
    driver: str = ""
    """The kind of transmitter that `pbctl agent` drives; empty if it speaks MQTT itself."""
    address: str = ""
    """Where the driver finds it: a plug's topic, a reader's host, or a VISA resource."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        # With `eirp_w` the highest power depends on the antenna: `Beacons.rated` checks it then.
        for key in ("min_power_w", "failsafe_w"):
            if self.eirp_w is None and getattr(self, key) > self.max_power_w:
                raise ValueError(f"{key} is above max_power_w")
        if 0 < self.failsafe_w < self.min_power_w:
            raise ValueError("failsafe_w is below min_power_w; use 0 for off")
        return self
