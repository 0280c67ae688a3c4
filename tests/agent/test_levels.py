"""The levels and duties that the controller plans with."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from pb_controller.agent.trial import level_settings
from pb_controller.model.settings.beacon import BeaconSettings
from pb_controller.model.waveform import Levels, Waveform
from support.sites import make_site

A = np.array
# Beacon settings, and every level that they mean.
CASES = [
    ({"step_w": 2.5}, [2.5, 4]),
    ({"min_power_w": 1, "step_w": 1.25}, [1, 2.25, 3.5, 4]),
    ({"min_power_w": 4}, [4]),
    ({"max_power_w": 1, "min_power_w": 0.01, "step_db": 10}, [0.01, 0.1, 1]),
    ({"max_power_w": 1, "min_power_w": 0.02, "step_db": 10}, [0.1, 1]),
    ({"levels_w": [3, 0.5, 9, 1], "min_power_w": 0.6}, [1, 3]),
    *(
        ({"levels_w": text}, [0.25, 0.5, 2])
        for text in ("0.25, 0.5; 2", "0,25 0,5 2", "0.25,0.5,2", "[0.25, 0.5, 2]")
    ),
    ({"driver": "shelly", "max_power_w": 3}, [3]),
]


def levels_of(count=1, **beacon):
    return Levels.of(make_site([(0, 1)], [(n, 0) for n in range(count)], beacon=beacon).beacons)


@pytest.mark.parametrize(("beacon", "listed_w"), CASES)
@given(power_w=st.floats(1e-6, 5).map(lambda w: round(w, 6)))
def test_rounding_gives_the_neighbouring_level(beacon, listed_w, power_w):
    levels = levels_of(**beacon)
    assert levels.coarse
    for asked_w in (power_w, *listed_w):
        below_w = levels.below_w(A([asked_w], float))[0]
        assert below_w <= asked_w
        assert below_w == pytest.approx(max([0, *(w for w in listed_w if w <= asked_w)]))
        above_w = min([listed_w[-1], *(w for w in listed_w if w >= asked_w)])
        assert levels.above_w(A([asked_w], float))[0] == pytest.approx(above_w)
    assert levels.below_w(A([0.0]))[0] == 0 == levels.above_w(A([0.0]))[0]


@pytest.mark.parametrize("text", ["1,5", "-1", "inf", "high"])
def test_a_doubtful_table_of_levels_is_refused(text):
    with pytest.raises(ValidationError, match="should be"):
        BeaconSettings(levels_w=text)


@pytest.mark.parametrize(("mean_w", "duty"), [(0.01, 0.26), (2, 0.5), (2.1, 1), (4, 1), (0, 1)])
def test_a_relay_is_planned_with_its_least_times(mean_w, duty):
    levels = levels_of(driver="tasmota", min_on_s=30, min_off_s=60)
    mean_w = A([mean_w], float)
    assert levels.with_mean(levels.above_w(mean_w), mean_w, slot_s=120).duty == pytest.approx(duty)


def test_ports_of_one_reader_share_its_time():
    beacons = levels_of(3, driver="llrp", max_power_w=1).beacons
    levels = Levels.of(replace(beacons, address=A(["east", "west", "east"])))
    waveform = levels.with_mean(np.ones(3), A([0.2, 0.7, 0.9]), slot_s=120)
    assert waveform.duty == pytest.approx([0.2, 0.7, 0.5])
    phases = levels.phases(waveform)
    assert sum(share * power_w for share, power_w in phases) == pytest.approx(waveform.mean_w)
    assert not any(power_w[0] and power_w[2] for _, power_w in phases)
    assert any(power_w[0] and power_w[2] for _, power_w in Waveform.phases(waveform))


@pytest.mark.parametrize("dbm", [np.arange(10, 31.6, 0.25), A([10, 17, 18.5, 27.3])])
def test_the_settings_that_try_prints_reach_every_level_of_the_equipment(dbm):
    hardware_w = 10 ** (dbm / 10) / 1000
    pairs = (pair.split(" = ") for pair in level_settings(hardware_w.tolist()).split(", "))
    levels = levels_of(len(dbm), **{key: value.strip('"') for key, value in pairs})
    planned_w = levels.above_w(hardware_w)
    assert (planned_w >= hardware_w * (1 - 1e-9)).all()
    assert planned_w == pytest.approx(hardware_w, rel=1e-5)
