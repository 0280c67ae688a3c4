"""A plug with Tasmota, on its default topics: `cmnd/<topic>/...` and `stat/<topic>/...`.

`PulseTime` keeps the lease. The plug stores it, and starts it again with every `Power ON`.
"""

import time
from contextlib import suppress
from typing import Any

from pb_controller.agent.drivers import TIMER_STEP_S, whole_steps
from pb_controller.agent.drivers.plug import NoAnswer, Plug
from pb_controller.files.acl import PlugTopics

_MAX_TENTHS = 111  # a larger `PulseTime` means whole seconds, plus 100
_SLOW_ANSWER_S = 0.2  # a longer wait for the timer's confirmation is taken off the timer


class Tasmota(Plug):
    @staticmethod
    def topics(address: str) -> PlugTopics:
        own = (f"stat/{address}/#", f"tele/{address}/#")
        return PlugTopics((f"cmnd/{address}/+",), f"stat/{address}/+", own)

    def switch_on(self, port: int, power_w: float, for_s: float) -> None:
        began_at = time.monotonic()
        tenths = _tenths(for_s)
        self._ask(
            lambda answer: self._pulse_time(answer) == tenths or None,
            self._command("PulseTime", tenths),
        )
        self._setup.check_wanted()
        if (waited_s := time.monotonic() - began_at) > _SLOW_ANSWER_S:
            if for_s - waited_s < TIMER_STEP_S:
                return
            self._send(*self._command("PulseTime", _tenths(for_s - waited_s)))
        self._ask(lambda answer: self._power(answer) or None, self._command("Power", "ON"))

    def switch_off(self) -> None:
        with suppress(NoAnswer):  # reading back tells a silent plug from one that stays on
            self._ask(
                lambda answer: self._power(answer) is False or None, self._command("Power", "OFF")
            )

    def _prepare(self) -> None:
        # By default the relay comes back on after a power cut. At 5, `PulseTime` switches it on.
        self._send(f"cmnd/{self._setup.address}/PowerOnState", "0")

    def _is_on(self) -> bool:
        return self._ask(self._power, self._command("Power", ""))

    def _command(self, name: str, value: object) -> tuple[str, str]:
        number = "" if self._relay == 1 else self._relay
        return f"cmnd/{self._setup.address}/{name}{number}", str(value)

    def _value(self, answer: dict[str, Any], name: str) -> Any:
        """A plug with one relay leaves its number out."""
        return answer.get(f"{name}{self._relay}", answer.get(name) if self._relay == 1 else None)

    def _power(self, answer: dict[str, Any]) -> bool | None:
        return {"ON": True, "OFF": False}.get(str(self._value(answer, "POWER")).upper())

    def _pulse_time(self, answer: dict[str, Any]) -> Any:
        value = self._value(answer, "PulseTime")
        return value.get("Set") if isinstance(value, dict) else value


def _tenths(seconds: float) -> int:
    return min(whole_steps(seconds, TIMER_STEP_S), _MAX_TENTHS)
