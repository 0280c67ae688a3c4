"""The channel: how much of a beacon's power reaches any point.

This is the seam between radio physics and everything else. Solvers, the planner, the estimator and
the emulator see only a `Channel` or the `Field` that it makes. To add a model, write a class with
these three methods, put its maker into `CHANNELS`, and name it in `radio.channel`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pb_controller.model.antennas import Antennas
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.field import Field
from pb_controller.model.geometry import Geometry
from pb_controller.model.radio import PowerLaw, from_db
from pb_controller.model.strongest import strongest_links
from pb_controller.model.walls import Walls

# Reflections get round a wall through doors and neighbouring rooms, so even metal takes no more
# than this from them. Without the cap, a fit to a ray-traced office misses the links round its
# metal wall by 18 dB and more; with a much lower one, it promises power that is not there.
MAX_REFLECTED_LOSS_DB = 10.0


@dataclass(frozen=True, eq=False)
class Propagation:
    """What a site says about the space between its antennas."""

    law: PowerLaw  # from an isotropic antenna to the site's standard device antenna
    walls: Walls
    reflection_gain: float  # reflections fill every beam's nulls up to this gain; 0 for none


class Channel(Protocol):
    """Gains are incident W at the site's standard device antenna, per W into the beacon's."""

    def gain(self, points_m: Floats, antennas: Antennas, targets: Ints, sources: Ints) -> Floats:
        """From antennas `sources` to points `targets`, pair by pair; the two arrays broadcast."""

    def field(self, points_m: Floats, antennas: Antennas) -> Field:
        """From all antennas to all points. `strongest_links` makes one out of `gain`."""

    def distance_law(self, antennas: Antennas) -> PowerLaw | None:
        """The gain of every link, if it depends on nothing but distance. Some code is faster so."""


@dataclass(frozen=True, eq=False)
class DistanceChannel:
    """Log-distance path loss, `G law(d)`: each antenna has its peak gain G in all directions."""

    propagation: Propagation

    def gain(self, points_m: Floats, antennas: Antennas, targets: Ints, sources: Ints) -> Floats:
        distance_m = Geometry(points_m, antennas.position_m).distance_m(targets, sources)
        return antennas.gain[sources] * self.propagation.law(distance_m)

    def field(self, points_m: Floats, antennas: Antennas) -> Field:
        if law := self.distance_law(antennas):
            return Field.between(points_m, antennas.position_m, law)
        isotropic = Field.between(points_m, antennas.position_m, self.propagation.law)
        return isotropic.times_sources(antennas.gain).strongest_first()

    def distance_law(self, antennas: Antennas) -> PowerLaw | None:
        gains = np.unique(antennas.gain)
        return self.propagation.law.times(float(gains[0])) if len(gains) == 1 else None


@dataclass(frozen=True, eq=False)
class MultiWallChannel:
    """The stronger of the direct path and the reflections, in dB:

        gain = law(d) + max(G(direction) - sum(L), R - sum(min(L, MAX_REFLECTED_LOSS_DB)))

    G is the antenna's gain, R the reflections', and the sums are over the losses L of the walls
    on the straight path. Without beams and walls this is the distance channel, whose faster sums
    it then uses.
    """

    propagation: Propagation

    def gain(self, points_m: Floats, antennas: Antennas, targets: Ints, sources: Ints) -> Floats:
        offset_m = points_m[targets] - antennas.position_m[sources]
        walls = self.propagation.walls
        paths = points_m, antennas.position_m, targets, sources, antennas.facing
        passed = from_db(-walls.loss_between_db(*paths))
        gain = antennas.gain_towards(offset_m, sources) * passed
        if self.propagation.reflection_gain:
            if (walls.loss_db > MAX_REFLECTED_LOSS_DB).any():
                bypassed = replace(walls, loss_db=walls.loss_db.clip(max=MAX_REFLECTED_LOSS_DB))
                passed = from_db(-bypassed.loss_between_db(*paths))
            reflected = np.minimum(self.propagation.reflection_gain, antennas.gain[sources])
            gain = np.maximum(gain, reflected * passed)
        return gain * self.propagation.law(np.sqrt(np.vecdot(offset_m, offset_m)))

    def field(self, points_m: Floats, antennas: Antennas) -> Field:
        if self._is_plain(antennas):
            return DistanceChannel(self.propagation).field(points_m, antennas)
        return strongest_links(
            points_m,
            antennas.position_m,
            lambda targets, sources: self.gain(points_m, antennas, targets, sources),
        )

    def distance_law(self, antennas: Antennas) -> PowerLaw | None:
        plain = DistanceChannel(self.propagation)
        return plain.distance_law(antennas) if self._is_plain(antennas) else None

    def _is_plain(self, antennas: Antennas) -> bool:
        return not (len(self.propagation.walls) or antennas.directional)


CHANNELS: dict[str, Callable[[Propagation], Channel]] = {
    "multi-wall": MultiWallChannel,
    "distance": DistanceChannel,
}
