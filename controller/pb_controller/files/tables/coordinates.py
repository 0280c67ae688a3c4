"""Bringing a table's coordinates to metres: from degrees, or from a unit that is not stated."""

import math
from enum import Enum, auto

import numpy as np

from pb_controller.files.notes import inform, warn
from pb_controller.files.tables.columns import Column
from pb_controller.files.tables.headings import Place
from pb_controller.files.tables.table import Table
from pb_controller.files.tables.units import UNITS, Unit
from pb_controller.model.arrays import Floats
from pb_controller.model.settings.places import TableSettings
from pb_proto.errors import InputError

# The WGS 84 ellipsoid.
_EQUATORIAL_RADIUS_M = 6_378_137.0
_FLATTENING = 1 / 298.257223563

# About 5 km. No site is that large, and none is as small as 5 cm.
WIDEST_SITE_DEG = 0.05
# Here a flat map is still true to 1 part in 1,000. Beyond, the origin or the table is wrong.
_FARTHEST_FROM_ORIGIN_M = 200e3
# A chosen origin is rounded to about 10 m, so that it is short to write down.
_ORIGIN_DECIMALS = 4
# A bare height above this is not in metres if x and y are in mm, cm or inches.
_HIGHEST_LIKELY_M = 20


class SetsOrigin(Enum):
    """When a table gets an origin of its own, if the site has none."""

    NEVER = auto()
    IF_IT_NAMES_DEGREES = auto()
    IF_IT_LOOKS_LIKE_DEGREES = auto()


def to_metres(
    table: Table, places: dict[Column, Place], options: TableSettings, sets_origin: SetsOrigin
) -> None:
    """Convert every point of the table in place: `x,y,z`, `beacon_x,beacon_y`, `x0,y0`, ..."""
    present = {column.name: place for column, place in places.items() if table.has(column.name)}
    for column in places:
        x, y, z = (column.name_on_axis(axis) for axis in "xyz")
        if column.axis != "x" or x not in present or y not in present:
            continue
        stated = [present[name].unit == UNITS["deg"] for name in (x, y)]
        if any(stated) and not all(stated):
            both = f"{table.headings[x]!r} and {table.headings[y]!r}"
            raise InputError(f"of {both}, only one is in degrees", table.path)
        if all(stated) or _are_bare_degrees(table, x, y, options, sets_origin):
            _project(table, x, y, options.origin or table.origin, sets_origin)
        else:
            _settle_units(table, {n: present[n] for n in (x, y, z) if n in present}, options)


def east_north_m(
    latitude_deg: Floats, longitude_deg: Floats, origin: tuple[float, float]
) -> Floats:
    """Rows of (east, north, up) from the origin, in the plane that touches the Earth there.

    Points on the WGS 84 ellipsoid go to Earth-centred coordinates, and their offset from the origin
    is rotated into its local axes: the usual geodetic to ECEF to ENU conversion.
    """
    latitude, longitude = np.radians(origin)
    up = np.array([math.cos(longitude), math.sin(longitude), 0.0]) * math.cos(latitude)
    up[2] = math.sin(latitude)
    east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
    centre_m = _earth_centred_m(np.array([latitude]), np.array([longitude]))
    offset_m = _earth_centred_m(np.radians(latitude_deg), np.radians(longitude_deg)) - centre_m
    local_m: Floats = offset_m @ np.column_stack([east, np.cross(up, east), up])
    return local_m


def look_like_degrees(x: Floats, y: Floats) -> bool:
    """As metres, the points would lie within 5 cm, off the origin, and be finer than 1 mm."""
    points = np.column_stack([x, y])
    points = points[~np.isnan(points).any(axis=1)]
    if not len(points) or not 0 < np.ptp(points, axis=0).max() < WIDEST_SITE_DEG:
        return False
    is_fine = (np.abs(points - points.round(3)) > 1e-9).any()
    return bool(is_fine and 1 < np.abs(points).max() <= 180)


def _earth_centred_m(latitude: Floats, longitude: Floats) -> Floats:
    eccentricity2 = _FLATTENING * (2 - _FLATTENING)
    normal_m = _EQUATORIAL_RADIUS_M / np.sqrt(1 - eccentricity2 * np.sin(latitude) ** 2)
    from_axis_m = normal_m * np.cos(latitude)
    along_axis_m = normal_m * (1 - eccentricity2) * np.sin(latitude)
    return np.column_stack(
        [from_axis_m * np.cos(longitude), from_axis_m * np.sin(longitude), along_axis_m]
    )


def _are_bare_degrees(
    table: Table, x: str, y: str, options: TableSettings, sets_origin: SetsOrigin
) -> bool:
    """GIS programs export longitude as X and latitude as Y, with no unit."""
    if not {x, y} <= table.without_unit:
        return False
    if options.xy_unit is not None:
        return options.xy_unit == "degrees"
    if options.origin is None:
        may_guess = sets_origin is SetsOrigin.IF_IT_LOOKS_LIKE_DEGREES
        found = may_guess and look_like_degrees(table.values[x], table.values[y])
    else:
        apart_deg = np.abs(np.column_stack([table.values[y], table.values[x]]) - options.origin)
        found = bool((apart_deg < WIDEST_SITE_DEG).any() and np.nanmax(apart_deg) < WIDEST_SITE_DEG)
    if found:
        warn(
            table.path,
            f"{table.headings[x]!r} and {table.headings[y]!r} look like degrees, and are read as "
            "longitude and latitude; name them so, or x_m and y_m if they are metres",
        )
    return found


def _project(
    table: Table, x: str, y: str, origin: tuple[float, float] | None, sets_origin: SetsOrigin
) -> None:
    longitude_deg = table.values[x]
    latitude_deg = table.values[y]
    swapped = "; are latitude and longitude swapped?"
    table.refuse(np.abs(latitude_deg) > 90, f"{table.headings[y]} is beyond 90 degrees{swapped}")
    table.refuse(np.abs(longitude_deg) > 360, f"{table.headings[x]} is beyond 360 degrees")
    if origin is None and sets_origin is SetsOrigin.NEVER:
        raise InputError(
            "holds latitude and longitude, and the site has no origin to convert them from; "
            "set tables.origin to the [latitude, longitude] of x = 0, y = 0",
            table.path,
        )
    if origin is None:
        origin = _south_west_corner(latitude_deg, longitude_deg)
        inform(table.path, f"degrees are converted to metres east and north of {list(origin)}")
    local_m = east_north_m(latitude_deg, longitude_deg, origin)
    table.refuse(
        np.linalg.norm(local_m, axis=1) > _FARTHEST_FROM_ORIGIN_M,
        f"this point is over {_FARTHEST_FROM_ORIGIN_M / 1e3:.0f} km from the site's origin, "
        f"{list(origin)}; is it in degrees, and are latitude and longitude in their columns?",
    )
    # To a tenth of a millimetre, which is far finer than any survey.
    table.values[x] = local_m[:, 0].round(4)
    table.values[y] = local_m[:, 1].round(4)
    table.without_unit -= {x, y}
    table.origin = origin


def _south_west_corner(latitude_deg: Floats, longitude_deg: Floats) -> tuple[float, float]:
    """Of the points near the middle one, so that a stray (0, 0) is the row that gets the blame."""
    points = np.column_stack([latitude_deg, (longitude_deg + 180) % 360 - 180])
    middle = points[np.argsort(points[:, 0])[len(points) // 2]]
    corner = points[(np.abs(points - middle) < 1).all(axis=1)].min(axis=0)
    scale = 10**_ORIGIN_DECIMALS
    latitude, longitude = (np.floor((corner * scale).round(6)) / scale).tolist()
    return latitude, longitude


def _settle_units(table: Table, point: dict[str, Place], options: TableSettings) -> None:
    """Give coordinates that name no unit the site's unit, or else that of x or y."""
    x, y, *_ = point
    named = [point[name] for name in (x, y) if point[name].names_unit]
    for name in point:
        if name not in table.without_unit:
            continue
        unit = UNITS["m"]
        if named and named[0].unit not in (None, unit):
            unit = named[0].unit or unit
            if name not in (x, y) and _are_heights_in_metres(table.values[name], unit):
                unit = UNITS["m"]
            taken = "metres" if unit == UNITS["m"] else f"the unit of {named[0].heading!r}"
            warn(table.path, f"{table.headings[name]!r} names no unit, and is read in {taken}")
        elif options.xy_unit not in (None, "degrees") and not named:
            unit = UNITS[options.xy_unit or "m"]
            table.without_unit.remove(name)
        table.values[name] = unit.convert(table.values[name], UNITS["m"])


def _are_heights_in_metres(heights: Floats, xy_unit: Unit) -> bool:
    """Plans in mm or cm often give heights in metres. Plans in feet give them in feet."""
    if xy_unit.size < UNITS["ft"].size:
        return not (np.abs(heights) > _HIGHEST_LIKELY_M).any()
    return xy_unit.size > 1
