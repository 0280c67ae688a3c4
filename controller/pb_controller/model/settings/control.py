"""The `[control]` settings: the policy and the slot."""

from typing import Literal

from pydantic import (
    Field,
)

from pb_proto.section import Number, Section

Policy = Literal["predictive", "lp", "approx"]


class ControlSettings(Section):
    policy: Policy = "predictive"
    """How powers are chosen; `lp` and `approx` are the paper's."""
    slot_s: Number = Field(120.0, ge=1e-3, le=86400)
    """The length of a slot, in site seconds."""
    threshold_j: Number = Field(0.25, ge=0)
    """What `lp` and `approx` charge to, and the reserve that `predictive` defends."""
    window: Number = Field(0.25, gt=0, le=0.75)
    """The share of a slot for which reports are awaited."""
    lease_slots: Number = Field(2.5, ge=1.5, le=10)
    """How long a setpoint holds."""
    budget_w: Number | None = Field(None, ge=0)
    """A ceiling on the summed mean power of all beacons."""
