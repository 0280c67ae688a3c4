"""Coordinates and areas as settings give them, and the `[tables]` settings."""

from typing import Annotated, Literal

from pydantic import (
    AfterValidator,
    Field,
)

from pb_proto.section import Number, Section

MAX_COORDINATE_M = 1e7


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("should be [low, high]")
    return span


Coordinate = Annotated[Number, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
Span = Annotated[tuple[Coordinate, Coordinate], AfterValidator(_rising)]


class Area(Section):
    x: Span
    """From and to, in metres."""
    y: Span
    """From and to, in metres."""


Latitude = Annotated[Number, Field(ge=-90, le=90)]
Longitude = Annotated[Number, Field(ge=-180, le=180)]


class TableSettings(Section):
    origin: tuple[Latitude, Longitude] | None = None
    """`[latitude, longitude]` of the point x = 0, y = 0, for tables that are in degrees."""
    xy_unit: Literal["m", "cm", "mm", "ft", "in", "degrees"] | None = None
    """The unit of coordinates that name none. When absent: metres, if that is plausible."""
    ignore: list[str] = []
    """Headings of columns to leave unread, without a warning."""
    strict: bool = False
    """Refuse any cell that does not fit its column, also in columns that release 0.1 ignored."""
