import numpy as np
import pytest

from pb_controller.files.curves import read_curve
from pb_controller.files.load import load_site
from pb_controller.files.measurements import read_gains, read_voltage_table
from pb_proto.errors import InputError
from support.sites import SHARED, make_site, needs_shared

SWEEPS = """frequency_mhz,level_dbm,efficiency
868,-10,1
868,0,2
915,-20,-0.02
915,-10,20
915,0,50
915,1,30
915,10,40
"""


@pytest.fixture
def table(tmp_path):
    def table(text):
        (tmp_path / "t.csv").write_text(text)
        return tmp_path / "t.csv"

    return table


def efficiency(curve, *levels_dbm):
    incident_w = 1e-3 * 10 ** (np.array(levels_dbm) / 10)
    return curve.output_w(incident_w) / incident_w


def test_the_nearest_sweep_becomes_a_rising_curve(table):
    curve = read_curve(table(SWEEPS), 905e6)
    assert efficiency(curve, -20, -10, -5, 0, 10) == pytest.approx(
        [0, 0.2, 0.35, 0.5, 0.4], abs=1e-3
    )
    assert (np.diff(curve.points_in_w) > 0).all()
    assert (np.diff(curve.points_out_w) >= 0).all()


def test_a_far_frequency_is_refused_with_those_present(table):
    with pytest.raises(InputError, match=r"2400 MHz.*868, 915 MHz"):
        read_curve(table(SWEEPS), 2.4e9)


@pytest.mark.parametrize(
    "text",
    [
        "input_w,output_w\n0,0\n1e-4,2e-5\n1e-3,5e-4",
        "Pin (mW);Pout (µW)\n1;500\n0,1;20",
        "input_dbm,output_dbm\n-10,-16.9897\n0,-3.0103",
        "input_dbm,Efficiency (%)\n-10,20\n0,50",
        "input_dbm,efficiency\n-10,0.2\n0,0.4\n0,0.6",
    ],
)
def test_two_column_forms_are_dead_below_their_first_point(table, text):
    curve = read_curve(table(text), 2.4e9)
    assert efficiency(curve, -10.1, -10, 0, 10) == pytest.approx([0, 0.2, 0.5, 0.05], abs=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("input_w,output_w\n0.001,1\n0.002,2", ":2: more power comes out"),
        ("input_w,efficiency\n-10,20\n0,50", ":2: the input power"),
        ("input_dbm,efficiency\n-10,20\n0,150", ":3: the efficiency is beyond"),
        ("input,efficiency\n-10,20\n0,50", "meant to be input_w"),
        ("input_dbm,efficiency\n-10,20", "at least two"),
        ("-10,20\n0,50", "not a header"),
    ],
)
def test_a_curve_that_cannot_be_right_is_refused(table, text, message):
    with pytest.raises(InputError, match=message):
        read_curve(table(text), 2.4e9)


@needs_shared
@pytest.mark.parametrize(
    ("name", "frequency_hz", "expected"),
    [
        ("SMS7630005LF_2450_measured_t1000.csv", 2.4e9, [0.036, 0.2334]),
        ("P2110B_915_measured_t1250.csv", 915e6, [0.003, 0.4295]),
        ("P2110B_915_datasheet_t0.csv", 915e6, [0.3478, 0.482]),
    ],
)
def test_public_sweeps_load_as_they_are(name, frequency_hz, expected):
    curve = read_curve(SHARED / "data/harvesters" / name, frequency_hz)
    assert efficiency(curve, -30, -10, 10) == pytest.approx([0, *expected], abs=1e-3)


def test_a_voltage_table_is_sorted_and_must_rise(table):
    points = read_voltage_table(table("Voltage (mV),energy_mj\n3000,900\n2000,0"))
    assert points.tolist() == [[2, 0], [3, 0.9]]
    with pytest.raises(InputError, match=":2: each voltage"):
        read_voltage_table(table("voltage_v,energy_j\n3,0\n2,1"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("d9,b0,-30", "no device 'd9'"),
        ("d0,b9,-30", "no beacon 'b9'"),
        ("d0,b0,30", "from -200 to 0"),
        ("d0,b0,-30\nd0,b0,-31", ":3: .* listed twice"),
    ],
)
def test_measured_gains_must_fit_the_site(table, rows, message):
    site = make_site([[0, 0]], [[1, 0]])
    with pytest.raises(InputError, match=message):
        read_gains(table(f"device,beacon,gain_db\n{rows}"), site.devices, site.beacons)


TWO = "part,input_dbm,efficiency\nA,-10,20\nA,0,50\nB,-10,50\nB,0,70\n"


@pytest.mark.parametrize(
    "text",
    [
        TWO,
        TWO.replace("part", "Load (ohm)"),
        TWO.replace("B,-10", "B,-9").replace("B,0", "B,1"),
    ],
)
def test_of_two_curves_in_a_table_one_must_be_chosen(table, text):
    path = table(text)
    with pytest.raises(InputError, match=r"holds 2 curves.*'A', 'B'.*Add #A"):
        read_curve(path, 915e6)
    chosen = read_curve(path.with_name("t.csv#A"), 915e6), read_curve(path, 915e6, type_name="a")
    assert [efficiency(curve, 0) for curve in chosen] == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    "text",
    [
        "RF input power (dBm),Conversion efficiency (%)\n-10,20\n0,50",
        "Input RF level [dBm];DC output power [uW]\n-10;20\n0;500",
        "Pin (dBm),RF-to-DC efficiency\n-10,20%\n0,50%",
        "run,input_dbm,efficiency\n1,-10,20\n1,0,49\n2,-10,20\n2,0,51",
        "Frequency (MHz),input_dbm,efficiency\n868,-10,ERR\n868,0,150\n915,-10,0.2\n915,0,0.5",
    ],
)
def test_data_sheet_headings_repeats_and_a_glitch_in_another_sweep(table, text):
    assert efficiency(read_curve(table(text), 915e6), -10, 0) == pytest.approx([0.2, 0.5])


def test_a_glitch_matters_only_in_a_curve_that_a_device_has(folder_with):
    types = "[harvester.types]\nspare = 'spare.csv'\n"
    spare = "input_dbm,efficiency\n-10,20\n0,ERR\n"
    assert "spare" not in load_site(folder_with(types, spare=spare)).curves
    with pytest.raises(InputError, match=r"spare\.csv:3: efficiency 'ERR' is not a number"):
        load_site(folder_with(types + "[device]\nharvester = 'spare'\n", spare=spare))
