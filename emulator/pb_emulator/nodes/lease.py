"""The rules by which a beacon takes or ignores a setpoint. docs/protocol.md states them."""

import math
from dataclasses import dataclass

from pb_proto.mqtt.messages import Setpoint


@dataclass
class Lease:
    slot: int | None = None
    run: str | None = None
    former_run: str | None = None
    ends_at: float = math.inf  # monotonic; inf while there is no lease
    stopped: bool = False

    def renew(self, setpoint: Setpoint, now: float) -> bool:
        """False if the setpoint is older than the one in force."""
        live = now < self.ends_at < math.inf
        # Slots of one run only rise. A sender that names no run may have started over.
        comparable = setpoint.run == self.run if setpoint.run is not None else live
        stale = comparable and self.slot is not None and setpoint.slot < self.slot
        ousted = live and setpoint.run is not None and setpoint.run == self.former_run != self.run
        if (stale or ousted) and not setpoint.stop:
            return False
        if setpoint.run not in (None, self.run):
            self.former_run, self.run = self.run, setpoint.run
        self.slot = self.slot if stale else setpoint.slot
        self.ends_at, self.stopped = now + setpoint.valid_s, bool(setpoint.stop)
        return True
