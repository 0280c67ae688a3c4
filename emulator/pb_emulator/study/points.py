"""Trials summed up over their seeds."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pb_emulator.intervals import mean_and_interval
from pb_emulator.study.trials import Trial


@dataclass(frozen=True)
class Point:
    """Means, each with the half-width of its 95% confidence interval; NaN from one seed."""

    method: str
    policy: str
    beacons: int
    threshold_j: float
    seeds: int
    power_w: float
    power_ci_w: float
    outage: float
    outage_ci: float
    steady_power_w: float


def summarise(trials: Iterable[Trial]) -> list[Point]:
    groups: dict[tuple[str, str, int, float], list[Trial]] = defaultdict(list)
    for trial in trials:
        groups[trial.method, trial.policy, trial.beacons, trial.threshold_j].append(trial)
    return [
        Point(
            *key,
            len(group),
            *mean_and_interval([trial.power_w for trial in group]),
            *mean_and_interval([trial.outage for trial in group]),
            float(np.mean([trial.steady_power_w for trial in group])),
        )
        for key, group in sorted(groups.items())
    ]
