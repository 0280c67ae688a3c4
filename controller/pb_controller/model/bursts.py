"""Charging in bursts: a harvester that is deaf at low power does better with more, less often.

All beacons burst in the same slots, so that their powers add up at the devices.
"""

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.harvester import Harvesters

_DUTIES = np.geomspace(1.0, 0.04, 24)
# Bursts make power uneven and leave less room to catch up, so they must be worth it.
_WORTHWHILE_COST = 0.9
_USABLE_REACH = 0.8


def can_burst(burst_w: Floats, reach_w: Floats) -> Flags:
    """Whether a burst's incident power leaves headroom. Other devices are fed in every slot."""
    return burst_w <= _USABLE_REACH * reach_w


def best_duty(
    harvesters: Harvesters, draw_w: Floats, reach_w: Floats, least_duty: float = 0.0
) -> float:
    """The share of slots in which to radiate; 1 unless bursts are clearly cheaper.

    `reach_w` is each device's incident power with every beacon at its highest.
    """
    steady_w = harvesters.required_w(draw_w)
    served = (steady_w > 0) & (steady_w <= reach_w)
    if not served.any():
        return 1.0
    duties = _DUTIES[min(least_duty, 1.0) <= _DUTIES, None]
    burst_w = harvesters.required_w(draw_w / duties)
    mean_w = np.where(can_burst(burst_w, reach_w), burst_w * duties, steady_w)
    # The devices hardest to reach set the beacons' powers, hence a high norm.
    cost = np.linalg.norm(mean_w[:, served] / reach_w[served], ord=4, axis=1)
    best = int(cost.argmin())
    return float(duties[best, 0]) if cost[best] < _WORTHWHILE_COST * cost[0] else 1.0
