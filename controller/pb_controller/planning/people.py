"""Where people are, as planning sees it, and how far beacons must stay from them.

An area with an occupancy sensor counts as vacant, as it does in `Site.exposure`.
"""

from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.occupied import Occupied, occupied_places
from pb_controller.model.site import Site

# Beacons add to each other's power density, so each stays this much farther than it must alone.
_ROOM_FOR_OTHERS = 1.15
# A limit of 0 counts as this share of the site's, which keeps clearances finite.
_LEAST_LIMIT_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class People:
    """Occupied boxes, each with its own exposure limit."""

    centre_m: Floats  # (boxes, 3)
    half_extent_m: Floats  # (boxes, 3)
    limit_w_m2: Floats

    @staticmethod
    def cells(site: Site) -> "People":
        """The small cells in which exposure is judged."""
        return People._of(site, site.occupied, with_sensors=False)

    @staticmethod
    def places(site: Site, with_sensors: bool) -> "People":
        """A box for each point and area."""
        return People._of(site, occupied_places(site.settings.exposure), with_sensors)

    @staticmethod
    def _of(site: Site, boxes: Occupied, with_sensors: bool) -> "People":
        counted = with_sensors | ~np.append(site.sensed, False)[boxes.area]
        share = np.maximum(site.limit_share[boxes.area[counted]], _LEAST_LIMIT_SHARE)
        limit_w_m2 = share * site.settings.exposure_limit_w_m2
        return People(boxes.centre_m[counted], boxes.half_extent_m[counted], limit_w_m2)

    def __len__(self) -> int:
        return len(self.centre_m)

    def clearance_m(self, site: Site, eirp_w: float) -> Floats:
        """How far from each box a beacon must be in order to radiate this."""
        alone_m = site.density.keep_out_m(eirp_w / self.limit_w_m2, 1.0)
        return _ROOM_FOR_OTHERS * alone_m
