"""The controller's core, one slot at a time, with no broker and no clock."""

import warnings
import weakref
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pb_controller.api.sites import FilePath, as_site
from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.slot import run_slot
from pb_controller.core.state import initial_state
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_controller.plugins.loading import PolicyChoice, running_policy
from pb_proto.mqtt.messages import Event


class PolicyWarning(RuntimeWarning):
    """A user's policy raised, hung or returned nonsense, and `predictive` decided in its place."""


@dataclass(frozen=True, eq=False)
class Slot:
    """What the controller decided for one slot."""

    slot: int
    power_w: Floats
    """Per beacon: the mean power, `level_w * duty`, within all of the site's limits."""
    level_w: Floats
    duty: Floats
    energy_j: Floats
    """Per device: its accepted reading, or else the estimate."""
    rejected: Flags
    """Per device: it gave a reading, and validation refused it."""
    harvest_j: Floats
    """Per device: what it is expected to gain from these powers."""
    shortfall_j: Floats
    """Per device: how much less that is than it needs."""
    gap: float
    """The solver's proven distance from the optimum, as a share; 0 for a user's policy."""
    events: list[Event]
    policy_failure: str | None
    """Why `predictive` decided this slot in place of the user's policy."""


class Controller:
    """Validation, estimation, a policy and the safety limits, as the daemon runs them.

    Each step is one slot of `control.slot_s` after the last, and the beacons are taken to have
    radiated what they were told. `policy` replaces the site's `control.policy`.
    """

    def __init__(self, site: Site | FilePath, policy: PolicyChoice | None = None) -> None:
        self.site: Site = as_site(site)
        self._state = initial_state(self.site)
        resources = ExitStack()
        self._policy = resources.enter_context(running_policy(self.site.settings, policy))
        self._release = weakref.finalize(self, resources.close)

    def step(self, energy_j: ArrayLike) -> Slot:
        """One slot, from one reading per device in the site's order; NaN where there is none."""
        count = len(self.site.devices)
        reading_j = np.asarray(energy_j, dtype=float)
        if reading_j.shape != (count,):
            raise ValueError(
                f"give one reading for each of the {count} devices, NaN for none; "
                f"this has shape {reading_j.shape}"
            )
        heard = np.flatnonzero(~np.isnan(reading_j))
        slot = self._state.slot + 1
        since_last = 0.0 if slot == 1 else 1.0
        reports = Reports.of(heard, reading_j[heard])
        inputs = Inputs.plain(
            self.site, slot, reports, elapsed_slots=since_last, held_slots=since_last
        )
        outcome = run_slot(self.site, self._state, inputs, policy=self._policy)
        self.site = outcome.site
        self._state = outcome.state

        if outcome.policy_failure:
            warnings.warn(outcome.policy_failure, PolicyWarning, stacklevel=2)
        rejected = np.zeros(count, dtype=bool)
        rejected[heard] = outcome.seen.verdict != 0
        # Copies, since the state shares some of these arrays.
        return Slot(
            slot=slot,
            power_w=outcome.setpoints.mean_w.copy(),
            level_w=outcome.setpoints.level_w.copy(),
            duty=outcome.setpoints.duty.copy(),
            energy_j=outcome.seen.energy_j.copy(),
            rejected=rejected,
            harvest_j=outcome.harvest_j.copy(),
            shortfall_j=outcome.shortfall_j.copy(),
            gap=float(outcome.gap),
            events=[event.model_copy(update={"slot": slot}) for event in outcome.events],
            policy_failure=outcome.policy_failure,
        )

    def close(self) -> None:
        """End the process of a policy that was given by name. Garbage collection does too."""
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
