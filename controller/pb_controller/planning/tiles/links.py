"""Links from each target to its few nearest beacons, and one figure for all the others.

Arrays are (links, targets), so that every operation runs along a long axis.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array
from scipy.spatial import KDTree

from pb_controller.model.arrays import Floats, Ints
from pb_controller.planning.gradient.objective import TINY

# A descent follows this many links of each target. More gave no better plans.
_FOLLOWED_LINKS = 5
# This many are summed when it starts. What lies beyond them hardly depends on single beacons.
SUMMED_LINKS = 14


@dataclass(frozen=True, eq=False)
class Targets:
    """Devices, or occupied cells. What they receive is in W times the gain relative to 1 m."""

    centre_m: Floats  # (3, targets)
    half_extent_m: Floats | None  # (3, targets), for boxes
    exponent: float
    min_distance_m: float

    def gains(self, beacons_m: Floats, beacon: Ints) -> tuple[Floats, Floats, Floats]:
        """For these links: the gains, the offsets from the targets, and the squared distances."""
        offset_m = np.ascontiguousarray(beacons_m.T).take(beacon, axis=1, mode="clip")
        offset_m -= self.centre_m[:, None]
        if self.half_extent_m is not None:
            offset_m -= offset_m.clip(-self.half_extent_m[:, None], self.half_extent_m[:, None])
        distance_m2 = np.einsum("alt,alt->lt", offset_m, offset_m)
        np.maximum(distance_m2, self.min_distance_m**2, out=distance_m2)
        gain = np.log2(distance_m2)
        gain *= -self.exponent / 2
        return np.exp2(gain, out=gain), offset_m, distance_m2

    def nearest(self, beacons_m: Floats, power_w: Floats) -> tuple[Ints, Floats]:
        """Each target's nearest beacons, and what they deliver with each set of powers."""
        ranks = np.arange(min(SUMMED_LINKS, len(beacons_m))) + 1
        tree = KDTree(beacons_m, balanced_tree=False)
        beacon = np.ascontiguousarray(tree.query(self.centre_m.T, ranks)[1].T)
        return beacon, self.gains(beacons_m, beacon)[0] * power_w.take(beacon, axis=1)

    def distant_per_w(self, beacons_m: Floats, power_w: Floats, received: Floats) -> Floats:
        """The part of `received` from beyond the nearest beacons, per W of mean power."""
        near = self.nearest(beacons_m, power_w)[1].sum(axis=1)
        distant: Floats = np.maximum(received - near, 0.0)
        return distant / _mean_w(power_w)


class Links:
    """The links that one descent follows. The rest rises and falls with the mean power."""

    def __init__(
        self, targets: Targets, beacons_m: Floats, power_w: Floats, distant_per_w: Floats
    ) -> None:
        beacon, delivered = targets.nearest(beacons_m, power_w)
        self.targets = targets
        self.beacon = beacon[:_FOLLOWED_LINKS]
        unfollowed = delivered[:, _FOLLOWED_LINKS:].sum(axis=1)
        self._rest_per_w = (distant_per_w + unfollowed / _mean_w(power_w)).astype(power_w.dtype)
        links = self.beacon.size
        rows = self.beacon.ravel().astype(np.int32)
        starts = np.arange(links + 1, dtype=np.int32)
        ones = np.ones(links, power_w.dtype)
        self._by_beacon = csc_array((ones, rows, starts), (len(beacons_m), links))

    def sum_by_beacon(self, values: Floats) -> Floats:
        """Each beacon's sum of a value for every link."""
        sums: Floats = self._by_beacon @ values.ravel()
        return sums

    def at(self, beacons_m: Floats, power_w: Floats) -> "Delivery":
        gain, offset_m, distance_m2 = self.targets.gains(beacons_m, self.beacon)
        delivered = power_w.take(self.beacon, axis=1, mode="clip")
        delivered *= gain
        received = delivered.sum(axis=1) + self._rest_per_w * _mean_w(power_w) + TINY
        return Delivery(self, power_w, offset_m, distance_m2, delivered, received)

    def rest_slope(self, weight: Floats) -> Floats:
        """The derivative of the weighted rest by the mean of each set of powers."""
        slope: Floats = (weight * self._rest_per_w).sum(axis=1, keepdims=True)
        return slope


@dataclass(frozen=True, eq=False)
class Delivery:
    """What the links deliver at some positions and powers."""

    links: Links
    power_w: Floats  # (sets of powers, beacons)
    offset_m: Floats  # (3, links, targets)
    distance_m2: Floats  # (links, targets)
    delivered: Floats  # (sets of powers, links, targets)
    received: Floats  # (sets of powers, targets), from all beacons

    def gradient(self, weight: Floats) -> tuple[Floats, Floats]:
        """Of the sum of `weight * received`: by position (beacons, 3), and by power."""
        links = self.links
        weighted = self.delivered * weight[:, None]
        by_power = np.array([links.sum_by_beacon(each) for each in weighted]) / self.power_w
        by_power += links.rest_slope(weight) / by_power.shape[1]
        # The gradient of d^-n by the beacon's position is -n d^-n offset / d^2.
        force = weighted.sum(axis=0)
        force /= self.distance_m2
        by_position = np.stack([links.sum_by_beacon(force * each) for each in self.offset_m], 1)
        return -links.targets.exponent * by_position, by_power


def _mean_w(power_w: Floats) -> Floats:
    mean_w: Floats = power_w.mean(axis=1, keepdims=True)
    return mean_w
