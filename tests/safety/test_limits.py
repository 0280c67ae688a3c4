"""The cut that `Limits` makes, against values worked out by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from pb_controller.model.field import Field
from pb_controller.safety.limits import Limits, Load, OnAir
from support.pair import PAIR_W, PERSON, pair, wave


def load(*level_w, duty=1.0):
    return Load(np.array(level_w, dtype=float), np.array(level_w, dtype=float) * duty)


def permit(site, wanted, standing=None, stuck=None, barred=None):
    nothing = load(*[0] * len(site.beacons))
    barred = np.array(barred or [False] * len(site.beacons))
    allowed = Limits.of(site).permit(wanted, OnAir(standing or nothing, stuck or nothing, barred))
    return allowed.level_w.tolist(), allowed.duty.tolist()


def budget(budget_w, **settings):
    return pair(exposure={}, control={"budget_w": budget_w}, **settings)


@pytest.mark.parametrize(
    ("level_w", "duty", "expected"),
    [
        (math.nan, 1, (0, 1)),
        (math.inf, 1, (0, 1)),
        (-0.5, 1, (0, 1)),
        (2, math.nan, (0, 1)),
        (2, 0, (0, 1)),
        (2, -0.5, (0, 1)),
        (0, 0.5, (0, 1)),
        (9, 7, (4, 1)),
        (0.5, 0.5, (0.5, 0.5)),
    ],
)
def test_nonsense_becomes_off_and_the_rest_a_power_that_the_beacon_has(level_w, duty, expected):
    levels_w, duties = permit(pair(exposure={}), wave(level_w, 1, duty=np.array([duty, 1])))
    assert (levels_w[0], duties[0]) == expected


def test_levels_are_rounded_down_and_a_barred_beacon_is_off():
    site = pair(exposure={}, beacon={"min_power_w": 1, "step_w": 1})
    assert permit(site, wave(2.9, 0.9, duty=0.5)) == ([2, 0], [0.5, 1])
    assert permit(site, wave(2, 2), barred=[True, False])[0] == [0, 2]


def test_exposure_is_judged_at_the_level_and_met_from_just_below():
    level_w, duty = permit(pair(), wave(4, 0, duty=0.1))
    assert PAIR_W * (1 - 2e-9) < level_w[0] < PAIR_W * (1 - 1e-10) and duty[0] == 0.1
    assert permit(pair(), wave(1, 1))[0] == [1, 1]
    assert sum(permit(pair(), wave(9, 4))[0]) == approx(PAIR_W)


def test_power_moves_to_another_beacon_only_when_the_first_has_let_go():
    assert permit(pair(), wave(0, 2), standing=load(1.5, 0))[0] == approx([0, PAIR_W - 1.5])
    assert permit(pair(), wave(0, 2), standing=load(1.5, 0.25))[0] == approx([0, PAIR_W - 1.5])
    assert permit(budget(2), wave(0, 2), standing=load(3, 0, duty=0.5))[0] == approx([0, 0.5])


def test_setpoints_obey_a_tightened_limit_while_the_old_ones_are_still_over_it():
    assert permit(pair(), wave(4, 0), standing=load(4, 0))[0] == approx([PAIR_W, 0])
    assert permit(budget(2), wave(4, 0), standing=load(4, 0))[0] == approx([2, 0])
    assert permit(pair(), wave(0.5, 1), standing=load(4, 0.25))[0] == [0.5, 0.25]
    assert permit(budget(2), wave(0.5, 1), standing=load(4, 0.25))[0] == [0.5, 0.25]


def test_the_others_yield_to_a_beacon_that_is_stuck():
    both = load(1.9, 2)
    assert permit(pair(), wave(0, 2), both, load(1.9, 0))[0] == approx([0, PAIR_W - 1.9])
    assert permit(budget(2), wave(0, 2), both, load(1.9, 0))[0] == approx([0, 0.1])


def test_beside_an_unknown_power_only_the_failsafe_is_safe():
    unknown = load(4, 0)
    assert permit(pair(), wave(1, 1), unknown, unknown)[0] == [0, 0]
    assert permit(budget(3), wave(1, 1), unknown, unknown)[0] == [0, 0]
    assert permit(pair(beacon={"failsafe_w": 0.3}), wave(1, 0.1), unknown, unknown)[0] == [0.3, 0.1]


def test_room_is_left_for_every_failsafe_power():
    assert permit(pair(beacon={"failsafe_w": 1}), wave(0, 4))[0] == approx([0, PAIR_W - 1])
    assert permit(budget(2, beacon={"failsafe_w": 1}), wave(0, 4))[0] == approx([0, 1])


def test_the_budget_shortens_the_duty_of_a_beacon_without_a_lower_level():
    on_off = {"min_power_w": 4}
    assert permit(budget(2.1, beacon=on_off), wave(4, 0)) == ([4, 0], [0.52, 1])
    assert permit(budget(1.05, beacon=on_off), wave(4, 0, duty=0.5)) == ([4, 0], [0.26, 1])
    assert permit(budget(0.01, beacon=on_off), wave(4, 0)) == ([0, 0], [1, 1])
    level_w, duty = permit(budget(1.5), wave(4, 2, duty=0.5))
    assert level_w == approx([2, 1]) and duty == [0.5, 0.5] and sum(level_w) < 3 - 1e-10


def test_a_beacon_that_the_budget_does_not_cut_keeps_its_duty():
    site = budget(2.5, beacon={"min_power_w": 1, "step_w": 1})
    wanted = wave(1.5, 4, duty=np.array([0.333, 1]))
    assert permit(site, wanted, load(1, 0), load(1, 0)) == ([1, 4], [0.333, 0.36])


def test_a_load_exactly_on_a_limit_holds():
    assert Limits.of(budget(2)).hold_for(load(1, 1 + 1e-12))
    assert not Limits.of(budget(2)).hold_for(load(1, 1.001))
    assert Limits.of(pair()).hold_for(load(PAIR_W * (1 + 1e-12), 0))
    assert not Limits.of(pair(exposure={"limit": 1, "points": [[0, 0, 0], [2.2, 0, 0]]})).hold_for(
        load(PAIR_W * 1.001, 0)
    )


def test_with_no_room_and_nothing_added_nothing_is_divided_by_zero():
    limits = Limits.of(budget(2, beacon={"failsafe_w": 1}))
    assert limits.granted_w(np.ones(2)).tolist() == [1, 1]


def test_the_nearest_beacons_pay_first():
    in_a_row = pair([(1, 0), (2, 0), (3, 0), (4, 0), (5, 0), (6, 0)])
    assert permit(in_a_row, wave(4, 0, 0, 0, 0, 0))[0][0] == approx(PAIR_W)
    level_w = permit(in_a_row, wave(4, 4, 4, 4, 4, 4))[0]
    assert level_w[0] < level_w[1] == level_w[3] < level_w[4] == level_w[5] < 4
    assert sum(watts / (n + 1) ** 2 for n, watts in enumerate(level_w)) == approx(PAIR_W)


def test_beacons_beyond_a_cells_near_ones_are_cut_too():
    class WithFarPart(Field):
        def at_most(self, power_w):
            return super().at_most(power_w) + power_w[1] * np.array([1.0, 0.1])

    exposure = WithFarPart(np.array([[0], [0]]), np.array([[0.5], [0.1]]), 2)
    limits = replace(Limits.of(pair()), exposure=exposure)
    assert limits.within_exposure_w(np.array([0, 4.0]), np.zeros(2)) == approx([0, 1])


def test_a_beacon_close_to_a_person_has_no_least_distance():
    site = pair([(0.08, 0), (0, 0)])
    assert permit(site, wave(4, 4))[0] == [approx(PAIR_W * 0.08**2), 0]
    assert Limits.of(site).granted_w(np.array([0.0, 4.0])).tolist() == [0, 0]


def test_what_an_override_is_granted():
    def granted(site, *asked_w):
        return Limits.of(site).granted_w(np.array(asked_w)).tolist()

    assert granted(pair(exposure={}), 9.0, math.nan) == [4, 0]
    assert granted(pair(beacon={"failsafe_w": 1}), 4.0, math.nan) == approx([PAIR_W - 1, 0])
    assert granted(budget(3, beacon={"failsafe_w": 1}), 4.0, math.nan) == approx([2, 0])


def test_an_area_is_occupied_unless_it_is_said_to_be_vacant():
    room = {"x": [5, 6], "y": [5, 6], "limit": 0, "sensor": "room"}
    site = pair(exposure=PERSON | {"areas": [room]})
    for vacant in (None, np.zeros(0, dtype=bool), np.array([False])):
        assert Limits.of(site, vacant).barred.all()
    assert not Limits.of(site, np.array([True])).barred.any()


def test_acknowledged_setpoints_stand_and_nothing_is_stuck():
    on_air = OnAir.after(wave(2, 1, duty=0.5))
    assert (on_air.standing.level_w.tolist(), on_air.standing.mean_w.tolist()) == ([2, 1], [1, 0.5])
    assert not (on_air.stuck.level_w.any() or on_air.stuck.mean_w.any() or on_air.barred.any())
    assert len(OnAir().barred) == len(OnAir().standing.level_w) == 0


def test_radio_rules_cap_power_and_duty_even_of_a_site_that_was_not_loaded_from_a_file():
    rules = {"max_eirp_w": 3, "max_duty": 0.5}
    assert permit(pair(exposure={}, radio={"rules": rules}), wave(4, 0.2)) == (
        approx([0.5, 0.2]),
        [0.5, 0.5],
    )
