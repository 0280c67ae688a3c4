"""Everything that watches the control loop from inside the daemon, behind one small face."""

from collections.abc import Iterator
from contextlib import contextmanager

from pb_controller.core.slot import Outcome
from pb_controller.daemon.events import Events
from pb_controller.daemon.host import Host
from pb_controller.daemon.intake import Intake
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Summary


@contextmanager
def serve(host: Host) -> Iterator[None]:
    """For the life of the process, in control or not."""
    yield


class Observers:
    """For one spell of control. Made before the link starts; called on the main thread."""

    def __init__(self, host: Host, link: Link, events: Events, intake: Intake) -> None:
        self._host = host

    def connected(self) -> None:
        """The broker may have lost all that it retained."""

    def slot_done(self, outcome: Outcome, summary: Summary) -> None:
        """`outcome.site` is a new object after a reload or a move."""

    def describe(self, node_id: str) -> bool:
        return (
            node_id in self._host.site.devices.row_of or node_id in self._host.site.beacons.row_of
        )
