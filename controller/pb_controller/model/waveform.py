"""What real beacons radiate: a level they can set, switched on for a share of the slot.

Every beacon's on-time starts when its setpoint arrives, so the on-times of a slot overlap fully.
"""

from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats

DUTY_STEPS = 50
_SLACK = 1e-9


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

    def phases(self) -> list[tuple[float, Floats]]:
        """The stretches of constant power: each one's share of the slot, and every power in it."""
        if self.duty.min(initial=1.0) >= 1:
            return [(1.0, self.level_w)]
        ends = np.unique(np.append(self.duty[self.duty > 0], 1.0))
        shares = np.diff(ends, prepend=0.0)
        return [
            (float(share), self.level_w * (self.duty >= end))
            for share, end in zip(shares, ends, strict=True)
        ]


def level_above_w(power_w: Floats, min_w: Floats, step_w: Floats, max_w: Floats) -> Floats:
    """The lowest level that is at least `power_w`. Levels: 0, `min + k step`, and `max`."""
    steps = np.ceil((power_w - min_w) / np.where(step_w > 0, step_w, 1.0) - _SLACK)
    level_w = np.where(step_w > 0, min_w + steps * step_w, power_w)
    return np.where(power_w > _SLACK, np.minimum(np.maximum(level_w, min_w), max_w), 0.0)


def level_below_w(power_w: Floats, min_w: Floats, step_w: Floats, max_w: Floats) -> Floats:
    """The highest level that is at most `power_w`."""
    steps = np.floor((power_w - min_w) / np.where(step_w > 0, step_w, 1.0) + _SLACK)
    level_w = np.where(step_w > 0, np.minimum(min_w + steps * step_w, power_w), power_w)
    return np.where(power_w >= max_w, max_w, np.where(power_w >= min_w, level_w, 0.0))


def with_mean(level_w: Floats, mean_w: Floats) -> Waveform:
    """These levels at the least duty that gives at least `mean_w`, or always on."""
    share = np.divide(mean_w, level_w, out=np.ones(len(level_w)), where=level_w > 0)
    return Waveform(level_w, np.minimum(np.ceil(share * DUTY_STEPS - _SLACK) / DUTY_STEPS, 1.0))
