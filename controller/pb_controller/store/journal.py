"""The journal: one SQLite file of hash-chained blocks, one a slot. docs/storage.md has the format.

Some blocks carry a checkpoint, the site and state just before them. The newest checkpoint and the
blocks after it are the controller's state, so a slot costs one small append and no rewrite.
"""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pb_controller.store.packing import Damaged
from pb_proto.errors import InputError
from pb_proto.ledger.blocks import NO_HASH, Header, digest
from pb_proto.mqtt.messages import BadMessage

FORMAT_VERSION = 1
FILE_NAME = "journal.sqlite"
# Of the size limit. The rest is for the write-ahead log, and for growth until the next checkpoint.
_KEPT_SHARE = 0.65
# Small pages, and no wiping of pruned ones, mean fewer bytes written to flash.
_WRITING = """
    PRAGMA page_size = 1024; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA secure_delete = OFF;
    PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 0;
"""
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE block (height INTEGER PRIMARY KEY, hash TEXT NOT NULL, header BLOB NOT NULL,
        signature BLOB, body BLOB NOT NULL);
    CREATE TABLE checkpoint (height INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE countersignature (height INTEGER, beacon INTEGER, signature BLOB NOT NULL,
        PRIMARY KEY (height, beacon)) WITHOUT ROWID;
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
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
        try:
            return Header.decode(self.header_bytes)
        except BadMessage:
            raise Damaged(f"block {self.height} was altered: its header is unreadable") from None

    def check(self) -> None:
        """Raise Damaged unless the block agrees with itself."""
        header, checkpoint = self.header, self.checkpoint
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


class Journal:
    def __init__(self, path: Path, *, writable: bool = False) -> None:
        """A reader sees the journal as it was when opened, whatever is appended or pruned."""
        self._db = _connect(path, writable)
        self._db.text_factory = lambda raw: raw.decode(errors="replace")
        try:
            version = self._number("PRAGMA user_version")
            if version > FORMAT_VERSION:
                cause = f"its format is {version}, and this release reads up to {FORMAT_VERSION}"
                raise InputError(cause, path)
            if writable:
                self._db.executescript(_WRITING + (_SCHEMA if version == 0 else ""))
                return
            self._db.execute("BEGIN")
            if not self._number("SELECT count(*) FROM sqlite_master"):
                # Its writer died before the first commit, so it is empty and not damaged.
                self._db.close()
                self._db = sqlite3.connect(":memory:")
                self._db.executescript(_SCHEMA)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def head(self) -> Block | None:
        return next(self.blocks(self._number("SELECT max(height) FROM block")), None)

    def last_checkpoint_height(self) -> int:
        return self._number("SELECT max(height) FROM checkpoint")

    def blocks(self, from_height: int = 0) -> Iterator[Block]:
        # The casts keep a hand-edited cell from having a type that nothing expects.
        query = """SELECT height, CAST(hash AS TEXT), CAST(header AS BLOB), lower(hex(signature)),
            CAST(body AS BLOB), CAST(data AS BLOB)
            FROM block LEFT JOIN checkpoint USING (height) WHERE height >= ? ORDER BY height"""
        return (Block(*row) for row in self._db.execute(query, (from_height,)))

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
        # Without a sync, a commit survives a killed process but not always a power cut. A block
        # that beacons will hold must survive both, or its loss would look like fraud.
        self._db.execute(f"PRAGMA synchronous = {'FULL' if sealing else 'NORMAL'}")
        page_bytes = self._number("PRAGMA page_size")
        max_pages = max_bytes / page_bytes
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            head = self.head()
            height = head.height + 1 if head else 1
            first = head.header.first if head else 1
            if checkpoint:
                pages = _KEPT_SHARE * max_pages - (len(checkpoint) + len(body)) / page_bytes
                first = self._prune(pages, first, height)
            header = Header(
                height=height,
                slot=slot,
                time=round(unix_s, 3),
                first=first,
                previous=head.hash if head else NO_HASH,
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
            self._db.execute(f"PRAGMA wal_autocheckpoint = {int(min(max_pages / 10, 4000)) + 1}")
            if self._number("PRAGMA page_count") > 0.9 * max_pages:
                self._db.executescript("PRAGMA incremental_vacuum")
        return block

    def countersign(self, signatures: Iterable[Countersignature]) -> None:
        self._db.execute("PRAGMA synchronous = NORMAL")
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            self._db.executemany(
                "INSERT OR REPLACE INTO countersignature SELECT height, ?, ? FROM block "
                "WHERE height = ?",
                ((row, bytes.fromhex(signature), height) for height, row, signature in signatures),
            )

    def _prune(self, max_pages: float, first: int, next_height: int) -> int:
        """Drop the oldest checkpoints with their blocks; return the lowest height that is kept."""
        while first < next_height and (
            self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count") > max_pages
        ):
            later = f"SELECT min(height) FROM checkpoint WHERE height > {first}"
            first = self._number(later) or next_height
            for table in ("block", "checkpoint", "countersignature"):
                self._db.execute(f"DELETE FROM {table} WHERE height < ?", (first,))
        return first

    def _number(self, query: str) -> int:
        return int(self._db.execute(query).fetchone()[0] or 0)


def _connect(path: Path, writable: bool) -> sqlite3.Connection:
    def connect(options: str) -> sqlite3.Connection:
        uri = f"{path.absolute().as_uri()}?{options}"
        # A writer is the control loop, which cannot wait long.
        return sqlite3.connect(uri, 0.2 if writable else 5.0, isolation_level=None, uri=True)

    if writable:
        return connect("mode=rwc")
    database = connect("mode=ro")
    try:
        database.execute("PRAGMA user_version")
    except sqlite3.DatabaseError as error:
        database.close()
        busy = error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
        if busy or not isinstance(error, sqlite3.OperationalError):
            raise
        # Even reading needs a shared-memory file, which a full or read-only disk does not allow.
        return connect("immutable=1")
    return database
