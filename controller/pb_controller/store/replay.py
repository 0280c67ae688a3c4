"""Run journalled slots through the core again: to recover the state, or to check the record."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain, repeat
from sqlite3 import Error as DatabaseError

import numpy as np

from pb_controller.core.fleet import commanded
from pb_controller.core.slot import observe, run_slot
from pb_controller.core.state import State
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.store.journal import FILE_NAME, Journal
from pb_controller.store.packing import Damaged
from pb_controller.store.records import SlotRecord, unpack_checkpoint
from pb_proto.errors import InputError, RunError


@dataclass(frozen=True)
class Recovered:
    site: Site
    state: State
    record: SlotRecord  # of its last slot
    unix_s: float


@contextmanager
def reading_journal(settings: Settings) -> Iterator[Journal]:
    """The site's journal, for a command; safe while the controller runs."""
    path = settings.state_dir / FILE_NAME
    if not path.is_file():
        raise InputError("there is no journal here; is this the controller's state_dir?", path)
    try:
        with closing(Journal(path)) as journal:
            yield journal
    except (Damaged, DatabaseError) as error:
        cause = error if isinstance(error, Damaged) else f"the journal cannot be read: {error}"
        raise RunError(f"{path}: {cause}") from None


def retrace(journal: Journal) -> Iterator[Recovered]:
    """The state after each slot since the newest checkpoint. Its setpoints stand in for solving."""
    site = state = None
    for block in journal.blocks(journal.last_checkpoint_height()):
        block.check()
        if block.checkpoint is not None:
            site, state = unpack_checkpoint(block.checkpoint)
        record = SlotRecord.unpacked(block.body)
        if site is None or state is None or not _follows(record, site, state):
            raise Damaged(f"a block or checkpoint before block {block.height} is missing")
        seen = observe(site, state, record.inputs)
        site = seen.site
        state = replace(seen.state, fleet=commanded(seen.state.fleet, record.setpoints))
        yield Recovered(site, state, record, block.header.time)


def replay(journal: Journal) -> Iterator[tuple[SlotRecord, str | None]]:
    """Each slot's record, and how the core's answer now differs from it, if it does."""
    site = state = None
    for block in journal.blocks():
        if block.checkpoint is not None:
            site, state = unpack_checkpoint(block.checkpoint)
        record = SlotRecord.unpacked(block.body)
        if site is None or state is None or not _follows(record, site, state):
            raise Damaged(f"a block or checkpoint before block {block.height} is missing")
        answers = chain(repeat(True, record.solver_turns), repeat(False))
        outcome = run_slot(site, state, record.inputs, answers.__next__)
        site, state = outcome.site, outcome.state
        reporters = [site.devices.ids[row] for row in record.inputs.reports.device]
        compared = (
            ("verdict", reporters, record.verdict, outcome.seen.verdict),
            ("power_w", site.beacons.ids, record.setpoints.level_w, outcome.setpoints.level_w),
            ("duty", site.beacons.ids, record.setpoints.duty, outcome.setpoints.duty),
            ("radiated_j", site.beacons.ids, record.radiated_j, outcome.seen.radiated_j),
            ("delivered_j", site.devices.ids, record.delivered_j, outcome.seen.delivered_j),
        )
        differences = (
            f"{key} of {ids[row]} was {then[row]}, and is now {now[row]}"
            for key, ids, then, now in compared
            for row in np.flatnonzero(then != now)
        )
        yield record, next(differences, None)


def _follows(record: SlotRecord, site: Site, state: State) -> bool:
    stored = record.applied_slot, len(record.delivered_j), len(record.radiated_j)
    return stored == (state.slot, len(site.devices), len(site.beacons))
