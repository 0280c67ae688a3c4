"""`pbctl run`."""

import os
import signal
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
    site: SiteArgument,
    policy: Annotated[str | None, typer.Option(help="predictive, lp or approx.")] = None,
    host: HostOption = None,
    port: PortOption = None,
    speed: SpeedOption = None,
    state_dir: Annotated[str | None, typer.Option(help="Where to keep state and journal.")] = None,
    set_: SetOption = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every slot.")] = False,
) -> None:
    """Control a site until SIGTERM or Ctrl-C. SIGHUP reloads its files."""
    # Until the site is read there is nothing to tidy up, and nothing to reload.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))

    from pb_controller.daemon.loop import run_daemon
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
    run_daemon(lambda: load_site(site, flags))
