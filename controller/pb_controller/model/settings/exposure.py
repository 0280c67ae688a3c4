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


class ExposureSettings(Section):
    limit: NamedLimit | Annotated[Number, Field(gt=0)] = "icnirp-public"
    """`fcc-public`, `fcc-occupational`, `icnirp-public`, `icnirp-occupational`, or W/m2."""
    points: list[Annotated[list[Coordinate], Field(min_length=2, max_length=3)]] = []
    """Occupied points, each `[x, y]` or `[x, y, z]`."""
    areas: list[OccupiedArea] = []
    """Occupied areas, each `{x = [from, to], y = [from, to]}`, and `z` unless 0 to 2 m."""
