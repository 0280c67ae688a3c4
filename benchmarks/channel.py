"""How near `predictive` comes to the least power on a measured channel, from `energy_j` alone.

python benchmarks/channel.py --hall hall-links.csv --office FOLDER

The true gains are scaled so that full power gives the worst device twice its need. The controller
believes a log-distance model that is fitted to them by least squares.
"""

import argparse
import csv
import os
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.site import Site
from pb_controller.planning.steady import incident_need_w, steady_state
from pb_emulator.simulation import simulate
from pb_emulator.study.trials import default_settings, with_settings
from pb_emulator.truth import make_truth
from pb_emulator.world.scenario import Scenario

LEARNING_SLOTS = 500


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def place(row, prefix=""):
    return tuple(float(row[prefix + axis]) for axis in "xyz")


def hall_links(path):
    """Gains in dB, by the device's and the beacon's position."""
    return {(place(row), place(row, "beacon_")): float(row["rssi_dbm"]) for row in rows(path)}


def office_links(folder):
    nodes = rows(folder / "devices.csv") + rows(folder / "mounts.csv")
    at = {row["id"]: place(row) for row in nodes}
    links = rows(folder / "links.csv")
    return {(at[row["device"]], at[row["beacon"]]): float(row["tone_gain_db"]) for row in links}


def believed_and_true(links_db):
    devices_m, beacons_m = (list(dict.fromkeys(ends)) for ends in zip(*links_db, strict=True))
    settings = default_settings()
    site = Site(
        settings,
        Devices.build([f"d{n}" for n in range(len(devices_m))], devices_m, settings.device),
        Beacons.build([f"b{n}" for n in range(len(beacons_m))], beacons_m, settings.beacon),
    )
    gain = 10 ** (np.array([[links_db[d, b] for b in beacons_m] for d in devices_m]) / 10)
    gain *= 2 / (gain @ site.beacons.max_power_w / incident_need_w(site)).min()
    distance_m = np.linalg.norm(site.devices.position_m[:, None] - beacons_m, axis=2)
    fall_db = -10 * np.log10(distance_m).ravel()
    gain_db = 10 * np.log10(gain).ravel()
    exponent, at_1m_db = np.polyfit(fall_db, gain_db, 1)
    scatter_db = np.std(gain_db - at_1m_db - exponent * fall_db)
    radio = {"path_loss_exponent": exponent, "reference_gain_db": at_1m_db}
    site = with_settings(site, radio=radio | {"scatter_db": scatter_db})
    measured = {(f"d{d}", f"b{b}"): value for (d, b), value in np.ndenumerate(gain)}
    return site, replace(site, measured_gains=measured)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hall", type=Path, help="beacon_x, ..., x, y, z and rssi_dbm per link")
    parser.add_argument("--office", type=Path, help="holds devices.csv, mounts.csv and links.csv")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--slots", type=int, default=800)
    options = parser.parse_args()
    scenario = Scenario(reports={"activity": False, "numbered": False})
    print("| Site | Scatter | Seed | Power over the least | Outage |\n|-|-|-|-|-|")
    for name, read in (("hall", hall_links), ("office", office_links)):
        if (path := getattr(options, name)) is None:
            continue
        site, true = believed_and_true(read(path))
        least_w = steady_state(true).power_w.sum()
        for seed in options.seeds:
            truth = make_truth(true, scenario, seed)
            result = simulate(site, truth, options.slots, LEARNING_SLOTS)
            scatter = f"{site.settings.radio.scatter_db:.1f} dB"
            ratio = result.mean_power_w / least_w
            print(f"| {name} | {scatter} | {seed} | {ratio:.3f} | {result.outage:g} |", flush=True)


if __name__ == "__main__":
    main()
