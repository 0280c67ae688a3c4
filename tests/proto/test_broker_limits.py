"""Brokers as users have them: addresses, limits, and features that are turned off."""

import time
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from pb_emulator.demo.broker import free_port
from pb_proto.mqtt.address import Endpoint
from pb_proto.mqtt.limits import ALWAYS_SAFE_BYTES, MAX_PACKET_BYTES, Backoff, PacketLimit, Trial
from pb_proto.mqtt.settings import MqttSettings
from support import picky_broker as wire
from support.logins import certify
from support.rig import PATIENCE_S, eventually

WILL = ("t/will", b"gone")


def echoes(link, payload=b"hello"):
    heard = []
    link.on("t/x", lambda _topic, payload, _retained: heard.append(payload))
    link.start()
    assert link.ready.wait(PATIENCE_S), link.problem
    assert link.publish("t/x", payload)
    return eventually(lambda: heard) == [payload]


def first_problem(link):
    link.start()
    return eventually(lambda: link.problem != "not connected yet" and link.problem)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"host": "broker.lan"}, ("broker.lan", 1883, False, None)),
        ({"host": " broker.lan:8883 ", "tls": True}, ("broker.lan", 8883, True, None)),
        ({"host": "broker.lan:1884", "port": 1883}, ("broker.lan", 1884, False, None)),
        ({"host": "mqtt://10.0.0.2/"}, ("10.0.0.2", 1883, False, None)),
        ({"host": "MQTTS://broker.lan"}, ("broker.lan", 8883, True, None)),
        ({"host": "mqtts://broker.lan", "port": 443}, ("broker.lan", 443, True, None)),
        ({"host": "[::1]"}, ("::1", 1883, False, None)),
        ({"host": "::1", "port": 7}, ("::1", 7, False, None)),
        ({"host": "ws://[::1]:9001"}, ("::1", 9001, False, "/mqtt")),
        ({"host": "wss://broker.lan/ws?key=1"}, ("broker.lan", 443, True, "/ws?key=1")),
    ],
)
def test_an_address_is_understood_as_people_write_it(settings, expected):
    assert MqttSettings(**settings).endpoint == Endpoint(*expected)


@pytest.mark.parametrize(
    ("host", "cause"),
    [
        ("http://broker.lan", "mqtt, mqtts, ws or wss"),
        ("mqtt://ann:secret@broker.lan", "mqtt.username"),
        ("broker.lan:99999", "port"),
        ("broker.lan:secret", "port"),
        ("mqtt://", "no host"),
        ("[::1", "brackets"),
        ("broker.lan/site", "path"),
        ("broker..lan", "host name"),
        ("my broker", "spaces"),
    ],
)
def test_an_address_that_cannot_work_is_refused_with_the_settings(host, cause):
    with pytest.raises(ValidationError, match=cause) as refusal:
        MqttSettings(host=host)
    assert "secret" not in str(refusal.value)


@pytest.mark.slow
def test_websockets_work_with_and_without_tls_and_a_wrong_kind_of_port_is_named(rig, link_to):
    certify(rig.folder, "ca", None, None)
    certify(rig.folder, "broker", "ca", "127.0.0.1")
    plain, secure = free_port(), free_port()
    websocket = "127.0.0.1\nsocket_domain ipv4\nprotocol websockets\n"
    rig.start_broker(
        f"listener {plain} {websocket}listener {secure} {websocket}"
        f"certfile {rig.folder}/broker.crt\nkeyfile {rig.folder}/broker.key"
    )
    rig.logged("running", f"broker-{rig.port}")
    assert echoes(link_to(plain, host="ws://127.0.0.1"), bytes(20_000))
    assert echoes(link_to(secure, host="wss://127.0.0.1", ca_file=rig.folder / "ca.crt"))
    assert f"set mqtt.host to ws://127.0.0.1:{plain}" in first_problem(link_to(plain))
    assert "WebSocket handshake failed" in first_problem(link_to(rig.port, host="ws://127.0.0.1"))


def test_every_client_id_starts_with_the_setting_and_no_two_are_alike(rig, link_to):
    rig.start_broker("clientid_prefixes hall")
    assert "mqtt.client_id" in first_problem(link_to(rig.port))
    first = link_to(rig.port, client_id="hall")
    assert echoes(first) and echoes(link_to(rig.port, client_id="hall"))
    assert "already connected" not in rig.log(f"broker-{rig.port}")


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_broker_without_qos_1_works(rig, link_to, protocol):
    rig.start_broker("max_qos 0")
    assert echoes(link_to(rig.port, WILL, protocol=protocol))


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_broker_without_retain_is_named(rig, link_to, protocol):
    rig.start_broker("retain_available false")
    assert "refuses retained messages" in first_problem(link_to(rig.port, WILL, protocol=protocol))


def test_announced_limits_are_kept(rig, link_to):
    rig.start_broker("max_packet_size 8192\nmax_keepalive 10\nretain_available false")
    link = link_to(rig.port, protocol="5", keepalive_s=60)
    assert echoes(link, bytes(8100))
    assert (link.safe_bytes, link._client.keepalive) == (8192, 10)
    assert not link.publish("t/y", bytes(8192))
    assert link.publish("t/y", b"", retain=True)
    link.catch_up(PATIENCE_S)
    assert link.ready.is_set()
    assert rig.log(f"broker-{rig.port}").count("New client connected") == 1


def test_a_packet_limit_that_is_not_announced_is_learned_and_named(rig, link_to):
    rig.start_broker("max_packet_size 8192")
    link, problems = link_to(rig.port), []
    link.on_ready.append(lambda: link.publish("t/large", bytes(20_000)))
    link.start()
    eventually(lambda: problems.append(link.problem) or link.safe_bytes < 8192)
    assert any("20015 bytes on t/large" in str(problem) for problem in problems)
    assert link.ready.wait(PATIENCE_S)
    link.catch_up(PATIENCE_S)
    assert rig.log(f"broker-{rig.port}").count("New client connected") == 3
    rig.kill_broker()
    eventually(lambda: link.safe_bytes == MAX_PACKET_BYTES, "a fresh start")


@given(st.integers(ALWAYS_SAFE_BYTES, MAX_PACKET_BYTES - 1))
def test_splitting_gets_under_any_limit_within_a_few_drops(true_limit_bytes):
    limit, drops = PacketLimit(), 0
    while (size_bytes := limit.safe_bytes(0)) > true_limit_bytes:
        limit.connected(None)
        limit.started(1, Trial("t", size_bytes))
        limit.dropped(0)
        drops += 1
    assert drops <= (5 if true_limit_bytes >= 2048 else 15)
    assert limit.largest_bytes(0) >= true_limit_bytes
    assert limit.largest_bytes(86400) == MAX_PACKET_BYTES


def test_one_drop_after_a_large_packet_sets_no_limit():
    limit = PacketLimit()
    for answered in (False, True, False):
        limit.connected(None)
        limit.started(1, Trial("t", 5000))
        if answered:
            limit.answered(1)
        limit.dropped(0)
    assert limit.safe_bytes(0) == MAX_PACKET_BYTES


@pytest.mark.parametrize(("most_filters", "hang_ups"), [(8, 0), (1, 2)])
def test_few_filters_go_in_a_subscribe_and_the_brokers_statistics_are_optional(
    rig, link_to, picky, most_filters, hang_ups
):
    def rule(kind, body):
        filters = wire.filters_of(body) if kind == wire.SUBSCRIBE else []
        if len(filters) > most_filters or (hang_ups and "$SYS/load" in filters):
            return wire.HANG_UP
        return None

    rig.start_broker()
    front = picky(rule)
    link = link_to(front.port)
    link.resubscribe(add=["$SYS/load", *(f"t/{number}" for number in range(30))])
    assert echoes(link)
    assert front.hang_ups == hang_ups


def test_a_keepalive_that_is_refused_as_a_bad_id_is_shortened(rig, link_to, picky):
    def rule(kind, body):
        too_long = kind == wire.CONNECT and int.from_bytes(body[8:10]) > 10
        return wire.IDENTIFIER_REJECTED if too_long else None

    rig.start_broker()
    assert echoes(link_to(picky(rule).port))
    never = link_to(picky(lambda *_: wire.IDENTIFIER_REJECTED).port)
    never.start()
    eventually(lambda: "change mqtt.client_id" in never.problem)


def test_a_link_that_is_dropped_backs_off(rig, link_to, picky):
    rig.start_broker()
    front = picky(lambda kind, _body: wire.HANG_UP if kind == wire.PUBLISH else None)
    link, ready_at = link_to(front.port), []
    link.on_ready += [lambda: ready_at.append(time.monotonic()), lambda: link.publish("t/x", b"")]
    link.start()
    eventually(lambda: len(ready_at) >= 6)
    pauses_s = [after - before for before, after in pairwise(ready_at[:6])]
    assert all(pause_s >= 0.02 * 2**number for number, pause_s in enumerate(pauses_s))
    eventually(lambda: "keeps hanging up" in str(link.problem))


def test_an_absent_broker_is_tried_often_however_long_the_back_off_was():
    backoff = Backoff(retry_s=0.2)
    assert 4 <= [backoff.next_pause_s(broker_is_there=True) for _ in range(20)][-1] <= 5
    assert max(backoff.next_pause_s(broker_is_there=False) for _ in range(20)) <= 0.2
