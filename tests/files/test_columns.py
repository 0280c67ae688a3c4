"""What the columns of device and beacon tables mean, and what is said about them."""

import dataclasses

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pb_controller.files.load import load_site
from pb_controller.files.notes import collected_warnings
from pb_controller.files.write import write_site
from pb_proto.errors import InputError

STRICT = "[tables]\nstrict = true\n"


def table(heading, *cells):
    rows = "".join(f"n{row},{row},1,{cell}\n" for row, cell in enumerate(cells))
    return f"id,x,y,{heading}\n{rows}"


def load(folder):
    with collected_warnings() as warnings:
        return load_site(folder), " ".join(warnings)


def assert_same_nodes(first, second):
    for before, after in ((first.devices, second.devices), (first.beacons, second.beacons)):
        for field in dataclasses.fields(before):
            old, new = np.array(getattr(before, field.name)), np.array(getattr(after, field.name))
            same = np.testing.assert_allclose if old.dtype == float else np.testing.assert_equal
            same(old, new, err_msg=field.name)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *((name, "4") for name in ("Mounting height (m)", "elevation", "altitude_m", "h", "H [m]")),
        ("Height above floor (cm)", "400"),
        ("Height (m AGL)", "4"),
        ("antennaHeight", "4"),
        ("install_height_mm", "4000"),
        ("Beacon height", "400 cm"),
    ],
)
def test_a_height_by_any_name(folder_with, capsys, heading, cell):
    site, warnings = load(folder_with(beacons=table(heading, cell)))
    assert (site.beacons.position_m[0, 2], warnings) == (4, "")


@pytest.mark.parametrize(
    ("nodes", "heading", "cell", "key", "value"),
    [
        ("devices", "device_gain", "100", "gain_dbi", 20),
        ("devices", "Antenna gain (dBi)", "2", "gain_dbi", 2),
        ("devices", "gain", "0 dBd", "gain_dbi", 2.15),
        ("devices", "draw_uw", "30", "mean_draw_w", 3e-5),
        ("devices", "Avg. power consumption (µW)", "30", "mean_draw_w", 3e-5),
        ("devices", "draw,draw_unit", "30,uW", "mean_draw_w", 3e-5),
        ("devices", "Sleep power [uW]", "3", "sleep_w", 3e-6),
        ("devices", "capacitor_mF", "50", "capacitance_f", 0.05),
        ("devices", "Supercap (F),Vmax", "0.5,2", "capacity_j", 1),
        ("devices", "Battery capacity (J)", "3", "capacity_j", 3),
        ("devices", "Battery (mAh),Nominal voltage (V)", "10,3", "capacity_j", 108),
        ("devices", "Reserve (%)", "30", "reserve", 0.3),
        ("devices", "packet_mj,interval_min", "3,1", "mean_draw_w", 5e-5),
        ("beacons", "beacon_gain", "10", "gain_dbi", 10),
        ("beacons", "Beacon gain (dBi)", "8", "gain_dbi", 8),
        ("beacons", "max_w", "2", "max_power_w", 2),
        ("beacons", "Tx power (dBm)", "30", "max_power_w", 1),
        ("beacons", "EIRP (dBm),gain_dbi", "40,10", "max_power_w", 1),
        ("beacons", "erp_w", "2", "eirp_w", 3.2812),
        ("beacons", "max_power_w,eirp_w", "1,10", "gain_dbi", 10),
        ("beacons", "Azimuth,HPBW (°)", "90°,60", "azimuth_deg", 90),
        ("beacons", "Efficiency %", "12", "efficiency", 0.12),
        ("beacons", "output_port", "2", "output_port", 2),
    ],
)
def test_a_plain_meaning_is_understood(folder_with, nodes, heading, cell, key, value):
    site, warnings = load(folder_with(**{nodes: table(heading, cell)}))
    assert getattr(getattr(site, nodes), key) == pytest.approx([value], rel=1e-4)
    assert warnings == ""


def test_an_eirp_never_raises_the_power_that_its_row_states(folder_with):
    beacons = table("max_power_w,eirp_w,gain_dbi", "1,40,10", "1,5,10")
    site, warnings = load(folder_with(beacons=beacons))
    assert site.beacons.max_power_w == pytest.approx([1, 0.5])
    assert "beacons.csv:2: eirp_w is not max_power_w times" in warnings


def test_a_row_beats_the_sections_other_way_of_saying_it(folder_with):
    folder = folder_with("[beacon]\neirp_w = 6\n", beacons=table("max_power_w", "2", ""))
    write_site(load_site(folder), folder / "out")
    for version in (folder, folder / "out"):
        assert load_site(version).beacons.max_power_w == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("heading", "cell", "said"),
    [
        ("Room,Notes", "hall,new", "the columns 'Room', 'Notes' are not used"),
        (",Room", "7,", "the column 'column 4' is not used"),
        ("z,elevation", "1,250", "'elevation' is not used: z is read from 'z'"),
        ("Ceiling height (m)", "3", "'Ceiling height (m)' is not used"),
        ("bearing", "90", "'bearing' is not used"),
        ("gain", "8", "has no unit; if the column is meant to be gain_dbi"),
        ("azimut_deg", "90", "is it meant to be azimuth_deg?"),
        ("elevation_deg", "10", "'elevation_deg' is not used"),
        ("unit", "3B", "'unit' is not used"),
    ],
)
def test_a_column_that_is_not_used_is_named(folder_with, heading, cell, said):
    assert said in load(folder_with(beacons=table(heading, cell)))[1]


def test_columns_can_be_ignored_on_purpose(folder_with):
    ignore = "[tables]\nignore = ['room', 'Height']\n"
    site, warnings = load(folder_with(ignore, devices=table("Room,height", "hall,7")))
    assert (site.devices.position_m[0, 2], warnings) == (0, "")


MEANT_OTHERWISE = [
    ("beacons", "efficiency", ("85", "90")),
    ("beacons", "efficiency", ("A+", "B")),
    ("beacons", "pattern", ("omni", "omni")),
    ("beacons", "pattern", ("devices.csv", "")),
    ("beacons", "azimuth_deg", ("north", "90")),
    ("beacons", "eirp_w", ("tbd", "-1")),
    ("beacons", "h", ("yes", "no")),
    ("beacons", "altitude_m", ("312", "314")),
    ("beacons", "levels_w", ("many", "few")),
    ("beacons", "software_lease", ("2 years", "")),
    ("devices", "reserve", ("yes", "no")),
    ("devices", "reserve", ('"1,234"', "30")),
    ("devices", "packet_j", ("0.002", "0.002")),
    ("devices", "elevation", ("ground floor", "roof")),
]


@pytest.mark.parametrize(("nodes", "heading", "cells"), MEANT_OTHERWISE)
def test_a_stored_column_that_meant_something_else_changes_nothing(
    folder_with, nodes, heading, cells
):
    without = load_site(folder_with(**{nodes: table("unnamed", "", "")}))
    site, warnings = load(folder_with(**{nodes: table(heading, *cells)}))
    assert_same_nodes(site, without)
    assert f"{nodes}.csv:2: " in warnings
    assert f"So the whole column {heading!r} is ignored" in warnings


@pytest.mark.parametrize(("nodes", "heading", "cells"), MEANT_OTHERWISE)
def test_a_strict_site_refuses_such_a_column(folder_with, nodes, heading, cells):
    with pytest.raises(InputError, match=r"\.csv:"):
        load_site(folder_with(STRICT, **{nodes: table(heading, *cells)}))


def test_a_stray_cell_in_a_new_column_costs_only_itself(folder_with):
    site, warnings = load(folder_with(beacons=table("gain_dbi", "8", "n/a", "9", "99", "7")))
    np.testing.assert_equal(site.beacons.gain_dbi, [8, np.nan, 9, np.nan, 7])
    assert "'gain_dbi' is ignored on line 3" in warnings
    assert "'gain_dbi' is ignored on line 5" in warnings


def test_a_new_column_that_fits_is_announced_unless_the_site_is_strict(folder_with, capsys):
    beacons = table("address,Mounting height", "12 Mill Lane,2")
    site = load_site(folder_with(beacons=beacons))
    assert "reads 'address', 'Mounting height' as z" in capsys.readouterr().err
    assert site.beacons.driver.tolist() == [""]
    load_site(folder_with(STRICT, beacons=beacons))
    assert capsys.readouterr().err == ""


def test_a_fault_in_an_old_column_is_still_refused(folder_with):
    with pytest.raises(InputError, match=r"beacons\.csv:2: n0: failsafe_w is above"):
        load_site(folder_with(beacons=table("failsafe_w,efficiency", "5,0.1")))


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"devices": "id,x,y\na,150,200\nb,400,100\n"}, "are x and y in mm or cm?"),
        ({"devices": "id,x,y\na,0.01,0.02\nb,0.03,0.01\n"}, "in degrees or km?"),
        ({"devices": "id,x,y,z\na,1,2,750\nb,3,1,1200\n"}, "heights differ by 450 m"),
        ({"beacons": "id,x,y\nb,2000,1000\n"}, "the same unit and origin?"),
        ({"beacons": table("z", "312")}, "above sea level?"),
        ({"beacons": table("max_power_w", "30")}, "is it in dBm"),
        ({"devices": table("draw_w", "30")}, "is it in mW or uW?"),
        ({"devices": table("z", "1", "")}, "devices.csv:3: z is empty in 1 of 2 rows"),
    ],
)
def test_an_implausible_scale_is_questioned(folder_with, tables, said):
    assert said in load(folder_with(**tables))[1]


def test_a_stated_unit_ends_the_question(folder_with):
    assert load(folder_with(devices="id,x_m,y_m\na,0,0\nb,400,100\n"))[1] == ""


def test_a_written_table_holds_what_was_stated_and_not_what_follows(folder_with, tmp_path):
    source = folder_with(
        "[device]\ncutoff_v = 1.8\n",
        devices=table("capacitor_mF,full_v,draw_uw", "50,3.3,30", "100,3.3,40"),
        beacons=table("eirp_w,gain_dbi", "3,8", "3,"),
    )
    write_site(load_site(source), tmp_path / "out")
    headers = [(tmp_path / "out" / name).read_text() for name in ("devices.csv", "beacons.csv")]
    assert [set(text.split()[0].split(",")[4:]) for text in headers] == [
        {"capacitance_f", "full_v", "draw_w"},
        {"eirp_w", "gain_dbi"},
    ]
    assert load_site(tmp_path / "out").settings.tables.strict


def _cells(**choices):
    row = st.fixed_dictionaries({k: st.sampled_from(["", *v]) for k, v in choices.items()})
    return st.lists(row, min_size=1, max_size=3).map(
        lambda rows: table(",".join(choices), *(",".join(map(row.get, choices)) for row in rows))
    )


@pytest.mark.slow
@settings(phases=[Phase.generate])  # Shrinking would take minutes.
@given(
    st.sampled_from(["", "draw_w = 2e-5", "capacitance_f = 0.1\nfull_v = 3", "gain_dbi = 1"]),
    _cells(draw_w=["3e-5"], active_w=["0.1"], activity=["0.1"], capacity_j=["2"], full_v=["5"]),
    st.sampled_from(["", "eirp_w = 3", "max_power_w = 3\nmin_power_w = 3", "gain_dbi = 3"]),
    _cells(eirp_w=["30"], max_power_w=["4", "5"], gain_dbi=["8"], address=["007"]),
)
def test_any_mix_of_statements_is_the_same_after_writing(
    tmp_path_factory, device, devices, beacon, beacons
):
    folder = tmp_path_factory.mktemp("site")
    head = 'name = "lab"\ndevices = "d.csv"\nbeacons = "b.csv"\n'
    (folder / "site.toml").write_text(f"{head}[device]\n{device}\n[beacon]\n{beacon}\n")
    (folder / "d.csv").write_text(devices)
    (folder / "b.csv").write_text(beacons)
    site = load_site(folder)
    write_site(site, folder / "out")
    assert_same_nodes(site, load_site(folder / "out"))
