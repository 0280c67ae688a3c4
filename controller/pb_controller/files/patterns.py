"""Antenna patterns in the MSI Planet format, also saved as .pln or .prn.

Lines such as `GAIN 15 dBd` come first. `HORIZONTAL 360` and `VERTICAL 360` are each followed by
that many rows of an angle in degrees and an attenuation in dB below the peak.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pb_controller.files.notes import inform, warn
from pb_controller.files.tables.encoding import decode
from pb_controller.files.tables.files import read_bytes
from pb_controller.model.antennas import Pattern
from pb_controller.model.arrays import Floats
from pb_controller.model.radio import DIPOLE_DBI
from pb_proto.errors import InputError

MAX_PATTERN_MB = 1
MAX_PATTERNS = 100

_CUTS = ("HORIZONTAL", "VERTICAL")
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
# A comma between digits is a decimal mark, unless nothing else separates the two numbers.
_ROW = re.compile(rf"({_NUMBER})(?:,?[\s;]+)({_NUMBER})|([-+]?[\d.]+),([-+]?[\d.]+)")
_GAIN = re.compile(rf"(?:\(?(dB[id])\)?)?[\s:=;]*({_NUMBER})\s*(dB[id]c?)?", re.IGNORECASE)
_KEY = re.compile(r"([A-Za-z_]*)[\s:=;,]*(.*)")
_LONGEST_LINE = 200  # the rest of a line can only be a comment
_WIDEST_GAP_DEG = 30.0  # a whole lobe could hide in a wider one
_MAX_GAIN_DBI = 40.0
_MAX_ATTENUATION_DB = 200.0
_PEAK_TOLERANCE_DB = 3.0  # a tilted beam's horizontal cut may miss the peak by this
_FREQUENCY_TOLERANCE = 0.1


@dataclass
class _Cut:
    line: int
    announced_rows: int | None
    rows: list[tuple[float, float]] = field(default_factory=list)


def read_patterns(names: Iterable[str], frequency_hz: float) -> dict[str, Pattern]:
    """The patterns that some beacons' `pattern` keys name; an empty key names none."""
    files = sorted(set(names) - {""})
    if len(files) > MAX_PATTERNS:
        raise InputError(f"a site has at most {MAX_PATTERNS} antenna patterns, not {len(files):,}")
    return {name: read_pattern(Path(name), frequency_hz) for name in files}


def read_pattern(path: Path, frequency_hz: float) -> Pattern:
    text = decode(read_bytes(path, MAX_PATTERN_MB), path).text
    keys: dict[str, tuple[int, str]] = {}
    cuts: dict[str, _Cut] = {}
    cut = None
    for number, whole_line in enumerate(text.splitlines(), 1):
        line = whole_line[:_LONGEST_LINE].replace("\u2212", "-").strip().strip("\x1a;,\ufeff")
        parts = _KEY.fullmatch(line)
        assert parts is not None
        key = parts[1].upper()
        if key in cuts or (key == "GAIN" and key in keys):
            raise InputError(f"has a second {key}; keep one pattern a file", path, number)
        if key in _CUTS:
            cut = cuts[key] = _Cut(number, int(parts[2]) if parts[2].isdecimal() else None)
        elif key:
            keys[key] = number, parts[2]
        elif cut is not None and line and not line.startswith("#"):
            cut.rows.append(_row(line, path, number))
    for name in _CUTS:
        if name not in cuts:
            raise InputError(f"has no {name} section, so it is no MSI antenna pattern", path)
    _check_frequency(keys, frequency_hz, path)
    horizontal_db, vertical_db = (_by_degree(name, cuts[name], path) for name in _CUTS)
    return Pattern(_gain_dbi(keys, path), horizontal_db, vertical_db)


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _row(line: str, path: Path, number: int) -> tuple[float, float]:
    try:
        match = _ROW.fullmatch(line)
        angle_deg, level_db = (_number(part) for part in (match.groups() if match else ()) if part)
    except ValueError:
        cause = f"{line[:40]!r} should be an angle and an attenuation"
        raise InputError(cause, path, number) from None
    if abs(angle_deg) > 360 or abs(level_db) > _MAX_ATTENUATION_DB:
        raise InputError("the angle or the attenuation is out of range", path, number)
    return angle_deg, level_db


def _by_degree(name: str, cut: _Cut, path: Path) -> Floats:
    def error(cause: str) -> InputError:
        return InputError(f"{name} {cause}", path, cut.line)

    if not cut.rows or len(cut.rows) < (cut.announced_rows or 0):
        raise error(f"has only {len(cut.rows)} rows; is the file cut short?")
    angle_deg, level_db = np.array(cut.rows).T
    around_deg = np.sort(angle_deg % 360)
    if np.diff(around_deg, append=around_deg[0] + 360).max() > _WIDEST_GAP_DEG:
        raise error(
            f"should go round the whole circle, in steps of at most {_WIDEST_GAP_DEG:g} deg"
        )
    if level_db.max() <= 0:  # some makers write the attenuation with a minus sign
        level_db = -level_db
    if not -0.5 <= level_db.min() <= _PEAK_TOLERANCE_DB:
        raise error(f"should be dB below the peak, so from 0 up, but starts at {level_db.min():g}")
    by_degree: Floats = np.interp(np.arange(360), angle_deg, level_db.clip(0.0), period=360)
    return by_degree


def _gain_dbi(keys: dict[str, tuple[int, str]], path: Path) -> float:
    if "GAIN" not in keys:
        raise InputError("has no GAIN line; add one such as GAIN 8 dBi", path)
    line, text = keys["GAIN"]
    match = _GAIN.fullmatch(text)
    if match is None or abs(_number(match[2])) > _MAX_GAIN_DBI:
        raise InputError(f"GAIN {text!r} should be like 8 dBi or 5.85 dBd", path, line)
    unit = (match[1] or match[3] or "dBd").lower()
    gain_dbi = _number(match[2]) + (DIPOLE_DBI if unit == "dbd" else 0.0)
    if not (match[1] or match[3]):
        inform(path, f"GAIN has no unit, which in this format means dBd: {gain_dbi:.2f} dBi")
    return gain_dbi


def _check_frequency(keys: dict[str, tuple[int, str]], frequency_hz: float, path: Path) -> None:
    line, text = keys.get("FREQUENCY", (0, ""))
    unit_hz = 1e9 if "ghz" in text.lower() else 1e6
    band_hz = [abs(_number(number)) * unit_hz for number in re.findall(_NUMBER, text)]
    if not band_hz:
        return
    nearest_hz = min(max(frequency_hz, min(band_hz)), max(band_hz))
    if abs(nearest_hz - frequency_hz) > _FREQUENCY_TOLERANCE * frequency_hz:
        warn(
            path,
            f"the pattern is for {nearest_hz / 1e6:g} MHz, "
            f"but radio.frequency_hz is {frequency_hz / 1e6:g} MHz",
            line,
        )
