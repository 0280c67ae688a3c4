"""Slots from the journal: for a look at single slots, and for what no roll-up has yet."""

from collections.abc import Iterator

from pb_controller.store.checkpoints import Checkpoint
from pb_controller.store.history.released import ReleasedSlots
from pb_controller.store.history.rollup import Slot, Summary
from pb_controller.store.journal import Journal
from pb_controller.store.packing import Damaged
from pb_controller.store.records import SlotRecord
from pb_proto.ledger.blocks import Header

# The journal and the history each read the clock for one slot, at most this far apart.
_SAME_SLOT_S = 60.0


def headers_after(journal: Journal, last: Summary | None) -> list[Header]:
    """Of the blocks that were recorded after the roll-up `last`; newest first."""
    headers: list[Header] = []
    for header in journal.headers_newest_first():
        same_slot = last is not None and header.slot == last.last_slot
        if last is not None and same_slot and abs(header.time - last.end_unix_s) < _SAME_SLOT_S:
            return headers
        headers.append(header)
    # Its last slot was pruned, or is in a journal that was set aside.
    return [header for header in headers if last is None or header.time > last.end_unix_s]


class JournalledSlots:
    """The slots of a range of heights. A damaged block is counted and passed over."""

    def __init__(self, journal: Journal, first_height: int, last_height: int) -> None:
        self._journal = journal
        self._heights = range(first_height, last_height + 1)
        self.unreadable = 0
        self.of_format_1 = 0

    def __iter__(self) -> Iterator[Slot]:
        checkpoint = None
        released = None
        for block in self._journal.blocks(self._journal.checkpoint_height(self._heights.start)):
            if block.height >= self._heights.stop:
                return
            wanted = block.height in self._heights
            try:
                if block.checkpoint is not None:
                    checkpoint = None
                    block.check()
                    checkpoint = Checkpoint(block.checkpoint)
                    released = ReleasedSlots(checkpoint) if checkpoint.format == 1 else None
                if not wanted and released is None:
                    continue
                block.check()
                record = SlotRecord.unpacked(block.body)
                slot = _slot(checkpoint, released, record, block.header.time)
            except Damaged:
                self.unreadable += wanted
                continue
            if wanted:
                self.of_format_1 += released is not None
                yield slot


def _slot(
    checkpoint: Checkpoint | None, released: ReleasedSlots | None, record: SlotRecord, unix_s: float
) -> Slot:
    sizes = (len(record.delivered_j), len(record.radiated_j))
    if checkpoint is None or sizes != (len(checkpoint.device_ids), len(checkpoint.beacon_ids)):
        raise Damaged("its checkpoint is missing")
    if released is not None:
        return released.follow(record, unix_s)
    if record.condition is None:
        raise Damaged("it lacks the nodes' condition")
    return Slot(checkpoint.site, record, unix_s, record.condition)
