"""Everything that one slot depends on, frozen. A value that was not given is NaN."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site
from pb_controller.safety.limits import OnAir


@dataclass(frozen=True, eq=False)
class Reports:
    """Well-formed reports of known devices, in the order they came."""

    device: Ints
    energy_j: Floats
    seq: Floats
    slot: Floats
    active: Floats
    age_slots: Floats  # how long before the slot's announcement it arrived
    position_m: Floats  # (reports, 3)

    @staticmethod
    def of(device: Ints, energy_j: Floats, **given: Floats) -> "Reports":
        absent = np.full(len(device), np.nan)
        rest = {
            "seq": absent,
            "slot": absent,
            "active": absent,
            "age_slots": np.zeros(len(device)),
            "position_m": np.full((len(device), 3), np.nan),
        }
        return Reports(device, energy_j, **(rest | given))


@dataclass(frozen=True, eq=False)
class Inputs:
    slot: int
    reports: Reports
    # The time since the last announcement, of which the last setpoints held for `held_slots`
    # and, before they arrived, the ones before them for `carried_slots`.
    elapsed_slots: float
    held_slots: float
    carried_slots: float
    stopped: bool
    # Per beacon:
    acknowledged_w: Floats  # the level it said it applied, since the last setpoints
    online: Flags  # its status says so
    offline: Flags  # its status or last will says so
    fixed_w: Floats  # an operator's override
    beacon_position_m: Floats  # (beacons, 3): where it said it is
    # In a zone, the mean power of each of the site's `neighbour_rows`.
    neighbour_w: Floats = field(default_factory=lambda: np.zeros(0))
    # What safety has to leave room for. Without it, the last setpoints count as acknowledged.
    on_air: OnAir = field(default_factory=OnAir)
    # Per beacon, the share of its last setpoint that aired, if safety cut some short mid-slot.
    kept_share: Floats = field(default_factory=lambda: np.zeros(0))
    # Per occupied area, whether its sensor says that nobody is there. Empty if none does.
    vacant: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))
    # Per device, or empty if no tag was heard: its packets since the last slot, and the RF power
    # that it last said it receives.
    packets: Floats = field(default_factory=lambda: np.zeros(0))
    received_w: Floats = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def plain(site: Site, slot: int, reports: Reports, **given: Any) -> "Inputs":
        """An undisturbed slot with beacons that say nothing, except as `given`."""
        count = len(site.beacons)
        rest: dict[str, Any] = {
            "elapsed_slots": 1.0,
            "held_slots": 1.0,
            "carried_slots": 0.0,
            "stopped": False,
            "acknowledged_w": np.full(count, np.nan),
            "online": np.zeros(count, dtype=bool),
            "offline": np.zeros(count, dtype=bool),
            "fixed_w": np.full(count, np.nan),
            "beacon_position_m": np.full((count, 3), np.nan),
        }
        return Inputs(slot, reports, **(rest | given))
