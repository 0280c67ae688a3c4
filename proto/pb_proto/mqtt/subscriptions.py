"""The topic filters that a link has asked the broker for."""

import threading
from collections.abc import Iterable, Sequence

import structlog
from paho.mqtt.reasoncodes import ReasonCode

from pb_proto.mqtt.client import Client

# Some hosted brokers hang up on a SUBSCRIBE with more filters than this.
_FILTERS_PER_PACKET = 8
_SYSTEM_PREFIX = "$SYS/"  # a broker's own statistics, which we can do without

log = structlog.get_logger()


class Subscriptions:
    """Thread-safe."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._filters: frozenset[str] = frozenset()
        self._filters_per_packet = _FILTERS_PER_PACKET
        self._unanswered: dict[int, list[str]] = {}  # by packet id, the oldest first
        self._lock = threading.Lock()

    def change(self, add: Iterable[str], drop: Iterable[str]) -> None:
        with self._lock:
            before = self._filters
            self._filters = before.difference(drop).union(add)
            if self._client.is_connected():
                self._subscribe(self._filters - before)
                for filters in self._in_packets(before - self._filters):
                    self._client.unsubscribe(filters)

    def connected(self) -> None:
        with self._lock:
            self._unanswered.clear()
            self._subscribe(self._filters)

    def answered(self, packet_id: int, codes: Sequence[ReasonCode]) -> None:
        with self._lock:
            filters = self._unanswered.pop(packet_id, [])
        refused = [
            name
            for name, code in zip(filters, codes, strict=False)
            if code.is_failure and not name.startswith(_SYSTEM_PREFIX)
        ]
        if refused:
            log.error("the broker refused a subscription; check its ACL", filters=refused)

    def dropped(self) -> str | None:
        """The broker hung up. If a SUBSCRIBE may be why, ask for less next time, and say so."""
        with self._lock:
            suspects = next(iter(self._unanswered.values()), None)
            self._unanswered.clear()
            if suspects is None:
                return None
            if len(suspects) > 1:
                self._filters_per_packet = 1
                return f"the broker hung up on a subscription to {len(suspects)} topics at once"
            if suspects[0].startswith(_SYSTEM_PREFIX):
                self._filters -= {suspects[0]}
            return f"the broker hung up on a subscription to {suspects[0]}; check its ACL"

    def _subscribe(self, wanted: Iterable[str]) -> None:
        for filters in self._in_packets(wanted):
            # With a clean session QoS 1 would add no safety, and it halves the intake.
            packet_id = self._client.subscribe([(name, 0) for name in filters])[1]
            if packet_id is not None:
                self._unanswered[packet_id] = filters

    def _in_packets(self, filters: Iterable[str]) -> list[list[str]]:
        ordered = sorted(filters)
        size = self._filters_per_packet
        return [ordered[start : start + size] for start in range(0, len(ordered), size)]
