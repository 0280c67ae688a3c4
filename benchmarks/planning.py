"""How good plans are, and what they cost: `pbctl plan`, with start-up and picture, then `check`.

python benchmarks/planning.py                    # six layouts of 64 devices, 15 beacons
python benchmarks/planning.py --beacons auto
python benchmarks/planning.py --devices 10000 --beacons 3000 --layouts 1
python benchmarks/planning.py --devices 100000 --beacons 30000 --layouts 1 --methods optimized

`power_w` leaves out starved devices. `check_s` is CPU time, and memory is the peak.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

PBCTL = [sys.executable, "-m", "pb_controller"]
COLUMNS = ["beacons", "power_w", "margin", "starved"]
COLUMNS += ["cpu_s", "wall_s", "mb", "check_s", "check_mb"]


def write_layout(path: Path, devices: int, seed: int) -> None:
    """Uniformly random, at the density of 64 devices on 30 x 15 m."""
    floor_m = np.array([30, 15]) * (devices / 64) ** 0.5
    position_m = np.random.default_rng(seed).random((devices, 2)) * floor_m
    rows = (f"d{row},{x_m:.3f},{y_m:.3f}\n" for row, (x_m, y_m) in enumerate(position_m))
    path.write_text("id,x,y\n" + "".join(rows))


def run(*arguments: object) -> tuple[bytes, float, float]:
    """One command's output, CPU seconds and peak memory in MB."""
    with subprocess.Popen([*PBCTL, *map(str, arguments)], stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, _, usage = os.wait4(process.pid, 0)
    if not output:
        sys.exit(f"pbctl {arguments[0]} failed")
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(devices: int, beacons: str, method: str, seed: int) -> list[float]:
    with TemporaryDirectory() as scratch:
        table, site = Path(scratch, "devices.csv"), Path(scratch, "site")
        write_layout(table, devices, seed)
        started_s = time.perf_counter()
        _, cpu_s, peak_mb = run("plan", table, "--beacons", beacons, "--method", method, "-o", site)
        wall_s = time.perf_counter() - started_s
        output, *check_costs = run("check", site, "--json")
    found = json.loads(output)
    quality = [found["expected_power_w"], found["margin"], len(found["starved"])]
    return [len(found["beacons"]), *quality, cpu_s, wall_s, peak_mb, *check_costs]


def print_row(method: str, layout: object, figures: list[float]) -> None:
    print(f"{method:10}{layout:>7}", *(f"{figure:10.3f}" for figure in figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--devices", type=int, default=64)
    parser.add_argument("--beacons", default="15")
    parser.add_argument("--layouts", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", default=["optimized", "chebyshev"])
    options = parser.parse_args()
    print(f"{'method':10}{'layout':>7}", *(f"{column:>10}" for column in COLUMNS))
    for method in options.methods:
        rows = []
        for seed in range(options.first_seed, options.first_seed + options.layouts):
            rows.append(measure(options.devices, options.beacons, method, seed))
            print_row(method, seed, rows[-1])
        if len(rows) > 1:
            print_row(method, "mean", np.mean(rows, axis=0))


if __name__ == "__main__":
    main()
