"""Keeps the journal for the daemon. Whatever the disk does, control goes on without it."""

import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

from pb_controller.core.state import State
from pb_controller.model.site import Site
from pb_controller.store.checkpoints import pack_checkpoint
from pb_controller.store.faults import Faults
from pb_controller.store.journal import FILE_NAME, Block, Countersignature, Journal, Sealing
from pb_controller.store.packing import Damaged
from pb_controller.store.records import SlotRecord
from pb_controller.store.replay import Recovered, retrace
from pb_proto.errors import InputError
from pb_proto.mqtt.messages import Event

CHECKPOINT_SLOTS = 250  # bounds the slots that a start has to go through
# Pruning drops a checkpoint with all its blocks, so this share of the limit is the size of a cut.
_CHECKPOINT_SHARE = 1 / 16
# What a block takes on disk beside its body, and what a countersignature takes.
_ROW_BYTES = 500
_SIGNATURE_BYTES = 90
_FAILURES = (sqlite3.Error, OSError, Damaged, InputError)


class Recorder:
    def __init__(self, state_dir: Path, tell: Callable[[Event], None]) -> None:
        self._path = state_dir / FILE_NAME
        self._faults = Faults(self._path, tell)
        self._journal: Journal | None = None
        self.start_afresh()

    def start_afresh(self) -> None:
        """The next slot does not follow from the last one written, so it needs a checkpoint."""
        self._slots_left = 0  # until the next checkpoint
        self._bytes_left = 0.0

    def recover(self, alive: Callable[[], None], loaded: Site | None = None) -> Recovered | None:
        """The state after the last slot; from a damaged journal, after the last sound one."""
        found = None
        try:
            if self._path.exists():
                with closing(Journal(self._path)) as journal:
                    for reached in retrace(journal, loaded):
                        found = reached
                        alive()
        except _FAILURES as error:
            self._failed(error)
        return found

    def record(
        self, site: Site, before: State, record: SlotRecord, sealing: Sealing | None = None
    ) -> Block | None:
        """`site` and `before` are what the slot started from."""
        max_bytes = site.settings.journal.max_mb * 1e6
        try:
            if self._journal is None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._journal = Journal(self._path, writable=True)
            body = record.packed()
            checkpoint = None
            if self._slots_left <= 0 or self._bytes_left <= 0:
                checkpoint = pack_checkpoint(site, before)
                self._slots_left = CHECKPOINT_SLOTS
                self._bytes_left = max(_CHECKPOINT_SHARE * max_bytes, len(checkpoint))
            slot = record.inputs.slot
            block = self._journal.append(slot, time.time(), body, checkpoint, max_bytes, sealing)
        except _FAILURES as error:
            self._failed(error)
            return None
        self._slots_left -= 1
        self._bytes_left -= len(body) + _ROW_BYTES
        self._faults.succeeded()
        return block

    def countersign(self, signatures: Sequence[Countersignature]) -> None:
        if signatures and self._journal is not None:
            self._bytes_left -= _SIGNATURE_BYTES * len(signatures)
            try:
                self._journal.countersign(signatures)
            except _FAILURES as error:
                self._failed(error)

    def close(self) -> None:
        if self._journal is not None:
            with suppress(sqlite3.Error):
                self._journal.close()
        self._journal = None

    def _failed(self, error: Exception) -> None:
        self.close()
        self.start_afresh()
        self._faults.failed(error)
