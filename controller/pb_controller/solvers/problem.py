"""The one linear program behind every allocation and every steady-state figure.

    minimise    sum(cost * power) + sum(worth * unmet share of each need)
    subject to  lower <= power <= upper,  exposure(power) <= allowance,  sum(power) <= budget

Needs are soft, so there is always an answer. The caller keeps `lower_w` within the limits.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pb_controller.model.arrays import Floats
from pb_controller.model.field import Field

# The worth of a need that is to be met whenever the limits allow. Priorities multiply it.
ESSENTIAL_W = 1e6

# Asked between pieces of work. After False, a solver returns a safe answer and asks no more.
KeepGoing = Callable[[], bool]


@dataclass(frozen=True, eq=False)
class Problem:
    """One instance of the program. No gain is negative; a row may have its links in any order."""

    links: Field  # beacon powers to the incident power at each device
    need_w: Floats  # finite incident power per device; 0 for none
    worth_w: Floats  # per device: the beacon power that its whole need is worth
    lower_w: Floats  # per beacon
    upper_w: Floats
    exposure: Field | None = None  # beacon powers to the power density in each occupied cell
    allowance_w_m2: Floats | None = None  # per row of `exposure`
    budget_w: float | None = None
    cost: Floats | None = None  # per beacon: what a radiated watt counts for, above 0; else 1
    # A gap that would do, for a caller who needs less than the large solver's usual accuracy.
    enough_gap: float = 0.0

    @cached_property
    def cost_per_w(self) -> Floats:
        return np.ones(len(self.upper_w)) if self.cost is None else self.cost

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
    gap: float  # proven: (objective - lower bound) / objective; 0 at the exact optimum
    # Opaque arrays that speed up the next, similar problem. Any that do not fit are ignored.
    warm_start: dict[str, Floats] = field(default_factory=dict)


def relative_gap(objective_w: float, lower_bound_w: float) -> float:
    """The share of `objective_w` that the best answer could save, at most."""
    if objective_w <= 0:
        return 0.0
    return min(max(1 - lower_bound_w / objective_w, 0.0), 1.0)


def remembered(warm_start: Mapping[str, Floats], name: str, count: int) -> Floats | None:
    """A warm start's array, if it holds `count` finite numbers."""
    values = warm_start.get(name)
    if values is None or values.shape != (count,) or not np.isfinite(values).all():
        return None
    return values


class SolverError(Exception):
    """The solver gave no usable answer."""
