"""`pbctl status`."""

from typing import Annotated

import typer

from pb_controller.monitor.console.options import TimeoutOption, read_settings
from pb_controller.process.cli import HostOption, JsonOption, PortOption, SetOption, SiteArgument


def command(
    site: SiteArgument,
    node: Annotated[
        str | None, typer.Argument(metavar="ID", help="Show this device or beacon in detail.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep updating, until Ctrl-C.")] = False,
    as_json: JsonOption = False,
    strict: Annotated[
        bool,
        typer.Option(
            "--strict",
            help="Also exit 1 during an emergency stop, or if a node is in trouble or not heard.",
        ),
    ] = False,
    timeout: TimeoutOption = 3.0,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Show the state of a running site, or of one device or beacon.

    Exits 0 if a controller is running the site and completing its slots, and 1 otherwise.
    """
    from pb_controller.monitor.console.status import StatusCheck
    from pb_controller.monitor.console.view import is_all_well

    report = StatusCheck(read_settings(site, host, port, set_), node, timeout).run(watch, as_json)
    if not report["healthy"] or (strict and not is_all_well(report)):
        raise typer.Exit(1)
