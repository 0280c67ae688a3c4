"""Child processes that never outlive their parent."""

import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from pb_proto.errors import RunError

_PR_SET_PDEATHSIG = 1
_GRACE_S = 5.0


class Children:
    """On leaving the `with` block they are stopped, the youngest first."""

    def __init__(self, log_dir: Path) -> None:
        self._log_dir = log_dir
        self.running: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in reversed(list(self.running)):
            self.stop(name)

    def start(self, name: str, command: Sequence[str | Path]) -> None:
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
        with self.log_file(name).open("ab") as log:
            self.running[name] = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                # The caller's PB_ variables could point a child at a real broker.
                env={key: value for key, value in os.environ.items() if not key.startswith("PB_")},
                # Ctrl-C is for the parent, which stops them in order; if it is killed, so are they.
                start_new_session=True,
                preexec_fn=prctl and (lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)),
            )

    def start_module(self, name: str, module: str, *arguments: object) -> None:
        self.start(name, [sys.executable, "-P", "-m", module, *map(str, arguments)])

    def stop(self, name: str) -> None:
        process = self.running.pop(name)
        process.terminate()
        try:
            process.wait(_GRACE_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()

    def log_file(self, name: str) -> Path:
        return self._log_dir / f"{name}.log"

    def check(self) -> None:
        for name, process in self.running.items():
            if process.poll() is not None:
                last_words = self.log_file(name).read_text(errors="replace")[-600:].strip()
                raise RunError(f"{name} ended with status {process.returncode}: {last_words}")
