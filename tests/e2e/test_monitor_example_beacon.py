"""examples/beacon.py keeps the same lease rules as the emulated beacons."""

import math
import runpy
import signal
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pb_proto.lease import Lease
from pb_proto.mqtt.messages import Setpoint
from support.rig import eventually
from support.sites import ROOT, make_site

PATH = ROOT / "examples" / "beacon.py"
EXAMPLE = runpy.run_path(str(PATH))

SETPOINTS = st.builds(
    Setpoint,
    slot=st.integers(0, 4),
    power_w=st.just(1.0),
    valid_s=st.sampled_from([0.5, 2.5]),
    run=st.sampled_from([None, "a", "b", "c"]),
    stop=st.sampled_from([None, None, True]),
    duty=st.none(),
    period_s=st.none(),
)


@settings(max_examples=200)
@given(st.lists(SETPOINTS, min_size=4, max_size=12))
def test_it_takes_the_setpoints_that_an_emulated_beacon_takes(setpoints):
    ours, emulated = EXAMPLE["Lease"](4.0, 0.0), Lease()
    for now, setpoint in enumerate(setpoints):
        if emulated.ends_at <= now:
            emulated.ends_at = math.inf
            ours.end()
        taken = ours.renew(EXAMPLE["read_setpoint"](setpoint.encode()), now)
        assert (taken, ours.ends_at) == (emulated.renew(setpoint, now), emulated.ends_at)


def test_it_switches_by_the_duty():
    lease = EXAMPLE["Lease"](4.0, 0.0)
    setpoint = Setpoint(slot=1, power_w=2.0, valid_s=25.0, duty=0.3, period_s=10.0)
    lease.renew(EXAMPLE["read_setpoint"](setpoint.encode()), 100)
    for now, expected in ((101, (2, 2)), (104, (0, 6)), (112, (2, 1)), (124, (0, 1))):
        assert lease.output(now) == pytest.approx(expected)


def test_as_a_process(rig):
    seen = rig.up(make_site([[0, 1]], [[0, 0]]))

    def answer(topic, payload):
        mark = seen.mark()
        seen.send(topic, payload)
        return seen.next("beacon/b0/state", since=mark)["power_w"]

    def lease(slot, power_w, valid_s=999):
        return answer("beacon/b0/set", {"slot": slot, "power_w": power_w, "valid_s": valid_s})

    seen.send("beacon/b0/set", {"slot": 1, "power_w": 3, "valid_s": 999}, retain=True)
    limits = ["--max-power-w", "4", "--failsafe-w", "0.5", "--port", str(rig.port)]
    rig.children.start("beacon", [sys.executable, PATH, "lab", "b0", *limits])
    seen.next("beacon/b0/status", lambda status: status["state"] == "online", since=0)
    for bad in ("", "[]", "3", '{"slot":2,"power_w":NaN,"valid_s":9}', '{"slot":2,"power_w":3}'):
        seen.send("beacon/b0/set", bad)
    assert lease(2, 9) == 4
    assert answer("controller/stop", {"stopped": True}) == 0
    assert lease(3, 2, valid_s=2) == 2
    rig.kill_broker()
    eventually(lambda: "0.5 W" in rig.log("beacon"), "the failsafe, with no broker")
    rig.kill("beacon", signal.SIGTERM)
    powers = [line for line in rig.log("beacon").splitlines() if line.endswith(" W")]
    assert powers[0] == powers[-1] == "0 W"
    assert "3 W" not in powers
