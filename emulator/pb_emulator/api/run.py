"""One simulation, with every slot's powers and batteries kept."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from pb_controller.api.controller import PolicyWarning
from pb_controller.api.extras import needs_extra
from pb_controller.api.sites import FilePath, as_site
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_controller.plugins.loading import PolicyChoice, name_of, running_policy
from pb_emulator.simulation import (
    SLOTS,
    Result,
    Step,
    default_warm_up,
    policy_failures,
    steps,
    tally,
)
from pb_emulator.truth import load_truth
from pb_emulator.world.scenario import Scenario, Truth
from pb_proto.errors import InputError
from pb_proto.mqtt.messages import Event

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

ScenarioChoice: TypeAlias = FilePath | Mapping[str, Any] | None

MAX_TRACE_VALUES = 100_000_000  # of slots times nodes: 1.7 GB


@dataclass(frozen=True, eq=False)
class Run:
    """What really happened in the emulated world. Row 0 of each array is slot 1."""

    policy: str
    seed: int
    warm_up: int
    """How many slots at the start `mean_power_w` and `outage` leave out."""
    mean_power_w: float
    """Summed over the beacons."""
    outage: float
    """The share of device-slots in which a device lacked the energy for its work."""
    site: Site = field(repr=False)
    power_w: Floats = field(repr=False)
    """(slots, beacons): the mean power that each beacon radiated."""
    supply_w: Floats = field(repr=False)
    """(slots, beacons): the mean power that each drew from its supply."""
    energy_j: Floats = field(repr=False)
    """(slots, devices): the true energy at the end of each slot."""
    in_outage: Flags = field(repr=False)
    """(slots, devices)."""
    packets: Floats = field(repr=False)
    """(slots, devices): how many each batteryless tag sent."""
    events: list[Event] = field(repr=False)

    @property
    def time_s(self) -> Floats:
        """The end of each slot."""
        return self.site.settings.control.slot_s * np.arange(1.0, len(self.power_w) + 1)

    @property
    def policy_failures(self) -> list[Event]:
        """One event for each slot that `predictive` decided in place of the user's policy."""
        return policy_failures(self.events)

    def table(self) -> "DataFrame":
        """One row per slot: totals, then `power_w.<beacon>` and `energy_j.<device>`."""
        with needs_extra("tables"):
            import pandas as pd

        return pd.DataFrame(trace_columns(self)).set_index("slot")

    def plot(self) -> "Figure":
        """The batteries, the summed power and each beacon's power, over time."""
        with needs_extra("plot"):
            from pb_emulator.api.plots import run_figure

        return run_figure(self)


def simulate(
    site: Site | FilePath,
    policy: PolicyChoice | None = None,
    slots: int = SLOTS,
    seed: int = 0,
    *,
    scenario: ScenarioChoice = None,
    warm_up: int | None = None,
) -> Run:
    """Run the controller against emulated nodes. The same arguments give the same run.

    `policy` replaces the site's `control.policy`. `scenario` is a scenario file, or its contents
    as a dict. `warm_up` is 100 slots if absent, or half of a short run.
    """
    loaded = as_site(site)
    warm_up = checked_warm_up(slots, warm_up)
    name = loaded.settings.control.policy if policy is None else name_of(policy)
    traces = Traces(loaded, slots)
    truth = truth_of(loaded, scenario, seed)
    with running_policy(loaded.settings, policy) as decider:
        result = tally(traces.recording(steps(loaded, truth, slots, decider)), warm_up)
    if warning := failure_warning(result, slots):
        warnings.warn(warning, PolicyWarning, stacklevel=2)
    return traces.as_run(name, seed, warm_up, result)


class Traces:
    """Every slot's values, kept as the steps pass through."""

    def __init__(self, site: Site, slots: int) -> None:
        nodes = len(site.devices) + len(site.beacons)
        if slots * nodes > MAX_TRACE_VALUES:
            raise InputError(
                f"traces of {slots:,} slots and {nodes:,} nodes are over the limit of "
                f"{MAX_TRACE_VALUES:,} values; run at most {MAX_TRACE_VALUES // nodes:,} slots"
            )
        self._site = site
        self._slots = slots
        self.arrays: dict[str, Any] = {}  # by their names in `Run`

    def recording(self, run: Iterable[Step]) -> Iterator[Step]:
        for row, step in enumerate(run):
            aired = step.radiated
            traced: dict[str, NDArray[Any]] = {
                "power_w": step.beacon_power_w,
                "supply_w": self._site.beacons.supply_w(aired.level_w, aired.duty),
                "packets": step.packets,
                "energy_j": step.energy_j,
                "in_outage": step.in_outage,
            }
            for name, values in traced.items():
                if row == 0:
                    self.arrays[name] = np.zeros((self._slots, len(values)), values.dtype)
                self.arrays[name][row] = values
            yield step

    def as_run(self, policy: str, seed: int, warm_up: int, result: Result) -> Run:
        return Run(
            policy=policy,
            seed=seed,
            warm_up=warm_up,
            mean_power_w=result.mean_power_w,
            outage=result.outage,
            site=self._site,
            events=result.events,
            **self.arrays,
        )


def trace_columns(run: Run) -> dict[str, NDArray[Any]]:
    columns: dict[str, NDArray[Any]] = {
        "slot": np.arange(1, len(run.power_w) + 1),
        "time_s": run.time_s,
        "total_power_w": run.power_w.sum(axis=1),
        "total_supply_w": run.supply_w.sum(axis=1),
        "min_energy_j": run.energy_j.min(axis=1),
        "mean_energy_j": run.energy_j.mean(axis=1),
        "devices_in_outage": run.in_outage.sum(axis=1),
    }
    for name, row in run.site.beacons.row_of.items():
        columns[f"power_w.{name}"] = run.power_w[:, row]
    for name, row in run.site.devices.row_of.items():
        columns[f"energy_j.{name}"] = run.energy_j[:, row]
    return columns


def checked_warm_up(slots: int, warm_up: int | None, name: str = "warm_up") -> int:
    if slots < 1:
        raise InputError(f"a run has at least 1 slot, not {slots}")
    if warm_up is None:
        return default_warm_up(slots)
    if not 0 <= warm_up < slots:
        raise InputError(f"{name} {warm_up} leaves none of the {slots} slots to measure")
    return warm_up


def truth_of(site: Site, scenario: ScenarioChoice, seed: int) -> Truth:
    if not isinstance(scenario, Mapping):
        return load_truth(site, None if scenario is None else Path(scenario), seed)
    try:
        parsed = Scenario.model_validate(scenario)
    except ValidationError as failure:
        problem = failure.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        raise InputError(f"scenario: {key}: {problem['msg']}") from None
    return load_truth(site, parsed, seed)


def failure_warning(result: Result, slots: int) -> str | None:
    """What to tell a user whose policy did not decide every slot."""
    failures = policy_failures(result.events)
    if not failures:
        return None
    first = failures[0]
    return (
        f"the policy failed in {len(failures)} of {slots} slots, so these results are not its "
        f"alone. First in slot {first.slot}: {first.reason}"
    )
