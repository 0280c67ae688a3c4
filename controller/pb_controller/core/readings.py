"""What validate.py makes of a slot's reports: one reading per device."""

from dataclasses import dataclass

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Readings:
    """Per device, its best fresh report of this slot; NaN where it has none."""

    report: Ints  # its place among the slot's reports; -1 for none
    energy_j: Floats  # within 0 and the capacity
    active: Floats
    age_slots: Floats
    full: Flags
    empty: Flags
    gauge_j: Floats  # its standard error, as known before it
    explained: Flags  # physics allows it
    swapped: Flags  # physics does not, but it is the third such that agree
    measured: Flags  # it is no mere repeat
    unexplained_run: Ints  # as in the record, with this reading
    follows: Flags  # it is in step with the device's previous claim, believed or not
    packets: Floats  # of a tag; 0 for none
    received_w: Floats
    tag_heard: Flags
    # Since the last slot, the most that its battery can have lost, and have gained.
    most_lost_j: Floats
    most_gained_j: Floats


def picked(values: Floats, index: Ints) -> Floats:
    """`values[index]`, with NaN for an index of -1."""
    padded = np.empty((len(values) + 1, *values.shape[1:]))
    padded[:-1] = values
    padded[-1] = np.nan
    return padded[index]
