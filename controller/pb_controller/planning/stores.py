"""Whether each device's store is large enough to carry it through busy spells.

A store must hold a few busy slots at any margin: `model.devices.least_capacity_j`. With a thin
margin it must hold more, because it refills slowly. Its level is then a random walk with a surplus
of `m` a slot at peak powers and a noise of `s` a slot, both in joules. The share of slots in which
a buffer `B` is used up is about

    exp(-2 m B / (0.75 s^2 + 2 m s))

The Cramer-Lundberg bound has `s^2` alone in the denominator. The other terms allow for
`predictive` not charging at peak powers until a store is low. They were fitted to simulations of
the paper's device with 0.58 to 1 J and margins of 10% to 45%.
"""

import math
from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.devices import consumption_sd_j, least_capacity_j, peak_consumption_j
from pb_controller.model.site import Site

# A sustainable site has an outage of at most 1e-3. The estimate is good to a factor of about 2.
_ALLOWED_OUTAGE = 5e-4
# That is a mean over the site. A few devices may be above it, but none by more than ten times.
_WORST_DEVICE_OUTAGE = 5e-3
_NOISE_WEIGHT = 0.75
_DELAY_WEIGHT = 2.0
# The buffer is the capacity less what this many busy slots take above the mean. The figure was
# fitted to radios that wake at random, whose busy slots lie farthest above their mean.
_BUSY_SLOTS_SET_ASIDE = 3.0


@dataclass(frozen=True, eq=False)
class Stores:
    needed_j: Floats  # the capacity that each device needs, at its margin
    too_small: Flags
    more_margin_helps: bool  # whether more RF power would make any of those large enough

    @staticmethod
    def of(site: Site, incident_w: Floats, fed: Flags) -> "Stores":
        """`incident_w` is at peak powers. Margins count only for the devices that are `fed`."""
        devices = site.devices
        slot_s = site.settings.control.slot_s
        least_j = least_capacity_j(devices, slot_s)
        noise_j = consumption_sd_j(devices, slot_s)
        surplus_j = slot_s * (site.harvesters.output_w(incident_w) - devices.mean_draw_w)
        varies = fed & (noise_j > 0) & (surplus_j > 0)
        # Each this much more buffer divides the outage by e.
        scale_j = noise_j * (_NOISE_WEIGHT * noise_j + _DELAY_WEIGHT * surplus_j)
        scale_j = np.divide(scale_j, 2 * surplus_j, out=np.ones(len(fed)), where=varies)

        excess_j = peak_consumption_j(devices, slot_s) - slot_s * devices.mean_draw_w
        set_aside_j = _BUSY_SLOTS_SET_ASIDE * excess_j
        outage = np.exp(-np.maximum(devices.capacity_j - set_aside_j, 0.0) / scale_j) * varies
        needed_j = least_j
        outage[devices.capacity_j < least_j] = 0.0  # these are too small in any case
        if outage.mean() > _ALLOWED_OUTAGE or outage.max() > _WORST_DEVICE_OUTAGE:
            for_margin_j = set_aside_j - math.log(_ALLOWED_OUTAGE) * scale_j
            needed_j = np.maximum(least_j, for_margin_j * varies)
        too_small = devices.capacity_j < needed_j
        return Stores(
            needed_j, too_small, bool((too_small & (devices.capacity_j >= least_j)).any())
        )
