"""Upper bounds on the power density that beacons cause where people are.

The formula is that of FCC OET Bulletin 65: `S = R P G / (4 pi d^2)` in W/m2, with R = 2.56 for
ground reflection and 1 without. It does not depend on the site's channel, which may be tuned or
wrong: it takes no credit for a wall or a steep exponent, and little for the back of a beam.
"""

import math
from dataclasses import dataclass

import numpy as np

from pb_controller.model.antennas import Antennas
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.field import Field
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import PowerLaw, from_db

# The floor may add 60% to the field strength, and 1.6 squared is 2.56.
GROUND_REFLECTION = 2.56
# A masonry wall in a beam sends up to about a quarter of its power back, behind the antenna.
MAX_BEAM_CREDIT_DB = 6.0
# A beacon this close to an occupied place is in it, and must be off: see `Site.barred_when`. The
# density that it causes is unbounded. Taking it at this distance keeps every number finite.
CONTACT_M = 1e-3
_CELLS_AT_ONCE = 10_000  # keeps the temporary arrays small


@dataclass(frozen=True)
class Density:
    """Cells are boxes, given by centres and half extents, both (cells, 3)."""

    ground_reflection: bool = False
    reflection_gain: float = 0.0  # as in the channel: no beam is weaker than this anywhere

    def law(self, gain: float = 1.0) -> PowerLaw:
        """W/m2 per W into an antenna with this gain."""
        reflection = GROUND_REFLECTION if self.ground_reflection else 1.0
        return PowerLaw(reflection * gain / (4 * math.pi), 2.0, CONTACT_M)

    def keep_out_m(self, eirp_w: Floats, limit_w_m2: float) -> Floats:
        """How far along a lone beacon's boresight the density falls to the limit."""
        return np.sqrt(self.law().at_1m * eirp_w / limit_w_m2)

    def at_most(
        self,
        centre_m: Floats,
        half_extent_m: Floats,
        antennas: Antennas,
        cells: Ints,
        sources: Ints,
    ) -> Floats:
        """The most W/m2 per W anywhere in each cell, pair by pair; the two arrays broadcast."""
        geometry = Geometry(centre_m, antennas.position_m, half_extent_m)
        peak = antennas.gain[sources] * self.law()(geometry.distance_m(cells, sources))
        return peak * self._share_of_peak(geometry, antennas, cells, sources)

    def field(self, centre_m: Floats, half_extent_m: Floats, antennas: Antennas) -> Field:
        """The same for all pairs. On a large site, distant beams count as aimed at every cell."""
        position_m = antennas.position_m
        gains = np.unique(antennas.gain)
        if len(gains) == 1:
            field = Field.between(centre_m, position_m, self.law(float(gains[0])), half_extent_m)
        else:
            field = Field.between(centre_m, position_m, self.law(), half_extent_m)
            field = field.times_sources(antennas.gain)
        if antennas.directional:
            geometry = Geometry(centre_m, position_m, half_extent_m)
            gain = field.near_gain.copy()
            for start in range(0, len(gain), _CELLS_AT_ONCE):
                cells = np.arange(start, min(start + _CELLS_AT_ONCE, len(gain)))
                sources = field.near_source[cells]
                gain[cells] *= self._share_of_peak(geometry, antennas, cells[:, None], sources)
            field = field.with_gains(gain)
        return field.strongest_first() if antennas.directional or len(gains) > 1 else field

    def _share_of_peak(
        self, geometry: Geometry, antennas: Antennas, cells: Ints, sources: Ints
    ) -> Floats:
        """An upper bound on each antenna's gain towards any point of a cell, over its peak."""
        if not antennas.directional:
            return np.ones(1)
        off_axis_deg = _least_off_axis_deg(geometry, antennas.boresight[sources], cells, sources)
        credit_db = antennas.least_attenuation_db(off_axis_deg, sources)
        share = from_db(-np.minimum(credit_db, MAX_BEAM_CREDIT_DB))
        return np.maximum(share, np.minimum(self.reflection_gain / antennas.gain[sources], 1.0))


def _least_off_axis_deg(
    geometry: Geometry, boresight: Floats, cells: Ints, sources: Ints
) -> Floats:
    """A lower bound on the angle between a boresight and any point of a cell.

    It is the better of two. The cosine is at most the cell's farthest reach along the boresight
    over its least distance. And the cell lies within the sphere through its corners.
    """
    assert geometry.half_extent_m is not None
    half_extent_m = geometry.half_extent_m[cells]
    offset_m = geometry.targets_m[cells] - geometry.sources_m[sources]
    ahead_m = np.vecdot(offset_m, boresight)
    nearest_m = geometry.distance_m(cells, sources)
    reach_m = ahead_m + np.vecdot(half_extent_m, np.abs(boresight))
    by_reach = np.arccos(np.clip(reach_m / np.maximum(nearest_m, CONTACT_M), 0.0, 1.0))

    centre_m = np.maximum(np.linalg.norm(offset_m, axis=-1), CONTACT_M)
    radius_m = np.linalg.norm(half_extent_m, axis=-1)
    spread = np.where(radius_m < centre_m, np.arcsin(np.minimum(radius_m / centre_m, 1.0)), np.pi)
    by_sphere = np.arccos(np.clip(ahead_m / centre_m, -1.0, 1.0)) - spread
    return np.where(nearest_m > CONTACT_M, np.degrees(np.maximum(by_reach, by_sphere)), 0.0)
