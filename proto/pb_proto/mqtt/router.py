"""Which handler gets a message, by MQTT's topic filters."""

import re
from collections.abc import Callable

# Called with the topic, the payload, and whether it is a retained message from the past.
Handler = Callable[[str, bytes, bool], None]


class Router:
    """A message goes to the first handler whose filter matches. Any thread may deliver."""

    def __init__(self) -> None:
        self._expressions: list[str] = []
        self._handlers: list[Handler] = []
        self._match: Callable[[str], re.Match[str] | None] = lambda _topic: None

    def route(self, pattern: str, handler: Handler) -> None:
        levels = ["[^/]*" if level == "+" else re.escape(level) for level in pattern.split("/")]
        rest = "(?:/.*)?" if "/" in pattern else ".*"
        self._expressions.append(re.sub(r"/?\\#$", rest, "/".join(levels)))
        self._handlers.append(handler)
        # One match then serves all filters: the empty group after each tells which it was.
        groups = "|".join(f"{expression}()" for expression in self._expressions)
        self._match = re.compile(groups, re.DOTALL).fullmatch

    def deliver(self, topic: str, payload: bytes, retained: bool) -> None:
        if (match := self._match(topic)) and match.lastindex:
            self._handlers[match.lastindex - 1](topic, payload, retained)
