"""Measured tables that a site names: harvester curves, voltage tables and link gains."""

import math
from pathlib import Path

import numpy as np

from pb_controller.files.tables.reader import Column, Table, read_table
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.harvester import MeasuredCurve
from pb_proto.errors import InputError

FREQUENCY_TOLERANCE = 0.05
CURVE_STEP_DB = 0.1

_INPUTS = ("level", "input_power", "incident", "incident_power", "rf", "rf_power", "rf_in", "pin")
_OUTPUTS = ("pwr", "output_power", "harvested", "harvested_power", "dc", "dc_power", "pout")
_CURVE_COLUMNS = (
    Column(
        "input_w", required=False, aliases=tuple(f"{n}_w" for n in (*_INPUTS, "power_in", "in"))
    ),
    Column(
        "output_w", required=False, aliases=tuple(f"{n}_w" for n in (*_OUTPUTS, "dc_out", "out"))
    ),
    Column("efficiency", required=False, aliases=("eff", "pce", "eta")),
    Column("frequency_hz", required=False, aliases=("freq_hz",)),
)
_VOLTAGE_COLUMNS = (Column("voltage_v"), Column("energy_j"))
_GAIN_COLUMNS = (
    Column("device", "text", aliases=("device_id",)),
    Column("beacon", "text", aliases=("beacon_id",)),
    Column("gain_db"),
)


def read_curve(path: Path, frequency_hz: float) -> MeasuredCurve:
    """The sweep nearest to `frequency_hz`, made non-negative and non-decreasing."""
    table = read_table(path, _CURVE_COLUMNS)
    if not table.has("input_w") or not (table.has("efficiency") or table.has("output_w")):
        cause = "a harvester table needs input_dbm or input_w, and efficiency or output_w"
        raise InputError(cause, path)
    input_w = table.numbers("input_w")
    in_range = (input_w == 0) | ((input_w >= 1e-15) & (input_w <= 1e3))
    table.refuse(~in_range, "the input power should be from -120 to 60 dBm; is its unit right?")
    output_w = _output_w(table, input_w)
    table.refuse(np.isnan(output_w), "the efficiency or output power is empty")
    table.refuse(output_w > input_w, "more power comes out than goes in; are the units right?")
    sweep = _nearest_sweep(table, frequency_hz) & (input_w > 0)
    levels_w, level_of_row = np.unique(input_w[sweep], return_inverse=True)
    if len(levels_w) < 2 or output_w[sweep].max() <= 0:
        raise InputError("a sweep needs at least two input powers, and some output", path)
    mean_w = np.bincount(level_of_row, output_w[sweep].clip(0)) / np.bincount(level_of_row)
    return _dense_curve(levels_w, np.maximum.accumulate(mean_w))


def _output_w(table: Table, input_w: Floats) -> Floats:
    """From the efficiency where that is clear: a logger's power column can overflow."""
    efficiency = table.numbers("efficiency")
    table.refuse(np.abs(efficiency) > 100, "the efficiency is beyond 100%")
    # Above 1 it can only be percent; a stray value just over 1 among shares is an error.
    if (efficiency > 1.5).any():
        return input_w * efficiency / 100
    return table.numbers("output_w") if table.has("output_w") else input_w * efficiency


def _nearest_sweep(table: Table, frequency_hz: float) -> Flags:
    measured_hz = table.numbers("frequency_hz")
    if np.isnan(measured_hz).all():
        return np.ones(len(table), dtype=bool)
    table.refuse(~(measured_hz > 0), "the frequency is empty, or not above 0")
    nearest_hz = measured_hz[np.abs(measured_hz - frequency_hz).argmin()]
    if abs(nearest_hz - frequency_hz) > FREQUENCY_TOLERANCE * frequency_hz:
        present = ", ".join(f"{hz / 1e6:g}" for hz in np.unique(measured_hz)[:20])
        raise InputError(
            f"has no sweep within {FREQUENCY_TOLERANCE:.0%} of radio.frequency_hz "
            f"({frequency_hz / 1e6:g} MHz), only at {present} MHz",
            table.path,
        )
    sweep: Flags = measured_hz == nearest_hz
    return sweep


def _dense_curve(input_w: Floats, output_w: Floats) -> MeasuredCurve:
    """Efficiency runs straight against dBm between points, as data sheets draw it."""
    steps = math.ceil(10 * math.log10(input_w[-1] / input_w[0]) / CURVE_STEP_DB)
    between_w = np.geomspace(input_w[0], input_w[-1], steps + 1)[1:-1]
    dense_in_w = np.union1d(input_w, between_w)
    efficiency = np.interp(np.log(dense_in_w), np.log(input_w), output_w / input_w)
    next_measured_w = output_w[np.searchsorted(input_w, dense_in_w)]
    dense_out_w = np.maximum.accumulate(np.minimum(efficiency * dense_in_w, next_measured_w))
    # Nothing is known below the first point, so nothing is promised there.
    wake_w = input_w[0] * 0.999
    return MeasuredCurve(np.r_[0.0, wake_w, dense_in_w], np.r_[0.0, 0.0, dense_out_w])


def read_voltage_table(path: Path) -> Floats:
    """Rows of (voltage_v, energy_j), voltage rising."""
    table = read_table(path, _VOLTAGE_COLUMNS)
    points = np.column_stack([table.numbers("voltage_v"), table.numbers("energy_j")])
    table.refuse(points < 0, "voltage and energy cannot be negative")
    if len(table) < 2:
        raise InputError("a voltage table needs at least two rows", path)
    order = np.argsort(points[:, 0], kind="stable")
    rise = np.diff(points[order], axis=0)
    for row in order[1:][(rise[:, 0] == 0) | (rise[:, 1] < 0)]:
        raise table.error(row, "each voltage must appear once, and energy must rise with it")
    return points[order]


def read_gains(path: Path, devices: Devices, beacons: Beacons) -> dict[tuple[str, str], float]:
    """Gains as factors. Beacon ids are not checked while a site has no beacons yet."""
    table = read_table(path, _GAIN_COLUMNS)
    gain_db = table.numbers("gain_db")
    table.refuse((gain_db > 0) | (gain_db < -200), "gain_db should be from -200 to 0")
    gains: dict[tuple[str, str], float] = {}
    for row, link in enumerate(zip(table.texts("device"), table.texts("beacon"), strict=True)):
        device_id, beacon_id = link
        if device_id not in devices.row_of:
            raise table.error(row, f"the site has no device {device_id!r}")
        if len(beacons) and beacon_id not in beacons.row_of:
            raise table.error(row, f"the site has no beacon {beacon_id!r}")
        if link in gains:
            raise table.error(row, f"the link from {beacon_id} to {device_id} is listed twice")
        gains[link] = 10 ** (float(gain_db[row]) / 10)
    return gains
