"""Which heading is which column, and in what unit."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from pb_controller.files.tables.units import UNITS, Unit, split_unit, unit_named, words_of

_AXIS_FORMS = ("pos {}", "{} pos", "position {}", "{} position", "{} coord", "coord {}")
_USUAL_ALIASES = {
    "id": (
        *(f"{thing} id" for thing in ("device", "beacon", "node", "sensor", "mote", "tag")),
        *("identifier", "name", "device name", "beacon name", "node name", "sensor name"),
        *("mac", "mac address", "eui", "dev eui", "eui64", "serial", "serial number", "label"),
        *("device", "beacon", "node", "sensor", "mote", "tag"),
    ),
    **{
        axis: (*(form.format(axis) for form in _AXIS_FORMS), f"{axis} coordinate", other)
        for axis, other in (("x", "easting"), ("y", "northing"), ("z", "height"))
    },
}
_GEOGRAPHIC = {"lat", "latitude", "lon", "lng", "long", "longitude"}
_IN_METRES = (
    "latitude and longitude are not read, because all tables of a site must share one origin: "
    "give x and y in metres from a point of your choice, or in a projection such as UTM"
)
_LONGEST_HEADING = 80


@dataclass(frozen=True)
class Column:
    """A column to look for. A number's unit is the end of its name; x, y and z are in metres.

    The cells of an "id" column are unique, and each can be a topic level.
    """

    name: str
    kind: Literal["number", "id", "text", "flag"] = "number"
    required: bool = True
    aliases: tuple[str, ...] = ()

    @cached_property
    def unit(self) -> Unit:
        return split_unit(self.name)[1]

    @cached_property
    def names(self) -> list[str]:
        """Headings that mean this column in its own unit, best first."""
        names = (self.name, *self.aliases, *_USUAL_ALIASES.get(self.name, ()))
        return ["".join(words_of(name)) for name in names]

    @cached_property
    def stems(self) -> list[str]:
        """The same without their units."""
        given = [split_unit(name)[0] for name in (self.name, *self.aliases)]
        return given + self.names[len(given) :]


@dataclass(frozen=True)
class Place:
    index: int
    heading: str
    unit: Unit | None  # None for one that we do not know
    rank: int = 0  # The column's own name beats its aliases.


def candidates(headings: Sequence[str], columns: Sequence[Column]) -> dict[Column, list[Place]]:
    """For each column that is present, the headings that could be it, best first."""
    found: dict[Column, list[Place]] = {}
    for index, heading in enumerate(headings):
        if len(heading) > _LONGEST_HEADING:
            continue
        readings = _readings(heading)
        for column in columns:
            if place := _match(index, heading, readings, column):
                found.setdefault(column, []).append(place)
    return {column: sorted(places, key=lambda p: p.rank) for column, places in found.items()}


def locate(headings: Sequence[str], columns: Sequence[Column]) -> dict[Column, Place]:
    """Where each column is. Raises ValueError for a header that is lacking or could mislead."""
    found = candidates(headings, columns)
    places = {}
    for column, (best, *rivals) in found.items():
        heading = best.heading
        if rivals and rivals[0].rank == best.rank:
            both = f"{heading!r} and {rivals[0].heading!r}"
            raise ValueError(f"the headings {both} both mean {column.name}; keep one")
        if best.unit == UNITS["deg"]:
            raise ValueError(f"heading {heading!r}: {_IN_METRES}")
        if best.unit is None or best.unit.quantity != column.unit.quantity:
            raise ValueError(
                f"the unit of {heading!r} is not one of {column.unit.quantity}; "
                f"convert the column, and call it {column.name}"
            )
        places[column] = best
    claimed = {place.index for rivals in found.values() for place in rivals}
    spare = [heading for index, heading in enumerate(headings) if index not in claimed]
    for column in columns:
        if column not in places:
            _check_absence(column, spare, headings)
    return places


def is_geographic(headings: Sequence[str]) -> bool:
    return not _GEOGRAPHIC.isdisjoint(words_of(" ".join(headings)))


def _readings(heading: str) -> list[tuple[str, str]]:
    """Every way to cut a heading into a name and a unit; the unit may be empty."""
    name, *bracketed = re.split(r"[(\[{]", heading, maxsplit=1)
    words = words_of(name)
    remark = "_".join(words_of("".join(bracketed))).removeprefix("in_")
    readings = [("".join(words), remark)]
    for cut in range(1, len(words)):
        unit = "_".join(words[cut:]).removeprefix("in_")
        if unit in UNITS:
            readings.append(("".join(words[:cut]), remark or unit))
    if not remark and (glued := re.fullmatch(r"\s*([a-zA-Z]*[a-z])([A-Z][a-zA-Z]*)\s*", name)):
        readings += [(glued[1].lower(), glued[2])] if unit_named(glued[2]) else []
    return readings


def _match(
    index: int, heading: str, readings: list[tuple[str, str]], column: Column
) -> Place | None:
    for name, unit in readings:
        if column.kind != "number":
            if name == readings[0][0] and name in column.names:
                return Place(index, heading, column.unit, column.names.index(name))
        elif unit and name in column.stems:
            return Place(index, heading, unit_named(unit), column.stems.index(name))
    name, unit = readings[0]
    if len(readings) == 1 and not unit and name in column.names:
        return Place(index, heading, column.unit, column.names.index(name))
    return None


def _check_absence(column: Column, spare: list[str], headings: Sequence[str]) -> None:
    for heading in spare:
        if _resembles(heading[:_LONGEST_HEADING], column):
            raise ValueError(
                f"is {heading!r} meant to be {column.name}? Call it so, or give it a name "
                "that is clearly different to have it ignored"
            )
    if not column.required:
        return
    if column.name in ("x", "y") and is_geographic(spare):
        raise ValueError(_IN_METRES)
    present = ", ".join(repr(heading[:30]) for heading in headings[:12] if heading)
    raise ValueError(f"no column {column.name}; the headings are {present}")


def _resembles(heading: str, column: Column) -> bool:
    readings, stem = _readings(heading), column.stems[0]
    if column.kind == "number" and readings[0][0] in column.stems:
        return True  # The right name without its unit.
    # Short names are all alike, and so are those that differ only by their axis.
    if len(stem) < 5 or column.name.endswith(("_x", "_y", "_z")):
        return False
    for name, unit_name in readings:
        if difflib.get_close_matches(name, (column.names[0], stem), cutoff=0.85):
            return True
        unit = unit_named(unit_name)
        overlaps = len(name) >= 5 and (name in stem or stem in name)
        if overlaps and unit and unit.quantity == column.unit.quantity:
            return True  # Such as "Battery capacity (J)".
    return False
