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
    """For one spell of control. All but `publish` is called on one thread."""

    def __init__(self, site: Site, post: Callable[[Callable[[], None]], None]) -> None:
        """`post` hands a job to that thread."""
        self._link = Link(site.settings.mqtt, "telemetry")
        self._tree = RetainedTree(site, self._link, lambda job: post(_harmless()(job)))
        self._link.on_ready.append(lambda: post(_harmless()(self._tree.connected)))
        self._started = False

    def connected(self) -> None:
        if not self._started:
            self._started = True
            self._link.start()

    def publish(self, topic: str, payload: bytes, retain: bool) -> None:
        """On the monitoring connection, whose loss costs no setpoint."""
        with _harmless():
            self._link.publish(topic, payload, retain=retain)

    def slot_done(self, outcome: Outcome, summary: Summary, new_events: Counter[str]) -> None:
        """`outcome.site` is a new object after a reload or a move."""
        with _harmless():
            TALLY.add(outcome, summary, new_events)
            self._tree.slot_done(outcome, summary)

    def describe(self, node_id: str) -> bool:
        with _harmless():
            return self._tree.describe(node_id)
        return False

    def close(self) -> None:
        with _harmless():
            self._link.close()


@contextmanager
def _harmless() -> Iterator[None]:
    try:
        yield
    except Exception:
        log.exception("telemetry failed; control goes on")
