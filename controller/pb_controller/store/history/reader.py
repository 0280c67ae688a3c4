"""Read a period from the history and the journal together. Nothing is written."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pb_controller.store import journal as journal_file
from pb_controller.store.database import naming_faults
from pb_controller.store.history.events import PastEvent
from pb_controller.store.history.file import FILE_NAME, HistoryFile
from pb_controller.store.history.journalled import JournalledSlots, headers_after
from pb_controller.store.history.rollup import Detail, Roller, Rollup, Summary
from pb_controller.store.journal import Journal
from pb_proto.errors import InputError, RunError
from pb_proto.ledger.blocks import Header

# Single slots are read only while their bodies take about a second: this many slots times nodes.
_MAX_NODE_SLOTS = 2_000_000


@dataclass(frozen=True)
class Period:
    start_unix_s: float = -math.inf
    end_unix_s: float = math.inf

    def __contains__(self, unix_s: float) -> bool:
        return self.start_unix_s <= unix_s < self.end_unix_s

    def touches(self, summary: Summary) -> bool:
        return summary.end_unix_s >= self.start_unix_s and summary.first_unix_s < self.end_unix_s


@dataclass
class Past:
    """What was recorded in a period, in the order of recording."""

    by_slot: bool  # whether each summary and detail is a single slot
    summaries: list[Summary]
    details: Iterable[Detail]  # to be gone through once, while the files are open
    events: list[PastEvent]
    gaps: list[Period]  # in control
    notes: list[str] = field(default_factory=list)


class HistoryReader:
    def __init__(self, state_dir: Path, stack: ExitStack) -> None:
        """The history is opened first, so the journal has every slot that the history lacks."""
        self._path = state_dir / FILE_NAME
        self._journal_path = state_dir / journal_file.FILE_NAME
        self._notes: list[str] = []
        self._file = None
        self._journal = None
        if self._path.is_file():
            self._file = stack.enter_context(closing(HistoryFile(self._path)))
        self._newest = self._file.newest() if self._file else None
        self._unrolled: list[Header] = []  # newest first
        if self._journal_path.is_file():
            with self._reading_journal():
                journal = stack.enter_context(closing(Journal(self._journal_path)))
                self._unrolled = headers_after(journal, self._newest)
                self._journal = journal
        elif self._file is None:
            cause = (
                "there is no history or journal here: no slot has been completed yet, or this is "
                "not the controller's state_dir"
            )
            raise InputError(cause, state_dir)

    @property
    def newest_unix_s(self) -> float | None:
        """When the last slot was recorded."""
        if self._unrolled:
            return self._unrolled[0].time
        return self._newest.end_unix_s if self._newest else None

    def read(self, period: Period, node_id: str | None, max_slots: float) -> Past:
        """Slot by slot if the journal has the period in at most `max_slots`; else by roll-ups.

        With no limit, it is slot by slot as far as the journal reaches. `node_id` picks the events.
        """
        limits = (period.start_unix_s, period.end_unix_s)
        stored = self._file.summaries(*limits) if self._file else {}
        events = self._file.events(*limits, node_id) if self._file else []
        after_gaps = self._file.after_gaps() if self._file else []

        headers = self._headers_if_few(period, stored, max_slots)
        by_slot = headers is not None
        rollups, derived = self._roll(period, headers or self._unrolled, by_slot)
        # The gaps and events of the slots that are rolled up already are among the stored ones.
        unrolled_times = {header.time for header in self._unrolled}
        after_gaps += [r.summary for r in rollups if r.summary.first_unix_s in unrolled_times]
        rollups = [rollup for rollup in rollups if period.touches(rollup.summary)]
        if by_slot:
            stored = {}
        events += [
            event
            for event in derived
            if event.unix_s in unrolled_times
            and event.unix_s in period
            and (node_id is None or event.node_id in (None, node_id))
        ]
        return Past(
            by_slot=by_slot,
            summaries=[*stored.values(), *(rollup.summary for rollup in rollups)],
            details=self._details(stored, rollups),
            events=events,
            gaps=_gaps(after_gaps, period),
            notes=self._notes,
        )

    def _headers_if_few(
        self, period: Period, stored: dict[int, Summary], max_slots: float
    ) -> list[Header] | None:
        """All the journal's headers, if the period is to be read slot by slot."""
        wholly_inside = (s for s in stored.values() if s.first_unix_s in period)
        rolled_slots = sum(s.slots for s in wholly_inside if s.end_unix_s in period)
        if self._journal is None or rolled_slots > max_slots:
            return None
        with self._reading_journal():
            headers = list(self._journal.headers_newest_first())
            slots = sum(header.time in period for header in headers)
            if math.isinf(max_slots):
                if slots < rolled_slots:
                    self._notes.append(
                        f"The journal has only {slots} of the period's {rolled_slots} slots, "
                        "and only those are counted."
                    )
                return headers
            if max(rolled_slots, 1) <= slots <= min(max_slots, self._most_slots(headers[0])):
                return headers
        return None

    def _most_slots(self, newest: Header) -> float:
        assert self._journal is not None
        for slot in JournalledSlots(self._journal, newest.height, newest.height):
            return _MAX_NODE_SLOTS / (len(slot.site.devices) + len(slot.site.beacons))
        return math.inf

    def _roll(
        self, period: Period, headers: list[Header], each_slot: bool
    ) -> tuple[list[Rollup], list[PastEvent]]:
        """Those of these blocks that are in the period, and one on each side to show a gap."""
        if self._journal is None or not headers:
            return [], []
        from_start = [header.height for header in headers if header.time >= period.start_unix_s]
        before_end = [header.height for header in headers if header.time < period.end_unix_s]
        if not from_start:
            return [], []
        oldest = headers[-1].height
        first = max(min(from_start) - 1, oldest)
        last = max(before_end) + 1 if before_end else oldest
        slots = JournalledSlots(self._journal, first, last)
        follows_stored = bool(self._unrolled) and first == self._unrolled[-1].height
        roller = Roller(self._newest if follows_stored else None)
        with self._reading_journal():
            for slot in slots:
                roller.add(slot, apart=each_slot or _crosses(roller.last, slot.unix_s, period))
        if slots.unreadable:
            self._notes.append(
                f"{slots.unreadable} slots are left out, since their blocks in the journal are "
                "damaged; `pbctl verify` names the first."
            )
        if slots.of_format_1:
            self._notes.append(
                "An earlier release, which kept no events, recorded some of these slots. Their "
                "events and outages are worked out from the reports."
            )
        return roller.closed + ([roller.open] if roller.open else []), roller.events

    def _details(self, stored: dict[int, Summary], rollups: list[Rollup]) -> Iterator[Detail]:
        if self._file is not None and stored:
            for ids, detail in self._file.details(min(stored), max(stored)):
                if any(row_id in stored for row_id in ids):
                    yield detail
        yield from (rollup.detail for rollup in rollups)

    @contextmanager
    def _reading_journal(self) -> Iterator[None]:
        """A journal that cannot be read is only a note, as long as there is a history."""
        try:
            with naming_faults(self._journal_path):
                yield
        except (RunError, InputError) as error:
            if self._file is None:
                raise
            self._notes.append(f"{error}. Only roll-ups are shown for what it holds.")


@contextmanager
def reading_history(state_dir: Path) -> Iterator[HistoryReader]:
    """Safe while the controller runs."""
    with naming_faults(state_dir / FILE_NAME), ExitStack() as stack:
        yield HistoryReader(state_dir, stack)


def _crosses(last: Summary | None, unix_s: float, period: Period) -> bool:
    return last is not None and (last.end_unix_s in period) != (unix_s in period)


def _gaps(summaries: list[Summary], period: Period) -> list[Period]:
    """The gaps before these roll-ups, cut to the period."""
    gaps = []
    for summary in summaries:
        start_unix_s = max(summary.start_unix_s - summary.gap_real_s, period.start_unix_s)
        end_unix_s = min(summary.start_unix_s, period.end_unix_s)
        if start_unix_s < end_unix_s:
            gaps.append(Period(start_unix_s, end_unix_s))
    return gaps
