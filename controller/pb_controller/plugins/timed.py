"""Wait for a user's policy on another thread, no longer than the timeout and the slot allow.

An answer that misses its slot is dropped. A call that passes the timeout is aborted, and the
policy is tried again: at once the first time, and then ever more rarely while it keeps hanging.
"""

import ctypes
import threading
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from pb_controller.core.policies.user import NoAnswer, PolicyFunction, call_checked
from pb_controller.core.policies.user_view import View
from pb_controller.model.arrays import Floats
from pb_controller.solvers.problem import KeepGoing

_POLL_S = 0.01  # the longest that a stop waits for a policy
# Slots without the policy, by its hangs in a row. A simulated day then waits 7 times, not 720.
_REST_SLOTS = (0, 4, 16, 64, 256)


class Host(Protocol):
    """Where the user's code runs."""

    @property
    def start_up_s(self) -> float:
        """How long the next call may take before the policy's own time begins."""

    def call(self, view: View) -> Floats:
        """Checked powers, or `NoAnswer`. It may never return."""

    def abort(self, caller: threading.Thread | None) -> None:
        """End the call that `caller` is making, if there is one, and free what is held."""


@dataclass(frozen=True)
class InProcess:
    """A callable from the Python API. It keeps its closures, and its owner can look at it."""

    function: PolicyFunction
    start_up_s = 0.0

    def call(self, view: View) -> Floats:
        return call_checked(self.function, view)

    def abort(self, caller: threading.Thread | None) -> None:
        """This ends a loop in Python. A thread that is blocked elsewhere is left behind."""
        if caller is not None and caller.ident is not None and caller.is_alive():
            ident = ctypes.c_ulong(caller.ident)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(SystemExit))


@dataclass(frozen=True)
class _Call:
    thread: threading.Thread
    answer: Future[Floats]
    overdue_at: float  # on the monotonic clock

    @property
    def overdue(self) -> bool:
        return not self.answer.done() and time.monotonic() >= self.overdue_at


class TimedRunner:
    def __init__(self, host: Host, timeout_s: float) -> None:
        self._host = host
        self._timeout_s = timeout_s
        self._call: _Call | None = None
        self._hangs = 0
        self._rest_slots = 0

    def ask(self, view: View, keep_going: KeepGoing) -> Floats:
        if self._call is not None and self._call.overdue:
            self._abort()
        if self._call is not None and not self._call.answer.done():
            raise NoAnswer("is still busy with an earlier slot")
        if self._rest_slots:
            self._rest_slots -= 1
            again = view.slot + self._rest_slots + 1
            raise NoAnswer(f"hung {self._hangs} times in a row, and is next tried in slot {again}")

        self._call = call = self._start(view)
        while not wait([call.answer], _POLL_S).done:
            if call.overdue:
                self._abort()
                raise NoAnswer(f"took over {self._timeout_s:g} s (control.policy_timeout_s)")
            if not keep_going():
                raise NoAnswer("had not answered when the slot's time was up")
        self._call = None
        self._hangs = 0
        return call.answer.result()

    def close(self) -> None:
        call = self._call
        self._call = None
        self._host.abort(call.thread if call and not call.answer.done() else None)

    def _abort(self) -> None:
        self.close()
        self._rest_slots = _REST_SLOTS[min(self._hangs, len(_REST_SLOTS) - 1)]
        self._hangs += 1

    def _start(self, view: View) -> _Call:
        answer: Future[Floats] = Future()

        def run() -> None:
            with suppress(SystemExit):
                try:
                    answer.set_result(self._host.call(view))
                except NoAnswer as failure:
                    answer.set_exception(failure)
                except Exception as error:
                    answer.set_exception(NoAnswer(f"could not be called: {error!r}"))

        overdue_at = time.monotonic() + self._host.start_up_s + self._timeout_s
        # A daemon thread, so that one that hangs does not keep the process from ending.
        thread = threading.Thread(target=run, name="policy", daemon=True)
        thread.start()
        return _Call(thread, answer, overdue_at)
