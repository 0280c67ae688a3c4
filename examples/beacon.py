"""A beacon that keeps the lease rules. Put your hardware in `set_power`; it needs only paho-mqtt.

    python beacon.py SITE_NAME BEACON_ID --max-power-w 4

If this process is killed, nothing here can turn the transmitter off. Give the hardware a watchdog
that `set_power` feeds: it is called at least once a second.
"""

import argparse
import json
import math
import os
import queue
import signal
import sys
import time
from contextlib import suppress

import paho.mqtt.client as mqtt

REMEMBERED_RUNS = 8


def set_power(power_w: float) -> None:
    print(f"{power_w:g} W", flush=True)


def read_setpoint(payload: bytes) -> dict:
    """Raises ValueError, KeyError or TypeError for anything but a sound one."""
    absent = {"v": 1, "duty": 1, "period_s": 1, "run": None, "term": None, "stop": False}
    setpoint = absent | json.loads(payload)
    numbers = [setpoint[key] for key in ("slot", "power_w", "valid_s", "duty", "period_s")]
    if not all(
        type(n) in (int, float) and 0 <= n <= 2**53 for n in [*numbers, setpoint["term"] or 0]
    ):
        raise ValueError("a number is missing or out of range")
    if setpoint["v"] != 1 or setpoint["duty"] > 1 or not setpoint["period_s"]:
        raise ValueError("v, duty or period_s is out of range")
    if not isinstance(setpoint["run"], str | None):
        raise ValueError("run is not a text")
    return setpoint


class Lease:
    """What to radiate and when. Times are monotonic, since a wall clock can jump."""

    def __init__(self, max_power_w: float, failsafe_w: float) -> None:
        self.max_power_w = max_power_w
        self.failsafe_w = min(failsafe_w, max_power_w)
        self.power_w = 0.0  # a beacon starts silent
        self.duty = 1
        self.period_s = 1
        self.began_at = 0.0
        self.ends_at = math.inf  # while no lease is in force
        self.stopped = False
        # Where the newest setpoint came from. Each takeover by a controller has a new `run`.
        self.slot = None
        self.run = None
        self.term = None
        self.last_slot_of_run = {}  # of former runs

    def renew(self, setpoint: dict, now: float) -> str:
        """Returns "taken", "stale" or "outranked". A stop is always taken."""
        answer = self.judge(setpoint, in_force=now < self.ends_at < math.inf)
        if answer == "taken":
            self.follow(setpoint)
        elif not setpoint["stop"]:
            return answer
        self.stopped = bool(setpoint["stop"])
        self.power_w = 0.0 if self.stopped else min(setpoint["power_w"], self.max_power_w)
        self.duty = setpoint["duty"]
        self.period_s = setpoint["period_s"]
        self.began_at = now
        self.ends_at = now + setpoint["valid_s"]
        return "taken"

    def judge(self, setpoint: dict, in_force: bool) -> str:
        run = setpoint["run"]
        if self.slot is None:
            return "taken"
        if run is None:  # such a sender may have restarted its count
            first_slot = self.slot if in_force else 0
        elif run == self.run:  # a late copy must neither revive a lease nor lift a stop
            first_slot = self.slot if in_force and not self.stopped else self.slot + 1
        else:
            first_slot = self.last_slot_of_run.get(run, -1) + 1
            if setpoint["term"] is not None and self.term is not None:
                if (setpoint["term"], run) < (self.term, self.run):
                    return "outranked"
            elif in_force and run in self.last_slot_of_run:
                first_slot = max(first_slot, self.slot + 1)
        return "taken" if setpoint["slot"] >= first_slot else "stale"

    def follow(self, setpoint: dict) -> None:
        if setpoint["run"] not in (None, self.run):
            self.last_slot_of_run.pop(setpoint["run"], None)
            if self.slot is not None:
                self.last_slot_of_run[self.run] = self.slot
            self.last_slot_of_run = dict(list(self.last_slot_of_run.items())[-REMEMBERED_RUNS:])
            self.run = setpoint["run"]
            self.term = setpoint["term"]
        self.slot = setpoint["slot"]

    def stop(self) -> None:
        self.stopped = True
        self.power_w = 0.0

    def end(self) -> None:
        self.power_w = 0.0 if self.stopped else self.failsafe_w
        self.duty = 1
        self.ends_at = math.inf

    def output(self, now: float) -> tuple[float, float]:
        """The power now, and for how many seconds."""
        left_s = self.ends_at - now
        if self.duty == 1:
            return self.power_w, left_s
        into_s = (now - self.began_at) % self.period_s
        on_s = self.duty * self.period_s
        if into_s < on_s:
            return self.power_w, min(on_s - into_s, left_s)
        return 0.0, min(self.period_s - into_s, left_s)


def serve(client: mqtt.Client, own_topic: str, inbox: queue.Queue, lease: Lease) -> None:
    """On the main thread, so that a lease ends on time whatever the network does."""
    state = None  # what to publish on `state`, once the transmitter has been set
    while True:
        if time.monotonic() >= lease.ends_at:
            lease.end()
            state = {"failsafe": True}
        power_w, lasts_s = lease.output(time.monotonic())
        set_power(power_w)
        if state is not None:
            state |= {"slot": lease.slot, "power_w": lease.power_w, "duty": lease.duty}
            state |= {"run": lease.run, "term": lease.term}
            client.publish(f"{own_topic}/state", json.dumps(state))
            state = None
        with suppress(queue.Empty, ValueError, KeyError, TypeError, RecursionError):
            message = inbox.get(timeout=min(max(lasts_s, 0.001), 1.0))
            if message.topic == f"{own_topic}/set":
                if not message.retain:  # a retained setpoint is of unknown age
                    answer = lease.renew(read_setpoint(message.payload), message.timestamp)
                    state = None if answer == "stale" else {}
            elif json.loads(message.payload)["stopped"] is True:
                lease.stop()
                state = {"failsafe": True}


def main() -> None:
    parser = argparse.ArgumentParser(description="An RF power beacon.")
    parser.add_argument("site")
    parser.add_argument("id")
    parser.add_argument("--max-power-w", type=float, required=True)
    parser.add_argument("--failsafe-w", type=float, default=0.0, help="as in the site file")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--username", help="the password is read from MQTT_PASSWORD")
    parser.add_argument("--ca-file", help="turns TLS on")
    options = parser.parse_args()
    root = f"pb/{options.site}"
    inbox = queue.Queue()
    own = f"{root}/beacon/{options.id}"
    online = json.dumps({"state": "online"})
    offline = json.dumps({"state": "offline"})

    def connected(client, _data, _flags, reason, _properties):
        print(f"broker: {reason}", file=sys.stderr)
        # Each time: a broker forgets subscriptions, and may forget what it retained.
        client.subscribe([(f"{own}/set", 0), (f"{root}/controller/stop", 0)])
        client.publish(f"{own}/status", online, retain=True)

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = connected
    client.on_message = lambda _client, _data, message: inbox.put(message)
    client.will_set(f"{own}/status", offline, retain=True)
    client.reconnect_delay_set(1, 5)
    if options.username:
        client.username_pw_set(options.username, os.environ.get("MQTT_PASSWORD"))
    if options.ca_file:
        client.tls_set(options.ca_file)
    client.connect_async(options.host, options.port, keepalive=15)
    client.loop_start()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit())
    try:
        serve(client, own, inbox, Lease(options.max_power_w, options.failsafe_w))
    finally:
        set_power(0.0)  # exiting without DISCONNECT makes the broker publish `offline`


if __name__ == "__main__":
    main()
