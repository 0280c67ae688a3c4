"""The `[radio]` settings: the carrier, and how power spreads."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from pb_controller.model.rules import caps_at
from pb_controller.model.settings.rules import Caps, RulesName
from pb_proto.section import Number, Section

MAX_WALL_LOSS_DB = 200.0
# The default of 2.7 is a building's average, walls included. Drawn walls are counted one by one.
EXPONENT_BETWEEN_WALLS = 2.0

WallLoss = Annotated[Number, Field(ge=0, le=MAX_WALL_LOSS_DB)]
DrawingUnit = Literal["mm", "cm", "m", "in", "ft"]


class RadioSettings(Section):
    frequency_hz: Number = Field(2.4e9, ge=3e7, le=3e11)
    """The beacons' carrier."""
    rules: RulesName | Caps | None = None
    """Caps on every beacon: [a name](safety.md#radio-rules) or numbers; none when absent."""
    path_loss_exponent: Number = Field(2.7, ge=1, le=8)
    """Gain falls as distance to this power. With `walls` the default is 2."""
    beacon_gain: Number = Field(6.0, gt=0, le=1e4)
    """The antenna gain, as a factor, of beacons with neither `gain_dbi` nor `pattern`."""
    device_gain: Number = Field(4.0, gt=0, le=1e4)
    """The antenna gain, as a factor, of devices without `gain_dbi`."""
    polarisation_loss_db: Number = Field(0.0, ge=0, le=40)
    """Taken off every link: 3 between a circular and a linear antenna."""
    reference_gain_db: Number | None = Field(None, ge=-150, le=0)
    """Received over sent power, measured 1 m in front of a beacon, with both antennas included."""
    reflection_dbi: Number | None = Field(None, ge=-60, le=20)
    """Reflections put a floor of this gain under every beam; none when absent."""
    scatter_db: Number = Field(3.0, ge=0, le=20)
    """The standard deviation of real links around the model. At 0, gains are not learned."""
    gains: Path | None = None
    """A `device,beacon,gain_db` table of measured links."""
    walls: Path | None = None
    """An `x0,y0,x1,y1` table with `material` or `loss_db`, or a DXF drawing."""
    wall_loss_db: dict[str, WallLoss] = {}
    """The loss of one wall by material, for new materials or in place of the built-in figures."""
    wall_layers: dict[str, str | WallLoss] = {}
    """The DXF layers that hold walls, each with its material or loss in dB; `*` is a wildcard."""
    wall_unit: DrawingUnit | None = None
    """The DXF drawing's unit: `mm`, `cm`, `m`, `in` or `ft`; its header's when absent."""
    wall_origin: tuple[Number, Number] = (0.0, 0.0)
    """The point of the DXF drawing, in its own unit, that is the site's x = 0, y = 0."""
    channel: str = "multi-wall"
    """The model of links: `multi-wall`, or `distance` to ignore beams and walls."""

    @model_validator(mode="after")
    def _count_walls_once(self) -> Self:
        if self.walls is not None and "path_loss_exponent" not in self.model_fields_set:
            # Not by assignment: the model is frozen, and this is still a default.
            self.__dict__["path_loss_exponent"] = EXPONENT_BETWEEN_WALLS
        return self

    @model_validator(mode="after")
    def _within_band(self) -> Self:
        caps_at(self.rules, self.frequency_hz)
        return self

    @property
    def caps(self) -> Caps:
        return caps_at(self.rules, self.frequency_hz)

    @property
    def reflection_gain(self) -> float:
        return 0.0 if self.reflection_dbi is None else 10 ** (self.reflection_dbi / 10)
