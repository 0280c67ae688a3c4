"""Coordinates and areas as settings give them, and the `[tables]` settings."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr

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
    """Refuse a doubtful cell or table. If false, those that release 0.1 accepted get a warning."""

    _arguments: frozenset[str] = PrivateAttr(frozenset())

    def with_arguments(self, paths: Iterable[Path]) -> Self:
        """Knowing that these files were named as arguments, and not by a stored site."""
        copy = self.model_copy()
        copy._arguments = frozenset(map(_without_choice, paths))
        return copy

    def must_open(self, path: Path) -> bool:
        """Whether a site of release 0.1 may depend on this table. Of any other, we can ask."""
        return not self.strict and _without_choice(path) not in self._arguments


def _without_choice(path: Path) -> str:
    return f"{path.parent}/{path.name.partition('#')[0]}"
