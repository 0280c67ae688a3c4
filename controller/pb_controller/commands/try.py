"""`pbctl try`."""

from functools import partial
from typing import Annotated

import typer

from pb_controller.monitor.console.options import TimeoutOption
from pb_controller.process.cli import HostOption, PortOption, SetOption, SiteArgument, overrides
from pb_proto.errors import InputError


def command(
    site_path: SiteArgument,
    beacon: Annotated[str, typer.Argument(metavar="BEACON", help="The beacon's id.")],
    power_w: Annotated[
        float | None,
        typer.Option(
            "--power",
            metavar="WATTS",
            help="The power to try. Default: its lowest level that is at least 1% of full power.",
        ),
    ] = None,
    timeout: TimeoutOption = 10.0,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Test one real transmitter. It radiates twice, for up to 2 s each time.

    This checks that it switches on, that its own timer switches it off, and that it stays off.
    A transmitter behind a plug radiates at full power.
    """

    from pb_controller.agent.equipment import driven_rows
    from pb_controller.agent.interrupt import signals_interrupt
    from pb_controller.agent.trial import Trial
    from pb_controller.files.load import load_site
    from pb_controller.process.logs import configure_logs

    if power_w is not None and not 0 < power_w < 1e9:
        raise InputError("--power should be watts, above 0")
    configure_logs(quiet=True)
    site = load_site(site_path, overrides(set_, mqtt__host=host, mqtt__port=port))
    trial = Trial(site, driven_rows(site, [beacon])[0], partial(print, flush=True))
    with signals_interrupt():
        trial.run(power_w, timeout)
