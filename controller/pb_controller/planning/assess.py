"""Whether a site can be sustained, at what power, and what it depends on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.bursts import best_duty, can_burst
from pb_controller.model.exposure import keep_out_m
from pb_controller.model.site import Site
from pb_controller.planning.steady import (
    MET,
    SteadyState,
    incident_need_w,
    least_power_problem,
    margin_at,
    peak_power_w,
    steady_state,
)
from pb_controller.solvers.solve import solve

# Up to this many beacons, powers under limits are solved anew for each failure.
_RESOLVED_BEACONS = 100


@dataclass(frozen=True, eq=False)
class Assessment:
    """Each figure is worked out when it is first asked for."""

    site: Site

    @cached_property
    def steady(self) -> SteadyState:
        return steady_state(self.site)

    @property
    def short(self) -> Flags:
        """Devices with less than `plan.margin`, the starved among them."""
        return self.steady.margin < self.site.settings.plan.margin

    @property
    def sustainable(self) -> bool:
        return not self.short.any()

    @property
    def beyond_harvester(self) -> Flags:
        """Devices that draw more than their harvester gives at any RF power."""
        return np.isinf(incident_need_w(self.site))

    @cached_property
    def out_of_reach(self) -> Flags:
        """Short even with every beacon at full power."""
        full_margin = margin_at(self.site, self.site.beacons.max_power_w)
        return (full_margin < self.site.settings.plan.margin) & ~self.beyond_harvester

    @cached_property
    def limited_by_exposure(self) -> Flags:
        """Short because of the exposure limit, whatever the budget."""
        site = self.site
        settings = self.site.settings
        limited = self._held_back & (site.exposure is not None)
        if not limited.any() or settings.control.budget_w is None:
            return limited
        control = settings.control.model_copy(update={"budget_w": None})
        free = replace(site, settings=settings.model_copy(update={"control": control}))
        return limited & (margin_at(free, peak_power_w(free)) < settings.plan.margin)

    @property
    def limited_by_budget(self) -> Flags:
        return self._held_back & ~self.limited_by_exposure

    @cached_property
    def duty(self) -> float:
        """The share of slots in which beacons radiate; below 1 where bursts are cheaper."""
        return best_duty(self.site.harvesters, self.site.devices.mean_draw_w, self._reach_w)

    @cached_property
    def expected_power_w(self) -> float:
        """The long-run summed power for the devices that are not starved."""
        site = self.site
        steady_w = float(self.steady.power_w.sum())
        if self.duty == 1:
            return steady_w
        constant_w = np.where(self.steady.starved, 0.0, incident_need_w(site))
        burst_w = site.harvesters.required_w(site.devices.mean_draw_w / self.duty)
        bursting = can_burst(burst_w, self._reach_w)
        on_w, off_w = (
            float(
                solve(
                    least_power_problem(site, np.where(bursting, need_w, constant_w))
                ).power_w.sum()
            )
            for need_w in (burst_w, np.zeros_like(burst_w))
        )
        return self.duty * on_w + (1 - self.duty) * off_w

    @cached_property
    def starved_without(self) -> dict[int, Ints]:
        """By beacon, the further devices that starve if it alone fails; absent if none do."""
        site = self.site
        links = self.site.links
        peak_w = self.steady.peak_w
        spare_w = np.where(self.steady.starved, np.inf, self._reach_w - incident_need_w(site))
        device, link = np.nonzero(links.near_gain * peak_w[links.near_source] > spare_w[:, None])
        beacon = links.near_source[device, link]
        beacons, sizes = np.unique(beacon, return_counts=True)
        groups = np.split(device[np.argsort(beacon, kind="stable")], np.cumsum(sizes))
        lost = dict(zip(beacons.tolist(), groups, strict=False))
        if len(peak_w) <= _RESOLVED_BEACONS and (peak_w < site.beacons.max_power_w).any():
            lost = {row: self._starved_after_solving(row) for row in lost}
        return {row: devices for row, devices in lost.items() if len(devices)}

    @property
    def eirp_w(self) -> Floats:
        return self.site.beacons.max_power_w * self.site.settings.radio.beacon_gain

    @property
    def keep_out_m(self) -> Floats:
        """For each beacon alone, at its highest power."""
        return keep_out_m(self.eirp_w, self.site.settings.exposure_limit_w_m2)

    @property
    def _held_back(self) -> Flags:
        return self.short & ~self.out_of_reach & ~self.beyond_harvester

    @cached_property
    def _reach_w(self) -> Floats:
        return self.site.links.apply(self.steady.peak_w)

    def _starved_after_solving(self, failed: int) -> Ints:
        """A failed beacon frees budget and exposure allowance, which the others may use."""
        site = self.site
        starved = self.steady.starved
        problem = least_power_problem(site, np.where(starved, 0.0, incident_need_w(site)))
        upper_w = np.where(np.arange(len(site.beacons)) == failed, 0.0, problem.upper_w)
        power_w = solve(replace(problem, upper_w=upper_w)).power_w
        return np.flatnonzero(site.links.apply(power_w) < problem.need_w * MET)
