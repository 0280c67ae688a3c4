"""Walk the journal from its oldest block, and stop at the first that is not as it was written."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from pb_controller.files.keys import read_public
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.store.journal import Block, Journal
from pb_controller.store.packing import Damaged
from pb_controller.store.records import SlotRecord, unpack_checkpoint
from pb_proto.ledger.keys import PublicKeys
from pb_proto.ledger.merkle import Tree


def quorum(share: float, beacons: int) -> int:
    """The signatures that make a block final. Two thirds, written 0.667, of 15 is still 10."""
    return max(math.ceil(share * beacons - 0.01), beacons // 2 + 1)


def chain(journal: Journal) -> Iterator[tuple[Block, Site]]:
    """Each block with the site that it is about. Raises Damaged, naming the first bad one."""
    before, site = None, None
    for block in journal.blocks():
        if before is None:
            _check_start(journal, block)
        elif block.height != before.height + 1:
            raise _removed(before.height + 1, block.height - 1)
        block.check()
        if before is not None and block.header.previous != before.hash:
            raise Damaged(
                f"block {before.height} was altered: it is not the one that block "
                f"{block.height} follows"
            )
        if block.checkpoint is not None:
            site = unpack_checkpoint(block.checkpoint)[0]
        if site is None:
            raise Damaged(f"the blocks before block {block.height} were removed")
        yield block, site
        before = block


def _check_start(journal: Journal, oldest: Block) -> None:
    """Pruning is recorded in the newest header, so it cannot be a cover for removal."""
    newest = journal.head() or oldest
    try:
        newest.check()
    except Damaged:
        return  # The walk comes to it, and may find an earlier fault first.
    if newest.header.first < oldest.height:
        raise _removed(newest.header.first, oldest.height - 1)


def _removed(first: int, last: int) -> Damaged:
    return Damaged(f"block {first} was removed" + f", and all up to {last}" * (last > first))


@dataclass(frozen=True)
class Auditor:
    """Checks signatures against the auditor's own copy of the public keys and the quorum."""

    journal: Journal
    keys: PublicKeys
    site_name: str
    quorum_share: float

    @staticmethod
    def of(journal: Journal, settings: Settings) -> "Auditor | None":
        """None for a site without keys."""
        folder, share = settings.ledger.keys, settings.ledger.quorum
        return Auditor(journal, read_public(folder), settings.name, share) if folder else None

    def is_sealed(self, signature: str, block_hash: str) -> bool:
        from pb_proto.ledger.signing import signed_by

        return signed_by(self.keys.controller, signature, self.site_name, block_hash)

    def is_final(self, block: Block, site: Site) -> bool:
        """For a block with a signature. Raises Damaged if any of its signatures is false."""
        from pb_proto.ledger.signing import signed_by

        ids, altered = site.beacons.ids, f"block {block.height} was altered"
        if not self.is_sealed(block.signature, block.hash):
            raise Damaged(f"{altered}: the controller's signature does not match it")
        if Tree(SlotRecord.unpacked(block.body).statements(ids)).root != block.header.statements:
            raise Damaged(f"{altered}: it does not say what the beacons were shown")
        signatures = self.journal.countersignatures(block.height)
        for row, signature in signatures.items():
            name = ids[row] if row in range(len(ids)) else "an unknown beacon"
            if not signed_by(
                self.keys.beacons.get(name, ()), signature, self.site_name, block.hash
            ):
                raise Damaged(f"{altered}: the signature of {name} does not match it")
        return len(signatures) >= quorum(self.quorum_share, len(ids))
