"""Write a plan: the site, its mounting list and its floor map."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pb_controller.files.load import assemble_site
from pb_controller.files.measurements import read_gains
from pb_controller.files.sources import SITE_FILE_NAME
from pb_controller.files.tables.writer import write_table
from pb_controller.files.write import write_site
from pb_controller.model.site import Site
from pb_controller.planning.assess import Assessment
from pb_controller.planning.mounting_list import write_mounting_list
from pb_controller.planning.moves import Move
from pb_controller.planning.terminal import can_draw
from pb_proto.errors import InputError

FLOOR_MAP_NAME = "plan.png"
MOUNTING_LIST_NAME = "mounting.csv"


def save_plan(found: Assessment, folder: Path, moves: Sequence[Move] = ()) -> dict[str, Path]:
    """Returns the files that were written, by what they are."""
    with TemporaryDirectory() as scratch:
        site = _with_current_gains(found.site, Path(scratch))
        # Refuse here what every later command would refuse, such as unsafe failsafe powers.
        assemble_site(site.settings, site.devices, site.beacons)
        for backup in write_site(site, folder):
            print(f"The file that was there is kept as {backup}", file=sys.stderr)
    written = {"site": folder / SITE_FILE_NAME, "mounting_list": folder / MOUNTING_LIST_NAME}
    write_mounting_list(found, written["mounting_list"])
    if can_draw():
        from pb_controller.planning.maps import floor_figure, save_figure

        try:
            save_figure(floor_figure(found, moves), folder / FLOOR_MAP_NAME)
            written["map"] = folder / FLOOR_MAP_NAME
        except InputError as error:  # a bad floor image must not hide the plan that was made
            print(f"warning: no map: {error}", file=sys.stderr)
    return written


def _with_current_gains(site: Site, scratch: Path) -> Site:
    """Name a table of only those measured links whose beacons stand where they were measured."""
    radio = site.settings.radio
    if radio.gains is None:
        return site
    listed = read_gains(radio.gains, site.devices, site.beacons.take(np.arange(0)))
    if not (stale := len(listed) - len(site.measured_gains)):
        return site
    table = None
    if site.measured_gains:
        table = scratch / "gains.csv"
        rows = [
            (*link, round(10 * math.log10(gain), 9)) for link, gain in site.measured_gains.items()
        ]
        write_table(table, ["device", "beacon", "gain_db"], rows)
    print(f"Measured gains left out, as their beacons moved: {stale:,}", file=sys.stderr)
    radio = radio.model_copy(update={"gains": table})
    return replace(site, settings=site.settings.model_copy(update={"radio": radio}))
