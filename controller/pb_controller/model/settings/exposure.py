"""The `[exposure]` settings: where people are, and the limit that protects them."""

from typing import Annotated

from pydantic import (
    Field,
)

from pb_controller.model.exposure import NamedLimit
from pb_controller.model.settings.places import Area, Coordinate, Span
from pb_proto.section import Number, Section


class OccupiedArea(Area):
    z: Span = (0.0, 2.0)
    """The heights that people take up, in metres."""
    limit: NamedLimit | Annotated[Number, Field(ge=0)] | None = None
    """This area's own limit, which may be 0; the site's when absent."""
    sensor: str | None = Field(None, min_length=1)
    """An occupancy sensor's MQTT topic. The limit is lifted while that says the area is empty."""


class ExposureSettings(Section):
    limit: NamedLimit | Annotated[Number, Field(gt=0)] = "icnirp-public"
    """`fcc-public`, `fcc-occupational`, `icnirp-public`, `icnirp-occupational`, or W/m2."""
    points: list[Annotated[list[Coordinate], Field(min_length=2, max_length=3)]] = []
    """Occupied points, each `[x, y, z]`, or `[x, y]` for all heights from 0 to 2 m."""
    areas: list[OccupiedArea] = []
    """Occupied areas, each `{x = [from, to], y = [from, to]}`, and `z` unless 0 to 2 m."""
    ground_reflection: bool = False
    """Multiply every power density by 2.56, for a wave that the floor reflects in phase."""
