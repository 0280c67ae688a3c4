"""Check a block's signatures, and say whether enough beacons signed it to make it final."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pb_controller.files.keys import read_public
from pb_controller.model.settings.site import Settings
from pb_controller.store.checkpoints import Checkpoint
from pb_controller.store.journal import Block, Journal, chain
from pb_controller.store.packing import Damaged
from pb_controller.store.records import SlotRecord
from pb_proto.ledger.keys import PublicKeys
from pb_proto.ledger.merkle import Tree


def quorum(share: float, beacons: int) -> int:
    """The signatures that make a block final. Two thirds, written 0.667, of 15 is still 10."""
    return max(math.ceil(share * beacons - 0.01), beacons // 2 + 1)


def checked_blocks(journal: Journal) -> Iterator[tuple[Block, Checkpoint]]:
    """Each block, with the checkpoint that names its nodes. Raises Damaged at the first bad one."""
    for block in chain(journal):
        if block.checkpoint is not None:  # as the first block's always is
            checkpoint = Checkpoint(block.checkpoint)
        yield block, checkpoint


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
        if settings.ledger.keys is None:
            return None
        keys = read_public(settings.ledger.keys)
        return Auditor(journal, keys, settings.name, settings.ledger.quorum)

    def is_sealed(self, signature: str, block_hash: str) -> bool:
        """Whether the controller made this signature."""
        from pb_proto.ledger.signing import signed_by

        return signed_by(self.keys.controller, signature, self.site_name, block_hash)

    def is_final(self, block: Block, beacon_ids: Sequence[str]) -> bool:
        """For a block with a signature. Raises Damaged if any of its signatures is false."""
        from pb_proto.ledger.signing import signed_by

        altered = f"block {block.height} was altered"
        if not self.is_sealed(block.signature, block.hash):
            raise Damaged(f"{altered}: the controller's signature does not match it")
        statements = SlotRecord.unpacked(block.body).statements(beacon_ids)
        if Tree(statements).root != block.header.statements:
            raise Damaged(f"{altered}: it does not say what the beacons were shown")
        signatures = self.journal.countersignatures(block.height)
        for row, signature in signatures.items():
            name = beacon_ids[row] if row in range(len(beacon_ids)) else "an unknown beacon"
            if not signed_by(
                self.keys.beacons.get(name, ()), signature, self.site_name, block.hash
            ):
                raise Damaged(f"{altered}: the signature of {name} does not match it")
        return len(signatures) >= quorum(self.quorum_share, len(beacon_ids))
