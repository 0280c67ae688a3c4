"""Whether a site can be sustained, at what power, and what it depends on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.bursts import best_duty, can_burst
from pb_controller.model.site import Site
from pb_controller.planning.risk import IncidentPower
from pb_controller.planning.steady import (
    MET,
    SteadyState,
    highest_mean_w,
    incident_need_w,
    least_power_problem,
    margin_at,
    peak_power_w,
    share_of_requirement,
    steady_state,
)
from pb_controller.planning.stores import Stores
from pb_controller.planning.supply import cheapest_waveform, has_supply_model
from pb_controller.safety.limits import Limits
from pb_controller.solvers.solve import solve

# Up to this many beacons, powers under limits are solved anew for each failure.
_RESOLVED_BEACONS = 100


@dataclass(frozen=True, eq=False)
class Assessment:
    """Each figure is worked out when it is first asked for."""

    site: Site

    @cached_property
    def steady(self) -> SteadyState:
        return steady_state(self.site, self._peak_w)

    @cached_property
    def short(self) -> Flags:
        """Devices that miss `plan.margin` or `plan.confidence`, the starved among them."""
        return share_of_requirement(self.site, self._peak_w) < 1

    @property
    def below_margin(self) -> Flags:
        return self.steady.margin < self.site.settings.plan.margin

    @cached_property
    def stores(self) -> Stores:
        return Stores.of(self.site, self._reach_w, ~self.short)

    @property
    def store_too_small(self) -> Flags:
        return self.stores.too_small & ~self.beyond_harvester

    @property
    def sustainable(self) -> bool:
        return not (self.short.any() or self.store_too_small.any())

    @cached_property
    def chance_of_starving(self) -> Floats:
        """For each device, if real links scatter around the model as `risk.py` describes."""
        incident = IncidentPower.at(self.site, self._peak_w)
        return incident.chance_below(incident_need_w(self.site))

    @cached_property
    def shortest_interval_s(self) -> Floats:
        """How often each tag is heard at peak powers; inf for never, NaN for other devices."""
        devices = self.site.devices
        harvest_w = self.site.harvesters.output_w(self._reach_w)
        never = np.full(len(devices), np.inf)
        interval_s = np.divide(devices.packet_j, harvest_w, out=never, where=harvest_w > 0)
        return np.where(devices.is_tag, interval_s, np.nan)

    @cached_property
    def beyond_harvester(self) -> Flags:
        """Devices that draw more than their harvester gives at any RF power."""
        return np.isinf(incident_need_w(self.site))

    @cached_property
    def out_of_reach(self) -> Flags:
        """Short even with every beacon at full power."""
        full_margin = margin_at(self.site, highest_mean_w(self.site))
        return (full_margin < self.site.settings.plan.margin) & ~self.beyond_harvester

    @cached_property
    def limited_by_exposure(self) -> Flags:
        """Short because of the exposure limit, whatever the budget."""
        site = self.site
        settings = self.site.settings
        limited = self._held_back & (site.exposure is not None or site.barred.any())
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
        if self.site.devices.is_tag.any():  # they store nothing for the slots between bursts
            return 1.0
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
    def expected_supply_w(self) -> float | None:
        """What the mains delivers for the steady powers; None if the site does not say."""
        site = self.site
        if not has_supply_model(site.beacons):
            return None
        limits = Limits.of(site, site.sensed)
        waveform = cheapest_waveform(
            site,
            site.links,
            self.steady.power_w,
            np.where(self.steady.starved, 0.0, site.devices.mean_draw_w),
            lambda level_w: limits.within_exposure_w(level_w, site.beacons.failsafe_w),
        )
        return float(site.beacons.supply_w(waveform.level_w, waveform.duty).sum())

    @cached_property
    def starved_without(self) -> dict[int, Ints]:
        """By beacon, the further devices that starve if it alone fails; absent if none do."""
        site = self.site
        links = self.site.links
        peak_w = self._peak_w
        spare_w = np.where(self.steady.starved, np.inf, self._reach_w - incident_need_w(site))
        device, link = np.nonzero(links.near_gain * peak_w[links.near_source] > spare_w[:, None])
        beacon = links.near_source[device, link]
        beacons, sizes = np.unique(beacon, return_counts=True)
        groups = np.split(device[np.argsort(beacon, kind="stable")], np.cumsum(sizes))
        lost = dict(zip(beacons.tolist(), groups, strict=False))
        if len(peak_w) <= _RESOLVED_BEACONS and (peak_w < highest_mean_w(site)).any():
            lost = {row: self._starved_after_solving(row) for row in lost}
        return {row: devices for row, devices in lost.items() if len(devices)}

    @property
    def _held_back(self) -> Flags:
        return self.below_margin & ~self.out_of_reach & ~self.beyond_harvester

    @cached_property
    def _peak_w(self) -> Floats:
        return peak_power_w(self.site)

    @cached_property
    def _reach_w(self) -> Floats:
        return self.site.links.apply(self._peak_w)

    def _starved_after_solving(self, failed: int) -> Ints:
        """A failed beacon frees budget and exposure allowance, which the others may use."""
        site = self.site
        starved = self.steady.starved
        problem = least_power_problem(site, np.where(starved, 0.0, incident_need_w(site)))
        upper_w = np.where(np.arange(len(site.beacons)) == failed, 0.0, problem.upper_w)
        power_w = solve(replace(problem, upper_w=upper_w)).power_w
        return np.flatnonzero(site.links.apply(power_w) < problem.need_w * MET)
