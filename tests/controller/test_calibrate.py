import csv
import json
import tomllib

import numpy as np
import pytest

from pb_controller.commands.calibrate import command
from pb_controller.files.load import load_site
from pb_controller.files.notes import collected_warnings
from pb_controller.files.tables.writer import write_table
from pb_controller.files.write import write_site
from pb_controller.model.settings.radio import RadioSettings
from pb_proto.errors import InputError, RunError
from support.offices import make_office, traced_office, write_office
from support.sites import SHARED, make_site, needs_shared

# From a beacon at (1, 0, 2), these points are 1, 10 and 100 m away.
POINTS = ("2,0,2", "7,8,2", "1,100,2")


@pytest.fixture
def calibrate(tmp_path, capsys):
    write_site(make_site([[2, 0, 2], [7, 8, 2], [1, 100, 2]], [[1, 0, 2]]), tmp_path)

    def calibrate(text, **options):
        (tmp_path / "survey.csv").write_text(text)
        command([tmp_path, tmp_path / "survey.csv"], as_json=True, **options)
        return json.loads(capsys.readouterr().out)

    return calibrate


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("distance_m,gain_db\n1,-30\n10,-55\n100,-80\n5,", {}),
        ("Distance (cm);RSSI\n100;-20\n1000;-45\n10000;-70", {"tx_dbm": 10}),
        ("distance_m,rssi_dbm,power_w\n1,0,1\n10,-35,0.1\n100,-50,1", {}),
        ("x,y,z,beacon,gain_db\n{},b0,-30\n{},b0,-55\n{},b0,-80".format(*POINTS), {}),
        ("x,y,beacon,gain_db\n2,0,b0,-30\n7,8,b0,-55\n1,100,b0,-80", {"height": 2}),
        ("distance_m,path_loss_db\n1,30\n10,55\n100,80\n200,n/a", {}),
        (
            "x,y,z,beacon_x,beacon_y,gain_db\n{},1,0,-30\n{},1,0,-55\n{},1,0,-80".format(*POINTS),
            {"beacon_height": 2},
        ),
        ("device,beacon,gain_db\nd0,b0,-30\nd1,b0,-55\nd2,b0,-80", {}),
        ("rx_x,rx_y,tx_x,tx_y,gain_db\n1,0,0,0,-30\n6,9,0,1,-55\n0,0,100,0,-80", {}),
    ],
)
def test_every_form_of_survey_gives_the_same_fit(calibrate, text, options):
    fit = calibrate(text, **options)
    found = [
        fit[key] for key in ("path_loss_exponent", "reference_gain_db", "scatter_db", "samples")
    ]
    assert found == pytest.approx([2.5, -30, 0, 3], abs=1e-9)


def test_without_a_transmit_power_no_gain_is_made_up(calibrate):
    fit = calibrate("distance_m,rssi_dbm\n1,-30\n10,-55\n100,-80")
    assert (fit["reference_gain_db"], fit["rssi_at_1m_dbm"]) == (None, pytest.approx(-30))


def test_the_program_prints_settings_that_can_be_pasted(tmp_path, capsys):
    rng = np.random.default_rng(0)
    distance_m = rng.uniform(1, 20, 4000)
    gain_db = -35 - 22 * np.log10(distance_m) + rng.normal(0, 4, 4000)
    write_table(
        tmp_path / "s.csv", ("distance_m", "gain_db"), zip(distance_m, gain_db, strict=True)
    )
    command([tmp_path / "s.csv"])
    radio = RadioSettings(**tomllib.loads(capsys.readouterr().out)["radio"])
    found = (radio.path_loss_exponent, radio.reference_gain_db, radio.scatter_db)
    assert found == pytest.approx((2.2, -35, 4), rel=0.04)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("distance_m,gain_db\n2,-30\n2,-31\n2,-32", "different distances"),
        ("distance_m,gain_db\n1,-30\n-2,-31", ":3: the distance is out of range"),
        ("distance_m,gain_db\n1,-30\n,-31", ":3: the distance or a coordinate is empty"),
        ("distance_m,level\n1,-30", "needs a column rssi_dbm or gain_db"),
        ("distance_m,gain_db\n1,-30\n2,-3O", ":3: gain_db '-3O'"),
        ("x,y,gain_db\n1,1,-30", "or a beacon column"),
        ("x,y,beacon,gain_db\n1,1,b7,-30", ":2: the site has no beacon 'b7'"),
    ],
)
def test_a_survey_that_cannot_be_fitted_is_refused(calibrate, text, message):
    with pytest.raises(InputError, match=message):
        calibrate(text)


def test_a_fit_that_no_site_accepts_fails(calibrate):
    with pytest.raises(RunError, match="path_loss_exponent"):
        calibrate("distance_m,gain_db\n1,-80\n10,-55\n100,-30")


@needs_shared
@pytest.mark.slow
def test_the_public_survey_gives_its_known_figures(calibrate):
    def rows(name):
        return csv.DictReader((SHARED / "data/path-loss" / name).read_text().splitlines())

    anchors = list(rows("anchors.csv"))
    lines = [
        ",".join([tag["x"], tag["y"], *(anchor[a] for a in "xyz"), tag[f"rssi_{anchor['id']}"]])
        for tag in rows("calibration_df.csv")
        for anchor in anchors
    ]
    fit = calibrate("\n".join(["x,y,beacon_x,beacon_y,beacon_z,rssi_dbm", *lines]), height=1)
    assert fit["samples"] == 22_277
    assert round(fit["path_loss_exponent"], 2) == 2.14
    assert round(fit["rssi_at_1m_dbm"], 1) == -46.1
    assert round(fit["scatter_db"], 2) == 6.95


def test_repeated_readings_may_stand_side_by_side(calibrate):
    fit = calibrate("distance_m,rssi_1,rssi_2,rssi_3\n1,-29,-31,\n10,-54,-55,-56\n100,,-80,")
    assert (fit["samples"], fit["path_loss_exponent"]) == (6, pytest.approx(2.5))


def test_side_by_side_readings_may_be_of_different_beacons(tmp_path, capsys):
    write_site(make_site([[0, 0]], [[0, 0], [11, 0]]), tmp_path)
    (tmp_path / "s.csv").write_text("x,y,z,rssi_b1,rssi_b0\n1,0,0,-55,-30\n10,0,0,-30,-55")
    command([tmp_path, tmp_path / "s.csv"], as_json=True)
    assert json.loads(capsys.readouterr().out)["path_loss_exponent"] == pytest.approx(2.5)


@pytest.mark.parametrize(("placeholder", "rows"), [(-110, 2), (-127, 1), (0, 2), (-68, 8)])
def test_placeholders_for_no_signal_are_left_out_and_named(calibrate, placeholder, rows):
    heard = [f"{d},{-40 - 24 * np.log10(d) + (-1) ** d * 0.3:.2f}" for d in range(1, 13)]
    unheard = [f"{12 + 3 * row},{placeholder}" for row in range(rows)]
    with collected_warnings() as said:
        fit = calibrate("\n".join(["distance_m,rssi_dbm", *heard, *unheard]), tx_dbm=20)
    assert fit["path_loss_exponent"] == pytest.approx(2.4, abs=0.03)
    assert fit["no_signal_lines"] == list(range(14, 14 + rows))
    assert f"{placeholder} on line" in said[-1]


def test_a_far_reading_that_fits_is_kept(calibrate):
    fit = calibrate("distance_m,rssi_dbm\n1,-30\n2,-36\n3,-40\n4,-42\n300,-80")
    assert fit["samples"] == 5


def test_a_height_that_is_assumed_is_said(calibrate):
    with collected_warnings() as said:
        calibrate("x,y,z,beacon_x,beacon_y,rssi_dbm\n1,0,2,0,0,-40\n4,0,2,0,0,-52\n8,0,2,0,0,-58")
    assert "without beacon_z" in said[-1]


def pasted(folder, printed):
    radio = tomllib.loads(printed)["radio"]
    return load_site(folder, {f"radio.{key}": value for key, value in radio.items()})


@pytest.mark.slow
def test_a_room_gives_its_exponent_reflections_and_wall_losses(tmp_path, capsys):
    write_office(make_office(4, 3), tmp_path, extra_walls=[[-3, 0, -3, 9, "metal"]])
    losses_db = {"concrete": 9.5, "brick": 2.5, "plasterboard": 3.0}
    real = {"path_loss_exponent": 1.7, "reflection_dbi": -7, "wall_loss_db": losses_db}
    truth = load_site(tmp_path, {f"radio.{key}": value for key, value in real.items()})
    true_db = 10 * np.log10(truth.links.matrix)
    noisy_db = true_db + np.random.default_rng(0).normal(0, 2, true_db.shape)
    links = [(f"d{d}", f"b{b}", gain_db) for (d, b), gain_db in np.ndenumerate(noisy_db)]
    write_table(tmp_path / "s.csv", ("device", "beacon", "gain_db"), links)

    command([tmp_path, tmp_path / "s.csv"])
    printed = capsys.readouterr().out
    fitted = pasted(tmp_path, printed)
    radio = fitted.settings.radio
    assert radio.path_loss_exponent == pytest.approx(1.7, abs=0.2)
    assert radio.reflection_dbi == pytest.approx(-7, abs=1)
    assert radio.wall_loss_db == pytest.approx(losses_db, abs=1)
    assert radio.scatter_db == pytest.approx(2, abs=0.3)
    assert 'No link crosses "metal"' in printed
    assert np.abs(10 * np.log10(fitted.links.matrix) - true_db)[true_db > -55].max() < 1.2


@needs_shared
@pytest.mark.slow
def test_the_traced_office_is_fitted_within_3_db_on_links_left_out(tmp_path, capsys):
    office = SHARED / "data/office"
    write_site(traced_office(), tmp_path)
    links = [row[:3] for row in csv.reader((office / "links.csv").read_text().splitlines())]
    left_out = np.random.default_rng(0).random(len(links) - 1) < 0.5
    write_table(tmp_path / "s.csv", links[0], np.array(links[1:])[~left_out].tolist())
    command([tmp_path, tmp_path / "s.csv"])
    site = pasted(tmp_path, capsys.readouterr().out)
    error_db = [
        10 * np.log10(site.links.matrix[site.devices.row_of[d], site.beacons.row_of[b]]) - float(db)
        for d, b, db in np.array(links[1:])[left_out]
        if float(db) > -55
    ]
    assert np.sqrt(np.mean(np.square(error_db))) < 3
    assert site.settings.radio.wall_loss_db["metal"] > 15
