"""Outage, and who is named, when every uplink loses 40% and one beacon is dishonest.

    python benchmarks/witnesses.py [--seeds 5] [--slots 720] [--shadowing-db 3] [--keys]

Each seed has another culprit on the demo site. It fails if a run's outage is over 1e-3, the
culprit is not named, or an honest beacon is.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from pb_controller.files.load import load_site
from pb_controller.model.settings.storage import LedgerSettings
from pb_emulator.simulation import SLOTS, simulate
from pb_emulator.truth import make_truth
from pb_emulator.world.scenario import Fault, RadioTruth, Scenario, UplinkTruth

FROM_SLOT = 20
MOST_OUTAGE = 1e-3
CONDUCTS = {
    "honest": {},
    "alters all": {"beacon_alters": 1.0},
    "alters 20%": {"beacon_alters": 0.2},
    "invents": {"beacon_invents": 0.5},
    "withholds 70%": {"beacon_withholds": 0.7},
    "all three": {"beacon_alters": 0.5, "beacon_invents": 0.3, "beacon_withholds": 0.6},
}


def run(site, conduct, seed, options):
    culprit = site.beacons.ids[7 * seed % len(site.beacons)]
    scenario = Scenario(
        uplink=UplinkTruth(loss=0.4),
        radio=RadioTruth(shadowing_db=options.shadowing_db),
        faults=[Fault(kind=k, beacon=culprit, slot=FROM_SLOT, value=v) for k, v in conduct.items()],
    )
    # Outage counts from the first lie, and so includes the time before the culprit is named.
    result = simulate(site, make_truth(site, scenario, seed), options.slots, FROM_SLOT)
    named = {e.id: e.slot for e in reversed(result.events) if e.kind == "beacon_dishonest"}
    named_in = named.pop(culprit, None) if conduct else None
    return result, named_in and named_in - FROM_SLOT, len(named)


def measure(site, options):
    print("| Conduct | Worst outage | Power | Named | After slots | Honest named |\n|-|-|-|-|-|-|")
    passed = True
    for name, conduct in CONDUCTS.items():
        runs = [run(site, conduct, seed, options) for seed in range(options.seeds)]
        outage = max(result.outage for result, _, _ in runs)
        power_w = sum(result.mean_power_w for result, _, _ in runs) / len(runs)
        delays = [delay for _, delay, _ in runs if delay is not None]
        wronged = sum(count for _, _, count in runs)
        caught = f"{len(delays)} of {len(runs)}" if conduct else ""
        after = f"{min(delays)} to {max(delays)}" if delays else ""
        print(f"| {name} | {outage:.1g} | {power_w:.1f} W | {caught} | {after} | {wronged} |")
        sys.stdout.flush()
        passed &= outage <= MOST_OUTAGE and not wronged and len(delays) == len(runs) * bool(conduct)
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--slots", type=int, default=SLOTS)
    parser.add_argument("--shadowing-db", type=float, default=0.0, help="on every link, both ways")
    parser.add_argument("--keys", action="store_true", help="devices authenticate their reports")
    options = parser.parse_args()
    site = load_site(Path(str(files("pb_emulator.demo") / "site")))
    with tempfile.TemporaryDirectory() as folder:
        if options.keys:
            from pb_controller.ledger.keygen import make_keys

            make_keys(site, Path(folder), site.devices.ids, renew=())
            ledger = {"ledger": LedgerSettings(keys=folder)}
            site = replace(site, settings=site.settings.model_copy(update=ledger))
        return 0 if measure(site, options) else 1


if __name__ == "__main__":
    sys.exit(main())
