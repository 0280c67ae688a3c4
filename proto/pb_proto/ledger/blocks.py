"""A block's header, and the statements about beacons that it commits to."""

import hashlib

from pb_proto.mqtt.messages import Counter, Hex32, Payload

NO_HASH = "0" * 64


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Header(Payload):
    """A block's hash is the digest of its header's bytes."""

    height: Counter
    slot: Counter
    time: float  # Unix seconds, by the controller's clock
    first: Counter  # the lowest height that is still kept, so that pruning is itself on record
    previous: Hex32
    body: Hex32
    checkpoint: Hex32 | None = None
    statements: Hex32 | None = None  # their Merkle root, on a site with keys


def statement(beacon_id: str, slot: int, power_w: float, duty: float, relayed: list[str]) -> str:
    """What a beacon applied in `slot`, and the digests of its `heard` payloads.

    Plain text with fixed decimals, since old blocks must give the same bytes in every release.
    """
    return "/".join([beacon_id, str(slot), f"{power_w:.6f}", f"{duty:.6f}", *relayed])
