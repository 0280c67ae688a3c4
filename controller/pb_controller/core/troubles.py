"""Find what is wrong with each device and beacon. explain.py puts it into words.

Most troubles end at a milder level than they start at, so that they do not flicker.
"""

from enum import IntFlag

import numpy as np

from pb_controller.core.outlook import expected_draw_w, is_silent, other_income_w
from pb_controller.core.state import (
    FEWEST_LEARNED_LINKS,
    INCOME,
    LEARNING_READINGS,
    LINK_FACTORS,
    State,
    is_learning,
)
from pb_controller.core.validate import gauge_end, measurement_gap_slots, report_gap_slots
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.battery import draw_w
from pb_controller.model.site import Site

_FIRST_REPORT_GAPS = 3  # a device is not called silent until it has had time for these
_STALE_GAPS = 10.0
_STALE_GAUGE_STEPS = 5.0  # what a device would have drawn meanwhile, in errors of its gauge
_SURE_SD = 2.5
_LASTING = 0.15  # of the stated draw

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
    had_time = state.slot > _FIRST_REPORT_GAPS * report_gap_slots(site, state.record)
    silent = is_silent(site, state) & had_time
    blocked, weak = _faded_links(site, state)
    draws_more, other_source = _unstated_flows(site, state)
    of_devices = {
        Trouble.SHORT: shortfall_j > 0,
        Trouble.DISTRUSTED: ~trusted,
        Trouble.SILENT: silent,
        Trouble.POSITION_REFUSED: misplaced,
        Trouble.LINK_BLOCKED: blocked & trusted & ~silent,
        Trouble.STALE: _is_stale(site, state) & trusted & ~silent,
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
    share = belief.mean[:, LINK_FACTORS] / belief.settled_factor[:, :-1]
    return np.maximum(share, 0.0)[:, :FEWEST_LEARNED_LINKS]


def _bits(flags: dict[Trouble, Flags]) -> Ints:
    bits: Ints = np.sum([trouble.value * flag for trouble, flag in flags.items()], axis=0)
    return bits


def _had(bits: Ints, trouble: Trouble) -> Flags:
    return bits & trouble.value > 0


def _is_stale(site: Site, state: State) -> Flags:
    """Devices that have repeated one value for longer than their gauge and habits explain."""
    devices = site.devices
    record = state.record
    overdue = record.claim_age_slots > _STALE_GAPS * measurement_gap_slots(site, record)
    step_slots = devices.gauge_j / (site.settings.control.slot_s * devices.mean_draw_w + 1e-30)
    # The ration's surplus is a fifth of the draw, so it takes five times as long to show.
    should_show = record.claim_age_slots > 5 * _STALE_GAUGE_STEPS * step_slots
    return (record.repeats > 0) & overdue & should_show & (gauge_end(devices, record.claim_j) <= 0)


def _unstated_flows(site: Site, state: State) -> tuple[Flags, Flags]:
    """Devices that surely draw more than was stated, and those that surely have another source."""
    before = state.service.trouble
    stated_w = site.devices.mean_draw_w
    error_w = _SURE_SD * np.sqrt(np.maximum(state.belief.covariance[:, INCOME, INCOME], 0.0))

    # A few odd readings are not enough: the slow average must have moved the same way.
    belief = state.belief
    settled_w = draw_w(belief.settled_activity, site.devices.sleep_w, site.devices.active_w)
    lasting = np.abs(settled_w - belief.settled_income_w - stated_w) > _LASTING * stated_w

    def exceeds(value_w: Floats, base_w: Floats, shares: tuple[float, float], had: Flags) -> Flags:
        starts = (value_w > shares[0] * stated_w) & (value_w - error_w > base_w) & lasting
        return np.where(had, value_w > shares[1] * stated_w, starts)

    drew_more = _had(before, Trouble.DRAWS_MORE)
    had_source = _had(before, Trouble.OTHER_SOURCE)
    return (
        exceeds(expected_draw_w(site, state), stated_w, _EXTRA_DRAW, drew_more),
        exceeds(other_income_w(state), 0 * stated_w, _OTHER_INCOME, had_source),
    )


def _faded_links(site: Site, state: State) -> tuple[Flags, Flags]:
    """Devices with a link that surely carries far less than before; beacons with mostly such."""
    belief = state.belief
    share = link_shares(state)
    links = share.shape[1]
    variance = np.einsum("dii->di", belief.covariance)[:, LINK_FACTORS][:, :links]
    variance = np.maximum(variance, 0.0) / belief.settled_factor[:, :links] ** 2
    # Where another source comes and goes, the beacons cannot be told from it.
    source_w = np.maximum(belief.source_w, other_income_w(state))
    variance[source_w > _OTHER_INCOME[1] * site.devices.mean_draw_w] = np.inf
    # Nothing is expected of a link until it has been learned, if it is being learned at all.
    started = (belief.lessons > 0) | (state.slot < LEARNING_READINGS)
    variance[is_learning(site, belief) & started] = np.inf
    at_most = share + 2 * np.sqrt(variance)

    def per_beacon(values: Floats | Flags) -> Floats:
        beacon = belief.link_beacon[:, :links].ravel()
        return np.bincount(beacon, values.ravel(), len(site.beacons)).astype(float)

    weight = 1 / (variance + 0.1**2)  # no one link counts as known to better than a tenth
    mean_share = per_beacon(weight * share) / (per_beacon(weight) + 1e-30)
    witnessed = per_beacon(at_most < _WEAK_SHARE[1]) >= _WEAK_WITNESSES
    weak = np.where(
        _had(state.fleet.trouble, Trouble.WEAK),
        mean_share < _WEAK_SHARE[1],
        (mean_share < _WEAK_SHARE[0]) & witnessed,
    )
    was_blocked = _had(state.service.trouble, Trouble.LINK_BLOCKED)[:, None]
    faded = np.where(was_blocked, share < _BLOCKED_SHARE[1], at_most < _BLOCKED_SHARE[0])
    faded &= (gauge_end(site.devices, state.record.claim_j) <= 0)[:, None]  # it lacks nothing
    faded &= ~weak[belief.link_beacon[:, :links]]  # one cause, one message
    return np.asarray(faded.any(axis=1)), weak
