"""Harvester curves from bench sweeps and data sheets: RF power in, DC power out."""

import math
from pathlib import Path

import numpy as np

from pb_controller.files.notes import inform, warn
from pb_controller.files.tables.files import split_choice
from pb_controller.files.tables.reader import Column, Table, read_table
from pb_controller.files.tables.units import words_of
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.harvester import MeasuredCurve
from pb_controller.model.settings.places import TableSettings
from pb_proto.errors import InputError

FREQUENCY_TOLERANCE = 0.05
CURVE_STEP_DB = 0.1

# A bare efficiency above this is in percent. A stray value just over 1 among shares is an error.
_HIGHEST_SHARE = 1.5
# Repeated measurements of one harvester agree to within this share of their mean, or so.
_REPEATABILITY = 0.1
# A column with one of these words names harvesters, even if their sweeps share no input level.
_HARVESTER_WORDS = {"harvester", "rectenna", "rectifier", "model", "part", "chip", "curve", "type"}
_NAMED_CHOICES = 10

_INPUTS = ("level", "input_power", "incident", "incident_power", "rf", "rf_power", "rf_in", "pin")
_OUTPUTS = ("pwr", "output_power", "harvested", "harvested_power", "dc", "dc_power", "pout")
_COLUMNS = (
    Column(
        "input_w",
        required=False,
        aliases=tuple(f"{name}_w" for name in (*_INPUTS, "power_in", "in")),
        new_aliases=("received_w", "available_w", "prf_w"),
        qualifiers=("rf", "power", "level", "signal"),
        tolerant=True,
    ),
    Column(
        "output_w",
        required=False,
        aliases=tuple(f"{name}_w" for name in (*_OUTPUTS, "dc_out", "out")),
        new_aliases=("pdc_w", "rectified_w"),
        qualifiers=("dc", "power"),
        tolerant=True,
    ),
    Column(
        "efficiency",
        required=False,
        aliases=("eff", "pce", "eta"),
        new_aliases=("\u03b7",),
        qualifiers=(
            *("rf", "to", "dc", "power", "conversion", "conv", "typical", "typ", "measured"),
            *("harvester", "harvesting", "rectifier", "rectification", "overall", "total"),
        ),
        tolerant=True,
    ),
    Column(
        "frequency_hz",
        required=False,
        aliases=("freq_hz",),
        new_aliases=("f_hz",),
        qualifiers=("rf", "carrier", "input", "test", "centre", "center"),
    ),
)


def read_curve(
    path: Path, frequency_hz: float, options: TableSettings | None = None, type_name: str = ""
) -> MeasuredCurve:
    """The sweep nearest to `frequency_hz`, made non-negative and non-decreasing.

    Of several harvesters in one table, `path` chooses by ending in `#NAME`, or else `type_name`
    does. Only the rows that are used must be sound.
    """
    options = options or TableSettings(strict=True)
    path, choice = _split_harvester(path)
    sweep = np.zeros(0, dtype=bool)

    def choose_sweep(table: Table) -> None:
        nonlocal sweep
        if not table.has("input_w") or not (table.has("efficiency") or table.has("output_w")):
            cause = "a harvester table needs input_dbm or input_w, and efficiency or output_w"
            raise InputError(cause, table.path)
        rows = _rows_of_harvester(table, choice, type_name)
        sweep = _nearest_sweep(table, rows, frequency_hz)
        sweep = _one_curve(table, sweep, options.must_open(table.path))

    sheets = (*words_of(type_name), "harvester", "curve")
    table = read_table(path, _COLUMNS, options, sheet_names=sheets, check=choose_sweep)
    input_w = table.numbers("input_w")
    output_w, source = _output_w(table, sweep)
    for name in ("input_w", source):
        for row in sorted(row for row in table.faults[name] if sweep[row]):
            raise table.error(row, table.faults[name][row])
    in_range = (input_w == 0) | ((input_w >= 1e-15) & (input_w <= 1e3))
    for bad, cause in (
        (np.isnan(input_w), "the input power is empty"),
        (~in_range, "the input power should be from -120 to 60 dBm; is its unit right?"),
        (np.abs(table.numbers("efficiency")) > 100, "the efficiency is beyond 100%"),
        (np.isnan(output_w), "the efficiency or output power is empty"),
        (output_w > input_w, "more power comes out than goes in; are the units right?"),
    ):
        table.refuse(bad & sweep, cause)
    sweep &= input_w > 0
    levels_w, level_of_row = np.unique(input_w[sweep], return_inverse=True)
    if len(levels_w) < 2 or output_w[sweep].max() <= 0:
        raise InputError("a sweep needs at least two input powers, and some output", table.path)
    if _disagreement(input_w[sweep], output_w[sweep]) > _REPEATABILITY:
        warn(table.path, "rows with the same input power have different outputs, and are averaged")
    mean_w = np.bincount(level_of_row, output_w[sweep].clip(0)) / np.bincount(level_of_row)
    return _dense_curve(levels_w, np.maximum.accumulate(mean_w))


def _split_harvester(path: Path) -> tuple[Path, str]:
    """In a workbook the first `#` chooses the sheet, and only a second one a harvester."""
    table, choice = split_choice(Path(path))
    return (Path(path), "") if table.suffix.lower() in (".xlsx", ".xlsm") else (table, choice)


def _rows_of_harvester(table: Table, choice: str, type_name: str) -> Flags:
    """The rows that have the chosen name in some column; all rows if none is chosen."""
    wanted = (choice or type_name).casefold()
    for heading, cells in table.unused.items() if wanted else ():
        rows = np.array([cell.casefold() == wanted for cell in cells])
        if rows.sum() > 1:
            del table.unused[heading]
            if not choice:
                inform(table.path, f"the rows whose {heading!r} is {type_name!r} are read")
            return rows
    if choice:
        raise InputError(f"has no column with rows named {choice!r}", table.path)
    return np.ones(len(table), dtype=bool)


def _nearest_sweep(table: Table, rows: Flags, frequency_hz: float) -> Flags:
    measured_hz = table.numbers("frequency_hz")
    if np.isnan(measured_hz[rows]).all():
        return rows
    table.refuse(rows & ~(measured_hz > 0), "the frequency is empty, or not above 0")
    present_hz = np.unique(measured_hz[rows])
    nearest_hz = present_hz[np.abs(present_hz - frequency_hz).argmin()]
    if abs(nearest_hz - frequency_hz) > FREQUENCY_TOLERANCE * frequency_hz:
        present = ", ".join(f"{hz / 1e6:g}" for hz in present_hz[:20])
        raise InputError(
            f"has no sweep within {FREQUENCY_TOLERANCE:.0%} of radio.frequency_hz "
            f"({frequency_hz / 1e6:g} MHz), only at {present} MHz",
            table.path,
        )
    sweep: Flags = rows & (measured_hz == nearest_hz)
    return sweep


def _one_curve(table: Table, sweep: Flags, must_open: bool) -> Flags:
    """Ask which is meant if a column splits the rows into curves: by part, load or temperature.

    With `must_open` the question is a warning, and the rows of the least efficient are returned.
    """
    input_w = table.numbers("input_w")
    output_w = _output_w(table, sweep)[0]
    efficiency = np.nan_to_num(output_w / np.where(input_w > 0, input_w, np.nan))
    for heading, cells in list(table.unused.items()):
        differ = _disagreement(input_w[sweep], output_w[sweep]) > _REPEATABILITY
        if not differ and _HARVESTER_WORDS.isdisjoint(words_of(heading)):
            continue
        labels = np.array(cells)
        names, curve = np.unique(labels[sweep], return_inverse=True)
        points = np.unique(np.column_stack([curve, np.nan_to_num(input_w[sweep])]), axis=0)
        if len(names) < 2 or np.bincount(points[:, 0].astype(int)).min() < 2:
            continue
        listed = ", ".join(repr(str(name)[:30]) for name in names[:_NAMED_CHOICES])
        question = (
            f"holds {len(names)} curves, by its column {heading!r}: {listed}. Which is meant? "
            f"Add #{names[0]} or another to the file's name, or give each a file of its own"
        )
        if not must_open:
            raise InputError(question, table.path)
        mean = np.bincount(curve, efficiency[sweep]) / np.bincount(curve)
        weakest = str(names[np.where(mean > 0, mean, np.inf).argmin()])
        warn(table.path, f"{question}. Until then the least efficient, {weakest[:30]!r}, is read")
        del table.unused[heading]
        sweep = sweep & (labels == weakest)
    return sweep


def _disagreement(input_w: Floats, output_w: Floats) -> float:
    """The mean deviation among rows that repeat an input level, as a share of their output."""
    known = np.isfinite(input_w) & np.isfinite(output_w)
    _, level, counts = np.unique(input_w[known], return_inverse=True, return_counts=True)
    output_w = output_w[known].clip(0)
    mean_w = (np.bincount(level, output_w, len(counts)) / counts)[level]
    repeated = (counts[level] > 1) & (mean_w > 0)
    return float(np.abs(output_w[repeated] / mean_w[repeated] - 1).mean()) if repeated.any() else 0


def _output_w(table: Table, sweep: Flags) -> tuple[Floats, str]:
    """And the column that it comes from: the efficiency where that is clear.

    A logger's power column can overflow, but a bare efficiency of up to 1 may be in percent.
    """
    input_w = table.numbers("input_w")
    efficiency = table.numbers("efficiency")
    beyond_share = efficiency > _HIGHEST_SHARE
    # One such value in another sweep may be a glitch.
    in_percent = beyond_share[sweep].any() or beyond_share.sum() > 1
    if in_percent and "efficiency" in table.without_unit:
        return input_w * efficiency / 100, "efficiency"
    if table.has("output_w"):
        return table.numbers("output_w"), "output_w"
    return input_w * efficiency, "efficiency"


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
