"""What the belief says about each device's coming slots: its draw, and how sure its level is."""

import numpy as np

from pb_controller.core.estimation.predict import HARVEST_ERROR, active_span_j, slot_spread
from pb_controller.core.record import measurement_gap_slots, report_gap_slots
from pb_controller.core.state import ACTIVITY, INCOME, State
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.battery import draw_w
from pb_controller.model.site import Site

_SILENT_GAPS = 6.0  # with 30% of reports lost, a false alarm once in 30,000 reports


def expected_draw_w(site: Site, state: State) -> Floats:
    """Each device's learned mean draw. What other sources give it is not taken off."""
    devices = site.devices
    mean = state.belief.mean
    stated_w = draw_w(mean[:, ACTIVITY], devices.sleep_w, devices.active_w)
    return stated_w + np.maximum(-mean[:, INCOME], 0.0)


def other_income_w(state: State) -> Floats:
    """What each device is learned to get from sources that are not ours."""
    return np.maximum(state.belief.mean[:, INCOME], 0.0)


def slot_noise_j(site: Site, state: State) -> Floats:
    """The standard deviation of one slot's gain or loss, for a device that gets what it draws."""
    belief = state.belief
    consumption_j = slot_spread(site, belief.mean[:, ACTIVITY]) * active_span_j(site)
    harvest_j = HARVEST_ERROR * site.settings.control.slot_s * expected_draw_w(site, state)
    noise_j: Floats = np.sqrt(belief.surprise * (np.square(consumption_j) + np.square(harvest_j)))
    return noise_j


def unobserved_drift_j(site: Site, state: State) -> Floats:
    """How far a battery may stray from its estimate before it is next measured, as a deviation."""
    belief = state.belief
    slots = np.maximum(belief.unseen_slots, measurement_gap_slots(site, state.record) - 1)
    slots = np.minimum(slots, 1e9)  # finite, also for a device that was never measured
    noise_j2 = slots * np.square(slot_noise_j(site, state))
    drift_j: Floats = np.sqrt(noise_j2 + np.square(slots * belief.drift_sd_j))
    return drift_j


def is_silent(site: Site, state: State) -> Flags:
    """Never heard, or not for several of its usual gaps between reports."""
    return state.record.silent_slots > _SILENT_GAPS * report_gap_slots(site, state.record)
