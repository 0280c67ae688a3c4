"""What a driver is, and how one is found by the name in a beacon's `driver` key.

A driver only talks to equipment. Leases, duty cycles, rounding, the amplifier's gain and retries
are the agent's. All calls to one driver come from one thread, and may block for a few seconds.
Any exception makes the agent try to switch off, `close`, and `connect` again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import ClassVar, Protocol

from pb_proto.errors import InputError
from pb_proto.mqtt.link import Link

ENTRY_POINT_GROUP = "pb_controller.drivers"
ANSWER_S = 2.0  # how long equipment may take to answer; a Zigbee plug needs a few tenths
TIMER_STEP_S = 0.1  # the coarsest timers, Tasmota's and Zigbee's, count tenths of a second

BUILT_IN = {
    "tasmota": f"{__name__}.tasmota:Tasmota",
    "shelly": f"{__name__}.shelly:Shelly",
    "zigbee2mqtt": f"{__name__}.zigbee2mqtt:Zigbee2Mqtt",
    "llrp": f"{__name__}.llrp:Reader",
    "scpi": f"{__name__}.scpi:Generator",
}


class DriverError(Exception):
    """The equipment does not answer, refuses, or is set up unsafely. The text is for the user."""


class Superseded(Exception):
    """What the driver is busy with is no longer wanted, as after a stop."""


@dataclass(frozen=True)
class Setup:
    """What a driver is made from."""

    address: str
    ports: tuple[int, ...]  # each beacon's `output_port`; several only for a reader
    max_power_w: float  # at the equipment's own output
    frequency_hz: float
    software_lease: bool  # the site accepts that no timer may end the lease
    link: Link  # to the site's broker
    tag_read: Callable[[str, int], None]  # give it an EPC in hex and a count, from any thread
    check_wanted: Callable[[], None]  # raises Superseded; call it between slow steps


class Driver(Protocol):
    """Powers are at the equipment's own output, in watts."""

    keeps_lease: ClassVar[bool]  # whether `switch_on` arms a timer in the equipment

    def __init__(self, setup: Setup) -> None:
        """No I/O yet. Raise ValueError, with the cause, for an address that cannot be right."""

    def connect(self) -> Sequence[float] | None:
        """Return the levels that the equipment has, or None if it takes any."""

    def switch_on(self, port: int, power_w: float, for_s: float) -> None:
        """Arm the timer for at most `for_s`, then radiate at most `power_w` on this port alone.

        It is also called while on, to renew the timer. `for_s` is from 0.1 to 10.
        """

    def switch_off(self) -> None: ...

    def read_w(self) -> float:
        """Ask the equipment what it radiates now; 0 if it is off."""

    def close(self) -> None:
        """Drop the connection. It is also called when `connect` has failed."""


@cache
def find_driver(name: str) -> type[Driver]:
    """A built-in driver, or one that an installed package offers by entry point."""
    offered = {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}
    offered |= {key: EntryPoint(key, value, ENTRY_POINT_GROUP) for key, value in BUILT_IN.items()}
    if name not in offered:
        raise InputError(f"driver {name!r} is not one of {', '.join(sorted(offered))}")
    try:
        driver: type[Driver] = offered[name].load()
    except Exception as error:
        if name in BUILT_IN:
            raise  # a missing extra, which the command line names
        raise InputError(f"driver {name!r} cannot be loaded: {error!r}") from None
    return driver


def keeps_lease(driver: type[Driver]) -> bool:
    """A driver that does not say has no timer."""
    return getattr(driver, "keeps_lease", False) is True


def whole_steps(seconds: float, step_s: float) -> int:
    """How many timer steps fit. Never 0, which most timers take for "stay on"."""
    steps = int(seconds / step_s + 1e-9)
    if steps < 1:
        raise DriverError(f"its timer cannot be set to {seconds:.3f} s")
    return steps
