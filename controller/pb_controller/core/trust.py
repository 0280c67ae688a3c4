"""Judge each device over time: single readings can all be possible and the story still false.

Two stories lose trust: staying empty, and staying on course however the power changes. Trust comes
back when the readings rise again, which a distrusted device's generous ration brings about.
"""

import numpy as np

from pb_controller.core.forecast import Harvest
from pb_controller.core.inputs import Inputs
from pb_controller.core.state import Record, Trust
from pb_controller.core.validate import Readings
from pb_controller.core.verdicts import Verdict
from pb_controller.model.battery import draw_w
from pb_controller.model.site import Site

EMPTY_READINGS = 4
RISEN_READINGS = 3
_RESPONSE_MEMORY = 0.9
_RESPONSE_EVIDENCE = 7.0  # the faded count of readings, reached after a dozen
_RESPONSE_VARIANCE_RATIO = 16.0  # readings move under a quarter of what the power should cause


def weigh_trust(
    site: Site, trust: Trust, before: Record, readings: Readings, harvest: Harvest, inputs: Inputs
) -> Trust:
    """`before` is the record without this slot's readings."""
    devices, reading_j = site.devices, readings.energy_j
    gauge_j = devices.gauge_j
    heard = ~np.isnan(reading_j)
    given_j = before.given_j + harvest.settled_j
    empty, full = reading_j <= 3 * gauge_j, reading_j >= devices.capacity_j - 3 * gauge_j

    stays_empty = empty | ~heard
    empty_run = (trust.empty_run + empty) * stays_empty
    empty_given_j = (trust.empty_given_j + given_j * empty) * stays_empty
    claims_empty = empty & (empty_run >= EMPTY_READINGS) & (empty_given_j > 6 * gauge_j)

    # Three changes per slot: what the model expects; the same without the largest link, since a
    # device behind one blocked link is no liar; and what the device reports.
    paired = readings.follows & ~empty & ~full
    gap_slots = before.silent_slots + inputs.elapsed_slots
    activity = np.where(np.isnan(readings.active) | (gap_slots > 1.5), 0.5, readings.active)
    spent_j = site.settings.control.slot_s * draw_w(activity, devices.sleep_w, devices.active_w)
    fed_j, assured_share = given_j / gap_slots, harvest.assured_j / (harvest.settled_j + 1e-30)
    claimed_j = (reading_j - before.claim_j) / gap_slots
    changes_j = np.array([fed_j - spent_j, assured_share * fed_j - spent_j, claimed_j])
    sample = np.concatenate([[paired], changes_j, changes_j * changes_j]).T
    response = np.where(paired[:, None], _RESPONSE_MEMORY * trust.response + sample, trust.response)
    moments = response[:, 1:] / (response[:, :1] + 1e-30)
    whole_j2, assured_j2, reported_j2 = (moments[:, 3:] - moments[:, :3] ** 2).T
    expected_j2 = np.minimum(whole_j2, assured_j2)
    ignores_power = (
        paired
        & (response[:, 0] >= _RESPONSE_EVIDENCE)
        & (expected_j2 > np.maximum(_RESPONSE_VARIANCE_RATIO * reported_j2, gauge_j * gauge_j / 4))
    )

    distrusted = trust.distrust > 0
    if not (distrusted | claims_empty | ignores_power).any():
        return Trust(
            trust.distrust, empty_run, empty_given_j, response, trust.lowest_j, trust.risen_run
        )
    risen = distrusted & (full | (reading_j > trust.lowest_j + 5 * gauge_j))
    risen_run = (trust.risen_run + risen) * (risen | ~heard)
    regained = risen_run >= RISEN_READINGS
    accused = np.where(
        claims_empty, Verdict.CLAIMS_EMPTY.value, ignores_power * Verdict.IGNORES_POWER.value
    )
    distrust = np.where(distrusted, trust.distrust * ~regained, accused)
    return Trust(
        distrust=distrust,
        empty_run=empty_run,
        empty_given_j=empty_given_j,
        response=response * ~regained[:, None],
        lowest_j=np.where(distrust > 0, np.fmin(trust.lowest_j, reading_j), np.inf),
        risen_run=risen_run * ~regained,
    )
