"""What one zone knows of the others: every beacon of the whole site, from a table that all share.

Each zone may fill only its own share of the exposure limit at any place. The shares come from this
table alone and add up to at most 1, so the limit holds whatever a neighbour does or fails to say.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.field import Field
from pb_controller.model.occupied import Occupied
from pb_controller.model.radio import PowerLaw

# Beacons farther than this from a zone's own are a faint background, which it learns as gain.
BORDER_M = 60.0


@dataclass(frozen=True, eq=False)
class ZoneMap:
    ids: NDArray[np.str_]
    zone: NDArray[np.str_]  # the site name of the controller that runs each beacon
    position_m: Floats
    weight_w: Floats  # exposure is shared out as if the beacons ran at these powers

    def exposure_share(self, name: str, cells: Occupied, law: PowerLaw) -> Floats:
        density = Field.between(cells.centre_m, self.position_m, law, cells.half_extent_m)
        own_w_m2 = density.at_least(self.weight_w * (self.zone == name))
        return np.maximum(own_w_m2 / density.at_most(self.weight_w), 1e-15)

    def border(self, name: str) -> tuple[Flags, Flags]:
        """The zone's beacons that are near another zone's, and the others' that are near its."""
        own = self.zone == name
        return self._near(own, ~own), self._near(~own, own)

    def _near(self, these: Flags, those: Flags) -> Flags:
        from scipy.spatial import KDTree  # a plain site's daemon is spared its memory

        near, tree = these.copy(), KDTree(self.position_m[those])
        near[these] = np.isfinite(tree.query(self.position_m[these], 1, 0, 2, BORDER_M)[0])
        return near
