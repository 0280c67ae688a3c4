import dataclasses
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.files import node_tables
from pb_controller.files.load import assemble_site, load_settings, load_site, read_toml_model
from pb_controller.files.toml_file import key_types
from pb_controller.files.write import write_site
from pb_controller.model.settings.places import Area
from pb_controller.model.settings.site import Settings
from pb_proto.errors import InputError
from pb_proto.section import Section

HEAD = 'name = "lab"\ndevices = "devices.csv"\nbeacons = "beacons.csv"\n'
REQUIRED = {"name": "lab", "devices": "d.csv", "beacons": "b.csv"}
CURVE = "input_dbm,efficiency\n-10,20\n0,50\n"


def test_flags_beat_variables_beat_the_file_beat_defaults(folder_with, monkeypatch):
    folder = folder_with("speed = 2\n[mqtt]\nport = 1\nkeepalive_s = 1\nhost = 'file'\n")
    monkeypatch.setenv("PB_MQTT__PORT", "2")
    monkeypatch.setenv("PB_MQTT__KEEPALIVE_S", "2")
    defaults = {"mqtt.host": "default", "mqtt.username": "default"}
    mqtt = load_settings(folder, {"mqtt.port": "3"}, defaults).mqtt
    assert (mqtt.port, mqtt.keepalive_s, mqtt.host, mqtt.username) == (3, 2, "file", "default")


def test_paths_are_relative_to_where_they_were_written(folder_with, tmp_path, monkeypatch):
    folder = folder_with("[harvester.types]\na = 'sub\\a.csv'\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PB_RADIO__GAINS", "gains.csv")
    settings = load_settings(Path("site"), {"harvester.types.b": "b.csv"})
    assert (settings.devices, settings.state_dir) == (folder / "devices.csv", folder / "state")
    assert settings.radio.gains == tmp_path / "gains.csv"
    assert settings.harvester.types == {"a": folder / "sub/a.csv", "b": tmp_path / "b.csv"}


def test_flags_and_variables_take_lists_tables_and_any_password(folder_with, monkeypatch):
    monkeypatch.setenv("PB_EXPOSURE__POINTS", "[[1, 2]]")
    monkeypatch.setenv("PB_MQTT__PASSWORD", "[123]")
    monkeypatch.setenv("PB_HOME_ASSISTANT__PREFIX", "1")
    flags = {"plan.bounds": "{x = [0, 1], y = [0, 2]}", "metrics.port": ""}
    settings = load_settings(folder_with("[metrics]\nport = 9\n"), flags)
    assert settings.exposure.points == [[1, 2]]
    assert settings.mqtt.password.get_secret_value() == "[123]"
    assert (settings.plan.bounds.y, settings.metrics.port, settings.home_assistant.prefix) == (
        (0, 2),
        None,
        "1",
    )


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_site_file_saved_on_windows(tmp_path, codec):
    path = tmp_path / "site.toml"
    path.write_bytes(HEAD.replace("lab", "Büro").replace("\n", "\r\n").encode(codec))
    assert load_settings(path).name == "Büro"


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("[mqtt]\nprot = 1", ":5: mqtt.prot is not a known key; did you mean mqtt.port?"),
        ("[contrl]\nslot_s = 1", ":4: contrl is not a known key; did you mean control?"),
        ("slot_s = 1", "did you mean control.slot_s?"),
        ("[control]\nslot = 1", "did you mean control.slot_s?"),
        ("[control]\n\nslot_s = nan", ":6: control.slot_s should be"),
        ("speed = true", ":4: speed should be a number"),
        ("[device]\nsleep_w = 1", ":4: device sleep_w is above active_w"),
        ("[exposure]\nlimit = 'fcc'", ":5: exposure.limit should be 'fcc-public'"),
        ("[[foreign]]\ntopic='a'\nunit='J'\n[[foreign]]\ntopic='a'\nunit=1", ":9: foreign[1].unit"),
        ("version = 2\nnovelty = 1", ":4: the file has version 2"),
        ("speed = 1,5", ":4: is not valid TOML"),
        ("[mqtt]\npassword = hunter2", ":5: is not valid TOML"),
        ("[mqtt]\npasword = 'hunter2'", "did you mean mqtt.password?"),
        ("[mqtt]\npassword = ['hunter2']", ":5: mqtt.password should be"),
        ("mqtt = 'hunter2'", ":4: mqtt should be a table"),
        pytest.param("a = " + "[" * 5000, "too deeply nested", id="deep"),
        ("[device]\nharvester = 'big'", "site.toml: harvester 'big' is not in [harvester.types]"),
        ("[beacon]\nfailsafe_w = 2\n[control]\nbudget_w = 1", "above control.budget_w"),
        ("[beacon]\nfailsafe_w = 4\n[exposure]\npoints = [[1, 0, 2]]", "lower it for b1"),
    ],
)
def test_errors_name_file_line_and_cause_but_no_secret(folder_with, toml, message):
    with pytest.raises(InputError, match=r"site\.toml") as error:
        load_site(folder_with(toml))
    assert message in str(error.value)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("PB_MQTT_PORT", "PB_MQTT_PORT is not a setting; did you mean PB_MQTT__PORT?"),
        ("PB_SPEEED", "did you mean PB_SPEED?"),
        ("PB_MQTT__PORT", "PB_MQTT__PORT: mqtt.port should be a valid integer"),
        ("PB_MQTT", "PB_MQTT: "),
    ],
)
def test_a_bad_variable_is_named(monkeypatch, name, message):
    monkeypatch.setenv(name, "hunter2")
    with pytest.raises(InputError) as error:
        load_settings(None, defaults=REQUIRED)
    assert message in str(error.value)
    assert "hunter2" not in str(error.value)


def test_a_misspelt_flag_is_named():
    with pytest.raises(InputError, match=r"--set control\.polcy: .* control\.policy\?"):
        load_settings(None, {"control.polcy": "lp"}, REQUIRED)


@pytest.mark.slow
@given(
    st.dictionaries(
        st.sampled_from(sorted(key_types(Settings))),
        st.text(max_size=5) | st.sampled_from(["[]", "[[1]]", "{}", "{x=1}", "inf", "~x", "2"]),
        max_size=3,
    )
)
def test_any_flags_give_settings_or_an_input_error(flags):
    try:
        assert load_settings(None, flags, REQUIRED).devices.is_absolute()
    except InputError as error:
        assert str(error)


def test_any_model_gets_the_same_errors_and_paths(tmp_path):
    class Scenario(Section):
        trace: Path
        rooms: list[Area] = []

    path = tmp_path / "scenario.toml"
    path.write_text("trace = 't.csv'")
    assert read_toml_model(path, Scenario).trace == tmp_path / "t.csv"
    path.write_text("trace = 't.csv'\nroom = []")
    with pytest.raises(InputError, match=r"scenario\.toml:2: room .* rooms\?"):
        read_toml_model(path, Scenario)


def test_columns_override_their_section_row_by_row(folder_with):
    devices = "id,x,y,Capacity (mJ)\na,0,0,500\nb,1,1,\n"
    beacons = "id,x,y,mobile\na,0,0,yes\nb,1,1,\n"
    site = load_site(folder_with("[device]\ncapacity_j = 2", devices=devices, beacons=beacons))
    assert site.devices.capacity_j.tolist() == [0.5, 2]
    assert site.beacons.mobile.tolist() == [True, False]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"devices": "id,x,y,activity\na,0,0,1\nb,0,0,50"}, "devices.csv:3: b: activity should"),
        ({"devices": "id,x,y,sleep_w\na,0,0,1"}, "devices.csv:2: a: sleep_w is above active_w"),
        ({"devices": "id,x,y,harvester\na,0,0,big"}, "devices.csv:2: harvester 'big'"),
        ({"devices": "id,x,y\na,0,0\nb,0,1e9"}, "devices.csv:3: a coordinate is beyond"),
        ({"beacons": "id,x,y,failsafe_w\na,0,0,5"}, "beacons.csv:2: a: failsafe_w is above"),
        ({"beacons": "id,x,y,power_w\na,0,0,1"}, "meant to be max_power_w"),
        ({"beacons": "id,x,y\n"}, "beacons.csv: has a header but no rows"),
    ],
)
def test_bad_rows_are_named(folder_with, tables, message):
    with pytest.raises(InputError, match=message):
        load_site(folder_with(**tables))


def test_too_many_devices(folder_with, monkeypatch):
    monkeypatch.setattr(node_tables, "MAX_DEVICES", 1)
    with pytest.raises(InputError, match="has 2 rows, more than the limit of 1"):
        load_site(folder_with())


def test_a_site_can_be_assembled_without_beacons_but_not_with_twins(folder_with):
    site = load_site(folder_with("[beacon]\nfailsafe_w = 1\n[exposure]\npoints = [[9, 9]]"))
    none, twins = site.beacons.take(np.arange(0)), site.beacons.take(np.array([0, 0]))
    assert len(assemble_site(site.settings, site.devices, none).beacons) == 0
    with pytest.raises(InputError, match="beacon id 'b1' is a duplicate"):
        assemble_site(site.settings, site.devices, twins)


def test_a_written_site_is_the_same_after_a_move(folder_with, tmp_path):
    source = folder_with(
        "[mqtt]\npassword = 'hunter2'\n[radio]\ngains = 'gains.csv'\n"
        "[device]\nvoltage_table = 'cell.csv'\n[harvester.types]\nbig = 'curve.csv'\n"
        "[exposure]\nareas = [{x = [0, 1], y = [0, 1]}]\n",
        devices='id,x,y,harvester,voltage_table\n007,0.1,1e-9,big,\n"ü, 2",4,0,,other.csv\n',
        beacons="id,x,y,mobile,max_power_w\n=b,1,0,yes,4\n",
        gains="device,beacon,gain_db\n007,=b,-30\n",
        cell="voltage_v,energy_j\n2,0\n3,1\n",
        other="voltage_v,energy_j\n2,0\n4,1\n",
        curve=CURVE,
    )
    site = load_site(source)
    assert write_site(site, tmp_path / "out") == []
    shutil.rmtree(source)
    moved = (tmp_path / "out").rename(tmp_path / "moved")

    again = load_site(moved)
    for before, after in ((site.devices, again.devices), (site.beacons, again.beacons)):
        for key in {field.name for field in dataclasses.fields(before)} - {"voltage_table"}:
            np.testing.assert_array_equal(getattr(before, key), getattr(after, key), key)
    assert [again.energy_from_voltage_j(row, 3) for row in (0, 1)] == [1, 0.5]
    assert again.measured_gains == {("007", "=b"): pytest.approx(1e-3)}
    assert again.curves["big"].output_w(np.array([1e-3])) == pytest.approx(5e-4)
    assert again.settings.exposure == site.settings.exposure
    written = tomllib.loads((moved / "site.toml").read_text())
    assert set(written) == {"version", *REQUIRED, "radio", "device", "harvester", "exposure"}
    assert (moved / "beacons.csv").read_text().startswith("id,x,y,z,mobile\n")


def test_writing_over_the_users_files_keeps_each_version_once(folder_with):
    folder = folder_with(
        "# mine\n[plan]\ninstalled = 'beacons.csv'\n", devices="id,x,y,room\na,0,0,hall\n"
    )
    originals = {path.name: path.read_text() for path in folder.iterdir()}
    backups = write_site(load_site(folder), folder)
    assert {path.stem: path.read_text() for path in backups} == originals
    assert load_settings(folder).plan.installed.read_text() == originals["beacons.csv"]
    assert write_site(load_site(folder), folder) == []

    (folder / "devices.csv").write_text("id,x,y,room\na,0,0,attic\n")
    assert write_site(load_site(folder), folder) == [folder / "devices.csv.2.bak"]
    assert "hall" in (folder / "devices.csv.bak").read_text()


def test_a_linked_table_is_not_written_through(folder_with, tmp_path):
    folder = folder_with()
    original = (folder / "devices.csv").rename(tmp_path / "mine.csv")
    (folder / "devices.csv").symlink_to(original)
    write_site(load_site(folder), folder)
    assert original.read_text().startswith("id,x,y\n")
