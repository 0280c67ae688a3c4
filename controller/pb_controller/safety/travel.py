"""Where mobile beacons may be, on a site with occupied places.

Exposure is judged as if each beacon could be up to two hops from its position in the site, along
every axis. This keeps that true. It holds a box around everywhere that a beacon may be or may be
heading, and gives no target that would make the box wider than two hops.
"""

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import MOBILE_HOP_M, Site

_WIDEST_BOX_M = 2 * MOBILE_HOP_M
_ROUNDING_M = 1e-9


class Travel:
    def __init__(self, site: Site) -> None:
        """At first a beacon may be anywhere, since another controller may have sent it off."""
        self._low_m = np.full(site.beacons.position_m.shape, -np.inf)
        self._high_m = np.full(site.beacons.position_m.shape, np.inf)
        self._target_m = site.beacons.position_m
        self._target_slot: int | None = None

    def lost(self, site: Site) -> Flags:
        """Beacons that may be outside the region in which their exposure is judged."""
        travels: Flags = site.beacons.mobile & (site.beacons.failsafe_w == 0)
        travels &= site.settings.exposure.has_places
        if not travels.any():
            return travels
        position_m = site.beacons.position_m
        reach_m = np.maximum(self._high_m - position_m, position_m - self._low_m).max(axis=1)
        lost: Flags = travels & (reach_m > _WIDEST_BOX_M + _ROUNDING_M)
        return lost

    def heard(self, row: int, slot: int, position_m: Floats) -> None:
        """The beacon has taken our setpoint of `slot`, at this position."""
        if slot == self._target_slot:
            self._low_m[row] = np.minimum(position_m, self._target_m[row])
            self._high_m[row] = np.maximum(position_m, self._target_m[row])

    def targets_m(self, slot: int) -> Floats | None:
        """Every setpoint of a slot carries the same targets, whichever of them is answered."""
        return self._target_m if slot == self._target_slot else None

    def steer(self, site: Site, slot: int, wanted_m: Floats, may_move: bool) -> None:
        """Choose the targets of `slot`. Without `may_move`, beacons keep their last ones."""
        position_m = site.beacons.position_m
        target_m = np.where(np.isfinite(wanted_m), wanted_m, position_m)
        if site.settings.exposure.has_places:
            target_m = np.minimum(target_m, self._low_m + _WIDEST_BOX_M)
            target_m = np.maximum(target_m, self._high_m - _WIDEST_BOX_M)
            # The box may have moved on since the position was reported, which is where we judge.
            target_m = target_m.clip(position_m - _WIDEST_BOX_M, position_m + _WIDEST_BOX_M)
            # A beacon with a failsafe power radiates without our say, so it must not travel.
            stays = self.lost(site) | (site.beacons.failsafe_w > 0)
            target_m = np.where(
                stays[:, None], position_m, target_m if may_move else self._target_m
            )
        self._low_m = np.minimum(self._low_m, target_m)
        self._high_m = np.maximum(self._high_m, target_m)
        self._target_m = target_m
        self._target_slot = slot
