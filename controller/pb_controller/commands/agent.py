"""`pbctl agent`."""

from typing import Annotated

import typer

from pb_controller.process.cli import (
    HostOption,
    PortOption,
    SetOption,
    SiteArgument,
    SpeedOption,
    overrides,
)


def command(
    site_path: SiteArgument,
    ids: Annotated[
        list[str] | None,
        typer.Option(
            "--id", metavar="ID", help="Drive this beacon; repeatable. Default: all with a driver."
        ),
    ] = None,
    host: HostOption = None,
    port: PortOption = None,
    speed: SpeedOption = None,
    set_: SetOption = None,
) -> None:
    """Switch real transmitters as the controller commands: plugs, RFID readers, generators.

    It serves the beacons that have a `driver` in the site. Run it beside `pbctl run`.
    """
    from pb_controller.agent.equipment import driven_rows
    from pb_controller.agent.service import Agent
    from pb_controller.files.load import load_site
    from pb_controller.process.logs import configure_logs

    configure_logs()
    site = load_site(site_path, overrides(set_, mqtt__host=host, mqtt__port=port, speed=speed))
    Agent(site, driven_rows(site, ids or [])).run()
