"""A field for any channel: each target's strongest links, found pair by pair.

Beams and walls leave no regular far field to sum. On a large site the weak links are therefore
left out, so a target gets at least what such a field says. It bounds nothing from above, and is
never used for exposure.
"""

from collections.abc import Callable

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.field import Field, keeps_every_link

# A target's strongest links are sought among this many of its nearest sources.
CANDIDATE_LINKS = 192
# A field keeps the first of these numbers of links that gives the mean target this share of what
# all its candidates would. Walls let 24 do; an open hall needs more.
_LINK_COUNTS = (24, 32, 48, 64, 96, 128)
_KEPT_SHARE = 0.99
_TARGETS_AT_ONCE = 2000  # keeps the temporary arrays near 50 MB


def strongest_links(
    targets_m: Floats, sources_m: Floats, gain_of: Callable[[Ints, Ints], Floats]
) -> Field:
    """`gain_of(targets, sources)` gives the gains of pairs, from two arrays that broadcast."""
    source_count = len(sources_m)
    if keeps_every_link(len(targets_m), source_count):
        sources = np.tile(np.arange(source_count), (len(targets_m), 1))
        gain = gain_of(np.arange(len(targets_m))[:, None], sources)
        return Field(sources, gain, source_count).strongest_first()
    from scipy.spatial import KDTree  # a small site's daemon is spared its memory

    tree = KDTree(sources_m)
    counts = np.minimum(_LINK_COUNTS, source_count)
    source = np.empty((len(targets_m), counts[-1]), dtype=np.int32)
    gain = np.empty(source.shape)
    kept_share = np.zeros(len(counts))
    # A tree's order keeps neighbours together, so each batch involves few sources and walls.
    in_order = KDTree(targets_m).indices
    for rows in np.array_split(in_order, 1 + len(in_order) // _TARGETS_AT_ONCE):
        candidates = tree.query(targets_m[rows], min(CANDIDATE_LINKS, source_count))[1]
        batch = Field(candidates, gain_of(rows[:, None], candidates), source_count)
        batch = batch.strongest_first()
        source[rows] = batch.near_source[:, : counts[-1]]
        gain[rows] = batch.near_gain[:, : counts[-1]]
        summed = batch.near_gain.cumsum(axis=1) + np.finfo(float).tiny
        kept_share += (summed[:, counts - 1] / summed[:, -1:]).sum(axis=0) / len(targets_m)
    kept = counts[kept_share >= _KEPT_SHARE].min(initial=counts[-1])
    return Field(source[:, :kept].astype(np.int64), gain[:, :kept].copy(), source_count)
