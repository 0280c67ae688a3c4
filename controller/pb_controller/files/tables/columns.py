"""How a reader describes the columns that it wants, and the headings that people give them.

Release 0.1 ignored every heading that it did not know, so a stored table may use any of today's
names for something else. A column or spelling that is marked *new* is therefore read leniently:
what does not fit is left out with a warning, where anything else would be refused.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from pb_controller.files.tables.units import UNITS, Unit, split_unit, words_of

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
_NEW_ID_ALIASES = ("friendly name", "uid", "mount", "fid", "object id", "number", "no", "nr")
# What may stand for the axis in `z`, `beacon_z` or `z0`.
_HEIGHT_WORDS = (
    "height",
    "h",
    "hgt",
    "elevation",
    "elev",
    "ele",
    "altitude",
    "alt",
    "höhe",
    "hoehe",
    "hauteur",
    "altura",
)
_DEGREE_WORDS = {"x": ("longitude", "lon", "lng", "long"), "y": ("latitude", "lat")}
_HEIGHT_QUALIFIERS = (
    *("mounting", "mount", "mounted", "install", "installed", "installation", "fixing"),
    *("antenna", "ant"),
)
_COORDINATE_NAME = re.compile(r"(|.*_)([xyz])(\d?)")


@dataclass(frozen=True)
class Spelling:
    """One heading of a column, in lower case and without punctuation."""

    whole: str
    stem: str  # Without its unit.
    unit: Unit  # Of the numbers under `whole`.
    is_new: bool


@dataclass(frozen=True)
class Column:
    """A column to look for. A number's unit is the end of its name; x, y and z are in metres."""

    name: str
    kind: Literal["number", "id", "text", "flag"] = "number"
    """The cells of an "id" column are unique, and each can be a topic level."""
    required: bool = True
    aliases: tuple[str, ...] = ()
    new_aliases: tuple[str, ...] = ()
    factor_aliases: tuple[str, ...] = ()
    """New aliases of a column in dB, under which bare numbers are linear factors."""
    qualifiers: tuple[str, ...] = ()
    """Words that may be added to any spelling, as "average" is in "Average draw (uW)"."""
    is_new: bool = False
    repeated: bool = False
    """It may come several times, numbered: `rssi_1`, `rssi_2`. See `Table.matrix`."""
    tolerant: bool = False
    """Cells that are not numbers are left to the caller, in `Table.faults`."""
    id_prefix: str = ""
    """Lets an id column be absent: the rows are then numbered, after this prefix."""

    @cached_property
    def unit(self) -> Unit:
        return split_unit(self.name)[1]

    @cached_property
    def axis(self) -> str:
        """The axis of a coordinate such as `y`, `beacon_y` or `y0`; empty for other columns."""
        parts = _COORDINATE_NAME.fullmatch(self.name)
        return parts[2] if parts and self.kind == "number" else ""

    def name_on_axis(self, axis: str) -> str:
        """`beacon_x` on the axis "y" is `beacon_y`."""
        return _COORDINATE_NAME.sub(rf"\g<1>{axis}\g<3>", self.name)

    @cached_property
    def all_qualifiers(self) -> frozenset[str]:
        return frozenset(self.qualifiers + (_HEIGHT_QUALIFIERS if self.axis == "z" else ()))

    @cached_property
    def spellings(self) -> list[Spelling]:
        """Best first."""
        own = (self.name, *self.aliases)
        spellings = [self._with_unit(name, self.is_new) for name in own]
        spellings += [_bare(n, self.unit, self.is_new) for n in _USUAL_ALIASES.get(self.name, ())]
        spellings += [_bare(name, UNITS["linear"], True) for name in self.factor_aliases]
        spellings += [self._with_unit(name, True) for name in self.new_aliases]
        if self.name == "id":
            spellings += [_bare(name, self.unit, True) for name in _NEW_ID_ALIASES]
        if self.axis == "z":
            spellings += [_bare(self.name_on_axis(w), self.unit, True) for w in _HEIGHT_WORDS]
        for word in _DEGREE_WORDS.get(self.axis, ()):
            spellings.append(_bare(self.name_on_axis(word), UNITS["deg"], True))
        return spellings

    @cached_property
    def beginnings(self) -> frozenset[str]:
        """Every way in which a spelling can start."""
        wholes = [spelling.whole for spelling in self.spellings]
        return frozenset(whole[:end] for whole in wholes for end in range(1, len(whole) + 1))

    def takes(self, unit: Unit | None) -> bool:
        """Whether numbers in this unit can be converted to the column's."""
        if unit is None:
            return False
        is_geographic = self.axis in _DEGREE_WORDS and unit == UNITS["deg"]
        return is_geographic or unit.quantity == self.unit.quantity

    def _with_unit(self, name: str, is_new: bool) -> Spelling:
        stem, unit = split_unit(name)
        whole = "".join(words_of(name))
        return Spelling(whole, stem, unit if stem != whole else self.unit, is_new)


def _bare(name: str, unit: Unit, is_new: bool) -> Spelling:
    joined = "".join(words_of(name))
    return Spelling(joined, joined, unit, is_new)
