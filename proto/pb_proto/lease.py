"""The rules by which a beacon takes or ignores a setpoint. docs/protocol.md states them."""

import math
from dataclasses import dataclass

from pb_proto.mqtt.messages import Setpoint


@dataclass
class Lease:
    slot: int | None = None
    run: str | None = None
    former_run: str | None = None
    former_slot: int = 0
    ends_at: float = math.inf  # monotonic; inf while there is no lease
    stopped: bool = False

    def renew(self, setpoint: Setpoint, now: float) -> bool:
        """False if the setpoint is older than the one in force. A stop is never too old."""
        if not self._is_stale(setpoint, live=now < self.ends_at < math.inf):
            if setpoint.run not in (None, self.run):
                self.former_run, self.former_slot = self.run, self.slot or 0
                self.run = setpoint.run
            self.slot = setpoint.slot
        elif not setpoint.stop:
            return False
        self.ends_at, self.stopped = now + setpoint.valid_s, bool(setpoint.stop)
        return True

    def _is_stale(self, setpoint: Setpoint, live: bool) -> bool:
        if self.slot is None:
            return False
        if setpoint.run is None:  # such a sender may have started over
            return live and setpoint.slot < self.slot
        if setpoint.run == self.run:
            # A slot's setpoint can be amended, but a late copy revives no lease and lifts no stop.
            return setpoint.slot < self.slot + (self.stopped or not live)
        if setpoint.run == self.former_run:
            # It is back only if it has moved on, and is ahead of a successor that still speaks.
            return setpoint.slot <= max(self.former_slot, self.slot if live else 0)
        return False
