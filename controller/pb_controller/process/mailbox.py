"""The one place where a process's main thread waits: for a deadline, a message or a signal."""

import signal
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

_LONGEST_WAIT_S = 3600.0  # a socket refuses an infinite time-out


class Mailbox:
    """Other threads and signal handlers post jobs; the main thread runs them while it waits."""

    def __init__(self) -> None:
        # A signal handler may take no lock. SimpleQueue takes none, but its `get` waits for ever
        # if the time-out passes just as it starts (seen on Python 3.11), so a socket wakes us.
        self._jobs: deque[Callable[[], object] | None] = deque()
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._rung = False
        self.quitting = False
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._quit)

    def post(self, job: Callable[[], object] | None = None) -> None:
        """With no job, only make the main thread look at its condition again."""
        self._jobs.append(job)
        if not self._rung:
            self._rung = True
            with suppress(OSError):
                self._bell.send(b"\0")

    @property
    def backlog(self) -> int:
        return len(self._jobs)

    def wait(self, deadline: float, until: Callable[[], bool] = lambda: False) -> None:
        """Run jobs until `until()`, the monotonic `deadline`, or a signal to quit."""
        for _ in range(self.backlog):
            self._run_next()
        while not (self.quitting or until()) and (left_s := deadline - time.monotonic()) > 0:
            if self._jobs:
                self._run_next()
                continue
            self._ear.settimeout(min(left_s, _LONGEST_WAIT_S))
            with suppress(TimeoutError):
                self._ear.recv(4096)
            self._rung = False

    def _run_next(self) -> None:
        if self._jobs and (job := self._jobs.popleft()) is not None:
            job()

    def _quit(self, *_: object) -> None:
        self.quitting = True
        self.post()
