"""Energy radiated by each beacon and delivered to each device, summed over checked blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pb_controller.ledger.audit import Auditor, chain
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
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
    by_site: dict[Site, Floats] = {}  # one at a time; the nodes change only at a checkpoint

    def settle() -> None:
        for site, sums in by_site.items():
            nodes = [("beacon", name) for name in site.beacons.ids]
            nodes += [("device", name) for name in site.devices.ids]
            for node, own in zip(nodes, sums, strict=True):
                totals.sums[node] = totals.sums.get(node, 0.0) + own
        by_site.clear()

    for block, site in chain(journal):
        totals.oldest = totals.oldest or block.header
        if not wanted(block.header):
            continue
        totals.first, totals.last = totals.first or block.header, block.header
        if site not in by_site:
            settle()
        record = SlotRecord.unpacked(block.body)
        final = bool(auditor and block.signature and auditor.is_final(block, site))
        energy_j = np.concatenate([record.radiated_j, record.delivered_j])
        sums = np.column_stack([energy_j, energy_j * final, np.ones(len(energy_j))])
        by_site[site] = by_site.get(site, 0.0) + sums
    settle()
    return totals
