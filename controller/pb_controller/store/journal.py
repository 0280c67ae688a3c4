"""The journal: one SQLite file of hash-chained blocks, one a slot. docs/storage.md has the format.

Some blocks carry a checkpoint, the site and state just before them. The newest checkpoint and the
blocks after it are the controller's state, so a slot costs one small append and no rewrite.
"""

import hashlib
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, ValidationError

from pb_controller.store.packing import Damaged
from pb_proto.errors import InputError

FORMAT_VERSION = 1
FILE_NAME = "journal.sqlite"
NO_HASH = "0" * 64
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE block (
        height INTEGER PRIMARY KEY, hash TEXT NOT NULL, header BLOB NOT NULL, body BLOB NOT NULL);
    CREATE TABLE checkpoint (height INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE pruned (height INTEGER NOT NULL, hash TEXT NOT NULL);
    INSERT INTO pruned VALUES (0, '{NO_HASH}');
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Header(BaseModel):
    """A block's hash is the digest of its header's bytes."""

    height: int
    slot: int
    time: float  # Unix seconds, for people; nothing relies on it
    previous: str
    body: str
    checkpoint: str | None = None


@dataclass(frozen=True)
class Block:
    height: int
    hash: str
    header_bytes: bytes
    body: bytes
    checkpoint: bytes | None

    @property
    def header(self) -> Header:
        try:
            return Header.model_validate_json(self.header_bytes)
        except ValidationError:
            raise Damaged(f"the header of block {self.height} cannot be read") from None


class Journal:
    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self.path = path
        self._db = _connect(path, writable)
        try:
            version = self._number("PRAGMA user_version")
            if version > FORMAT_VERSION:
                cause = f"its format is {version}, and this release reads up to {FORMAT_VERSION}"
                raise InputError(cause, path)
            if writable:
                # Commits survive a killed process without a sync each; a power cut may lose the
                # last few, and never damages the file.
                self._db.executescript(
                    "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;"
                    "PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 0;"
                    + _SCHEMA
                    * (version == 0)
                )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def pruned(self) -> tuple[int, str]:
        """The height and hash of the last block that was dropped for space."""
        found: tuple[int, str] | None = self._db.execute("SELECT * FROM pruned").fetchone()
        return found or (0, NO_HASH)

    def head(self) -> tuple[int, str]:
        query = "SELECT height, hash FROM block ORDER BY height DESC LIMIT 1"
        found: tuple[int, str] | None = self._db.execute(query).fetchone()
        return found or self.pruned()

    def last_checkpoint_height(self) -> int:
        return self._number("SELECT coalesce(max(height), 0) FROM checkpoint")

    def blocks(self, from_height: int = 0) -> Iterator[Block]:
        query = """SELECT height, hash, CAST(header AS BLOB), CAST(body AS BLOB), data
            FROM block LEFT JOIN checkpoint USING (height) WHERE height >= ? ORDER BY height"""
        return (Block(*row) for row in self._db.execute(query, (from_height,)))

    def append(self, slot: int, unix_s: float, body: bytes, checkpoint: bytes | None) -> Block:
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            height, previous = self.head()
            header = Header(
                height=height + 1,
                slot=slot,
                time=round(unix_s, 3),
                previous=previous,
                body=digest(body),
                checkpoint=digest(checkpoint) if checkpoint else None,
            )
            text = header.model_dump_json(exclude_none=True).encode()
            block = Block(header.height, digest(text), text, body, checkpoint)
            self._db.execute(
                "INSERT INTO block VALUES (?, ?, ?, ?)", (block.height, block.hash, text, body)
            )
            if checkpoint:
                self._db.execute("INSERT INTO checkpoint VALUES (?, ?)", (block.height, checkpoint))
        return block

    def prune(self, max_bytes: float) -> None:
        """Drop the oldest checkpoints with their blocks, but never the newest."""
        page_bytes = self._number("PRAGMA page_size")
        max_pages = max_bytes / page_bytes
        # The rest is left for the write-ahead log, and for growth until the next call.
        self._db.execute(f"PRAGMA wal_autocheckpoint = {int(min(max_pages / 10, 1000)) + 1}")
        while self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count") > (
            0.65 * max_pages
        ):
            second = self._db.execute("SELECT height FROM checkpoint LIMIT 1 OFFSET 1").fetchone()
            if second is None:
                break
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                self._db.execute(
                    "UPDATE pruned SET (height, hash) = (SELECT height, hash FROM block "
                    "WHERE height < ?1 ORDER BY height DESC LIMIT 1) "
                    "WHERE EXISTS (SELECT 1 FROM block WHERE height < ?1)",
                    second,
                )
                for table in ("block", "checkpoint"):
                    self._db.execute(f"DELETE FROM {table} WHERE height < ?", second)
        if self._number("PRAGMA page_count") > 0.9 * max_pages:
            self._db.executescript("PRAGMA incremental_vacuum")

    def _number(self, query: str) -> int:
        return int(self._db.execute(query).fetchone()[0])


def _connect(path: Path, writable: bool) -> sqlite3.Connection:
    def connect(options: str) -> sqlite3.Connection:
        uri = f"{path.absolute().as_uri()}?{options}"
        return sqlite3.connect(uri, timeout=0.2, isolation_level=None, uri=True)

    if writable:
        return connect("mode=rwc")
    database = connect("mode=ro")
    try:
        database.execute("PRAGMA user_version")
    except sqlite3.OperationalError:
        # Even reading needs a shared-memory file, which a read-only disk does not allow.
        database.close()
        return connect("immutable=1")
    except sqlite3.DatabaseError:
        database.close()
        raise
    return database
