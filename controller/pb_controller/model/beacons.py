"""A site's beacons as arrays: one row per beacon, one array per key of `[beacon]`.

A number that is not stated is NaN, and a text that is not stated is empty.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints, Texts
from pb_controller.model.nodes import Nodes
from pb_controller.model.settings.beacon import MAX_POWER_W
from pb_proto.errors import InputError


@dataclass(frozen=True, eq=False)
class Beacons(Nodes):
    max_power_w: Floats
    eirp_w: Floats  # only as stated; `Site.eirp_w` has every beacon's
    min_power_w: Floats
    step_w: Floats
    step_db: Floats
    levels_w: Texts
    max_duty: Floats
    min_on_s: Floats
    min_off_s: Floats
    failsafe_w: Floats
    mobile: Flags
    speed_m_s: Floats
    gain_dbi: Floats  # only as stated; `Site.antennas.gain` has every beacon's
    azimuth_deg: Floats
    tilt_deg: Floats
    beamwidth_deg: Floats
    pattern: Texts
    idle_w: Floats
    efficiency: Floats
    driver: Texts
    address: Texts
    output_port: Ints
    amplifier_db: Floats
    software_lease: Flags

    def supply_w(self, level_w: Floats, duty: Floats | float = 1.0) -> Floats:
        """Each beacon's mean supply draw: `duty (idle + level / efficiency)`, and 0 while off."""
        return np.where(level_w > 0, duty * (self.idle_w + level_w / self.efficiency), 0.0)

    def rated(self, antenna_gain: Floats) -> "Beacons":
        """With `max_power_w = eirp_w / gain` wherever an EIRP is stated.

        An on/off beacon, whose lowest power equals its highest, stays one.
        """
        if np.isnan(self.eirp_w).all():
            return self
        for _, cause in self.eirp_faults(antenna_gain):
            raise InputError(cause)
        min_power_w, max_power_w = self._range_w(antenna_gain)
        return replace(self, max_power_w=max_power_w, min_power_w=min_power_w)

    def eirp_faults(self, antenna_gain: Floats) -> Iterator[tuple[int, str]]:
        """The rows whose `eirp_w` contradicts their other powers, each with the cause."""
        min_power_w, max_power_w = self._range_w(antenna_gain)
        for wrong, cause in (
            (min_power_w > max_power_w, "below its min_power_w"),
            (self.failsafe_w > max_power_w, "below its failsafe_w"),
            (max_power_w > MAX_POWER_W, f"above the limit of {MAX_POWER_W:,.0f} W"),
        ):
            for row in np.flatnonzero(wrong & ~np.isnan(self.eirp_w)).tolist():
                stated = f"beacon {self.ids[row]}: eirp_w = {self.eirp_w[row]:g}"
                yield (
                    row,
                    f"{stated} is {max_power_w[row]:.4g} W into its antenna, which is {cause}",
                )

    def _range_w(self, antenna_gain: Floats) -> tuple[Floats, Floats]:
        by_eirp = ~np.isnan(self.eirp_w)
        max_power_w = np.where(by_eirp, self.eirp_w / antenna_gain, self.max_power_w)
        on_off = (self.min_power_w > 0) & (self.min_power_w == self.max_power_w)
        # Users round: 3 W EIRP into 8 dBi is 0.4755 W, and 0.48 W means the same.
        on_off |= np.isclose(self.min_power_w, max_power_w, rtol=0.02, atol=0) & by_eirp
        return np.where(on_off, max_power_w, self.min_power_w), max_power_w
