"""The runs of a study. Each job plans one layout once, and simulates every point that uses it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from pb_controller.files.load import assemble_site
from pb_controller.model.arrays import Floats
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.control import PAPER_THRESHOLD_J
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.planning.place import place
from pb_controller.planning.steady import steady_state
from pb_controller.plugins.loading import running_policy
from pb_emulator.simulation import default_warm_up, policy_failures, steps, tally
from pb_emulator.truth import make_truth
from pb_emulator.world.layout import PAPER_DEVICES, floor_m, make_layout
from pb_emulator.world.scenario import Scenario

PAPER_BEACONS = 15
POLICIES_OF_METHOD = {
    "optimized": ("predictive", "lp"),
    "chebyshev": ("lp", "approx"),
    "kmeans": ("lp",),
}


@dataclass(frozen=True)
class Trial:
    method: str
    policy: str
    beacons: int
    threshold_j: float
    seed: int
    power_w: float
    outage: float
    steady_power_w: float  # the least constant power for all that this placement can sustain
    policy_failures: int  # slots in which a user's policy gave no answer


@dataclass(frozen=True, eq=False)
class Study:
    """Thresholds are swept at the paper's beacon count, and counts at its threshold."""

    seeds: int
    beacon_counts: Sequence[int]
    thresholds_j: Sequence[float]
    slots: int
    scenario: Scenario
    devices_m: Floats | None = None  # a new random layout for each seed when absent
    own_policies: Sequence[str] = ()  # by name; each runs on the `optimized` placement

    def jobs(self) -> list[tuple[int, int, str]]:
        """The longest first, so that no core is left with one at the end."""
        counts = [PAPER_BEACONS, *sorted(set(self.beacon_counts) - {PAPER_BEACONS}, reverse=True)]
        return [
            (seed, count, method)
            for count in counts
            for method in POLICIES_OF_METHOD
            for seed in range(self.seeds)
        ]

    def run(self, workers: int) -> Iterator[list[Trial]]:
        """Each job's trials, as they finish, on whichever joblib backend is in force."""
        parallel = Parallel(workers, return_as="generator_unordered", batch_size=1)
        yield from parallel(delayed(self._run_job)(*job) for job in self.jobs())

    def _run_job(self, seed: int, beacons: int, method: str) -> list[Trial]:
        planned = planned_site(seed, beacons, method, self.devices_m)
        trials = []
        steady_w = float(steady_state(planned).power_w.sum())
        swept_j = self.thresholds_j if beacons == PAPER_BEACONS else []
        own = self.own_policies if method == "optimized" else ()
        for policy in (*POLICIES_OF_METHOD[method], *own):
            for threshold_j in sorted({PAPER_THRESHOLD_J, *swept_j}):
                control = {"policy": policy, "threshold_j": threshold_j}
                site = with_settings(planned, control=control)
                truth = make_truth(site, self.scenario, seed)
                with running_policy(site.settings) as decider:
                    run = steps(site, truth, self.slots, decider)
                    result = tally(run, default_warm_up(self.slots))
                failures = len(policy_failures(result.events))
                point = method, policy, beacons, threshold_j, seed
                trials.append(Trial(*point, result.mean_power_w, result.outage, steady_w, failures))
        return trials


def default_settings() -> Settings:
    return Settings.model_validate({"name": "study", "devices": "-", "beacons": "-"})


def planned_site(
    seed: int, beacons: int, method: str = "optimized", devices_m: Floats | None = None
) -> Site:
    """The paper's defaults, and its floor unless `devices_m` is given."""
    if devices_m is None:
        devices_m = make_layout(PAPER_DEVICES, *floor_m(PAPER_DEVICES), seed)
    settings = default_settings()
    devices = Devices.build([f"d{n:02}" for n in range(len(devices_m))], devices_m, settings.device)
    empty = Site(settings, devices, Beacons.build([], np.zeros((0, 3)), settings.beacon))
    return place(empty, beacons, method, seed)


def with_settings(site: Site, **sections: dict[str, Any]) -> Site:
    """The same ids and positions under changed settings."""
    values = site.settings.model_dump(exclude_unset=True)
    changed = {name: values.get(name, {}) | keys for name, keys in sections.items()}
    settings = Settings.model_validate(values | changed)
    devices = Devices.build(site.devices.ids, site.devices.position_m, settings.device)
    beacons = Beacons.build(site.beacons.ids, site.beacons.position_m, settings.beacon)
    return assemble_site(settings, devices, beacons)
