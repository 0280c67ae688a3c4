"""What one zone knows of the others: every beacon of the whole site, from a table that all share.

Each zone may fill only its own share of the exposure limit at any place. The shares come from this
table alone and add up to at most 1, so the limit holds whatever a neighbour does or fails to say.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Texts
from pb_controller.model.beacons import Beacons
from pb_controller.model.field import Field
from pb_controller.model.settings.beacon import BeaconSettings

# Beacons farther than this from a zone's own are a faint background, which it learns as gain.
BORDER_M = 60.0
# The keys of `[beacon]` that the shared table may have as columns.
ANTENNA_KEYS = ("gain_dbi", "azimuth_deg", "tilt_deg", "beamwidth_deg", "pattern")
_LEAST_SHARE = 1e-15  # densities are divided by it


@dataclass(frozen=True, eq=False)
class ZoneMap:
    ids: Texts
    zone: Texts  # the site name of the controller that runs each beacon
    position_m: Floats
    weight_w: Floats  # exposure is shared out as if the beacons ran at these powers
    # As in `Beacons`. Where the table has no such column, `[beacon]` holds for all.
    gain_dbi: Floats | None = None
    azimuth_deg: Floats | None = None
    tilt_deg: Floats | None = None
    beamwidth_deg: Floats | None = None
    pattern: Texts | None = None

    @staticmethod
    def of(beacons: Beacons, zone: Texts, weight_w: Floats) -> "ZoneMap":
        antennas = {key: getattr(beacons, key) for key in ANTENNA_KEYS}
        return ZoneMap(np.array(beacons.ids), zone, beacons.position_m, weight_w, **antennas)

    @property
    def antenna_columns(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ANTENNA_KEYS if getattr(self, key) is not None}

    def beacons(self, shared: BeaconSettings) -> Beacons:
        """Every zone's beacons. Only their ids, places and antennas are known."""
        return Beacons.build(self.ids.tolist(), self.position_m, shared, **self.antenna_columns)

    def exposure_share(self, name: str, density: Field) -> Floats:
        """Zone `name`'s share of the limit in each cell, given the density from every beacon."""
        own_w_m2 = density.at_least(self.weight_w * (self.zone == name))
        return np.maximum(own_w_m2 / density.at_most(self.weight_w), _LEAST_SHARE)

    def border(self, name: str) -> tuple[Flags, Flags]:
        """The zone's beacons that are near another zone's, and the others' that are near its."""
        own = self.zone == name
        return self._near(own, ~own), self._near(~own, own)

    def _near(self, these: Flags, those: Flags) -> Flags:
        from scipy.spatial import KDTree  # a plain site's daemon is spared its memory

        tree = KDTree(self.position_m[those])
        distance_m = tree.query(self.position_m[these], distance_upper_bound=BORDER_M)[0]
        near = these.copy()
        near[these] = np.isfinite(distance_m)
        return near
