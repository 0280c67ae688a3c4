"""Judge each device over time: its readings can each be possible, and false as a series.

A device loses trust in two ways:

- It keeps claiming an empty battery. An empty device cannot report.
- Its readings keep to one course, however much its power and its activity change.

Its readings are then ignored, and it gets a fixed ration. The ration is generous, so an honest
battery rises, and three readings that show this restore trust.
"""

import numpy as np

from pb_controller.core.forecast import Harvest
from pb_controller.core.inputs import Inputs
from pb_controller.core.readings import Readings
from pb_controller.core.state import State, Trust, is_learning, model_is_poor
from pb_controller.core.verdicts import Verdict
from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.battery import draw_w
from pb_controller.model.site import Site

EMPTY_READINGS = 4  # one more than it takes to accept a jump as a swapped battery
RISEN_READINGS = 3
_CLEAR_RISE_SD = 5.0  # of a reading: more than gauge noise makes of a level battery
# The response to power is judged on fading sums, in which each reading counts this much less than
# the next. They are used once they add up to nine tenths of their limit, after 11 readings.
_RESPONSE_MEMORY = 0.8
_RESPONSE_EVIDENCE = 0.9 / (1 - _RESPONSE_MEMORY)
_LEAST_RESPONSE = 0.25  # readings must vary by this share of what power and activity should cause
_ONE_COURSE_SD = 2.0  # of a reading: changes that vary by more than the gauge's noise show life
_FIRST_LESSONS = 50  # readings, after which the strong links of a poor model are roughly known


def weigh_trust(
    site: Site, state: State, readings: Readings, harvest: Harvest, inputs: Inputs
) -> Trust:
    """`state` is the one before this slot's readings."""
    trust = state.trust
    given_j = state.record.given_j + harvest.settled_j
    gap_slots = state.record.claim_age_slots + inputs.elapsed_slots

    paired = readings.measured & readings.follows & ~(readings.full | readings.empty)
    changes_j = _changes_j(site, state, readings, harvest, given_j, gap_slots)
    response = _with_sample(trust.response, changes_j, paired)
    if model_is_poor(site):  # a device cannot be held to gains that are still guesses
        response[is_learning(site, state.belief) & (state.belief.lessons < _FIRST_LESSONS)] = 0.0
    accused = np.zeros(len(paired), dtype=np.int64)
    accused[paired & _is_unresponsive(response, readings.gauge_j)] = Verdict.IGNORES_POWER

    empty = readings.measured & readings.empty
    still_empty = empty | ~readings.measured
    empty_run = (trust.empty_run + empty) * still_empty
    empty_given_j = np.where(still_empty, trust.empty_given_j, 0.0)
    if empty.any():
        empty_given_j += np.where(empty, _expected_rise_j(site, given_j, gap_slots), 0.0)
        should_show = empty_given_j > _CLEAR_RISE_SD * readings.gauge_j
        accused[empty & (empty_run >= EMPTY_READINGS) & should_show] = Verdict.CLAIMS_EMPTY

    distrust = accused
    risen_run = trust.risen_run
    if trust.distrust.any():
        risen_run = _risen_run(trust, readings)
        regained = risen_run >= RISEN_READINGS
        distrust = np.where(trust.distrust > 0, trust.distrust * ~regained, accused)
        risen_run[regained] = 0
        response[regained] = 0.0
    return Trust(
        distrust=distrust,
        empty_run=empty_run,
        empty_given_j=empty_given_j,
        response=response,
        lowest_j=np.where(distrust, np.fmin(trust.lowest_j, readings.energy_j), np.inf),
        risen_run=risen_run,
    )


def _expected_rise_j(site: Site, given_j: Floats, gap_slots: Floats) -> Floats:
    """How far a battery that reads empty should have risen since its last reading.

    A small one that reads empty is dead, so all that it was given should show. A large one can run
    for hours on what its gauge cannot resolve, so only a surplus over its draw counts, and that
    with gains 3 dB worse than believed.
    """
    devices = site.devices
    slot_draw_j = site.settings.control.slot_s * devices.mean_draw_w
    large = _CLEAR_RISE_SD * devices.gauge_j > 2 * slot_draw_j
    drawn_j = slot_draw_j * np.where(np.isfinite(gap_slots), gap_slots, 1.0)
    return np.where(large, given_j / 2 - drawn_j, given_j)


def _changes_j(
    site: Site,
    state: State,
    readings: Readings,
    harvest: Harvest,
    given_j: Floats,
    gap_slots: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Three figures for the change in energy per slot, since the device's last measurement.

    What the learned gains give; what the settled ones give without the largest link, since a device
    behind one blocked link is no liar; and what the device reports.
    """
    devices = site.devices
    scale = given_j / gap_slots / (harvest.settled_j + 1e-30)  # from the last slot to the whole gap
    fed_j = scale * harvest.expected_j
    assured_j = scale * harvest.assured_j
    claimed_j = (readings.energy_j - state.record.claim_j) / gap_slots

    # A reported activity covers one slot; over a longer gap the settled one stands in.
    settled = state.belief.settled_activity
    told = np.where(np.isnan(readings.active), settled, readings.active)
    activities = np.array([told, np.where(gap_slots < 1.5, told, settled)])
    slot_s = site.settings.control.slot_s
    told_j, spent_j = slot_s * draw_w(activities, devices.sleep_w, devices.active_w)
    # But a steady device may have drawn what it told throughout, and has the benefit of the doubt.
    least_j = fed_j - np.maximum(told_j, spent_j)
    most_j = fed_j - np.minimum(told_j, spent_j)
    return np.minimum(np.maximum(claimed_j, least_j), most_j), assured_j - spent_j, claimed_j


def _with_sample(response: Floats, changes_j: tuple[Floats, ...], paired: Flags) -> Floats:
    """The fading sums of 1, of the three changes and of their squares, with one more sample."""
    sums = np.empty(response.shape, order="F")
    sums[:, 0] = paired
    sums.T[1:4] = np.where(paired, changes_j, 0.0)
    np.square(sums[:, 1:4], out=sums[:, 4:])
    sums += response * np.where(paired, _RESPONSE_MEMORY, 1.0)[:, None]
    return sums


def _is_unresponsive(response: Floats, gauge_j: Floats) -> Flags:
    """Whether the reported changes are all alike, although they should clearly vary."""
    moments = response[:, 1:] * (1 / (response[:, :1] + 1e-30))
    learned_j2, assured_j2, reported_j2 = (moments[:, 3:] - np.square(moments[:, :3])).T
    gauge_j2 = np.square(gauge_j)
    expected_j2 = np.minimum(learned_j2, assured_j2)
    unresponsive: Flags = (
        (response[:, 0] >= _RESPONSE_EVIDENCE)
        & (expected_j2 > gauge_j2 / 4)
        & (reported_j2 < _LEAST_RESPONSE**2 * expected_j2)
        & (reported_j2 < _ONE_COURSE_SD**2 * gauge_j2)
    )
    return unresponsive


def _risen_run(trust: Trust, readings: Readings) -> Ints:
    """For a distrusted device: its readings in a row that are full, or clearly above its lowest."""
    higher = readings.energy_j > trust.lowest_j + _CLEAR_RISE_SD * readings.gauge_j
    risen = (trust.distrust > 0) & (readings.full | higher)
    run: Ints = (trust.risen_run + risen) * (risen | np.isnan(readings.energy_j))
    return run
