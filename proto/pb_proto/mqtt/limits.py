"""What a link learns of a broker's limits: how large a packet may be, and how soon to retry.

Neither class does any I/O or reads a clock.
"""

import math
import random
import threading
from dataclasses import dataclass

# The most that we send or accept. The Mosquitto configuration that we ship allows this much.
MAX_PACKET_BYTES = 4 * 1024 * 1024
# Every broker is taken to accept this much. The messages of the control loop are smaller.
ALWAYS_SAFE_BYTES = 1024
# Fixed header (5), topic length (2) and the length of MQTT 5's properties (1).
_PUBLISH_HEADER_BYTES = 8
# One drop after a large packet may be chance. Two in a row are taken for a limit.
_DROPS_TO_INFER = 2
# An inferred limit is tested again after this long, in case it was wrong or has been raised.
_INFERRED_LIMIT_LIFE_S = 3600.0
# A broker that turns us away is asked at least this often, so that a cure takes effect soon.
_LONGEST_BACKOFF_S = 5.0
_SHORTEST_RETRY_S = 0.05
_JITTER = 0.2  # so that a site's beacons do not all come back at once


def packet_bytes(topic: str, payload: bytes) -> int:
    """An upper bound on the size of a QoS 0 PUBLISH."""
    return _PUBLISH_HEADER_BYTES + len(topic.encode()) + len(payload)


@dataclass(frozen=True)
class Trial:
    """A packet larger than any that the broker has yet taken."""

    topic: str
    size_bytes: int


class PacketLimit:
    """The broker's largest packet: announced on MQTT 5, and inferred on 3.1.1. Thread-safe.

    A 3.1.1 broker just hangs up on a packet that is too large. So the link follows each trial
    with a request that the broker must answer. An answer proves the size, and a drop before the
    answer counts against it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._announced_bytes: int | None = None
        self._proven_bytes = ALWAYS_SAFE_BYTES
        self._refused_bytes: int | None = None
        self._refused_at = 0.0
        self._drops = 0
        self._trials: dict[int, Trial] = {}  # by the packet id of the request that follows each

    def largest_bytes(self, now: float) -> int:
        """A larger packet is known to fail."""
        largest_bytes = min(self._announced_bytes or MAX_PACKET_BYTES, MAX_PACKET_BYTES)
        refused_bytes = self._refused_bytes
        if refused_bytes is None or now > self._refused_at + _INFERRED_LIMIT_LIFE_S:
            return largest_bytes
        return min(largest_bytes, refused_bytes - 1)

    def safe_bytes(self, now: float) -> int:
        """The size to aim at when splitting a message.

        An inferred limit lies between the proven and the refused size. Their geometric mean
        gets under any limit within a few drops.
        """
        largest_bytes = self.largest_bytes(now)
        if largest_bytes + 1 != self._refused_bytes:
            return largest_bytes
        return math.isqrt(self._proven_bytes * largest_bytes)

    def needs_trial(self, size_bytes: int) -> bool:
        if size_bytes <= self._proven_bytes:
            return False
        with self._lock:
            return all(size_bytes > trial.size_bytes for trial in self._trials.values())

    def connected(self, announced_bytes: int | None) -> None:
        with self._lock:
            self._announced_bytes = announced_bytes
            self._proven_bytes = ALWAYS_SAFE_BYTES  # it may be another broker, or reconfigured
            self._trials.clear()

    def started(self, packet_id: int, trial: Trial) -> None:
        with self._lock:
            self._trials[packet_id] = trial

    def answered(self, packet_id: int) -> None:
        with self._lock:
            if (trial := self._trials.pop(packet_id, None)) is not None:
                self._proven_bytes = max(self._proven_bytes, trial.size_bytes)

    def dropped(self, now: float) -> Trial | None:
        """The broker hung up. Return the largest packet that it had not yet proven to take."""
        with self._lock:
            suspect = max(self._trials.values(), key=lambda trial: trial.size_bytes, default=None)
            self._trials.clear()
            self._drops = 0 if suspect is None else self._drops + 1
            if suspect is not None and self._drops >= _DROPS_TO_INFER:
                self._refused_bytes = suspect.size_bytes
                self._refused_at = now
            return suspect

    def forget(self) -> None:
        """The broker was away. That explains a drop, and it may come back with other limits."""
        with self._lock:
            self._refused_bytes = None
            self._drops = 0


class Backoff:
    """The pause before each attempt to connect. It doubles with each failure of the same kind."""

    def __init__(self, retry_s: float) -> None:
        self._retry_s = min(max(retry_s, _SHORTEST_RETRY_S), _LONGEST_BACKOFF_S)
        self._pause_s = 0.0
        self._broker_was_there = False

    def reset(self) -> None:
        self._pause_s = 0.0

    def next_pause_s(self, broker_is_there: bool) -> float:
        """Trying an absent broker costs nobody anything, so then the pause stays short."""
        if broker_is_there != self._broker_was_there:
            self.reset()
        self._broker_was_there = broker_is_there
        longest_s = _LONGEST_BACKOFF_S if broker_is_there else self._retry_s
        self._pause_s = min(max(2 * self._pause_s, self._retry_s / 4), longest_s)
        return self._pause_s * random.uniform(1 - _JITTER, 1)
