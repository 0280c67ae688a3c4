"""From leases to what is on air, on a made-up clock."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.agent.schedule import Port, Schedule
from pb_proto.lease import Lease
from pb_proto.mqtt.messages import Setpoint


def port(name="b", **more):
    return Port(name, 1, Lease(), gain=more.pop("gain", 1.0), site_level_w=float, **more)


def pulses(schedule, setpoints, end_s):
    """(port, watts, from, to) of all that is radiated. `setpoints` are (time, port, fields)."""
    waiting = sorted(setpoints, key=lambda item: item[0])
    found = []
    now = 0.0
    slot = 0
    while now < end_s:
        while waiting and waiting[0][0] <= now:
            _, to, fields = waiting.pop(0)
            slot += 1
            schedule.renew(to, Setpoint(**{"slot": slot, **fields}), now)
        for each in schedule.ports:
            each.lease.expire(now)
        order = schedule.order(now)
        schedule.switched(order.port, now)
        until = max(min(order.until, waiting[0][0] if waiting else end_s), now) + 1e-9
        if (
            order.port
            and found
            and found[-1][:2] + found[-1][3:] == (order.port, order.output_w, now)
        ):
            found[-1] = (*found[-1][:3], until)
        elif order.port:
            found.append((order.port, order.output_w, now, until))
        now = until
    return found


def spans(found):
    return [(round(since, 3), round(until, 3)) for *_, since, until in found]


@given(
    st.lists(
        st.tuples(st.floats(0, 1.5), st.none() | st.floats(0, 1), st.floats(0.1, 9)),
        min_size=1,
        max_size=4,
    )
)
def test_no_port_gets_more_than_its_lease_and_the_state_says_what_it_gets(leases):
    ports = [port(str(n), gain=0.5) for n in range(len(leases))]
    schedule = Schedule(ports, levels_w=[0.1, 0.5, 2.0])
    for each, (power_w, duty, valid_s) in zip(ports, leases, strict=True):
        setpoint = Setpoint(slot=0, power_w=power_w, valid_s=valid_s, duty=duty, period_s=2.0)
        schedule.renew(each, setpoint, 0.0)
    states = [schedule.state(each) for each in ports]
    found = pulses(schedule, [], 10)
    for each, state, (power_w, duty, valid_s) in zip(ports, states, leases, strict=True):
        its = [pulse for pulse in found if pulse[0] is each]
        assert all(w * 0.5 <= power_w and until <= valid_s + 1e-6 for _, w, _, until in its)
        assert state.power_w in (0, 0.05, 0.25, 1.0) and state.power_w <= power_w
        if min(valid_s for *_, valid_s in leases) >= 2:
            on_s = sum(min(until, 2) - min(since, 2) for *_, since, until in its)
            share = (1 if state.duty is None else state.duty) * (state.power_w > 0)
            assert on_s == pytest.approx(2 * share, abs=1e-6)
            assert share <= (1 if duty is None else duty)


def test_a_relay_keeps_its_least_times_when_setpoints_come_early_or_late():
    relay = port(min_on_s=30, min_off_s=60)
    half = {"power_w": 1, "valid_s": 300, "duty": 0.5, "period_s": 120}
    off = {"power_w": 0, "valid_s": 300}
    setpoints = [(30, relay, half), (120, relay, half), (270, relay, off), (360, relay, half)]
    found = pulses(Schedule([relay]), setpoints, 480)
    assert spans(found) == [(30, 90), (150, 210), (360, 420)]
    assert all(after[2] - before[3] >= 60 - 1e-6 for before, after in pairwise(found))


def test_a_pulse_that_is_too_short_for_the_relay_is_dropped_not_lengthened():
    schedule = Schedule([relay := port(min_on_s=30)])
    brief = {"power_w": 1, "valid_s": 300, "duty": 0.2, "period_s": 120}
    assert pulses(schedule, [(0, relay, brief)], 100) == []
    assert schedule.state(relay).power_w == 0


@pytest.mark.parametrize(
    "ending", [{"valid_s": 5}, {"power_w": 0, "valid_s": 9}, {"stop": True, "valid_s": 9}]
)
def test_switching_off_never_waits_for_the_least_on_time(ending):
    relay = port(min_on_s=100)
    end_s = 6 if len(ending) == 1 else 1
    setpoints = [(0, relay, {"power_w": 1, "valid_s": 99}), (1, relay, {"power_w": 1, **ending})]
    assert spans(pulses(Schedule([relay]), setpoints, 200)) == [(0, end_s)]


def test_short_leases_in_an_empty_room_give_a_relay_one_pulse_a_slot():
    relay = port(min_on_s=30, least_period_s=120)
    brief = {"power_w": 1, "valid_s": 30, "duty": 0.5, "period_s": 10}
    setpoints = [(at, relay, {**brief, "slot": at // 120}) for at in range(0, 250, 10)]
    assert spans(pulses(Schedule([relay]), setpoints, 400)) == [(0, 60), (120, 180), (240, 270)]
