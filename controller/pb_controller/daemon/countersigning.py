"""Asks the beacons to countersign each block, and files their answers as they come.

Nothing here is waited for. On a site without keys it does nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from pb_controller.daemon.flood import FloodGate
from pb_controller.daemon.interface import FileSignatures, Sealed
from pb_controller.daemon.outbox import Outbox
from pb_controller.ledger.audit import quorum
from pb_controller.ledger.keyring import Keyring
from pb_controller.model.site import Site
from pb_controller.store.journal import Countersignature
from pb_proto.mqtt.messages import BadMessage, Event, Signed
from pb_proto.mqtt.topics import Topics

OPEN_BLOCKS = 4  # signatures are taken for this many of the newest


@dataclass
class _OpenBlock:
    hash: str
    row_of: dict[str, int]
    needed: int
    signers: set[str] = field(default_factory=set)


class Countersigning:
    def __init__(self, site: Site, out: Outbox, tell: Callable[[Event], None]) -> None:
        self._out = out
        self._tell = tell
        self._site_name = site.settings.name
        self._topics = Topics(site.settings.name)
        self._keyring = Keyring()
        self._stalled = False
        self._open: dict[int, _OpenBlock] = {}  # by height
        self._unfiled: list[Countersignature] = []
        self._gate = FloodGate(out, self._topics.signed, self._on_signed, tell)

    def adopt(self, site: Site, keyring: Keyring) -> None:
        self._keyring = keyring
        lacking = [name for name in site.beacons.ids if not keyring.beacons.get(name)]
        if keyring.signer and lacking:
            reason = f"{len(lacking)} beacons, this one first, cannot countersign: run `pbctl keys`"
            self._tell(Event(kind="keys_missing", id=lacking[0], reason=reason))

    def open_slot(self, site: Site) -> None:
        self._gate.open_slot(site.beacons.row_of, site.settings.real_slot_s)
        self.file_signatures()

    def ask(self, site: Site, sealed: Sealed) -> None:
        if sealed.block is None:
            self._open = {}  # a new journal may use these heights again
            return
        self._watch_quorum()
        height, block_hash = sealed.block
        row_of = {name: row for row, name in enumerate(sealed.requests)}
        needed = quorum(site.settings.ledger.quorum, len(row_of))
        self._open = {h: block for h, block in self._open.items() if h > height - OPEN_BLOCKS}
        self._open[height] = _OpenBlock(block_hash, row_of, needed)
        for name, request in sealed.requests.items():
            self._out.publish(self._topics.sign(name), request.encode())

    def file_signatures(self) -> None:
        if self._unfiled:
            self._out.do(FileSignatures(self._unfiled))
            self._unfiled = []

    def _watch_quorum(self) -> None:
        blocks = self._open.values()
        if any(len(block.signers) >= block.needed for block in blocks):
            if self._stalled:
                self._stalled = False
                self._tell(Event(kind="ledger_restored", reason="blocks become final again"))
        elif len(blocks) == OPEN_BLOCKS and not self._stalled:
            self._stalled = True
            best = max(blocks, key=lambda block: len(block.signers))
            reason = (
                f"none of the last {OPEN_BLOCKS} blocks is final: at most {len(best.signers)} "
                f"beacons signed, and it takes {best.needed}; control goes on"
            )
            self._tell(Event(kind="ledger_stalled", reason=reason))

    def _on_signed(self, name: str, payload: bytes, _retained: bool) -> None:
        if not (keys := self._keyring.beacons.get(name)):
            return
        from pb_proto.ledger.signing import signed_by  # needs the `ledger` extra

        try:
            answer = Signed.decode(payload)
        except BadMessage as error:
            self._tell(Event(kind="beacon_unreadable", id=name, reason=f"signed: {error}"))
            return
        block = self._open.get(answer.height)
        if block is None or name not in block.row_of or name in block.signers:
            return
        signature = answer.signature
        if signature is None or not signed_by(keys[:1], signature, self._site_name, block.hash):
            cause = "its signature does not match its key" if signature else answer.refused
            reason = f"block {answer.height}: {cause or 'it gives no reason'}"
            self._tell(Event(kind="block_refused", id=name, reason=reason))
            return
        block.signers.add(name)
        self._unfiled.append((answer.height, block.row_of[name], signature))
        if len(block.signers) == block.needed:
            self.file_signatures()
