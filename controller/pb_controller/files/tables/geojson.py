"""The points of a GeoJSON file (RFC 7946) as a table: a row a feature, a column a property."""

import json
import re
from pathlib import Path
from typing import Any

from pb_controller.files.notes import warn
from pb_controller.files.tables.columns import Column
from pb_controller.files.tables.grid import MAX_CELLS, MAX_COLUMNS, Sheet
from pb_controller.files.tables.headings import candidates
from pb_controller.files.tables.rows import Row
from pb_proto.errors import InputError

_FEATURE = re.compile(r'"type"\s*:\s*"Feature"')
# Files from before RFC 7946, as QGIS still writes them, may name another coordinate system.
_IN_DEGREES = re.compile(r"CRS84|\b(4326|4979|4258|4269)\b")
_WEB_MERCATOR = re.compile(r"\b(3857|900913)\b")


def read_points(text: str, path: Path, in_degrees: bool) -> Sheet:
    """With `in_degrees` false, the coordinates are those of a floor plan, and are left bare."""
    document = _parsed(text, path)
    features = document.get("features") if document["type"] == "FeatureCollection" else [document]
    if not isinstance(features, list) or not features:
        raise InputError("has no features", path)
    lines = _feature_lines(text, len(features))
    points = [_point(feature, path, line) for feature, line in zip(features, lines, strict=True)]
    properties: list[dict[str, Any]] = [
        f["properties"] if isinstance(f.get("properties"), dict) else {} for f in features
    ]
    keys = list(dict.fromkeys(key for own in properties for key in own))
    if len(keys) > MAX_COLUMNS - 4 or len(keys) * len(features) > MAX_CELLS:
        raise InputError(f"has more than {MAX_COLUMNS - 4} properties or {MAX_CELLS:,} cells", path)

    # The geometry gives the position, whatever properties may repeat it.
    named = candidates(keys, [Column("x"), Column("y")])
    shadowed = {place.index for places in named.values() for place in places}
    headings = [f"property {key}" if n in shadowed else key for n, key in enumerate(keys)]
    has_ids = any("id" in feature for feature in features)
    id_heading = "feature id" if candidates(keys, [Column("id", "id")]) else "id"
    axes = (
        ["longitude", "latitude"] if in_degrees and _is_geographic(document, path) else ["x", "y"]
    )
    has_heights = any(len(point) > 2 for point in points)
    rows: list[Row] = [(0, [*axes, "altitude" * has_heights, id_heading * has_ids, *headings])]
    for line, feature, point, own in zip(lines, features, points, properties, strict=True):
        values = [*[*point, None][:3], feature.get("id"), *(own.get(key) for key in keys)]
        rows.append((line, [_text(value) for value in values]))
    return Sheet("features", rows)


def _parsed(text: str, path: Path) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"is not valid JSON: {error.msg}", path, error.lineno) from None
    except (RecursionError, ValueError):
        raise InputError("is JSON that nests too deep, or has too long a number", path) from None
    if not isinstance(document, dict) or document.get("type") not in (
        "FeatureCollection",
        "Feature",
    ):
        raise InputError("is JSON, but not GeoJSON features; save it as those or as CSV", path)
    return document


def _feature_lines(text: str, count: int) -> list[int]:
    """The line on which each feature states its type."""
    lines = []
    line = 1
    position = 0
    for found in _FEATURE.finditer(text):
        line += text.count("\n", position, found.start())
        position = found.start()
        lines.append(line)
    return lines if len(lines) == count else [1] * count


def _point(feature: Any, path: Path, line: int) -> list[Any]:
    geometry = feature.get("geometry") if isinstance(feature, dict) else None
    if not isinstance(geometry, dict):
        raise InputError("a feature has no geometry", path, line)
    kind = geometry.get("type")
    point = geometry.get("coordinates")
    if kind == "MultiPoint" and isinstance(point, list) and len(point) == 1:
        point = point[0]
    elif kind != "Point":
        raise InputError(f"a feature is a {str(kind)[:30]}, and only points are read", path, line)
    if not isinstance(point, list) or len(point) < 2:
        raise InputError("a point needs two or three coordinates", path, line)
    return point


def _is_geographic(document: dict[str, Any], path: Path) -> bool:
    system = json.dumps(document.get("crs") or "CRS84")
    if _WEB_MERCATOR.search(system):
        cause = "is in Web Mercator, whose metres are not true; export it as EPSG:4326"
        raise InputError(cause, path)
    if _IN_DEGREES.search(system):
        return True
    warn(
        path, "names a coordinate system other than degrees; its coordinates are taken as they are"
    )
    return False


def _text(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value)
