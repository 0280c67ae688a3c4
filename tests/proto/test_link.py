"""The known traps of paho and Mosquitto, against the real ones."""

import os
import resource
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from pb_controller.daemon.outbox import Outbox
from pb_controller.daemon.selfcheck import SelfCheck
from pb_emulator.demo.broker import find_mosquitto
from pb_proto.mqtt.link import MAX_PACKET_BYTES
from pb_proto.mqtt.topics import DROPPED_TOPIC
from support.rig import PATIENCE_S, eventually
from support.sites import ROOT, make_site


def listening(link, pattern="t/#"):
    heard = []
    link.on(pattern, lambda _topic, payload, _retained: heard.append(payload))
    link.start()
    return heard


def up(link):
    assert link.ready.wait(PATIENCE_S), link.problem
    return link


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_it_waits_reconnects_subscribes_again_and_sends_nothing_late(rig, link_to, protocol):
    link = link_to(rig.port, protocol=protocol)
    heard = listening(link)
    eventually(lambda: "connection refused" in link.problem)
    for _ in range(2):
        assert not link.publish("t/x", b"while away")
        rig.start_broker()
        heard.clear()
        assert up(link).publish("t/x", b"now")
        assert eventually(lambda: heard) == [b"now"]
        rig.kill_broker()
        eventually(lambda: not link.ready.is_set())


def test_neither_a_failing_handler_nor_an_oversized_message_jams_it(rig, link_to):
    rig.start_broker(f"max_packet_size {MAX_PACKET_BYTES}")
    link = link_to(rig.port)
    link.on("bad", lambda *_: 1 / 0)
    heard = listening(link)
    assert up(link).publish("bad", b"")
    assert not link.publish("t/x", bytes(MAX_PACKET_BYTES))
    link.publish("t/x", b"alive")
    assert eventually(lambda: heard) == [b"alive"]
    assert rig.log(f"broker-{rig.port}").count("New client connected") == 1


def test_two_links_of_one_role_do_not_evict_each_other(rig, link_to):
    rig.start_broker()
    first, second = link_to(rig.port), link_to(rig.port)
    heard = listening(first)
    up(first)
    second.start()
    up(second).publish("t/x", b"both")
    assert eventually(lambda: heard) == [b"both"]
    assert "already connected" not in rig.log(f"broker-{rig.port}")
    assert first._client.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_retained_messages_are_marked_and_come_before_it_is_ready(rig, link_to):
    watcher = rig.up(make_site([(0, 0)], [(1, 0)]))
    watcher.send("old", b"1", retain=True)
    link, events = link_to(rig.port), []
    link.on("pb/lab/+", lambda _topic, _payload, retained: events.append(retained))
    link.on_ready.append(lambda: events.append("ready"))
    link.start()
    up(link).publish("pb/lab/new", b"2", retain=True)
    eventually(lambda: len(events) == 3)
    assert events == [True, "ready", False]


def test_a_frozen_broker_is_given_up_and_what_was_queued_for_it_is_dropped(rig, link_to):
    rig.start_broker()
    link = link_to(rig.port, keepalive_s=1)
    heard = listening(link)
    up(link)
    rig.signal(f"broker-{rig.port}", signal.SIGSTOP)
    for _ in range(30):
        link.publish("t/x", bytes(1_000_000))
    eventually(lambda: link.problem == "the broker does not answer")
    rig.kill_broker()
    rig.start_broker()
    up(link).publish("t/x", b"now")
    assert eventually(lambda: heard) == [b"now"]


def test_a_port_that_answers_with_rubbish_is_tried_again(link_to):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE_S)
        link = link_to(server.getsockname()[1], protocol="5")
        link.start()
        for rubbish in (b"HTTP/1.1 400 Bad Request\r\n\r\n" * 9, b"\x20\x03\x00\x07\x00", b""):
            with server.accept()[0] as client:
                client.recv(1000)
                client.sendall(rubbish)
        assert not link.ready.is_set()


def test_too_many_open_files_are_named(rig, link_to):
    rig.start_broker()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    files = [os.open(os.devnull, os.O_RDONLY) for _ in range(1024)]
    try:
        link = link_to(rig.port)
        link.start()
        eventually(lambda: "files open" in link.problem)
        eventually(lambda: rig.log(f"broker-{rig.port}").count("New connection") > 3)
        assert "files open" in link.problem
    finally:
        for file in files:
            os.close(file)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.slow
@pytest.mark.parametrize("shipped", [True, False], ids=["ours loses none", "defaults are noticed"])
def test_a_burst_of_reports_and_the_brokers_configuration(rig, link_to, shipped):
    config, count = rig.folder / "broker.conf", 20_000
    ours = (ROOT / "systemd/mosquitto.conf").read_text() * shipped
    config.write_text(
        f"listener {rig.port} 127.0.0.1\nallow_anonymous true\nuser root\n{ours}sys_interval 1\n"
    )
    rig.children.start("broker", [find_mosquitto(), "-c", config])
    link, events = link_to(rig.port), []
    out = Outbox(0.0)
    check = SelfCheck(make_site([(0, 0)], [(1, 0)]), out, events.append)
    link.on(DROPPED_TOPIC, out.router.deliver)
    link.start()
    up(link)

    def client(program, *arguments, lines=b""):
        where = ["-h", "127.0.0.1", "-p", str(rig.port), "-t", "reports", "-q", "1"]
        return subprocess.check_output([program, *where, *arguments], input=lines, timeout=120)

    # A subscriber that is as slow as can be: it collects its session's queue afterwards.
    client("mosquitto_sub", "-c", "-i", "slow", "-E")
    if not shipped:
        eventually(lambda: check._dropped is not None)
    client("mosquitto_pub", "-l", lines=b'{"energy_j":0.3}\n' * count)
    if shipped:
        assert client("mosquitto_sub", "-c", "-i", "slow", "-C", str(count)).count(b"\n") == count
    else:
        assert "max_queued_messages" in eventually(lambda: events)[0].reason


def test_catching_up_handles_what_was_on_its_way(rig, link_to):
    watcher = rig.up(make_site([(0, 0)], [(1, 0)]))
    link, heard = link_to(rig.port), []
    link.on("pb/lab/slow", lambda *_: heard.append(time.sleep(0.2)))
    link.start()
    up(link)
    watcher.send("slow", b"1")
    link.catch_up(PATIENCE_S)
    assert heard


def test_closing_loses_nothing_while_the_broker_is_still_sending(rig, link_to):
    watcher = rig.up(make_site([(0, 0)], [(1, 0)]))
    for attempt in range(10):
        link = link_to(rig.port)
        listening(link, "pb/lab/#")
        up(link)
        for number in range(50):
            link.publish(f"pb/lab/{attempt}", b"%d" % number)
        link.close(PATIENCE_S)
    eventually(lambda: len(watcher.all("+")) == 500, "every message")


def test_a_closed_link_holds_no_file(rig, link_to):
    rig.start_broker()
    before, link = list(Path("/dev/fd").iterdir()), link_to(rig.port)
    link.start()
    up(link).close(PATIENCE_S)
    assert len(list(Path("/dev/fd").iterdir())) <= len(before)
