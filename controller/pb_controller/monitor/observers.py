"""Everything that watches the control loop from inside the daemon, behind one small face.

A fault in here is logged and passed over: it must never cost a slot, or a stop.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from pb_controller.core.slot import Outcome
from pb_controller.daemon.events import Events
from pb_controller.daemon.foreign import ForeignReports
from pb_controller.daemon.host import Host
from pb_controller.daemon.intake import Intake
from pb_controller.monitor.prometheus.tally import TALLY
from pb_controller.monitor.retained.tree import RetainedTree
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Summary

log = structlog.get_logger()


@contextmanager
def serve(host: Host) -> Iterator[None]:
    """For the life of the process, in control or not."""
    settings = host.site.settings
    if settings.metrics.port is None:
        yield
        return
    from pb_controller.monitor.prometheus.endpoint import serve_metrics

    with serve_metrics(host, settings.metrics.host, settings.metrics.port):
        yield


class Observers:
    """For one spell of control. Made before the link starts; called on the main thread."""

    def __init__(self, host: Host, link: Link, events: Events, intake: Intake) -> None:
        self._events = events
        self._tree = RetainedTree(host.site, link, lambda job: host.mailbox.post(_harmless()(job)))
        self._foreign = ForeignReports(host.site, link, intake, events.tell)

    def connected(self) -> None:
        """The broker may have lost all that it retained."""
        with _harmless():
            self._tree.connected()

    def slot_done(self, outcome: Outcome, summary: Summary) -> None:
        """`outcome.site` is a new object after a reload or a move."""
        with _harmless():
            self._foreign.slot_done(outcome.site)
            new_events, self._events.counts = self._events.counts, Counter()
            TALLY.add(outcome, summary, new_events)
            self._tree.slot_done(outcome, summary)

    def describe(self, node_id: str) -> bool:
        with _harmless():
            return self._tree.describe(node_id)
        return False


@contextmanager
def _harmless() -> Iterator[None]:
    try:
        yield
    except Exception:
        log.exception("telemetry failed; control goes on")
