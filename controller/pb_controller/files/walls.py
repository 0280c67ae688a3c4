"""A site's walls, from the table or the DXF drawing that `radio.walls` names."""

import difflib
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from pb_controller.files.floor_plan import MAX_LINES, read_drawing
from pb_controller.files.notes import inform, warn
from pb_controller.files.tables.reader import Column, Table, read_table
from pb_controller.files.walls_merged import merged
from pb_controller.model.arrays import Floats
from pb_controller.model.settings.places import MAX_COORDINATE_M
from pb_controller.model.settings.radio import MAX_WALL_LOSS_DB, RadioSettings
from pb_controller.model.settings.site import Settings
from pb_controller.model.walls import MATERIALS, Walls
from pb_proto.errors import InputError

# Parallel lines up to this far apart are the two faces of one wall. A drawing shows outer walls
# at full thickness; rows of a table are more likely meant as they stand.
DRAWN_THICKNESS_M = 0.5
LISTED_THICKNESS_M = 0.35

_SAME_MATERIAL = {
    **dict.fromkeys(("drywall", "gypsum", "gypsum board", "plaster board"), "plasterboard"),
    **dict.fromkeys(("steel", "aluminium", "aluminum"), "metal"),
    **dict.fromkeys(("timber", "door"), "wood"),
    "masonry": "brick",
    "window": "glass",
}
_END_WORDS = {0: ("start", "from"), 1: ("end", "to"), 2: ()}
_COLUMNS = (
    *(
        Column(
            f"{axis}{end}",
            required=False,
            aliases=tuple(name for w in words for name in (f"{w}_{axis}", f"{axis}_{w}")),
        )
        for end, words in _END_WORDS.items()
        for axis in "xy"
    ),
    Column("material", "text", required=False, aliases=("type", "wall_type", "kind")),
    Column("loss_db", required=False, aliases=("attenuation_db", "wall_loss_db", "loss")),
)

# Makes the error for one wall, from its row and a cause.
Blame = Callable[[int, str], InputError]


def read_walls(settings: Settings) -> Walls:
    radio = settings.radio
    path = radio.walls
    if path is None:
        return Walls()
    is_drawing = path.suffix.lower() in (".dxf", ".dwg")
    lines = _drawn_lines(path, radio) if is_drawing else _listed_lines(path, settings)
    if not np.abs(lines.segments_m).max() <= MAX_COORDINATE_M:
        raise InputError(f"a wall lies beyond {MAX_COORDINATE_M:,.0f} m", path)
    thickness_m = DRAWN_THICKNESS_M if is_drawing else LISTED_THICKNESS_M
    walls, doubles = merged(lines, thickness_m)
    if not len(walls):
        raise InputError("has no wall longer than 1 cm; is its unit right?", path)
    if doubles:
        inform(
            path,
            f"{len(lines):,} lines make {len(walls):,} walls: parallel lines within "
            f"{thickness_m:g} m are one wall, with the higher loss",
        )
    used = {_plain(name) for name in lines.material.tolist()} | set(MATERIALS)
    for name in radio.wall_loss_db:
        if _plain(name) not in used:
            warn(path, f"no wall is of {name!r}, which radio.wall_loss_db has")
    return walls


def _drawn_lines(path: Path, radio: RadioSettings) -> Walls:
    drawing = read_drawing(path, radio)
    names = [made_of if isinstance(made_of, str) else "" for made_of in drawing.made_of]
    stated_db = [math.nan if isinstance(made_of, str) else made_of for made_of in drawing.made_of]

    def blame(_: int, cause: str) -> InputError:
        return InputError(f"radio.wall_layers: {cause}", path)

    return _with_losses(drawing.lines_m, names, stated_db, radio, blame)


def _listed_lines(path: Path, settings: Settings) -> Walls:
    radio = settings.radio
    for key in ("wall_layers", "wall_unit", "wall_origin"):
        if key in radio.model_fields_set:
            warn(path, f"radio.{key} is not used: it is for a DXF drawing, and this is a table")
    table = read_table(path, _COLUMNS, settings.tables, sheet_names=("wall", "walls"))
    if len(table) > MAX_LINES:
        raise InputError(f"has {len(table):,} walls, more than the limit of {MAX_LINES:,}", path)
    if not (table.has("material") or table.has("loss_db")):
        raise InputError(f"needs a column loss_db, or material: {', '.join(MATERIALS)}", path)
    ends_m = _ends_m(table)
    stated_db = table.numbers("loss_db")
    out_of_range = (stated_db < 0) | (stated_db > MAX_WALL_LOSS_DB)
    table.refuse(out_of_range, f"loss_db should be from 0 to {MAX_WALL_LOSS_DB:g}, with no sign")
    return _with_losses(ends_m, table.texts("material"), stated_db.tolist(), radio, table.error)


def _ends_m(table: Table) -> Floats:
    """The ends may be numbered 0 and 1, or 1 and 2."""
    present = [column.name for column in _COLUMNS if column.axis and table.has(column.name)]
    if present not in (["x0", "y0", "x1", "y1"], ["x1", "y1", "x2", "y2"]):
        raise InputError("needs the columns x0, y0, x1 and y1: each wall's two ends", table.path)
    ends_m = np.column_stack([table.numbers(name) for name in present])
    table.refuse(np.isnan(ends_m), "a coordinate is empty")
    table.refuse((ends_m[:, :2] == ends_m[:, 2:]).all(axis=1), "both ends are the same point")
    return ends_m.reshape(-1, 2, 2)


def _with_losses(
    ends_m: Floats,
    names: Sequence[str],
    stated_db: Sequence[float],
    radio: RadioSettings,
    blame: Blame,
) -> Walls:
    """A stated loss makes a material of its own, such as "6 dB", which calibration can refit."""
    known_db = {name: kind.loss_db(radio.frequency_hz) for name, kind in MATERIALS.items()}
    known_db |= {_plain(name): loss_db for name, loss_db in radio.wall_loss_db.items()}
    materials = []
    losses_db = []
    for row, (name, own_db) in enumerate(zip(names, stated_db, strict=True)):
        plain = _plain(name)
        if not math.isnan(own_db):
            material = f"{plain} {own_db:g} dB".strip()
        elif plain in known_db or plain in _SAME_MATERIAL:
            material = plain if plain in known_db else _SAME_MATERIAL[plain]
        else:
            raise blame(row, _unknown(name, list(known_db)))
        materials.append(material)
        losses_db.append(known_db.get(_plain(material), own_db))
    return Walls(ends_m, np.array(losses_db), np.array(materials))


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())


def _unknown(name: str, known: list[str]) -> str:
    if not name:
        return "the wall has neither a material nor loss_db"
    close = difflib.get_close_matches(_plain(name)[:40], known, 1)
    hint = f"is it {close[0]}?" if close else f"it should be one of {', '.join(known)}."
    return f"the material {name!r} is unknown; {hint} Or give its loss in radio.wall_loss_db"
