"""Fitting the path-loss model to a survey of received power at known distances."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pb_controller.files.tables.reader import Column, Table, read_table
from pb_controller.model.arrays import Floats
from pb_controller.model.nodes import Nodes
from pb_controller.model.radio import MIN_DISTANCE_M
from pb_controller.model.settings.places import MAX_COORDINATE_M
from pb_controller.model.site import Site
from pb_proto.errors import InputError

MIN_SAMPLES = 3
# Over a narrower range of distances the exponent is mostly noise.
MIN_DISTANCE_RATIO = 1.2

_MAX_LEVEL_DB = 200
_COLUMNS = (
    Column("distance_m", required=False, aliases=("distance", "dist", "range", "d")),
    Column("rssi_dbm", required=False, aliases=("rssi", "rx_dbm", "rx_power_dbm", "received_dbm")),
    Column("gain_db", required=False),
    Column("tx_dbm", required=False, aliases=("tx_power_dbm", "transmit_power_dbm", "power_dbm")),
    Column("beacon", "text", required=False, aliases=("beacon_id", "anchor")),
    Column("device", "text", required=False, aliases=("device_id",)),
    *(Column(axis, required=False, aliases=(f"device_{axis}", f"rx_{axis}")) for axis in "xyz"),
    *(Column(f"beacon_{axis}", required=False, aliases=(f"tx_{axis}",)) for axis in "xyz"),
)


@dataclass(frozen=True, eq=False)
class Survey:
    path: Path
    distance_m: Floats
    level_db: Floats
    # Else the levels are in dBm, from a transmitter of unknown power.
    levels_are_gains: bool
    rows_without_reading: int


@dataclass(frozen=True)
class PathLossFit:
    exponent: float
    exponent_error: float
    level_at_1m_db: float
    scatter_db: float


def read_survey(path: Path, site: Site | None, tx_dbm: float | None, height_m: float) -> Survey:
    """`tx_dbm` and `height_m` stand in for empty or absent `tx_dbm` and `z` cells."""
    table = read_table(path, _COLUMNS)
    level_db, levels_are_gains = _levels_db(table, tx_dbm)
    distance_m = _distances_m(table, site, height_m)
    heard = ~np.isnan(level_db)
    table.refuse(heard & np.isnan(distance_m), "the distance or a coordinate is empty")
    table.refuse((distance_m < 0) | (distance_m > MAX_COORDINATE_M), "the distance is out of range")
    return Survey(path, distance_m[heard], level_db[heard], levels_are_gains, int((~heard).sum()))


def fit_path_loss(survey: Survey) -> PathLossFit:
    """Least squares on `level = level at 1 m - 10 n log10(d)`, with d floored as in the model."""
    distance_m = np.maximum(survey.distance_m, MIN_DISTANCE_M)
    if len(distance_m) < MIN_SAMPLES or distance_m.max() < MIN_DISTANCE_RATIO * distance_m.min():
        cause = f"a fit needs at least {MIN_SAMPLES} readings, at clearly different distances"
        raise InputError(cause, survey.path)
    fall_db = -10 * np.log10(distance_m)
    exponent, level_at_1m_db = np.polyfit(fall_db, survey.level_db, 1)
    residual_db = survey.level_db - (level_at_1m_db + exponent * fall_db)
    scatter_db = math.sqrt(residual_db @ residual_db / (len(distance_m) - 2))
    exponent_error = scatter_db / float(np.linalg.norm(fall_db - fall_db.mean()))
    return PathLossFit(float(exponent), exponent_error, float(level_at_1m_db), scatter_db)


def _levels_db(table: Table, tx_dbm: float | None) -> tuple[Floats, bool]:
    for name in ("gain_db", "rssi_dbm", "tx_dbm"):
        table.refuse(np.abs(table.numbers(name)) > _MAX_LEVEL_DB, f"{name} is out of range")
    if table.has("gain_db") and not table.has("rssi_dbm"):
        return table.numbers("gain_db"), True
    if not table.has("rssi_dbm"):
        raise InputError("a survey needs a column rssi_dbm or gain_db", table.path)
    rssi_dbm = table.numbers("rssi_dbm")
    if tx_dbm is None and not table.has("tx_dbm"):
        return (table.numbers("gain_db"), True) if table.has("gain_db") else (rssi_dbm, False)
    sent_dbm = table.numbers("tx_dbm", math.nan if tx_dbm is None else tx_dbm)
    table.refuse(np.isnan(sent_dbm) & ~np.isnan(rssi_dbm), "the transmit power is empty")
    return rssi_dbm - sent_dbm, True


def _distances_m(table: Table, site: Site | None, height_m: float) -> Floats:
    if table.has("distance_m"):
        return table.numbers("distance_m")
    receiver_m = _end_m(table, "", "device", site.devices if site else None, height_m)
    sender_m = _end_m(table, "beacon_", "beacon", site.beacons if site else None, 0.0)
    distance_m: Floats = np.linalg.norm(receiver_m - sender_m, axis=1)
    return distance_m


def _end_m(table: Table, prefix: str, id_column: str, nodes: Nodes | None, z_m: float) -> Floats:
    """One end of each link, from its coordinates or from its id in the site."""
    x, y, z = (prefix + axis for axis in "xyz")
    if table.has(x) and table.has(y):
        end_m = np.column_stack([table.numbers(x), table.numbers(y), table.numbers(z, z_m)])
        table.refuse(np.abs(end_m) > MAX_COORDINATE_M, "a coordinate is out of range")
        return end_m
    if not table.has(id_column):
        cause = f"a survey needs distance_m, or {x} and {y}, or a {id_column} column of ids"
        raise InputError(cause, table.path)
    if nodes is None:
        cause = f"names each {id_column} by id, so give the site: pbctl calibrate SITE SURVEY"
        raise InputError(cause, table.path)
    ids = table.texts(id_column)
    for row, node_id in enumerate(ids):
        if node_id not in nodes.row_of:
            raise table.error(row, f"the site has no {id_column} {node_id!r}")
    return nodes.position_m[[nodes.row_of[node_id] for node_id in ids]]
