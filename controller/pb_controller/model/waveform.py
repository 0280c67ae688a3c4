"""What real beacons radiate: a level that they can set, switched on for a share of the slot.

Solvers work with mean powers. `Levels` knows what the hardware can do instead: which levels it
has, which beacons are ports of one reader, and how briefly a relay may be switched.

Every beacon's on-time starts when its setpoint arrives, so the on-times of a slot overlap fully.
Only the ports of one reader differ: they follow one another, in the order of the beacon table.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from pb_controller.model.arrays import Floats, Ints

if TYPE_CHECKING:
    from pb_controller.model.beacons import Beacons

DUTY_STEPS = 50
PLUG_DRIVERS = ("tasmota", "shelly", "zigbee2mqtt")  # their only level is `max_power_w`
READER_DRIVER = "llrp"  # its ports share one transmitter
MAX_LEVELS = 1000
_SLACK = 1e-9  # keeps rounding error from moving a power to the next level or duty step


@dataclass(frozen=True, eq=False)
class Waveform:
    level_w: Floats
    duty: Floats

    @staticmethod
    def steady(power_w: Floats) -> "Waveform":
        return Waveform(power_w, np.ones(len(power_w)))

    @property
    def mean_w(self) -> Floats:
        return self.level_w * self.duty

    def phases(self, start: Floats | float = 0.0) -> list[tuple[float, Floats]]:
        """The stretches of constant power: each one's share of the slot, and every power in it.

        `start` is the share of the slot that passes before each beacon switches on.
        """
        if self.duty.min(initial=1.0) >= 1 and not np.any(start):
            return [(1.0, self.level_w)]
        end = start + self.duty
        edges = np.unique(np.r_[0.0, start, end, 1.0].clip(max=1.0))
        return [
            (float(until - since), self.level_w * ((start <= since) & (end >= until)))
            for since, until in pairwise(edges)
        ]


def levels_text(value: object) -> str:
    """Check the setting `levels_w`, a list or a text. It is kept as text, as a table's cell is."""
    text = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    text = _with_spaces_and_points(text.strip().strip("[]"))
    try:
        levels_w = _parse_levels_w(text)
    except ValueError:
        raise ValueError("should be watts with spaces between them, such as 0.25 0.5 1") from None
    if len(levels_w) > MAX_LEVELS or not all(0 <= level_w < math.inf for level_w in levels_w):
        raise ValueError(f"should be at most {MAX_LEVELS:,} powers, none of them negative")
    return text


def _with_spaces_and_points(text: str) -> str:
    """Commas separate in "0.5,1" and "1, 2", and are decimal in "0,5 1". "1,5" could be either."""
    words = text.replace(", ", " ").replace(";", " ").split()
    if "." in text:
        return " ".join(words).replace(",", " " if len(words) == 1 else ",")
    is_decimal = len(words) > 1 or text.startswith("0,")
    return " ".join(words).replace(",", "." if is_decimal else ",")


def _parse_levels_w(text: str) -> list[float]:
    return [float(word) for word in text.replace(", ", " ").replace(";", " ").split()]


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels and duties that some beacons have. Off is always one of them."""

    beacons: "Beacons"

    @staticmethod
    @lru_cache(maxsize=4)
    def of(beacons: "Beacons") -> "Levels":
        return Levels(beacons)

    @cached_property
    def coarse(self) -> bool:
        """Whether there is any mean power that some beacon cannot radiate steadily."""
        beacons = self.beacons
        stepped = beacons.min_power_w.any() or beacons.step_w.any() or beacons.step_db.any()
        return bool(stepped or self._tables or (self.max_duty < 1).any())

    @cached_property
    def turns(self) -> list[Ints]:
        """The rows of each reader that has several ports in use."""
        rows_at: dict[str, list[int]] = defaultdict(list)
        for row in np.flatnonzero(self.beacons.driver == READER_DRIVER).tolist():
            rows_at[self.beacons.address[row]].append(row)
        return [np.array(rows) for rows in rows_at.values() if len(rows) > 1]

    @cached_property
    def max_duty(self) -> Floats:
        """The beacon's own limit; for the ports of a reader, an equal share of the reader's."""
        duty = self.beacons.max_duty.copy()
        for rows in self.turns:
            duty[rows] /= len(rows)
        return duty

    @cached_property
    def max_mean_w(self) -> Floats:
        return self.below_w(self.beacons.max_power_w) * self.max_duty

    def below_w(self, power_w: Floats) -> Floats:
        """The highest level that is at most `power_w`."""
        beacons = self.beacons
        power_w = np.minimum(power_w, beacons.max_power_w)
        level_w = np.minimum(self._on_grid_w(power_w, upward=False), power_w)
        level_w = np.where(power_w >= beacons.max_power_w, beacons.max_power_w, level_w)
        # A level within rounding error of the lowest is the lowest, if that much was asked for.
        usable = (power_w >= beacons.min_power_w) & (level_w >= beacons.min_power_w * (1 - _SLACK))
        level_w = np.where(usable, np.maximum(level_w, beacons.min_power_w), 0.0)
        for rows, table_w in self._tables:
            index = np.searchsorted(table_w, power_w[rows], side="right") - 1
            level_w[rows] = table_w[index.clip(min=0)] * (power_w[rows] > 0)
        return level_w

    def above_w(self, power_w: Floats) -> Floats:
        """The lowest level that is at least `power_w`, or the highest that there is."""
        beacons = self.beacons
        level_w = self._on_grid_w(np.maximum(power_w, beacons.min_power_w), upward=True)
        level_w = level_w.clip(beacons.min_power_w, beacons.max_power_w)
        for rows, table_w in self._tables:
            index = np.searchsorted(table_w, power_w[rows] * (1 - _SLACK))
            level_w[rows] = table_w[index.clip(max=len(table_w) - 1)]
        return np.where(power_w > _SLACK, level_w, 0.0)

    def with_mean(self, level_w: Floats, mean_w: Floats, slot_s: float) -> Waveform:
        """These levels at the least duty that the hardware has and that gives at least `mean_w`.

        A relay's on-time is lengthened to `min_on_s`. If that leaves it less than `min_off_s` to
        rest, it stays on for the whole slot.
        """
        share = np.divide(mean_w, level_w, out=np.ones(len(level_w)), where=level_w > 0)
        share = np.maximum(share, self.beacons.min_on_s / slot_s)
        duty = np.ceil(share * DUTY_STEPS - _SLACK) / DUTY_STEPS
        rests = 1 - duty + _SLACK >= self.beacons.min_off_s / slot_s
        duty = np.minimum(np.where(rests, duty, 1.0), self.max_duty)
        return Waveform(level_w, np.where(level_w > 0, duty, 1.0))

    def phases(self, waveform: Waveform) -> list[tuple[float, Floats]]:
        """As `Waveform.phases`, with the ports of each reader one after another."""
        start = np.zeros(len(self.beacons))
        for rows in self.turns:
            share = waveform.duty[rows] * (waveform.level_w[rows] > 0)
            start[rows[1:]] = np.cumsum(share)[:-1]
        return waveform.phases(start)

    def _on_grid_w(self, power_w: Floats, upward: bool) -> Floats:
        """Round to `min + k step_w`, or to `max 10^(-k step_db / 10)`, for a whole k."""

        def whole(steps: Floats) -> Floats:
            return np.ceil(steps - _SLACK) if upward else np.floor(steps + _SLACK)

        beacons = self.beacons
        linear = beacons.step_w > 0
        steps = whole((power_w - beacons.min_power_w) / np.where(linear, beacons.step_w, 1.0))
        level_w = np.where(linear, beacons.min_power_w + steps * beacons.step_w, power_w)
        rows = np.flatnonzero((beacons.step_db > 0) & (power_w > 0) & (beacons.max_power_w > 0))
        max_w = beacons.max_power_w[rows]
        step_db = beacons.step_db[rows]
        steps = whole(10 * np.log10(power_w[rows] / max_w) / step_db)
        level_w[rows] = max_w * 10 ** (steps * step_db / 10)
        return level_w

    @cached_property
    def _tables(self) -> list[tuple[Ints, Floats]]:
        """For beacons whose levels are listed: their rows, and their levels, rising from 0."""
        beacons = self.beacons
        plug = np.isin(beacons.driver, PLUG_DRIVERS)
        rows_with: dict[tuple[str, float, float], list[int]] = defaultdict(list)
        for row in np.flatnonzero(plug | (beacons.levels_w != "")).tolist():
            max_w = float(beacons.max_power_w[row])
            text = repr(max_w) if plug[row] else str(beacons.levels_w[row])
            rows_with[text, float(beacons.min_power_w[row]), max_w].append(row)
        tables = []
        for (text, min_w, max_w), rows in rows_with.items():
            usable_w = [level_w for level_w in _parse_levels_w(text) if min_w <= level_w <= max_w]
            tables.append((np.array(rows), np.unique([0.0, *usable_w])))
        return tables
