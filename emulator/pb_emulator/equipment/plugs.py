"""Plugs on MQTT: Tasmota, Shelly and Zigbee2MQTT. Each relay switches one transmitter."""

import asyncio
import json
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

Publish = Callable[[str, str], object]


class Relay:
    """It has one timer. `changed` is called with whether it is closed."""

    def __init__(self, changed: Callable[[bool], None]) -> None:
        self.on = False
        self._changed = changed
        self._timer: asyncio.TimerHandle | None = None

    def switch(self, on: bool) -> None:
        if on != self.on:
            self.on = on
            self._changed(on)

    def after(self, seconds: float, action: Callable[[], object]) -> None:
        """Replace the timer. At 0 there is none, as on the real ones."""
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, action) if seconds else None

    @property
    def left_s(self) -> float:
        now = asyncio.get_running_loop().time()
        return max(self._timer.when() - now, 0.0) if self._timer else 0.0


class Plug(ABC):
    def __init__(self, address: str, relays: dict[int, Relay], publish: Publish) -> None:
        """`relays` are numbered from 1."""
        self.address = address
        self.relays = relays
        self._publish = publish

    @property
    @abstractmethod
    def filters(self) -> list[str]:
        """What it subscribes to."""

    @abstractmethod
    def receive(self, topic: str, payload: str) -> None: ...


class TasmotaPlug(Plug):
    """Traps: `PulseTime` changes its unit above 111, and `PowerOnState 5` inverts it."""

    def __init__(self, address: str, relays: dict[int, Relay], publish: Publish) -> None:
        super().__init__(address, relays, publish)
        self.power_on_state = 3
        self.pulse_time = dict.fromkeys(relays, 0)

    @property
    def filters(self) -> list[str]:
        return [f"cmnd/{self.address}/+"]

    def receive(self, topic: str, payload: str) -> None:
        command = re.fullmatch(r"([a-z]+)(\d?)", topic.rpartition("/")[2].lower())
        name = command[1] if command else ""
        number = int(command[2] or 1) if command else 1
        value = int(payload) if re.fullmatch(r"\d{1,5}", payload, re.ASCII) else None
        if name == "poweronstate":
            if value is not None and value <= 5:
                self.power_on_state = value
            self._result({"PowerOnState": self.power_on_state})
        elif name == "pulsetime" and number in self.relays:
            if value is not None:
                self.pulse_time[number] = value
                self._start_pulse(number)
            times = {"Set": self.pulse_time[number], "Remaining": self.pulse_time[number]}
            self._result({f"PulseTime{number}": times})
        elif name == "power" and number in self.relays:
            states = {"on": True, "1": True, "off": False, "0": False}
            states |= dict.fromkeys(("toggle", "2"), not self.relays[number].on)
            self._power(number, states.get(payload.lower()))
        else:
            self._result({"Command": "Unknown"})

    def _power(self, number: int, on: bool | None) -> None:
        relay = self.relays[number]
        if on is not None:
            relay.switch(on)
            relay.after(0, lambda: None)
            if on != (self.power_on_state == 5):
                self._start_pulse(number)
        key = "POWER" if list(self.relays) == [1] else f"POWER{number}"
        state = "ON" if relay.on else "OFF"
        self._result({key: state})
        self._publish(f"stat/{self.address}/{key}", state)

    def _start_pulse(self, number: int) -> None:
        value = self.pulse_time[number]
        seconds = value - 100 if value > 111 else value / 10
        self.relays[number].after(seconds, lambda: self._power(number, self.power_on_state == 5))

    def _result(self, result: dict[str, Any]) -> None:
        self._publish(f"stat/{self.address}/RESULT", json.dumps(result))


class ShellyPlug(Plug):
    """Trap: `toggle_after` flips the relay back either way, so with `on: false` it switches on."""

    def __init__(self, address: str, relays: dict[int, Relay], publish: Publish) -> None:
        super().__init__(address, relays, publish)
        self.config = {"initial_state": "off", "auto_on": False, "auto_off": False}
        self._timer_s = dict.fromkeys(relays, 0.0)

    @property
    def filters(self) -> list[str]:
        return [f"{self.address}/rpc"]

    def receive(self, topic: str, payload: str) -> None:
        request = _json_object(payload)
        answer = {"id": request.get("id"), "src": self.address, "dst": request.get("src")}
        try:
            answer["result"] = self._call(request["method"], request["params"])
        except (KeyError, TypeError, ValueError) as error:
            answer["error"] = {"code": -103, "message": f"Invalid argument: {error}"}
        if isinstance(source := request.get("src"), str):
            self._publish(f"{source}/rpc", json.dumps(answer))

    def _call(self, method: str, parameters: dict[str, Any]) -> dict[str, Any]:
        number = parameters["id"] + 1
        relay = self.relays[number]
        if method == "Switch.Set":
            was_on = relay.on
            on = bool(parameters["on"])
            self._timer_s[number] = float(parameters.get("toggle_after", 0))
            relay.switch(on)
            relay.after(self._timer_s[number], lambda: relay.switch(not on))
            return {"was_on": was_on}
        if method == "Switch.GetStatus":
            status = {"id": number - 1, "source": "MQTT", "output": relay.on}
            if relay.left_s:
                status["timer_duration"] = self._timer_s[number]
                status["timer_started_at"] = time.time() + relay.left_s - self._timer_s[number]
            return status
        if method == "Switch.GetConfig":
            return {"id": number - 1, **self.config}
        raise ValueError(f"no method {method}")


class ZigbeePlug(Plug):
    """Zigbee2MQTT with one plug.

    Traps: a timed command publishes no state, nor does the timer's end; a new timer cannot shorten
    a running one; and with `has_timer` false, the plug takes `on_time` and stays on.
    """

    has_timer = True

    @property
    def filters(self) -> list[str]:
        return [f"{self._topic}/set", f"{self._topic}/get"]

    @property
    def _topic(self) -> str:
        return self.address if "/" in self.address else f"zigbee2mqtt/{self.address}"

    def receive(self, topic: str, payload: str) -> None:
        relay = self.relays[1]
        command = _json_object(payload) if topic.endswith("/set") else {}
        state = str(command.get("state")).upper()
        if state == "ON" and isinstance(command.get("on_time"), int | float):
            relay.switch(True)
            if self.has_timer:
                seconds = max(round(command["on_time"], 1), relay.left_s)
                relay.after(seconds, lambda: relay.switch(False))
            return
        if state in ("ON", "OFF"):
            relay.switch(state == "ON")
        if state == "OFF":
            relay.after(0, lambda: None)
        report = {"state": "ON" if relay.on else "OFF", "linkquality": 120}
        self._publish(self._topic, json.dumps(report))


PLUGS: dict[str, type[Plug]] = {
    "tasmota": TasmotaPlug,
    "shelly": ShellyPlug,
    "zigbee2mqtt": ZigbeePlug,
}


def _json_object(payload: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(payload), dict):
            return parsed
    return {}
