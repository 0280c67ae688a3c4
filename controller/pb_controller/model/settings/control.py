"""The `[control]` settings: the policy and the slot."""

from pydantic import Field

from pb_proto.section import Number, Section

PAPER_THRESHOLD_J = 0.25


class ControlSettings(Section):
    policy: str = Field("predictive", min_length=1)
    """`predictive`, the paper's `lp` or `approx`, or your own, as `module:name`."""
    policy_timeout_s: Number = Field(10.0, gt=0)
    """How long your own policy may take for a slot, in real seconds. The deadline also holds."""
    slot_s: Number = Field(120.0, ge=1e-3, le=86400)
    """The length of a slot. Like all times of the site, it passes `speed` times faster."""
    threshold_j: Number = Field(PAPER_THRESHOLD_J, ge=0)
    """The energy that `lp` and `approx` charge to. If changed, also the default reserve."""
    window: Number = Field(0.25, gt=0, le=0.75)
    """The share of a slot for which reports are awaited."""
    lease_slots: Number = Field(2.5, ge=1.5, le=10)
    """How long a setpoint holds, in slots."""
    budget_w: Number | None = Field(None, ge=0)
    """A ceiling on the summed mean power of all beacons."""
