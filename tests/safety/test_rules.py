"""Radio rules, from the site file to the caps and the warning."""

import pytest
from pytest import approx

from pb_controller.files.load import load_site
from pb_controller.model.rules import rules_warnings
from pb_controller.model.waveform import Levels
from pb_proto.errors import InputError


@pytest.fixture
def load(tmp_path):
    def made(radio, beacon=""):
        (tmp_path / "d.csv").write_text("id,x,y\nd0,1,0\n")
        (tmp_path / "b.csv").write_text("id,x,y\nb0,0,0\n")
        head = 'name = "lab"\ndevices = "d.csv"\nbeacons = "b.csv"\n'
        (tmp_path / "site.toml").write_text(f"{head}[radio]\n{radio}\n[beacon]\n{beacon}\n")
        return load_site(tmp_path)

    return made


@pytest.mark.parametrize(
    ("radio", "beacon", "level_w", "mean_w"),
    [
        ("", "", 4, 4),
        ('rules = "fcc-15.247"', "", 3.981 / 6, 3.981 / 6),
        ('rules = "fcc-15.247"', "gain_dbi = 0", 1, 1),
        ('rules = "fcc-15.247"', "step_w = 0.25", 0.5, 0.5),
        ('rules = "en-302-208"\nfrequency_hz = 866.3e6', "", 3.28 / 6, 0.96 * 3.28 / 6),
        ('rules = "en-300-440-indoor"\nfrequency_hz = 2.45e9', "", 4 / 6, 0.14 * 4 / 6),
        ("rules = { max_eirp_w = 3 }", "max_power_w = 0.5\nmin_power_w = 0.5", 0.5, 0.5),
    ],
)
def test_caps(load, radio, beacon, level_w, mean_w):
    beacons = load(radio, beacon).beacons
    assert beacons.max_power_w[0] == approx(level_w, rel=1e-3)
    assert Levels.of(beacons).max_mean_w[0] == approx(mean_w, rel=1e-3)


@pytest.mark.parametrize(
    ("radio", "beacon", "cause"),
    [
        ('rules = "fcc-15.247"\nfrequency_hz = 868e6', "", r"site.toml:\d+.*902 to 928"),
        ('rules = "fcc"', "", r"site.toml:5"),
        ('rules = "fcc-15.247"', "min_power_w = 4", "b0.*no level as low"),
        ('rules = "fcc-15.247"', "failsafe_w = 1", "b0.*failsafe_w"),
        ("rules = { max_duty = 0.5, period_s = 1 }", "min_on_s = 5", "b0.*cannot switch"),
    ],
)
def test_what_cannot_keep_the_rules_is_refused(load, radio, beacon, cause):
    with pytest.raises(InputError, match=cause):
        load(radio, beacon)


def test_without_rules_a_beacon_beyond_the_usual_ones_is_named(load):
    assert "24 W EIRP, 6 times" in next(rules_warnings(load("")))
    assert "outside the bands" in next(rules_warnings(load("frequency_hz = 433e6")))
    assert not list(rules_warnings(load("frequency_hz = 915e6", "eirp_w = 3")))
    assert not list(rules_warnings(load('rules = "fcc-15.247"')))
