"""What the daemon does, and tells, when the journal or the history cannot be written."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pb_controller.store.database import is_damage
from pb_proto.errors import InputError
from pb_proto.mqtt.messages import Event


class Faults:
    """Its events are named after the file, such as `journal_failed` and `history_damaged`."""

    def __init__(self, path: Path, tell: Callable[[Event], None]) -> None:
        self.failing = False
        self._path = path
        self._tell = tell

    def failed(self, error: Exception) -> bool:
        """Call it with the file closed. True if that was set aside, so that a new one begins."""
        name = self._path.stem
        if is_damage(error):
            with suppress(OSError):
                reason = f"{error}; it was set aside as {self._set_aside()}, and a new one begins"
                self._tell(Event(kind=f"{name}_damaged", reason=reason))
                return True
        if not self.failing:
            self.failing = True
            cause = str(error) if isinstance(error, InputError) else f"{self._path}: {error}"
            reason = f"{cause}; control goes on, but the {name} is not written"
            self._tell(Event(kind=f"{name}_failed", reason=reason))
        return False

    def succeeded(self) -> None:
        if self.failing:
            self.failing = False
            name = self._path.stem
            self._tell(Event(kind=f"{name}_restored", reason=f"the {name} is written again"))

    def _set_aside(self) -> Path:
        """Rename the database and its log, so that nothing is deleted."""
        aside = self._path.with_name(f"{self._path.name}.damaged-{time.time_ns()}")
        for suffix in ("", "-wal", "-shm"):
            part = Path(f"{self._path}{suffix}")
            if part.exists():
                part.rename(f"{aside}{suffix}")
        return aside
