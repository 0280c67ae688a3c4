"""`pbctl commission`."""

import math
import os
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from pb_controller.monitor.console.options import TimeoutOption
from pb_controller.process.cli import (
    HostOption,
    PortOption,
    SetOption,
    SiteArgument,
    SpeedOption,
    overrides,
)
from pb_proto.errors import InputError, RunError


def command(
    site_path: SiteArgument,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The table to write. Default: SITE/gains.csv."),
    ] = None,
    ids: Annotated[
        list[str] | None,
        typer.Option("--id", metavar="ID", help="Measure this beacon; repeatable. Default: all."),
    ] = None,
    slots: Annotated[
        int, typer.Option(min=1, max=1000, help="How many slots to measure at each power.")
    ] = 5,
    timeout: TimeoutOption = 10.0,
    host: HostOption = None,
    port: PortOption = None,
    speed: SpeedOption = None,
    set_: SetOption = None,
) -> None:
    """Measure how much of each beacon's power reaches each device.

    The running controller switches on one beacon at a time, and the devices' reports give the
    gains. With the default settings this takes 42 minutes for each beacon.
    """

    from pb_controller.agent.commission import Commissioning
    from pb_controller.agent.interrupt import signals_interrupt
    from pb_controller.files.load import load_site
    from pb_controller.files.tables.writer import write_table

    site = load_site(site_path, overrides(set_, mqtt__host=host, mqtt__port=port, speed=speed))
    for name in ids or []:
        if name not in site.beacons.row_of:
            raise InputError(f"--id {name}: the site has no such beacon")
    beacons = sorted({site.beacons.row_of[name] for name in ids or site.beacons.ids})
    folder = site_path if site_path.is_dir() else site_path.parent
    output = output or folder / "gains.csv"
    if output.is_dir() or not os.access(output.parent, os.W_OK):
        raise InputError("cannot be written; name another file with -o", output)

    say = partial(print, flush=True)
    commissioning = Commissioning(site, slots, timeout, say)
    try:
        with signals_interrupt():
            commissioning.run(beacons)
    finally:
        # Hours of measurements are kept even if the rest is cut short.
        if found := commissioning.rows():
            gains_db = {link: 10 * math.log10(g) for link, g in site.measured_gains.items()}
            gains_db |= {(row.device, row.beacon): row.gain_db for row in found}
            table = [(*link, round(gain_db, 2)) for link, gain_db in gains_db.items()]
            write_table(output, ["device", "beacon", "gain_db"], table)
            say(f"Wrote {len(table)} links to {output}; the others keep the model's gain.")
    if not found:
        raise RunError("no link was measured, so nothing was written; more --slots may help")
    relative = os.path.relpath(output, folder)
    say(f'To use it, put gains = "{relative}" under [radio], and reload the controller.')
