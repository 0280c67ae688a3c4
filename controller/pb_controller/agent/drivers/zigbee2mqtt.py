"""A Zigbee plug behind Zigbee2MQTT.

`on_time` keeps the lease, if the plug's firmware has it. A plug without it switches on all the same
and reports no error, so the first time that it is switched on, we watch a short timer run out.
"""

import json
import time
from contextlib import suppress
from typing import Any

from pb_controller.agent.drivers import TIMER_STEP_S, DriverError, Setup, whole_steps
from pb_controller.agent.drivers.plug import NoAnswer, Plug
from pb_controller.files.acl import PlugTopics

_DEFAULT_BASE_TOPIC = "zigbee2mqtt"
_TEST_TIMER_S = 1.0
_TEST_GRACE_S = 1.5  # for firmware that counts whole seconds, and the radio's delay
_TEST_POLL_S = 0.2
_NO_TIMER = (
    "the plug ignores on_time, so it would stay on if the agent were killed; "
    "use another plug, or accept that with software_lease = true"
)


class Zigbee2Mqtt(Plug):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if self._relay != 1:
            raise ValueError("is a Zigbee plug, whose output_port can only be 1")
        self._timer_works: bool | None = None  # not known yet
        self._timer_ends_at = 0.0

    @staticmethod
    def topics(address: str) -> PlugTopics:
        topic = address if "/" in address else f"{_DEFAULT_BASE_TOPIC}/{address}"
        return PlugTopics((f"{topic}/set", f"{topic}/get"), topic, (f"{topic.split('/')[0]}/#",))

    def switch_on(self, port: int, power_w: float, for_s: float) -> None:
        ends_at = time.monotonic() + for_s
        if self._timer_works is None and not self._setup.software_lease:
            self._test_timer(min(max(for_s / 4, TIMER_STEP_S), _TEST_TIMER_S))
            for_s = ends_at - time.monotonic()
        elif ends_at < self._timer_ends_at - TIMER_STEP_S:
            # Of a running timer and a new one, a Zigbee plug keeps the longer. Off clears it.
            self.switch_off()
            for_s = ends_at - time.monotonic()
        self._setup.check_wanted()
        if for_s >= TIMER_STEP_S:
            self._switch_on_for(for_s)

    def switch_off(self) -> None:
        with suppress(NoAnswer):  # reading back tells a silent plug from one that stays on
            self._ask(lambda answer: _state(answer) is False or None, self._set(state="OFF"))
            self._timer_ends_at = 0.0

    def _prepare(self) -> None:
        if self._timer_works is False:
            self.switch_off()
            raise DriverError(_NO_TIMER)

    def _is_on(self) -> bool:
        return self._ask(_state, self._get())

    def _switch_on_for(self, seconds: float) -> bool:
        """Whether it was seen to be on. A very short timer may run out before that."""
        timer_s = round(whole_steps(seconds, TIMER_STEP_S) * TIMER_STEP_S, 1)
        self._timer_ends_at = time.monotonic() + timer_s

        def confirmed(answer: dict[str, Any]) -> bool | None:
            state = _state(answer)
            return state if state or time.monotonic() > self._timer_ends_at else None

        # Zigbee2MQTT publishes no state for a timed command. Some plugs want both times.
        command = self._set(state="ON", on_time=timer_s, off_wait_time=0)
        return self._ask(confirmed, command, self._get())

    def _test_timer(self, timer_s: float) -> None:
        if not self._switch_on_for(timer_s):
            return  # that shows nothing, so it is tested again at the next renewal
        while self._is_on():
            if time.monotonic() > self._timer_ends_at + _TEST_GRACE_S:
                self._timer_works = False
                raise DriverError(_NO_TIMER)
            time.sleep(min(timer_s, _TEST_POLL_S))
        self._timer_works = True

    def _set(self, **values: object) -> tuple[str, str]:
        return self._topics.commands[0], json.dumps(values)

    def _get(self) -> tuple[str, str]:
        return self._topics.commands[1], '{"state":""}'


def _state(answer: dict[str, Any]) -> bool | None:
    return {"ON": True, "OFF": False}.get(str(answer.get("state")))
