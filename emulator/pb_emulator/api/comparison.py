"""Several policies in the same emulated worlds."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from pb_controller.api.extras import needs_extra
from pb_controller.api.sites import FilePath, as_site
from pb_controller.model.arrays import Floats
from pb_controller.model.site import Site
from pb_controller.plugins.loading import PolicyChoice, name_of
from pb_emulator.api.run import Run, ScenarioChoice, simulate
from pb_emulator.intervals import mean_and_interval
from pb_emulator.simulation import SLOTS
from pb_proto.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# A policy; or a site and a policy, for one that brings its own placement or settings.
Entrant: TypeAlias = PolicyChoice | tuple[Site, PolicyChoice]


@dataclass(frozen=True, eq=False)
class Comparison:
    runs: dict[str, list[Run]]
    """By label, one run for each seed."""

    @property
    def mean_power_w(self) -> Floats:
        """(policies, seeds)."""
        return np.array([[run.mean_power_w for run in runs] for runs in self.runs.values()])

    @property
    def outage(self) -> Floats:
        """(policies, seeds)."""
        return np.array([[run.outage for run in runs] for runs in self.runs.values()])

    def table(self) -> "DataFrame":
        """One row per policy: means over the seeds, with half-widths of their 95% intervals."""
        with needs_extra("tables"):
            import pandas as pd

        columns = ["power_w", "power_ci_w", "outage", "outage_ci", "policy_failures"]
        rows = [_summary(runs) for runs in self.runs.values()]
        return pd.DataFrame(rows, pd.Index(list(self.runs), name="policy"), columns)

    def plot(self) -> "Figure":
        """Power and outage by policy, and each policy's lowest battery over time."""
        with needs_extra("plot"):
            from pb_emulator.api.plots import comparison_figure

        return comparison_figure(self.runs)

    def __repr__(self) -> str:
        width = max(map(len, self.runs))
        lines = []
        for label, runs in self.runs.items():
            power_w, _, outage, _, failures = _summary(runs)
            failed = f"   failed in {failures} slots" if failures else ""
            lines.append(f"{label:{width}} {power_w:8.2f} W   outage {outage:7.3%}{failed}")
        return "\n".join(lines)


def compare(
    site: Site | FilePath,
    policies: Iterable[Entrant] | Mapping[str, Entrant] = ("lp", "approx", "predictive"),
    slots: int = SLOTS,
    seeds: int | Iterable[int] = 3,
    *,
    scenario: ScenarioChoice = None,
    warm_up: int | None = None,
) -> Comparison:
    """Simulate each policy with each seed; a number of seeds means 0, 1, ...

    A dict's keys are the labels. Every run gets a fresh copy of a policy that is an object.
    """
    loaded = as_site(site)
    seed_list = list(seeds) if isinstance(seeds, Iterable) else list(range(seeds))
    entrants = dict(policies) if isinstance(policies, Mapping) else _labelled(policies)
    if not entrants or not seed_list:
        raise InputError("compare needs at least one policy and one seed")
    runs = {}
    for label, entrant in entrants.items():
        own_site, policy = entrant if isinstance(entrant, tuple) else (loaded, entrant)
        runs[label] = [
            simulate(own_site, deepcopy(policy), slots, seed, scenario=scenario, warm_up=warm_up)
            for seed in seed_list
        ]
    return Comparison(runs)


def _labelled(policies: Iterable[Entrant]) -> dict[str, Entrant]:
    entrants: dict[str, Entrant] = {}
    for number, entrant in enumerate([policies] if isinstance(policies, str) else policies, 1):
        name = name_of(entrant[1] if isinstance(entrant, tuple) else entrant)
        entrants[f"{name} ({number})" if name in entrants else name] = entrant
    return entrants


def _summary(runs: list[Run]) -> tuple[float, float, float, float, int]:
    return (
        *mean_and_interval([run.mean_power_w for run in runs]),
        *mean_and_interval([run.outage for run in runs]),
        sum(len(run.policy_failures) for run in runs),
    )
