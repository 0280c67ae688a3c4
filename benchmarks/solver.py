"""Our slots beside dense `scipy.optimize.linprog`, at 64 devices per 450 m2.

python benchmarks/solver.py            # all three parts
python benchmarks/solver.py small      # 64 x 15: a whole core slot against one linprog call
python benchmarks/solver.py medium     # 3,000 x 900: `solve_s` of `pbctl allocate` against linprog
python benchmarks/solver.py large      # 10,000 and 100,000 devices: time, gap, memory and growth

linprog gets a finished, scaled matrix of only the devices that need something.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in `pbctl`

import argparse
import json
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pb_controller.core import allocate, demand
from pb_controller.core.inputs import Inputs, Reports
from pb_controller.core.slot import run_slot
from pb_controller.core.state import initial_state
from pb_controller.files.load import load_site
from pb_controller.files.write import write_site
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.solvers.solve import preload
from pb_emulator.commands.demo import BUILT_IN_SITE

# The policy, the kind of slot, and the range that batteries are drawn from in J.
SLOTS = [
    ("lp", "feasible", (0.15, 0.25)),
    ("lp", "infeasible", (0.05, 0.25)),
    ("lp", "light", (0.235, 0.3)),  # a quarter of the devices need a little
    ("predictive", "charged", (0.55, 0.8)),
    ("predictive", "drained", (0.05, 0.6)),
]
FEASIBLE_SHARE = 0.8  # of what full power delivers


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
    settings = Settings(name="benchmark", devices="devices.csv", beacons="beacons.csv", **sections)
    return Site(
        settings,
        Devices.build([f"d{row}" for row in range(devices)], devices_m, settings.device),
        Beacons.build([f"b{row}" for row in range(beacons)], beacons_m.round(3), settings.beacon),
    )


def batteries_j(site, kind, range_j, seed):
    energy_j = np.random.default_rng(seed + 1).uniform(*range_j, len(site.devices))
    if kind == "feasible":
        control, reach_w = site.settings.control, site.links.apply(site.beacons.max_power_w)
        within_j = control.slot_s * site.harvesters.output_w(FEASIBLE_SHARE * reach_w)
        energy_j = np.maximum(energy_j, control.threshold_j - within_j)
    return energy_j


def inputs_of(site, slot, energy_j):
    first = {"elapsed_slots": 0.0, "held_slots": 0.0} if slot == 1 else {}
    return Inputs.plain(site, slot, Reports.of(np.arange(len(energy_j)), energy_j), **first)


def next_batteries_j(site, energy_j, outcome, rng):
    devices, active = site.devices, rng.beta(0.5, 0.5, len(energy_j))
    draw_w = active * devices.active_w + (1 - active) * devices.sleep_w
    spent_j = site.settings.control.slot_s * draw_w
    return (energy_j + outcome.harvest_j - spent_j).clip(0.0, devices.capacity_j)


class Reference:
    """The slot's linear program on exact gains, solved by one timed `linprog` call."""

    def __init__(self, site, inputs, outcome):
        distance_m = cdist(site.devices.position_m, site.beacons.position_m)
        gains = site.settings.radio.link_law(distance_m)
        full_w, soft = site.beacons.max_power_w, site.settings.control.policy == "predictive"
        if soft:
            state = outcome.seen.state
            supply = allocate.available_supply(site, state, inputs)
            wanted = demand.predictive_demand(site, state, supply.reach_w, supply.upper_w)
        else:
            wanted = demand.threshold_demand(site, outcome.seen.energy_j, gains @ full_w)
        needy = wanted.need_w > 0
        self.shares = gains[needy] / wanted.need_w[needy, None]
        self.worth_w = wanted.worth_w[needy] * soft
        rows, cost, bounds = -self.shares, np.ones(len(full_w)), [(0, most) for most in full_w]
        if soft:  # each need may be missed, at its worth
            rows = sparse.hstack([rows, -sparse.eye(len(rows))], format="csc")
            cost, bounds = np.r_[cost, self.worth_w], bounds + [(0, 1)] * len(self.worth_w)
        started_s = time.perf_counter()
        result = linprog(cost, rows, -np.ones(len(self.shares)), bounds=bounds, method="highs")
        self.seconds = time.perf_counter() - started_s
        if not result.success:
            sys.exit(f"linprog failed: {result.message}")
        self.power_w = result.x[: len(full_w)]

    def missed(self, power_w):
        return np.maximum(1 - self.shares @ power_w, 0.0)

    def objective_w(self, power_w):
        return power_w.sum() + self.worth_w @ self.missed(power_w)


def print_row(*cells):
    print(*(f"{cell:>12.4g}" if isinstance(cell, float) else f"{cell:>12}" for cell in cells))
    sys.stdout.flush()


def small(options):
    print("The demo site, 64 x 15: medians over 200 slots of a closed loop")
    print_row("policy", "slot_ms", "linprog_ms", "times")
    for policy in ("lp", "predictive"):
        site = load_site(BUILT_IN_SITE, {"control": {"policy": policy}})
        rng = np.random.default_rng(options.seed)
        state, energy_j, slots, ours_s = initial_state(site), np.full(64, 0.5), [], []
        for slot in range(1, 251):
            inputs, started_s = inputs_of(site, slot, energy_j), time.perf_counter()
            outcome = run_slot(site, state, inputs)
            ours_s.append(time.perf_counter() - started_s)
            slots.append((inputs, outcome))
            state, energy_j = outcome.state, next_batteries_j(site, energy_j, outcome, rng)
        slot_s = np.median(ours_s[50:])
        linprog_s = np.median([Reference(site, *slot).seconds for slot in slots[50:]])
        print_row(policy, 1e3 * slot_s, 1e3 * linprog_s, linprog_s / slot_s)


def pbctl_allocate(site, energy_j, runs):
    """The run with the median `solve_s`; each is a new process."""
    with TemporaryDirectory() as scratch:
        write_site(site, Path(scratch))
        table = Path(scratch, "batteries.csv")
        rows = (f"d{row},{joules!r}\n" for row, joules in enumerate(energy_j.tolist()))
        table.write_text("id,energy_j\n" + "".join(rows))
        command = [sys.executable, "-m", "pb_controller", "allocate", scratch, "--json"]
        found = [
            json.loads(subprocess.check_output([*command, "--batteries", table]))
            for _ in range(runs)
        ]
    return sorted(found, key=lambda each: each["solve_s"])[runs // 2]


def medium(options):
    print("3,000 x 900, cold. Percentages are above linprog's; `unmet` counts needs that it meets")
    print("and we miss by over a millionth (lp) or a hundredth (predictive, whose needs are soft)")
    print_row(
        *("policy", "slot", "solve_s", "linprog_s", "times"),
        *("power_%", "objective_%", "gap_%", "unmet"),
    )
    for policy, kind, range_j in SLOTS:
        site = make_site(3000, 900, policy, options.seed)
        energy_j = batteries_j(site, kind, range_j, options.seed)
        found, inputs = pbctl_allocate(site, energy_j, options.runs), inputs_of(site, 1, energy_j)
        power_w = np.array([found["power_w"][name] for name in site.beacons.ids])
        best = Reference(site, inputs, run_slot(site, initial_state(site), inputs))
        slack = 1e-6 if policy == "lp" else 0.01
        unmet = (best.missed(power_w) > slack) & (best.missed(best.power_w) <= 1e-6)
        print_row(
            *(policy, kind, found["solve_s"], best.seconds, best.seconds / found["solve_s"]),
            100 * (power_w.sum() / best.power_w.sum() - 1),
            100 * (best.objective_w(power_w) / best.objective_w(best.power_w) - 1),
            *(100 * found["optimality_gap"], int(unmet.sum())),
        )


def two_slots(devices, policy, kind, range_j, seed, limited):
    """Seconds for the gains, the first slot and the next; the worse gap; and the peak in MB."""
    site = make_site(devices, devices * 3 // 10, policy, seed, limited)
    preload(len(site.devices), len(site.beacons))
    started_s = time.perf_counter()
    state, _ = initial_state(site), site.exposure  # built on first use, and timed as gains
    seconds, gaps = [time.perf_counter() - started_s], []
    energy_j, rng = batteries_j(site, kind, range_j, seed), np.random.default_rng(seed)
    for slot in (1, 2):
        inputs, started_s = inputs_of(site, slot, energy_j), time.perf_counter()
        outcome = run_slot(site, state, inputs)
        seconds.append(time.perf_counter() - started_s)
        gaps.append(outcome.gap)
        state, energy_j = outcome.state, next_batteries_j(site, energy_j, outcome, rng)
    return *seconds, 100 * max(gaps), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def large(options):
    print("Whole core slots. Gains are built once a site; growth is of gains and the cold slot")
    print_row("policy", "slot", "devices", "gains_s", "cold_s", "next_s", "gap_%", "peak_mb")
    for policy, kind, range_j in SLOTS:
        totals = []
        for devices in (10_000, 100_000):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                row = fresh.submit(
                    two_slots, devices, policy, kind, range_j, options.seed, options.limited
                ).result()
            print_row(policy, kind, devices, *row)
            totals.append(np.array([row[0] + row[1], row[-1]]))
        print("{:>38} time x {:.1f}, memory x {:.1f}".format("growth:", *totals[1] / totals[0]))


def main():
    parts = {"small": small, "medium": medium, "large": large}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=3, help="of `pbctl allocate`, per row")
    parser.add_argument("--limited", action="store_true", help="`large` with exposure and a budget")
    options = parser.parse_args()
    for name in [options.part] if options.part else parts:
        parts[name](options)
        print()


if __name__ == "__main__":
    main()
