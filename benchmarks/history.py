"""Fill a history with 13 months, and measure its size, the journal's, and the time of queries.

    python benchmarks/history.py                             # the demo site
    python benchmarks/history.py --devices 250 --max-mb 8    # with 0.3 beacons for each
    python benchmarks/history.py --devices 10000 --max-mb 8 --daily

An hour is simulated, and goes through the daemon's writers over and over for a day. That day's
roll-ups and events are then stored again for each later day, with thinning as the daemon does it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
from monitoring import make_site as make_large_site

import pb_emulator.demo
from pb_controller.core.state import initial_state
from pb_controller.files.load import load_site
from pb_controller.files.write import write_site
from pb_controller.model.settings.storage import HistorySettings
from pb_controller.store.checkpoints import pack_checkpoint
from pb_controller.store.history.chart import node_chart
from pb_controller.store.history.file import FILE_NAME, HistoryFile
from pb_controller.store.history.rollup import Detail, Rollup, Summary
from pb_controller.store.history.thinning import thin
from pb_controller.store.history.writer import HistoryWriter
from pb_controller.store.recorder import Recorder
from pb_controller.store.records import SlotRecord
from pb_controller.store.times import DAY_S, HOUR_S
from pb_emulator.simulation import steps
from pb_emulator.truth import make_truth
from pb_emulator.world.scenario import Scenario

DAYS = 397
SLOTS_A_DAY = 720
SIMULATED_SLOTS = 30


def make_site(folder, devices, max_mb):
    given = {"state_dir": str(folder / "state"), "history.max_mb": max_mb}
    given |= {"beacon.idle_w": 3, "beacon.efficiency": 0.12}
    site = load_site(Path(pb_emulator.demo.__file__).parent / "site", given)
    if devices:
        laid_out = make_large_site(devices, site.settings.control.slot_s, site.settings.mqtt.port)
        site = replace(site, devices=laid_out.devices, beacons=laid_out.beacons)
    write_site(site, folder)
    return site


def written_bytes():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def simulated_day(site):
    """Each slot's record and events, and the last state."""
    state = initial_state(site)
    simulated = []
    for step in steps(site, make_truth(site, Scenario(), seed=1), SIMULATED_SLOTS):
        outcome = step.outcome
        record = SlotRecord.of(state, outcome.explainer.inputs, outcome, 0, [])
        simulated.append((record, outcome.events))
        state = outcome.state
    day = []
    for number in range(SLOTS_A_DAY):
        record, events = simulated[number % SIMULATED_SLOTS]
        day.append((replace(record, inputs=replace(record.inputs, slot=number + 1)), events))
    return day, state


@contextmanager
def costing(name, slots):
    before_bytes = written_bytes()
    before_s = time.process_time()
    yield
    slot_ms = 1e3 * (time.process_time() - before_s) / slots
    day_mb = (written_bytes() - before_bytes) / 1e6 * SLOTS_A_DAY / slots
    print(f"{name}: {day_mb:.2f} MB written a day, {slot_ms:.2f} ms of CPU a slot")


def write_journal(site, day, state):
    with tempfile.TemporaryDirectory() as folder, costing("journal", len(day)):
        recorder = Recorder(Path(folder), sys.exit)
        for record, _ in day:
            recorder.record(site, state, record)
        recorder.close()
    before_s = time.process_time()
    checkpoint_kb = len(pack_checkpoint(site, state)) / 1e3
    checkpoint_ms = 1e3 * (time.process_time() - before_s)
    print(f"a block's body: {len(record.packed()) / 1e3:.1f} kB")
    print(f"a checkpoint: {checkpoint_kb:.0f} kB, {checkpoint_ms:.0f} ms of CPU")


def write_history(site, day, start_unix_s):
    with costing("history", len(day)):
        writer = HistoryWriter(site.settings.state_dir, sys.exit)
        for number, (record, events) in enumerate(day):
            writer.record(site, record, start_unix_s + (number + 0.5) * DAY_S / len(day), events)
        writer.close()


def repeat_the_day(site, daily):
    path = site.settings.state_dir / FILE_NAME
    file = HistoryFile(path)
    summaries = file.summaries(-np.inf, np.inf)
    details = [detail for _, detail in file.details(min(summaries), max(summaries))]
    events = file.events(-np.inf, np.inf)
    file.close()
    path.unlink()
    rollups = list(zip(summaries.values(), details, strict=False))
    if daily:
        rollups = [(reduce(Summary.plus, summaries.values()), reduce(Detail.plus, details))]
    file = HistoryFile(path, writable=True)
    most_bytes = 0
    for day in range(1, DAYS):
        for summary, detail in rollups:
            times = {
                key: getattr(summary, key) + day * DAY_S for key in ("start_unix_s", "end_unix_s")
            }
            summary = summary._replace(first_unix_s=summary.first_unix_s + day * DAY_S, **times)
            with file.transaction():
                file.put(Rollup(summary, detail._replace(**times)))
            thin(file, site.settings.history.max_mb * 1e6, summary.end_unix_s, np.inf)
            most_bytes = max(most_bytes, sum(f.stat().st_size for f in path.parent.iterdir()))
        with file.transaction():
            file.add_events(event._replace(unix_s=event.unix_s + day * DAY_S) for event in events)
    spans = Counter(span_name(detail) for _, detail in file.details(0, sys.maxsize))
    kept = ", ".join(f"{count} {name}" for name, count in spans.items())
    print(f"{DAYS - 1} days, with {len(events)} events each: at most {most_bytes / 1e6:.1f} MB")
    oldest = next(file.details(0, sys.maxsize))[1]
    print(f"kept of each node: {kept}; {(summary.end_unix_s - oldest.start_unix_s) / DAY_S:.0f} d")
    file.close()


def span_name(detail):
    length_s = detail.end_unix_s - detail.start_unix_s
    return "hours" if length_s < 1.5 * HOUR_S else "days" if length_s < 1.5 * DAY_S else "months"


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
    parser.add_argument("--max-mb", type=float, default=64, help="the history's limit")
    parser.add_argument(
        "--daily",
        action="store_true",
        help="for a large site: store days already merged, and journal a tenth of a day",
    )
    parser.add_argument("--keep", type=Path, help="a new folder to leave the site in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        site = make_site(folder, options.devices, options.max_mb)
        now_s = time.time()
        day, state = simulated_day(site)
        write_journal(site, day[: SLOTS_A_DAY // 10] if options.daily else day, state)
        # The day is written in full before any limit could thin it.
        roomy = site.settings.model_copy(update={"history": HistorySettings(max_mb=1e6)})
        write_history(replace(site, settings=roomy), day, (now_s // DAY_S - DAYS) * DAY_S)
        repeat_the_day(site, options.daily)
        device = site.devices.ids[7]
        for arguments in (
            ["--from", "1h"],
            ["--from", "1y"],
            [device, "--from", "1y"],
            [device, "--from", "1y", "--json"],
        ):
            cpu_s = min(command_cpu_s(str(folder), *arguments) for _ in range(2))
            print(f"history {' '.join(arguments)}: {cpu_s:.2f} s of CPU, with start-up")
        before_s = time.process_time()
        node_chart(site.settings.state_dir, device, now_s - 7 * DAY_S, now_s)
        print(f"a week's chart: {time.process_time() - before_s:.3f} s of CPU")


if __name__ == "__main__":
    main()
