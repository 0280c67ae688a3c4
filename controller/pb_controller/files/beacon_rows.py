"""Beacon rows that state one thing in two ways: power or EIRP, a beam's width or its pattern."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pb_controller.files.notes import inform
from pb_controller.files.patterns import MAX_PATTERNS, read_pattern, read_patterns
from pb_controller.files.tables.reader import Table
from pb_controller.model.antennas import Antennas
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.radio import DIPOLE_GAIN
from pb_controller.model.settings.beacon import BeaconSettings
from pb_controller.model.settings.radio import RadioSettings
from pb_proto.errors import InputError

# Two statements of a beacon's power may differ by this share, since people round.
_ROUNDING = 0.05
_HIGHEST_GAIN_DBI = 40  # as the key `gain_dbi` allows


def check_patterns(table: Table, frequency_hz: float) -> None:
    """A lenient column `pattern` may name files that are no antenna patterns."""
    if "pattern" not in table.lenient:
        return
    files = table.texts("pattern")
    faults = {}
    for file in sorted(set(files) - {""})[:MAX_PATTERNS]:
        try:
            read_pattern(Path(file), frequency_hz)
        except InputError as error:
            faults[file] = str(error)
    table.reject("pattern", {row: faults[file] for row, file in enumerate(files) if file in faults})


def erp_to_eirp(table: Table) -> None:
    if not table.has("erp_w"):
        return
    cells = table.cells.pop("erp_w")
    heading = table.headings["erp_w"]
    if table.has("eirp_w"):
        table.unused[heading] = cells
        return
    table.cells["eirp_w"] = cells
    table.values["eirp_w"] = table.values["erp_w"] * DIPOLE_GAIN
    table.headings["eirp_w"] = heading
    if "erp_w" in table.lenient:
        table.lenient.add("eirp_w")


def reconcile_powers(table: Table, shared: BeaconSettings) -> dict[str, Floats]:
    """The power and gain columns, such that each row states its highest power in one way.

    A row beats the section. A row with both `max_power_w` and `eirp_w` implies its antenna's gain;
    if that is stated too, the lower power holds.
    """
    max_power_w = _numbers(table, shared, "max_power_w")
    eirp_w = _numbers(table, shared, "eirp_w")
    gain_dbi = _numbers(table, shared, "gain_dbi")
    has_max = _filled(table, "max_power_w")
    has_both = has_max & _filled(table, "eirp_w") & (max_power_w > 0) & (eirp_w > 0)
    implies_gain = has_both & np.isnan(gain_dbi)
    if implies_gain.any():
        implied_dbi = 10 * np.log10(eirp_w[implies_gain] / max_power_w[implies_gain])
        gain_dbi[implies_gain] = implied_dbi.clip(-_HIGHEST_GAIN_DBI, _HIGHEST_GAIN_DBI)
        inform(table.path, "the antenna's gain is taken as eirp_w / max_power_w")
    by_eirp_w = eirp_w / 10 ** (gain_dbi / 10)
    disagree = has_both & ~np.isclose(by_eirp_w, max_power_w, rtol=_ROUNDING, atol=0)
    if disagree.any():
        cause = "eirp_w is not max_power_w times the antenna's gain; the lower of the two holds"
        table.warn(int(disagree.argmax()), cause)
        # No lower than the row's other powers, which were checked against `max_power_w`.
        least_w = np.maximum(*(_numbers(table, shared, k) for k in ("min_power_w", "failsafe_w")))
        max_power_w = np.where(disagree, by_eirp_w.clip(least_w, max_power_w), max_power_w)
    return {
        "max_power_w": max_power_w,
        "eirp_w": np.where(has_max, np.nan, eirp_w),
        "gain_dbi": gain_dbi,
    }


def without_impossible_eirp(table: Table, beacons: Beacons, radio: RadioSettings) -> Beacons:
    """Where a lenient `eirp_w` contradicts the row's other powers, the nearest that they allow."""
    if "eirp_w" not in table.lenient:
        return beacons
    patterns = read_patterns(beacons.pattern.tolist(), radio.frequency_hz)
    gain = Antennas.of(beacons, radio.beacon_gain, patterns).gain
    least_w = np.maximum(beacons.min_power_w, beacons.failsafe_w)
    # If the other powers contradict each other too, `Beacons.rated` refuses the row.
    faults = {r: c for r, c in beacons.eirp_faults(gain) if least_w[r] <= beacons.max_power_w[r]}
    if not faults:
        return beacons
    wrong = np.isin(np.arange(len(beacons)), list(faults))
    nearest_w = (beacons.eirp_w / gain).clip(least_w, beacons.max_power_w)
    first = min(faults)
    others = f", and {len(faults) - 1:,} more beacons are treated alike" * (len(faults) > 1)
    table.warn(
        first,
        f"{faults[first]}. So its highest power is {nearest_w[first]:g} W{others}. Correct "
        f"{table.headings['eirp_w']!r}, or list it in tables.ignore",
    )
    return replace(
        beacons,
        max_power_w=np.where(wrong, nearest_w, beacons.max_power_w),
        eirp_w=np.where(wrong, np.nan, beacons.eirp_w),
    )


def reconcile_beams(table: Table, shared: BeaconSettings) -> dict[str, Any]:
    """The beam columns, such that a row's width or pattern replaces either in the section."""
    has_width = _filled(table, "beamwidth_deg")
    has_pattern = _filled(table, "pattern")
    pattern = np.array([cell or shared.pattern for cell in table.texts("pattern")])
    width_deg = _numbers(table, shared, "beamwidth_deg")
    return {
        "pattern": np.where(has_width & ~has_pattern, "", pattern),
        "beamwidth_deg": np.where(has_pattern & ~has_width, np.nan, width_deg),
    }


def _filled(table: Table, key: str) -> Flags:
    return np.fromiter(map(bool, table.texts(key)), bool)


def _numbers(table: Table, shared: BeaconSettings, key: str) -> Floats:
    """With the section's value in empty cells; NaN if that has none."""
    value = getattr(shared, key)
    return table.numbers(key, np.nan if value is None else value)
