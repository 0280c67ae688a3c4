"""The guard through time: what it assumes, when it lets go, and what it sends."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from pb_controller.safety.guard import Guard, unattended_stop
from pb_controller.safety.holds import Holds, Override
from pb_controller.safety.presence import MAX_SENSOR_BYTES, Presence, says_empty
from pb_controller.safety.timing import Timing
from pb_controller.safety.travel import Travel
from pb_proto.mqtt.messages import BeaconState
from support.pair import FOREIGN_LEASE_S, OWN_LEASE_S, PAIR_W, PERSON, pair, wave
from support.sites import make_site

EMPTY, OCCUPIED = b'{"occupancy":false}', b'{"occupancy":true}'


class Driven:
    """A guard that has just taken over, at time 0 and after slot 10."""

    def __init__(self, site, known=True, last_slot=10):
        self.holds, self.slot, self.now = Holds(), last_slot, 0.0
        self.guard = Guard(site, self.holds, "us", 3, last_slot)
        self.guard.assume_worst(0.0, 10)
        if known:
            self.command(*[0] * len(site.beacons))
            self.obey()

    def command(self, *level_w, duty=1.0, target_m=None, site=None):
        self.slot += 1
        site = site or self.guard.site
        target_m = site.beacons.position_m if target_m is None else np.array(target_m, dtype=float)
        wanted = wave(*level_w, duty=duty)
        self.sent = self.guard.command(self.now, self.slot, site, wanted, target_m).setpoints
        return powers(self.sent)

    def say(self, name, power_w, **more):
        state = BeaconState(**{"slot": self.slot, "power_w": float(power_w)} | more)
        return self.guard.hear(self.now, name, state)

    def obey(self, *names):
        for name in names or self.sent:
            assert not self.say(name, self.sent[name].power_w)

    def standing_w(self, now=None):
        return self.guard.on_air(self.now if now is None else now).standing.level_w.tolist()

    def barred(self):
        return self.guard.on_air(self.now).barred.tolist()


def powers(setpoints):
    return [setpoint.power_w for setpoint in setpoints.values()]


def test_the_assumptions_about_time():
    assert Timing.of(pair()) == Timing(slot_s=10, lease_s=25, transit_s=2, freeze_s=5)
    assert Timing.of(pair(speed=100)) == Timing(0.1, 0.25, 0.1, 0.5)
    assert Timing.of(pair()).foreign_lease_s(60) == 614
    assert Timing.of(pair()).foreign_lease_s(1) == 114
    assert Timing.of(pair(mqtt={"keepalive_s": 4})).transit_s == 8
    assert Timing.of(pair(np.ones((4000, 2)), speed=100)).freeze_s == 2


def test_a_setpoint_has_all_that_a_beacon_needs_and_a_time_to_be_sent_by():
    site = Driven(pair(exposure={}))
    orders = site.guard.command(3.0, 20, site.guard.site, wave(2, 1, duty=np.array([0.5, 1])), None)
    common = {"v": 1, "slot": 20, "valid_s": 25, "run": "us", "term": 3}
    assert {name: one.model_dump(exclude_none=True) for name, one in orders.setpoints.items()} == {
        "b0": common | {"power_w": 2, "duty": 0.5, "period_s": 10},
        "b1": common | {"power_w": 1},
    }
    assert orders.send_by == 8


def test_a_duty_rule_sets_the_period():
    site = Driven(pair(exposure={}, radio={"rules": {"max_duty": 0.5, "period_s": 0.2}}))
    site.command(1, 1)
    assert (site.sent["b0"].duty, site.sent["b0"].period_s) == (0.5, 0.2)


def test_after_a_takeover_a_silent_beacon_counts_until_the_longest_lease_has_ended():
    site = Driven(pair(), known=False)
    assert site.command(0, 4) == [0, 0]
    site.obey("b1")
    site.now = FOREIGN_LEASE_S - 0.01
    assert site.command(0, 4) == [0, 0]
    site.now = FOREIGN_LEASE_S
    assert site.command(0, 4) == approx([0, PAIR_W])


@pytest.mark.parametrize(
    "other", [{"run": "them"}, {"failsafe": True}, {"slot": None}, {"slot": 10}, {"slot": 12}]
)
def test_only_an_answer_to_our_own_setpoint_ends_the_doubt(other):
    site = Driven(pair(), known=False)
    site.command(0, 0)
    site.say("b0", 0, **other)
    site.say("b1", 0, run="us")
    assert site.standing_w() == [4, 0]


def test_an_answer_from_before_the_doubt_does_not_end_it():
    site = Driven(pair())
    site.guard.assume_worst(0.0, 10)
    site.obey()
    assert site.command(1, 1) == [0, 0]


def test_a_probe_gets_answers_before_the_first_slot_where_limits_could_bind():
    site = Driven(pair(beacon={"failsafe_w": 0.1}), known=False)
    assert site.guard.next_slot == 12 and not site.guard.probe(0.0, 11).setpoints
    site.sent, site.slot = site.guard.probe(0.0, 12).setpoints, 11
    assert [(one.slot, one.power_w) for one in site.sent.values()] == [(11, 0.1)] * 2
    assert site.guard.next_slot == 12 and not site.guard.probe(0.0, 13).setpoints
    site.obey()
    assert site.command(4, 0) == approx([PAIR_W - 0.1, 0])

    site.guard.assume_worst(0.0, 10)
    assert [one.slot for one in site.guard.probe(0.0, 20).setpoints.values()] == [19, 19]
    free = Driven(pair(exposure={}, control={"budget_w": 8}), known=False)
    assert free.guard.next_slot == 11 and not free.guard.probe(0.0, 12).setpoints
    assert not Guard(pair(), Holds(), "us", 1, 0).wants_probe
    assert not Driven(pair()).guard.wants_probe


def test_a_lease_counts_by_time_until_a_later_setpoint_is_answered():
    site = Driven(pair())
    site.command(2, 0)
    site.obey()
    site.now = 10.0
    for _ in range(9):  # however many slots pass
        assert site.command(0, 2) == approx([0, PAIR_W - 2])
        site.obey("b1")
    assert site.standing_w(OWN_LEASE_S - 0.01)[0] == 2
    site.obey("b0")
    assert site.command(0, 2) == [0, 2]
    assert site.standing_w(10 + OWN_LEASE_S) == [0, 0]


def test_a_beacon_is_stuck_from_a_setpoint_until_its_answer():
    site = Driven(pair(exposure={}))
    site.command(2, 1, duty=0.5)
    site.say("b0", 0, slot=site.slot - 1)
    site.obey("b1")
    on_air = site.guard.on_air(0.0)
    assert (on_air.stuck.level_w.tolist(), on_air.stuck.mean_w.tolist()) == ([2, 0], [1, 0])
    assert on_air.standing.mean_w.tolist() == [1, 0.5]
    site.command(0, 1, duty=0.25)
    site.obey()
    assert site.guard.on_air(0.0).standing.mean_w.tolist() == [0, 0.25]


def test_an_answer_frees_the_budget_of_that_beacon_alone():
    site = Driven(pair(exposure={}, beacon={"max_power_w": 0.5}))
    site.command(0.5, 0.5)
    site.command(0, 0)
    site.obey("b0")
    assert site.guard.on_air(0.0).standing.mean_w.tolist() == [0, 0.5]
    site.obey("b1")
    site.guard.assume_worst(0.0, 10)
    assert site.guard.on_air(0.0).stuck.level_w.tolist() == [0.5, 0.5]


def test_a_beacon_that_reports_too_much_is_counted_at_that_until_it_obeys():
    site = Driven(pair())
    site.command(0.5, 1.5)
    site.obey("b1")
    assert site.say("b0", 1.9) and site.guard.alarmed.tolist() == [True, False]
    assert powers(site.guard.review(1.0).setpoints) == approx([0, PAIR_W - 1.9])
    site.now = 1e6
    assert site.command(1, 2) == approx([0, PAIR_W - 1.9])
    assert site.guard.on_air(site.now).stuck.mean_w[0] == 1.9
    site.obey()
    assert not site.guard.alarmed.any() and site.command(1, 0) == [1, 0]


def test_rounding_is_no_excess_but_a_longer_duty_is():
    site = Driven(pair(exposure={}, beacon={"failsafe_w": 0.1}))
    site.command(2, 0, duty=0.5)
    assert not site.say("b0", 2 * 1.001 + 0.001) and site.say("b0", 2.0031)
    assert not site.say("b0", 2, duty=0.5) and site.say("b0", 2, duty=0.75)
    assert site.guard.on_air(0.0).standing.mean_w[0] == 1.5
    assert not site.say("b1", 0.1, failsafe=True, duty=1.0) and site.say("b1", 0.11)


def test_a_report_above_full_power_silences_a_site_with_people_however_far_they_are():
    site = Driven(pair(exposure={"limit": 1, "points": [[0, 3, 0]]}))
    assert site.command(4, 4) == [4, 4] and site.barred() == [False, False]
    assert site.say("b0", 40) and site.command(4, 4) == [0, 0]
    site = Driven(pair(exposure={}))
    assert site.say("b0", 40) and site.command(4, 4) == [0, 4]


def test_another_controllers_lease_is_no_alarm_but_counts_while_it_is_reported():
    site = Driven(pair(), known=False)
    site.now = FOREIGN_LEASE_S - 1
    assert not site.say("b0", 1.9, slot=None) and not site.guard.alarmed.any()
    assert site.standing_w(site.now + 24.9) == [1.9, 0]
    assert site.standing_w(site.now + 25) == [0, 0]


def test_a_stop_is_zero_whatever_is_asked_and_is_never_too_late_to_send():
    site = Driven(pair(beacon={"failsafe_w": 0.5}))
    site.command(1, 1)
    site.holds.stopped = True
    orders = site.guard.stop(1.0)
    assert orders.send_by == math.inf and site.barred() == [True, True]
    for setpoints in (orders.setpoints, site.guard.release(1.0).setpoints):
        assert [(one.power_w, one.stop, one.slot) for one in setpoints.values()] == [
            (0, True, 12)
        ] * 2
    assert site.command(1, 1) == [0, 0] and site.sent["b0"].stop
    site.holds.stopped = False
    assert site.command(1, 1) == [1, 1] and site.sent["b0"].stop is None
    assert powers(site.guard.release(1.0).setpoints) == [0.5, 0.5]
    assert Guard(pair(), Holds(True), "us", 1, -1).stop(0.0).setpoints["b0"].slot == 0


def test_a_stop_without_a_controller_lasts_a_week():
    stop = unattended_stop(7)
    assert (stop.slot, stop.power_w, stop.stop, stop.valid_s) == (7, 0, True, 604_800)


def without_b0(site):
    return replace(site, beacons=site.beacons.take(np.array([1])))


def test_a_reload_keeps_what_is_on_air_and_takes_the_new_timing():
    site = Driven(pair())
    site.command(2, 0, duty=0.5)
    site.say("b1", 0.05, duty=0.5)
    changed = pair(control={"lease_slots": 1.5})
    changed = replace(changed, beacons=changed.beacons.take(np.array([1, 0])))
    assert not site.guard.adopt(1.0, changed, 10).setpoints
    on_air = site.guard.on_air(OWN_LEASE_S - 0.01)
    assert on_air.stuck.level_w.tolist() == [0.05, 2] and on_air.stuck.mean_w.tolist() == [0.025, 1]
    assert site.guard.alarmed.tolist() == [True, False]
    assert site.guard.newest.mean_w.tolist() == [0, 1]
    site.command(0, 0)
    assert site.sent["b0"].valid_s == 15


def test_a_new_beacon_is_unknown_and_the_only_one_probed():
    site = Driven(without_b0(pair(exposure={})), known=False)
    assert not site.guard.wants_probe
    site.guard.adopt(0.0, without_b0(pair()), 10)
    site.sent, site.slot = site.guard.probe(0.0, 12).setpoints, 11
    site.obey()
    site.command(1)
    site.obey()
    site.guard.adopt(0.0, pair(beacon={"failsafe_w": 0.1}), 10)
    assert site.guard.on_air(0.0).stuck.level_w.tolist() == [4, 0]
    assert list(site.guard.probe(0.0, 20).setpoints) == ["b0"]
    assert site.guard.on_air(0.0).stuck.level_w.tolist() == [4, 0]
    assert site.guard.newest.level_w.tolist() == [0.1, 1] and not site.guard.alarmed.any()


def test_a_new_beacon_inherits_nothing_and_a_probe_counts_for_nobody_else():
    failsafe = {"failsafe_w": 0.1}
    site = Driven(without_b0(pair()))
    site.command(0.02)
    site.obey()
    assert site.say("b1", 0.5, duty=0.1)
    site.guard.adopt(
        0.0, pair(beacon=failsafe | {"max_power_w": 0.5}, control={"budget_w": 0.6}), 10
    )
    site.guard.probe(0.0, 20)
    assert site.guard.alarmed.tolist() == [False, True]
    assert site.guard.on_air(0.0).standing.mean_w.tolist() == [0.5, 0.05]


@pytest.mark.parametrize("limit", [{}, {"exposure": {}, "control": {"budget_w": 3}}])
def test_a_removed_beacon_holds_the_others_back_until_it_has_stopped(limit):
    site = Driven(pair(**limit))
    site.command(0.5, 0)
    farewell = site.guard.adopt(0.0, without_b0(pair(**limit)), 10).setpoints
    assert [(name, one.slot, one.power_w, one.stop) for name, one in farewell.items()] == [
        ("b0", 13, 0, True)
    ]
    for slot, power_w in ((12, 0), (13, 2), (None, 0)):
        assert not site.say("b0", power_w, slot=slot)
        assert site.barred() == [True]
    assert site.guard.on_air(FOREIGN_LEASE_S - 0.01).barred.all()
    assert not site.guard.on_air(FOREIGN_LEASE_S).barred.any()
    assert site.command(1) == [0, 0]
    assert (site.sent["b0"].stop, site.sent["b0"].slot, site.sent["b1"].stop) == (True, 13, None)
    site.say("b0", 0, slot=13)
    assert site.command(1) == [1]


def test_a_removed_beacon_that_is_put_back_is_an_unknown_one():
    site = Driven(pair())
    site.command(0.5, 0)
    site.guard.adopt(0.0, without_b0(pair()), 10)
    site.guard.adopt(0.0, pair(), 10)
    assert site.barred() == [False, False] and site.standing_w() == [4, 0]


def test_a_removed_beacon_that_was_off_or_meets_no_limit_holds_nobody_back():
    site = Driven(pair())
    site.command(0, 0.5)
    site.guard.adopt(0.0, without_b0(pair()), 10)
    assert site.barred() == [False]
    free = pair(exposure={}, beacon={"failsafe_w": 1})
    for stopped, expected in ((False, (1, None)), (True, (0, True))):
        site = Driven(free)
        site.command(2, 2)
        site.holds.stopped = stopped
        farewell = site.guard.adopt(0.0, without_b0(free), 10).setpoints["b0"]
        assert (farewell.power_w, farewell.stop) == expected and site.barred() == [stopped]


def test_a_beacon_with_a_failsafe_power_cannot_be_removed_where_limits_apply():
    site = pair(beacon={"failsafe_w": 1})
    assert "b0 was removed" in Driven(site).guard.refusal(without_b0(site))
    assert Driven(site).guard.refusal(site) is None
    assert Driven(site).guard.refusal(without_b0(pair(exposure={}))) is None
    assert Driven(pair()).guard.refusal(without_b0(pair())) is None


def room(limit, vacancy_lease_s=6, **more):
    area = {"x": [0, 0], "y": [0, 0], "z": [0, 0], "limit": limit, "sensor": "room"} | more
    return pair(exposure={"areas": [area], "vacancy_lease_s": vacancy_lease_s})


def empty_room(limit=1, **more):
    site = Driven(room(limit, **more))
    site.guard.presence.hear("room", EMPTY, False, 0.0)
    assert site.command(4, 0.01, duty=0.5) == [4, 0.01]
    site.obey()
    return site


def test_power_falls_mid_slot_when_somebody_enters():
    site = empty_room(0)
    assert site.guard.limited and not site.guard.review(1.0).setpoints
    site.guard.presence.hear("room", OCCUPIED, False, 1.0)
    cut = site.guard.review(1.0).setpoints
    assert [(one.power_w, one.slot) for one in cut.values()] == [(0, 12)] * 2
    assert site.barred() == [True, True]

    site = empty_room(1)
    site.guard.presence.hear("room", OCCUPIED, False, 1.0)
    cut = site.guard.review(1.0).setpoints
    assert sum(powers(cut)) == approx(PAIR_W) and cut["b0"].valid_s == 25
    site.sent = cut
    site.obey()
    assert not site.guard.review(1.5).setpoints


def test_power_that_needs_an_empty_room_has_a_short_lease_which_is_renewed():
    site = empty_room()
    assert (site.sent["b0"].valid_s, site.sent["b0"].period_s, site.guard.renew_at) == (6, 2, 2)
    assert site.standing_w(12.9) == [4, 0.01]
    for now in (2.0, 4.5):
        assert site.guard.review(now).setpoints == site.sent
        assert site.guard.renew_at == now + 2
    site.now = 5.0
    site.command(4, 4)
    assert site.guard.renew_at == 7
    assert site.guard.review(29.9).setpoints
    assert not site.guard.review(30.0).setpoints and site.guard.renew_at == math.inf
    assert site.standing_w(29.9 + 13) == [0, 0]

    site.command(0, 0)
    assert site.sent["b0"].valid_s == 25 and site.guard.renew_at == math.inf
    site = empty_room(vacancy_lease_s=25)
    assert site.sent["b0"].valid_s == 25 and site.guard.renew_at == math.inf


@pytest.mark.parametrize("what", ["suspend", "stop", "probe", "adopt"])
def test_nothing_is_renewed_after_a_break_in_control(what):
    site = empty_room()
    guard = site.guard
    {
        "suspend": guard.suspend,
        "stop": lambda: guard.stop(1.0),
        "probe": lambda: (guard.assume_worst(1.0, 10), guard.probe(1.0, 20)),
        "adopt": lambda: guard.adopt(1.0, guard.site, 10),
    }[what]()
    assert not guard.review(2.0).setpoints
    assert guard.presence.vacant(2.0).tolist() == [what != "adopt"]


def test_one_empty_area_and_one_beacon_are_enough_for_a_short_lease():
    areas = [{"x": [x, x], "y": [9, 9], "sensor": name} for x, name in enumerate(("room", "hall"))]
    site = Driven(pair(exposure={"areas": areas, "vacancy_lease_s": 6}))
    site.guard.presence.hear("room", EMPTY, False, 0.0)
    site.command(1, 0)
    assert site.sent["b0"].valid_s == 6 and not site.guard.review(1.0).setpoints
    site.guard.presence.hear("hall", EMPTY, False, 1.0)
    assert site.guard.presence.next_timeout_at(1.0) == 300


def test_a_new_guard_has_nothing_to_renew_and_passes_over_strangers():
    guard = Guard(pair(), Holds(), "us", 1, 0)
    assert guard.renew_at == math.inf
    guard.renew_at = 0.0
    assert not guard.review(1.0).setpoints
    assert not guard.hear(0.0, "b9", BeaconState(slot=1, power_w=0.0))


def test_a_reload_that_adds_and_reorders_beacons_probes_only_the_new_one():
    three = pair([(-1, 0), (1, 0), (0, 1)])
    site = Driven(pair())
    site.guard.adopt(0.0, replace(three, beacons=three.beacons.take(np.array([2, 1, 0]))), 10)
    assert list(site.guard.probe(0.0, 20).setpoints) == ["b2"]


def test_an_area_is_vacant_only_on_a_recent_live_and_clear_word():
    settings = room(0, sensor_timeout_s=60).settings.model_copy(update={"speed": 2})
    presence = Presence(settings)
    assert presence.topics == {"room"} and presence.next_timeout_at(0.0) == math.inf
    assert not Presence(pair(exposure={"areas": [{"x": [0, 1], "y": [0, 1]}]}).settings).topics
    for topic, payload, retained, readable, vacant in (
        ("hall", EMPTY, False, True, False),
        ("zoo", EMPTY, False, True, False),
        ("room", EMPTY, True, True, False),
        ("room", EMPTY, False, True, True),
        ("room", b"{", False, False, False),
        ("room", EMPTY, False, True, True),
    ):
        assert presence.hear(topic, payload, retained, 5.0) == readable
        assert presence.vacant(34.9).tolist() == [vacant]
    assert presence.next_timeout_at(6.0) == 35 and presence.next_timeout_at(35.0) == math.inf
    assert not presence.vacant(35.0).any()
    presence.forget()
    assert not presence.vacant(6.0).any()


@pytest.mark.parametrize(
    ("empty", "payloads"),
    [
        (True, [EMPTY, b"OFF", b" clear\n", b"0", b'"off"', b'{"presence":false,"motion":0}']),
        (True, [EMPTY.ljust(MAX_SENSOR_BYTES), EMPTY.ljust(32768)]),
        (False, [OCCUPIED, b"ON", b"1", b"0.5", b'{"occupancy":false,"presence":true}']),
        (
            None,
            [b"", b"\xff", b"-0.5", b"-0.0", b"unavailable", b"null", b"[false]", b'{"battery":0}'],
        ),
        (None, [b'{"occupancy":null,"motion":false}', EMPTY.ljust(32769), b"[" * 9999]),
    ],
)
def test_what_sensors_say(empty, payloads):
    assert [says_empty(payload, None) for payload in payloads] == [empty] * len(payloads)


def test_a_sensors_own_key():
    assert says_empty(b'{"count":0,"occupancy":true}', "count") is True
    assert says_empty(EMPTY, "count") is None


def test_an_override_holds_in_the_slots_that_begin_within_its_time():
    holds = Holds(overrides={"b1": Override(1.5, 10, 30), "gone": Override(1, 0, 99)})
    beacons = pair().beacons
    held = [np.nan_to_num(holds.fixed_w(beacons, at), nan=-1).tolist() for at in (10, 11, 30, 31)]
    assert held == [[-1, -1], [-1, 1.5], [-1, 1.5], [-1, -1]]
    assert holds.expire(beacons, 30) == ["gone"] and holds.expire(beacons, 31) == ["b1"]
    assert not holds.overrides and not holds.stopped


def at(site, x_m):
    position_m = site.beacons.position_m.copy()
    position_m[0, 0] = x_m
    return replace(site, beacons=replace(site.beacons, position_m=position_m))


def mobile(**settings):
    """b0 is at x = -3, and has answered a setpoint there."""
    site = Driven(pair([(-3, 0)], beacon={"mobile": True}, **settings))
    site.say("b0", 0, x=-3.0, y=0.0)
    return site


def test_a_mobile_beacon_gets_no_power_near_people_until_it_has_said_where_it_is():
    site = Driven(pair([(-3, 0, 1)], beacon={"mobile": True}))
    for unsure in ({}, {"x": -3.0}, {"y": 0.0}, {"x": -3.0, "y": 0.0, "z": 2.0}):
        assert site.command(4, target_m=[[0, 0, 0]]) == [0]
        assert (site.sent["b0"].x, site.sent["b0"].y, site.sent["b0"].z) == (-3, 0, 1)
        site.say("b0", 0, **unsure)
        site.say("b0", 0, x=-3.0, y=0.0, slot=site.slot - 1)
    assert site.command(4) == [0]
    site.say("b0", 0, x=-3.0, y=0.0)
    assert site.command(4) == [4]
    site.guard.assume_worst(0.0, 10)
    assert site.barred() == [True]


def test_a_mobile_beacon_is_never_sent_beyond_where_its_exposure_is_judged():
    site = mobile()
    site.command(4, target_m=[[0, math.nan, -9]])
    assert (site.sent["b0"].x, site.sent["b0"].y, site.sent["b0"].z) == (-2.5, 0, -0.5)
    site.command(4, target_m=[[-9, 0, 9]])  # it may be on its way to the first target
    assert (site.sent["b0"].x, site.sent["b0"].z, site.sent["b0"].power_w) == (-3, 0, 4)
    assert site.guard.release(0.0).setpoints["b0"].x == -3
    site.say("b0", 0, x=-2.75, y=0.0)
    site.command(4, target_m=[[-9, 0, 0]], site=at(site.guard.site, -2.75))
    assert site.sent["b0"].x == -3.25 and site.barred() == [False]
    for x_m in (-2.74, -3.26):
        assert site.command(4, site=at(site.guard.site, x_m)) == [0]


def test_a_beacon_may_be_anywhere_between_its_answer_and_its_target():
    site = mobile()
    site.command(4, target_m=[[0, 0, 0]])
    site.say("b0", 0, x=-3.0, y=0.0)
    assert site.command(4, site=at(site.guard.site, -2.49)) == [0]


def test_the_first_target_after_a_takeover_is_where_the_beacon_is():
    site = Driven(pair([(-1, 0)], beacon={"mobile": True}), known=False)
    assert site.command(4, target_m=[[0, 0, 0]]) == [0] and site.sent["b0"].x == -1


def test_a_lost_beacon_that_may_radiate_silences_all():
    site = pair([(-3, 0), (3, 0)])
    site = Driven(replace(site, beacons=replace(site.beacons, mobile=np.array([True, False]))))
    assert site.command(4, 4) == [0, 4] and site.sent["b1"].x is None
    site.say("b0", 0, x=-3.0, y=0.0)
    assert site.command(0.5, 4) == [0.5, 4]
    assert site.command(4, 4, site=at(site.guard.site, -4)) == [0, 0]


def test_a_mobile_beacon_waits_while_old_leases_would_be_too_much_further_on():
    site = mobile(exposure=PERSON | {"limit": 0.31})
    assert site.command(4, target_m=[[-2.75, 0, 0]]) == [4]
    site.say("b0", 4, x=-2.75, y=0.0)
    assert site.command(4, target_m=[[0, 0, 0]], site=at(site.guard.site, -2.75)) < [4]
    assert site.sent["b0"].x == -2.75


def test_travel_is_free_without_people_and_barred_with_a_failsafe_power():
    site = Driven(pair([(-3, 0)], exposure={}, beacon={"mobile": True}))
    assert site.command(4, target_m=[[9, 0, 0]]) == [4] and site.sent["b0"].x == 9
    site = Driven(pair([(-3, 0)], beacon={"mobile": True, "failsafe_w": 0.1}))
    assert site.command(4, target_m=[[9, 0, 0]]) == [4] and site.sent["b0"].x == -3


@pytest.mark.parametrize("way", [-1, 1])
def test_a_target_stays_where_exposure_is_judged_although_the_sites_position_is_old(way):
    site = make_site([(0, 2)], [(0, 0)], beacon={"mobile": True}, exposure={"points": [[5, 0, 0]]})
    far_m = np.array([[9.0 * way, 0, 0]])
    travel = Travel(site)
    at_m = np.zeros(3)
    for slot in range(1, 6):
        travel.steer(site, slot, far_m, may_move=True)
        travel.heard(0, slot, at_m)
        at_m = travel.targets_m(slot)[0]
        travel.heard(0, slot, at_m)
        assert abs(at_m[0]) <= 0.5
    assert at_m[0] == 0.5 * way
