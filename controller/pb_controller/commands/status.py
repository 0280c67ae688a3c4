"""`pbctl status`."""

from typing import Annotated

import typer

from pb_controller.monitor.console.options import TimeoutOption, read_settings
from pb_controller.process.cli import HostOption, JsonOption, PortOption, SetOption, SiteArgument


def command(
    site: SiteArgument,
    node: Annotated[
        str | None, typer.Argument(metavar="ID", help="Explain this device or beacon.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep it up to date.")] = False,
    as_json: JsonOption = False,
    strict: Annotated[
        bool,
        typer.Option(
            "--strict", help="Also exit 1 in a stop, or if a node is in trouble or unheard."
        ),
    ] = False,
    timeout: TimeoutOption = 3.0,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Show a running site, or one node of it. Exits 0 while slots complete, and 1 otherwise."""
    from pb_controller.monitor.console.status import StatusCheck
    from pb_controller.monitor.console.view import is_all_well

    report = StatusCheck(read_settings(site, host, port, set_), node, timeout).run(watch, as_json)
    if not report["healthy"] or (strict and not is_all_well(report)):
        raise typer.Exit(1)
