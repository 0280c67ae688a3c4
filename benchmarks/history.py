"""Fill a history with 13 months, and measure its size, its writes and the time of queries.

    python benchmarks/history.py                   # the demo site
    python benchmarks/history.py --devices 5000    # that many, and a quarter as many beacons

One day is simulated and goes through the daemon's writer slot by slot. Its hourly roll-ups and
events are then stored again for each earlier day, with thinning as the daemon does it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import pb_emulator.demo
from pb_controller.core.state import initial_state
from pb_controller.files.load import load_site
from pb_controller.files.write import write_site
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.store.history.chart import node_chart
from pb_controller.store.history.file import FILE_NAME, HistoryFile
from pb_controller.store.history.rollup import Rollup
from pb_controller.store.history.thinning import thin
from pb_controller.store.history.writer import HistoryWriter
from pb_controller.store.recorder import Recorder
from pb_controller.store.records import SlotRecord
from pb_controller.store.times import DAY_S
from pb_emulator.simulation import steps
from pb_emulator.truth import make_truth
from pb_emulator.world.scenario import Scenario

DAYS = 397
SIMULATED_SLOTS = 60  # they repeat through the day


def make_site(folder, devices):
    site = load_site(
        Path(pb_emulator.demo.__file__).parent / "site",
        {"state_dir": str(folder / "state"), "beacon.idle_w": 3, "beacon.efficiency": 0.12},
    )
    if devices:
        side_m = 2.5 * devices**0.5
        random = np.random.default_rng(0)
        nodes = {}
        for key, kind, count in (("device", Devices, devices), ("beacon", Beacons, devices // 4)):
            ids = [f"{key[0]}{number:02}" for number in range(count)]
            position_m = side_m * random.random((count, 2))
            nodes[f"{key}s"] = kind.build(ids, position_m, getattr(site.settings, key))
        site = replace(site, **nodes)
    write_site(site, folder)
    return site


def written_bytes():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def record_a_day(site, start_unix_s):
    state = initial_state(site)
    simulated = []
    for step in steps(site, make_truth(site, Scenario(), seed=1), SIMULATED_SLOTS):
        outcome = step.outcome
        record = SlotRecord.of(state, outcome.explainer.inputs, outcome, 0, [])
        simulated.append((state, record, outcome.events))
        state = outcome.state
    writer = HistoryWriter(site.settings.state_dir, sys.exit)
    slots = round(DAY_S / site.settings.control.slot_s)
    before_bytes = written_bytes()
    before_s = time.process_time()
    for number in range(slots):
        _, record, events = simulated[number % SIMULATED_SLOTS]
        record = replace(record, inputs=replace(record.inputs, slot=number + 1))
        writer.record(site, record, start_unix_s + (number + 0.5) * DAY_S / slots, events)
    writer.close()
    slot_ms = 1e3 * (time.process_time() - before_s) / slots
    day_mb = (written_bytes() - before_bytes) / 1e6
    print(f"history: {day_mb:.2f} MB written a day, {slot_ms:.2f} ms of CPU a slot")

    with tempfile.TemporaryDirectory() as other:
        recorder = Recorder(Path(other), sys.exit)
        before_bytes = written_bytes()
        for state, record, _ in simulated:
            recorder.record(site, state, record)
        recorder.close()
        day_mb = (written_bytes() - before_bytes) / 1e6 * slots / SIMULATED_SLOTS
        print(f"journal: {day_mb:.2f} MB written a day")


def repeat_the_day(site):
    path = site.settings.state_dir / FILE_NAME
    file = HistoryFile(path)
    summaries = file.summaries(-np.inf, np.inf)
    details = [detail for _, detail in file.details(min(summaries), max(summaries))]
    events = file.events(-np.inf, np.inf)
    file.close()
    path.unlink()
    file = HistoryFile(path, writable=True)
    most_bytes = 0
    for day in range(1, DAYS):
        for summary, detail in zip(summaries.values(), details, strict=False):
            times = {
                key: getattr(summary, key) + day * DAY_S for key in ("start_unix_s", "end_unix_s")
            }
            summary = summary._replace(first_unix_s=summary.first_unix_s + day * DAY_S, **times)
            with file.transaction():
                file.put(Rollup(summary, detail._replace(**times)))
            thin(file, site.settings.history.max_mb * 1e6, summary.end_unix_s, 0.5)
            most_bytes = max(most_bytes, sum(f.stat().st_size for f in path.parent.iterdir()))
        with file.transaction():
            file.add_events(event._replace(unix_s=event.unix_s + day * DAY_S) for event in events)
    kept = f"{len(file.summaries(-np.inf, np.inf))} hours in {len(file.detail_spans())} details"
    print(f"{DAYS - 1} days: at most {most_bytes / 1e6:.1f} MB; {kept}; {len(events)} events a day")
    file.close()


def command_cpu_s(*arguments):
    before = os.times()
    subprocess.run(
        [sys.executable, "-m", "pb_controller", "history", *arguments],
        check=True,
        capture_output=True,
    )
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder to leave the site in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        site = make_site(folder, options.devices)
        now_s = time.time()
        record_a_day(site, (now_s // 3600) * 3600 - DAYS * DAY_S)
        repeat_the_day(site)
        device = site.devices.ids[7]
        for arguments in (
            ["--from", "1h"],
            ["--from", "1y"],
            [device, "--from", "1y"],
            [device, "--from", "1y", "--json"],
        ):
            cpu_s = min(command_cpu_s(str(folder), *arguments) for _ in range(3))
            print(f"history {' '.join(arguments)}: {cpu_s:.2f} s of CPU, with start-up")
        before_s = time.process_time()
        node_chart(site.settings.state_dir, device, now_s - 7 * DAY_S, now_s)
        print(f"a week's chart: {time.process_time() - before_s:.3f} s of CPU")


if __name__ == "__main__":
    main()
