"""A million devices: planned, split into zones, and run through one Mosquitto in real time.

python benchmarks/million.py FOLDER                              # about 35 minutes, and 16 GB
python benchmarks/million.py FOLDER --devices 20000 --speed 8    # a quick try

`plan`, `split` and the zones' controllers are the real commands. What FOLDER already has of the
first two is kept. This process plays every device, gateway and beacon, with the emulator's physics
and lease rules; a pair of `pbemu` processes for each zone would need more cores than the zones do.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in `pbctl`

import argparse
import gc
import json
import select
import shutil
import signal
import sys
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil
from raw_mqtt import RawClient, publish_packet
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pb_controller.files.load import load_site
from pb_controller.files.node_tables import read_zone_map
from pb_controller.model.waveform import Waveform
from pb_controller.process.cli import tune_process
from pb_controller.process.logs import configure_logs
from pb_controller.process.memory import release_freed_memory
from pb_emulator.demo.broker import free_port, start_broker
from pb_emulator.demo.processes import Children
from pb_emulator.truth import load_truth
from pb_emulator.world.devices import DeviceWorld
from pb_emulator.world.layout import floor_m
from pb_proto.lease import Answer, Lease
from pb_proto.mqtt.messages import Setpoint
from pb_proto.mqtt.topics import Topics, node_id

BEACONS_PER_DEVICE = 0.3
BATCH_REPORTS = 500
GATEWAYS_PER_ZONE = 20
LIMIT_W_M2 = 2.0  # a fifth of the usual limit, which no beacon here could reach
AISLE_M = 2.0
HEAD_M = 1.0  # above the beacons: the lowest occupied height
HEARD_M = 100.0  # emulated devices get nothing from beacons this far outside their zone
BORDER_M = 10.0  # exposure is judged at every half metre this close to another zone
HOTTEST_BEACONS = 1500  # and beside this many beacons, anywhere along the aisles


def tool(program, *arguments):
    started_s = time.monotonic()
    before_s = sum(os.times()[2:4])
    peak_gb = 0.0
    with psutil.Popen([sys.executable, "-m", program, *map(str, arguments)], stdout=2) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak_gb = max(peak_gb, process.memory_info().rss / 1e9)
            time.sleep(1)
    if process.returncode:
        sys.exit(f"{arguments[0]} failed")
    wall_s = time.monotonic() - started_s
    cpu_s = sum(os.times()[2:4]) - before_s
    print(f"{arguments[0]}: {wall_s:.0f} s, {cpu_s:.0f} s of CPU, {peak_gb:.1f} GB", flush=True)


def aisles_m(devices):
    """Two that cross in the middle of the floor, so that each runs along or over every border."""
    width_m, depth_m = floor_m(devices, None, None)
    middle = np.array([-AISLE_M / 2, AISLE_M / 2])
    return np.round(
        [[[0, width_m], depth_m / 2 + middle], [width_m / 2 + middle, [0, depth_m]]], 1
    ).tolist()


def prepare(options):
    folder = options.folder
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "hall/site.toml").exists():
        table = folder / "devices.csv"
        settings = folder / "settings.toml"
        areas = (
            f"[[exposure.areas]]\nx = {x}\ny = {y}\nz = [{HEAD_M}, 2]\n"
            for x, y in aisles_m(options.devices)
        )
        settings.write_text(
            f"[journal]\nmax_mb = 512\n[exposure]\nlimit = {LIMIT_W_M2}\n{''.join(areas)}"
        )
        tool("pb_emulator", "layout", "--devices", options.devices, "-o", table)
        flags = ["--beacons", round(BEACONS_PER_DEVICE * options.devices), "--settings", settings]
        tool("pb_controller", "plan", table, *flags, "-o", folder / "hall")
    if not (folder / "zones").exists():
        flags = ["--zones", options.zones, "-o", folder / "zones"]
        tool("pb_controller", "split", folder / "hall", *flags)


@dataclass
class Slot:
    announced_at: float
    outages: int
    reports: int
    setpoint_at: list[float] = field(default_factory=list)
    summary: dict | None = None


class Zone:
    """One zone's devices, gateways and beacons. `air` has the whole site's, and is shared."""

    def __init__(self, name, site, devices, beacons, air):
        self.beacons = beacons
        self.topics = Topics(name)
        self.slots: dict[int, Slot] = {}
        self.levels_w = []  # for each slot: the highest level that each beacon had in it
        self.expired = 0  # leases that ended before the next setpoint came
        devices = site.devices.take(devices)
        nearest_m = site.beacons.position_m.clip(
            devices.position_m.min(axis=0), devices.position_m.max(axis=0)
        )
        away_m = np.linalg.norm(site.beacons.position_m - nearest_m, axis=1)
        self._heard = np.flatnonzero(away_m < HEARD_M)
        own = replace(site, devices=devices, beacons=site.beacons.take(self._heard))
        self._world = DeviceWorld(load_truth(own, None, 0), np.arange(len(devices)))
        _ = self._world.site.links
        release_freed_memory()
        self._air = air
        self._air_before = None
        self._highest_w = np.zeros(len(air.level_w))
        self._leases = {site.beacons.ids[row]: (row, Lease()) for row in beacons.tolist()}

    def answer(self, topic, payload):
        """The packets to send."""
        if topic.endswith("/set"):
            return self._obey(node_id(topic), Setpoint.decode(payload))
        message = json.loads(payload)
        if topic == self.topics.slot:
            return self._report(message["slot"])
        self.slots[message["slot"]].summary = message
        return b""

    def close_slot(self):
        self.levels_w.append(self._highest_w[self.beacons])
        self._highest_w[self.beacons] = self._air.level_w[self.beacons]

    def _report(self, number):
        """Live through the slot that has just ended, and send every battery."""
        announced_at = time.monotonic()
        world = self._world
        air = Waveform(self._air.level_w[self._heard], self._air.duty[self._heard])
        if self.slots:
            last = self.slots[max(self.slots)]
            changed_at = np.median(last.setpoint_at or [announced_at])
            old = (changed_at - last.announced_at) / (announced_at - last.announced_at)
            phases = [(old * share, power_w) for share, power_w in self._air_before.phases()]
            phases += [((1 - old) * share, power_w) for share, power_w in air.phases()]
            world.live(number - 1, phases, world.site.beacons.position_m)
            self.close_slot()
        self._air_before = air
        entries = [
            f'{{"id":"{name}","energy_j":{energy_j:.6f},"slot":{number}}}'
            for name, energy_j in zip(world.site.devices.ids, world.energy_j.tolist(), strict=True)
        ]
        self.slots[number] = Slot(announced_at, int(world.in_outage.sum()), len(entries))
        packets = []
        for batch, start in enumerate(range(0, len(entries), BATCH_REPORTS)):
            payload = f'{{"reports":[{",".join(entries[start : start + BATCH_REPORTS])}]}}'
            topic = self.topics.batteries(f"g{batch % GATEWAYS_PER_ZONE}")
            packets.append(publish_packet(topic, payload.encode()))
        return b"".join(packets)

    def _obey(self, name, setpoint):
        row, lease = self._leases[name]
        now = time.monotonic()
        self.expired += lease.expire(now)
        if lease.renew(setpoint, now) is not Answer.TAKEN:
            return b""
        self._air.level_w[row] = lease.power_w
        self._air.duty[row] = 1.0 if lease.duty is None else lease.duty
        self._highest_w[row] = max(self._highest_w[row], lease.power_w)
        if setpoint.slot in self.slots:
            self.slots[setpoint.slot].setpoint_at.append(now)
        return publish_packet(self.topics.beacon_state(name), lease.state(lease.power_w).encode())


def judged_points_m(site, zones):
    """Occupied points, and which of them are at a border."""
    position_m = site.beacons.position_m
    highest_w = np.zeros(len(position_m))
    for zone in zones:
        highest_w[zone.beacons] = np.max(zone.levels_w, axis=0)
    points_m = []
    for area in site.settings.exposure.areas:
        corners_m = np.array([area.x, area.y, area.z]).T
        nearest_m = position_m.clip(*corners_m)
        at_nearest = highest_w / np.square(nearest_m - position_m).sum(axis=1)
        points_m.append(nearest_m[np.argsort(-at_nearest)[: HOTTEST_BEACONS // 2]])
        along = [np.arange(low, high + 0.1, 0.5) for low, high in (area.x, area.y)]
        points_m.append(np.stack(np.meshgrid(*along, [HEAD_M]), axis=-1).reshape(-1, 3))
    hottest = np.concatenate([np.full(len(part), n % 2 == 0) for n, part in enumerate(points_m)])
    points_m = np.concatenate(points_m)
    near = sum(
        np.isfinite(KDTree(position_m[zone.beacons]).query(points_m, 1, 0, 2, BORDER_M)[0])
        for zone in zones
    )
    chosen = hottest | (near > 1)
    return points_m[chosen], near[chosen] > 1


def worst_density_w_m2(site, zones, points_m):
    """By plain sums over all beacons, with every zone at its own worst slot for each point."""
    gain = site.settings.radio.beacon_gain / (4 * np.pi)
    density_w_m2 = np.zeros(len(points_m))
    for zone in zones:
        beacons_m = site.beacons.position_m[zone.beacons]
        levels_w = np.array(zone.levels_w).T
        for start, end in pairwise([*range(0, len(points_m), 100), len(points_m)]):
            per_w = gain / cdist(points_m[start:end], beacons_m, "sqeuclidean")
            density_w_m2[start:end] += (per_w @ levels_w).max(axis=1)
    return density_w_m2


def print_results(site, zones, slots):
    slot_s = site.settings.real_slot_s
    print("slot  reports_sent    accepted  setpoints  latest_s  solve_s  gap_%   power_w  outages")
    for index in range(slots):
        seen = [list(zone.slots.values())[index] for zone in zones]
        after = [list(zone.slots.values())[index + 1] for zone in zones]
        summaries = [slot.summary or {} for slot in seen]
        delays_s = [at - slot.announced_at for slot in seen for at in slot.setpoint_at]
        print(
            f"{index + 1:4}{sum(slot.reports for slot in seen):14,}"
            f"{sum(one.get('reports_accepted', 0) for one in summaries):12,}"
            f"{sum(delay_s < slot_s for delay_s in delays_s):11,}{max(delays_s, default=0):10.1f}"
            f"{max(one.get('solve_s', 0) for one in summaries):9.1f}"
            f"{100 * max(one.get('optimality_gap', 0) for one in summaries):7.2f}"
            f"{sum(one.get('total_power_w', 0) for one in summaries):10,.0f}"
            f"{sum(slot.outages for slot in after):9,}"
        )
    print(f"leases that ended before the next setpoint: {sum(zone.expired for zone in zones):,}")


class Memory:
    """The peak of this process and its children together."""

    peak_gb = 0.0

    def look(self):
        processes = [psutil.Process(), *psutil.Process().children()]
        self.peak_gb = max(self.peak_gb, sum(one.memory_info().rss for one in processes) / 1e9)


def load_controllers(folders, options, children, port, memory):
    """Start them, a core's worth at a time, and freeze each once it has worked out its gains."""
    waiting = list(folders)
    loading = []
    while waiting or loading:
        children.check()
        memory.look()
        if waiting and len(loading) < os.cpu_count():
            path = waiting.pop(0)
            state = options.folder / "run" / path.name
            flags = ("--port", port, "--speed", options.speed, "--state-dir", state)
            children.start_module(path.name, "pb_controller", "run", path, *flags)
            loading.append(path.name)
        for name in list(loading):
            if "waiting for the broker" in children.log_file(name).read_text():
                children.running[name].send_signal(signal.SIGSTOP)
                loading.remove(name)
        time.sleep(0.2)


def play_nodes(zones, options, slot_s, children, client, memory):
    """Wake the controllers one by one, so that they do not all solve at once, and answer them."""
    frozen = list(zones)
    wake_at = time.monotonic()
    give_up_at = wake_at + (options.slots + 3) * slot_s
    looked_at = 0.0
    while any(len(zone.slots) <= options.slots for zone in zones.values()):
        now = time.monotonic()
        assert now < give_up_at, "gave up waiting"
        if frozen and now >= wake_at:
            children.running[frozen.pop(0)].send_signal(signal.SIGCONT)
            wake_at += slot_s / len(zones)
        if now > looked_at + 1:
            looked_at = now
            children.check()
            memory.look()
        if select.select([client.socket], [], [], 0.1)[0]:
            answers = [
                zones[topic.split("/", 2)[1]].answer(topic, payload)
                for topic, payload in client.receive()
            ]
            client.socket.sendall(b"".join(answers))


def run(options):
    logs = options.folder / "run"
    shutil.rmtree(logs, ignore_errors=True)
    logs.mkdir()
    folders = sorted((options.folder / "zones").iterdir())
    port = free_port()
    memory = Memory()
    with Children(logs) as children:
        load_controllers(folders, options, children, port, memory)
        site = load_site(options.folder / "hall", {"speed": options.speed})
        zone_of = read_zone_map(folders[0] / "zones.csv", folders[0].name).zone
        device_zone = zone_of[KDTree(site.beacons.position_m).query(site.devices.position_m)[1]]
        air = Waveform.steady(np.zeros(len(site.beacons)))
        by_name = {}
        for path in folders:
            devices, beacons = (np.flatnonzero(of == path.name) for of in (device_zone, zone_of))
            by_name[path.name] = Zone(path.name, site, devices, beacons, air)
        gc.freeze()
        start_broker(children, logs, port, "mosquitto")
        every = Topics("+")
        filters = [every.setpoint("+"), every.slot, every.summary]
        with closing(RawClient(port, filters)) as client:
            play_nodes(by_name, options, site.settings.real_slot_s, children, client, memory)
        own_gb = psutil.Process().memory_info().rss / 1e9

    zones = list(by_name.values())
    for zone in zones:
        zone.close_slot()
    print_results(site, zones, options.slots)
    print(f"memory: at most {memory.peak_gb:.1f} GB in all, of which the nodes {own_gb:.1f} GB")
    points_m, at_border = judged_points_m(site, zones)
    share = worst_density_w_m2(site, zones, points_m) / LIMIT_W_M2
    print(
        f"highest exposure, of the limit: {share[at_border].max():.1%} at {at_border.sum():,} "
        f"points on borders, {share.max():.1%} at all {len(share):,} points"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--devices", type=int, default=1_000_000)
    parser.add_argument("--zones", type=int, default=5)
    parser.add_argument("--slots", type=int, default=5, help="0 only plans and splits")
    parser.add_argument("--speed", type=float, default=1)
    options = parser.parse_args()
    configure_logs(quiet=True)
    tune_process()
    prepare(options)
    if options.slots:
        run(options)


if __name__ == "__main__":
    main()
