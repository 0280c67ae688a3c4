"""`pbctl dashboard`."""

import math
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

from pb_controller.monitor.console.options import read_settings
from pb_controller.process.cli import HostOption, PortOption, SetOption, SiteArgument, overrides
from pb_proto.errors import RunError

if TYPE_CHECKING:
    from pb_controller.model.site import Site


def command(
    site: SiteArgument,
    listen: Annotated[
        str, typer.Option(help="The address to serve on. The page has no login.")
    ] = "127.0.0.1",
    http_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The page's port; 0 takes a free one.")
    ] = 8080,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Also accept this host name in URLs.")
    ] = None,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Serve a live, read-only web page of a running site, and print its address."""
    from pb_controller.monitor.dashboard.server import Dashboard, host_check
    from pb_controller.monitor.web import WebServer
    from pb_controller.process.logs import configure_logs
    from pb_controller.process.mailbox import Mailbox
    from pb_proto.mqtt.link import Link

    configure_logs()
    settings = read_settings(site, host, port, set_)
    mailbox = Mailbox()

    def load() -> "Site":
        from pb_controller.files.load import load_site

        return load_site(site, overrides(set_))

    with closing(Link(settings.mqtt, "dashboard")) as link:
        pages = Dashboard(settings, link, load).pages()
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
