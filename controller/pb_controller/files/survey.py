"""A survey: levels that were received at known distances or places, for `pbctl calibrate`."""

import math
import re
import string
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pb_controller.files.notes import inform, warn
from pb_controller.files.tables.reader import Column, Table, read_table
from pb_controller.files.tables.units import words_of
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.nodes import Nodes
from pb_controller.model.settings.places import MAX_COORDINATE_M
from pb_controller.model.site import Site
from pb_proto.errors import InputError

NOT_IN_SITE = -1

_MAX_LEVEL_DB = 200
# A transmitter that is given by coordinates is the site's beacon that stands this close.
_SAME_PLACE_M = 0.1
# What loggers write where they heard nothing, quoted as in the reader's fault for that cell.
_NO_READING = re.compile(
    r"'([-\u2013?x]+|#?n/?a|nan|null|none|lost|timeout|no[ _-]?signal|-?inf)'", re.IGNORECASE
)
_LEVELS = ("rssi_dbm", "gain_db", "path_loss_db")
_COLUMNS = (
    Column("distance_m", required=False, aliases=("distance", "dist", "range", "d")),
    Column(
        "rssi_dbm",
        required=False,
        aliases=("rssi", "rx_dbm", "rx_power_dbm", "received_dbm"),
        new_aliases=("rss_dbm", "rss", "signal_dbm", "signal_strength_dbm", "received_power_dbm"),
        repeated=True,
        tolerant=True,
    ),
    Column("gain_db", required=False, new_aliases=("s21_db", "s21"), repeated=True, tolerant=True),
    Column(
        "path_loss_db",
        required=False,
        aliases=("path_loss", "loss_db", "pl_db", "attenuation_db"),
        is_new=True,
        repeated=True,
        tolerant=True,
    ),
    Column("tx_dbm", required=False, aliases=("tx_power_dbm", "transmit_power_dbm", "power_dbm")),
    Column("beacon", "text", required=False, aliases=("beacon_id", "anchor")),
    Column("device", "text", required=False, aliases=("device_id",)),
    *(Column(axis, required=False, aliases=(f"device_{axis}", f"rx_{axis}")) for axis in "xyz"),
    *(Column(f"beacon_{axis}", required=False, aliases=(f"tx_{axis}",)) for axis in "xyz"),
)


@dataclass(frozen=True)
class Defaults:
    """What stands in for empty or absent cells. A height that is None is taken as 0, and said."""

    tx_dbm: float | None = None
    receiver_height_m: float | None = None
    beacon_height_m: float | None = None


@dataclass(frozen=True, eq=False)
class End:
    """One end of every link."""

    position_m: Floats  # (readings, 3); NaN where the survey has only distances
    row: Ints  # in the site's table of devices or of beacons, or NOT_IN_SITE

    def take(self, rows: Ints) -> "End":
        return End(self.position_m[rows], self.row[rows])


@dataclass(frozen=True, eq=False)
class Survey:
    """One entry per reading."""

    path: Path
    line: Ints
    level_db: Floats
    distance_m: Floats
    receiver: End
    sender: End
    levels_are_gains: bool  # or else they are in dBm, from a transmitter of unknown power
    sent_dbm: Floats  # what was taken off a reading to make it a gain; 0 for nothing
    rows_without_reading: int

    def only(self, kept: Flags) -> "Survey":
        rows = np.flatnonzero(kept)
        arrays = ("line", "level_db", "distance_m", "sent_dbm")
        return replace(
            self,
            receiver=self.receiver.take(rows),
            sender=self.sender.take(rows),
            **{name: getattr(self, name)[rows] for name in arrays},
        )


def read_survey(path: Path, site: Site | None, defaults: Defaults) -> Survey:
    """A row may hold several readings, as `rssi_1`, `rssi_2` and so on.

    They are repeats of the row's link. But where a row names no beacon, and the numbers are the
    ids of the site's beacons, each is that beacon's reading.
    """
    table = read_table(path, _columns(site), site.settings.tables if site else None)
    name, level_db, sent_dbm = _levels_db(table, defaults.tx_dbm)
    row, repeat = np.nonzero(~np.isnan(level_db))
    if table.has("distance_m") and not _names_both_ends(table, site):
        receiver = _by_id(table, "device", site.devices if site else None).take(row)
        sender = _by_id(table, "beacon", site.beacons if site else None).take(row)
        distance_m = table.numbers("distance_m")[row]
    else:
        devices = site.devices if site else None
        receiver = _end(table, "", "device", devices, defaults.receiver_height_m).take(row)
        if site and (beacons := _beacons_in_headings(table, name, site)) is not None:
            sender = End(site.beacons.position_m[beacons], beacons).take(repeat)
        else:
            sender = _senders(table, site, defaults.beacon_height_m).take(row)
        distance_m = np.linalg.norm(receiver.position_m - sender.position_m, axis=1)
        if table.has("distance_m"):
            distance_m = table.numbers("distance_m")[row]
    for bad, cause in (
        (np.isnan(distance_m), "the distance or a coordinate is empty"),
        ((distance_m < 0) | (distance_m > MAX_COORDINATE_M), "the distance is out of range"),
    ):
        if bad.any():
            raise table.error(int(row[bad.argmax()]), cause)
    return Survey(
        path=table.path,
        line=table.lines[row],
        level_db=level_db[row, repeat],
        distance_m=distance_m,
        receiver=receiver,
        sender=sender,
        levels_are_gains=name != "rssi_dbm" or sent_dbm is not None,
        sent_dbm=np.zeros(len(row)) if sent_dbm is None else sent_dbm[row],
        rows_without_reading=len(table) - len(np.unique(row)),
    )


def _columns(site: Site | None) -> list[Column]:
    """A level's heading may also hold the id of a beacon, as in `rssi_north`."""
    ids = site.beacons.ids if site else ()
    words = {word for beacon_id in ids for word in words_of(beacon_id)}
    # The table's reader has already taken a number off the end of such a heading.
    qualifiers = tuple(words | {word.rstrip(string.digits) for word in words})
    return [replace(c, qualifiers=qualifiers) if c.repeated else c for c in _COLUMNS]


def _levels_db(table: Table, tx_dbm: float | None) -> tuple[str, Floats, Floats | None]:
    """The column that is used, its levels (rows, repeats), and any transmit power taken off."""
    present = [name for name in _LEVELS if table.has(name)]
    if not present:
        raise InputError("a survey needs a column rssi_dbm or gain_db, or path_loss_db", table.path)
    knows_power = tx_dbm is not None or table.has("tx_dbm")
    name = (
        present[1] if present[0] == "rssi_dbm" and present[1:] and not knows_power else present[0]
    )
    for other in present:
        if other != name:
            warn(table.path, f"the column {table.headings[other]!r} is not used; {name} is")
    for heading in (name, *table.repeats.get(name, ())):
        for row, cause in table.faults.get(heading, {}).items():
            if not _NO_READING.search(cause):
                raise table.error(row, cause)
    level_db = table.matrix(name)
    table.refuse(np.abs(level_db) > _MAX_LEVEL_DB, f"{name} is out of range")
    if name != "rssi_dbm":
        if tx_dbm is not None:
            warn(table.path, f"--tx-dbm is not used: {name} does not depend on the power sent")
        if name == "path_loss_db":
            inform(table.path, "the path loss is taken as that of the whole link, with antennas")
        return name, -np.abs(level_db) if name == "path_loss_db" else level_db, None
    if not knows_power:
        return name, level_db, None
    sent_dbm = table.numbers("tx_dbm", math.nan if tx_dbm is None else tx_dbm)
    table.refuse(np.abs(sent_dbm) > _MAX_LEVEL_DB, "tx_dbm is out of range")
    table.refuse(np.isnan(sent_dbm)[:, None] & ~np.isnan(level_db), "the transmit power is empty")
    return name, level_db - sent_dbm[:, None], sent_dbm


def _names_both_ends(table: Table, site: Site | None) -> bool:
    """Whether a table with distances also says where its links are, which beams and walls need."""
    if site is None or not (len(site.walls) or site.antennas.directional):
        return False
    return (table.has("x") or table.has("device")) and (
        table.has("beacon_x") or table.has("beacon")
    )


def _by_id(table: Table, id_column: str, nodes: Nodes | None) -> End:
    """An end without a place. Its id still tells its antenna gain, if the site has that id."""
    row_of = nodes.row_of if nodes else {}
    rows = np.array([row_of.get(node_id, NOT_IN_SITE) for node_id in table.texts(id_column)])
    return End(np.full((len(table), 3), math.nan), rows)


def _end(table: Table, prefix: str, id_column: str, nodes: Nodes | None, z_m: float | None) -> End:
    """One end of each row's link, from its coordinates or from its id in the site."""
    x, y, z = (prefix + axis for axis in "xyz")
    rows = _by_id(table, id_column, nodes).row
    if table.has(x) and table.has(y):
        if z_m is None and np.isnan(table.numbers(z)).any():
            option = "--beacon-height" if prefix else "--height"
            warn(table.path, f"without {z}, a {id_column}'s height is taken as 0; see {option}")
        end_m = np.column_stack([table.numbers(x), table.numbers(y), table.numbers(z, z_m or 0.0)])
        table.refuse(np.abs(end_m) > MAX_COORDINATE_M, "a coordinate is out of range")
        return End(end_m, rows)
    if not table.has(id_column):
        cause = f"a survey needs distance_m, or {x} and {y}, or a {id_column} column of ids"
        raise InputError(cause, table.path)
    if nodes is None:
        cause = f"names each {id_column} by id, so give the site: pbctl calibrate SITE SURVEY"
        raise InputError(cause, table.path)
    for row in np.flatnonzero(rows == NOT_IN_SITE).tolist():
        raise table.error(row, f"the site has no {id_column} {table.texts(id_column)[row]!r}")
    return End(nodes.position_m[rows], rows)


def _senders(table: Table, site: Site | None, z_m: float | None) -> End:
    end = _end(table, "beacon_", "beacon", site.beacons if site else None, z_m)
    unnamed = (end.row == NOT_IN_SITE) & ~np.isnan(end.position_m).any(axis=1)
    if site is None or not unnamed.any():
        return end
    from scipy.spatial import KDTree

    gap_m, nearest = KDTree(site.beacons.position_m).query(end.position_m[unnamed], 2)
    alone = (gap_m[:, 0] <= _SAME_PLACE_M) & (gap_m[:, 1] > _SAME_PLACE_M)
    rows = end.row.copy()
    rows[unnamed] = np.where(alone, nearest[:, 0], NOT_IN_SITE)
    return End(end.position_m, rows)


def _beacons_in_headings(table: Table, name: str, site: Site) -> Ints | None:
    """The beacon of each repeat, for headings such as `rssi_3`; None if the rows name theirs."""
    headings = list(table.repeats.get(name, ()))
    if table.has("beacon") or table.has("beacon_x") or len(headings) < 2:
        return None
    rows = []
    for heading in headings:
        words = f" {' '.join(words_of(heading))} "
        ids = [name for name in site.beacons.ids if f" {' '.join(words_of(name))} " in words]
        if not ids:
            cause = f"has no beacon column, and {heading!r} does not hold a beacon's id"
            raise InputError(cause, table.path)
        rows.append(site.beacons.row_of[max(ids, key=len)])
    return np.array(rows)
