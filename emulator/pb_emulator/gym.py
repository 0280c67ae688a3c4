"""A site as a Gymnasium environment. Needs the `gym` extra.

    env = gymnasium.make("pb_emulator.gym:Charging-v0", site=site)

The agent takes the place of the policy: it sees validated readings, and its actions pass through
the safety limits. One step is one slot.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pb_controller.api.extras import needs_extra
from pb_controller.api.sites import FilePath, as_site
from pb_controller.core.policies.user import NoAnswer, UserPolicy, checked_powers
from pb_controller.core.policies.user_view import View
from pb_controller.core.slot import observe, situation_of
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.solvers.problem import KeepGoing
from pb_emulator.api.run import ScenarioChoice, checked_warm_up, truth_of
from pb_emulator.simulation import SLOTS, Simulation

with needs_extra("gym"):
    import gymnasium

__all__ = ["ChargingEnv", "action_of", "observation_of"]

Shares: TypeAlias = NDArray[np.float32]


def observation_of(view: View) -> Shares:
    """Each device's energy as a share of its capacity."""
    return np.clip(view.energy_j / view.capacity_j, 0.0, 1.0).astype(np.float32)


def action_of(view: View, power_w: ArrayLike) -> Shares:
    """The action that asks for these beacon powers."""
    full_w = np.where(view.max_power_w > 0, view.max_power_w, np.inf)
    share: Floats = np.asarray(power_w, dtype=float) / full_w
    return np.clip(share, 0.0, 1.0).astype(np.float32)


class ChargingEnv(gymnasium.Env[Shares, Shares]):
    """Observation: `observation_of`. Action: each beacon's power as a share of its highest.

    The reward is `-(radiated power / full power) - outage_weight * (share of devices in outage)`.
    With the default weight, 1% of devices in outage costs as much as all beacons at full power.
    An episode is truncated after `slots` steps, and never terminates.
    """

    def __init__(
        self,
        site: Site | FilePath,
        slots: int = SLOTS,
        scenario: ScenarioChoice = None,
        outage_weight: float = 100.0,
    ) -> None:
        checked_warm_up(slots, None)
        self._site = as_site(site)
        self._slots = slots
        self._scenario = scenario
        self._outage_weight = outage_weight
        self._simulation: Simulation | None = None
        self.observation_space = gymnasium.spaces.Box(0.0, 1.0, (len(self._site.devices),))
        self.action_space = gymnasium.spaces.Box(0.0, 1.0, (len(self._site.beacons),))

    @property
    def view(self) -> View:
        """All that a policy would see of the coming slot."""
        return self._view

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Shares, dict[str, Any]]:
        """With a seed, the world is that of `simulate` with the same seed."""
        super().reset(seed=seed)
        world_seed = int(self.np_random.integers(2**31)) if seed is None else seed
        self._simulation = Simulation(self._site, truth_of(self._site, self._scenario, world_seed))
        return self._begin_slot(self._simulation), {}

    def step(self, action: Shares) -> tuple[Shares, float, bool, bool, dict[str, Any]]:
        if self._simulation is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        beacons = self._site.beacons
        try:
            # An agent's unbounded output is clipped, as Gymnasium's own environments do.
            share = checked_powers(np.clip(action, 0.0, 1.0), beacons.ids)
        except NoAnswer:
            raise ValueError(f"an action is {len(beacons)} numbers, not {action!r}") from None
        agent = UserPolicy("agent", _Chosen(share * beacons.max_power_w))
        step = self._simulation.end_slot(self._inputs, agent)
        cost = step.power_w / beacons.max_power_w.sum()
        cost += self._outage_weight * step.in_outage.mean()
        truth = {
            "power_w": step.beacon_power_w.copy(),
            "energy_j": step.energy_j.copy(),
            "in_outage": step.in_outage.copy(),
        }
        observation = self._begin_slot(self._simulation)
        return observation, -float(cost), False, step.slot >= self._slots, truth

    def _begin_slot(self, simulation: Simulation) -> Shares:
        self._inputs = simulation.begin_slot()
        seen = observe(simulation.site, simulation.state, self._inputs)
        self._view = View(situation_of(seen, self._inputs, UserPolicy.learns, lambda: True))
        return observation_of(self._view)


@dataclass(frozen=True, eq=False)
class _Chosen:
    """The runner of a policy whose answer is already known."""

    power_w: Floats

    def ask(self, view: View, keep_going: KeepGoing) -> Floats:
        return self.power_w

    def close(self) -> None: ...


gymnasium.register("Charging-v0", entry_point=f"{__name__}:ChargingEnv")
