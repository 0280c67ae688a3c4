"""`pbctl stop`."""

import typer

from pb_controller.monitor.console.options import TimeoutOption
from pb_controller.process.cli import (
    HostOption,
    JsonOption,
    PortOption,
    SetOption,
    SiteArgument,
    overrides,
)

_NAMED_BEACONS = 20


def command(
    site: SiteArgument,
    as_json: JsonOption = False,
    timeout: TimeoutOption = 5.0,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Emergency stop: switch every beacon off now, and keep it off until `pbctl resume`.

    It works even if the site file is broken.
    Exits 0 only if the controller and every beacon have confirmed the stop.
    """
    from pb_controller.files.salvage import salvage_settings
    from pb_controller.monitor.console.stop import emergency_stop

    found = salvage_settings(site, overrides(set_, mqtt__host=host, mqtt__port=port))
    for note in found.notes:
        typer.echo(f"warning: {note}", err=True)
    reply = emergency_stop(found.settings, timeout)
    confirmed = reply.confirmed or []
    unconfirmed = reply.unconfirmed or []
    if as_json:
        print(reply.model_dump_json(exclude={"token"}, exclude_none=True))
    else:
        typer.echo(f"{'Stopped' if reply.ok else 'warning'}: {reply.detail}.", err=not reply.ok)
        for label, ids in (("Confirmed at zero", confirmed), ("NOT CONFIRMED", unconfirmed)):
            if ids:
                more = ", ... (--json lists all)" * (len(ids) > _NAMED_BEACONS)
                share = f"{len(ids):,} of {len(confirmed) + len(unconfirmed):,}"
                print(f"{label}, {share}: {', '.join(ids[:_NAMED_BEACONS])}{more}")
    if unconfirmed or not reply.ok:
        raise typer.Exit(1)
