"""Holds a recurring piece of work to a small share of the thread's time."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_BUSY_SHARE = 0.015  # of real time; the snapshot and the nodes' topics together take twice this


class Pace:
    """Rests after each piece of work, for longer the more processor time it took."""

    def __init__(self, least_pause_s: float) -> None:
        self._least_pause_s = least_pause_s
        self._rested_at = 0.0

    @property
    def rest_left_s(self) -> float:
        return max(self._rested_at - time.monotonic(), 0.0)

    @property
    def rested(self) -> bool:
        return not self.rest_left_s

    @contextmanager
    def working(self) -> Iterator[None]:
        started_s = time.thread_time()
        yield
        pause_s = (time.thread_time() - started_s) / _BUSY_SHARE
        self._rested_at = time.monotonic() + max(pause_s, self._least_pause_s)
