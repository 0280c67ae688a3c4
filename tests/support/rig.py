"""A real broker, real processes, and a client that watches them."""

import json
import os
import subprocess
import sys
import threading
import time
from dataclasses import replace
from functools import cache
from signal import SIGKILL

import paho.mqtt.client as paho
import pytest

from pb_controller.files.write import write_site
from pb_emulator.demo.broker import find_mosquitto, free_port, start_broker
from pb_emulator.demo.processes import Children
from pb_proto.mqtt.settings import MqttSettings

PATIENCE_S = 60
MODULES = {"pbctl": "pb_controller", "pbemu": "pb_emulator"}
_matches = cache(paho.topic_matches_sub)


def eventually(condition, what="the condition", patience_s=PATIENCE_S):
    """Poll until `condition()` is truthy, and return that."""
    give_up_at = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < give_up_at, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


def cli(program, *arguments, expect=0, env=None):
    """Run `pbctl` or `pbemu` to its end."""
    done = subprocess.run(
        [sys.executable, "-m", MODULES[program], *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=150,
        env=os.environ | (env or {}),
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stdout + done.stderr
    return done


class Watcher:
    """An independent MQTT client. Topics under `root` are given without it."""

    def __init__(self, port, root, patterns=("#",), login=None):
        self.root, self.seen = root + "/", []
        self._subscribed = threading.Event()
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(0.05, 0.05)
        if login:
            client.username_pw_set(*login)
        client.on_connect = lambda *_: client.subscribe([(pattern, 0) for pattern in patterns])
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_disconnect = lambda *_: self._subscribed.clear()
        client.on_message = self._received
        client.connect_async("127.0.0.1", port)
        client.loop_start()

    def _received(self, _client, _data, message):
        try:
            payload = json.loads(message.payload)
        except (ValueError, RecursionError):
            payload = message.payload
        self.seen.append((message.topic.removeprefix(self.root), payload))

    def ready(self):
        assert self._subscribed.wait(PATIENCE_S)
        return self

    def send(self, topic, payload, retain=False):
        data = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        self.ready().client.publish(self.root + topic, data, 1, retain).wait_for_publish(PATIENCE_S)

    def mark(self):
        """Pass this as `since` to leave out what has come so far."""
        return len(self.seen)

    def all(self, pattern, since=0):
        return [payload for topic, payload in self.seen[since:] if _matches(pattern, topic)]

    def next(self, pattern, where=lambda _: True, since=None):
        """The first matching payload from `since` on; by default, from now on."""
        position = self.mark() if since is None else since

        def look():
            nonlocal position
            start, position = position, self.mark()
            return [p for p in self.all(pattern, start) if where(p)]

        return eventually(look, f"a matching message on {pattern}")[0]

    def event(self, kind, node=None, since=0):
        return self.next(
            "event", lambda e: e["kind"] == kind and node in (None, e.get("id")), since
        )

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()
        self.client._reset_sockets()  # or two stay open, and paho fails at 1,024 files


class Rig:
    def __init__(self, folder):
        if find_mosquitto() is None:
            pytest.fail("Mosquitto is not installed; `make test` installs it or says how")
        self.folder, self.port = folder, free_port()
        self.site_dir = folder / "site"
        self.children = Children(folder)
        self._watchers = []

    def start_broker(self, more_config=""):
        start_broker(self.children, self.folder, self.port, "mosquitto", more_config)

    def kill_broker(self):
        self.kill(f"broker-{self.port}")

    def write(self, site):
        """Write the site, pointed at this rig's broker."""
        given = site.settings.mqtt.model_dump(exclude_unset=True)
        private = {
            "mqtt": MqttSettings(**given | {"port": self.port}),
            "state_dir": self.site_dir / "state",
        }
        self.site = replace(site, settings=site.settings.model_copy(update=private))
        write_site(self.site, self.site_dir)

    def up(self, site, *parts):
        """Broker, site and a watcher, and then the named `controller`, `beacons` and `devices`."""
        self.start_broker()
        self.write(site)
        watcher = self.watch().ready()
        for part in parts:
            getattr(self, part)()
        return watcher

    def watch(self, patterns=("#",), login=None):
        self._watchers.append(Watcher(self.port, f"pb/{self.site.settings.name}", patterns, login))
        return self._watchers[-1]

    def start(self, name, program, command, *arguments, env=None):
        variables = [f"{key}={value}" for key, value in (env or {}).items()]
        module = [sys.executable, "-P", "-m", MODULES[program], command, self.site_dir]
        self.children.start(name, ["env", *variables, *module, *map(str, arguments)])

    def controller(self, *arguments, name="controller", env=None):
        self.start(name, "pbctl", "run", *arguments, env=env)

    def beacons(self, *arguments, name="beacons"):
        self.start(name, "pbemu", "beacon", *arguments)

    def devices(self, *arguments, name="devices"):
        self.start(name, "pbemu", "device", *arguments)

    def signal(self, name, number):
        self.children.running[name].send_signal(number)

    def kill(self, name, number=SIGKILL):
        """Return its exit status."""
        self.signal(name, number)
        status = self.children.running[name].wait(PATIENCE_S)
        del self.children.running[name]
        return status

    def log(self, name="controller"):
        return self.children.log_file(name).read_text()

    def logged(self, text, name="controller", since=0):
        """Wait for `text` in a log, after its first `since` characters."""
        eventually(lambda: text in self.log(name)[since:], f"{text!r} in the log of {name}")

    def close(self):
        for watcher in self._watchers:
            watcher.close()
        for name in list(self.children.running):
            self.kill(name)
        for log in sorted(self.folder.glob("*.log")):
            print(f"--- {log.name}\n{log.read_text()[-3000:]}")
