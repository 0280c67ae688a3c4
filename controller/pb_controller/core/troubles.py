"""Find what is wrong with each device and beacon. explain.py puts it into words.

Most troubles end at a milder level than they start at, so that they do not flicker.
"""

from enum import IntFlag

import numpy as np

from pb_controller.core.columns import diagonals
from pb_controller.core.gauge import is_full
from pb_controller.core.outlook import expected_draw_w, is_silent
from pb_controller.core.record import may_have_run_down, measurement_gap_slots, report_gap_slots
from pb_controller.core.state import (
    FEWEST_LEARNED_LINKS,
    INCOME,
    LEARNING_READINGS,
    LINK_FACTORS,
    State,
    is_learning,
    model_is_poor,
)
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.battery import draw_w
from pb_controller.model.site import Site

_FIRST_REPORT_GAPS = 3  # a device is not called silent until it has had time for these
_STALE_GAPS = 10.0
# What a device would have drawn meanwhile, in errors of its gauge. The ration's surplus is a fifth
# of the draw, so the battery would have risen by five errors.
_STALE_GAUGE_STEPS = 25.0
_SURE_SD = 2.5
_LASTING = 0.15  # of the stated draw
_FALLEN_SD = 2.0  # by which a link must be below a level, to have surely fallen to it
_LEAST_SHARE_ERROR = 0.1  # so that no one link decides about its beacon

# Each pair: where a trouble starts, and where it ends.
_BLOCKED_SHARE = (0.4, 0.5)  # of a link's settled gain
_WEAK_SHARE = (0.62, 0.8)  # of the settled gains, on average over a beacon's links
_EXTRA_DRAW = (1.4, 1.25)  # times the stated draw
_OTHER_INCOME = (0.4, 0.25)  # of the stated draw
_WEAK_WITNESSES = 2  # devices whose links to it have surely fallen


class Trouble(IntFlag):
    """Stored in the state: add, never renumber."""

    SHORT = 1
    DISTRUSTED = 2
    SILENT = 4
    LINK_BLOCKED = 8
    POSITION_REFUSED = 16
    DOWN = 32
    WEAK = 64
    HOLDS_BACK = 128
    STALE = 256
    DRAWS_MORE = 512
    OTHER_SOURCE = 1024


# These describe a device that is served as it should be. They are news, and no fault.
HARMLESS = Trouble.DRAWS_MORE | Trouble.OTHER_SOURCE


def find_troubles(
    site: Site, state: State, shortfall_j: Floats, misplaced: Flags
) -> tuple[Ints, Ints]:
    """The Trouble bits of every device, and of every beacon."""
    fleet = state.fleet
    trusted = state.trust.distrust == 0
    silent = is_silent(site, state)
    if silent.any():
        silent &= state.slot > _FIRST_REPORT_GAPS * report_gap_slots(site, state.record)
    believed = trusted & ~silent
    blocked, weak = _faded_links(site, state)
    draws_more, other_source = _unstated_flows(site, state)
    of_devices = {
        Trouble.SHORT: shortfall_j > 0,
        Trouble.DISTRUSTED: ~trusted,
        Trouble.SILENT: silent,
        Trouble.POSITION_REFUSED: misplaced,
        Trouble.LINK_BLOCKED: blocked & believed,
        Trouble.STALE: _is_stale(site, state) & believed,
        Trouble.DRAWS_MORE: draws_more & trusted,
        Trouble.OTHER_SOURCE: other_source & trusted,
    }
    of_beacons = {
        Trouble.DOWN: fleet.down,
        Trouble.HOLDS_BACK: fleet.ceiling_w < site.beacons.max_power_w,
        Trouble.WEAK: weak,
    }
    return _bits(of_devices), _bits(of_beacons)


def link_shares(state: State) -> Floats:
    """For each device's strongest links, the gain now over the settled one."""
    belief = state.belief
    factors = belief.mean[:, LINK_FACTORS][:, :FEWEST_LEARNED_LINKS]
    return np.maximum(factors / belief.settled_factor[:, : factors.shape[1]], 0.0)


def _bits(flags: dict[Trouble, Flags]) -> Ints:
    bits = np.zeros(len(next(iter(flags.values()))), dtype=np.int64)
    for trouble, flag in flags.items():
        if np.count_nonzero(flag):
            bits[flag] += int(trouble)
    return bits


def _had(bits: Ints, trouble: Trouble) -> Flags:
    return bits & int(trouble) > 0


def _is_stale(site: Site, state: State) -> Flags:
    """Devices that have repeated one value for longer than their gauge and habits explain."""
    devices = site.devices
    record = state.record
    overdue = record.repeats > 0
    overdue &= record.claim_age_slots > _STALE_GAPS * measurement_gap_slots(site, record)
    if not overdue.any():
        return overdue
    step_slots = devices.gauge_j / (site.settings.control.slot_s * devices.mean_draw_w + 1e-30)
    should_show = record.claim_age_slots > _STALE_GAUGE_STEPS * step_slots
    rightly_full = is_full(devices, record.claim_j) & ~may_have_run_down(devices, record.unfed_j)
    return overdue & should_show & ~rightly_full


def _unstated_flows(site: Site, state: State) -> tuple[Flags, Flags]:
    """Devices that surely draw more than was stated, and those that surely have another source."""
    belief = state.belief
    stated_w = site.devices.mean_draw_w
    drawn_w = expected_draw_w(site, state)
    income_w = belief.mean[:, INCOME]
    draws_more = drawn_w > _EXTRA_DRAW[1] * stated_w
    has_source = income_w > _OTHER_INCOME[1] * stated_w
    if not (draws_more | has_source).any():
        return draws_more, has_source

    # A few odd readings are not enough: the slow average must have moved too.
    settled_w = draw_w(belief.settled_activity, site.devices.sleep_w, site.devices.active_w)
    lasting = np.abs(settled_w - belief.settled_income_w - stated_w) > _LASTING * stated_w
    error_w = _SURE_SD * np.sqrt(np.maximum(belief.covariance[:, INCOME, INCOME], 0.0))
    draw_starts = lasting & (drawn_w > np.maximum(_EXTRA_DRAW[0] * stated_w, stated_w + error_w))
    source_starts = lasting & (income_w > np.maximum(_OTHER_INCOME[0] * stated_w, error_w))
    before = state.service.trouble
    return (
        draws_more & (draw_starts | _had(before, Trouble.DRAWS_MORE)),
        has_source & (source_starts | _had(before, Trouble.OTHER_SOURCE)),
    )


def _share_variance(site: Site, state: State, links: int) -> Floats:
    """The variance of `link_shares`; inf where nothing can be held against a link."""
    belief = state.belief
    variance = np.maximum(diagonals(belief.covariance)[:, LINK_FACTORS][:, :links], 0.0)
    variance /= np.square(belief.settled_factor[:, :links])
    # Where another source comes and goes, the beacons cannot be told from it.
    source_w = np.maximum(belief.source_w, belief.mean[:, INCOME])
    excused = source_w > _OTHER_INCOME[1] * site.devices.mean_draw_w
    if model_is_poor(site):
        # Nothing is expected of a link until it has been learned, if it is being learned at all.
        started = (belief.lessons > 0) | (state.slot < LEARNING_READINGS)
        excused |= is_learning(site, belief) & started
    np.copyto(variance, np.inf, where=excused[:, None])
    return variance


def _faded_links(site: Site, state: State) -> tuple[Flags, Flags]:
    """Devices with a link that surely carries far less than before; beacons with mostly such."""
    share = link_shares(state)
    beacon = state.belief.link_beacon[:, : share.shape[1]]
    variance = _share_variance(site, state, share.shape[1])
    at_most = share + _FALLEN_SD * np.sqrt(variance)

    witnesses = np.bincount(beacon.T[_WEAK_SHARE[1] > at_most.T], minlength=len(site.beacons))
    was_weak = _had(state.fleet.trouble, Trouble.WEAK)
    weak = was_weak | (witnesses >= _WEAK_WITNESSES)
    if weak.any():
        weight = 1 / (variance + _LEAST_SHARE_ERROR**2)
        weighted, weights = (
            np.bincount(beacon.ravel("F"), values.ravel("F"), len(weak))
            for values in (weight * share, weight)
        )
        weak &= weighted / (weights + 1e-30) < np.where(was_weak, _WEAK_SHARE[1], _WEAK_SHARE[0])

    was_blocked = _had(state.service.trouble, Trouble.LINK_BLOCKED)[:, None]
    faded = (at_most < _BLOCKED_SHARE[0]) | (was_blocked & (share < _BLOCKED_SHARE[1]))
    if weak.any():
        faded &= ~weak[beacon]  # one cause, one message
    lacks_nothing = is_full(site.devices, state.record.claim_j)
    return faded.any(axis=1) & ~lacks_nothing, weak
