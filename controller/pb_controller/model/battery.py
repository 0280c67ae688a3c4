"""What a device spends, what it keeps, and when it fails."""

from typing import TypeVar

import numpy as np

from pb_controller.model.arrays import Flags, Floats

Quantity = TypeVar("Quantity", float, Floats)

_COULOMBS_PER_MAH = 3.6
# The paper's Beta(0.5, 0.5) activity has this standard deviation over its mean.
_PAPER_RELATIVE_SPREAD = 0.5**0.5


def draw_w(activity: Quantity, sleep_w: Quantity, active_w: Quantity) -> Quantity:
    """Mean draw when active for the share `a` of the time: `(1 - a) sleep + a active`."""
    return sleep_w + activity * (active_w - sleep_w)


def activity_spread(activity: Floats, burst_s: Floats, slot_s: float) -> Floats:
    """The standard deviation of one slot's active share, around its mean `a`.

    Bursts of `burst_s` that come at random are a binomial count, which gives
    `sqrt(a (1 - a) burst / slot)`. Where their length is not known (0), a slot is taken to vary as
    the paper's Beta(a, 1 - a), `sqrt(a (1 - a) / 2)`, but by no more than 0.71 of its mean: a radio
    that is rarely on wakes for milliseconds at a time, not for a whole slot.
    """
    all_or_nothing = np.sqrt(activity * (1 - activity))
    unknown = _PAPER_RELATIVE_SPREAD * np.minimum(all_or_nothing, activity)
    return np.where(burst_s > 0, all_or_nothing * np.sqrt(np.minimum(burst_s / slot_s, 1)), unknown)


def capacitor_energy_j(
    capacitance_f: Quantity, voltage_v: Quantity, cutoff_v: Quantity
) -> Quantity:
    """What a capacitor can give before it reaches the cutoff: `C (V^2 - cutoff^2) / 2`."""
    usable_v2 = voltage_v * voltage_v - cutoff_v * cutoff_v
    return capacitance_f * abs(usable_v2) * (usable_v2 > 0) / 2  # `abs` avoids -0.0


def cell_energy_j(capacity_mah: Quantity, nominal_v: Quantity) -> Quantity:
    """Charge times nominal voltage."""
    return _COULOMBS_PER_MAH * capacity_mah * nominal_v


def next_energy_j(
    energy_j: Floats, harvested_j: Floats, consumed_j: Floats, capacity_j: Floats
) -> Floats:
    """The battery one slot on: `min(E + harvested - consumed, capacity)`, never below 0."""
    return np.minimum(np.maximum(energy_j + harvested_j - consumed_j, 0.0), capacity_j)


def in_outage(energy_j: Floats, consumed_j: Floats) -> Flags:
    """Whether the battery at a slot's start is below that slot's consumption."""
    return energy_j < consumed_j
