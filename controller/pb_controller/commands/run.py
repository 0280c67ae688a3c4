"""`pbctl run`."""

import os
import signal
from typing import TYPE_CHECKING, Annotated

import typer

from pb_controller.process.cli import (
    HostOption,
    PortOption,
    SetOption,
    SiteArgument,
    SpeedOption,
    overrides,
)

if TYPE_CHECKING:
    from pb_controller.model.site import Site


def command(
    site: SiteArgument,
    policy: Annotated[
        str | None, typer.Option(help="predictive, lp, approx, or your own as MODULE:NAME.")
    ] = None,
    host: HostOption = None,
    port: PortOption = None,
    speed: SpeedOption = None,
    state_dir: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Where to keep journal and history. Default: SITE/state."),
    ] = None,
    set_: SetOption = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every slot.")] = False,
) -> None:
    """Run the controller, until Ctrl-C or SIGTERM. SIGHUP reloads the site's files."""
    # Until the site is read there is nothing to tidy up, and nothing to reload.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))

    import structlog

    from pb_controller.commands._warnings import site_warnings
    from pb_controller.daemon.shell import run_daemon
    from pb_controller.files.load import load_site
    from pb_controller.process.logs import configure_logs

    configure_logs(verbose)
    flags = overrides(
        set_,
        control__policy=policy,
        mqtt__host=host,
        mqtt__port=port,
        speed=speed,
        state_dir=state_dir,
    )

    def load() -> "Site":
        loaded = load_site(site, flags)
        for warning in site_warnings(loaded):
            structlog.get_logger().warning(warning)
        return loaded

    run_daemon(load)
