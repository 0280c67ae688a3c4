import pytest
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.files.salvage import salvage_beacon_ids, salvage_settings
from pb_proto.errors import InputError

SOUND = """version = 1
name = "lab"
devices = "devices.csv"
beacons = "tx.csv"
state_dir = "var"
[device]
capacity_j = 2
[mqtt]
host = "broker.test"
port = 1884
password = "hunter2"
tls = true
[control]
slot_s = 10
lease_slots = 3
"""


def salvage(folder, text, overrides=None):
    (folder / "site.toml").write_text(text, encoding="utf-8")
    return salvage_settings(folder, overrides)


def assert_whole(found, folder):
    settings = found.settings
    mqtt = settings.mqtt
    assert (settings.name, mqtt.host, mqtt.port, mqtt.tls) == ("lab", "broker.test", 1884, True)
    assert mqtt.password.get_secret_value() == "hunter2"
    assert (settings.beacons, settings.state_dir) == (folder / "tx.csv", folder / "var")
    assert (settings.control.slot_s, settings.control.lease_slots) == (10, 3)
    assert "hunter2" not in " ".join(found.notes)


def test_a_sound_file_is_read_whole_and_has_no_notes(tmp_path):
    found = salvage(tmp_path, SOUND)
    assert (found.notes, found.settings.device.capacity_j) == ([], 2)


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("capacity_j", "capacty_j", "capacty_j is not a known key"),
        ("capacity_j = 2", "capacity_j = -2", "capacity_j should be"),
        ("capacity_j = 2", "capacity_j = 2,5", ":7: is not valid TOML"),
        ("capacity_j = 2", 'notes = """never closed', "not valid TOML"),
        ("capacity_j = 2", "points = [\n[1, 2],\n[3, 4]", "not valid TOML"),
        ("[device]", "[device", "not valid TOML"),
        ("[device]", "<<<<<<< HEAD\n[device]", "not valid TOML"),
        ("version = 1", "version = 7\nnovelty = 1", "version 7"),
        ('devices = "devices.csv"', "", "devices is missing"),
        ("[mqtt]", "[mqtt", "not valid TOML"),
        ("[mqtt]", "[MQT]", "MQT.host is taken to mean mqtt.host"),
        ("port =", "prot =", "mqtt.prot is taken to mean mqtt.port"),
        ("name =", "nmae =", "nmae is taken to mean name"),
        ("port = 1884", "port = 1884\nport = 1", "not valid TOML"),
        ('"broker.test"', "broker.test  # ours", ":9: the value of mqtt.host is taken as plain"),
        ('"hunter2"', "\u201chunter2\u201d", "mqtt.password is taken as plain text"),
        ("tls = true", "tls = 'surely'", "TLS is assumed"),
    ],
)
def test_one_fault_costs_nothing_that_a_stop_needs(tmp_path, old, new, note):
    found = salvage(tmp_path, SOUND.replace(old, new))
    assert_whole(found, tmp_path)
    assert note in " ".join(found.notes)


def test_variables_and_flags_still_win_and_a_misspelt_one_does_not(tmp_path, monkeypatch):
    monkeypatch.setenv("PB_MQTT_PORT", "1")
    monkeypatch.setenv("PB_NONSENSE", "1")
    assert_whole(salvage(tmp_path, SOUND), tmp_path)
    monkeypatch.setenv("PB_MQTT", '{"host": "other.test"}')
    mqtt = salvage(tmp_path, SOUND, {"mqtt.port": 2, "no.such": "1"}).settings.mqtt
    assert (mqtt.host, mqtt.port) == ("other.test", 2)


def test_a_default_in_place_of_a_bad_value_is_said(tmp_path):
    found = salvage(tmp_path, SOUND.replace("1884", "99999"))
    assert found.settings.mqtt.port == 1883
    assert "mqtt.port was not found, so its default is assumed" in found.notes


def test_the_name_is_never_guessed(tmp_path):
    with pytest.raises(InputError, match="--set name=NAME"):
        salvage(tmp_path, SOUND.replace('name = "lab"', ""))
    assert salvage_settings(tmp_path / "gone", {"name": "lab"}).settings.name == "lab"


@pytest.mark.slow
@given(st.text(max_size=30))
def test_any_text_in_another_section_does_no_harm(tmp_path_factory, junk):
    folder = tmp_path_factory.mktemp("site")
    assert_whole(salvage(folder, SOUND.replace("capacity_j = 2", junk + "\x01")), folder)


@pytest.mark.parametrize(
    ("text", "ids"),
    [("id,x,y,max_power_w\nb0,1,,lots\n", ("b0",)), ("b0 1 2\nb1 3 4\n", ("b0", "b1")), ("", ())],
)
def test_beacon_ids_survive_faults_in_other_columns(tmp_path, text, ids):
    (tmp_path / "tx.csv").write_text(text)
    assert salvage_beacon_ids(tmp_path / "tx.csv") == ids
