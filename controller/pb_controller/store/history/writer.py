"""Keeps the history for the daemon. No method raises: whatever happens, control goes on.

Events are written as they come. The roll-up of the present hour is written only now and then, to
spare flash; what a crash loses of it is read back from the journal at the next start.
"""

import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from pb_controller.model.site import Site
from pb_controller.store import journal as journal_file
from pb_controller.store.faults import Faults
from pb_controller.store.history.events import PastEvent
from pb_controller.store.history.file import FILE_NAME, HistoryFile
from pb_controller.store.history.journalled import JournalledSlots, headers_after
from pb_controller.store.history.rollup import Roller, Slot, Summary
from pb_controller.store.history.thinning import thin
from pb_controller.store.packing import Damaged
from pb_controller.store.records import SlotRecord
from pb_proto.errors import InputError
from pb_proto.mqtt.messages import Event

SAVE_EVERY_S = 900.0  # real seconds
# Catching up with the journal, and thinning, each take at most about this much of one slot.
_WORK_SHARE = 0.1
_MAX_WORK_S = 0.5
_LEAST_SLOTS_CAUGHT_UP = 4  # a slot, so that it gains on the journal however short slots are
# What is held in memory while the file cannot be written.
_MAX_UNSAVED_EVENTS = 10_000
_MAX_UNSAVED_ROLLUPS = 24


class HistoryWriter:
    """Use it from one thread."""

    def __init__(self, state_dir: Path, tell: Callable[[Event], None]) -> None:
        self._state_dir = state_dir
        self._faults = Faults(state_dir / FILE_NAME, tell)
        self._file: HistoryFile | None = None
        self._events: deque[PastEvent] = deque(maxlen=_MAX_UNSAVED_EVENTS)
        self._start_from_file()

    def _start_from_file(self) -> None:
        """Forget the sums in memory. The next slot goes on from the newest stored roll-up."""
        self._roller: Roller | None = None
        self._open_id: int | None = None  # of the oldest roll-up in the roller, once it is stored
        self._saved_unix_s = -math.inf
        self._behind = True
        self._backlog: Generator[Slot, None, None] | None = None

    def record(
        self, site: Site, record: SlotRecord, unix_s: float, events: Iterable[Event] = ()
    ) -> None:
        """Once a slot, after the journal has it; with the events since the last call."""
        with self._guarded():
            self._events.extend(PastEvent.of(each, unix_s, record.inputs.slot) for each in events)
            assert record.condition is not None
            slot = Slot(site, record, unix_s, record.condition)
            budget_s = min(_WORK_SHARE * site.settings.real_slot_s, _MAX_WORK_S)
            roller = self._roller = self._roller or Roller(self._opened().newest())
            if self._behind:
                self._catch_up(roller, slot, budget_s)
            else:
                roller.add(slot)
            if self._faults.failing:
                # The oldest stays, since it takes the place of its stored beginning.
                del roller.closed[1:-_MAX_UNSAVED_ROLLUPS]
            overdue = abs(unix_s - self._saved_unix_s) >= SAVE_EVERY_S
            if overdue or roller.closed or roller.events or self._faults.failing:
                self._save()
                self._saved_unix_s = unix_s
            self._save_events()
            thin(self._opened(), site.settings.history.max_mb * 1e6, unix_s, budget_s)
            self._faults.succeeded()

    def note(self, events: Iterable[Event], unix_s: float) -> None:
        """Events outside a slot, so that they have their own time and need no slot to follow."""
        with self._guarded():
            self._events.extend(PastEvent.of(event, unix_s, None) for event in events)
            self._save_events()

    def close(self) -> None:
        with self._guarded():
            self._save()
            self._save_events()
        self._close_files()
        self._start_from_file()

    def _opened(self) -> HistoryFile:
        if self._file is None:
            self._state_dir.mkdir(parents=True, exist_ok=True)
            self._file = HistoryFile(self._state_dir / FILE_NAME, writable=True)
        return self._file

    def _catch_up(self, roller: Roller, present: Slot, budget_s: float) -> None:
        """Take the journal's earlier slots in order, and then the present one."""
        give_up_at = time.monotonic() + budget_s
        taken = 0
        while self._behind:
            # A backlog from an earlier call sees the journal as it was then.
            is_current = self._backlog is None
            self._backlog = self._backlog or _slots_between(self._state_dir, roller.last, present)
            for slot in self._backlog:
                roller.add(slot)
                taken += 1
                if taken >= _LEAST_SLOTS_CAUGHT_UP and time.monotonic() > give_up_at:
                    return
            self._backlog = None
            self._behind = not is_current
        roller.add(present)

    def _save(self) -> None:
        roller = self._roller
        if roller is None or roller.open is None:
            return
        file = self._opened()
        row_id = self._open_id
        with file.transaction():
            for rollup in roller.closed:
                file.put(rollup, row_id)
                row_id = None
            row_id = file.put(roller.open, row_id)
            file.add_events(roller.events)
        self._open_id = row_id
        roller.closed.clear()
        roller.events.clear()

    def _save_events(self) -> None:
        if self._events:
            file = self._opened()
            with file.transaction():
                file.add_events(self._events)
            self._events.clear()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Also a fault of our own: the history is never worth a slot.
            self._close_files()
            if self._faults.failed(error):
                self._start_from_file()

    def _close_files(self) -> None:
        for opened in (self._backlog, self._file):
            if opened is not None:
                with suppress(sqlite3.Error):
                    opened.close()
        self._backlog = None
        self._file = None


def _slots_between(
    state_dir: Path, last: Summary | None, present: Slot
) -> Generator[Slot, None, None]:
    """It ends early if the journal cannot be read: telling of that is the recorder's job."""
    path = state_dir / journal_file.FILE_NAME
    unreadable = suppress(sqlite3.Error, OSError, Damaged, InputError)
    with unreadable, closing(journal_file.Journal(path)) as journal:
        headers = headers_after(journal, last)
        if headers and headers[0].slot == present.record.inputs.slot:
            del headers[0]  # So an orderly start reads no checkpoint, which may be large.
        if headers:
            yield from JournalledSlots(journal, headers[-1].height, headers[0].height)
