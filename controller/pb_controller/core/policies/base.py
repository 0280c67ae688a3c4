"""What a policy is given in a slot, and what it answers.

A policy only proposes powers. safety/ decides how much of them is sent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from pb_controller.core.allocate import Supply
from pb_controller.core.demand import Demand
from pb_controller.core.inputs import Inputs
from pb_controller.core.state import State
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.safety.limits import OnAir
from pb_controller.solvers.problem import Solution


@dataclass(frozen=True, eq=False)
class Situation:
    """A slot after its reports have been taken in."""

    site: Site
    state: State
    inputs: Inputs
    energy_j: Floats  # per device: its accepted reading, or else the estimate
    supply: Supply
    on_air: OnAir
    keep_going: Callable[[], bool]  # false once the slot's deadline has passed


@dataclass(frozen=True, eq=False)
class Decision:
    solution: Solution  # each beacon's mean power
    demand: Demand  # what those powers were chosen to meet
    state: State  # the situation's, with whatever the policy remembers
    # Levels and duties, from a policy that chooses them itself. Else the mean powers are shaped.
    waveform: Waveform | None = None
    solver_failure: str | None = None  # why the powers are the fallback's
    policy_failure: str | None = None  # why a user's policy gave no answer


class Policy(Protocol):
    @property
    def learns(self) -> bool:
        """Whether it works from the learned gains and draws, and not from the site's model."""

    @property
    def strongest_beacon_only(self) -> bool:
        """Whether it counts on one beacon per device. Explanations depend on this."""

    def decide(self, situation: Situation) -> Decision: ...
