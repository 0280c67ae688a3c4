"""`pbctl plan`: make a site from a table of devices, or improve one that is already built."""

import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from pb_controller.files.load import (
    assemble_site,
    load_settings,
    load_site,
    read_beacons,
    read_devices,
)
from pb_controller.model.beacons import Beacons
from pb_controller.model.site import Site
from pb_controller.planning import report
from pb_controller.planning.assess import Assessment
from pb_controller.planning.fewest import count_that_would_do, place_fewest
from pb_controller.planning.moves import best_moves
from pb_controller.planning.new_beacons import keeping_gains_of
from pb_controller.planning.output import save_plan
from pb_controller.planning.place import Method, place
from pb_controller.planning.terminal import show_progress
from pb_controller.process.cli import SeedOption, SetOption, overrides
from pb_proto.errors import InputError

_AREA = "X0,Y0,X1,Y1"
_DEFAULT_MOVES = 3


def _where(text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Where beacons may go")


def _built(text: str, metavar: str, name: str, **limits: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="A built site", **limits)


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
    name: Annotated[str | None, typer.Option(help="The site's name; else the folder's.")] = None,
    margin: Annotated[float | None, typer.Option(help="Required headroom; 0.1 is 10%.")] = None,
    seed: SeedOption = 0,
    set_: SetOption = None,
    bounds: Annotated[str | None, _where("The floor's corners, in metres.", _AREA)] = None,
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
    """Place beacons for a table of devices, and write the site and its floor map.

    A new site:    pbctl plan devices.csv --beacons 15 -o lab
    A built one:   pbctl plan --from lab --moves 3 -o lab-moved
    """
    changes = overrides(
        set_,
        name=name,
        plan__margin=margin,
        plan__bounds=None if bounds is None else _area("--bounds", bounds),
        plan__height_m=height,
        plan__keep_out=[_area("--keep-out", area) for area in keep_out] if keep_out else None,
        plan__candidates=candidates,
        plan__installed=installed,
    )
    if folder.exists() and not folder.is_dir():
        raise InputError("is a file; -o takes a folder", folder)
    count = _beacon_count(beacons or "auto")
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
        _plan_site(site, count, method, seed, folder)
    elif method != Method.OPTIMIZED:
        raise InputError(f"--method {method.value} places new beacons; give --beacons too")
    else:
        _plan_moves(site, moves or _DEFAULT_MOVES, seed, folder)


def _plan_site(bare: Site, count: int | None, method: Method, seed: int, folder: Path) -> None:
    with show_progress() as progress:
        if count is None:
            found = Assessment(place_fewest(bare, method, seed, progress))
        else:
            found = Assessment(place(bare, count, method, seed, progress))
    print(*report.summary(found), *report.shortfalls(found), sep="\n")
    save_plan(found, folder)
    if found.sustainable:
        return
    enough = None
    if count is not None and (found.short & ~found.beyond_harvester).any():
        with show_progress() as progress:
            enough = count_that_would_do(found.site, len(bare.beacons), method, seed, progress)
    print(*report.how_many_would_do(found, enough), sep="\n")
    print("warning: this plan does not sustain every device", file=sys.stderr)


def _plan_moves(site: Site, most: int, seed: int, folder: Path) -> None:
    with show_progress() as progress:
        site, moves = best_moves(site, most, seed, progress)
    for move in moves:
        print(report.describe_move(site, move))
    if len(moves) < most:
        fixed = " (beacons in plan.installed stay put)" if site.settings.plan.installed else ""
        print(f"No {'further ' if moves else ''}single move was found that pays{fixed}.")
    found = Assessment(site)
    print(*report.summary(found), *report.shortfalls(found), sep="\n")
    save_plan(found, folder, moves)


def _bare_site(devices: Path, file: Path | None, changes: dict[str, Any], folder: Path) -> Site:
    """The site before planning: its devices, and only the installed beacons."""
    name = re.sub(r"[^\w-]+", "-", folder.resolve().name)[:40].strip("-") or "site"
    tables = {"devices": devices, "beacons": folder / "beacons.csv"}
    settings = load_settings(file, changes | tables, {"name": name})
    none = Beacons.build([], np.zeros((0, 3)), settings.beacon)
    site = assemble_site(settings, read_devices(devices, settings), none)
    installed = read_beacons(settings.plan.installed, settings) if settings.plan.installed else none
    return keeping_gains_of(replace(site, beacons=installed), installed.ids)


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
