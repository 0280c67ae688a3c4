"""Coordinates and areas, as settings give them."""

from typing import Annotated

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
