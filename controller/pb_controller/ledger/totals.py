"""Energy radiated by each beacon and delivered to each device, summed over checked blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from pb_controller.ledger.audit import Auditor, checked_blocks
from pb_controller.model.arrays import Floats
from pb_controller.store.checkpoints import Checkpoint
from pb_controller.store.journal import Journal
from pb_controller.store.records import SlotRecord
from pb_proto.ledger.blocks import Header


@dataclass
class Totals:
    # By kind and id: the joules, those of them that are in final blocks, and the blocks counted.
    sums: dict[tuple[str, str], Floats] = field(default_factory=dict)
    oldest: Header | None = None  # in the journal
    first: Header | None = None  # in the period
    last: Header | None = None


def add_up(journal: Journal, auditor: Auditor | None, wanted: Callable[[Header], bool]) -> Totals:
    totals = Totals()
    # The nodes change only at a checkpoint, so the blocks after each are summed as whole arrays.
    for checkpoint, blocks in groupby(checked_blocks(journal), key=lambda pair: pair[1]):
        nodes = _nodes(checkpoint)
        sums = np.zeros((len(nodes), 3))
        for block, _ in blocks:
            totals.oldest = totals.oldest or block.header
            if not wanted(block.header):
                continue
            totals.first = totals.first or block.header
            totals.last = block.header
            record = SlotRecord.unpacked(block.body)
            final = auditor and block.signature and auditor.is_final(block, checkpoint.beacon_ids)
            energy_j = np.concatenate([record.radiated_j, record.delivered_j])
            sums += np.column_stack([energy_j, energy_j * bool(final), np.ones(len(nodes))])
        if sums.any():
            for node, own in zip(nodes, sums, strict=True):
                totals.sums[node] = totals.sums.get(node, 0.0) + own
    return totals


def _nodes(checkpoint: Checkpoint) -> list[tuple[str, str]]:
    beacons = [("beacon", name) for name in checkpoint.beacon_ids]
    return beacons + [("device", name) for name in checkpoint.device_ids]
