"""Beacons that do what their hardware can of what they are told, unless a fault says otherwise."""

import numpy as np

from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.waveform import Levels, Waveform
from pb_emulator.world.scenario import Truth


class BeaconWorld:
    """All the site's beacons; those that nobody commands stay silent."""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self._beacons = truth.site.beacons
        self._asked_w = np.zeros(len(self._beacons))
        self._duty = np.ones(len(self._beacons))
        self._own_levels: dict[int, Levels] = {}
        self.position_m = self._beacons.position_m
        self.target_m = self.position_m.copy()
        self.alive: Flags = np.ones(len(self._beacons), dtype=bool)
        self._efficiency = np.ones(len(self._beacons))

    def enter(self, slot: int) -> None:
        """Start and mend the faults of this slot."""
        self.alive = np.ones(len(self._beacons), dtype=bool)
        self._efficiency = np.ones(len(self._beacons))
        for fault in self._truth.scenario.faults_in(slot):
            if fault.kind == "beacon_dead":
                self.alive[self._beacons.row_of[fault.beacon or ""]] = False
            elif fault.kind == "beacon_weak":
                self._efficiency[self._beacons.row_of[fault.beacon or ""]] = fault.size

    def apply(self, rows: int | slice, power_w: Floats | float, duty: Floats | float) -> None:
        self._asked_w[rows] = power_w
        self._duty[rows] = duty

    def level_w(self) -> Floats:
        """What they say they radiate: the nearest level below what was asked."""
        return Levels.of(self._beacons).below_w(self._asked_w)

    def own_level_w(self, row: int) -> float:
        """The same for one beacon, in a time that does not grow with the site."""
        if not Levels.of(self._beacons).coarse:
            return float(min(self._asked_w[row], self._beacons.max_power_w[row]))
        if row not in self._own_levels:
            self._own_levels[row] = Levels(self._beacons.take(np.array([row])))
        return float(self._own_levels[row].below_w(self._asked_w[row : row + 1])[0])

    def travel(self, site_seconds: float) -> None:
        way_m = (self.target_m - self.position_m) * (self._beacons.mobile & self.alive)[:, None]
        range_m = self._beacons.speed_m_s * site_seconds
        share = np.minimum(range_m / (np.linalg.norm(way_m, axis=1) + 1e-30), 1.0)
        self.position_m = self.position_m + way_m * share[:, None]

    def radiated(self) -> Waveform:
        return Waveform(self.level_w() * self._efficiency * self.alive, self._duty.copy())
