"""What the journal and the history share as SQLite files: opening them, and their size."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pb_controller.store.packing import Damaged
from pb_proto.errors import InputError, RunError

_WRITER_WAIT_S = 0.2  # for a lock; a writer is the daemon, which cannot wait long
_READER_WAIT_S = 5.0
# SQLITE_ERROR is what a missing table gives.
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
# Small pages, and no wiping of freed ones, mean fewer bytes written to flash.
_WRITER_PRAGMAS = """
    PRAGMA page_size = 1024; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA secure_delete = OFF;
    PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 0;
"""
_MAX_LOG_PAGES = 4000
_LOG_SHARE = 0.1  # of a size limit, at which the write-ahead log is copied into the database
_SHRINK_SHARE = 0.9  # of a size limit, above which free pages go back to the file system


class Database:
    """An open file of a known format. A reader sees it as it was when opened."""

    def __init__(self, path: Path, schema: str, version: int, writable: bool) -> None:
        """A writer makes the file if need be, and marks an older format as `version`."""
        self._db = _connect(path, "mode=rwc", _WRITER_WAIT_S) if writable else _connect_reader(path)
        self._db.text_factory = lambda raw: raw.decode(errors="replace")
        try:
            found = self._number("PRAGMA user_version")
            if found > version:
                raise InputError(
                    f"its format is {found}, and this release reads up to {version}", path
                )
            if writable:
                self._db.executescript(_WRITER_PRAGMAS)
                if found < version:
                    tables = schema if found == 0 else ""
                    self._db.executescript(
                        f"BEGIN; {tables} PRAGMA user_version = {version}; COMMIT;"
                    )
                return
            self._db.execute("BEGIN")
            if not self._number("SELECT count(*) FROM sqlite_master"):
                # Its writer died before the first commit, so it is empty and not damaged.
                self._db.close()
                self._db = sqlite3.connect(":memory:")
                self._db.executescript(schema)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def used_bytes(self) -> int:
        """Without free pages, which are used again before the file grows."""
        pages = self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
        return pages * self._number("PRAGMA page_size")

    def limit_files(self, max_bytes: float) -> None:
        """Keep the log short, and shrink a file whose limit was lowered. Between transactions."""
        max_pages = max_bytes / self._number("PRAGMA page_size")
        log_pages = int(min(_LOG_SHARE * max_pages, _MAX_LOG_PAGES)) + 1
        self._db.execute(f"PRAGMA wal_autocheckpoint = {log_pages}")
        if self._number("PRAGMA page_count") > _SHRINK_SHARE * max_pages:
            self._db.executescript("PRAGMA incremental_vacuum")

    @contextmanager
    def transaction(self, *, synced: bool = False) -> Iterator[None]:
        """Unless `synced`, a commit survives a killed process but not always a power cut."""
        self._db.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def _number(self, query: str, *values: object) -> int:
        return int(self._db.execute(query, values).fetchone()[0] or 0)


def is_damage(error: Exception) -> bool:
    """Whether the file itself is bad. A full disk or a lock may pass, and is no damage."""
    return isinstance(error, Damaged) or _primary_code(error) in _DAMAGE_CODES


@contextmanager
def naming_faults(path: Path) -> Iterator[None]:
    """For a command: a fault in reading becomes an error that names the file."""
    try:
        yield
    except Damaged as error:
        raise RunError(f"{path}: {error}") from None
    except sqlite3.Error as error:
        raise RunError(f"{path}: the {path.stem} cannot be read: {error}") from None


def _connect(path: Path, options: str, wait_s: float) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?{options}"
    return sqlite3.connect(uri, wait_s, isolation_level=None, uri=True)


def _connect_reader(path: Path) -> sqlite3.Connection:
    """Even reading needs a `-shm` file, which a full or read-only disk may not allow."""
    database = _connect(path, "mode=ro", _READER_WAIT_S)
    try:
        database.execute("PRAGMA user_version")
        return database
    except sqlite3.DatabaseError as error:
        database.close()
        busy = _primary_code(error) == sqlite3.SQLITE_BUSY
        if busy or not isinstance(error, sqlite3.OperationalError):
            raise
    # A running writer would have made that file, so there is none, and no lock is needed.
    log = Path(f"{path}-wal")
    if not log.exists() or not log.stat().st_size:
        return _connect(path, "immutable=1", _READER_WAIT_S)
    # `immutable` would pass over the log, which has the newest commits. In exclusive mode SQLite
    # keeps the log's index in memory (sqlite.org/wal.html, "Use of WAL Without Shared-Memory").
    database = _connect(path, "mode=ro&vfs=unix-none", _READER_WAIT_S)
    database.execute("PRAGMA locking_mode = EXCLUSIVE")
    return database


def _primary_code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF
