"""A policy in a process of its own, where it can crash, exit or hold the interpreter's lock.

The two ends talk over a socket pair:

    parent -> child   the import path; then per slot, the view and any lasting parts that changed
    child -> parent   None once the policy is loaded, or why it is not; then per slot, the powers
                      or why there are none
"""

import faulthandler
import io
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

from pb_controller.core.policies.user import NoAnswer, call_checked, describe_error
from pb_controller.core.policies.user_view import View, lasting_parts
from pb_controller.model.arrays import Floats
from pb_controller.plugins.finding import import_policy

# Enough to import a machine-learning library on a small board.
LOAD_TIMEOUT_S = 60.0
# A child that hangs ends itself this long after its timeout, in case its parent has died.
_ORPHAN_GRACE_S = 5.0
_EXIT_WAIT_S = 2.0
_STDERR = 2


class ChildProcess:
    def __init__(self, target: str, timeout_s: float) -> None:
        self._target = target
        self._timeout_s = timeout_s
        self._process: subprocess.Popen[bytes] | None = None
        self._connection: Connection | None = None
        self._sent: list[object] = []

    @property
    def start_up_s(self) -> float:
        return LOAD_TIMEOUT_S if self._process is None else 0.0

    def start(self) -> Connection:
        """Returns once the policy is loaded; raises `NoAnswer` if it is not."""
        ours, theirs = Pipe()
        # -P: a file such as random.py in the current folder must not replace the library's.
        command = [sys.executable, "-P", "-m", __name__, self._target, str(self._timeout_s)]
        with theirs:
            self._process = process = subprocess.Popen(
                [*command, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=_STDERR,  # what a policy prints must not get into `--json`
                start_new_session=True,  # Ctrl-C is for the parent, which then ends this
            )
        self._connection = ours
        self._sent = []
        try:
            ours.send([*sys.path, str(Path.cwd())])
            answered = ours.poll(LOAD_TIMEOUT_S)
            refusal = ours.recv() if answered else f"importing it took over {LOAD_TIMEOUT_S:g} s"
        except (EOFError, OSError):
            refusal = f"its process {self._bury(process)}"
        if refusal is not None:
            self._bury(process)
            raise NoAnswer(f"cannot be loaded: {refusal}")
        return ours

    def call(self, view: View) -> Floats:
        connection = self._connection or self.start()
        process = self._process
        parts = lasting_parts(view)
        unchanged = list(map(id, parts)) == list(map(id, self._sent))
        request = None if unchanged else parts, _pickled_without(view, parts)
        try:
            connection.send(request)
            self._sent = parts
            answer: Floats | str = connection.recv()
        except (EOFError, OSError):
            raise NoAnswer(f"lost its process, which {self._bury(process)}") from None
        if isinstance(answer, str):
            raise NoAnswer(answer)
        return answer

    def abort(self, caller: threading.Thread | None) -> None:
        self._bury(self._process)

    def _bury(self, process: subprocess.Popen[bytes] | None) -> str:
        """End the process and any that it started, and say how it ended."""
        if process is self._process:
            self._process = None
            self._connection = None
        if process is None:
            return "had been closed"
        if process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_EXIT_WAIT_S)
        code = process.returncode or 0
        return f"ended by signal {-code}" if code < 0 else f"exited with status {code}"


def _pickled_without(view: View, parts: list[object]) -> bytes:
    """A large site takes seconds to pickle, so what the child already has goes by its index."""
    index_of = {id(part): index for index, part in enumerate(parts)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            return index_of.get(id(value))

    buffer = io.BytesIO()
    Pickler(buffer).dump(view)
    return buffer.getvalue()


def _unpickled_with(data: bytes, parts: list[object]) -> View:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return parts[index]

    view: View = Unpickler(io.BytesIO(data)).load()
    return view


def _serve(target: str, timeout_s: float, connection: Connection) -> None:
    sys.path[:] = connection.recv()
    # This timer runs outside the interpreter, prints where the policy is, and exits.
    faulthandler.dump_traceback_later(LOAD_TIMEOUT_S + _ORPHAN_GRACE_S, exit=True)
    try:
        function = import_policy(target)
    except BaseException as error:
        connection.send(describe_error(error))
        return
    faulthandler.cancel_dump_traceback_later()
    connection.send(None)

    parts: list[object] = []
    while True:
        new_parts, pickled_view = connection.recv()
        parts = new_parts or parts
        view = _unpickled_with(pickled_view, parts)
        faulthandler.dump_traceback_later(timeout_s + _ORPHAN_GRACE_S, exit=True)
        answer: Floats | str
        try:
            answer = call_checked(function, view)
        except NoAnswer as failure:
            answer = str(failure)
        faulthandler.cancel_dump_traceback_later()
        sys.stdout.flush()
        connection.send(answer)


if __name__ == "__main__":
    with suppress(EOFError, ConnectionError):  # the parent has gone
        _serve(sys.argv[1], float(sys.argv[2]), Connection(int(sys.argv[3])))
