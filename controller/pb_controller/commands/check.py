"""`pbctl check`: is a site valid and sustainable, and what should change?"""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from pb_controller.commands._warnings import site_warnings
from pb_controller.files.load import load_site, site_file
from pb_controller.files.notes import collected_warnings
from pb_controller.planning import report
from pb_controller.planning.assess import Assessment
from pb_controller.planning.terminal import can_draw, print_sections
from pb_controller.process.cli import JsonOption, SetOption, SiteArgument, overrides
from pb_proto.errors import InputError

EXPOSURE_MAP_NAME = "exposure.png"


def command(
    site: SiteArgument,
    exposure_map: Annotated[
        Path | None,
        typer.Option(
            "--map",
            metavar="PNG",
            help="Draw the exposure map here. A site with occupied places gets one in its folder.",
        ),
    ] = None,
    as_json: JsonOption = False,
    set_: SetOption = None,
) -> None:
    """Check that a site is valid and sustainable. Exits 1 if it is not sustainable."""
    with collected_warnings() as of_files:
        found = Assessment(load_site(site, overrides(set_)))
    warnings = site_warnings(found.site)
    if as_json:
        print(json.dumps(report.as_json(found, [*of_files, *warnings]), allow_nan=False))
    else:
        print_sections(
            [*report.summary(found), *report.shortfalls(found), *report.advice(found)],
            report.warned(warnings),
            report.assumed(found),
            report.beacon_table(found),
            report.exposure(found),
        )
    if exposure_map is not None:
        _draw(found, exposure_map)
    elif len(found.site.occupied.centre_m):
        try:
            _draw(found, site_file(site).with_name(EXPOSURE_MAP_NAME))
        except InputError as error:  # an installed site's folder is often read-only
            print(f"No exposure map: {error}. Name another place with --map.", file=sys.stderr)
    if not found.sustainable:
        raise typer.Exit(1)


def _draw(found: Assessment, path: Path) -> None:
    if can_draw():
        from pb_controller.planning.maps import exposure_figure, save_figure

        save_figure(exposure_figure(found), path)
        print(f"Exposure map: {path}", file=sys.stderr)
