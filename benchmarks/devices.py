"""`predictive` on devices that are not the paper's. Prints a Markdown table.

python benchmarks/devices.py [--trace OCCUPANCY.txt] [--only WORD ...]

The site has 18 devices, each 1.3 m from one of 6 beacons. Power is set against the least steady
power for the true gains and the true draw.
"""

import argparse
import os
from collections import Counter
from dataclasses import dataclass, field, replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.site import Site
from pb_controller.planning.steady import least_power_problem
from pb_controller.solvers.solve import solve
from pb_emulator.simulation import simulate
from pb_emulator.study.trials import default_settings, with_settings
from pb_emulator.truth import make_truth
from pb_emulator.world.channel import real_links
from pb_emulator.world.scenario import Scenario

DEVICES = 18
PLAIN = {"activity": False, "numbered": False}
BURSTY = {"sleep_w": 6e-6, "active_w": 0.12, "activity": 2e-4, "capacity_j": 0.19}
TOLD = {
    "device_distrusted",
    "report_rejected",
    "beacon_weak",
    "link_blocked",
    "reading_stale",
    "draw_high",
    "other_source",
}


@dataclass
class Case:
    name: str
    device: dict = field(default_factory=dict)
    truth: dict = field(default_factory=dict)  # the scenario, beside `reports`
    reports: dict = field(default_factory=dict)
    slots: tuple[int, int] = (100, 400)  # the warm-up, and the run
    exposure: dict = field(default_factory=dict)


def on_all(kind, **more):
    return [{"kind": kind, "device": f"d{n}", **more} for n in range(DEVICES)]


def cases(trace):
    low = {"devices": {"start_charge": 0.12, "gauge_step": 0.01}}
    off = {"radio": {"shadowing_db": 3}}
    yield Case("A 10 mJ capacitor, steady 10 uW", {"capacity_j": 0.01, "draw_w": 1e-5})
    rare = {"capacity_j": 0.01, "sleep_w": 2e-6, "active_w": 0.1, "activity": 3e-5}
    yield Case("A 10 mJ capacitor, bursts of 100 mW", rare)
    yield Case("0.19 J, bursts of 120 mW", BURSTY)
    hourly = {"capacity_j": 500, "report_interval_s": 3600}
    yield Case("500 J from 12%, hourly in steps of 1%", hourly, low, slots=(400, 720))
    noisy = {"devices": {"start_charge": 0.28, "gauge_noise": 0.01}}
    yield Case("5 kJ at its target, gauge noise 1%", {"capacity_j": 5000}, noisy)
    yield Case("Never reports", reports={"lost": 1})
    steps = {"devices": {"gauge_step": 0.01}}
    yield Case("Repeated each slot, refreshed hourly", {}, steps, {"refresh_slots": 30}, (0, 720))
    full = on_all("device_claims", value=1) + on_all("device_unheard", slot=26)
    yield Case("Claims 100% for 25 slots, then silent", {}, {"faults": full}, slots=(0, 300))
    idle = on_all("device_activity", until_slot=61) + on_all("device_unheard", slot=61)
    yield Case("Idle for 60 slots, then busy and unheard", {}, {"faults": idle}, slots=(0, 300))
    yield Case("A gauge that reads 8% high", {}, {"devices": {"gauge_scale": 1.08}})
    yield Case("A solar cell, 1 mW at noon", {}, {"devices": {"solar_w": 1e-3}}, slots=(0, 720))
    yield Case("Twice the stated draw", {"capacity_j": 2}, {"devices": {"draw_scale": 2}})
    tag = {"packet_j": 2e-3, "interval_s": 60}
    yield Case("Tags, each minute, gains 3 dB off", tag, off, slots=(400, 600))
    rare_tag = {"packet_j": 0.02, "interval_s": 600}
    yield Case("Tags, every 10 minutes, gains 3 dB off", rare_tag, off, slots=(400, 800))
    if trace:
        cell = {"capacity_j": 40}
        area = {"x": [0, 9], "y": [2.5, 3.5], "limit": 0.05}
        days = (0, 1440)
        yield Case("40 J, an area limited for good", cell, slots=days, exposure={"areas": [area]})
        sensed = {"areas": [area | {"sensor": "office/occupancy"}]}
        yield Case(
            "The same, with a sensor", cell, {"presence": {"trace": trace}}, {}, days, sensed
        )


def plain_site():
    beacons_m = np.array([[x, y] for x in (1.5, 4.5, 7.5) for y in (1.5, 4.5)])
    turn = np.random.default_rng(3).uniform(0, 2 * np.pi, (3, 6))
    devices_m = beacons_m + 1.3 * np.stack([np.cos(turn), np.sin(turn)], axis=-1)
    settings = default_settings()
    return Site(
        settings,
        Devices.build([f"d{n}" for n in range(DEVICES)], devices_m.reshape(-1, 2), settings.device),
        Beacons.build([f"b{n}" for n in range(6)], beacons_m, settings.beacon),
    )


def least_w(truth):
    """With no exposure limit."""
    site = with_settings(truth.site, exposure={"areas": []})
    draw_w = truth.scenario.devices.draw_scale * site.devices.mean_draw_w
    problem = least_power_problem(site, site.harvesters.required_w(draw_w))
    links = real_links(truth, site.links, np.arange(DEVICES), 1)
    return solve(replace(problem, links=links)).power_w.sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=[""], help="words of the cases to run")
    parser.add_argument("--trace", help="a table with an occupancy column, a row a minute")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| Devices | Slots | Power over the least | Outage | Nodes named |\n|-|-|-|-|-|")
    for case in cases(options.trace):
        if not any(word in case.name for word in options.only):
            continue
        site = with_settings(plain_site(), device=case.device, exposure=case.exposure)
        scenario = Scenario(**case.truth, reports=PLAIN | case.reports)
        truth = make_truth(site, scenario, options.seed)
        warm_up_slots, slots = case.slots
        result = simulate(site, truth, slots, warm_up_slots)
        named = Counter(kind for kind, _ in {(e.kind, e.id) for e in result.events} if kind in TOLD)
        outage = f"{100 * result.outage:.2g}%" if result.outage else "0"
        if result.least_tag_rate is not None:
            outage = f"slowest at {result.least_tag_rate:.2f} of its rate"
        cells = [
            case.name,
            f"{warm_up_slots + 1} to {slots}",
            f"{result.mean_power_w / least_w(truth):.2f}",
            outage,
            ", ".join(f"{count} `{kind}`" for kind, count in sorted(named.items())),
        ]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
