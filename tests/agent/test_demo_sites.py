"""The sites that the demo makes for the agent."""

import itertools
from pathlib import Path

import pytest

from pb_controller.agent.equipment import driven_rows, refusals
from pb_controller.files.load import load_site
from pb_controller.files.write import write_site
from pb_controller.model.waveform import Levels
from pb_emulator.commands.demo import BUILT_IN_SITE, _found
from pb_emulator.equipment.assign import readdressed, with_every_kind
from support.bench import KINDS
from support.sites import make_site


@pytest.mark.parametrize("name", [None, Path("office")])
def test_every_kind_drives_a_demo_site_at_its_own_power(tmp_path, name):
    site = load_site(_found(name))
    ports = itertools.count(15000)
    write_site(readdressed(with_every_kind(site), "127.0.0.1", ports.__next__), tmp_path)
    equipped = load_site(tmp_path)
    assert set(equipped.beacons.driver) == set(KINDS)
    assert list(refusals(equipped, driven_rows(equipped))) == []
    assert Levels.of(equipped.beacons).max_mean_w == pytest.approx(site.beacons.max_power_w)


@pytest.mark.parametrize(
    ("driver", "address"),
    [("llrp", "127.0.0.1:7"), ("scpi", "TCPIP::127.0.0.1::7::SOCKET"), ("mine", None)],
)
def test_no_address_of_real_equipment_is_left(driver, address):
    site = make_site([(0, 1)], [(0, 0)], beacon={"driver": driver, "address": "real"})
    beacons = readdressed(site, "127.0.0.1", lambda: 7).beacons
    assert (beacons.address[0] if beacons.driver[0] else None) == address


def test_the_user_s_own_folder_comes_before_a_demo_site_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert _found(Path("office")) == BUILT_IN_SITE.parent / "office"
    assert _found(Path("site")) == Path("site")
    Path("office").mkdir()
    assert _found(Path("office")) == Path("office")
