"""The core, driven by hand or by the emulated world."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import linprog

from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.slot import run_slot
from pb_controller.core.state import initial_state
from pb_controller.model.devices import Devices
from pb_emulator.simulation import simulate, steps, tally
from pb_emulator.truth import make_truth
from pb_emulator.world.scenario import Scenario
from support.sites import make_site


class Core:
    def __init__(self, site):
        self.site, self.state = site, initial_state(site)

    def slot(self, *reports, **inputs):
        """Each report is a dict; `device` is a row, 0 when absent."""
        columns = {
            key: np.array([report.get(key, np.nan) for report in reports], dtype=float)
            for key in ("energy_j", "seq", "slot", "active")
        }
        places = np.array([report.get("at", [np.nan] * 3) for report in reports], dtype=float)
        rows = np.array([report.get("device", 0) for report in reports], dtype=np.int64)
        made = Reports.of(rows, position_m=places.reshape(-1, 3), **columns)
        given = Inputs.plain(self.site, self.state.slot + 1, made, **inputs)
        outcome = run_slot(self.site, self.state, given)
        self.site, self.state = outcome.site, outcome.state
        return outcome

    def batteries(self, energies_j, **inputs):
        reports = ({"device": row, "energy_j": joules} for row, joules in enumerate(energies_j))
        return self.slot(*reports, **inputs)


@cache
def _hall_m():
    beacons_m = np.array([[x, y] for x in (1.5, 4.5, 7.5) for y in (1.5, 4.5)])
    turn = np.random.default_rng(3).uniform(0, 2 * np.pi, (3, 6))
    ring_m = 1.3 * np.stack([np.cos(turn), np.sin(turn)], axis=-1)
    return (beacons_m + ring_m).reshape(-1, 2), beacons_m


def hall(**settings):
    """Six beacons with capacity to spare; device n is 1.3 m from beacon n % 6."""
    return make_site(*_hall_m(), **settings)


def cells(*devices, **settings):
    """Each device 1 m from a beacon of its own, far from the others, with its own [device] keys."""
    beacons_m = np.array([[1000.0 * n, 0] for n in range(len(devices))])
    site = make_site(beacons_m + np.array([0, 1]), beacons_m, **settings)
    shared = site.settings.device
    columns = {
        key: np.array([device.get(key, getattr(shared, key)) for device in devices], dtype=float)
        for key in set().union(*devices)
    }
    built = Devices.build(site.devices.ids, site.devices.position_m, shared, **columns)
    return replace(site, devices=built)


class Lived:
    """A run, slot by slot. `true` is the real site, where that differs."""

    def __init__(self, site, slots, true=None, seed=0, **scenario):
        truth = make_truth(true or site, Scenario(**scenario), seed)
        self.steps = list(steps(site, truth, slots))
        self.result = tally(self.steps, 0)
        self.power_w = np.array([step.beacon_power_w for step in self.steps])
        self.energy_j = np.array([step.energy_j for step in self.steps])
        self.in_outage = np.array([step.in_outage for step in self.steps])
        self.packets = np.array([step.packets for step in self.steps])

    def named(self, *kinds):
        return {event.id for event in self.result.events if event.kind in kinds}


def least_power_w(site):
    """Per beacon, the cheapest steady powers that cover every mean draw; by scipy's solver."""
    shares = site.links.matrix / site.harvesters.required_w(site.devices.mean_draw_w)[:, None]
    bounds = [(0, most_w) for most_w in site.beacons.max_power_w]
    return linprog(np.ones(len(bounds)), -shares, -np.ones(len(shares)), bounds=bounds).x


def run(site, slots=300, warm_up=60, seed=0, **scenario):
    return simulate(site, make_truth(site, Scenario(**scenario), seed), slots, warm_up)


def told(result, kind):
    return [event for event in result.events if event.kind == kind]
