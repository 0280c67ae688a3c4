"""One table of lease cases, for the rules in pb_proto and for the stand-alone example beacon."""

import math
import runpy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pb_proto.lease import Lease
from pb_proto.mqtt.messages import Setpoint
from support.sites import ROOT

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "beacon.py"))
FAILSAFE_W = 0.5


class Ours:
    def __init__(self):
        self.lease = Lease(FAILSAFE_W)

    def renew(self, setpoint, now):
        return self.lease.renew(setpoint, now).name.lower()

    def output(self, now):
        self.lease.expire(now)
        return self.lease.output(now)


class Example:
    def __init__(self):
        self.lease = EXAMPLE["Lease"](4.0, FAILSAFE_W)

    def renew(self, setpoint, now):
        return self.lease.renew(EXAMPLE["read_setpoint"](setpoint.encode()), now)

    def output(self, now):
        if now >= self.lease.ends_at:
            self.lease.end()
        power_w, lasts_s = self.lease.output(now)
        return power_w, now + lasts_s


def offer(at, slot, answer, power_w, run="a", **more):
    """At that time, 2 W for 10 s gets that answer, and the beacon then radiates `power_w`."""
    return at, Setpoint(slot=slot, power_w=2.0, valid_s=10.0, run=run, **more), answer, power_w


def wait(at, power_w):
    return at, None, None, power_w


def flag(at):
    return at, "flag", None, 0


FIRST = offer(0, 5, "taken", 2)
CASES = {
    "it starts silent": [wait(99, 0)],
    "a lease counts from receipt": [FIRST, offer(3, 6, "taken", 2), wait(12.9, 2), wait(13, 0.5)],
    "an older setpoint prolongs nothing": [FIRST, offer(4, 4, "stale", 2), wait(10, 0.5)],
    "a slot can be amended": [FIRST, offer(9, 5, "taken", 2), wait(18, 2)],
    "but not revived": [FIRST, offer(10, 5, "stale", 0.5), offer(11, 6, "taken", 2)],
    "a stop is never too old, and outlasts its lease": [
        FIRST,
        offer(1, 1, "taken", 0, stop=True),
        offer(2, 5, "stale", 0),
        wait(50, 0),
        offer(51, 6, "taken", 2),
        wait(61, 0.5),
    ],
    "the flag stops it": [FIRST, flag(1), offer(2, 5, "stale", 0), wait(20, 0)],
    "a new run may start over, and the former does not come back late": [
        FIRST,
        offer(1, 0, "taken", 2, "b"),
        offer(2, 5, "stale", 2),
        offer(99, 5, "stale", 0.5),
        offer(99, 6, "taken", 2),
    ],
    "a former run must be ahead of the lease in force": [
        FIRST,
        offer(1, 9, "taken", 2, "b"),
        offer(2, 9, "stale", 2),
        offer(3, 10, "taken", 2),
    ],
    "or wait for its end": [FIRST, offer(1, 9, "taken", 2, "b"), offer(11, 6, "taken", 2)],
    "eight former runs are remembered": [
        FIRST,
        *(offer(1, 1, "taken", 2, f"run {n}") for n in range(8)),
        offer(2, 5, "stale", 2),
        offer(2, 1, "taken", 2, "ninth"),
        offer(2, 1, "stale", 2, "run 0"),
        offer(2, 5, "taken", 2),
    ],
    "a run that came back is remembered as a recent one": [
        FIRST,
        offer(1, 1, "taken", 2, "b"),
        offer(1, 6, "taken", 2),
        *(offer(1, 1, "taken", 2, f"run {n}") for n in range(8)),
        offer(2, 6, "stale", 2),
    ],
    "a lower rank is ignored for good": [
        offer(0, 5, "taken", 2, "m", term=7),
        offer(1, 9, "outranked", 2, "z", term=6),
        offer(99, 9, "outranked", 0.5, "a", term=7),
        offer(99, 1, "taken", 2, "z", term=7),
        offer(99, 1, "taken", 2, "a", term=8),
        offer(99, 1, "taken", 0, "b", term=1, stop=True),
    ],
    "a controller without terms is obeyed, and followed": [
        offer(0, 5, "taken", 2, term=7),
        offer(1, 1, "taken", 2, "b"),
        offer(2, 1, "taken", 2, "c", term=1),
    ],
    "a sender without a run may start over once the lease has ended": [
        FIRST,
        offer(1, 4, "stale", 2, None),
        offer(1, 5, "taken", 2, None),
        offer(11, 0, "taken", 2, None),
    ],
    "and leaves the run and its term as they were": [
        offer(0, 5, "taken", 2, term=7),
        offer(1, 6, "taken", 2, None),
        offer(2, 9, "outranked", 2, "b", term=1),
    ],
}


@pytest.mark.parametrize("kind", [Ours, Example])
@pytest.mark.parametrize("case", CASES)
def test_lease_case(kind, case):
    beacon = kind()
    for at, setpoint, answer, power_w in CASES[case]:
        beacon.output(at)
        if setpoint == "flag":
            beacon.lease.stop()
        elif setpoint is not None:
            assert beacon.renew(setpoint, at) == answer, (at, setpoint)
        assert beacon.output(at)[0] == power_w, (at, setpoint)


@pytest.mark.parametrize("kind", [Ours, Example])
def test_it_switches_by_the_duty_until_the_lease_ends(kind):
    beacon = kind()
    beacon.renew(Setpoint(slot=1, power_w=2.0, valid_s=22.0, duty=0.25, period_s=10.0), 101)
    assert [beacon.output(now) for now in (102, 103.5, 112, 122, 123, 127)] == [
        (2, 103.5),
        (0, 111),
        (2, 113.5),
        (2, 123),
        (0.5, math.inf),
        (0.5, math.inf),
    ]
    beacon.renew(Setpoint(slot=2, power_w=2.0, valid_s=5.0, duty=0.25, period_s=10.0), 200)
    assert beacon.output(204) == (0, 205)


def test_the_state_says_what_was_applied_and_why():
    lease = Lease()
    assert not lease.stopped and not lease.state(0.0).failsafe and lease.state(0.0).slot is None
    lease.renew(Setpoint(slot=1, power_w=2.0, valid_s=5.0, duty=0.5, run="a", term=3), 0)
    told = {"v": 1, "slot": 1, "run": "a", "term": 3}
    assert lease.output(4) == (2, 5) and not lease.expire(4)
    assert lease.state(1.5).model_dump(exclude_none=True) == told | {"power_w": 1.5, "duty": 0.5}
    assert lease.expire(5) and not lease.expire(6) and lease.power_w == 0
    assert lease.state(0.0).model_dump(exclude_none=True) == told | {"power_w": 0, "failsafe": True}
    lease.renew(Setpoint(slot=2, power_w=2.0, valid_s=5.0, run="a"), 9)
    assert not lease.state(2.0).failsafe


def test_a_lease_that_is_due_has_ended_even_if_nobody_has_noticed():
    lease = Lease()
    setpoint = FIRST[1]
    lease.renew(setpoint, 0)
    assert lease.renew(setpoint, 10).name == "STALE"


SETPOINTS = st.builds(
    Setpoint,
    slot=st.integers(0, 4),
    power_w=st.just(1.0),
    valid_s=st.sampled_from([0.5, 2.5]),
    run=st.sampled_from([None, "a", "b", "c"]),
    term=st.sampled_from([None, 1, 2]),
    stop=st.sampled_from([None, None, True]),
    duty=st.none(),
    period_s=st.none(),
)


@settings(max_examples=100)
@given(st.lists(SETPOINTS, min_size=4, max_size=12))
def test_the_two_agree_on_any_sequence(setpoints):
    ours, example = Ours(), Example()
    for now, setpoint in enumerate(setpoints):
        assert ours.output(now) == example.output(now)
        assert ours.renew(setpoint, now) == example.renew(setpoint, now)
