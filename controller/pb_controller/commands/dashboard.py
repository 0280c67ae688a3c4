"""`pbctl dashboard`."""

import math
from contextlib import closing
from typing import Annotated

import typer

from pb_controller.monitor.console.options import read_settings
from pb_controller.process.cli import HostOption, PortOption, SetOption, SiteArgument
from pb_proto.errors import RunError


def command(
    site: SiteArgument,
    listen: Annotated[
        str, typer.Option(help="The address to serve on. The page has no login.")
    ] = "127.0.0.1",
    http_port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8080,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Also answer to this host name.")
    ] = None,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Serve a live, read-only web page of a site. It prints the address."""
    from pb_controller.monitor.dashboard.server import Dashboard, host_check
    from pb_controller.monitor.web import WebServer
    from pb_controller.process.logs import configure_logs
    from pb_controller.process.mailbox import Mailbox
    from pb_proto.mqtt.link import Link

    configure_logs()
    settings, mailbox = read_settings(site, host, port, set_), Mailbox()
    with closing(Link(settings.mqtt, "dashboard")) as link:
        pages = Dashboard(settings, link).pages()
        try:
            server = WebServer(listen, http_port, pages, host_check([listen, *(allow_host or [])]))
        except OSError as error:
            raise RunError(
                f"cannot serve on {listen} port {http_port}: {error.strerror}; "
                "change --listen or --http-port"
            ) from None
        with closing(server):
            link.start()
            print(server.url, flush=True)
            mailbox.wait(math.inf)
