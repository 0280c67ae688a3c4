"""A Shelly plug of the second generation or later, by RPC over MQTT.

`toggle_after` keeps the lease. It flips the relay back whichever way it was switched, so it must
never go with `on: false`.
"""

import json
import secrets
from typing import Any

from pb_controller.agent.drivers import TIMER_STEP_S, DriverError, whole_steps
from pb_controller.agent.drivers.plug import NoAnswer, Plug
from pb_controller.files.acl import PlugTopics


class Refused(DriverError):
    pass


class Shelly(Plug):
    @staticmethod
    def topics(address: str) -> PlugTopics:
        return PlugTopics((f"{address}/rpc",), f"{_source(address)}/rpc", (f"{address}/#",))

    def switch_on(self, port: int, power_w: float, for_s: float) -> None:
        timer_s = round(whole_steps(for_s, TIMER_STEP_S) * TIMER_STEP_S, 1)
        self._call("Switch.Set", on=True, toggle_after=timer_s)

    def switch_off(self) -> None:
        self._call("Switch.Set", on=False)

    def _prepare(self) -> None:
        self.switch_off()
        try:
            config = self._call("Switch.GetConfig")
        except (Refused, NoAnswer):
            return  # firmware that only imitates a Shelly has no such settings
        if config.get("auto_on"):
            raise DriverError("the plug switches itself on; disable its Auto ON timer")
        # The others are `on`, `restore_last`, and `match_input`, which follows a wall switch.
        if config.get("initial_state", "off") != "off":
            raise DriverError(
                "the plug can come on after a power cut, without a timer; "
                "set its action on power on to off"
            )

    def _is_on(self) -> bool:
        output = self._call("Switch.GetStatus").get("output")
        if not isinstance(output, bool):
            raise DriverError("the plug's status has no `output`")
        return output

    def _call(self, method: str, **parameters: object) -> dict[str, Any]:
        # The relays of one plug share the topic of its answers, so ids must not collide.
        call_id = secrets.randbits(31)
        request = {
            "id": call_id,
            "src": _source(self._setup.address),
            "method": method,
            "params": {"id": self._relay - 1, **parameters},
        }
        answer = self._ask(
            lambda answer: answer if answer.get("id") == call_id else None,
            (self._topics.commands[0], json.dumps(request)),
        )
        if "error" in answer:
            raise Refused(f"the plug refuses {method}: {str(answer['error'])[:200]}")
        result = answer.get("result")
        return result if isinstance(result, dict) else {}


def _source(address: str) -> str:
    """A Shelly answers on `<src>/rpc`. Under its own prefix, it needs no further rights."""
    return f"{address}/agent"
