"""A large office with beams and walls: the time to make its links, the slots, and the memory.

python benchmarks/rooms.py [--side 50] [--open] [--people] [--slots 60]

The office is side x side rooms, each with four devices and a beacon. Times are CPU seconds.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np

from pb_emulator.simulation import steps
from pb_emulator.world.scenario import Scenario, Truth

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.offices import ROOM_M, make_office

SAMPLED_DEVICES = 100


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=50)
    parser.add_argument("--open", action="store_true", help="a hall with beams and no walls")
    parser.add_argument("--people", action="store_true", help="the whole floor is occupied")
    parser.add_argument("--slots", type=int, default=60)
    options = parser.parse_args()
    floor = {"x": [0, options.side * ROOM_M[0]], "y": [0, options.side * ROOM_M[1]], "z": [0, 1.7]}
    site = make_office(
        options.side,
        options.side,
        walls=not options.open,
        beacon={"max_power_w": 4},
        exposure={"areas": [floor] if options.people else []},
    )
    print(
        f"{len(site.devices):,} devices, {len(site.beacons):,} beacons, {len(site.walls):,} walls"
    )

    started_s = time.process_time()
    links = site.links
    _ = site.exposure
    print(f"links and exposure  {time.process_time() - started_s:.1f} s")
    rows = np.linspace(0, len(site.devices) - 1, SAMPLED_DEVICES).astype(int)
    beacons = np.arange(len(site.beacons))
    every = site.channel.gain(site.devices.position_m, site.antennas, rows[:, None], beacons)
    kept = links.near_gain[rows].sum(axis=1) / every.sum(axis=1)
    print(
        f"links a device      {links.near_gain.shape[1]}, which carry {np.median(kept):.1%} of "
        f"the power of all (median), {kept.min():.1%} at the least"
    )

    # Batteries start just above their reserve, so that the solver has work in every slot.
    truth = Truth(site, Scenario(devices={"start_charge": 0.3}), 0, None)
    slots_s = []
    outages = 0
    started_s = time.process_time()
    for step in steps(site, truth, options.slots):
        slots_s.append(time.process_time() - started_s)
        outages += int(step.in_outage.sum())
        started_s = time.process_time()
    print(f"first slot          {slots_s[0]:.2f} s, with the emulator's own links")
    print(
        f"other slots         {np.median(slots_s[1:]):.2f} s median, {max(slots_s[1:]):.2f} s most"
    )
    print(f"last power          {step.power_w:,.0f} W; {outages} outages in all")
    print(f"peak memory         {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
