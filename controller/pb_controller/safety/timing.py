"""The assumptions about time on which every guarantee of this package rests.

A lease counts from its receipt, so the controller cannot know when one ends without a bound on how
late a setpoint can be. All values are in real seconds.
"""

from dataclasses import dataclass

from pb_controller.model.site import Site

LONGEST_LEASE_SLOTS = 10.0  # the most that `control.lease_slots` may be
# An ordinary machine pauses for this long now and then, however short its slots are.
_ORDINARY_PAUSE_S = 0.5
_SETPOINTS_PER_S = 2000  # a slow machine makes and sends several times as many


@dataclass(frozen=True)
class Timing:
    slot_s: float
    lease_s: float
    # A message arrives within this, or never: a stalled connection is dropped after two keep-alive
    # periods. Where slots are shorter than that, we assume one slot.
    transit_s: float
    # A process that has not run for this long was frozen. Setpoints this old are not sent.
    freeze_s: float

    @staticmethod
    def of(site: Site) -> "Timing":
        settings = site.settings
        slot_s = settings.real_slot_s
        return Timing(
            slot_s=slot_s,
            lease_s=settings.control.lease_slots * slot_s,
            transit_s=min(2 * settings.mqtt.keepalive_s, slot_s),
            freeze_s=max(slot_s / 2, _ORDINARY_PAUSE_S, len(site.beacons) / _SETPOINTS_PER_S),
        )

    @property
    def latest_receipt_s(self) -> float:
        """How long after it was made a setpoint may still reach its beacon."""
        return self.freeze_s + self.transit_s

    def foreign_lease_s(self, foreign_slot_s: float) -> float:
        """How long a lease from another controller may still last, whatever its settings.

        That controller may go on making setpoints until our announcement has reached it, which
        takes as long as one of ours takes to reach a beacon.
        """
        return LONGEST_LEASE_SLOTS * max(self.slot_s, foreign_slot_s) + 2 * self.latest_receipt_s
