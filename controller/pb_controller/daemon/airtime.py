"""How long the last slot's setpoints were on air, in the terms of the core, which has no clock."""

from typing import Any

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.settings.site import Settings
from pb_controller.model.waveform import Waveform

_MAX_ELAPSED_SLOTS = 1000.0  # after so long, the estimator knows nothing of a battery anyway


class Airtime:
    """From the last completed slot on. Safety may cut its setpoints short at any time."""

    def __init__(self, announced_at: float, commanded_at: float, planned: Waveform) -> None:
        self._announced_at = announced_at
        self._commanded_at = commanded_at
        self.start_over(planned)

    def start_over(self, planned: Waveform) -> None:
        """Forget all cuts: the site now has other beacons, whose last setpoints were these."""
        self._planned = planned
        self._share = np.ones(len(planned.level_w))  # of each planned mean power, on air now
        self._changed_at = self._commanded_at
        self._aired_s = np.zeros(len(planned.level_w))  # until then, weighted by that share
        self._was_cut = False

    def sent(self, now: float, newest: Waveform) -> None:
        """`newest` is what every beacon was last sent."""
        planned_w = self._planned.mean_w
        share = np.divide(
            newest.mean_w, planned_w, out=np.ones(len(planned_w)), where=planned_w > 0
        )
        self._aired_s += self._share * (now - self._changed_at)
        self._share = np.minimum(share, 1.0)
        self._changed_at = now
        self._was_cut |= bool((self._share < 1 - 1e-6).any())

    def until(self, now: float, settings: Settings, acknowledged_w: Floats) -> dict[str, Any]:
        """Fields of the core's `Inputs`, for a slot that was announced `now`."""
        slot_s = settings.real_slot_s
        real_s = max(now - self._announced_at, 1e-9)
        # A slot that is announced early, to catch up, still counts as a whole one.
        elapsed_slots = min(max(real_s / slot_s, 1.0), _MAX_ELAPSED_SLOTS)
        commanded_at = min(self._commanded_at, now)
        held_s = min(now - commanded_at, settings.control.lease_slots * slot_s)
        fields: dict[str, Any] = {
            "elapsed_slots": elapsed_slots,
            "held_slots": elapsed_slots * held_s / real_s,
            "carried_slots": elapsed_slots * (commanded_at - self._announced_at) / real_s,
        }
        if self._was_cut and held_s > 0:
            left_s = max(commanded_at + held_s - self._changed_at, 0.0)
            kept_share = np.minimum((self._aired_s + self._share * left_s) / held_s, 1.0)
            # A beacon that applied less because we cut it is not limited by its hardware.
            answered_cut = (self._share < 1) & (acknowledged_w >= 0)
            fields["kept_share"] = kept_share
            fields["acknowledged_w"] = np.where(answered_cut, self._planned.level_w, acknowledged_w)
        return fields
