"""One extended Kalman filter per device, over its energy, activity, other income and link gains.

Over a slot,

    energy += harvest(sum of factor x modelled gain x power) + slot x (income - draw(activity))

and everything else drifts slowly. A reading of the energy corrects all of them at once. At first
only their balance is learned, which is what keeps a battery charged. They come apart as the
beacons' powers vary.

A tag is the same filter with a store of one packet. Each packet that is heard takes `packet_j` out
of the store, and shows that the store was then nearly empty. No packet shows that it is not full.

Each slot: predict (predict.py), correct by whatever was reported (correct.py), detect a sudden
change (change.py), and let knowledge settle or fade (memory.py).
"""

from dataclasses import replace

import numpy as np

from pb_controller.core.estimation import correct, memory
from pb_controller.core.estimation.change import detect_change, next_surprise, reopen
from pb_controller.core.estimation.kalman import Filters
from pb_controller.core.estimation.link_prior import learn_channel
from pb_controller.core.estimation.predict import predict
from pb_controller.core.forecast import Harvest
from pb_controller.core.readings import Readings
from pb_controller.core.state import Belief, Record, model_is_poor
from pb_controller.model.arrays import Flags
from pb_controller.model.site import Site


def estimate(
    site: Site,
    belief: Belief,
    record: Record,
    harvest: Harvest,
    readings: Readings,
    accepted: Flags,
    discredited: Flags,
    elapsed_slots: float,
) -> Belief:
    """Move the belief on by the elapsed time, and correct it by the `accepted` readings.

    What the newly `discredited` devices have lately taught is dropped.
    """
    filters = Filters(belief.mean, belief.covariance)
    flow = predict(site, filters, belief, harvest, readings, accepted, elapsed_slots)

    correct.by_activity(filters, flow)
    correct.by_received_power(filters, harvest, readings)
    measured = accepted & readings.measured
    age_slots = np.where(measured, readings.age_slots, 0.0)
    evidence = correct.gauge_evidence(site, belief, record, readings, measured, age_slots, flow)
    if site.devices.is_tag.any():
        evidence = correct.with_tags(evidence, site, record, harvest, readings, elapsed_slots)
    score, error_j = correct.by_energy(filters, evidence)

    alarm, changed = detect_change(belief.alarm, score, flow, evidence.compared)
    reopen(site, filters, belief, harvest, flow, evidence, changed, error_j)
    if model_is_poor(site):
        belief = learn_channel(site, filters, belief, record, evidence.compared)
    correct.keep_in_range(site, filters, evidence, belief.lessons)

    unseen_slots = np.where(measured | readings.tag_heard, 0.0, belief.unseen_slots + elapsed_slots)
    memory.fade(site, filters, belief, record, unseen_slots, elapsed_slots)
    factor, activity, income_w = memory.settle(belief, filters, evidence.exact)

    # A reading bounds the next ones. If it was old when it came, it leaves more room.
    aged = age_slots / max(elapsed_slots, 1.0)
    lost_j = readings.most_lost_j
    gained_j = readings.most_gained_j
    belief = replace(
        belief,
        mean=filters.mean,
        covariance=filters.covariance,
        settled_factor=factor,
        settled_activity=activity,
        settled_income_w=income_w,
        source_w=memory.source_w(site, belief, filters, elapsed_slots),
        alarm=alarm,
        surprise=next_surprise(belief.surprise, score, evidence.compared),
        drift_sd_j=flow.drift_sd_j,
        floor_j=np.where(measured, readings.energy_j - aged * lost_j, belief.floor_j - lost_j),
        ceiling_j=np.where(
            measured, readings.energy_j + aged * gained_j, belief.ceiling_j + gained_j
        ),
        unseen_slots=unseen_slots,
    )
    return memory.discard_recent(site, filters, belief, discredited)
