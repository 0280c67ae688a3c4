"""Everything that watches the control loop from inside the daemon, behind one small face.

A fault in here is logged and passed over: it must never cost a slot, or a stop.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import structlog

from pb_controller.core.slot import Outcome
from pb_controller.model.site import Site
from pb_controller.monitor.health import Health
from pb_controller.monitor.prometheus.tally import TALLY
from pb_controller.monitor.retained.tree import RetainedTree
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Summary

log = structlog.get_logger()


@contextmanager
def serve(host: Health) -> Iterator[None]:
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

    def __init__(self, site: Site, link: Link, post: Callable[[Callable[[], None]], None]) -> None:
        """`post` hands a job to the thread that calls the other methods."""
        self._tree = RetainedTree(site, link, lambda job: post(_harmless()(job)))

    def connected(self) -> None:
        """The broker may have lost all that it retained."""
        with _harmless():
            self._tree.connected()

    def slot_done(self, outcome: Outcome, summary: Summary, new_events: Counter[str]) -> None:
        """`outcome.site` is a new object after a reload or a move."""
        with _harmless():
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
