"""An operator's stop and overrides, in a file of their own so that no journal fault lifts them.

The daemon, a standby that shares its folder, and `pbctl stop` may all write the file. Each changes
only its own part, under a lock, so that none overwrites another's stop.
"""

import fcntl
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, TypeAdapter

from pb_controller.safety.holds import Override

FILE_NAME = "holds.json"
_LOCK_PATIENCE_S = 1.0  # a writer that was frozen with the lock must not keep a stop from the disk

Finite = Annotated[float, Field(allow_inf_nan=False)]


class StoredOverride(BaseModel):
    power_w: Finite
    ends_unix_s: Finite
    duration_s: Finite  # its whole length, which bounds it if the wall clock is set back


class StoredHolds(BaseModel):
    version: Literal[2] = 2
    stopped: bool = False
    overrides: dict[str, StoredOverride] = {}


class _OverrideInSlots(BaseModel):
    power_w: Finite
    slots: int


class _Version1(BaseModel):
    version: Literal[1] = 1
    stopped: bool = False
    overrides: dict[str, _OverrideInSlots] = {}


_ANY_VERSION: TypeAdapter[_Version1 | StoredHolds] = TypeAdapter(_Version1 | StoredHolds)


def load_holds(state_dir: Path, real_slot_s: float = 0.0) -> StoredHolds:
    """Raises ValueError or OSError unless the file can be read, or is known not to exist.

    Version 1 counted overrides in slots. They are taken to have begun when the file was written.
    """
    path = state_dir / FILE_NAME
    try:
        holds = _ANY_VERSION.validate_json(path.read_bytes())
    except FileNotFoundError:
        return StoredHolds()
    if isinstance(holds, StoredHolds):
        return holds
    written_unix_s = path.stat().st_mtime
    overrides = {
        name: StoredOverride(
            power_w=old.power_w,
            ends_unix_s=written_unix_s + old.slots * real_slot_s,
            duration_s=old.slots * real_slot_s,
        )
        for name, old in holds.overrides.items()
    }
    return StoredHolds(stopped=holds.stopped, overrides=overrides)


class HoldsFile:
    def __init__(self, state_dir: Path, real_slot_s: float) -> None:
        self._state_dir = state_dir
        self._path = state_dir / FILE_NAME
        self._real_slot_s = real_slot_s
        self._seen: object = None

    def new_stop(self) -> str | None:
        """The reason, if the file has changed since we last saw it and now means a stop."""
        before = self._seen
        self._seen = self._identity()
        if self._seen == before:
            return None
        try:
            stopped = load_holds(self._state_dir).stopped
        except (OSError, ValueError):
            return f"{self._path} cannot be read, and may hold a stop"
        return f"a stop is saved in {self._path}" if stopped else None

    def overrides(self) -> dict[str, Override]:
        """With monotonic times. Those that ended while no controller ran end in the past."""
        try:
            stored = load_holds(self._state_dir, self._real_slot_s).overrides
        except (OSError, ValueError):
            return {}
        now = time.monotonic()
        overrides = {}
        for name, one in stored.items():
            ends_at = now + min(one.ends_unix_s - time.time(), one.duration_s)
            overrides[name] = Override(one.power_w, ends_at - one.duration_s, ends_at)
        return overrides

    def save(self, stopped: bool | None, overrides: Mapping[str, Override] | None) -> str | None:
        """Change the parts that are given. Returns the cause if that fails."""
        try:
            self._state_dir.mkdir(parents=True, exist_ok=True)
            with _locked(self._state_dir) as folder:
                holds = self._load_for_change()
                if stopped is not None:
                    holds.stopped = stopped
                if overrides is not None:
                    holds.overrides = {name: _stored(one) for name, one in overrides.items()}
                self._write(holds)
                os.fsync(folder)
                if stopped is not None or not holds.stopped:  # else another's stop may be news
                    self._seen = self._identity()
        except OSError as error:
            return error.strerror or str(error)
        return None

    def _load_for_change(self) -> StoredHolds:
        try:
            return load_holds(self._state_dir, self._real_slot_s)
        except (OSError, ValueError):
            # A link keeps the old bytes, and leaves no moment without a file.
            with suppress(OSError):
                os.link(self._path, f"{self._path}.unreadable-{time.time_ns()}")
            return StoredHolds(stopped=True)

    def _write(self, holds: StoredHolds) -> None:
        draft = self._path.with_name(f"{FILE_NAME}.new")
        draft.unlink(missing_ok=True)  # it may be another user's
        with draft.open("w", encoding="utf-8") as file:
            file.write(holds.model_dump_json())
            file.flush()
            os.fchmod(file.fileno(), 0o644)  # root may write it for the daemon to read
            os.fsync(file.fileno())
        draft.replace(self._path)

    def _identity(self) -> object:
        try:
            found = self._path.stat()
        except OSError as error:
            return error.errno
        return found.st_ino, found.st_ctime_ns, found.st_size


def _stored(override: Override) -> StoredOverride:
    return StoredOverride(
        power_w=override.power_w,
        ends_unix_s=time.time() + override.ends_at - time.monotonic(),
        duration_s=override.ends_at - override.made_at,
    )


@contextmanager
def _locked(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        give_up_at = time.monotonic() + _LOCK_PATIENCE_S
        while time.monotonic() < give_up_at:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except OSError:
                time.sleep(0.01)
        yield descriptor
    finally:
        os.close(descriptor)
