"""Run journalled slots through the core again: to recover the state, or to check the record."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pb_controller.core.fleet import commanded
from pb_controller.core.policies import BUILT_IN
from pb_controller.core.slot import Observation, observe, run_slot
from pb_controller.core.state import State
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.store.checkpoints import Checkpoint
from pb_controller.store.journal import FORMAT_VERSION, Block, Journal, chain
from pb_controller.store.packing import Damaged
from pb_controller.store.records import SlotRecord


@dataclass(frozen=True)
class Recovered:
    site: Site
    state: State
    record: SlotRecord  # of its last slot
    unix_s: float


@dataclass(frozen=True)
class Replayed:
    record: SlotRecord
    unix_s: float
    difference: str | None = None  # how the core's answer now differs from the record
    # Why the slot was not computed again in full, if it was not:
    earlier_release: bool = False
    user_policy: str | None = None


def retrace(journal: Journal, loaded: Site | None = None) -> Iterator[Recovered]:
    """The state after each slot since the newest checkpoint. Its setpoints stand in for solving.

    The `loaded` site takes the place of an equal stored one, whose gains would be worked out again.
    """
    start = None
    for block in journal.blocks(journal.checkpoint_height()):
        block.check()
        if block.checkpoint is not None:
            start = _site_and_state(Checkpoint(block.checkpoint), loaded)
        record = SlotRecord.unpacked(block.body)
        site, state = _start_of(block, record, start)
        seen = observe(site, state, record.inputs)
        start = (seen.site, _after(seen, record.setpoints))
        yield Recovered(*start, record, block.header.time)


def replay(journal: Journal) -> Iterator[Replayed]:
    """Check every block's hashes, and compare its record with what the core answers now.

    An earlier release decided by other rules, so its slots are only read. A user's policy is never
    imported because a journal names it, so its setpoints are taken as recorded.
    """
    start = None
    earlier_release = False
    for block in chain(journal):
        if block.checkpoint is not None:
            checkpoint = Checkpoint(block.checkpoint)
            earlier_release = checkpoint.format < FORMAT_VERSION
            start = None if earlier_release else (checkpoint.site, checkpoint.state)
        record = SlotRecord.unpacked(block.body)
        if earlier_release:
            yield Replayed(record, block.header.time, earlier_release=True)
            continue
        site, state = _start_of(block, record, start)
        policy = site.settings.control.policy
        if policy in BUILT_IN:
            # The solver is cut short at the same turn as it was then.
            answers = itertools.repeat(True, record.solver_turns)
            keep_going = itertools.chain(answers, itertools.repeat(False)).__next__
            outcome = run_slot(site, state, record.inputs, keep_going)
            start = (outcome.site, outcome.state)
            difference = _difference(record, outcome.seen, outcome.setpoints)
            yield Replayed(record, block.header.time, difference)
        else:
            seen = observe(site, state, record.inputs)
            start = (seen.site, _after(seen, record.setpoints))
            difference = _difference(record, seen, record.setpoints)
            yield Replayed(record, block.header.time, difference, user_policy=policy)


def _site_and_state(checkpoint: Checkpoint, loaded: Site | None) -> tuple[Site, State]:
    site = loaded if loaded is not None and checkpoint.is_of(loaded) else checkpoint.site
    return site, checkpoint.state


def _start_of(
    block: Block, record: SlotRecord, start: tuple[Site, State] | None
) -> tuple[Site, State]:
    """`start`, if it is what the record follows from."""
    if start is not None:
        site, state = start
        stored = (record.applied_slot, len(record.delivered_j), len(record.radiated_j))
        if stored == (state.slot, len(site.devices), len(site.beacons)):
            return start
    raise Damaged(f"a block or checkpoint before block {block.height} is missing")


def _after(seen: Observation, setpoints: Waveform) -> State:
    return replace(seen.state, fleet=commanded(seen.state.fleet, setpoints))


def _difference(record: SlotRecord, seen: Observation, setpoints: Waveform) -> str | None:
    device_ids = seen.site.devices.ids
    beacon_ids = seen.site.beacons.ids
    reporters = [device_ids[row] for row in record.inputs.reports.device]
    for key, ids, then, now in (
        ("verdict", reporters, record.verdict, seen.verdict),
        ("power_w", beacon_ids, record.setpoints.level_w, setpoints.level_w),
        ("duty", beacon_ids, record.setpoints.duty, setpoints.duty),
        ("radiated_j", beacon_ids, record.radiated_j, seen.radiated_j),
        ("delivered_j", device_ids, record.delivered_j, seen.delivered_j),
    ):
        for row in np.flatnonzero(then != now):
            return f"{key} of {ids[row]} was {then[row]}, and is now {now[row]}"
    return None
