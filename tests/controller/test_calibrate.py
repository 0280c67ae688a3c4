import csv
import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from pb_controller.commands.calibrate import command
from pb_controller.files.tables.writer import write_table
from pb_controller.files.write import write_site
from pb_controller.model.settings.radio import RadioSettings
from pb_proto.errors import InputError, RunError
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


def test_the_program_prints_settings_that_can_be_pasted(tmp_path):
    rng = np.random.default_rng(0)
    distance_m = rng.uniform(1, 20, 4000)
    gain_db = -35 - 22 * np.log10(distance_m) + rng.normal(0, 4, 4000)
    write_table(
        tmp_path / "s.csv", ("distance_m", "gain_db"), zip(distance_m, gain_db, strict=True)
    )
    arguments = [sys.executable, "-m", "pb_controller", "calibrate", tmp_path / "s.csv"]
    radio = RadioSettings(**tomllib.loads(subprocess.check_output(arguments, text=True))["radio"])
    found = (radio.path_loss_exponent, radio.reference_gain_db, radio.scatter_db)
    assert found == pytest.approx((2.2, -35, 4), rel=0.04)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("distance_m,gain_db\n2,-30\n2,-31\n2,-32", "different distances"),
        ("distance_m,gain_db\n1,-30\n-2,-31", ":3: the distance is out of range"),
        ("distance_m,gain_db\n1,-30\n,-31", ":3: the distance or a coordinate is empty"),
        ("distance_m,level\n1,-30", "needs a column rssi_dbm or gain_db"),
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
