"""What watching a site costs: the daemon's telemetry, `pbctl status`, and the dashboard's map.

    python benchmarks/monitoring.py --devices 64 --slot-s 0.08 --slots 250
    python benchmarks/monitoring.py --devices 10000 --browser /usr/bin/chromium
    python benchmarks/monitoring.py --devices 100000 --browser /usr/bin/chromium

The simulator runs the slots, and the daemon's own telemetry publishes them to a private Mosquitto.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory

import numpy as np

from pb_controller.files.write import write_site
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.monitor.retained.tree import RetainedTree
from pb_controller.process.logs import configure_logs
from pb_emulator.demo.broker import free_port, start_broker
from pb_emulator.demo.processes import Children
from pb_emulator.simulation import steps
from pb_emulator.truth import load_truth
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import ONLINE, Summary
from pb_proto.mqtt.topics import Topics

# Zooms in and out, so that every frame draws the whole site afresh.
FRAME_MS = """async () => {
  const map = document.getElementById("map"), start = performance.now();
  for (let n = 0; n < 40; n++) {
    map.dispatchEvent(new WheelEvent("wheel", { deltaY: n % 2 ? 10 : -10, cancelable: true }));
    await new Promise(requestAnimationFrame);
  }
  return (performance.now() - start) / 40;
}"""


def make_site(devices: int, slot_s: float, port: int) -> Site:
    """Random devices at the density of 64 on 30 x 15 m, under a grid of 0.3 beacons for each."""
    settings = Settings(
        name="bench", devices="d.csv", beacons="b.csv", speed=120 / slot_s, mqtt={"port": port}
    )
    floor_m = np.array([30, 15]) * (devices / 64) ** 0.5
    rows = round((0.15 * devices) ** 0.5)
    beacon_m = (np.indices((2 * rows, rows)).reshape(2, -1).T + 0.5) * floor_m[1] / rows
    device_m = np.random.default_rng(0).random((devices, 2)) * floor_m
    return Site(
        settings,
        Devices.build([f"d{n}" for n in range(devices)], device_m, settings.device),
        Beacons.build([f"b{n}" for n in range(len(beacon_m))], beacon_m, settings.beacon),
    )


def publish_slots(site: Site, link: Link, slots: int) -> None:
    topics = Topics(site.settings.name)
    jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
    tree = RetainedTree(site, post=jobs.put)
    link.start()
    link.ready.wait()
    link.publish(topics.controller_status, ONLINE, retain=True)
    tree.connected()
    jobs.get()()  # once its own connection is up, it publishes the layout
    core_s = 0.0
    telemetry_s = []
    slot_s = site.settings.real_slot_s
    mark_s = time.thread_time()
    due_at = time.monotonic()
    for step in steps(site, load_truth(site, None, 0), slots):
        summary = Summary(
            slot=step.slot,
            total_power_w=step.power_w,
            min_energy_j=float(step.outcome.seen.energy_j.min()),
            reports_accepted=len(step.outcome.seen.verdict),
            reports_rejected=0,
            devices_short=int(np.count_nonzero(step.outcome.shortfall_j)),
            solve_s=time.thread_time() - mark_s,
            devices=len(site.devices),
            beacons=len(site.beacons),
            slot_real_s=slot_s,
        )
        link.publish(topics.summary, summary.encode(), retain=True)
        core_s += summary.solve_s
        mark_s = time.thread_time()
        tree.slot_done(step.outcome, summary)
        telemetry_s.append(time.thread_time() - mark_s)
        due_at += slot_s
        # Long slots are cut short, but to no less than the telemetry would rest.
        time.sleep(max(min(due_at - time.monotonic(), 0.5 + 70 * telemetry_s[-1]), 0))
        mark_s = time.thread_time()
    tree.close()
    print(
        f"telemetry on the worker thread: {np.mean(telemetry_s) * 1e3:.2f} ms a slot "
        f"({np.mean(telemetry_s) / slot_s:.2%} of it), at most {max(telemetry_s) * 1e3:.0f} ms; "
        f"the simulated slot itself: {core_s / slots * 1e3:.1f} ms"
    )


def time_status(folder: Path) -> None:
    started = time.monotonic()
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "pb_controller", "status", folder], check=False)
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
    print(f"pbctl status: {time.monotonic() - started:.2f} s, {cpu_s:.2f} s of CPU")


def time_map(browser: str, url: str, picture: Path | None) -> None:
    import psutil
    from playwright.sync_api import sync_playwright

    def cpu_s() -> float:
        return sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(True))

    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page()
        page.goto(url)
        page.wait_for_selector("#served span")
        page.evaluate(FRAME_MS)  # to warm up
        before_s = cpu_s()
        frame_ms = page.evaluate(FRAME_MS)
        cpu_ms = (cpu_s() - before_s) * 1e3 / 40
        print(f"zooming the map: {frame_ms:.0f} ms a frame (17 is 60 Hz), {cpu_ms:.0f} ms of CPU")
        if picture is not None:
            page.screenshot(path=picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--devices", type=int, default=64)
    parser.add_argument("--slot-s", type=float, default=120.0, help="in real seconds")
    parser.add_argument("--slots", type=int, default=3)
    parser.add_argument("--browser", help="the path of Chromium, to time the map")
    parser.add_argument("--picture", type=Path, help="where to save a screenshot")
    options = parser.parse_args()
    configure_logs(quiet=True)
    with TemporaryDirectory() as name, Children(folder := Path(name)) as children:
        site = make_site(options.devices, options.slot_s, free_port())
        print(f"{len(site.devices)} devices, {len(site.beacons)} beacons")
        start_broker(children, folder, site.settings.mqtt.port, "mosquitto")
        write_site(site, folder)
        port = free_port()
        if options.browser:
            children.start_module("web", "pb_controller", "dashboard", folder, "--http-port", port)
        with closing(Link(site.settings.mqtt, "benchmark")) as link:
            publish_slots(site, link, options.slots)
            if options.slot_s >= 10:  # or the last slot is stale by now
                time_status(folder)
            if options.browser:
                time_map(options.browser, f"http://127.0.0.1:{port}/", options.picture)


if __name__ == "__main__":
    main()
