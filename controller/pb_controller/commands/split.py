"""`pbctl split`."""

from pathlib import Path
from typing import Annotated

import typer

from pb_controller.process.cli import SetOption, SiteArgument, overrides


def command(
    site_path: SiteArgument,
    zones: Annotated[int, typer.Option(min=2, help="How many.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="Gets a folder for each zone.")],
    set_: SetOption = None,
) -> None:
    """Split a site into zones, each an ordinary site for a controller of its own."""
    from pb_controller.files.load import load_site
    from pb_controller.planning.zoning import split, write_zone

    for zone in split(load_site(site_path, overrides(set_)), zones):
        name = zone.settings.name
        for backup in write_zone(zone, output.absolute() / name):
            typer.echo(f"The file that was there is kept as {backup}", err=True)
        print(
            f"{output / name}: {len(zone.devices):,} devices, {len(zone.beacons):,} beacons, "
            f"topics under pb/{name}/"
        )
