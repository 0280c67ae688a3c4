"""`pbctl acl`."""

import sys
from typing import Annotated

import typer

from pb_controller.process.cli import SetOption, SiteArgument, overrides


def command(
    site: SiteArgument,
    gateways: Annotated[
        list[str] | None,
        typer.Option("--gateway", metavar="ID", help="Add a user for this gateway; repeatable."),
    ] = None,
    devices: Annotated[
        bool, typer.Option(help="Give each device a user; not needed if all use gateways.")
    ] = True,
    emulator: Annotated[
        bool, typer.Option("--emulator", help="Add one user for all emulated nodes.")
    ] = False,
    prefix: Annotated[
        str, typer.Option(help="A prefix for the user names, if several sites share a broker.")
    ] = "",
    set_: SetOption = None,
) -> None:
    """Print a Mosquitto access list (ACL) for the site.

    With it, each node can publish only its own topics, and only the controller can set a power.
    """

    from pb_controller.agent.equipment import plug_topics
    from pb_controller.files.acl import mosquitto_acl, site_users
    from pb_controller.files.load import load_site

    loaded = load_site(site, overrides(set_))
    users = site_users(loaded, gateways or [], devices, emulator, plug_topics(loaded))
    # Mosquitto compares bytes, so the locale must have no say.
    sys.stdout.buffer.write(mosquitto_acl(users, prefix).encode())
