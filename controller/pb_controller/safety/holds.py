"""What an operator has asked for: the emergency stop, and beacons held at a power."""

from dataclasses import dataclass, field

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons


@dataclass(frozen=True)
class Override:
    """It holds in the slots that begin after `made_at`, up to `ends_at`. Times are monotonic."""

    power_w: float
    made_at: float
    ends_at: float


@dataclass
class Holds:
    stopped: bool = False
    overrides: dict[str, Override] = field(default_factory=dict)  # by beacon id

    def fixed_w(self, beacons: Beacons, slot_began_at: float) -> Floats:
        """Each beacon's override in that slot, or NaN."""
        fixed_w = np.full(len(beacons), np.nan)
        for name, override in self.overrides.items():
            if name in beacons.row_of and override.made_at < slot_began_at <= override.ends_at:
                fixed_w[beacons.row_of[name]] = override.power_w
        return fixed_w

    def expire(self, beacons: Beacons, slot_began_at: float) -> list[str]:
        """Drop the overrides whose time is up or whose beacon is gone; return their ids."""
        ended = [
            name
            for name, override in self.overrides.items()
            if slot_began_at > override.ends_at or name not in beacons.row_of
        ]
        for name in ended:
            del self.overrides[name]
        return ended
