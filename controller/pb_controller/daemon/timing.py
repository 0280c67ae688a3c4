"""The daemon's monotonic times, turned into what the clockless core needs to know."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pb_controller.model.settings.site import Settings

_MAX_ELAPSED_SLOTS = 1000.0


@dataclass
class Airtime:
    """When the last completed slot was announced and commanded, and when a stop cut it short."""

    announced_at: float | None = None
    commanded_at: float = math.inf
    silenced_at: float = math.inf

    def until(self, now: float, settings: Settings) -> dict[str, Any]:
        """Fields of the core's `Inputs` for a slot announced `now`."""
        if self.announced_at is None or now <= self.announced_at:
            return {"elapsed_slots": 1.0, "held_slots": 0.0, "carried_slots": 0.0}
        slot_s = settings.real_slot_s
        # A slot that is announced early, to catch up, still counts as a whole one.
        real_s = now - self.announced_at
        elapsed_slots = min(max(real_s / slot_s, 1.0), _MAX_ELAPSED_SLOTS)
        commanded_at = min(self.commanded_at, now)
        ended_at = min(now, self.silenced_at, commanded_at + settings.control.lease_slots * slot_s)
        return {
            "elapsed_slots": elapsed_slots,
            "held_slots": elapsed_slots * max(ended_at - commanded_at, 0.0) / real_s,
            "carried_slots": elapsed_slots * (commanded_at - self.announced_at) / real_s,
        }


class Deadline:
    """The solver's `keep_going`. It counts its answers, so that a replay can give the same."""

    def __init__(self, at: float, interrupted: Callable[[], bool], alive: Callable[[], None]):
        self._at, self._interrupted, self._alive = at, interrupted, alive
        self.turns, self.passed = 0, False

    def __call__(self) -> bool:
        self.passed = self.passed or time.monotonic() > self._at or self._interrupted()
        if not self.passed:
            self.turns += 1
            self._alive()
        return not self.passed
