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


def set_power(power_w: float) -> None:
    print(f"{power_w:g} W", flush=True)


def read_setpoint(payload: bytes) -> dict:
    """Raises ValueError, KeyError or TypeError for anything but a sound one."""
    setpoint = {"v": 1, "duty": 1, "period_s": 1, "run": None, "stop": False, **json.loads(payload)}
    numbers = [setpoint[key] for key in ("slot", "power_w", "valid_s", "duty", "period_s")]
    if not all(type(n) in (int, float) and 0 <= n <= 2**53 for n in numbers):
        raise ValueError("a number is missing or out of range")
    if setpoint["v"] != 1 or setpoint["duty"] > 1 or not setpoint["period_s"]:
        raise ValueError("v, duty or period_s is out of range")
    return setpoint


class Lease:
    """What to radiate and when. Times are monotonic: a wall clock can jump."""

    def __init__(self, max_power_w: float, failsafe_w: float) -> None:
        self.max_power_w, self.failsafe_w = max_power_w, min(failsafe_w, max_power_w)
        self.slot = self.run = self.former_run = None
        self.former_slot, self.stopped = 0, False
        self.power_w, self.duty, self.period_s = 0.0, 1, 1  # a beacon starts silent
        self.began_at, self.ends_at = 0.0, math.inf

    def renew(self, setpoint: dict, now: float) -> bool:
        """False if the setpoint is older than the one in force. A stop is never too old."""
        if not self.is_stale(setpoint["slot"], setpoint["run"], now < self.ends_at < math.inf):
            if setpoint["run"] not in (None, self.run):
                self.former_run, self.former_slot = self.run, self.slot or 0
                self.run = setpoint["run"]
            self.slot = setpoint["slot"]
        elif not setpoint["stop"]:
            return False
        self.stopped = bool(setpoint["stop"])
        self.power_w = 0.0 if self.stopped else min(setpoint["power_w"], self.max_power_w)
        self.duty, self.period_s = setpoint["duty"], setpoint["period_s"]
        self.began_at, self.ends_at = now, now + setpoint["valid_s"]
        return True

    def is_stale(self, slot: int, run: str | None, live: bool) -> bool:
        """`run` names one spell of one controller; slots compare only within it."""
        if self.slot is None:
            return False
        if run is None:
            return live and slot < self.slot
        if run == self.run:  # a late copy revives no lease and lifts no stop
            return slot < self.slot + (self.stopped or not live)
        return run == self.former_run and slot <= max(self.former_slot, self.slot if live else 0)

    def end(self) -> None:
        self.power_w, self.duty = 0.0 if self.stopped else self.failsafe_w, 1
        self.ends_at = math.inf

    def output(self, now: float) -> tuple[float, float]:
        """The power now, and for how many seconds."""
        if self.duty == 1:
            return self.power_w, self.ends_at - now
        into_s, on_s = (now - self.began_at) % self.period_s, self.duty * self.period_s
        power_w, edge_s = (self.power_w, on_s) if into_s < on_s else (0.0, self.period_s)
        return power_w, min(edge_s - into_s, self.ends_at - now)


def serve(client: mqtt.Client, own_topic: str, inbox: queue.Queue, lease: Lease) -> None:
    """On the main thread, so that a lease ends on time whatever the network does."""
    state = None
    while True:
        if time.monotonic() >= lease.ends_at:
            lease.end()
            state = {"failsafe": True}
        power_w, lasts_s = lease.output(time.monotonic())
        set_power(power_w)
        if state is not None:  # only now is it true
            state |= {"slot": lease.slot, "power_w": lease.power_w, "duty": lease.duty}
            client.publish(f"{own_topic}/state", json.dumps(state))
            state = None
        with suppress(queue.Empty, ValueError, KeyError, TypeError, RecursionError):
            message = inbox.get(timeout=min(max(lasts_s, 0.001), 1.0))
            if message.topic == f"{own_topic}/set":
                # A retained setpoint is of unknown age.
                if not message.retain and lease.renew(
                    read_setpoint(message.payload), message.timestamp
                ):
                    state = {}
            elif json.loads(message.payload)["stopped"] is True:
                lease.stopped, lease.power_w, state = True, 0.0, {"failsafe": True}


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
    root, inbox = f"pb/{options.site}", queue.Queue()
    own = f"{root}/beacon/{options.id}"
    online, offline = (json.dumps({"state": state}) for state in ("online", "offline"))

    def connected(client, _data, _flags, reason, _properties):
        print(f"broker: {reason}", file=sys.stderr)
        # Each time: a broker forgets subscriptions, and may forget what it retained.
        client.subscribe([(f"{own}/set", 0), (f"{root}/controller/stop", 0)])
        client.publish(f"{own}/status", online, retain=True)

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect, client.on_message = connected, lambda _, __, message: inbox.put(message)
    client.will_set(f"{own}/status", offline, qos=1, retain=True)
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
        set_power(0.0)  # leaving without a goodbye makes the broker send the will


if __name__ == "__main__":
    main()
