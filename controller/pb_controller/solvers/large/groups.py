"""A rough picture of a far field: its gains between groups of nearby points.

It depends only on where the points are, so it is worked out once for a far field and then kept.
"""

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from pb_controller.model.arrays import Floats, Ints

if TYPE_CHECKING:
    from pb_controller.model.far.field import FarField

# Single precision halves the memory traffic, and is plenty for a change.
Singles = NDArray[np.float32]

# A sketch keeps this many links of every row exact. They carry most of a row's gain, and three
# times as many save no rounds.
PLAIN_LINKS = 8
# And this many for the few rows whose multipliers are large enough to move distant beacons.
_WIDE_LINKS = 100
_MOST_WIDE_ROWS_KEPT = 20_000  # 25 MB
# Smaller groups would cost more per step than the exact links do.
_SMALLEST_GROUP = 10
_FULL_GROUPS = 250  # there are about half as many again that are not full
_SMALLEST_GAIN = 1e-20  # subnormal numbers are slow

_known: "WeakKeyDictionary[FarField, Groups]" = WeakKeyDictionary()


class Groups:
    """All links of a far field but each target's plain ones."""

    @staticmethod
    def of(far: "FarField") -> "Groups":
        if far not in _known:
            _known[far] = Groups(far)
        return _known[far]

    def __init__(self, far: "FarField") -> None:
        self._geometry = geometry = far.geometry
        self._law = law = far.law
        self._near_source = far.near.source
        self._wide: dict[int, tuple[Ints, Floats]] = {}
        _, self.target_group, target_centre_m = _split(geometry.targets_m)
        self._source_tree, self.source_group, source_centre_m = _split(geometry.sources_m)
        targets = np.bincount(self.target_group)
        sources = np.bincount(self.source_group)
        ones = np.ones(len(self.source_group), np.float32)
        self.members = csr_array((ones, (self.source_group, np.arange(len(ones)))))
        """(source groups, sources): sums the powers of each group."""

        # No link that is left to the groups is shorter than a target's last plain one.
        plain_source = far.near.source[:, :PLAIN_LINKS]
        last_link_m = geometry.distance_m(np.arange(len(plain_source)), plain_source[:, -1])
        radius_m: Floats = np.bincount(self.target_group, last_link_m) / targets
        distance_m = np.maximum(cdist(target_centre_m, source_centre_m), radius_m[:, None])
        pair_group = self.target_group[:, None] * len(sources) + self.source_group[plain_source]
        plain_pairs = np.bincount(pair_group.ravel(), minlength=distance_m.size)
        share_left = 1 - plain_pairs.reshape(distance_m.shape) / np.outer(targets, sources)
        self.level = law(radius_m)
        """Per group of targets: the gain at that radius."""
        gain = law(distance_m) * share_left / self.level[:, None]
        gain[gain < _SMALLEST_GAIN] = 0.0
        self.gain: Singles = gain.astype(np.float32)
        """(target groups, source groups), relative to `level`."""

    def beyond_near(self, targets: Ints) -> tuple[Ints, Floats]:
        """The sources and gains of the next links after these targets' near ones."""
        if len(self._wide) > _MOST_WIDE_ROWS_KEPT:
            self._wide = {}
        wide = self._wide
        if new := [target for target in targets.tolist() if target not in wide]:
            wide.update(zip(new, zip(*self._look_up(np.array(new)), strict=True), strict=True))
        sources, gains = zip(*(wide[target] for target in targets.tolist()), strict=True)
        return np.array(sources), np.array(gains)

    def _look_up(self, targets: Ints) -> tuple[Ints, Floats]:
        tree = self._source_tree
        near_source = self._near_source[targets]
        count = min(_WIDE_LINKS, tree.n)
        source = tree.query(self._geometry.targets_m[targets], count)[1]
        # Among equal distances the near links need not come first, so they are looked for.
        is_near = (source[:, :, None] == near_source[:, None, :]).any(axis=2)
        beyond = ~is_near & ((~is_near).cumsum(axis=1) <= count - near_source.shape[1])
        source = source[beyond].reshape(len(targets), -1)
        return source, self._law(self._geometry.distance_m(targets[:, None], source))


def _split(points_m: Floats) -> tuple[cKDTree, Ints, Floats]:
    """A tree whose leaves are the groups, each point's group, and each group's centre."""
    leaf_size = max(_SMALLEST_GROUP, len(points_m) // _FULL_GROUPS)
    tree = cKDTree(points_m, leaf_size, balanced_tree=False)
    sizes = []
    waiting = [tree.tree]
    while waiting:
        node = waiting.pop()
        if node.lesser is None:
            sizes.append(node.children)
        else:
            waiting += [node.greater, node.lesser]
    group = np.empty(len(points_m), np.int64)
    group[tree.indices] = np.repeat(np.arange(len(sizes)), sizes)
    centre_m = np.stack([np.bincount(group, along_m) / sizes for along_m in points_m.T], axis=1)
    return tree, group, centre_m
