"""`pbctl override`."""

import re
from typing import Annotated

import typer

from pb_controller.monitor.console.options import TimeoutOption, read_settings
from pb_controller.process.cli import HostOption, PortOption, SetOption, SiteArgument
from pb_proto.errors import InputError

_UNITS_S = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def command(
    site: SiteArgument,
    beacon: Annotated[str, typer.Argument(metavar="BEACON", help="The beacon's id.")],
    power_w: Annotated[
        float | None, typer.Argument(metavar="WATTS", help="The power to hold it at.")
    ] = None,
    length: Annotated[
        str, typer.Option("--for", metavar="TIME", help="How long: 90s, 15m, 2h, ... up to 7d.")
    ] = "15m",
    release: Annotated[bool, typer.Option("--release", help="End its override early.")] = False,
    timeout: TimeoutOption = 10.0,
    host: HostOption = None,
    port: PortOption = None,
    set_: SetOption = None,
) -> None:
    """Hold one beacon at a fixed power for a while.

    The site's limits still apply, and the other beacons make up the difference.
    """
    from pb_controller.monitor.console.session import ask, make_request

    if release == (power_w is not None):
        raise InputError("give either a power in watts or --release")
    if release:
        request = make_request(action="release", id=beacon)
    else:
        duration_s = _seconds(length)
        request = make_request(action="override", id=beacon, power_w=power_w, duration_s=duration_s)
    print(ask(read_settings(site, host, port, set_), request, timeout).detail)


def _seconds(text: str) -> float:
    found = re.fullmatch(r"(\d+\.?\d*) ?([a-z]*)", text)
    if found is None or found[2] not in _UNITS_S:
        raise InputError(f"--for {text}: write a time such as 90s, 15m, 2h or 1d")
    return float(found[1]) * _UNITS_S[found[2]]
