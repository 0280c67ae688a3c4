"""Everything that watches the control loop from inside the daemon, behind one small interface.

A fault in here is logged and passed over: it must never cost a slot, or a stop.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import structlog

from pb_controller.core.slot import Outcome
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.monitor.health import Health
from pb_controller.monitor.prometheus.tally import TALLY
from pb_controller.monitor.retained.safety_notes import SafetyNotes
from pb_controller.monitor.retained.tree import RetainedTree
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
        self._tree = RetainedTree(site, lambda job: post(_harmless()(job)))

    def connected(self) -> None:
        with _harmless():
            self._tree.connected()

    def publish(self, topic: str, payload: bytes, retain: bool) -> None:
        """On the monitoring connection, whose loss costs no setpoint."""
        with _harmless():
            self._tree.publish(topic, payload, retain=retain)

    def safety_changed(
        self, excess_w: dict[str, float], occupied: tuple[bool, ...], sent: Waveform | None = None
    ) -> None:
        """See `SafetyNotes`. `sent` are the setpoints in force, which can change in mid-slot."""
        with _harmless():
            TALLY.safety = SafetyNotes(dict(excess_w), occupied)
            TALLY.replace_setpoints(sent)
            self._tree.safety_changed(TALLY.safety, sent)

    def slot_done(self, outcome: Outcome, summary: Summary, new_events: Counter[str]) -> None:
        """`outcome.site` is a new object after a reload or a move."""
        with _harmless():
            # The outcome is kept through the next solve. Only its events need the state before it,
            # which takes about 1 kB a device.
            outcome = replace(outcome, explainer=replace(outcome.explainer, before=outcome.state))
            TALLY.add(outcome, summary, new_events)
            self._tree.slot_done(outcome, summary)

    def describe(self, node_id: str) -> bool:
        with _harmless():
            return self._tree.describe(node_id)
        return False

    def close(self) -> None:
        with _harmless():
            TALLY.safety = SafetyNotes()  # the next controller raises its own alarms
            self._tree.close()


@contextmanager
def _harmless() -> Iterator[None]:
    try:
        yield
    except Exception:
        log.exception("telemetry failed; control goes on")
