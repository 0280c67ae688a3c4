"""Seals each block, asks the beacons to countersign it, and files their answers as they come.

Nothing here is waited for. On a site without keys it only records.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from pb_controller.core.state import State
from pb_controller.daemon.flood import FloodGate
from pb_controller.ledger.audit import quorum
from pb_controller.ledger.keyring import Keyring
from pb_controller.model.site import Site
from pb_controller.store.journal import Countersignature, Sealing
from pb_controller.store.recorder import Recorder
from pb_controller.store.records import SlotRecord
from pb_proto.ledger.merkle import Tree
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import BadMessage, Event, Signed, SignRequest
from pb_proto.mqtt.topics import Topics

OPEN_BLOCKS = 4  # signatures are taken for this many


@dataclass
class _Open:
    hash: str
    row_of: dict[str, int]
    needed: int
    signers: set[str] = field(default_factory=set)


class Notary:
    def __init__(
        self,
        site: Site,
        link: Link,
        recorder: Recorder,
        tell: Callable[[Event], None],
        post: Callable[[Callable[[], None]], None],
    ) -> None:
        """`post` runs a job on the thread that owns the recorder."""
        self._link, self._recorder, self._tell, self._post = link, recorder, tell, post
        self._site_name, self._topics = site.settings.name, Topics(site.settings.name)
        self._keyring, self._stalled = Keyring(), False
        self._open: dict[int, _Open] = {}
        self._unfiled: deque[Countersignature] = deque()
        self._gate = FloodGate(link, self._topics.signed, self._on_signed, tell)

    def adopt(self, site: Site, keyring: Keyring) -> None:
        self._keyring = keyring
        lacking = [name for name in site.beacons.ids if not keyring.beacons.get(name)]
        if keyring.signer and lacking:
            reason = f"{len(lacking)} beacons, this one first, cannot countersign: run `pbctl keys`"
            self._tell(Event(kind="keys_missing", id=lacking[0], reason=reason))

    def record(self, site: Site, before: State, record: SlotRecord) -> None:
        self._gate.open_slot(site.beacons.row_of, site.settings.real_slot_s)
        self.file_signatures()
        if (signer := self._keyring.signer) is None:
            self._recorder.record(site, before, record)
            return
        statements = record.statements(site.beacons.ids)
        tree = Tree(statements)
        sealing = Sealing(tree.root, partial(signer.sign, self._site_name))
        if (block := self._recorder.record(site, before, record, sealing)) is None:
            self._open = {}  # a new journal may use these heights again
            return
        self._watch_quorum()
        needed = quorum(site.settings.ledger.quorum, len(site.beacons))
        recent = {h: old for h, old in self._open.items() if h > block.height - OPEN_BLOCKS}
        self._open = recent | {block.height: _Open(block.hash, site.beacons.row_of, needed)}
        header = block.header_bytes.decode()
        for row, (name, text) in enumerate(zip(site.beacons.ids, statements, strict=True)):
            request = SignRequest(
                header=header, signature=block.signature, statement=text, proof=tree.proof(row)
            )
            self._link.publish(self._topics.sign(name), request.encode())

    def file_signatures(self) -> None:
        self._recorder.countersign([self._unfiled.popleft() for _ in range(len(self._unfiled))])

    def _watch_quorum(self) -> None:
        blocks = self._open.values()
        if any(len(block.signers) >= block.needed for block in blocks):
            if self._stalled:
                self._stalled = False
                self._tell(Event(kind="ledger_restored", reason="blocks become final again"))
        elif len(blocks) == OPEN_BLOCKS and not self._stalled:
            self._stalled, best = True, max(blocks, key=lambda block: len(block.signers))
            reason = (
                f"none of the last {OPEN_BLOCKS} blocks is final: at most {len(best.signers)} "
                f"beacons signed, and it takes {best.needed}; control goes on"
            )
            self._tell(Event(kind="ledger_stalled", reason=reason))

    def _on_signed(self, name: str, payload: bytes, _retained: bool) -> None:
        if not (keys := self._keyring.beacons.get(name)):
            return None
        from pb_proto.ledger.signing import signed_by

        try:
            answer = Signed.decode(payload)
        except BadMessage as error:
            return self._tell(Event(kind="beacon_unreadable", id=name, reason=f"signed: {error}"))
        block = self._open.get(answer.height)
        if block is None or name not in block.row_of or name in block.signers:
            return None
        signature = answer.signature
        if signature is None or not signed_by(keys[:1], signature, self._site_name, block.hash):
            cause = "its signature does not match its key" if signature else answer.refused
            reason = f"block {answer.height}: {cause or 'it gives no reason'}"
            return self._tell(Event(kind="block_refused", id=name, reason=reason))
        block.signers.add(name)
        self._unfiled.append((answer.height, block.row_of[name], signature))
        if len(block.signers) == block.needed:
            self._post(self.file_signatures)
        return None
