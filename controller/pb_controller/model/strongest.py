"""A field for any channel: each target's strongest links, found pair by pair.

Beams and walls leave no regular far field to sum. On a large site the weak links are therefore
left out, so a target gets at least what such a field says. It bounds nothing from above, and is
never used for exposure.
"""

from collections.abc import Callable

import numpy as np

from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.field import Field, keeps_every_link

# A target's strongest links are sought among its few nearest sources. If the outer half of those
# still gives more than _OPEN_SHARE of their sum, they are sought among many.
_FEW_CANDIDATES = 48
_MOST_CANDIDATES = 192
_OPEN_SHARE = 0.03
# A field keeps the first of these numbers of links that costs the mean target a negligible share.
# Between walls 24 will do; an open hall needs more.
_LINK_COUNTS = (24, 32, 48, 64, 96, 128)
_NEGLIGIBLE_SHARE = 0.01
_TARGETS_AT_ONCE = 5000  # keeps the temporary arrays near 100 MB

GainOf = Callable[[Ints, Ints], Floats]


def strongest_links(targets_m: Floats, sources_m: Floats, gain_of: GainOf) -> Field:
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
    lost_share = np.zeros(len(counts))
    # A tree's order keeps neighbours together, so each batch involves few sources and walls.
    in_order = KDTree(targets_m).indices
    for rows in np.array_split(in_order, 1 + len(in_order) // _TARGETS_AT_ONCE):
        nearest = tree.query(targets_m[rows], min(_MOST_CANDIDATES, source_count))[1]
        batch = Field(nearest, _candidate_gains(rows, nearest, gain_of), source_count)
        batch = batch.strongest_first()
        source[rows] = batch.near_source[:, : counts[-1]]
        gain[rows] = batch.near_gain[:, : counts[-1]]
        summed = batch.near_gain.cumsum(axis=1) + np.finfo(float).tiny
        lost_share += (1 - summed[:, counts - 1] / summed[:, -1:]).sum(axis=0) / len(targets_m)
    kept = counts[lost_share <= _NEGLIGIBLE_SHARE].min(initial=counts[-1])
    return Field(source[:, :kept].astype(np.int64), gain[:, :kept].copy(), source_count)


def _candidate_gains(rows: Ints, nearest: Ints, gain_of: GainOf) -> Floats:
    """The gains from each target's nearest sources, and 0 for those that are not worth finding."""
    gain = np.zeros(nearest.shape)
    gain[:, :_FEW_CANDIDATES] = gain_of(rows[:, None], nearest[:, :_FEW_CANDIDATES])
    outer_half = gain[:, _FEW_CANDIDATES // 2 :].sum(axis=1)
    in_the_open = outer_half > _OPEN_SHARE * gain.sum(axis=1)
    farther = nearest[in_the_open, _FEW_CANDIDATES:]
    gain[in_the_open, _FEW_CANDIDATES:] = gain_of(rows[in_the_open, None], farther)
    return gain
