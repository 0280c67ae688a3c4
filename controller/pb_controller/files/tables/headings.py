"""Which heading is which column, and in what unit."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import combinations

from pb_controller.files.tables.columns import Column, Spelling
from pb_controller.files.tables.units import UNITS, Unit, unit_named, words_of

_LONGEST_HEADING = 80
_MOST_QUALIFIERS = 4
# As in "Height above floor (m)" and "Height (m AGL)".
_HEIGHT_REFERENCE = re.compile(
    r"(?i)(?<![a-z])(?:(?:above|from|over|off)[\W_]+(?:the\W+)?(?:floor|ground)(?:[\W_]+level)?"
    r"|agl|aff)(?![a-z])"
)
_LETTER = re.compile(r"[^\W\d_]")
_REPEAT_NUMBER = re.compile(r"[\s_#-]*\d+(?=\s*(?:[(\[_/]|$))")
# How alike a heading and a column's name must be for a misspelling. "capacty" scores 0.93.
_LEAST_LIKENESS = 0.85
# Shorter names are all alike.
_SHORTEST_COMPARED = 5

Reading = tuple[list[str], str]  # The words of a name, and a unit, which may be empty.


@dataclass(frozen=True)
class Place:
    """Where a column is in a table."""

    index: int
    heading: str
    unit: Unit | None  # None if the heading names an unknown one, or if only the cells can tell.
    rank: int = 0  # Lower for a better spelling.
    names_unit: bool = False
    is_new: bool = False  # Release 0.1 ignored this heading.

    @property
    def needs_cell_units(self) -> bool:
        return self.unit is None and not self.names_unit


@dataclass
class Header:
    """What a row of headings means."""

    places: dict[Column, Place] = field(default_factory=dict)
    # For a repeated column, its places after the first.
    repeats: dict[Column, list[Place]] = field(default_factory=dict)
    # By index, why a heading that looks like a column is not read.
    doubts: dict[int, str] = field(default_factory=dict)


def candidates(headings: Sequence[str], columns: Sequence[Column]) -> dict[Column, list[Place]]:
    """For each column that is present, the headings that could be it, best first."""
    found: dict[Column, list[Place]] = {}
    for index, heading in enumerate(headings):
        # Rows of data come here too, in the search for the header.
        if len(heading) <= _LONGEST_HEADING and _LETTER.search(heading):
            for column, place in _meanings(index, heading, columns).items():
                found.setdefault(column, []).append(place)
    return {column: sorted(places, key=lambda p: p.rank) for column, places in found.items()}


def interpret(headings: Sequence[str], columns: Sequence[Column], strict: bool) -> Header:
    """Raises ValueError for a header that lacks a column, or that could mislead."""
    header = Header()
    found = candidates(headings, columns)
    for column, (best, *others) in found.items():
        if column.repeated:
            header.repeats[column] = [other for other in others if column.takes(other.unit)]
        elif column.kind == "number":
            reason = f"{column.name} is read from {best.heading!r}"
            header.doubts |= {other.index: reason for other in others}
        if fault := _fault(column, best, others):
            if strict or column.required or not best.is_new:
                raise ValueError(fault)
            header.doubts |= {place.index: fault for place in (best, *others)}
        else:
            header.places[column] = best
    claimed = {place.index for places in found.values() for place in places}
    spare = {index: text for index, text in enumerate(headings) if index not in claimed}
    for column in columns:
        if column not in found:
            _check_absence(column, spare, header, strict)
        if column.required and column not in found and not column.id_prefix:
            present = ", ".join(repr(heading[:30]) for heading in headings[:12] if heading)
            raise ValueError(f"no column {column.name}; the headings are {present}")
    return header


def _fault(column: Column, best: Place, others: list[Place]) -> str:
    if others and others[0].rank == best.rank and not column.repeated:
        both = f"{best.heading!r} and {others[0].heading!r}"
        return f"the headings {both} both mean {column.name}; keep one"
    if best.names_unit and not column.takes(best.unit):
        return (
            f"the unit of {best.heading!r} is not one of {column.unit.quantity}; "
            f"convert the column, and call it {column.name}"
        )
    return ""


def _meanings(index: int, heading: str, columns: Sequence[Column]) -> dict[Column, Place]:
    """The columns that a heading stands for: those that it plainly is, or else the likeliest."""
    readings = _readings(heading)
    words = {*readings[0][0], *_trimmed_readings(heading, False, False)[0][0], *readings[-1][0]}
    # A quick test that most columns fail: a word of the heading starts one of their spellings.
    likely = [c for c in columns if c.repeated or not c.beginnings.isdisjoint(words)]
    matches = {c: place for c in likely if (place := _match(index, heading, readings, c))}
    plain = {c: p for c, p in matches.items() if not p.is_new and c.takes(p.unit)}
    if plain or not matches:
        return plain

    def likelihood(column: Column) -> tuple[bool, bool, int]:
        place = matches[column]
        return column.takes(place.unit), not place.is_new, -place.rank

    column = max(matches, key=likelihood)
    # Release 0.1 refused a known name with a wrong unit, so no stored table has one.
    is_new = all(place.is_new for place in matches.values())
    return {column: replace(matches[column], is_new=is_new)}


def _readings(heading: str) -> list[Reading]:
    """Every way to cut a heading into a name and a unit. The first has the longest name."""
    name, *bracketed = re.split(r"[(\[{]", heading, maxsplit=1)
    words = words_of(name)
    remark = "_".join(words_of("".join(bracketed))).removeprefix("in_")
    readings = [(words, remark)]
    for cut in range(1, len(words)):
        unit = "_".join(words[cut:]).removeprefix("in_")
        if unit in UNITS:
            readings.append((words[:cut], remark or unit))
    if not remark and (glued := re.fullmatch(r"\s*([a-zA-Z]*[a-z])([A-Z][a-zA-Z]*)\s*", name)):
        readings += [([glued[1].lower()], glued[2])] if unit_named(glued[2]) else []
    return readings


def _match(index: int, heading: str, readings: list[Reading], column: Column) -> Place | None:
    """Try the heading as it stands, then without the words that do not change its meaning."""
    exact = _spelt(index, heading, readings, column)
    if exact and column.takes(exact.unit):
        return exact
    readings = _trimmed_readings(heading, column.axis == "z", column.repeated)
    optional = sorted(column.all_qualifiers.intersection(readings[0][0]))[:_MOST_QUALIFIERS]
    # Each choice of them, since a qualifier may be part of a spelling too: "Max tx power".
    for size in range(len(optional) + 1):
        for dropped in combinations(optional, size):
            shorter = [([w for w in words if w not in dropped], unit) for words, unit in readings]
            loose = _spelt(index, heading, shorter, column)
            if loose and (not exact or column.takes(loose.unit)):
                rank = loose.rank + len(column.spellings)
                return replace(loose, rank=rank, is_new=not exact or exact.is_new)
    return exact


@lru_cache(maxsize=64)
def _trimmed_readings(heading: str, is_height: bool, is_repeated: bool) -> list[Reading]:
    text = _HEIGHT_REFERENCE.sub("", heading) if is_height else heading
    if is_repeated:
        text = _REPEAT_NUMBER.sub("", text)
    # "mountingHeight" has two words, but the unit "mW" has one.
    return _readings(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", text))


def _spelt(index: int, heading: str, readings: list[Reading], column: Column) -> Place | None:
    """The place for the best spelling that fits."""
    whole = "".join(readings[0][0])
    units = {"".join(words): unit for words, unit in reversed(readings) if unit}
    for rank, spelling in enumerate(column.spellings):
        place = Place(index, heading, spelling.unit, rank, is_new=spelling.is_new)
        if column.kind != "number":
            if whole == spelling.whole:
                return replace(place, unit=column.unit)
        elif column.axis and spelling.unit == UNITS["deg"]:
            # The remark in "Latitude (WGS 84)" is no unit, but that in "Long (m)" is.
            unit = unit_named(units.get(spelling.stem, ""))
            if spelling.stem in (whole, *units) and unit in (None, UNITS["deg"]):
                return replace(place, names_unit=True)
        elif spelling.stem in units:
            return replace(place, unit=unit_named(units[spelling.stem]), names_unit=True)
        elif whole == spelling.whole and not units:
            return replace(place, names_unit=spelling.whole != spelling.stem)
    for spelling in column.spellings if column.kind == "number" and not units else ():
        if whole == spelling.stem:  # The right name without its unit: the worst rank.
            return Place(index, heading, None, 2 * len(column.spellings), is_new=spelling.is_new)
    return None


def _check_absence(column: Column, spare: dict[int, str], header: Header, strict: bool) -> None:
    """Question a heading that is nearly this column's name."""
    for index, heading in spare.items():
        if not _resembles(heading[:_LONGEST_HEADING], column.spellings[0], column):
            continue
        if column.is_new and not strict:
            header.doubts[index] = f"is it meant to be {column.name}?"
            continue
        raise ValueError(
            f"is {heading!r} meant to be {column.name}? Call it so, or list it in tables.ignore"
        )


def _resembles(heading: str, own: Spelling, column: Column) -> bool:
    # Names that differ only by their axis are all alike.
    if len(own.stem) < _SHORTEST_COMPARED or column.axis:
        return False
    for words, unit_name in _readings(heading):
        name = "".join(words)
        if difflib.get_close_matches(name, (own.whole, own.stem), cutoff=_LEAST_LIKENESS):
            return True
        overlaps = len(name) >= _SHORTEST_COMPARED and (name in own.stem or own.stem in name)
        if overlaps and column.takes(unit_named(unit_name)):
            return True  # Such as "Peak power (W)" for a column `power_w`.
    return False
