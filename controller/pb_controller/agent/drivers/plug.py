"""What the drivers of MQTT plugs share. The transmitter behind a plug is on or off."""

import json
import queue
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar, TypeVar

from pb_controller.agent.drivers import ANSWER_S, DriverError, Setup
from pb_controller.files.acl import PlugTopics

_MAX_ANSWER_BYTES = 16 * 1024
_KEPT_ANSWERS = 256  # a plug also reports unasked, and nobody reads that between commands
_CHECK_EVERY_S = 0.02

Found = TypeVar("Found")


class NoAnswer(DriverError):
    pass


class Plug(ABC):
    keeps_lease: ClassVar[bool] = True

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._relay = setup.ports[0]
        self._topics = self.topics(check_topic(setup.address))
        self._answers: queue.Queue[tuple[str, bytes]] = queue.Queue(_KEPT_ANSWERS)
        setup.link.on(self._topics.answers, self._received)

    @staticmethod
    @abstractmethod
    def topics(address: str) -> PlugTopics: ...

    @abstractmethod
    def _prepare(self) -> None:
        """Make sure that the plug will not switch on by itself."""

    @abstractmethod
    def _is_on(self) -> bool: ...

    def connect(self) -> list[float]:
        link = self._setup.link
        if not link.ready.wait(ANSWER_S):
            raise DriverError(f"no connection to the broker at {link.address}: {link.problem}")
        self._prepare()
        return [self._setup.max_power_w]

    def read_w(self) -> float:
        return self._setup.max_power_w if self._is_on() else 0.0

    def close(self) -> None:
        self._forget_answers()

    def _send(self, topic: str, payload: str) -> None:
        if not self._setup.link.publish(topic, payload.encode()):
            raise DriverError("the connection to the broker is lost")

    def _ask(
        self, pick: Callable[[dict[str, Any]], Found | None], *commands: tuple[str, str]
    ) -> Found:
        """Send commands, and return the first thing other than None that `pick` finds."""
        self._forget_answers()
        for command in commands:
            self._send(*command)
        give_up_at = time.monotonic() + ANSWER_S
        while time.monotonic() < give_up_at:
            self._setup.check_wanted()
            with suppress(queue.Empty):
                found = pick(_as_object(*self._answers.get(timeout=_CHECK_EVERY_S)))
                if found is not None:
                    return found
        raise NoAnswer(
            f"{commands[-1][0]} was not confirmed on {self._topics.answers} within {ANSWER_S:g} s; "
            "check the plug's topic and broker, and the broker's ACL"
        )

    def _forget_answers(self) -> None:
        with suppress(queue.Empty):
            while True:
                self._answers.get_nowait()

    def _received(self, topic: str, payload: bytes, retained: bool) -> None:
        if not retained and len(payload) <= _MAX_ANSWER_BYTES:
            with suppress(queue.Full):
                self._answers.put_nowait((topic, payload))


def check_topic(address: str) -> str:
    levels = address.split("/")
    if not address.isprintable() or set(address) & {"+", "#"} or "" in levels:
        raise ValueError("should be the plug's MQTT topic, without wildcards or empty levels")
    if levels[0] in ("pb", "pbemu") or address.startswith("$"):
        raise ValueError(f"is under {levels[0]}/, where no plug belongs")
    return address


def _as_object(topic: str, payload: bytes) -> dict[str, Any]:
    """A JSON object as it is; any other payload as text, keyed by the topic's last level."""
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(payload), dict):
            return parsed
    return {topic.rpartition("/")[2]: payload.decode(errors="replace")}
