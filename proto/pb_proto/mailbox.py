"""The one place where a process's main thread waits: for a deadline, a message or a signal."""

import queue
import signal
import time
from collections.abc import Callable
from contextlib import suppress

_LONGEST_WAIT_S = 3600.0  # a queue refuses an infinite time-out


class Mailbox:
    """Other threads and signal handlers post jobs; the main thread runs them while it waits."""

    def __init__(self) -> None:
        # Unlike a lock or an event, this queue may be used from a signal handler.
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self.quitting = False
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._quit)

    def post(self, job: Callable[[], object] | None = None) -> None:
        """With no job, only make the main thread look at its condition again."""
        self._jobs.put(job)

    @property
    def backlog(self) -> int:
        return self._jobs.qsize()

    def wait(self, deadline: float, until: Callable[[], bool] = lambda: False) -> None:
        """Run jobs until `until()`, the monotonic `deadline`, or a signal to quit."""
        for _ in range(self.backlog):
            self._run(self._jobs.get())
        while not (self.quitting or until()) and (left_s := deadline - time.monotonic()) > 0:
            with suppress(queue.Empty):
                self._run(self._jobs.get(timeout=min(left_s, _LONGEST_WAIT_S)))

    @staticmethod
    def _run(job: Callable[[], object] | None) -> None:
        if job is not None:
            job()

    def _quit(self, *_: object) -> None:
        self.quitting = True
        self.post()
