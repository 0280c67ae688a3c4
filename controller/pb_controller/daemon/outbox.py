"""How the parts of the state machine reach the world: they note actions, and are given messages."""

from collections.abc import Iterable
from typing import Any, Literal

from pb_controller.daemon.interface import Action, Connect, Log, Publish, SaveHolds, Subscribe
from pb_proto.mqtt.router import Handler, Router


class Outbox:
    def __init__(self, now: float) -> None:
        self.now = now  # the monotonic time of the input that is being handled
        self.actions: list[Action] = []
        self.unsaved_holds = 0  # `SaveHolds` actions that are not yet answered
        self.router = Router()

    def do(self, action: Action) -> None:
        self.actions.append(action)

    def publish(
        self, topic: str, payload: bytes, *, retain: bool = False, monitoring: bool = False
    ) -> None:
        self.actions.append(Publish(topic, payload, retain, monitoring=monitoring))

    def save_holds(self, save: SaveHolds) -> None:
        self.unsaved_holds += 1
        self.actions.append(save)

    def log(
        self, level: Literal["debug", "info", "warning", "error"], message: str, **fields: Any
    ) -> None:
        self.actions.append(Log(level, message, fields))

    def connect(self, role: Literal["standby", "controller"]) -> None:
        """Start over on a new connection, with no handlers."""
        self.router = Router()
        self.actions.append(Connect(role))

    def on(self, pattern: str, handler: Handler, *, subscribe: bool = True) -> None:
        """Handle the topics that match the MQTT filter `pattern`."""
        self.router.route(pattern, handler)
        if subscribe:
            self.resubscribe(add=[pattern])

    def resubscribe(self, add: Iterable[str] = (), drop: Iterable[str] = ()) -> None:
        self.actions.append(Subscribe(frozenset(add), frozenset(drop)))
