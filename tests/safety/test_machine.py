"""The state machine by hand, for what random schedules do not judge."""

import json
import math
from collections import deque

import pytest

from pb_controller.core.slot import run_slot
from pb_controller.daemon import interface as io
from pb_controller.daemon.events import MAX_EVENTS_PER_SLOT
from pb_controller.daemon.machine import TRANSITIONS, Machine, State
from pb_controller.daemon.requests import MAX_REQUESTS_PER_S
from pb_controller.ledger.keyring import Keyring
from pb_proto.lease import Answer, Lease
from pb_proto.mqtt.messages import Setpoint
from support.pair import PAIR_W, pair

HUNGRY = {"active_w": 0.01}  # so that it asks for all that it can get


class Bench:
    """One controller, a perfect broker, and beacons that answer at once."""

    def __init__(self, site, solving=True):
        self.now, self.solving, self.seen, self.actions = 0.0, solving, [], []
        self.machine = Machine(site, Keyring(), "p", 0.0)
        self.leases = {name: Lease() for name in site.beacons.ids}
        self.stuck_w = {}
        self._inputs = deque()
        self.feed(io.Tick())

    def send(self, topic, payload):
        root = "" if topic == "room" else "pb/lab/"
        self.feed(io.Received(root + topic, json.dumps(payload).encode(), False))

    def feed(self, given):
        self._inputs.append(given)
        while self._inputs:
            for action in self.machine.handle(self._inputs.popleft(), self.now):
                self.actions.append(action)
                self._do(action)

    def run(self, seconds):
        until = self.now + seconds
        while self.now < until:
            self.now = min(self.machine.wake_at, until)
            self.feed(io.Tick())

    def all(self, topic):
        return [payload for seen, payload in self.seen if seen == topic]

    def events(self, kind):
        return [event for event in self.all("event") if event["kind"] == kind]

    @property
    def power_w(self):
        return [lease.power_w for lease in self.leases.values()]

    def _do(self, action):
        answers = {io.Connect: io.Connected(), io.Recover: io.StateRecovered(None)}
        answers[io.SaveHolds] = io.HoldsSaved()
        if type(action) in answers:
            self._inputs.append(answers[type(action)])
        elif isinstance(action, io.Solve) and self.solving:
            self._inputs.append(
                io.Solved(action, run_slot(action.site, action.state, action.inputs))
            )
        elif isinstance(action, io.Publish):
            self.seen.append((action.topic.removeprefix("pb/lab/"), json.loads(action.payload)))
            self._inputs.append(io.Received(action.topic, action.payload, False))
            if action.topic.endswith("/set"):
                name = action.topic.split("/")[3]
                lease = self.leases[name]
                if lease.renew(Setpoint.decode(action.payload), self.now) is not Answer.STALE:
                    state = lease.state(self.stuck_w.get(name, lease.power_w)).encode()
                    self._inputs.append(io.Received(f"pb/lab/beacon/{name}/state", state, False))


def running(**settings):
    bench = Bench(pair(device=HUNGRY, **settings))
    bench.run(31)  # into the window of the fourth slot
    assert bench.machine.state is State.COLLECTING
    return bench


def test_every_state_can_be_reached_and_left():
    reached = {following for moves in TRANSITIONS.values() for following in moves.values()}
    assert reached | {State.ENDED} == set(TRANSITIONS) == set(State)


def test_the_first_slot_has_power_because_the_probe_is_answered():
    bench = Bench(pair(device=HUNGRY))
    bench.run(3)
    assert [start["slot"] for start in bench.all("slot")] == [1]
    assert sum(bench.power_w) == pytest.approx(PAIR_W)


@pytest.mark.parametrize(
    ("topic", "payload"),
    [
        ("controller/stop", {"stopped": True}),
        ("controller/request", {"action": "stop"}),
        ("controller/request", {"action": "stop", "token": 7, "v": 9}),
    ],
)
def test_a_stop_holds_until_a_resume_whoever_clears_the_flag(topic, payload):
    bench = running()
    bench.send(topic, payload)
    assert bench.power_w == [0, 0] and io.SaveHolds(True, None) in bench.actions
    bench.send("controller/stop", {"stopped": False})
    bench.send("controller/stop", {"stopped": False, "run": "another"})
    bench.send(
        "controller/request", {"action": "override", "id": "b0", "power_w": 1, "duration_s": 99}
    )
    bench.run(30)
    assert bench.power_w == [0, 0] and bench.all("controller/stop")[-1]["stopped"]
    bench.send("controller/request", {"action": "resume"})
    bench.run(10)
    assert bench.power_w[0] == pytest.approx(1) and not bench.all("controller/stop")[-1]["stopped"]


def test_a_stop_and_a_resume_within_one_window_cost_no_power():
    bench = running(exposure={})
    before_w = bench.power_w
    bench.send("controller/request", {"action": "stop"})
    bench.run(0.5)
    bench.send("controller/request", {"action": "resume"})
    for _ in range(2):
        bench.run(2 if bench.now < 32 else 10)
        assert bench.power_w == before_w != [0, 0]
    assert not bench.events("beacon_limited")


def test_a_stop_does_not_wait_for_the_solver_and_its_answer_is_dropped():
    bench = running()
    bench.solving = False
    bench.run(3)
    job = next(action for action in reversed(bench.actions) if isinstance(action, io.Solve))
    assert bench.machine.state is State.SOLVING
    bench.send("controller/request", {"action": "stop"})
    assert bench.power_w == [0, 0] and bench.all("controller/reply")[-1]["confirmed"] == [
        "b0",
        "b1",
    ]
    assert any(isinstance(action, io.CancelSolve) for action in bench.actions)
    published = len(bench.seen)
    bench.feed(io.Solved(job, run_slot(job.site, job.state, job.inputs)))
    assert len(bench.seen) == published


def test_a_flood_of_requests_is_dropped_but_never_a_stop():
    bench = running()
    for _ in range(2 * MAX_EVENTS_PER_SLOT):
        bench.send("controller/request", {"action": "resume"})
    assert len(bench.all("controller/reply")) == MAX_REQUESTS_PER_S
    bench.send("controller/request", {"action": "stop"})
    assert bench.power_w == [0, 0]


def test_a_beacon_that_reports_too_much_raises_an_alarm_and_the_other_yields_at_once():
    bench = running()
    bench.send(
        "controller/request", {"action": "override", "id": "b1", "power_w": 2, "duration_s": 99}
    )
    bench.run(35)
    assert bench.power_w[1] == pytest.approx(2)
    bench.stuck_w["b0"] = 1.9
    bench.send("beacon/b0/state", {"power_w": 1.9})
    assert bench.power_w == pytest.approx([0, PAIR_W - 1.9])
    bench.run(20)
    assert bench.power_w == pytest.approx([0, PAIR_W - 1.9])
    assert len(bench.events("beacon_overpower")) == bench.all("summary")[-1]["beacons_alarmed"] == 1
    del bench.stuck_w["b0"]
    bench.run(20)
    assert bench.events("beacon_obeys")[0]["id"] == "b0"


def test_forty_watts_during_a_stop_are_an_alarm():
    bench = running(exposure={})
    bench.stuck_w["b0"] = 40.0
    bench.send("controller/request", {"action": "stop"})
    bench.run(3)
    assert "40 W" in bench.events("beacon_overpower")[0]["reason"]
    assert bench.all("controller/reply")[-1]["unconfirmed"] == ["b0"]


def test_an_override_lasts_its_slots():
    bench = running(exposure={})
    bench.send(
        "controller/request", {"action": "override", "id": "b0", "power_w": 0.1, "duration_s": 11}
    )
    bench.run(50)
    held = [one["slot"] for one in bench.all("beacon/b0/set") if one["power_w"] == 0.1]
    assert held == [5, 6] and bench.events("override_ended")[0]["slot"] == 7


def test_power_falls_with_the_sensors_message_or_its_silence_and_is_not_blamed_on_the_beacon():
    area = {"x": [0, 1], "y": [3, 4], "limit": 0, "sensor": "room", "sensor_timeout_s": 24}
    bench = running(exposure={"areas": [area]})
    assert bench.power_w == [0, 0]
    for ending in ("message", "silence"):
        bench.send("room", {"occupancy": False})
        bench.run(23.9)
        assert sum(bench.power_w) > 1
        if ending == "message":
            bench.send("room", {"occupancy": True})
        else:
            bench.run(0.11)
        assert bench.power_w == [0, 0]
        bench.run(20)
    assert bench.events("area_vacant") and bench.events("area_occupied")
    assert not bench.events("beacon_limited")


def test_it_rises_above_a_term_that_only_the_beacons_remember():
    bench = Bench(pair(device=HUNGRY), solving=True)
    for lease in bench.leases.values():
        lease.renew(Setpoint(slot=99, power_w=0.0, valid_s=math.e, run="gone", term=7), 0.0)
    bench.run(6)
    assert bench.all("slot")[-1]["term"] == 8 and sum(bench.power_w) == pytest.approx(PAIR_W)


def test_packets_reach_the_core():
    bench = Bench(pair(device={"packet_j": 2e-3, "interval_s": 60}))
    bench.run(5)
    for payload in ({}, {"count": 2, "received_w": 1e-4}, {"count": -1}):
        bench.send("device/d0/packet", payload)
    bench.run(10)
    inputs = [action.inputs for action in bench.actions if isinstance(action, io.Solve)][1]
    assert (inputs.packets.tolist(), inputs.received_w.tolist()) == ([3], [1e-4])
    assert "count" in bench.events("report_rejected")[0]["reason"]
