"""Whole slots of the core, at 64 devices per 450 m2 and 0.3 beacons per device.

python benchmarks/solver.py running           # a running site's slots beside hot-started HiGHS
python benchmarks/solver.py large             # 10,000 and 100,000 devices: time, gap and memory
python benchmarks/solver.py large --limited   # the same with two occupied aisles and a budget
python benchmarks/solver.py occupied          # a fully occupied floor: how long a stop could wait

Times are by the wall clock; on a busy machine, use --cpu. With --beside COMMIT, `running` and
`large` also run that commit's code.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in `pbctl`

import argparse
import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time
from unittest.mock import patch

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import pb_controller
from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.slot import run_slot
from pb_controller.core.state import initial_state
from pb_controller.solvers.solve import preload, solve

PACKAGE = Path(pb_controller.__file__).parent
if (PACKAGE / "model").is_dir():
    from pb_controller.model.beacons import Beacons
    from pb_controller.model.devices import Devices
    from pb_controller.model.settings.site import Settings
    from pb_controller.model.site import Site
else:  # the first release, for --beside
    from pb_proto.site.nodes import Beacons, Devices
    from pb_proto.site.settings import Settings
    from pb_proto.site.site import Site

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
HIGHS_PRICINGS = (1, 2)  # Devex and steepest edge; the quicker counts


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


def timed_slots(site, energy_j, slots, seed, clock=process_time, keep_going=lambda: True):
    """A closed loop with random consumption: each slot's outcome and seconds."""
    rng = np.random.default_rng(seed)
    devices = site.devices
    state = initial_state(site)
    for slot in range(1, slots + 1):
        first = {"elapsed_slots": 0.0, "held_slots": 0.0} if slot == 1 else {}
        inputs = Inputs.plain(site, slot, Reports.of(np.arange(len(devices)), energy_j), **first)
        started_s = clock()
        outcome = run_slot(site, state, inputs, keep_going)
        yield outcome, clock() - started_s
        state = outcome.state
        active = rng.beta(0.5, 0.5, len(devices))
        draw_w = active * devices.active_w + (1 - active) * devices.sleep_w
        spent_j = site.settings.control.slot_s * draw_w
        energy_j = (energy_j + outcome.harvest_j - spent_j).clip(0.0, devices.capacity_j)


class HotHighs:
    """One HiGHS model, kept from slot to slot with its basis and its factorisation.

    Only needs and their prices change. Learned gains would change the matrix and cost it a new
    factorisation each slot, so it is spared them, and only its `run` is timed. Rows are scaled
    here, and HiGHS's own scaling is off, which up to halves its time. The primal simplex method and
    the dual form of the program were no quicker.
    """

    def __init__(self, site, pricing):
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
        options = {"presolve": "off", "solver": "simplex", "simplex_scale_strategy": 0}
        options |= {"simplex_dual_edge_weight_strategy": pricing, "output_flag": False}
        for option, value in options.items():
            highs.setOptionValue(option, value)
        highs.addVars(beacons, np.zeros(beacons), site.beacons.max_power_w)
        highs.changeColsCost(beacons, columns, np.ones(beacons))
        zeros = np.zeros(devices)
        entries = self._rows * beacons, np.tile(columns, devices), (gain.T / self._scale).T.ravel()
        highs.addRows(devices, zeros, self._endless, gain.size, *entries)
        entries = self._rows, self._rows, np.ones(devices)
        highs.addCols(devices, zeros, zeros, self._endless, devices, *entries)

    def seconds_for(self, demand, clock):
        floor_w = demand.need_w / self._scale
        price = demand.worth_w / np.where(floor_w > 0, floor_w, np.inf)
        self._highs.changeRowsBounds(len(floor_w), self._rows, floor_w, self._endless)
        self._highs.changeColsCost(len(price), self._unmet_columns, price)
        started_s = clock()
        self._highs.run()
        seconds = clock() - started_s
        if self._highs.getModelStatus() != self._optimal:
            sys.exit(f"HiGHS ended with {self._highs.getModelStatus()}")
        return seconds


def print_row(*cells):
    print(*(f"{cell:>12.4g}" if isinstance(cell, float) else f"{cell:>12}" for cell in cells))
    sys.stdout.flush()


def in_new_process(source, function, *arguments):
    """`source` is a folder with another commit's packages, or None for this code."""
    folders = [str(source / name) for name in ("proto", "controller")] if source else []
    with (
        patch.object(sys, "path", folders + sys.path),  # which a new process inherits
        ProcessPoolExecutor(1, get_context("spawn")) as process,
    ):
        if source and not process.submit(package_folder).result().is_relative_to(source):
            sys.exit("the installed pb_controller hides that of the other commit")
        return process.submit(function, *arguments).result()


def package_folder():
    return PACKAGE


def running_slots(devices, options):
    """The site, and its slots. The first one given is the last of the warm-up."""
    site = make_site(devices, devices * 3 // 10, "predictive", options.seed)
    slots = WARM_UP_SLOTS + options.slots
    run = timed_slots(site, np.full(devices, 0.5), slots, options.seed, options.clock)
    return site, islice(run, WARM_UP_SLOTS - 1, None)


def running_ms(devices, options):
    _, run = running_slots(devices, options)
    return 1e3 * np.mean([seconds for _, seconds in run][1:])


def running_beside_highs(devices, options):
    """The means of our slot, its solve and the peer's solve in ms; and our worst gap."""
    from pb_controller.core.policies import least_power

    solves_s = []

    def timed_solve(*arguments):
        started_s = options.clock()
        solution = solve(*arguments)
        solves_s.append(options.clock() - started_s)
        return solution

    site, run = running_slots(devices, options)
    with patch.object(least_power, "solve", timed_solve):
        slots = [(each.explainer.decision.demand, each.gap, seconds) for each, seconds in run]
    demands, gaps, ours_s = zip(*slots, strict=True)
    peer_ms = min(highs_ms(site, pricing, demands, options.clock) for pricing in HIGHS_PRICINGS)
    return 1e3 * np.mean(ours_s[1:]), 1e3 * np.mean(solves_s[WARM_UP_SLOTS:]), peer_ms, max(gaps)


def highs_ms(site, pricing, demands, clock):
    peer = HotHighs(site, pricing)
    seconds = [peer.seconds_for(demand, clock) for demand in demands]
    return 1e3 * np.mean(seconds[1:])  # the first is cold


def running(options):
    print(f"`predictive`: means over {options.slots} slots after a warm-up. Ours is the whole slot")
    beside = [f"{options.beside[:7]}_ms", "times"] if options.beside else []
    print_row(
        "devices", "beacons", "solve_ms", "slot_ms", "highs_ms", "times", "worst_gap_%", *beside
    )
    for devices in options.devices or (64, 200, 400, 600, 680, 800, 1000, 1500, 3000):
        if options.beside:
            earlier_ms = in_new_process(options.source, running_ms, devices, options)
        found = in_new_process(None, running_beside_highs, devices, options)
        slot_ms, solve_ms, peer_ms, gap = found
        cells = [solve_ms, slot_ms, peer_ms, peer_ms / slot_ms, 100 * gap]
        beside = [earlier_ms, earlier_ms / slot_ms] if options.beside else []
        print_row(devices, devices * 3 // 10, *cells, *beside)


def two_slots(devices, policy, kind, range_j, options):
    """Seconds for the gains, the first slot and the next; the worse gap; and the peak in MB."""
    site = make_site(devices, devices * 3 // 10, policy, options.seed, options.limited)
    preload(len(site.devices), len(site.beacons))
    started_s = options.clock()
    _ = site.links, site.exposure  # built on first use
    gains_s = options.clock() - started_s
    energy_j = batteries_j(site, kind, range_j, options.seed)
    run = timed_slots(site, energy_j, 2, options.seed, options.clock)
    gaps, seconds = zip(*[(outcome.gap, seconds) for outcome, seconds in run], strict=True)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return gains_s, *seconds, 100 * max(gaps), peak_mb


def large(options):
    print_row("policy", "slot", "devices", "gains_s", "cold_s", "next_s", "gap_%", "peak_mb")
    for policy, kind, range_j in SLOTS:
        if options.kind not in (None, kind):
            continue
        for devices in options.devices or (10_000, 100_000):
            arguments = two_slots, devices, policy, kind, range_j, options
            ours = in_new_process(None, *arguments)
            print_row(policy, kind, devices, *ours)
            if options.beside:
                earlier = in_new_process(options.source, *arguments)
                print_row("", "", options.beside[:12], *earlier)
                print_row("", "", "share", *np.divide(ours[:3], earlier[:3]))


def occupied(options):
    print("4,000 devices and 200 beacons on 60 x 35 m, all of it occupied, at 2 W/m2")
    print_row("policy", "slot", "slot_s", "deaf_s", "gap_%")
    rng = np.random.default_rng(options.seed)
    grid_m = np.meshgrid(np.arange(1.5, 60, 3), np.arange(1.75, 35, 3.5), [2.3])
    exposure = {"limit": 2, "areas": [{"x": [0, 60], "y": [0, 35]}]}
    asked_s = []

    def keep_going():
        asked_s.append(options.clock())
        return True

    for policy in ("lp", "predictive"):
        site = site_of(
            rng.random((4000, 2)) * [60, 35],
            np.stack(grid_m, axis=-1).reshape(-1, 3),
            exposure=exposure,
            control={"policy": policy},
        )
        _ = site.links, site.exposure
        energy_j = rng.uniform(0.1, 0.5, 4000)
        run = timed_slots(site, energy_j, 3, options.seed, options.clock, keep_going)
        for outcome, seconds in run:
            ended_s = options.clock()
            deaf_s = np.diff([ended_s - seconds, *asked_s, ended_s]).max()
            asked_s.clear()
            print_row(policy, outcome.state.slot, seconds, deaf_s, 100 * outcome.gap)


def unpack(commit, folder):
    """That commit's packages, from the repository that holds this file."""
    archive = ["git", "archive", commit, "proto", "controller"]
    found = subprocess.run(archive, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE)
    if found.returncode:
        sys.exit(f"--beside: git cannot give the code of {commit}")
    subprocess.run(["tar", "-x"], cwd=folder, input=found.stdout, check=True)
    return Path(folder)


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
    parser.add_argument("--beside", metavar="COMMIT", help="run this commit's code too")
    parser.add_argument("--cpu", action="store_true", help="CPU time, summed over threads")
    options = parser.parse_args()
    options.clock = process_time if options.cpu else perf_counter
    with TemporaryDirectory() as scratch:
        options.source = options.beside and unpack(options.beside, scratch)
        for name in [options.part] if options.part else parts:
            parts[name](options)
            print()


if __name__ == "__main__":
    main()
