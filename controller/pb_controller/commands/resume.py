"""`pbctl resume`."""

from pb_controller.monitor.console.options import TimeoutOption, read_settings
from pb_controller.process.cli import HostOption, PortOption, SetOption, SiteArgument


def command(
    site: SiteArgument,
    timeout: TimeoutOption = 10.0,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """End an emergency stop. The controller must be running."""
    from pb_controller.monitor.console.session import ask, make_request

    settings = read_settings(site, host, port, set_)
    print(ask(settings, make_request(action="resume"), timeout).detail)
