"""`pbctl plan`: make a site from a table of devices, or improve an existing one."""

import json
import re
import sys
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from pb_controller.commands._warnings import site_warnings
from pb_controller.files.load import (
    assemble_site,
    load_settings,
    load_site,
    read_beacons,
    read_site_devices,
)
from pb_controller.files.notes import collected_warnings
from pb_controller.files.scales import question_site
from pb_controller.model.beacons import Beacons
from pb_controller.model.site import Site
from pb_controller.planning import report
from pb_controller.planning.assess import Assessment
from pb_controller.planning.fewest import count_that_would_do, plan_site
from pb_controller.planning.moves import Move, best_moves
from pb_controller.planning.new_beacons import keeping_gains_of, with_patterns_of
from pb_controller.planning.output import save_plan
from pb_controller.planning.place import Method
from pb_controller.planning.terminal import print_sections, show_progress
from pb_controller.process.cli import JsonOption, SeedOption, SetOption, overrides
from pb_proto.errors import InputError

_AREA = "X0,Y0,X1,Y1"
_DEFAULT_MOVES = 3


class Mount(StrEnum):
    ANYWHERE = "anywhere"
    WALLS = "walls"
    CEILING = "ceiling"


@dataclass(frozen=True)
class _Result:
    found: Assessment
    moves: list[Move] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # printed before the summary


def _where(text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Where beacons may go")


def _built(text: str, metavar: str, name: str, **limits: Any) -> Any:
    return typer.Option(
        name, metavar=metavar, help=text, rich_help_panel="An existing site", **limits
    )


def command(
    folder: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the site and map.")
    ],
    devices: Annotated[
        Path | None, typer.Argument(metavar="DEVICES", help="A table of id, x, y and maybe z.")
    ] = None,
    beacons: Annotated[
        str | None,
        typer.Option(
            metavar="N|auto", help="How many in all; auto, the default, finds the fewest."
        ),
    ] = None,
    method: Annotated[
        Method, typer.Option(help="chebyshev and kmeans are the paper's.")
    ] = Method.OPTIMIZED,
    settings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A site file, or part of one, to start from."),
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="The site's name. A new site is otherwise named after DIR.")
    ] = None,
    margin: Annotated[float | None, typer.Option(help="Required headroom; 0.1 is 10%.")] = None,
    confidence: Annotated[
        float | None,
        typer.Option(help="Each device's required chance of being fed, such as 0.95."),
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    set_: SetOption = None,
    bounds: Annotated[str | None, _where("The floor's corners, in metres.", _AREA)] = None,
    mount: Annotated[
        Mount | None, _where("What beacons are fixed to.", "anywhere|walls|ceiling")
    ] = None,
    height: Annotated[float | None, _where("The mounting height.", "METRES")] = None,
    keep_out: Annotated[
        list[str] | None, _where("An area without beacons; repeatable.", _AREA)
    ] = None,
    candidates: Annotated[Path | None, _where("The only mounting points.", "TABLE")] = None,
    installed: Annotated[Path | None, _where("Beacons that stay put.", "TABLE")] = None,
    built: Annotated[
        Path | None, _built("Move its beacons, or add some with --beacons.", "SITE", "--from")
    ] = None,
    moves: Annotated[
        int | None,
        _built(f"Move at most this many; {_DEFAULT_MOVES} if absent.", "K", "--moves", min=1),
    ] = None,
) -> None:
    """Place beacons for a table of devices, and write the site, a mounting list and a map.

    A new site:       pbctl plan devices.csv --beacons 15 -o lab
    An existing one:  pbctl plan --from lab --moves 3 -o lab-moved
    """
    changes = overrides(
        set_,
        name=name,
        plan__margin=margin,
        plan__bounds=None if bounds is None else _area("--bounds", bounds),
        plan__confidence=confidence,
        plan__mount=mount and mount.value,
        plan__height_m=height,
        plan__keep_out=[_area("--keep-out", area) for area in keep_out] if keep_out else None,
        plan__candidates=candidates,
        plan__installed=installed,
    )
    if folder.exists() and not folder.is_dir():
        raise InputError("is a file; -o takes a folder", folder)
    count = _beacon_count(beacons or "auto")
    with collected_warnings() as of_files:
        if built is not None and devices is None and settings is None:
            site = load_site(built, changes)
        elif built is None and devices is not None:
            site = _bare_site(devices, settings, changes, folder)
        else:
            raise InputError("give either a table of DEVICES, with any --settings, or --from SITE")
        if site.zones is not None:
            raise InputError("this is one zone: plan the whole site, then split it again")
        if built is None or beacons is not None:
            if moves is not None:
                raise InputError("--moves goes with --from SITE, and without --beacons")
            result = _add_beacons(site, count, method, seed)
        elif method != Method.OPTIMIZED:
            raise InputError(f"--method {method.value} places new beacons; give --beacons too")
        else:
            result = _move_beacons(site, moves or _DEFAULT_MOVES, seed)
    found = result.found
    written = save_plan(found, folder, result.moves)

    enough = None
    if count is not None and (found.short & ~found.beyond_harvester).any():
        with show_progress() as progress:
            enough = count_that_would_do(found.site, len(site.beacons), method, seed, progress)
    if as_json:
        _print_json(result, written, enough, of_files)
    else:
        _print_text(result, written, enough, moved=built is not None and beacons is None)
    if not found.sustainable:
        print("warning: this plan does not sustain every device", file=sys.stderr)


def _add_beacons(bare: Site, count: int | None, method: Method, seed: int) -> _Result:
    with show_progress() as progress:
        site = plan_site(bare, count, method, seed, progress)
    remarks = []
    if 0 < len(bare.beacons) < len(site.beacons):
        remarks.append(report.describe_additions(site, len(bare.beacons)))
    return _Result(Assessment(site), remarks=remarks)


def _move_beacons(site: Site, most: int, seed: int) -> _Result:
    with show_progress() as progress:
        site, moves = best_moves(site, most, seed, progress)
    remarks = [report.describe_move(site, move) for move in moves]
    if len(moves) < most:
        fixed = " (beacons in plan.installed stay put)" if site.settings.plan.installed else ""
        remarks.append(f"No {'further ' if moves else ''}single move was found that pays{fixed}.")
    return _Result(Assessment(site), moves, remarks)


def _print_text(result: _Result, written: dict[str, Path], enough: int | None, moved: bool) -> None:
    found = result.found
    advice = report.advice(found) if moved else report.how_many_would_do(found, enough)
    print_sections(
        [*result.remarks, *report.summary(found), *report.shortfalls(found), *advice],
        report.warned(site_warnings(found.site)),
        report.assumed(found),
        [f"{kind.replace('_', ' ').capitalize()}: {path}" for kind, path in written.items()],
    )


def _print_json(
    result: _Result, written: dict[str, Path], enough: int | None, of_files: list[str]
) -> None:
    found = result.found
    values = report.as_json(found, [*of_files, *site_warnings(found.site)]) | {
        "beacons_that_would_do": enough,
        "moves": [report.move_as_json(move) for move in result.moves],
        "files": {kind: str(path) for kind, path in written.items()},
    }
    print(json.dumps(values, allow_nan=False))


def _bare_site(devices: Path, file: Path | None, changes: dict[str, Any], folder: Path) -> Site:
    """The site before planning: its devices, and only the installed beacons."""
    name = re.sub(r"[^\w-]+", "-", folder.resolve().name)[:40].strip("-") or "site"
    tables = {"devices": devices, "beacons": folder / "beacons.csv"}
    settings = load_settings(file, changes | tables, {"name": name})
    settings, table = read_site_devices(settings)
    none = Beacons.build([], np.zeros((0, 3)), settings.beacon)
    site = assemble_site(settings, table, none)
    installed = read_beacons(settings.plan.installed, settings) if settings.plan.installed else none
    site = with_patterns_of(site, settings.plan.installed)
    site = replace(site, beacons=site.rated(installed))
    question_site(site, devices)
    return keeping_gains_of(site, installed.ids)


def _beacon_count(text: str) -> int | None:
    if text.lower() == "auto":
        return None
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise InputError(f"--beacons {text}: give a whole number, or auto")
    return int(text)


def _area(flag: str, text: str) -> dict[str, list[float]]:
    try:
        left_m, bottom_m, right_m, top_m = map(float, text.split(","))
    except ValueError:
        raise InputError(f"{flag} {text}: give two corners in metres, such as 0,0,30,15") from None
    return {"x": sorted([left_m, right_m]), "y": sorted([bottom_m, top_m])}
