"""Do plans made from a data sheet and the walls hold? Random offices, judged by ray tracing.

python benchmarks/offices.py                     # 12 offices, four candidate mounts a room
python benchmarks/offices.py --mount walls       # anywhere on the walls; also ceiling
python benchmarks/offices.py --confidence 0.8
python benchmarks/offices.py --scale 10000       # time and memory of plan and check, not traced

Beacons put 0.5 W into 8 dBi at 915 MHz. Isotropic devices draw 30 uW. `optimum` is the fewest
candidate mounts that give every device a margin of 10% under the traced gains.
"""

import argparse
import json
import time
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from planning import run
from ray_tracer import CEILING_M, Storey
from scipy.optimize import Bounds, LinearConstraint, milp

import pb_controller
from pb_controller.files.load import load_site
from pb_controller.model.harvester import Sigmoid

POWER_W = 0.5
NEED_W = Sigmoid().required_w(np.array(30e-6))
DEVICES_PER_ROOM = 4
SETTINGS = f"""
name = "office"
devices = "devices.csv"
beacons = "mounts.csv"
radio = {{frequency_hz = 915e6, walls = "walls.csv"}}
beacon = {{max_power_w = {POWER_W}, gain_dbi = 8, beamwidth_deg = 65}}
device = {{draw_w = 30e-6, gain_dbi = 0}}
"""


@dataclass
class Office:
    walls: list  # x0, y0, x1, y1, material
    devices: list  # x, y, z
    mounts: list  # x, y, z, azimuth

    def write(self, folder: Path) -> None:
        (folder / "site.toml").write_text(SETTINGS)
        for name, heading, rows in (
            ("walls", "x0,y0,x1,y1,material", self.walls),
            ("devices", "id,x,y,z", [(f"d{n}", *row) for n, row in enumerate(self.devices)]),
            ("mounts", "id,x,y,z,azimuth_deg", [(f"m{n}", *r) for n, r in enumerate(self.mounts)]),
        ):
            lines = [heading, *(",".join(map(str, row)) for row in rows)]
            (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")


def random_office(rng: np.random.Generator, columns: int, rows: int) -> Office:
    """A grid of rooms, 3 to 7 m a side, with a door between each and the one above it."""
    x_m, y_m = (np.r_[0, rng.uniform(3, 7, n).cumsum()].round(1).tolist() for n in (columns, rows))
    corners = [(0, 0), (x_m[-1], 0), (x_m[-1], y_m[-1]), (0, y_m[-1]), (0, 0)]
    office = Office([(*a, *b, "concrete") for a, b in pairwise(corners)], [], [])

    def material() -> str:
        return rng.choice(["concrete", "brick", "plasterboard", "metal"], p=[0.4, 0.25, 0.25, 0.1])

    for left, right in pairwise(x_m):
        for bottom, top in pairwise(y_m):
            if right < x_m[-1]:
                office.walls.append((right, bottom, right, top, material()))
            if top < y_m[-1]:
                office.walls.append((left, top, round(right - 1, 1), top, material()))
            low_m = [left + 0.6, bottom + 0.6, 0.8]
            high_m = [right - 0.6, top - 0.6, 1.6]
            office.devices += rng.uniform(low_m, high_m, (DEVICES_PER_ROOM, 3)).round(2).tolist()
            x = (left + right) / 2
            y = (bottom + top) / 2
            mounts = [(left + 0.2, y), (x, bottom + 0.2), (right - 0.2, y), (x, top - 0.2)]
            office.mounts += [(*np.round(at, 2), 2.0, 90 * n) for n, at in enumerate(mounts)]
    return office


def traced_coverage(office: Office, beacons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Incident power over need, devices by beacons. A beacon is x, y, z, azimuth and tilt."""
    walls_m = np.array([wall[:4] for wall in office.walls], float).reshape(-1, 2, 2)
    storey = Storey(walls_m, [wall[4] for wall in office.walls])
    devices_m = np.array(office.devices)
    gains = [storey.gains(devices_m, row[:3], row[3], row[4], rng) for row in beacons]
    return np.transpose(gains) * POWER_W / NEED_W


def fewest(coverage: np.ndarray) -> float:
    ones = np.ones(coverage.shape[1])
    found = milp(
        ones, constraints=LinearConstraint(coverage, 1.1), integrality=ones, bounds=Bounds(0, 1)
    )
    return found.fun if found.success else np.nan


def judge(seed: int, changes: dict, folder: Path) -> list[float]:
    rng = np.random.default_rng(seed)
    office = random_office(rng, columns=int(rng.integers(3, 6)), rows=2)
    office.write(folder)
    if "plan.mount" not in changes:
        changes = changes | {"plan.candidates": folder / "mounts.csv"}
    site = load_site(folder, changes)
    site = replace(site, beacons=site.beacons.take(np.arange(0)))
    started_s = time.process_time()
    beacons = pb_controller.plan(site).beacons
    cpu_s = time.process_time() - started_s
    placed = np.column_stack([beacons.position_m, beacons.azimuth_deg, beacons.tilt_deg])
    coverage = traced_coverage(office, np.nan_to_num(placed), rng).sum(axis=1)
    optimum = fewest(traced_coverage(office, np.pad(office.mounts, ((0, 0), (0, 1))), rng))
    figures = [len(coverage), len(beacons), optimum, len(beacons) / optimum]
    return [*figures, (coverage < 1).sum(), coverage.min() - 1, cpu_s]


def measure_scale(devices: int, mount: str | None, folder: Path) -> None:
    side = round((devices / DEVICES_PER_ROOM) ** 0.5)
    office = random_office(np.random.default_rng(0), side, side)
    office.write(folder)
    where = ["--candidates", folder / "mounts.csv"]
    if mount is not None:
        where = ["--mount", mount, "--height", 2.4]
    site = folder / "planned"
    _, cpu_s, mb = run("plan", folder / "devices.csv", "--settings", folder, *where, "-o", site)
    output, check_s, check_mb = run("check", site, "--json")
    found = json.loads(output)
    print(f"{len(office.devices):,} devices, {len(office.walls):,} walls")
    print(f"{len(found['beacons']):,} beacons, margin {found['margin']:.1%}")
    print(f"plan {cpu_s:.0f} s of CPU, {mb:.0f} MB; check {check_s:.0f} s, {check_mb:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--offices", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--mount", choices=["anywhere", "walls", "ceiling"])
    parser.add_argument("--confidence", type=float)
    parser.add_argument("--scale", type=int, metavar="DEVICES")
    options = parser.parse_args()
    changes = {} if options.confidence is None else {"plan.confidence": options.confidence}
    if options.mount is not None:
        height_m = CEILING_M - 0.2 if options.mount == "ceiling" else 2.0
        changes |= {"plan.mount": options.mount, "plan.height_m": height_m}
    with TemporaryDirectory() as scratch:
        if options.scale:
            measure_scale(options.scale, options.mount, Path(scratch))
            return
        names = ["office", "devices", "beacons", "optimum", "ratio", "starved", "margin", "cpu_s"]
        print(*(f"{name:>8}" for name in names))
        rows = []
        for seed in range(options.first_seed, options.first_seed + options.offices):
            rows.append(judge(seed, changes, Path(scratch)))
            print(f"{seed:8}", *(f"{figure:8.2f}" for figure in rows[-1]), flush=True)
        print(f"{'mean':>8}", *(f"{figure:8.2f}" for figure in np.nanmean(rows, axis=0)))


if __name__ == "__main__":
    main()
