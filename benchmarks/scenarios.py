"""`lp` beside `predictive` when the world is not as the site file says. Prints a Markdown table.

python benchmarks/scenarios.py [--curve HARVESTER.csv] [--trace OCCUPANCY.txt]
"""

import argparse
import os
from dataclasses import dataclass, field, replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from joblib import Memory, Parallel, delayed

from pb_emulator.simulation import simulate
from pb_emulator.study.trials import planned_site, with_settings
from pb_emulator.truth import make_truth
from pb_emulator.world.channel import real_links
from pb_emulator.world.scenario import Scenario

FAULT_SLOT = 200
NOISY = {"gauge_noise": 0.01}
ENERGY_ONLY = {"activity": False}


@dataclass
class Case:
    name: str
    scenario: dict = field(default_factory=dict)
    beacons: int = 15
    settings: dict = field(default_factory=dict)
    fault: dict | None = None
    named_by: tuple[str, ...] = ()  # the events that name the fault
    warm_up_slots: int = 100
    told_gains: bool = False


def cases(curve, trace):
    shadowed = {"radio": {"shadowing_db": 3}, "reports": ENERGY_ONLY}
    distrusted = ("device_distrusted", "reading_stale")
    weak = ("beacon_weak", "link_blocked")
    yield Case("As modelled")
    yield Case("Reports carry only `energy_j`", {"reports": ENERGY_ONLY})
    yield Case("Gauge noise 1%", {"devices": NOISY})
    yield Case("The same, only `energy_j`", {"devices": NOISY, "reports": ENERGY_ONLY})
    yield Case("Gauge steps of 5%", {"devices": {"gauge_step": 0.05}})
    yield Case("Self-discharge 50 uW", {"devices": {"self_discharge_w": 5e-5}})
    yield Case("30% of reports lost", {"reports": {"lost": 0.3}})
    yield Case("Reports every 5th slot", {"reports": {"every_slots": 5}})
    yield Case("20% late, 20% duplicated", {"reports": {"late": 0.2, "duplicated": 0.2}})
    yield Case("Fading 4 dB", {"radio": {"fading_db": 4}})
    for name, kind in (
        ("A device claims to be empty", "device_claims"),
        ("A device fakes a slow drain", "device_fakes_drain"),
        ("A device's gauge is stuck", "device_stuck"),
    ):
        yield Case(name, fault={"kind": kind}, named_by=distrusted)
    yield Case("A battery is swapped", fault={"kind": "battery_swapped"})
    yield Case("As modelled", beacons=22)
    yield Case("Persistent activity", {"devices": {"activity": "persistent"}}, 22)
    if trace:
        yield Case("Office occupancy", {"devices": {"activity": "trace", "trace": trace}}, 22)
    yield Case("Exponent 2.9, not 2.7", {"radio": {"path_loss_exponent": 2.9}}, 22)
    yield Case("3 dB error on every link, only `energy_j`", shadowed, 22, warm_up_slots=300)
    yield Case("The same, told the true gains", shadowed, 22, warm_up_slots=300, told_gains=True)
    yield Case("A link is blocked", beacons=22, fault={"kind": "link_blocked"}, named_by=weak)
    yield Case(
        "A beacon dies", beacons=22, fault={"kind": "beacon_dead"}, named_by=("beacon_down",)
    )
    yield Case("A beacon radiates 30%", beacons=22, fault={"kind": "beacon_weak"}, named_by=weak)
    yield Case("Beacons with 1 W steps", settings={"beacon": {"min_power_w": 1, "step_w": 1}})
    yield Case("On/off beacons", settings={"beacon": {"min_power_w": 4}})
    for mobile in (False, True):
        yield Case(
            f"A drifting fleet, {'mobile' if mobile else 'fixed'} beacons",
            {"devices": {"drift_m_s": [7e-5, 0], "wander_m_s": 2e-4}},
            settings={"device": {"speed_m_s": 0.01}, "beacon": {"mobile": mobile}},
        )
    yield Case("A budget of 20 W", settings={"control": {"budget_w": 20}})
    if curve:
        measured = {
            "harvester": {"curve": curve},
            "radio": {"frequency_hz": 2.45e9},
            "device": {"active_w": 5e-5},
        }
        yield Case("Measured harvester, `active_w = 5e-5`", settings=measured)


def victim(site, kind):
    """The most loaded link whose beacon the others can make up for, or else the closest to that."""
    links = site.links
    full_w = site.beacons.max_power_w
    need_w = site.harvesters.required_w(site.devices.mean_draw_w)
    without = (links.apply(full_w)[:, None] - links.matrix * full_w) / need_w[:, None]
    spare = without.min(axis=0)
    able = spare >= min(1.1, spare.max())
    beacon = int(np.where(able, spare, np.inf).argmin())
    device = int(without[:, beacon].argmin())
    names = {"device": site.devices.ids[device], "beacon": site.beacons.ids[beacon]}
    return {key: names[key] for key in names if kind.startswith((key, "link", "battery"))}


def run(case, site, policy, seed):
    site = with_settings(with_settings(site, **case.settings), control={"policy": policy})
    fault = case.fault and case.fault | victim(site, case.fault["kind"]) | {"slot": FAULT_SLOT}
    truth = make_truth(site, Scenario(**case.scenario, faults=[fault] if fault else []), seed)
    need_w = 1.1 * site.harvesters.required_w(site.devices.mean_draw_w)
    while truth.scenario.radio.shadowing_db:  # drawn again until the site has the capacity
        gain = real_links(truth, site.links, np.arange(len(site.devices)), 1).matrix
        if (gain @ site.beacons.max_power_w >= need_w).all():
            break
        truth = replace(truth, seed=truth.seed + 1000)
    if case.told_gains:
        ids = site.devices.ids, site.beacons.ids
        gains = {(ids[0][d], ids[1][b]): value for (d, b), value in np.ndenumerate(gain)}
        site = replace(with_settings(site, radio={"scatter_db": 0}), measured_gains=gains)
    result = simulate(site, truth, warm_up_slots=case.warm_up_slots)
    named = [
        event.slot - FAULT_SLOT + 1
        for event in result.events
        if event.kind in case.named_by and event.id in fault.values() and event.slot >= FAULT_SLOT
    ]
    rejected = result.reports_rejected / result.reports
    return result.mean_power_w, result.outage, rejected, min(named, default=np.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--layouts", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--policies", nargs="+", default=["lp", "predictive"])
    parser.add_argument("--only", nargs="+", default=[""], help="words of the cases to run")
    parser.add_argument("--curve", help="a measured harvester table for 2450 MHz")
    parser.add_argument("--trace", help="a table with an occupancy column, a row a minute")
    parser.add_argument("--cache", help="a folder that keeps the placements")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.layouts)
    plan = Memory(options.cache, verbose=0).cache(planned_site)
    parallel = Parallel(options.jobs)
    heads = [f"`{policy}` {what}" for policy in options.policies for what in ("power", "outage")]
    heads = ["Scenario", "Beacons", *heads, "Rejected", "Named after"]
    print("|", " | ".join(heads), "|\n|" + "-|" * len(heads))
    sites = {}
    for case in cases(options.curve, options.trace):
        if not any(word in case.name for word in options.only):
            continue
        if case.beacons not in sites:
            sites[case.beacons] = parallel(delayed(plan)(seed, case.beacons) for seed in seeds)
        cells = [case.name, str(case.beacons)]
        for policy in options.policies:
            runs = zip(sites[case.beacons], seeds, strict=True)
            found = np.array(parallel(delayed(run)(case, site, policy, n) for site, n in runs))
            power_w, outage, rejected, _ = found.mean(axis=0)
            cells += [f"{power_w:.3g} W", f"{100 * outage:.2g}%" if outage else "0"]
        slots = np.sort(found[np.isfinite(found[:, 3]), 3])
        span = " to ".join(dict.fromkeys(f"{slot:.0f}" for slot in [*slots[:1], *slots[-1:]]))
        named = f"{span} slots" if span else "never"
        named += f" ({len(slots)} of {len(found)})" * (0 < len(slots) < len(found))
        cells += [f"{100 * rejected:.2g}%" if rejected else "0", named * bool(case.named_by)]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
