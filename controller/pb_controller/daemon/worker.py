"""The shell's thread for work that takes long: solving, the journal, and monitoring.

It does one action at a time, in order, and feeds each answer back to the state machine.
"""

import queue
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pb_controller.core.slot import run_slot
from pb_controller.daemon import interface as io
from pb_controller.daemon.reloading import SiteReader
from pb_controller.daemon.sealing import record_slot
from pb_controller.monitor.observers import Observers
from pb_controller.process.memory import release_freed_memory
from pb_controller.store.history.writer import HistoryWriter
from pb_controller.store.holds import HoldsFile
from pb_controller.store.recorder import Recorder
from pb_proto.mqtt.messages import Event

Job = Callable[[], object]
# These come between slots, and go into the history at once, with their own time.
_OPERATOR_EVENTS = {"stopped", "resumed", "override_started", "reload_failed"}
# From this size on, a slot's temporary arrays are tens of MB, and worth returning to the system.
_LARGE_SITE_DEVICES = 10_000


class Worker:
    def __init__(
        self, reader: SiteReader, holds: HoldsFile, feed: Callable[[io.Input], None]
    ) -> None:
        self.failure: BaseException | None = None  # what ended the thread
        self.observers: Observers | None = None  # while in control
        self._reader = reader
        self._holds = holds
        self._feed = feed
        self._recorder = Recorder(reader.first.site.settings.state_dir, self._tell)
        self._history = HistoryWriter(reader.first.site.settings.state_dir, self._tell)
        self._events: list[Event] = []  # published, and not yet in the history
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._solves = 0  # asked for or cancelled; only the newest is still wanted
        self._alive_at: float | None = None  # None while idle
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def silent_s(self) -> float:
        """How long the job in hand has shown no sign of life."""
        alive_at = self._alive_at
        return 0.0 if alive_at is None else time.monotonic() - alive_at

    def post(self, job: Job) -> None:
        self._jobs.put(job)

    def do(self, action: io.Action) -> None:
        match action:
            case io.Recover():
                self.post(self._recover)
            case io.Solve():
                self._solves += 1
                self.post(partial(self._solve, action, self._solves))
            case io.CancelSolve():
                self._solves += 1
            case io.Record():
                self.post(partial(self._record, action))
            case io.Remember():
                self.post(partial(self._remember, action.event, time.time()))
            case io.ShowSafety() if self.observers is not None:
                self.post(
                    partial(
                        self.observers.safety_changed, action.excess_w, action.occupied, action.sent
                    )
                )
            case io.FileSignatures():
                self.post(partial(self._recorder.countersign, action.signatures))
            case io.Show() if self.observers is not None:
                self.post(
                    partial(
                        self.observers.slot_done,
                        action.outcome,
                        action.summary,
                        action.event_counts,
                    )
                )
            case io.Describe() if self.observers is not None:
                self.post(partial(self._describe, self.observers, action))

    def end_spell(self) -> None:
        """Let go of the journal, which the next controller may share, and of the retained tree."""
        self.post(self._close_files)
        if self.observers is not None:
            self.post(self.observers.close)
        self.observers = None

    def finish(self, timeout_s: float) -> None:
        self.end_spell()
        self.post(self._reader.close)
        self._jobs.put(None)
        self._thread.join(timeout_s)

    def _run(self) -> None:
        try:
            while (job := self._jobs.get()) is not None:
                self._beat()
                job()
                self._alive_at = None
        except BaseException as error:
            self.failure = error

    def _beat(self) -> None:
        self._alive_at = time.monotonic()

    def _tell(self, event: Event) -> None:
        self._feed(io.Noticed(event))

    def _recover(self) -> None:
        self._recorder.start_afresh()
        found = self._recorder.recover(self._beat, self._reader.first.site)
        age_s = 0.0 if found is None else time.time() - found.unix_s
        self._feed(io.StateRecovered(found, age_s, self._holds.overrides()))

    def _solve(self, job: io.Solve, number: int) -> None:
        turns = 0  # counted so that a replay can give the solver the same answers
        overran = False

        def keep_going() -> bool:
            nonlocal turns, overran
            self._beat()
            overran = overran or time.monotonic() > job.deadline or self._solves != number
            turns += not overran
            return not overran

        if self._solves == number:
            outcome = run_slot(
                job.site, job.state, job.inputs, keep_going, self._reader.policy_of(job.site)
            )
            _ = outcome.events  # worked out here, where they hold up no stop
            self._feed(io.Solved(job, outcome, turns, overran))

    def _record(self, action: io.Record) -> None:
        wall_offset_s = time.time() - time.monotonic()
        notes = [dict(note) for note in action.record.notes]
        for note in notes:
            if "at" in note:
                note["unix_s"] = note.pop("at") + wall_offset_s
        action = replace(action, record=replace(action.record, notes=notes))
        if (sealed := record_slot(self._recorder, action)) is not None:
            self._feed(sealed)
        self._history.record(action.site, action.record, time.time(), self._take_events())
        if len(action.site.devices) >= _LARGE_SITE_DEVICES:
            self.post(release_freed_memory)

    def _remember(self, event: Event, unix_s: float) -> None:
        if event.kind in _OPERATOR_EVENTS:
            self._history.note([event], unix_s)
        else:
            self._events.append(event)

    def _take_events(self) -> list[Event]:
        events = self._events
        self._events = []
        return events

    def _close_files(self) -> None:
        self._recorder.close()
        if self._events:
            self._history.note(self._take_events(), time.time())
        self._history.close()

    def _describe(self, observers: Observers, action: io.Describe) -> None:
        self._feed(io.Described(action.request, observers.describe(action.request.id or "")))
