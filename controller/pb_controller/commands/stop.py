"""`pbctl stop`."""

import typer

from pb_controller.monitor.console.options import TimeoutOption, read_settings
from pb_controller.process.cli import HostOption, JsonOption, PortOption, SetOption, SiteArgument

_NAMED_BEACONS = 20


def command(
    site: SiteArgument,
    as_json: JsonOption = False,
    timeout: TimeoutOption = 5.0,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Emergency stop: all beacons to zero now, and until `pbctl resume`.

    Exits 0 once the controller holds the stop and every beacon has confirmed it.
    """
    from pb_controller.monitor.console.stop import EmergencyStop

    reply = EmergencyStop(read_settings(site, host, port, set_), timeout).run()
    confirmed, unconfirmed = reply.confirmed or [], reply.unconfirmed or []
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
