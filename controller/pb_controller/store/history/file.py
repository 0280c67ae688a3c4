"""The history's SQLite file. docs/history.md has the format.

Rows are numbered in the order of recording and never looked up by time alone, so a clock that is
set back overwrites nothing.
"""

import json
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pb_controller.store.database import Database
from pb_controller.store.history.events import PastEvent
from pb_controller.store.history.rollup import Beacon, Detail, Device, Rollup, Roster, Summary
from pb_controller.store.packing import Damaged

FORMAT_VERSION = 1
FILE_NAME = "history.sqlite"

_SCHEMA = """
    CREATE TABLE summary (id INTEGER PRIMARY KEY, start_unix_s REAL, first_unix_s REAL,
        end_unix_s REAL, gap_real_s REAL, last_slot INTEGER, slots INTEGER, watched_s REAL,
        stopped_s REAL, metered_s REAL, radiated_j REAL, device_s REAL, unavailable_s REAL,
        readings INTEGER, readings_j REAL, lowest_j REAL);
    CREATE TABLE detail (first_id INTEGER PRIMARY KEY, last_id INTEGER, start_unix_s REAL,
        end_unix_s REAL, roster INTEGER, data BLOB);
    CREATE TABLE roster (id INTEGER PRIMARY KEY, data BLOB);
    CREATE TABLE event (unix_s REAL, slot INTEGER, kind TEXT, node_id TEXT, reason TEXT,
        times INTEGER, merged INTEGER);
"""
_SUMMARY_COLUMNS = ", ".join(Summary._fields)
_EVENT_COLUMNS = ", ".join(PastEvent._fields)
_STORED_FLOAT = "<f4"  # seven digits, which is far more than any gauge has
# What a row takes beside its text or data, roughly. It only decides which table is thinned first.
_SUMMARY_BYTES = 110
_ROW_BYTES = 40
_IN_PERIOD = "end_unix_s >= :start AND first_unix_s < :end"


class DetailSpan(NamedTuple):
    first_id: int  # of the summaries that the detail covers
    last_id: int
    end_unix_s: float


class HistoryFile(Database):
    def __init__(self, path: Path, *, writable: bool = False) -> None:
        super().__init__(path, _SCHEMA, FORMAT_VERSION, writable)
        self._last_roster: tuple[int, Roster] | None = None  # that was read, with its id

    # Roll-ups

    def put(self, rollup: Rollup, row_id: int | None = None) -> int:
        """Add a roll-up, or replace the one of `row_id` as it grows. Returns its id."""
        values = (row_id, *rollup.summary)
        query = f"REPLACE INTO summary VALUES ({', '.join('?' * len(values))})"
        row_id = self._db.execute(query, values).lastrowid or 0
        self.put_detail(rollup.detail, row_id, row_id)
        return row_id

    def put_detail(self, detail: Detail, first_id: int, last_id: int) -> None:
        """In place of the details of the summaries from `first_id` to `last_id`."""
        rows = np.concatenate([detail.devices.ravel(), detail.beacons.ravel()])
        data = zlib.compress(rows.astype(_STORED_FLOAT).tobytes())
        times = (detail.start_unix_s, detail.end_unix_s)
        self._db.execute("DELETE FROM detail WHERE first_id BETWEEN ? AND ?", (first_id, last_id))
        self._db.execute(
            "INSERT INTO detail VALUES (?, ?, ?, ?, ?, ?)",
            (first_id, last_id, *times, self._roster_id(detail.roster), data),
        )

    def newest(self) -> Summary | None:
        found = self._summaries("id = (SELECT max(id) FROM summary)")
        return next(iter(found.values()), None)

    def summaries(self, start_unix_s: float, end_unix_s: float) -> dict[int, Summary]:
        """By id, those with a slot in the period."""
        return self._summaries(_IN_PERIOD, start=start_unix_s, end=end_unix_s)

    def after_gaps(self) -> list[Summary]:
        return list(self._summaries("gap_real_s > 0").values())

    def detail_spans(self) -> list[DetailSpan]:
        query = "SELECT first_id, last_id, end_unix_s FROM detail ORDER BY first_id"
        return list(map(DetailSpan._make, self._db.execute(query)))

    def details(self, first_id: int, last_id: int) -> Iterator[tuple[range, Detail]]:
        """Those that cover any of these summaries, each with all the ids that it covers."""
        query = """SELECT * FROM detail WHERE first_id <= :last AND last_id >= :first AND first_id
            >= coalesce((SELECT max(first_id) FROM detail WHERE first_id <= :first), 0)
            ORDER BY first_id"""
        for row in self._db.execute(query, {"first": first_id, "last": last_id}):
            yield range(row[0], row[1] + 1), self._decode_detail(*row[2:])

    # Events

    def add_events(self, events: Iterable[PastEvent], merged: int = 0) -> None:
        """`merged` counts the steps of thinning that they have been through."""
        rows = ((*event, merged) for event in events)
        self._db.executemany("INSERT INTO event VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

    def events(
        self, start_unix_s: float, end_unix_s: float, node_id: str | None = None
    ) -> list[PastEvent]:
        """With a `node_id`, its own and those of the whole site."""
        query = f"""SELECT {_EVENT_COLUMNS} FROM event WHERE unix_s >= :start AND unix_s < :end
            AND (:node IS NULL OR node_id IS NULL OR node_id = :node) ORDER BY unix_s, rowid"""
        values = {"start": start_unix_s, "end": end_unix_s, "node": node_id}
        return list(map(PastEvent._make, self._db.execute(query, values)))

    # Thinning

    def table_bytes(self) -> dict[str, int]:
        text_bytes = "length(kind) + length(reason) + coalesce(length(node_id), 0)"
        return {
            "summary": _SUMMARY_BYTES * self._number("SELECT count(*) FROM summary"),
            "detail": self._number(f"SELECT sum(length(data) + {_ROW_BYTES}) FROM detail")
            + self._number("SELECT sum(length(data)) FROM roster"),
            "event": self._number(f"SELECT sum({text_bytes} + {_ROW_BYTES}) FROM event"),
        }

    def oldest_event_unix_s(self, merged_below: int) -> float | None:
        query = "SELECT min(unix_s) FROM event WHERE merged < ?"
        oldest: float | None = self._db.execute(query, (merged_below,)).fetchone()[0]
        return oldest

    def drop_events(self, start_unix_s: float, end_unix_s: float) -> None:
        query = "DELETE FROM event WHERE unix_s >= ? AND unix_s < ?"
        self._db.execute(query, (start_unix_s, end_unix_s))

    def drop_details(self, up_to_id: int) -> None:
        self._db.execute("DELETE FROM detail WHERE last_id <= ?", (up_to_id,))

    def drop_oldest_summaries(self, count: int) -> bool:
        """With their details, but never the newest. False if there is no other."""
        query = "SELECT min(min(id) + ?, max(id)) - 1 FROM summary"
        up_to_id = self._number(query, count)
        self.drop_details(up_to_id)
        return self._db.execute("DELETE FROM summary WHERE id <= ?", (up_to_id,)).rowcount > 0

    def drop_unused_rosters(self) -> None:
        self._db.execute("DELETE FROM roster WHERE id NOT IN (SELECT roster FROM detail)")
        self._last_roster = None

    def _summaries(self, condition: str, **values: float) -> dict[int, Summary]:
        query = f"SELECT id, {_SUMMARY_COLUMNS} FROM summary WHERE {condition} ORDER BY id"
        return {row[0]: Summary._make(row[1:]) for row in self._db.execute(query, values)}

    def _roster_id(self, roster: Roster) -> int:
        data = zlib.compress(json.dumps([roster.device_ids, roster.beacon_ids]).encode())
        known_id = self._number("SELECT max(id) FROM roster WHERE data = ?", data)
        insert = "INSERT INTO roster VALUES (NULL, ?)"
        return known_id or self._db.execute(insert, (data,)).lastrowid or 0

    def _roster(self, roster_id: int) -> Roster:
        if self._last_roster is None or self._last_roster[0] != roster_id:
            row = self._db.execute("SELECT data FROM roster WHERE id = ?", (roster_id,)).fetchone()
            device_ids, beacon_ids = json.loads(zlib.decompress(row[0]))
            self._last_roster = (roster_id, Roster(tuple(device_ids), tuple(beacon_ids)))
        return self._last_roster[1]

    def _decode_detail(
        self, start_unix_s: float, end_unix_s: float, roster_id: int, data: bytes
    ) -> Detail:
        try:
            roster = self._roster(roster_id)
            rows = np.frombuffer(zlib.decompress(data), _STORED_FLOAT).astype(float)
            split = Device.ROWS * len(roster.device_ids)
            devices = rows[:split].reshape(Device.ROWS, len(roster.device_ids))
            beacons = rows[split:].reshape(Beacon.ROWS, len(roster.beacon_ids))
        except (zlib.error, ValueError, TypeError) as error:
            raise Damaged(f"a roll-up cannot be read: {error}") from None
        return Detail(start_unix_s, end_unix_s, roster, devices, beacons)
