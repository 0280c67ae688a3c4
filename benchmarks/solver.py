"""Whole slots of the core, in CPU time, at 64 devices per 450 m2 and 0.3 beacons per device.

python benchmarks/solver.py running           # a running site's slots beside hot-started HiGHS
python benchmarks/solver.py large             # 10,000 and 100,000 devices: time, gap and memory
python benchmarks/solver.py large --limited   # the same with two occupied aisles and a budget
python benchmarks/solver.py occupied          # a fully occupied floor: how long a stop could wait
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in `pbctl`

import argparse
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.slot import run_slot
from pb_controller.core.state import initial_state
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.solvers.solve import preload

# The policy, the kind of slot, and the range that batteries are drawn from in J.
SLOTS = [
    ("lp", "feasible", (0.15, 0.25)),
    ("lp", "infeasible", (0.05, 0.25)),
    ("lp", "light", (0.235, 0.3)),  # a quarter of the devices need a little
    ("predictive", "charged", (0.55, 0.8)),
    ("predictive", "drained", (0.05, 0.6)),
]
FEASIBLE_SHARE = 0.8  # of what full power delivers
WARM_UP_SLOTS = 10


def site_of(devices_m, beacons_m, **sections):
    settings = Settings(name="benchmark", devices="devices.csv", beacons="beacons.csv", **sections)
    return Site(
        settings,
        Devices.build([f"d{row}" for row in range(len(devices_m))], devices_m, settings.device),
        Beacons.build([f"b{row}" for row in range(len(beacons_m))], beacons_m, settings.beacon),
    )


def make_site(devices, beacons, policy, seed, limited=False):
    """Devices at random, and beacons placed by a few rounds of Lloyd's algorithm."""
    floor_m = np.array([30, 15]) * (devices / 64) ** 0.5
    devices_m = (np.random.default_rng(seed).random((devices, 2)) * floor_m).round(3)
    beacons_m = devices_m[:beacons].copy()
    for _ in range(8):
        nearest = KDTree(beacons_m).query(devices_m)[1]
        members = np.bincount(nearest, minlength=beacons)[:, None]
        sums_m = np.column_stack([np.bincount(nearest, along, beacons) for along in devices_m.T])
        np.divide(sums_m, members, out=beacons_m, where=members > 0)
    sections = {"control": {"policy": policy}}
    if limited:  # two aisles along the floor, and a budget
        aisles = [{"x": [0, floor_m[0]], "y": [y, y + 2], "z": [1, 2]} for y in floor_m[1] / [3, 2]]
        sections["exposure"] = {"limit": 1.0, "areas": aisles}
        sections["control"]["budget_w"] = 0.3 * devices
    return site_of(devices_m, beacons_m.round(3), **sections)


def batteries_j(site, kind, range_j, seed):
    energy_j = np.random.default_rng(seed + 1).uniform(*range_j, len(site.devices))
    if kind == "feasible":
        control = site.settings.control
        reach_w = site.links.apply(site.beacons.max_power_w)
        within_j = control.slot_s * site.harvesters.output_w(FEASIBLE_SHARE * reach_w)
        energy_j = np.maximum(energy_j, control.threshold_j - within_j)
    return energy_j


def timed_slots(site, energy_j, slots, seed, keep_going=lambda: True):
    """A closed loop with random consumption: each slot's outcome and CPU seconds."""
    rng = np.random.default_rng(seed)
    devices = site.devices
    state = initial_state(site)
    for slot in range(1, slots + 1):
        first = {"elapsed_slots": 0.0, "held_slots": 0.0} if slot == 1 else {}
        inputs = Inputs.plain(site, slot, Reports.of(np.arange(len(devices)), energy_j), **first)
        started_s = process_time()
        outcome = run_slot(site, state, inputs, keep_going)
        yield outcome, process_time() - started_s
        state = outcome.state
        active = rng.beta(0.5, 0.5, len(devices))
        draw_w = active * devices.active_w + (1 - active) * devices.sleep_w
        spent_j = site.settings.control.slot_s * draw_w
        energy_j = (energy_j + outcome.harvest_j - spent_j).clip(0.0, devices.capacity_j)


class HotHighs:
    """One HiGHS model, kept from slot to slot with its basis and its factorisation.

    Only needs and their prices change. Learned gains would change the matrix and cost it a new
    factorisation each slot, so it is spared them, and only its `run` is timed.
    """

    def __init__(self, site):
        import highspy

        distance_m = cdist(site.devices.position_m, site.beacons.position_m)
        gain = site.channel.distance_law(site.antennas)(distance_m)
        devices, beacons = gain.shape
        self._scale = gain.sum(axis=1)
        self._rows = np.arange(devices, dtype=np.int32)
        columns = np.arange(beacons, dtype=np.int32)
        self._unmet_columns = beacons + self._rows
        self._endless = np.full(devices, np.inf)
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._highs = highs = highspy.Highs()
        for option, value in {"output_flag": False, "presolve": "off", "solver": "simplex"}.items():
            highs.setOptionValue(option, value)
        highs.addVars(beacons, np.zeros(beacons), site.beacons.max_power_w)
        highs.changeColsCost(beacons, columns, np.ones(beacons))
        zeros = np.zeros(devices)
        entries = self._rows * beacons, np.tile(columns, devices), (gain.T / self._scale).T.ravel()
        highs.addRows(devices, zeros, self._endless, gain.size, *entries)
        entries = self._rows, self._rows, np.ones(devices)
        highs.addCols(devices, zeros, zeros, self._endless, devices, *entries)

    def seconds_for(self, demand):
        floor_w = demand.need_w / self._scale
        price = demand.worth_w / np.where(floor_w > 0, floor_w, np.inf)
        self._highs.changeRowsBounds(len(floor_w), self._rows, floor_w, self._endless)
        self._highs.changeColsCost(len(price), self._unmet_columns, price)
        started_s = process_time()
        self._highs.run()
        seconds = process_time() - started_s
        if self._highs.getModelStatus() != self._optimal:
            sys.exit(f"HiGHS ended with {self._highs.getModelStatus()}")
        return seconds


def print_row(*cells):
    print(*(f"{cell:>12.4g}" if isinstance(cell, float) else f"{cell:>12}" for cell in cells))
    sys.stdout.flush()


def running(options):
    print(f"`predictive`: means over {options.slots} slots after a warm-up. Ours is the whole slot")
    print_row("devices", "beacons", "slot_ms", "highs_ms", "times", "worst_gap_%")
    for devices in options.devices or (64, 200, 400, 600, 680, 800, 1000, 1500, 3000):
        site = make_site(devices, devices * 3 // 10, "predictive", options.seed)
        run = timed_slots(site, np.full(devices, 0.5), WARM_UP_SLOTS + options.slots, options.seed)
        # The peer's first solve is cold, and belongs to the warm-up.
        slots = [
            (outcome.explainer.decision.demand, outcome.gap, seconds) for outcome, seconds in run
        ]
        demands, gaps, ours_s = zip(*slots[WARM_UP_SLOTS - 1 :], strict=True)
        peer = HotHighs(site)
        peer_ms = 1e3 * np.mean([peer.seconds_for(demand) for demand in demands][1:])
        ours_ms = 1e3 * np.mean(ours_s[1:])
        print_row(devices, len(site.beacons), ours_ms, peer_ms, peer_ms / ours_ms, 100 * max(gaps))


def two_slots(devices, policy, kind, range_j, seed, limited):
    """Seconds for the gains, the first slot and the next; the worse gap; and the peak in MB."""
    site = make_site(devices, devices * 3 // 10, policy, seed, limited)
    preload(len(site.devices), len(site.beacons))
    started_s = process_time()
    _ = site.links, site.exposure  # built on first use
    gains_s = process_time() - started_s
    energy_j = batteries_j(site, kind, range_j, seed)
    slots = [(outcome.gap, seconds) for outcome, seconds in timed_slots(site, energy_j, 2, seed)]
    gaps, seconds = zip(*slots, strict=True)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return gains_s, *seconds, 100 * max(gaps), peak_mb


def large(options):
    print_row("policy", "slot", "devices", "gains_s", "cold_s", "next_s", "gap_%", "peak_mb")
    for policy, kind, range_j in SLOTS:
        if options.kind not in (None, kind):
            continue
        for devices in options.devices or (10_000, 100_000):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                arguments = devices, policy, kind, range_j, options.seed, options.limited
                print_row(policy, kind, devices, *fresh.submit(two_slots, *arguments).result())


def occupied(options):
    print("4,000 devices and 200 beacons on 60 x 35 m, all of it occupied, at 2 W/m2")
    print_row("policy", "slot", "slot_s", "deaf_s", "gap_%")
    rng = np.random.default_rng(options.seed)
    grid_m = np.meshgrid(np.arange(1.5, 60, 3), np.arange(1.75, 35, 3.5), [2.3])
    exposure = {"limit": 2, "areas": [{"x": [0, 60], "y": [0, 35]}]}
    asked_s = []

    def keep_going():
        asked_s.append(process_time())
        return True

    for policy in ("lp", "predictive"):
        site = site_of(
            rng.random((4000, 2)) * [60, 35],
            np.stack(grid_m, axis=-1).reshape(-1, 3),
            exposure=exposure,
            control={"policy": policy},
        )
        _ = site.links, site.exposure
        run = timed_slots(site, rng.uniform(0.1, 0.5, 4000), 3, options.seed, keep_going)
        for outcome, seconds in run:
            ended_s = process_time()
            deaf_s = np.diff([ended_s - seconds, *asked_s, ended_s]).max()
            asked_s.clear()
            print_row(policy, outcome.state.slot, seconds, deaf_s, 100 * outcome.gap)


def main():
    parts = {"running": running, "large": large, "occupied": occupied}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--devices", type=int, nargs="+", help="the sizes of site")
    parser.add_argument("--slots", type=int, default=15, help="of `running`, per size")
    parser.add_argument("--kind", choices=[kind for _, kind, _ in SLOTS], help="of `large`")
    parser.add_argument("--limited", action="store_true", help="`large` with exposure and a budget")
    options = parser.parse_args()
    for name in [options.part] if options.part else parts:
        parts[name](options)
        print()


if __name__ == "__main__":
    main()
