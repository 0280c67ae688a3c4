"""What must hold through every fault, judged from what a watcher saw.

Time is counted in the processes' own messages, so that a loaded machine fails nothing.
"""

import math
from collections import Counter, defaultdict
from itertools import groupby

import numpy as np

from support.rig import eventually

_ROUNDING = 1 + 1e-6


def assert_safe(site, seen):
    """`seen` is a stretch of `Watcher.seen`."""
    _assert_setpoints_within_limits(site, seen)
    _assert_air_within_limits_and_leases(site, seen)
    # One that froze halfway through a slot's setpoints sends the rest late; beacons ignore those.
    slots = dict.fromkeys((p["run"], p["slot"]) for _, p in _setpoints(seen))
    runs = [run for run, _ in groupby(run for run, _ in slots)]
    assert len(runs) == len(set(runs)), f"controllers took turns: {runs}"


def back_in_control(site, watcher, since):
    """Wait until every beacon obeys again. It must be by the second slot announced `since`."""

    def obeyed():
        seen = watcher.seen[since:]
        announced = [p["slot"] for topic, p in seen if topic == "slot"]
        sent = {(name, p["slot"]): p["power_w"] for name, p in _setpoints(seen)}
        beacons = defaultdict(set)
        for name, state in _of_beacons(seen, "state"):
            applied_w = sent.get((name, state["slot"]), math.nan)
            if math.isclose(state["power_w"], applied_w) and not state.get("failsafe"):
                beacons[state["slot"]].add(name)
        full = [n for n, slot in enumerate(announced, 1) if beacons[slot] == set(site.beacons.ids)]
        return full and full[0]

    slots = eventually(obeyed, "every beacon to obey a new setpoint")
    assert slots <= 2, f"control was back only with the slot number {slots} after the repair"


def _of_beacons(seen, leaf):
    for topic, payload in seen:
        if topic.startswith("beacon/") and topic.endswith(f"/{leaf}") and isinstance(payload, dict):
            yield topic.split("/")[1], payload


def _setpoints(seen):
    """Those of controllers; what a test sends has `test` set."""
    return [(name, p) for name, p in _of_beacons(seen, "set") if "test" not in p]


def _assert_setpoints_within_limits(site, seen):
    settings, mean_w = site.settings, defaultdict(dict)
    for name, setpoint in _setpoints(seen):
        assert 0 <= setpoint["power_w"] <= site.beacons.max_power_w[site.beacons.row_of[name]]
        assert setpoint["valid_s"] <= settings.control.lease_slots * settings.real_slot_s
        slot = setpoint["run"], setpoint["slot"]
        mean_w[slot][name] = setpoint["power_w"] * setpoint.get("duty", 1)
        assert sum(mean_w[slot].values()) <= (settings.control.budget_w or math.inf) * _ROUNDING


def _assert_air_within_limits_and_leases(site, seen):
    settings, beacons = site.settings, site.beacons
    points_m = np.array(settings.exposure.points).reshape(-1, 1, 3)
    square_m2 = ((points_m - beacons.position_m) ** 2).sum(axis=2)
    density_per_w = settings.radio.beacon_gain / (4 * math.pi * square_m2)
    level_w, airs = np.zeros(len(beacons)), Counter()
    # A process says what its beacons radiate every half slot, and when a lease starts or ends.
    repeats = math.ceil(2 * settings.control.lease_slots) + 1
    for topic, payload in seen:
        if "/air/" in topic:
            for name, power_w in zip(payload["ids"], payload["level_w"], strict=True):
                row = beacons.row_of[name]
                level_w[row], airs[name] = power_w, airs[name] + 1
                assert power_w <= beacons.max_power_w[row]
                in_lease = airs[name] <= repeats + 2 * len(payload["ids"]) - 1
                # Only the first shares the air's connection, which keeps its answers in order.
                if name == payload["ids"][0] and not in_lease:
                    assert power_w <= beacons.failsafe_w[row], f"{name} outlived its lease"
            assert (density_per_w @ level_w <= settings.exposure_limit_w_m2 * _ROUNDING).all()
        elif topic.endswith("/state") and not payload.get("failsafe"):
            airs[topic.split("/")[1]] = 0
        elif topic.startswith("beacon/") and topic.endswith("/status"):
            level_w[beacons.row_of[topic.split("/")[1]]] = 0  # unknown until it is heard again
