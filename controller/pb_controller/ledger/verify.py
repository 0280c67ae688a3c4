"""Whether a journal is whole, is signed, and is the history that the beacons were shown."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pb_controller.ledger.audit import Auditor, checked_blocks, quorum
from pb_controller.store.journal import Journal
from pb_controller.store.packing import Damaged
from pb_proto.ledger.blocks import Header, digest
from pb_proto.mqtt.messages import BadMessage, Head


@dataclass
class Findings:
    first_block: int = 0
    last_block: int = 0
    last_slot: int = 0
    head: str = ""
    signed: int = 0
    final: int = 0
    last_final_block: int | None = None
    least_quorum: int | None = None
    heads_agreeing: list[str] = field(default_factory=list)
    heads_unusable: list[str] = field(default_factory=list)  # forged, pruned away or too early


def verify(
    journal: Journal,
    auditor: Auditor | None,
    heads: Mapping[str, Head],
    since_unix_s: float = 0.0,
) -> Findings:
    """Raises Damaged. Unsigned blocks and foreign heads from before `since_unix_s` are excused."""
    found = Findings()
    shown = _shown(auditor, heads, since_unix_s) if auditor else {}
    agreeing: set[str] = set()
    must_be_signed = False
    for block, checkpoint in checked_blocks(journal):
        header = block.header
        if not found.first_block:
            found.first_block = block.height
            agreeing |= _compare(shown.pop(block.height - 1, {}), block.height - 1, header.previous)
        found.last_block = block.height
        found.last_slot = header.slot
        found.head = block.hash
        if auditor is None:
            continue
        agreeing |= _compare(shown.pop(block.height, {}), block.height, block.hash)
        if block.signature or header.statements:
            must_be_signed = must_be_signed or header.time >= since_unix_s
            found.signed += 1
            if auditor.is_final(block, checkpoint.beacon_ids):
                needed = quorum(auditor.quorum_share, len(checkpoint.beacon_ids))
                found.final += 1
                found.last_final_block = block.height
                found.least_quorum = min(needed, found.least_quorum or needed)
        elif must_be_signed:
            raise Damaged(f"block {block.height} is not signed: it was forged, or keys were off")
    if (height := max(shown, default=0)) > found.last_block:
        holders = _some(name for names in shown[height].values() for name in names)
        raise Damaged(
            f"block {found.last_block + 1} was removed: the history is cut off, since block "
            f"{height} is held by {holders}"
        )
    if auditor is not None and found.last_block and not found.signed:
        raise Damaged(
            f"block {found.first_block} and all after it are not signed: they were forged, or "
            "the controller has not been reloaded since the keys were made"
        )
    found.heads_agreeing = sorted(agreeing)
    found.heads_unusable = sorted(heads.keys() - agreeing)
    return found


def _shown(
    auditor: Auditor, heads: Mapping[str, Head], since_unix_s: float
) -> dict[int, dict[str, set[str]]]:
    """Who holds which hash for each height. A beacon cannot make up the controller's signature."""
    shown: dict[int, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for name, head in heads.items():
        for seal in (head, *head.loose_ends):
            try:
                header = Header.decode(seal.header.encode())
            except BadMessage:
                continue
            block_hash = digest(seal.header.encode())
            if header.time >= since_unix_s and auditor.is_sealed(seal.signature, block_hash):
                shown[header.height][block_hash].add(name)
    return shown


def _compare(holders: dict[str, set[str]], height: int, block_hash: str) -> set[str]:
    """The beacons that hold this block. Raises Damaged if any holds another at its height."""
    for other in holders.keys() - {block_hash}:
        raise Damaged(
            f"block {height} was rewritten, perhaps with earlier ones: another block {height} "
            f"is held by {_some(holders[other])}"
        )
    return holders.get(block_hash, set())


def _some(names: Iterable[str]) -> str:
    ordered = sorted(set(names))
    more = f" and {len(ordered) - 3} more" if len(ordered) > 3 else ""
    return ", ".join(ordered[:3]) + more
