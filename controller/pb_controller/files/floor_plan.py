"""The wall lines of a DXF drawing: from chosen layers, through blocks and curves, in metres."""

import codecs
import io
import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pb_controller.files.notes import inform, warn
from pb_controller.files.tables.files import read_bytes
from pb_controller.files.tables.units import UNITS
from pb_controller.model.arrays import Floats
from pb_controller.model.settings.radio import RadioSettings
from pb_controller.model.walls import MATERIALS
from pb_proto.errors import InputError

MAX_DRAWING_MB = 32
MAX_ENTITIES = 200_000  # counting each block as often as it is inserted
MAX_LINES = 50_000
MAX_BLOCK_DEPTH = 16

_METRES_PER = {name: float(UNITS[name].size) for name in ("mm", "cm", "in", "ft", "m")}
_HEADER_UNITS = {1: "in", 2: "ft", 4: "mm", 5: "cm", 6: "m"}  # the values of $INSUNITS
# What a building is like, in metres: its longer side, its longer lines, and its walls' thickness.
_PLAUSIBLE_SIZE_M = (2.5, 2000.0)
_PLAUSIBLE_LINE_M = (0.5, 60.0)
_PLAUSIBLE_THICKNESS_M = (0.06, 0.8)
# A line is one face of a wall if its neighbour on one side is this much nearer than on the other.
_FACE_GAP_RATIO = 0.15
_SAMPLED_LINES = 200
# Where no layers are chosen: the standard name for architectural walls, or else any such name.
_USUAL_LAYERS = ("a-wall*", "*wall*")
_NOT_WALLS = re.compile("patt|hatch|iden|text|anno|dim|demo")
# A wall that is taken as too heavy costs a beacon; one taken as too light starves a device.
_UNKNOWN_MATERIAL = "heavy"
# Arcs are cut at the same angles, so that the two faces of a round wall give parallel lines.
_ARC_STEP_DEG = 10.0
_CURVE_PIECES = 16
_COMPOUND = ("LWPOLYLINE", "POLYLINE", "MLINE")
_LABELS = {"TEXT", "MTEXT", "ATTDEF", "ATTRIB", "DIMENSION", "LEADER", "MULTILEADER", "POINT"}


@dataclass(frozen=True, eq=False)
class Drawing:
    lines_m: Floats  # (lines, end, x y)
    made_of: list[str | float]  # each line's material, or its loss in dB


def read_drawing(path: Path, radio: RadioSettings) -> Drawing:
    document = _open(path)
    try:
        entities = list(_placed(document.modelspace(), "0", 0, Counter(), path))
        chosen = _chosen_layers({layer for layer, _ in entities}, radio, path)
        lines, made_of = _wall_lines(entities, chosen, path)
    except InputError:
        raise
    except Exception as error:  # ezdxf has no one class for the faults of damaged entities
        raise InputError(f"has an entity that cannot be read: {error!r}", path) from None
    unit = _unit(lines, document.header.get("$INSUNITS", 0), radio, path)
    return Drawing((lines - radio.wall_origin) * _METRES_PER[unit], made_of)


def _open(path: Path) -> Any:
    content = read_bytes(path, MAX_DRAWING_MB)
    if content.startswith(b"AC10") or path.suffix.lower() == ".dwg":
        raise InputError("is a DWG drawing; save it as DXF", path)
    try:
        from ezdxf import recover
        from ezdxf.filemanagement import readfile
    except ImportError:
        raise InputError("reading DXF needs: pip install 'pb-controller[dxf]'", path) from None
    logging.getLogger("ezdxf").setLevel(logging.ERROR)  # it reports each repair that it makes
    is_binary = content.startswith(b"AutoCAD Binary DXF")
    content = content if is_binary else _as_cad_writes_it(content)
    if not is_binary and b"EOF" not in content[-4096:]:
        raise InputError("is no DXF drawing, or is cut short: it does not end with EOF", path)
    try:
        if is_binary:
            return readfile(path)
        return recover.read(io.BytesIO(content))[0]
    except Exception as error:  # as above
        raise InputError(f"is no DXF drawing that can be read: {error}", path) from None


def _as_cad_writes_it(content: bytes) -> bytes:
    """Undo what a text editor may have done to the encoding and the ends of lines."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    with suppress(UnicodeDecodeError):  # Then it is in the code page that its header names.
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
        # DXF's own escape, which means the same whatever the header says.
        content = re.sub("[\x80-\uffff]", lambda found: f"\\U+{ord(found[0]):04X}", text).encode()
    return b"\n".join(map(bytes.rstrip, content.splitlines()))


def _placed(
    entities: Iterable[Any], outer_layer: str, depth: int, seen: Counter[str], path: Path
) -> Iterator[tuple[str, Any]]:
    """Each entity with its layer, and with blocks replaced by their content."""
    from ezdxf.lldxf.encoding import decode_dxf_unicode

    if depth > MAX_BLOCK_DEPTH:
        raise InputError(f"has blocks nested more than {MAX_BLOCK_DEPTH} deep", path)
    for entity in entities:
        seen["entities"] += 1
        if seen["entities"] > MAX_ENTITIES:
            cause = f"has more than {MAX_ENTITIES:,} entities; save the wall layers on their own"
            raise InputError(cause, path)
        layer = decode_dxf_unicode(entity.dxf.layer) if entity.dxf.is_supported("layer") else "0"
        layer = outer_layer if layer == "0" else layer  # in a block, layer 0 is the insert's
        if entity.dxftype() != "INSERT":
            yield layer, entity
        elif entity.mcount > 1:
            yield from _placed(entity.multi_insert(), layer, depth + 1, seen, path)
        elif (block := entity.block()) is not None and block.block.is_xref:
            warn(path, f"the external drawing {block.name} is not read; bind it if it has walls")
        else:
            yield from _placed(entity.virtual_entities(), layer, depth + 1, seen, path)


def _matching(layers: set[str], wanted: str) -> list[str]:
    """A layer of a bound drawing, such as `plan$0$A-WALL`, also goes by its last part."""
    pattern = wanted.casefold().replace("[", "[[]")
    return [
        layer
        for layer in sorted(layers)
        if fnmatchcase(layer.casefold(), pattern)
        or fnmatchcase(re.split(r"[$|]", layer.casefold())[-1], pattern)
    ]


def _chosen_layers(layers: set[str], radio: RadioSettings, path: Path) -> dict[str, str | float]:
    """What the walls of each chosen layer are made of. The first entry that matches counts."""
    present = "its layers are " + (", ".join(sorted(layers)[:40]) or "empty")
    chosen: dict[str, str | float] = {}
    for wanted, made_of in radio.wall_layers.items():
        if not (found := _matching(layers, wanted)):
            raise InputError(f"has no layer {wanted!r} of radio.wall_layers; {present}", path)
        chosen = dict.fromkeys(found, made_of) | chosen
    if chosen:
        return chosen
    likely = {layer for layer in layers if not _NOT_WALLS.search(layer.casefold())}
    found = next((names for usual in _USUAL_LAYERS if (names := _matching(likely, usual))), [])
    if not found:
        raise InputError(f"choose the layers of walls with radio.wall_layers; {present}", path)
    for layer in found:
        named = (material for material in MATERIALS if material in layer.casefold())
        chosen[layer] = next(named, _UNKNOWN_MATERIAL)
    taken = ", ".join(f'"{layer}" = "{made_of}"' for layer, made_of in chosen.items())
    warn(path, f"radio.wall_layers is not set, and is taken as {{{taken}}}")
    return chosen


def _wall_lines(
    entities: list[tuple[str, Any]], chosen: dict[str, str | float], path: Path
) -> tuple[Floats, list[str | float]]:
    lines: list[list[float]] = []
    made_of: list[str | float] = []
    skipped: Counter[str] = Counter()
    for layer, entity in entities:
        if layer not in chosen or entity.dxftype() in _LABELS:
            continue
        pieces = [pair for outline in _outlines(entity) for pair in pairwise(outline)]
        skipped[entity.dxftype()] += not pieces
        lines += [[start.x, start.y, end.x, end.y] for start, end in pieces]
        made_of += [chosen[layer]] * len(pieces)
        if len(lines) > MAX_LINES:
            raise InputError(f"has more than {MAX_LINES:,} lines on its wall layers", path)
    if kinds := ", ".join(f"{count} {kind}" for kind, count in skipped.items() if count):
        warn(path, f"on the wall layers, these are not read: {kinds}")
    if not lines or not np.isfinite(lines).all():
        raise InputError(f"has no usable lines on {', '.join(chosen)}", path)
    return np.array(lines).reshape(-1, 2, 2), made_of


def _outlines(entity: Any) -> Iterator[list[Any]]:
    """The entity as chains of points, in world coordinates."""
    from ezdxf.path import from_hatch, make_path

    kind = entity.dxftype()
    if kind == "LINE":
        yield [entity.dxf.start, entity.dxf.end]
    elif kind in ("ARC", "CIRCLE"):
        start_deg = entity.dxf.start_angle % 360 if kind == "ARC" else 0.0
        span_deg = (entity.dxf.end_angle - start_deg) % 360 if kind == "ARC" else 360.0
        end_deg = start_deg + span_deg
        first_deg = (start_deg // _ARC_STEP_DEG + 1) * _ARC_STEP_DEG
        between_deg = np.arange(first_deg, end_deg, _ARC_STEP_DEG).tolist()
        yield list(entity.vertices([start_deg, *between_deg, end_deg]))
    elif kind in _COMPOUND:
        for part in entity.virtual_entities():
            yield from _outlines(part)
    elif kind in ("HATCH", "SPLINE", "ELLIPSE", "SOLID", "TRACE"):
        for curve in from_hatch(entity) if kind == "HATCH" else [make_path(entity)]:
            yield list(curve.flattening(math.inf, _CURVE_PIECES // 4))


def _usual_thickness(lines: Floats) -> float | None:
    """The median gap between the two faces of a wall; None if walls are drawn as single lines."""
    along = lines[:, 1] - lines[:, 0]
    length = np.linalg.norm(along, axis=1)
    gaps = []
    for line in np.argsort(-length)[: min(_SAMPLED_LINES, np.count_nonzero(length))]:
        direction = along[line] / length[line]
        normal = np.array([-direction[1], direction[0]])
        ends = lines - lines[line].mean(axis=0)
        is_abreast = (ends[:, 0] @ direction) * (ends[:, 1] @ direction) < 0
        is_parallel = np.abs(along @ normal) < 0.01 * length
        beside = ends[is_abreast & is_parallel].mean(axis=1) @ normal
        beside = beside[np.abs(beside) > 1e-6 * length[line]]
        if (beside > 0).any() and (beside < 0).any():
            gaps.append(sorted([beside[beside > 0].min(), -beside[beside < 0].max()]))
    if not gaps:
        return None
    nearer, farther = np.array(gaps).T
    return float(np.median(nearer)) if np.median(nearer / farther) < _FACE_GAP_RATIO else None


def _unit(lines: Floats, header_code: int, radio: RadioSettings, path: Path) -> str:
    """Headers often keep a template's unit. It is trusted only if it makes a building."""
    size = np.ptp(lines.reshape(-1, 2), axis=0)
    long_line = np.percentile(np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1), 90)

    thickness = _usual_thickness(lines)

    def spans(unit: str) -> str:
        width_m, depth_m = size * _METRES_PER[unit]
        return f"{width_m:.3g} by {depth_m:.3g} m"

    plausible = [
        unit
        for unit, metres in _METRES_PER.items()
        if _PLAUSIBLE_SIZE_M[0] <= size.max() * metres <= _PLAUSIBLE_SIZE_M[1]
        and _PLAUSIBLE_LINE_M[0] <= long_line * metres <= _PLAUSIBLE_LINE_M[1]
        and (
            thickness is None
            or _PLAUSIBLE_THICKNESS_M[0] <= thickness * metres <= _PLAUSIBLE_THICKNESS_M[1]
        )
    ]
    if radio.wall_unit is not None:
        if radio.wall_unit not in plausible:
            warn(path, f"in {radio.wall_unit} the walls span {spans(radio.wall_unit)}; is it so?")
        return radio.wall_unit
    unit = _HEADER_UNITS.get(header_code)
    if unit in plausible:
        inform(path, f"the unit is {unit} by the header, so the walls span {spans(unit)}")
        return unit
    doubt = (
        "its header names no unit of a floor plan"
        if unit is None
        else f"its header says that the unit is {unit}, but then the walls span {spans(unit)}"
    )
    if unit is not None and thickness is not None:
        doubt += f" and are {thickness * _METRES_PER[unit] * 100:.2g} cm thick"
    names = {"in": "inches", "ft": "feet"}
    choices = " or ".join(
        f'"{unit}" ({names[unit] + ": " if unit in names else ""}{spans(unit)})'
        for unit in plausible or _METRES_PER
    )
    raise InputError(f"{doubt}. Set radio.wall_unit to {choices}", path)
