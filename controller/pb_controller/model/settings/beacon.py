"""The `[beacon]` settings. Each key is also a column of the beacon and candidate tables."""

from typing import Annotated, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from pb_controller.model.waveform import levels_text
from pb_proto.section import Number, Section, Whole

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
    step_db: Number = Field(0.0, ge=0, le=100)
    """In place of `step_w`: levels are `max_power_w` less whole steps of this many dB."""
    levels_w: Annotated[str, BeforeValidator(levels_text)] = ""
    """In place of steps: every level that it has, such as `"0.25 0.5 1"`."""
    max_duty: Number = Field(1.0, ge=0.02, le=1)
    """The share of the time for which it may be on."""
    min_on_s: Number = Field(0.0, ge=0)
    """The least time for which a relay is switched on; at most a slot."""
    min_off_s: Number = Field(0.0, ge=0)
    """The least time for which a relay rests; at most a slot."""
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
    """For `pbctl agent`: `tasmota`, `shelly`, `zigbee2mqtt`, `llrp`, `scpi`, or your own."""
    address: str = ""
    """Where the driver finds it: a plug's topic, a reader's host, or a VISA resource."""
    output_port: Whole = Field(1, ge=1, le=64)
    """The reader's antenna port, or the plug's relay."""
    amplifier_db: Number = Field(0.0, ge=-60, le=90)
    """The gain from a reader's or generator's output to the antenna; negative for a cable."""
    software_lease: bool = False
    """Accept equipment without a timer of its own, which radiates on if the agent is killed."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        # With `eirp_w` the highest power depends on the antenna: `Beacons.rated` checks it then.
        for key in ("min_power_w", "failsafe_w"):
            if self.eirp_w is None and getattr(self, key) > self.max_power_w:
                raise ValueError(f"{key} is above max_power_w")
        if 0 < self.failsafe_w < self.min_power_w:
            raise ValueError("failsafe_w is below min_power_w; use 0 for off")
        if (self.step_w > 0) + (self.step_db > 0) + bool(self.levels_w) > 1:
            raise ValueError("give only one of step_w, step_db and levels_w")
        return self
