"""The one linear program behind every allocation and every steady-state figure.

    minimise    sum(power) + sum(worth * unmet share of each need)
    subject to  lower <= power <= upper,  exposure(power) <= allowance,  sum(power) <= budget

Needs are soft, so there is always an answer. The caller keeps `lower_w` within the limits.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.field import Field

# The worth of a need that is to be met whenever the limits allow. Priorities multiply it.
ESSENTIAL_W = 1e6


@dataclass(frozen=True, eq=False)
class Problem:
    links: Field
    need_w: Floats  # finite incident power per device; 0 for none
    worth_w: Floats  # per device: the beacon power that its whole need is worth
    lower_w: Floats
    upper_w: Floats
    exposure: Field | None = None
    allowance_w_m2: Floats | None = None  # per row of `exposure`
    budget_w: float | None = None

    @cached_property
    def limits(self) -> list[tuple[Field, Floats]]:
        """Exposure and budget alike, each as a field and the most that its rows may receive."""
        limits = []
        if self.exposure is not None and self.allowance_w_m2 is not None:
            limits.append((self.exposure, self.allowance_w_m2))
        if self.budget_w is not None:
            beacons = len(self.upper_w)
            total = Field(np.arange(beacons)[None], np.ones((1, beacons)), beacons)
            limits.append((total, np.array([self.budget_w], dtype=float)))
        return limits


@dataclass(frozen=True, eq=False)
class Solution:
    power_w: Floats  # always within the bounds, the exposure allowance and the budget
    gap: float  # proven: (objective - lower bound) / objective; 0 from the exact solver
    # Opaque arrays that speed up the next, similar problem. Any that do not fit are ignored.
    warm_start: dict[str, Floats] = field(default_factory=dict)


class SolverError(Exception):
    """The solver gave no usable answer."""
