"""The rules by which a beacon countersigns a block. docs/ledger.md states them."""

import re
from collections import Counter
from collections.abc import Sequence

from pb_proto.ledger.blocks import Header, digest, statement
from pb_proto.ledger.merkle import root_of
from pb_proto.ledger.signing import Signer, signed_by
from pb_proto.mqtt.messages import MAX_LOOSE_ENDS, BadMessage, Head, Seal, Signed, SignRequest

_REMEMBERED_SLOTS = 8
_REMEMBERED_MESSAGES = 2000


class Countersigner:
    def __init__(
        self, site_name: str, beacon_id: str, secret_key: str, controller_keys: Sequence[str]
    ) -> None:
        self._site_name = site_name
        self._id = beacon_id
        self._signer = Signer(secret_key)
        self._controller_keys = controller_keys
        self.head: Head | None = None
        self._applied: dict[int, tuple[float, float]] = {}  # by slot, until a block has stated it
        self._slot: tuple[str | None, int] | None = None
        # Digests of what it relayed: since the last request, and before it but not yet in a block.
        self._recent: list[str] = []
        self._overdue: Counter[str] = Counter()
        self._after_gap = True

    def applied(self, run: str | None, slot: int, power_w: float, duty: float) -> None:
        """Only a slot's first setpoint counts; a stop may follow it."""
        if (run, slot) != self._slot:
            self._slot = run, slot
            self._applied.pop(slot, None)
            self._applied = dict(
                [*self._applied.items(), (slot, (power_w, duty))][-_REMEMBERED_SLOTS:]
            )

    def relayed(self, payload: bytes) -> None:
        self._recent = [*self._recent[1 - _REMEMBERED_MESSAGES :], digest(payload)]

    def restore(self, head: Head) -> None:
        if self.head is None and self._is_sealed(head):
            self.head = head

    def answer(self, request: SignRequest) -> Signed | None:
        """None for a request that is not the controller's, or is the last one again."""
        if not self._is_sealed(request) or (self.head and self.head.header == request.header):
            return None
        try:
            header = Header.decode(request.header.encode())
        except BadMessage:
            return None
        follows = self._advance(request, header)
        if (refusal := self._refusal(request, header, follows)) is not None:
            return Signed(height=header.height, refused=refusal)
        signature = self._signer.sign(self._site_name, digest(request.header.encode()))
        return Signed(height=header.height, signature=signature)

    def _is_sealed(self, seal: Seal) -> bool:
        block_hash = digest(seal.header.encode())
        return signed_by(self._controller_keys, seal.signature, self._site_name, block_hash)

    def _advance(self, request: SignRequest, header: Header) -> bool:
        """A head that the new block does not follow is kept: it may be all that shows a rewrite."""
        old = self.head
        follows = old is not None and digest(old.header.encode()) == header.previous
        ends = [] if old is None else list(old.loose_ends)
        if old is not None and not follows:
            ends.append(Seal(header=old.header, signature=old.signature))
        self.head = Head(
            header=request.header, signature=request.signature, loose_ends=ends[-MAX_LOOSE_ENDS:]
        )
        return follows

    def _refusal(self, request: SignRequest, header: Header, follows: bool) -> str | None:
        stated = re.match(r"[^/]*/([0-9]{1,16})/", request.statement)
        slot = int(stated[1]) if stated else -1
        digests = request.statement.split("/")[4:]
        listed = Counter(digests)
        overdue = self._overdue
        recent = Counter(self._recent)
        # A message that was on its way when the block was closed belongs in the next one.
        # Around a gap it may be in a block that we missed, or have reached no controller.
        self._overdue = recent - (listed - overdue)
        self._recent = []
        excused = self._after_gap or not follows
        self._after_gap = not follows
        if root_of(request.statement, request.proof) != header.statements:
            return "the statement is not in the block"
        # Forgetting the slot is what keeps a second, rewritten block from being signed for it.
        applied = (0.0, 1.0) if (header.height, slot) == (1, 0) else self._applied.pop(slot, None)
        if applied is None:
            return f"it has no record of slot {slot}, or has answered for that slot already"
        if request.statement != statement(self._id, slot, *applied, digests):
            return (
                f"it applied {applied[0]:.6f} W at duty {applied[1]:g}, which is not what is stated"
            )
        if listed - overdue - recent:
            return "the block holds reports that it did not relay"
        if overdue - listed and not excused:
            return "the block leaves out reports that it relayed"
        return None
