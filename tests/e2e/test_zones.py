import numpy as np
import pytest

from pb_controller.files.load import load_site
from pb_emulator.demo.broker import free_port, start_broker
from support.rig import cli, eventually
from support.sites import make_site
from support.slots import Core

BEACONS_M = np.array([[0, 0, 0], [0, 3, 0], [4, 0, 0], [4, 3, 0]])
DEVICES_M = np.array([[1.5, 0.8], [1.5, 2.2], [2.5, 0.8], [2.5, 2.2]])
PERSON_M, LIMIT_W_M2 = [2, 1.5, 0], 0.4


def square(**settings):
    return make_site(DEVICES_M, BEACONS_M, speed=600, **settings)


def test_four_zones_over_bridged_brokers_and_one_of_them_killed(rig, tmp_path):
    hub = rig.up(square(exposure={"limit": LIMIT_W_M2, "points": [PERSON_M]}))
    cli("pbctl", "split", rig.site_dir, "--zones", 4, "-o", tmp_path / "zones")
    for number in range(1, 5):
        name, port = f"lab-{number}", free_port()
        bridge = f"connection {name}\naddress 127.0.0.1:{rig.port}\n"
        bridge += f"topic pb/+/border both 0\ntopic pb/{name}/# out 0"
        start_broker(rig.children, tmp_path, port, "mosquitto", bridge)
        folder = tmp_path / "zones" / name
        rig.children.start_module(name, "pb_controller", "run", folder, "--port", port)

    def powers_w():
        newest = [hub.all(f"pb/+/beacon/b{n}/set")[-1:] for n in range(4)]
        return [sent[0]["power_w"] if sent else 0.0 for sent in newest]

    # No device reports, so each is given its ration, and the zones settle where one controller is.
    together_w = Core(square()).slot().setpoints.level_w
    eventually(lambda: powers_w() == pytest.approx(together_w, rel=0.03), "the zones to agree")
    since = hub.mark()
    rig.kill("lab-1")
    hub.next(
        "pb/lab-2/event", lambda e: (e["kind"], e.get("id")) == ("zone_silent", "lab-1"), since
    )
    eventually(lambda: powers_w()[1] > 1.1 * together_w[1], "a neighbour to make up for it")

    highest_w = np.array(
        [max(s["power_w"] for s in hub.all(f"pb/+/beacon/b{n}/set")) for n in range(4)]
    )
    density_w_m2 = (6 * highest_w / (4 * np.pi * ((BEACONS_M - PERSON_M) ** 2).sum(axis=1))).sum()
    assert 0.9 * LIMIT_W_M2 < density_w_m2 <= LIMIT_W_M2


@pytest.mark.slow
def test_split_keeps_settings_and_measured_gains_and_refuses_what_it_cannot_do(rig, tmp_path):
    (tmp_path / "gains.csv").write_text("device,beacon,gain_db\nd0,b0,-30\nd0,b3,-50\n")
    rig.write(square(radio={"gains": tmp_path / "gains.csv"}, control={"budget_w": 8}))
    cli("pbctl", "split", rig.site_dir, "--zones", 2, "-o", tmp_path / "zones")
    first, second = (load_site(tmp_path / f"zones/lab-{n}") for n in (1, 2))
    assert (first.devices.ids, second.devices.ids) == (("d0", "d1"), ("d2", "d3"))
    assert first.measured_gains == {("d0", "b0"): pytest.approx(1e-3)} and not second.measured_gains
    assert 7.99 < first.settings.control.budget_w + second.settings.control.budget_w <= 8
    again = ["-o", tmp_path / "again", "--zones"]
    assert "at most 4" in cli("pbctl", "split", rig.site_dir, *again, 5, expect=2).stderr
    assert "already" in cli("pbctl", "split", tmp_path / "zones/lab-1", *again, 2, expect=2).stderr


@pytest.mark.slow
def test_a_site_too_large_for_one_controller_is_refused_with_the_way_out(rig):
    rig.write(square())
    rows = (f"d{n},{n % 500},{n // 500}\n" for n in range(250_001))
    (rig.site_dir / "devices.csv").write_text("id,x,y\n" + "".join(rows))
    told = cli("pbctl", "run", rig.site_dir, expect=2).stderr
    assert "at most 250,000 devices" in told and "pbctl split" in told
