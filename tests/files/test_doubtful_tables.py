"""Doubtful tables that release 0.1 read. A stored site still opens; a new one is asked about."""

import numpy as np
import pytest

from pb_controller.files.load import load_site
from pb_controller.files.notes import collected_warnings
from pb_proto.errors import InputError

STRICT = "[tables]\nstrict = true\n"
CURVE = "[harvester]\ncurve = 'curve.csv'\n"
TWO_CURVES = "part,input_dbm,efficiency\nA,-10,50\nA,0,70\nB,-10,10\nB,0,20\n"
OCCUPIED = "[exposure]\npoints = [[1, 1]]\n"
BARE_DEGREES = "id,X,Y\na,10.00000,50.00000\nb,10.00030,50.00010\n"
WITHOUT_HEADER = "0,0,1\n4,3,1\n8,2,1\n"


def load(folder):
    with collected_warnings() as warnings:
        return load_site(folder), " ".join(warnings)


def test_of_two_curves_the_less_efficient_is_read(folder_with):
    site, warnings = load(folder_with(CURVE, curve=TWO_CURVES))
    assert site.curves[""].output_w(np.array([1e-3])) == pytest.approx([0.2e-3])
    assert "Which is meant?" in warnings
    assert "the least efficient, 'B', is read" in warnings


def test_a_column_that_only_names_the_levels_makes_no_curves(folder_with):
    curve = "step,input_dbm,efficiency\nlow,-10,10\nlow,-10,30\nhigh,0,40\nhigh,0,60\n"
    site, warnings = load(folder_with(CURVE, curve=curve))
    assert site.curves[""].output_w(np.array([1e-3])) == pytest.approx([0.5e-3])
    assert "are averaged" in warnings


def test_three_numbers_without_a_header_keep_their_ids(folder_with):
    site, warnings = load(folder_with(devices=WITHOUT_HEADER))
    assert site.devices.ids == ("0", "4", "8")
    assert site.devices.position_m.tolist() == [[0, 1, 0], [3, 1, 0], [2, 1, 0]]
    assert "add a header, such as id,x,y or x,y,z" in warnings


def test_bare_degrees_stay_metres_if_the_beacons_are_in_metres(folder_with):
    site, warnings = load(folder_with(OCCUPIED, devices=BARE_DEGREES))
    assert site.devices.position_m[0].tolist() == [10, 50, 0]
    assert "are x and y in degrees" in warnings


def test_beacons_in_bare_degrees_cannot_be_placed_among_people(folder_with):
    folder = folder_with(OCCUPIED, devices=BARE_DEGREES, beacons="id,X,Y\nb0,10.0001,50\n")
    with pytest.raises(InputError, match=r"beacons\.csv: x and y look like degrees"):
        load_site(folder)
    assert load_site(folder, {"tables.origin": [50, 10]}).beacons.position_m[0, 0] > 7


@pytest.mark.parametrize(
    ("toml", "key", "name", "text", "question"),
    [
        (CURVE, "harvester.curve", "curve", TWO_CURVES, "Which is meant"),
        ("", "devices", "devices", WITHOUT_HEADER, "add a header"),
        (OCCUPIED, "devices", "devices", BARE_DEGREES, "Say where x = 0"),
    ],
    ids=["curves", "header", "degrees"],
)
def test_an_argument_or_a_strict_site_is_asked(folder_with, toml, key, name, text, question):
    folder = folder_with(toml, **{name: text})
    with pytest.raises(InputError, match=question):
        load_site(folder, {key: folder / f"{name}.csv"})
    with pytest.raises(InputError, match=question):
        load_site(folder_with(toml + STRICT, **{name: text}))


@pytest.mark.parametrize(
    ("column", "eirp_w", "highest_w"), [("failsafe_w", 3, 1), ("min_power_w", 3, 1), ("z", 1e5, 4)]
)
def test_an_impossible_eirp_yields_to_the_other_powers(folder_with, column, eirp_w, highest_w):
    beacons = f"id,x,y,{column},eirp_w\nb0,1,1,1,{eirp_w}\nb1,2,2,1,12\n"
    site, warnings = load(folder_with(beacons=beacons))
    assert site.beacons.max_power_w == pytest.approx([highest_w, 2])
    assert "beacons.csv:2: beacon b0: eirp_w" in warnings
    with pytest.raises(InputError, match="b0: eirp_w"):
        load_site(folder_with(STRICT, beacons=beacons))


def test_a_gain_that_puts_the_failsafe_over_the_limit_is_refused(folder_with):
    folder = folder_with(OCCUPIED, beacons="id,x,y,failsafe_w,gain_dbi\nb0,2,1,2,20\n")
    with pytest.raises(InputError, match="lower it for b0, whose antenna counts as 20 dBi"):
        load_site(folder)
    assert load_site(folder, {"tables.ignore": ["gain_dbi"]}).beacons.failsafe_w == [2]
