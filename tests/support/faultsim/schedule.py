"""One seed: a small site whose limits bind, some slots of faults, and then calm."""

import math
import random
from dataclasses import dataclass
from functools import cache

import numpy as np

from support.faultsim.network import Broker, Clock
from support.faultsim.nodes import ROOT, Beacon, Controller, hostile_core, real_core
from support.faultsim.oracle import Oracle, Violation
from support.sites import make_site

SLOT_S = 10.0
BEACONS_M = ((-1.0, 0.0, 0.0), (1.0, 0.0, 0.0), (0.3, 1.6, 0.5))
SENSOR = "zigbee2mqtt/room"
SENSOR_TIMEOUT_S, VACANCY_LEASE_S = 8.0, 6.0
# Editions of the site file: the lease in slots, the share of the limits, and whether b2 is in it.
EDITIONS = ((None, 1.0, True), (1.5, 1.0, True), (None, 0.6, True), (None, 1.0, False))


@dataclass(frozen=True)
class Plan:
    keepalive_s: int
    lease_slots: float
    budget_w: float | None
    limit_w_m2: float | None
    room_limit_w_m2: float | None
    failsafe_w: float
    mobile: bool
    on_off: bool
    person_m = (0.0, 0.0, 0.0)
    room_m = (0.0, -1.5, 0.0)

    @property
    def transit_s(self):
        return 2 * self.keepalive_s

    @property
    def late_s(self):
        """From making a setpoint to its receipt, at the most: a short freeze, and the network."""
        return SLOT_S / 2 + self.transit_s

    @property
    def presence_lag_s(self):
        """If the sensor's word is lost, and then the setpoints too."""
        return self.transit_s + SENSOR_TIMEOUT_S + self.late_s + VACANCY_LEASE_S

    @property
    def stop_lag_s(self):
        """If the stop reaches neither a beacon nor the controller, which is cut off as well."""
        return 2 * self.late_s + self.lease_slots * SLOT_S

    def lease_s(self, edition):
        return (EDITIONS[edition][0] or self.lease_slots) * SLOT_S

    def limit_scale(self, edition):
        return EDITIONS[edition][1]


def draw_plan(chance):
    kind = chance.choice(["exposure", "exposure", "budget", "both", "room", "mobile"])
    return Plan(
        keepalive_s=chance.choice([1, 2, 5]),
        lease_slots=chance.choice([1.5, 2.5, 10.0]),
        budget_w=3.0 if kind in ("budget", "both") else None,
        limit_w_m2=None if kind == "budget" else 1.0,
        room_limit_w_m2=chance.choice([0.0, 0.1]) if kind == "room" else None,
        failsafe_w=0.0 if kind in ("room", "mobile") else chance.choice([0.0, 0.0, 0.4]),
        mobile=kind == "mobile",
        on_off=kind == "budget" and chance.random() < 0.5,
    )


@cache
def site_of(plan, edition):
    scale = plan.limit_scale(edition)
    exposure = {"vacancy_lease_s": VACANCY_LEASE_S}
    if plan.limit_w_m2 is not None:
        exposure |= {"limit": plan.limit_w_m2 * scale, "points": [plan.person_m]}
    if plan.room_limit_w_m2 is not None:
        spot = {axis: [at, at] for axis, at in zip("xyz", plan.room_m, strict=True)}
        sensor = {"sensor": SENSOR, "sensor_timeout_s": SENSOR_TIMEOUT_S}
        exposure["areas"] = [spot | sensor | {"limit": plan.room_limit_w_m2}]
    beacon = {"failsafe_w": plan.failsafe_w, "mobile": plan.mobile}
    if plan.on_off:
        beacon |= {"min_power_w": 0.4, "step_w": 3.6}
    return make_site(
        [(-0.4, 2.0), (2.0, 1.0)],
        BEACONS_M if EDITIONS[edition][2] else BEACONS_M[:2],
        mqtt={"keepalive_s": plan.keepalive_s},
        control={
            "slot_s": SLOT_S,
            "lease_slots": plan.lease_s(edition) / SLOT_S,
            "budget_w": plan.budget_w and plan.budget_w * scale,
        },
        device={"active_w": 0.01},
        exposure=exposure,
        beacon=beacon,
    )


class World:
    def __init__(self, seed, trace=None):
        self.chance = chance = random.Random(seed)
        self.trace, self.plan, self.clock = trace, draw_plan(chance), Clock()
        self.broker = Broker(self.clock, chance, self.plan.transit_s, trace)
        self.edition, self.calm = 0, False
        self._editions = {}
        self.oracle = Oracle(self)
        self.broker.on_retained = self.oracle.retained
        self.uses_real_core = chance.random() < 0.01 and not self.plan.mobile
        self.controllers = [Controller(self, name) for name in "AB"[: chance.choice([1, 2, 2])]]
        # Firmware that knows no terms cannot tell which of two live controllers to obey.
        older = ["released", "mute"] if len(self.controllers) == 1 and not self.plan.mobile else []
        firmwares = [chance.choice(["current", "current", *older]) for _ in BEACONS_M]
        self.beacons = [
            Beacon(self, f"b{n}", at, self.plan.failsafe_w, self.plan.mobile, firmwares[n])
            for n, at in enumerate(BEACONS_M)
        ]
        # No controller can count a beacon that neither its files nor its journal name.
        self.removes = len(self.controllers) == 1 and chance.random() < 0.25
        self.resumed_at = -math.inf
        self.faulty_s = chance.choice([3, 3, 3, 4, 5, 10]) * SLOT_S
        self._broker_wiped = False

    @property
    def site(self):
        site = site_of(self.plan, self.edition)
        self._editions[id(site.settings)] = self.edition
        return site

    def edition_of(self, controller):
        return self._editions[id((controller.machine._control or controller.machine).site.settings)]

    def solve(self, job):
        if self.uses_real_core:
            return real_core(job)
        chance, count = self.chance, len(job.site.beacons)
        level_w, duty = np.full(count, 4.0), np.ones(count)
        if not self.calm:
            level_w = np.array([chance.choice([0, 0, 1, 4, 9, math.nan]) for _ in range(count)])
            duty = np.array([chance.choice([1, 1, 1, 0.5]) for _ in range(count)])
        towards = self.plan.person_m if chance.random() < 0.7 else (5.0, 5.0, 0.0)
        target_m = job.site.beacons.position_m if self.calm else np.tile(towards, (count, 1))
        file_site = site_of(self.plan, self._editions[id(job.site.settings)])
        return hostile_core(job, file_site, level_w.astype(float), duty.astype(float), target_m)

    def solve_s(self):
        return 0.05 if self.calm or self.chance.random() < 0.9 else self.chance.uniform(0, 25)

    # Faults. Each ends by itself, or with `mend`.

    def fault(self):
        chance = self.chance
        kinds = [self.cut_beacon] * 4 + [self.cut_controller, self.freeze, self.freeze]
        kinds += [self.restart_broker, self.weather, self.stop, self.resume, self.override]
        kinds += [self.reload] + ([self.reload] if self.removes else [self.crash] * 4)
        kinds += [self.people] * 4 * (self.plan.room_limit_w_m2 is not None)
        kind, controller = chance.choice(kinds), chance.choice(self.controllers)
        length_s = chance.choice([0.5, 4, 12, 30, 80]) * chance.uniform(0.5, 1.5)
        if self.trace:
            self.trace(
                f"{self.clock.now:8.3f} ** {kind.__name__} {controller.name} {length_s:.1f} s"
            )
        kind(controller, length_s)

    def cut_beacon(self, _, length_s):
        self._cut(self.chance.choice(self.beacons), length_s)

    def cut_controller(self, controller, length_s):
        self._cut(controller, length_s)

    def _cut(self, node, length_s):
        node.reachable = False
        if node.link is not None:
            node.link.sever()
        self.clock.after(length_s, setattr, node, "reachable", True)

    def freeze(self, controller, length_s):
        controller.after_actions(self.chance.randrange(12), controller.freeze)
        self.clock.after(length_s, controller.thaw)
        if self.chance.random() < 0.5:  # the broker gives up on it
            self.clock.after(
                min(self.plan.transit_s, length_s), self._cut, controller, length_s / 2
            )

    def crash(self, controller, length_s):
        how = self.chance.choice(["kill", "kill", "wipe", "quit"])

        def end():
            controller.crash()
            if how == "wipe":
                controller.wipe()
                self._stop_may_be_lost()
            self.clock.after(length_s / 4, controller.start)

        if how == "quit":
            controller.quit()
            self.clock.after(length_s / 4, controller.start)
        else:
            controller.after_actions(self.chance.randrange(25), end)

    def restart_broker(self, _, length_s):
        wipe = self.chance.random() < 0.7
        self.broker.crash(wipe)
        self._broker_wiped = wipe or self._broker_wiped
        if wipe:
            self._stop_may_be_lost()
        self.clock.after(length_s / 4, setattr, self.broker, "up", True)

    def _stop_may_be_lost(self):
        """Once the broker has lost the flag, it takes a copy on every controller's disk."""
        if self._broker_wiped and not all(c.saved_stop for c in self.controllers):
            self.oracle.stop_held_since = None

    def weather(self, *_):
        self.broker.late_share = self.chance.choice([0, 0.3, 1])
        self.broker.lost_share = self.chance.choice([0, 0.1, 0.4])

    def reload(self, *_):
        self.edition = self.chance.choice([0, 3, 3] if self.removes else [0, 1, 2])
        if self.edition == 3 and self.plan.failsafe_w:
            self.edition = 0  # that reload is refused
        for controller in self.controllers:
            controller.reload()

    def stop(self, controller, _):
        route = self.chance.choice(["flag", "flag", "request", "folder"])
        if route == "folder":
            controller.stop_in_folder()
        elif route == "request":
            self._request(b'{"action":"stop"}')
        else:
            self.broker.publish(f"{ROOT}/controller/stop", b'{"stopped":true}', True)
            # A resume that is still on its way, or in a frozen process, rightly ends this stop.
            if self.broker.up and self.resumed_at == -math.inf:
                self._broker_wiped = False
                self.oracle.stop_held_since = self.oracle.stop_held_since or self.clock.now

    def resume(self, *_):
        self.resumed_at = self.clock.now
        self.oracle.stop_held_since = None
        self._request(b'{"action":"resume"}')

    def override(self, _, length_s):
        name = self.chance.choice(self.beacons).name.encode()
        self._request(
            b'{"action":"override","id":"%s","power_w":4,"duration_s":%f}' % (name, length_s)
        )

    def people(self, *_):
        empty = self.oracle.occupied_since == math.inf
        self.oracle.occupied_since = self.clock.now if empty else math.inf
        self._sense()

    def _sense(self):
        empty = self.oracle.occupied_since == math.inf
        self.broker.publish(SENSOR, b'{"occupancy":false}' if empty else b'{"occupancy":true}')

    def _request(self, payload):
        self.broker.publish(f"{ROOT}/controller/request", payload)

    def _watch(self):
        """Beacons are judged whenever one changes; this is for travel, and for time passing."""
        self.oracle.check()
        if self.plan.room_limit_w_m2 is not None:
            self._sense()
        self.clock.after(1.0 if self.plan.mobile else 3.0, self._watch)

    def mend(self):
        self.calm = True
        self.broker.up = True
        self.broker.late_share = self.broker.lost_share = 0.0
        for node in [*self.beacons, *self.controllers]:
            node.reachable = True
        for controller in self.controllers:
            controller.thaw()
            controller.start()

    def run(self):
        clock, chance = self.clock, self.chance
        if self.plan.room_limit_w_m2 is not None:
            self.oracle.occupied_since = math.inf
        self._watch()
        self.weather()
        for controller in self.controllers:
            clock.after(chance.choice([0, 0.01, 5]), controller.start)
        for _ in range(chance.randint(2, 2 + int(1.5 * self.faulty_s / SLOT_S))):
            clock.at(chance.uniform(0, self.faulty_s - 5), self.fault)
        clock.run_until(self.faulty_s)
        clock.forget(self._cut)
        self.mend()
        if self.oracle.stop_held_since is not None:
            self._await("a stop to hold", self._stop_holds, 6)
        self.oracle.occupied_since = math.inf
        self._await("control to return", self._back_in_control, self._patience_slots())

    def _patience_slots(self):
        """A beacon that never answers is unknown for the longest lease that there can be."""
        return 24 if any(beacon.firmware == "mute" for beacon in self.beacons) else 10

    def _await(self, what, done, slots):
        for _ in range(2 * slots):
            self.clock.run_until(self.clock.now + SLOT_S / 2)
            if done():
                return
        raise Violation(f"gave up waiting for {what}")

    def _stop_holds(self):
        return all(beacon.lease.stopped and not beacon.lease.power_w for beacon in self.beacons[:2])

    def _back_in_control(self):
        leases = [beacon.lease for beacon in self.beacons[: len(self.site.beacons)]]
        if any(lease.stopped for lease in leases):
            self.resume()
        fresh = all(
            lease.began_at > self.faulty_s + SLOT_S / 2 and not lease.on_failsafe
            for lease in leases
        )
        powered = sum(lease.power_w for lease in leases) > self.plan.failsafe_w * len(leases)
        return fresh and len({lease.run for lease in leases}) == 1 and (powered or self._excused())

    def _excused(self):
        """The real core may find that nothing is needed, and a beacon may stand on a person."""
        near = min(math.dist(self.plan.person_m, beacon.position_m) for beacon in self.beacons)
        return self.uses_real_core or (self.plan.mobile and near < 0.9)


def run_schedule(seed, trace=None):
    """Returns the oracle. A violation, or any other failure, names the seed."""
    world = World(seed, trace)
    if trace:
        trace(f"{world.plan}\n{[beacon.firmware for beacon in world.beacons]}")
    try:
        world.run()
    except Exception as error:
        raise Violation(
            f"seed {seed} at {world.clock.now:.3f} s: {error!r}. "
            f"Replay it with: PYTHONPATH=tests python -m support.faultsim {seed}"
        ) from error
    return world.oracle
