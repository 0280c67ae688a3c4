"""The journal: one SQLite file of hash-chained blocks, one a slot. docs/storage.md has the format.

Some blocks carry a checkpoint, the site and state just before them. The newest checkpoint and the
blocks after it are the controller's state, so a slot costs one small append and no rewrite.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pb_controller.model.settings.site import Settings
from pb_controller.store.database import Database, naming_faults
from pb_controller.store.packing import Damaged
from pb_proto.errors import InputError
from pb_proto.ledger.blocks import NO_HASH, Header, digest
from pb_proto.mqtt.messages import BadMessage

# The tables are those of format 1. Blocks are never rewritten, since their hashes are signed, so a
# file can hold blocks of several formats: see migration.py.
FORMAT_VERSION = 2
FILE_NAME = "journal.sqlite"
# Of the size limit. The rest is for the write-ahead log, and for growth until the next checkpoint.
_KEPT_SHARE = 0.65
_SCHEMA = """
    CREATE TABLE block (height INTEGER PRIMARY KEY, hash TEXT NOT NULL, header BLOB NOT NULL,
        signature BLOB, body BLOB NOT NULL);
    CREATE TABLE checkpoint (height INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE countersignature (height INTEGER, beacon INTEGER, signature BLOB NOT NULL,
        PRIMARY KEY (height, beacon)) WITHOUT ROWID;
"""

Countersignature = tuple[int, int, str]  # the block's height, the beacon's row in it, and hex


@dataclass(frozen=True)
class Sealing:
    """What a block gets on a site with keys."""

    statements: str  # their Merkle root
    sign: Callable[[str], str]  # from the block's hash to the controller's signature


@dataclass(frozen=True)
class Block:
    height: int
    hash: str
    header_bytes: bytes
    signature: str  # the controller's; empty on a site without keys
    body: bytes
    checkpoint: bytes | None

    @cached_property
    def header(self) -> Header:
        return _decode_header(self.height, self.header_bytes)

    def check(self) -> None:
        """Raise Damaged unless the block agrees with itself."""
        header = self.header
        checkpoint = self.checkpoint
        if header.height != self.height and self.hash == digest(self.header_bytes):
            raise Damaged(
                f"block {self.height} was reordered: block {header.height} is in its place"
            )
        for part, stated, found in (
            ("header", self.hash, digest(self.header_bytes)),
            ("body", header.body, digest(self.body)),
            ("checkpoint", header.checkpoint, None if checkpoint is None else digest(checkpoint)),
        ):
            if stated != found:
                raise Damaged(
                    f"block {self.height} was altered: its {part} does not match its hash"
                )


class Journal(Database):
    def __init__(self, path: Path, *, writable: bool = False) -> None:
        super().__init__(path, _SCHEMA, FORMAT_VERSION, writable)

    def head(self) -> Block | None:
        return next(self.blocks(self._number("SELECT max(height) FROM block")), None)

    def checkpoint_height(self, at_most: float = float("inf")) -> int:
        """The height of the newest checkpoint up to `at_most`; 0 if there is none."""
        return self._number("SELECT max(height) FROM checkpoint WHERE height <= ?", at_most)

    def blocks(self, from_height: int = 0) -> Iterator[Block]:
        # The casts keep a hand-edited cell from having a type that nothing expects.
        query = """SELECT height, CAST(hash AS TEXT), CAST(header AS BLOB), lower(hex(signature)),
            CAST(body AS BLOB), CAST(data AS BLOB)
            FROM block LEFT JOIN checkpoint USING (height) WHERE height >= ? ORDER BY height"""
        return (Block(*row) for row in self._db.execute(query, (from_height,)))

    def headers_newest_first(self) -> Iterator[Header]:
        """Quick, since no body is read."""
        query = "SELECT height, CAST(header AS BLOB) FROM block ORDER BY height DESC"
        return (_decode_header(*row) for row in self._db.execute(query))

    def countersignatures(self, height: int) -> dict[int, str]:
        """By the beacon's row."""
        query = "SELECT beacon, lower(hex(signature)) FROM countersignature WHERE height = ?"
        return dict(self._db.execute(query, (height,)))

    def append(
        self,
        slot: int,
        unix_s: float,
        body: bytes,
        checkpoint: bytes | None,
        max_bytes: float,
        sealing: Sealing | None = None,
    ) -> Block:
        """A block with a checkpoint first makes room, within the same transaction."""
        # A block that beacons will hold must survive a power cut: its loss would look like fraud.
        with self.transaction(synced=sealing is not None):
            height, first, previous = self._next_place()
            if checkpoint:
                kept_bytes = _KEPT_SHARE * max_bytes - len(checkpoint) - len(body)
                first = self._prune(kept_bytes, first, height)
            header = Header(
                height=height,
                slot=slot,
                time=round(unix_s, 3),
                first=first,
                previous=previous,
                body=digest(body),
                checkpoint=digest(checkpoint) if checkpoint else None,
                statements=sealing.statements if sealing else None,
            ).encode()
            signature = sealing.sign(digest(header)) if sealing else ""
            block = Block(height, digest(header), header, signature, body, checkpoint)
            row = (height, block.hash, header, bytes.fromhex(signature) or None, body)
            self._db.execute("INSERT INTO block VALUES (?, ?, ?, ?, ?)", row)
            if checkpoint:
                self._db.execute(
                    "INSERT OR REPLACE INTO checkpoint VALUES (?, ?)", (height, checkpoint)
                )
        if checkpoint:
            self.limit_files(max_bytes)
        return block

    def countersign(self, signatures: Iterable[Countersignature]) -> None:
        """A signature for a block that has since been pruned is dropped."""
        with self.transaction():
            self._db.executemany(
                "INSERT OR REPLACE INTO countersignature SELECT height, ?, ? FROM block "
                "WHERE height = ?",
                ((row, bytes.fromhex(signature), height) for height, row, signature in signatures),
            )

    def _next_place(self) -> tuple[int, int, str]:
        """The next header's `height`, `first` and `previous`. Unlike `head`, it reads no body."""
        query = """SELECT height, CAST(header AS BLOB), CAST(hash AS TEXT) FROM block
            ORDER BY height DESC LIMIT 1"""
        for height, header_bytes, block_hash in self._db.execute(query).fetchall():
            return height + 1, _decode_header(height, header_bytes).first, block_hash
        return 1, 1, NO_HASH

    def _prune(self, kept_bytes: float, first: int, next_height: int) -> int:
        """Drop the oldest checkpoints with their blocks; return the lowest height that is kept."""
        while first < next_height and self.used_bytes() > kept_bytes:
            later = self._number("SELECT min(height) FROM checkpoint WHERE height > ?", first)
            first = later or next_height
            for table in ("block", "checkpoint", "countersignature"):
                self._db.execute(f"DELETE FROM {table} WHERE height < ?", (first,))
        return first


@contextmanager
def reading_journal(settings: Settings) -> Iterator[Journal]:
    """The site's journal, for a command; safe while the controller runs."""
    path = settings.state_dir / FILE_NAME
    if not path.is_file():
        cause = "no slot has been completed yet, or this is not the controller's state_dir"
        raise InputError(f"there is no journal here: {cause}", path)
    with naming_faults(path), closing(Journal(path)) as journal:
        yield journal


def chain(journal: Journal) -> Iterator[Block]:
    """Every block, oldest first. Raises Damaged at the first that is not as it was written."""
    before = None
    for block in journal.blocks():
        if before is None:
            _check_start(journal, block)
        elif block.height != before.height + 1:
            raise _removed(before.height + 1, block.height - 1)
        block.check()
        if before is None and block.checkpoint is None:
            raise Damaged(f"the blocks before block {block.height} were removed")
        if before is not None and block.header.previous != before.hash:
            raise Damaged(
                f"block {before.height} was altered: it is not the one that block "
                f"{block.height} follows"
            )
        yield block
        before = block


def _check_start(journal: Journal, oldest: Block) -> None:
    """The newest header says how far pruning went, so a removal cannot pass for pruning."""
    newest = journal.head() or oldest
    try:
        newest.check()
    except Damaged:
        return  # `chain` comes to it, and may find an earlier fault first.
    if newest.header.first < oldest.height:
        raise _removed(newest.header.first, oldest.height - 1)


def _removed(first: int, last: int) -> Damaged:
    more = f", and all up to {last}" if last > first else ""
    return Damaged(f"block {first} was removed{more}")


def _decode_header(height: int, header_bytes: bytes) -> Header:
    try:
        return Header.decode(header_bytes)
    except BadMessage:
        raise Damaged(f"block {height} was altered: its header is unreadable") from None
