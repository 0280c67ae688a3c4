"""The `[radio]` settings: the carrier, and how power spreads."""

from pathlib import Path

from pydantic import (
    Field,
)

from pb_controller.model.radio import PowerLaw, density_law, link_law
from pb_proto.section import Number, Section


class RadioSettings(Section):
    frequency_hz: Number = Field(2.4e9, ge=3e7, le=3e11)
    """The beacons' carrier."""
    path_loss_exponent: Number = Field(2.7, ge=1, le=8)
    """Gain falls as distance to this power."""
    beacon_gain: Number = Field(6.0, gt=0, le=1e4)
    """The beacon antenna's gain, as a factor."""
    device_gain: Number = Field(4.0, gt=0, le=1e4)
    """The device antenna's gain, as a factor."""
    reference_gain_db: Number | None = Field(None, ge=-150, le=0)
    """A measured link gain at 1 m, in place of the one from frequency and antennas."""
    scatter_db: Number = Field(3.0, ge=0, le=20)
    """How far a single link may be from the model; 0 turns learning of gains off."""
    gains: Path | None = None
    """A `device,beacon,gain_db` table of measured links."""

    @property
    def link_law(self) -> PowerLaw:
        if self.reference_gain_db is not None:
            return PowerLaw(10 ** (self.reference_gain_db / 10), self.path_loss_exponent)
        antennas = self.beacon_gain * self.device_gain
        return link_law(self.frequency_hz, self.path_loss_exponent, antennas)

    @property
    def density_law(self) -> PowerLaw:
        return density_law(self.beacon_gain)
