"""Four zones over bridged Mosquitto brokers beside one controller; then one zone is killed.

python benchmarks/zones.py [--devices 400] [--slots 200]
"""

import argparse
import json
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pb_controller.files.load import load_site
from pb_emulator.demo.broker import free_port, start_broker
from pb_emulator.demo.processes import Children
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.settings import MqttSettings

WARM_UP_SLOTS = 60
# The second topic is the emulated air, which real zones have no need of.
BRIDGE = (
    "connection {name}\naddress 127.0.0.1:{hub}\ntopic pb/+/border both 0\ntopic pbemu/# both 0"
)


def tool(program, *arguments):
    subprocess.run([sys.executable, "-m", program, *map(str, arguments)], check=True, stdout=2)


def run(sites, options, scratch, whole):
    """Each site on a broker of its own, bridged to a hub."""
    hub, lived, level_w, worst_w_m2 = free_port(), defaultdict(list), {}, [0.0]
    offset_m = np.array(whole.settings.exposure.points)[:, None] - whole.beacons.position_m
    density_per_w = whole.density.law(whole.standard_beacon_gain)(np.linalg.norm(offset_m, axis=2))

    def on_air(_topic, payload, _retained):
        air = json.loads(payload)
        level_w.update(zip(air["ids"], air["level_w"], strict=True))
        now_w = np.array([level_w.get(name, 0.0) for name in whole.beacons.ids])
        worst_w_m2[0] = max(worst_w_m2[0], (density_per_w @ now_w).max())

    def measure(label, names, slots):
        starts = {name: len(lived[name]) for name in names}
        while any(len(lived[name]) < starts[name] + slots for name in names):
            children.check()
            time.sleep(0.1)
        seen = [slot for name in names for slot in lived[name][starts[name] :]]
        if label:
            power_w = np.mean([slot["radiated_w"] for slot in seen])
            outage = sum(s["outages"] for s in seen) / sum(s["devices"] for s in seen)
            share = worst_w_m2[0] / whole.settings.exposure_limit_w_m2
            print(f"{label:34}{power_w:7.2f} W  outage {outage:.3%}  exposure {share:.1%} of limit")
        worst_w_m2[0] = 0.0

    with Children(scratch) as children, closing(Link(MqttSettings(port=hub), "benchmark")) as link:
        start_broker(children, scratch, hub, "mosquitto")
        link.on("pbemu/+/truth/+", lambda t, p, _: lived[t.split("/")[1]].append(json.loads(p)))
        link.on("pbemu/+/air/+", on_air)
        link.start()
        ports = {site: free_port() for site in sites}

        def start(site, module, command):
            flags = ("--port", ports[site], "--speed", options.speed)
            children.start_module(f"{command}-{site.name}", module, command, site, *flags)

        for site, port in ports.items():
            start_broker(
                children, scratch, port, "mosquitto", BRIDGE.format(name=site.name, hub=hub)
            )
            start(site, "pb_emulator", "beacon")
            start(site, "pb_controller", "run")
        while np.count_nonzero(list(level_w.values())) < len(whole.beacons) / 2:
            children.check()
            time.sleep(0.1)
        for site in sites:
            start(site, "pb_emulator", "device")
        names = [site.name for site in sites]
        measure("", names, WARM_UP_SLOTS)
        measure(
            f"{len(sites)} controllers" if sites[1:] else "one controller", names, options.slots
        )
        if sites[1:]:
            children.running[f"run-{names[0]}"].kill()
            children.stop(f"run-{names[0]}")
            measure("the other zones, once one is killed", names[1:], options.slots // 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--devices", type=int, default=400)
    parser.add_argument("--slots", type=int, default=200)
    parser.add_argument("--speed", type=float, default=400)
    options = parser.parse_args()
    with TemporaryDirectory() as name:
        scratch = Path(name)
        table, site, zones = scratch / "devices.csv", scratch / "hall", scratch / "zones"
        tool("pb_emulator", "layout", "--devices", options.devices, "-o", table)
        tool("pb_controller", "plan", table, "--beacons", round(0.3 * options.devices), "-o", site)
        # People stand at head height all along the middle of the floor, where zones meet.
        width_m, depth_m, _ = load_site(site).devices.position_m.max(axis=0)
        points = [[width_m / 2, depth_m * share, 1.5] for share in np.linspace(0, 1, 40)]
        with (site / "site.toml").open("a") as file:
            file.write(f"\n[exposure]\nlimit = 1.0\npoints = {np.round(points, 2).tolist()}\n")
        tool("pb_controller", "split", site, "--zones", 4, "-o", zones)
        run([site], options, scratch, load_site(site))
        run(sorted(zones.iterdir()), options, scratch, load_site(site))


if __name__ == "__main__":
    main()
