"""The `radio.rules` setting: a set of radio rules by name, or the user's own numbers."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pb_proto.section import Number, Section

RulesName = Literal["fcc-15.247", "en-302-208", "en-300-440", "en-300-440-indoor", "japan-920"]


class Caps(Section):
    """What each beacon may do. A cap that is absent does not apply."""

    max_conducted_w: Number | None = Field(None, gt=0)
    """The highest power into an antenna."""
    max_eirp_w: Number | None = Field(None, gt=0)
    """The highest power times the antenna's peak gain."""
    band_hz: tuple[Number, Number] | None = None
    """From and to: where `frequency_hz` must lie."""
    max_duty: Number = Field(1.0, ge=0.02, le=1)
    """The share of the time for which a beacon may be on."""
    period_s: Number | None = Field(None, gt=0)
    """The real seconds within which that share must hold; a slot when absent."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.band_hz is not None and self.band_hz[0] > self.band_hz[1]:
            raise ValueError("band_hz should be [low, high]")
        return self
