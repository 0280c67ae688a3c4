import json

import numpy as np
import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.commands.foreign import command
from pb_controller.files.foreign import ForeignReader
from pb_controller.model.devices import Devices
from pb_controller.model.site import Site
from support.sites import ROOT, make_site

EUI = "A84041000181C5F2"
SENML = [
    {"bn": "urn:dev:ow:10e2073a01080063:", "n": "temp", "u": "Cel", "v": 21},
    {"n": "battery", "u": "%EL", "v": 55},
]


def reader_of(store=None, **source):
    """For a site with the devices d0 and one named by its EUI, which hold 2 J."""
    source = {"topic": "z/{id}", "unit": "percent"} | source
    site = make_site([[0, 0]], [[1, 0]], foreign=[source], device=store or {"capacity_j": 2})
    devices = Devices.build(
        ["d0", EUI], np.zeros((2, 2)), site.settings.device, epc=np.array(["e200ab", ""])
    )
    return ForeignReader(Site(site.settings, devices, site.beacons))


def read(reader, payload, topic="z/d0"):
    if not isinstance(payload, bytes):
        payload = json.dumps(payload).encode()
    return reader.read(topic, payload)


@pytest.mark.parametrize(
    ("source", "payload"),
    [
        ({"value": "battery"}, b'{"battery":55}\0'),
        ({"value": "battery"}, b'{"battery":55}\0\xff\xfe old buffer'),
        ({"value": "battery"}, b'\xef\xbb\xbf{"battery":55}\r\n'),
        ({"value": "battery"}, b'{"t":NaN,"h":-Infinity,"battery":55}'),
        ({"value": "battery"}, b'{"t":nan,"h":-inf,"p":ovf,"say":"nan","battery":55}'),
        ({"value": "battery"}, b'{"room":"K\xfcche","battery":"55 %"}'),
        ({}, b"55\0"),
        ({}, b" 55,0 %\n"),
        ({"value": "power.battery.level"}, {"power": {"battery.level": 55, "battery": 1}}),
        ({"value": "battery.level"}, {"battery.level": 55}),
        ({"value": "a[0]"}, {"a[0]": 55}),
        ({"value": "log.1.b"}, {"log": [{"b": 1}, {"b": 55}]}),
        ({"value": "log[-1].b"}, {"log": [{"b": 1}, {"b": 55}]}),
        ({"value": "m[type=bat.1].x"}, {"m": [{"type": "bat.1", "x": 55}, {"type": "t", "x": 1}]}),
        ({"value": "objectJSON.b"}, {"objectJSON": '{"b": 55}'}),
        ({"value": "[n=battery].v"}, SENML),
        ({"value": "[n=battery].v"}, SENML[::-1]),
        ({"value": "[n=urn:dev:ow:10e2073a01080063:battery].v"}, SENML),
        ({"value": "[n=b].v"}, [{"bv": 50, "n": "b", "t": 0, "v": 5}, {"n": "b", "t": -9, "v": 9}]),
        ({"unit": "fraction"}, 0.55),
        ({"scale": 0.5}, 110),
        ({"scale": 0.5, "offset": -1}, 112),
        ({"unit": "J"}, 1.1),
    ],
)
def test_every_form_gives_the_same_energy(source, payload):
    reader = reader_of(**source)
    (reading,) = read(reader, payload)
    assert (reading.device_id, reading.report.energy_j) == ("d0", pytest.approx(1.1))
    assert reader.hints() == []


@pytest.mark.parametrize(
    ("source", "payload", "cause"),
    [
        ({"value": "b"}, b'{"b":NaN}', "b is not a number"),
        ({"value": "b"}, {"b": True}, "b is not a number"),
        ({"value": "b"}, {"b": 10**400}, "b is not a number"),
        ({"value": "b"}, {"b": "2.9 V"}, "is in 'V', and not in percent"),
        ({"value": "0.v"}, SENML, "is in 'Cel', and not in percent"),
        ({}, b"unavailable", "neither JSON nor a number"),
        ({}, b"[" * 5000, "nests too deep"),
        ({}, b" " * 40_000, "the limit is"),
        ({"unit": "V"}, 2900, "is it in mV"),
        ({"unit": "mV"}, 2.9, "is it in V"),
        ({"unit": "mV"}, 65535, "far outside"),
        ({"unit": "packets", "value": "n"}, {"n": -1}, "not a count"),
        ({"unit": "dBm"}, 1e9, "received_w"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_a_reading_is_refused(source, payload, cause):
    capacitor = {"capacitance_f": 0.05, "cutoff_v": 2.4, "full_v": 3.3}
    (reading,) = read(reader_of(capacitor, **source), payload)
    assert reading.report is reading.packet is None
    assert cause in reading.refusal


def test_a_misspelt_value_is_counted_and_told_once():
    reader = reader_of(value="batery")
    assert not any(read(reader, {"battery": 55, "contact": True}) for _ in range(25))
    expected = "on z/{id}, 25 messages arrived, none had `batery`; did you mean `battery`?"
    assert reader.hints() == [expected]
    assert (reader.hints(), reader.problems()) == ([], [expected])


def test_other_kinds_of_message_and_other_devices_are_no_problem():
    reader = reader_of(topic="up", id="who", value="battery")
    read(reader, {"who": "d0", "battery": 55}, "up")
    for payload in [{"who": "d0", "contact": 1}, {"who": "lamp", "battery": 1}, {}, b"online"] * 9:
        assert read(reader, payload, "up") == []
    assert reader.problems() == []


@pytest.mark.parametrize(
    ("source", "topic", "payload", "hint"),
    [
        ({}, f"z/{EUI.lower()}", 55, f"name `{EUI.lower()}`, and the site has `{EUI}`"),
        ({"id": "e"}, "up", {"e": f"eui-{EUI.lower()}"}, f"the site has `{EUI}`"),
        ({"id": "e"}, "up", {"e": "lamp\x1b"}, "none from a device of this site, but from `lamp?`"),
        ({"id": "devEUI"}, "up", {"info": {"devEui": 1}}, "`devEUI`; did you mean `info.devEui`"),
        ({"id": "e"}, "up", b"\x01\x02", "5 messages arrived, none was JSON"),
        ({"value": "battery"}, "z/d0", SENML, "did you mean `[n=battery].v`?"),
        ({"value": "soc"}, "z/d0", {"bat": 1, "t": 2}, "there is `bat`, `t`"),
        ({"value": "0.v"}, "z/d0", [{"n": "temp", "v": 21}], "by its position"),
        ({}, "z/d0", 0.8, '0.8 is read as 0.8%; if they run from 0 to 1, set unit = "fraction"'),
    ],
)
def test_a_wrong_setting_is_explained(source, topic, payload, hint):
    reader = reader_of(**({"topic": "up", "value": "v"} if "id" in source else {}) | source)
    assert reader.subscription_of(topic) in reader.subscriptions()
    for _ in range(5):
        read(reader, payload, topic)
    assert hint in " ".join(reader.hints())


def test_a_name_with_a_slash_and_a_topic_without_a_name():
    reader = reader_of(names={"hall/door": "d0"})
    assert reader.subscriptions()["z/hall/door"] == "d0"
    assert reader.patterns == ["z/+", "z/+/+"]
    assert [reading.device_id for reading in read(reader, 55, "z/hall/door")] == ["d0"]
    assert read(reader, 55, "z/d0/set") == []
    reader = reader_of(topic="cellar/battery", device="d0")
    assert [reading.device_id for reading in read(reader, 55, "cellar/battery")] == ["d0"]


def test_tags_are_heard_by_message_by_list_and_by_power():
    assert read(reader_of(unit="packets"), b"\x01\xff")[0].packet.count == 1
    reader = reader_of(topic="r", each="reads", id="epc", value="n", unit="packets")
    reads = [{"epc": "E200AB", "n": 3}, {"epc": "other", "n": 1}, {"epc": EUI, "n": 2}]
    heard = [(r.device_id, r.packet.count) for r in read(reader, {"reads": reads}, "r")]
    assert heard == [("d0", 3), (EUI, 2)]
    packet = read(reader_of(unit="dBm"), -10)[0].packet
    assert (packet.count, packet.received_w) == (0, pytest.approx(1e-4))


def test_a_running_total_counts_each_packet_once():
    reader = reader_of(unit="counter")
    totals = (100, 103, 103, 102, 104, 0, 2)
    counts = [sum(r.packet.count for r in read(reader, total)) for total in totals]
    assert counts == [1, 3, 0, 0, 1, 1, 2]


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["d0", "1 V", "{"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["n", "v", "bv", "bn", "t", "u"]), inner, max_size=4)
    ),
)


@pytest.mark.slow
@given(
    JSON | st.binary(max_size=30),
    st.sampled_from([None, "v", "0.v", "[n=d0].v", "v.[", "n.0"]),
    st.sampled_from(["percent", "V", "counter", "dBm"]),
)
def test_any_message_gives_one_outcome_or_none(payload, path, unit):
    reader = reader_of(value=path, unit=unit)
    for reading in read(reader, payload):
        assert sum(map(bool, (reading.report, reading.packet, reading.refusal))) == 1
    assert all(isinstance(problem, str) for problem in reader.problems(at_once=True))


@pytest.mark.parametrize(
    ("topic", "payload", "said", "yields"),
    [
        ("zigbee2mqtt/hall_door", '{"battery": 64}', "hall_door: 0.64 J of 1 J (64.0%)", True),
        ("sensors/shelf-2/millivolts", "2600", "shelf-2: 2.6 V, so 0.5808 J", True),
        ("sensors/hall_door/millivolts", "2600", "needs the device's capacitance_f", False),
        ("zigbee2mqtt/hall_door", '{"battery": 255}', "refused: 2.55 J is outside", False),
        ("zigbee2mqtt/hall_door", '{"bat": 64}', "none had `battery`; there is `bat`", False),
        ("zigbee2mqtt/Hall-Door", '{"battery": 64}', "the site has `hall_door`", False),
        ("elsewhere", "1", "the topic fits none of", False),
    ],
)
def test_the_command_says_what_a_sample_yields(capsys, topic, payload, said, yields):
    try:
        command(ROOT / "examples/foreign", topic, payload)
    except typer.Exit as failure:
        assert (failure.exit_code, yields) == (1, False)
    else:
        assert yields
    assert said in capsys.readouterr().out
