"""The daemon through Mosquitto: how fast it takes reports in, and whole slots with the emulator.

python benchmarks/daemon.py intake
python benchmarks/daemon.py loop                                # the demo site at speed 1500
python benchmarks/daemon.py loop SITE --speed 2 --slots 10      # any planned site
"""

import argparse
import json
import threading
import time
from contextlib import closing
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import paho.mqtt.client as paho
from raw_mqtt import RawClient, publish_packet

from pb_controller.daemon import interface as io
from pb_controller.daemon.machine import Machine
from pb_controller.files.load import load_site
from pb_controller.ledger.keyring import Keyring
from pb_controller.model.beacons import Beacons
from pb_controller.model.devices import Devices
from pb_controller.model.settings.site import Settings
from pb_controller.model.site import Site
from pb_controller.process.cli import tune_process
from pb_controller.process.logs import configure_logs
from pb_emulator.commands.demo import BUILT_IN_SITE
from pb_emulator.demo.broker import LOOPBACK, free_port, start_broker
from pb_emulator.demo.processes import Children
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.settings import MqttSettings
from pb_proto.mqtt.topics import Topics

PATIENCE_S = 600


def burst_s(port, burst, done):
    """Packets made beforehand and written to a socket, so that the subscriber sets the pace."""
    done.clear()
    with closing(RawClient(port)) as client:
        started = time.perf_counter()
        client.socket.sendall(burst)
        assert done.wait(PATIENCE_S), "reports were lost"
        return time.perf_counter() - started


def intake(options, port, _children, _scratch):
    settings = Settings(name="bench", devices="-", beacons="-")
    total = options.devices
    ids = [f"d{n:06}" for n in range(total)]
    topics = Topics("bench")
    done = threading.Event()
    site = Site(
        settings,
        Devices.build(ids, np.zeros((total, 3)), settings.device),
        Beacons.build(["b"], np.zeros((1, 3)), settings.beacon),
    )
    report = {"energy_j": 0.512345, "seq": 1234, "slot": 1, "active": 0.4321}
    singles = b"".join(
        publish_packet(topics.battery(name), json.dumps(report).encode()) for name in ids
    )
    named = [{"id": name, **report} for name in ids]
    batches = b"".join(
        publish_packet(
            topics.batteries("g"), json.dumps({"reports": named[start : start + 500]}).encode()
        )
        for start in range(0, total, 500)
    )

    def bare_s():
        client, counter = paho.Client(paho.CallbackAPIVersion.VERSION2), count(1)
        client.on_message = lambda *_: next(counter) == total and done.set()
        client.on_subscribe = lambda *_: done.set()
        done.clear()
        client.connect(LOOPBACK, port)
        client.subscribe(topics.battery("+"))
        client.loop_start()
        done.wait(PATIENCE_S)
        seconds = burst_s(port, singles, done)
        client.disconnect()
        client.loop_stop()
        return seconds

    def ours_s(burst):
        """Through the whole state machine, until it closes the window on the last report."""
        machine, lock, solves = (
            Machine(site, Keyring(), "p", time.monotonic()),
            threading.Lock(),
            [],
        )

        def feed(given):
            with lock:
                actions = machine.handle(given, time.monotonic())
            for action in actions:
                if isinstance(action, io.Publish) and action.topic == topics.slot:
                    feed(io.Received(action.topic, action.payload, False))
                elif isinstance(action, io.Solve):
                    solves.append(action)
                    done.set()

        with closing(Link(MqttSettings(port=port), "benchmark")) as link:
            link.on("#", lambda *message: feed(io.Received(*message)), subscribe=False)
            link.resubscribe(add=[topics.battery("+"), topics.batteries("+")])
            link.start()
            link.ready.wait(PATIENCE_S)
            for given in (io.Connected(), io.StateRecovered(None), io.Connected()):
                feed(given)
            seconds = burst_s(port, burst, done)
            assert len(solves[0].inputs.reports.device) == total
            return seconds

    rounds = [(bare_s(), ours_s(singles), ours_s(batches)) for _ in range(options.rounds)]
    rates = total / np.array(rounds)
    bare, single, batched = np.median(rates, axis=0)
    # Ratios are taken within a round, since a machine's pace drifts.
    of_bare, of_single = np.median(rates[:, 1:] / rates[:, :-1], axis=0)
    print(f"bare paho        {bare:9,.0f} reports a second")
    print(f"single reports   {single:9,.0f}   {of_bare:.2f} of bare paho")
    print(f"batches of 500   {batched:9,.0f}   {of_single:.1f} times single reports")


def loop(options, port, children, scratch):
    site = load_site(options.site, {"speed": options.speed})
    topics, summaries, first_at, last_at = Topics(site.settings.name), [], {}, {}
    flags = (options.site, "--port", port, "--speed", options.speed)

    def note(into):
        return lambda _, payload, __: into.setdefault(json.loads(payload)["slot"], time.monotonic())

    def wait_for(condition):
        give_up_at = time.monotonic() + PATIENCE_S + options.slots * site.settings.real_slot_s
        while not condition():
            children.check()
            assert time.monotonic() < give_up_at, "gave up waiting"
            time.sleep(0.05)

    with closing(Link(MqttSettings(port=port), "benchmark")) as link:
        link.on(topics.summary, lambda _, payload, __: summaries.append(json.loads(payload)))
        link.on(topics.setpoint(site.beacons.ids[0]), note(first_at))
        link.on(topics.setpoint(site.beacons.ids[-1]), note(last_at))
        link.start()
        children.start_module("beacons", "pb_emulator", "beacon", *flags)
        children.start_module("devices", "pb_emulator", "device", *flags)
        children.start_module("run", "pb_controller", "run", *flags, "--state-dir", scratch)
        wait_for(lambda: any(summary["reports_accepted"] for summary in summaries))
        start = len(summaries)
        wait_for(lambda: len(summaries) >= start + options.slots)
        status = Path(f"/proc/{children.running['run'].pid}/status").read_text()
    measured = summaries[start : start + options.slots]
    slots = [summary["slot"] for summary in measured]
    taken = sum(s["reports_accepted"] + s["reports_rejected"] for s in measured)
    answer_s = [s["solve_s"] + last_at[s["slot"]] - first_at[s["slot"]] for s in measured]
    pace_s = (first_at[slots[-1]] - first_at[slots[0]]) / (len(slots) - 1)
    print(f"{len(site.devices):,} devices, {len(site.beacons):,} beacons, {len(slots)} slots")
    print(f"a slot every {pace_s:.4g} s, where {site.settings.real_slot_s:.4g} s is due")
    print(f"reports taken: {taken:,} of {len(slots) * len(site.devices):,}")
    print(
        f"window closed to last setpoint: {np.median(answer_s):.3g} s, most {max(answer_s):.3g} s"
    )
    print(f"optimality gap: at most {max(s['optimality_gap'] for s in measured):.2%}")
    print(f"controller's peak memory: {int(status.split('VmHWM:')[1].split()[0]) / 1024:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["intake", "loop"])
    parser.add_argument("site", nargs="?", type=Path, default=BUILT_IN_SITE)
    parser.add_argument("--devices", type=int, default=100_000, help="for intake")
    parser.add_argument("--rounds", type=int, default=15, help="for intake")
    parser.add_argument("--speed", type=float, default=1500)
    parser.add_argument("--slots", type=int, default=500)
    options = parser.parse_args()
    configure_logs(quiet=True)
    tune_process()
    with TemporaryDirectory() as name, Children(Path(name)) as children:
        port = free_port()
        start_broker(children, Path(name), port, "mosquitto")
        {"intake": intake, "loop": loop}[options.what](options, port, children, Path(name))


if __name__ == "__main__":
    main()
