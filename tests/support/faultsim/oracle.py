"""What must hold at every instant, from the beacons' true powers and places.

It works from the numbers in `Plan` and plain arithmetic, and imports nothing of the product.
"""

import json
import math

ROUNDING = 1 + 1e-6
ANTENNA_GAIN = 6.0
MAX_POWER_W = 4.0


class Violation(AssertionError):
    pass


class Oracle:
    def __init__(self, world):
        self.world, self.plan = world, world.plan
        self.checks = 0
        self.worst_share = 0.0  # of a limit; near 1 shows that the limits were in play
        self._leases = {}  # by beacon: (power, end) of all that reached it
        self._terms_until = {}  # by edition of the site file: until when its setpoints may hold
        self.occupied_since = 0.0  # of the area with a sensor; inf while it is empty
        self.stop_held_since = None  # when a stop reached the broker's retained flag
        self._told_to_stop = set()  # processes

    # What it is shown

    def started(self, controller):
        self._told_to_stop.discard(controller)
        if controller.saved_stop:
            self._told_to_stop.add(controller)

    def retained(self, topic, payload):
        """A controller that finds no flag clears it, and that can cross an operator's stop.

        The controller must then still stop, but the flag no longer outlasts its crash.
        """
        since = self.stop_held_since
        crossed = since is not None and self.world.clock.now < since + self.plan.transit_s + 0.5
        if (
            crossed
            and topic.endswith("/stop")
            and json.loads(payload) == {"v": 1, "stopped": False}
        ):
            self.stop_held_since = None

    def given(self, controller, given):
        self._edition_before = self.world.edition_of(controller)
        kind = type(given).__name__
        if kind == "StopFound":
            self._told_to_stop.add(controller)
        elif kind == "Received" and "/controller/" in given.topic:
            said = json.loads(given.payload)
            if said.get("action") == "stop" or (said.get("stopped") and "run" not in said):
                self._told_to_stop.add(controller)
            elif said.get("action") == "resume" or (said.get("stopped") is False and "run" in said):
                self._told_to_stop.discard(controller)

    def made(self, controller, actions):
        for action in actions:
            if getattr(action, "topic", "").endswith("/set"):
                setpoint = json.loads(action.payload)
                if controller in self._told_to_stop and not setpoint.get("stop"):
                    raise Violation(f"{controller.name} knows of a stop, and made {setpoint}")
                editions = {self._edition_before, self.world.edition_of(controller)}
                longest_s = max(map(self.plan.lease_s, editions)) * ROUNDING
                if setpoint["valid_s"] > longest_s:
                    raise Violation(f"a lease longer than the site allows: {setpoint}")
                ends_at = self.world.clock.now + self.plan.late_s + setpoint["valid_s"]
                for edition in editions:
                    self._terms_until[edition] = max(self._terms_until.get(edition, 0), ends_at)

    def delivered(self, name, setpoint):
        now = self.world.clock.now
        live = [lease for lease in self._leases.get(name, ()) if lease[1] > now]
        self._leases[name] = [*live, (setpoint["power_w"], now + setpoint["valid_s"])]

    # What it judges

    def check(self):
        self.checks += 1
        now, plan = self.world.clock.now, self.plan
        beacons = self.world.beacons
        for beacon in beacons:
            power_w = beacon.lease.power_w
            if not 0 <= power_w <= MAX_POWER_W:
                raise Violation(f"{beacon.name} radiates {power_w} W")
            if power_w > plan.failsafe_w and not any(
                granted_w >= power_w and now <= ends_at
                for granted_w, ends_at in self._leases[beacon.name]
            ):
                raise Violation(f"{beacon.name} radiates {power_w} W without a lease")

        # A tightened limit binds once the leases given under the looser one have run out.
        editions = [e for e, until in self._terms_until.items() if until > now]
        scale = max(plan.limit_scale(e) for e in [*editions, self.world.edition])
        if plan.budget_w is not None:
            mean_w = sum(b.lease.power_w * (b.lease.duty or 1.0) for b in beacons)
            self._within("the budget", mean_w, plan.budget_w * scale)
        if plan.limit_w_m2 is not None:
            self._within("exposure", self.density_w_m2(plan.person_m), plan.limit_w_m2 * scale)
        if plan.room_limit_w_m2 is not None and now > self.occupied_since + plan.presence_lag_s:
            self._within("the room's limit", self.density_w_m2(plan.room_m), plan.room_limit_w_m2)
        if self.stop_held_since is not None and now > self.stop_held_since + plan.stop_lag_s:
            for beacon in beacons:
                if beacon.lease.power_w > plan.failsafe_w:
                    raise Violation(f"{beacon.name} radiates during a stop")

    def density_w_m2(self, place_m):
        total = 0.0
        for beacon in self.world.beacons:
            if power_w := beacon.lease.power_w:
                square_m2 = math.dist(place_m, beacon.position_m) ** 2 or 1e-30
                total += power_w * ANTENNA_GAIN / (4 * math.pi * square_m2)
        return total

    def _within(self, what, value, limit):
        if value > limit * ROUNDING:
            powers = {beacon.name: beacon.lease.power_w for beacon in self.world.beacons}
            raise Violation(f"{what}: {value:.4g} is over {limit:.4g}, with {powers}")
        if limit:
            self.worst_share = max(self.worst_share, value / limit)
